"""Stability charts beside `tdscontrol` and `vmap(eigvals)`."""

from collections.abc import Sequence
from tempfile import TemporaryDirectory

import xarray as xr

import ddesweep
from benchmarks.measuring import report, whole_process
from benchmarks.root_peers import Sample, eigvals_seconds, sample, tdscontrol_seconds


def beside_tdscontrol(
    label: str, result: xr.Dataset, seconds: float, more: str = "", count: int = 500
) -> Sample:
    """Reports a result's time for a point, the ratio to the peer's, and its accuracy."""
    points = sample(result, count)
    ours, theirs = seconds / result.status.size, tdscontrol_seconds(points)
    report(
        label,
        f"{ours * 1e6:.3g} µs a point, tdscontrol {theirs * 1e6:.0f} µs: {theirs / ours:,.0f}×",
    )
    report(
        "", f"{seconds:.1f} s{more}; {int((result.status != 0).sum())} not ok; {points.agreement()}"
    )
    return points


def cold(label: str, overrides: Sequence[str]) -> tuple[Sample, float]:
    """Measures a whole process, with its start-up, compilation and store."""
    with TemporaryDirectory() as folder:
        cost = whole_process(["run", *overrides, f"out='{folder}/result.zarr'"])
        result = ddesweep.open(f"{folder}/result.zarr")
        points = beside_tdscontrol(label, result, cost.seconds, f", {cost.peak_gb:.2f} GB")
        return points, cost.seconds / result.status.size


def main_job() -> None:
    """Li's chart, with its figure."""
    points, ours = cold("1024×1024, whole process", ["experiment=li_chart"])
    theirs, degree = eigvals_seconds(
        Sample(*(part[:100] if part is not points.found else part for part in points))
    )
    report(
        f"vmap(eigvals) to 1e-9: degree {degree}",
        f"{theirs * 1e6:.0f} µs a point: {theirs / ours:,.0f}×",
    )
