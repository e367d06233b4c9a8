"""How time and memory grow with the grid and with the cores, and how well `plan` predicts them."""

from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measuring import CORES, Cost, report, whole_process
from ddesweep.config.overrides import parse_overrides
from ddesweep.job import load_job
from ddesweep.planning import plan


def _chart(side: int, cores: int) -> tuple[Cost, int, list[str]]:
    overrides = [
        "experiment=li_chart",
        f"axes.tau1.num={side}",
        f"axes.tau2.num={side}",
        "figure=false",
    ]
    with TemporaryDirectory() as folder:
        cost = whole_process(["run", *overrides, f"out='{folder}/a.zarr'"], CORES[:cores])
        sizes = [path.stat().st_size for path in Path(folder).rglob("*") if path.is_file()]
    text = f"{cost.seconds:.1f} s, {cost.peak_gb:.2f} GB; store {sum(sizes) / 1e6:.0f} MB in {len(sizes)} files"
    report(f"{side**2 / 1e6:.0f} million points, {cores} core(s)", text)
    return cost, sum(sizes), overrides


def growth() -> None:
    """Li's chart, as whole processes."""
    (small, _, _), (large, size, overrides) = _chart(1414, 1), _chart(4472, 1)
    report(
        "2 to 20 million",
        f"time {large.seconds / small.seconds:.1f}×, memory {large.peak_gb / small.peak_gb:.2f}×",
    )
    report("two cores against one", f"{large.seconds / _chart(4472, 2)[0].seconds:.2f}×")
    predicted = plan(load_job({}, parse_overrides(overrides)[0]))
    report(
        "plan against the run",
        f"work {predicted.work / large.seconds:.2f}×, size {predicted.store_bytes / size:.2f}×",
    )
    _chart(10_000, 2)
