"""Stability charts beside `tdscontrol` and `vmap(eigvals)`."""

from collections.abc import Sequence
from tempfile import TemporaryDirectory

import xarray as xr

import ddesweep
from benchmarks.measuring import best_of, report, whole_process
from benchmarks.root_peers import Sample, eigvals_seconds, sample, tdscontrol_seconds
from ddesweep.config.catalogue import entries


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


def _grid(**axes: tuple[float, float, int]) -> list[str]:
    return [
        f"axes.{name}={{start:{start},stop:{stop},num:{num}}}"
        for name, (start, stop, num) in axes.items()
    ]


def _in_delays(side: int) -> list[str]:
    return ["model=stage_structured", *_grid(tau1=(0, 10, side), tau2=(0, 1.4, side))]


CHARTS = {
    "1024×1024": _in_delays(1024),
    "4096×4096": _in_delays(4096),
    "2048×2048 in f and E": [
        "model=stage_structured",
        *_grid(f=(1, 3, 2048), E=(1, 1.5, 2048)),
        "parameters={tau1:5,tau2:0.7}",
    ],
}


def _twice(label: str, overrides: Sequence[str]) -> tuple[Sample, float]:
    """Measures the second of two whole processes, with its start-up and its store."""
    with TemporaryDirectory() as folder:
        first, second = (
            whole_process(["run", *overrides, f"out='{folder}/{name}.zarr'"]) for name in "ab"
        )
        result, more = (
            ddesweep.open(f"{folder}/b.zarr"),
            f" ({first.seconds:.1f} s at first), {second.peak_gb:.2f} GB",
        )
        return beside_tdscontrol(
            label, result, second.seconds, more
        ), second.seconds / result.status.size


def main_job() -> None:
    """Li's chart, without its figure and with it."""
    points, ours = _twice("1024×1024, whole process", CHARTS["1024×1024"])
    theirs, degree = eigvals_seconds(
        Sample(*(part[:100] if part is not points.found else part for part in points))
    )
    report(
        f"vmap(eigvals) to 1e-9: degree {degree}",
        f"{theirs * 1e6:.0f} µs a point: {theirs / ours:,.0f}×",
    )
    with TemporaryDirectory() as folder:
        cost = whole_process(["run", "experiment=li_chart", f"out='{folder}/a.zarr'"])
    report("with its figure", f"{cost.seconds:.1f} s")


def large() -> None:
    """The whole processes that show the kernels' speed, and not the start-up's."""
    for label, overrides in list(CHARTS.items())[1:]:
        _twice(label, overrides)
    _twice("count_only, 16384×16384", [*_in_delays(16384), "stability.count_only=true"])


def _compiled(model: object, axes: list[str], warm_up: list[str]) -> tuple[float, xr.Dataset]:
    config = {"model": model, "progress": False, "cluster": {"workers": 1}}
    ddesweep.run(config, warm_up)
    return best_of(2, lambda: ddesweep.run(config, axes))


def other_models() -> None:
    """512×512 charts out to delays of 20, and Li's out to 80, once compiled."""
    two_delays = [
        name
        for name, path in entries("model").items()
        if "tau2" in path.read_text(encoding="utf-8")
    ]
    others = [(model, 20, 20) for model in two_delays if model != "stage_structured"]
    for model, first, second in (
        *others,
        ("stage_structured", 80, 1.4),
        ("stage_structured", 80, 80),
    ):
        seconds, result = _compiled(
            model, *(_grid(tau1=(0, first, num), tau2=(0, second, num)) for num in (512, 128))
        )
        beside_tdscontrol(f"{model} to {first}, {second}", result, seconds, count=100)


def _ring(size: int, delays: int = 2) -> dict[str, object]:
    """Neurons with delayed self-inhibition and unequal delayed links to both neighbours."""
    equations = {
        f"x{i}": f"-x{i} - 1.2*tanh(x{i}(t - tau1)) + {0.5 + 0.03 * i}*tanh(x{(i - 1) % size}(t - tau2))"
        f" - 0.3*tanh(x{(i + 1) % size}(t - tau2{f' - {i % (delays - 1)}' if i % (delays - 1) else ''}))"
        for i in range(size)
    }
    return {
        "equations": equations,
        "parameters": {"tau1": 1, "tau2": 1},
        "equilibrium": dict.fromkeys(equations, 0),
    }


def ring() -> None:
    """Ten neurons, beside dense collocation."""
    axes = _grid(tau1=(0, 4, 128), tau2=(0, 4, 128))
    seconds, result = _compiled(_ring(10), axes, _grid(tau1=(0, 0.1, 128), tau2=(0, 0.1, 128)))
    points, ours = sample(result, 40), seconds / result.status.size
    theirs, degree = eigvals_seconds(points)
    report(
        "ring of 10, 128×128",
        f"{ours * 1e6:.0f} µs a point, degree {degree} {theirs * 1e6:.0f} µs: {theirs / ours:.0f}×",
    )
    report("", f"{int((result.status != 0).sum())} not ok; {points.agreement()}")


def growth() -> None:
    """How a ring's cost grows with its states, its delays and their length."""
    for size, delays, stop in (
        (2, 2, 4),
        (3, 2, 4),
        (4, 2, 4),
        (6, 2, 4),
        (10, 2, 4),
        (20, 2, 4),
        (3, 3, 4),
        (3, 4, 4),
        (3, 2, 16),
        (3, 2, 64),
    ):
        side = 256 if size < 5 else 64
        axes = _grid(tau1=(0, stop, side), tau2=(0, stop, side))
        seconds, result = _compiled(
            _ring(size, delays), axes, _grid(tau1=(1, 1.1, side), tau2=(1, 1.1, side))
        )
        report(
            f"{size} states, {delays} delays up to {stop}",
            f"{seconds / result.status.size * 1e6:.1f} µs a point",
        )


def small() -> None:
    """What a first-time user waits for."""
    report("--help", f"{whole_process(['--help']).seconds:.2f} s")
    report(
        "a config error",
        f"{whole_process(['run', 'model=stage_structured', 'parameters.ff=1'], status=2).seconds:.2f} s",
    )
    with TemporaryDirectory() as folder:
        chart = [
            "run",
            "model=stage_structured",
            *_grid(tau1=(0, 10, 100), tau2=(0, 1.4, 100)),
            f"out='{folder}/a.zarr'",
        ]
        report("100×100 chart", f"{whole_process(chart).seconds:.2f} s")
