"""What the checks cost: whole processes beside those of version 0.2, which had fewer."""

from pathlib import Path
from tempfile import TemporaryDirectory

import ddesweep
from benchmarks.charts import CHARTS
from benchmarks.maps import undecided_share
from benchmarks.measuring import report, unpack_release, whole_process

_VERSION_0_2 = "e4db644"
_LI = ["model=stage_structured"]
_SIMULATION = [
    *_LI,
    "task=simulate",
    "axes={tau1:{start:0.5,stop:4,num:128},tau2:{start:0.3,stop:0.56,num:128}}",
    "simulate={t_end:200,lyapunov:0}",
]
_PLANE = [*_LI, "axes={tau1:{start:0,stop:10,num:32},tau2:{start:0.3,stop:0.8,num:24}}"]
_UNCHECKED = ["simulate.check=false"]

# The overrides of both versions, those of today's alone, and how many runs follow the first.
_WORK: dict[str, tuple[list[str], list[str], int]] = {
    **{f"chart, {label}": (overrides, [], 3) for label, overrides in CHARTS.items()},
    "simulate 128×128, unchecked": (_SIMULATION, _UNCHECKED, 3),
    "simulate 128×128": (_SIMULATION, [], 3),
    "simulate 32×24, exponents, unchecked": ([*_PLANE, "task=simulate"], _UNCHECKED, 2),
    "simulate 32×24, exponents": ([*_PLANE, "task=simulate"], [], 2),
    "milling 400×200": (["experiment=milling_lobes", "figure=false"], [], 2),
    "attractors 63×47": (
        [*_PLANE, "task=attractors", "axes.tau1.num=63", "axes.tau2.num=47"],
        [],
        1,
    ),
}


def beside_the_last_release() -> None:
    """The two versions take turns. The first run compiles, and of the later ones the quickest counts."""
    with TemporaryDirectory() as source:
        old = unpack_release(_VERSION_0_2, source)
        for label, (shared, own, repeats) in _WORK.items():
            with TemporaryDirectory() as folder:
                out = Path(folder, "a.zarr")
                given = ["run", *shared, f"out='{out}'", "overwrite=true", "cluster.workers=1"]
                (then, now), *later = [
                    (
                        whole_process(given, path=old, cache=folder).seconds,
                        whole_process([*given, *own], cache=folder).seconds,
                    )
                    for _ in range(1 + repeats)
                ]
                before, after = map(min, zip(*later, strict=True))
                result = ddesweep.open(out)
                text = f"{after / before:.2f}× ({after:.1f} s); first run {now / then:.2f}× ({now:.1f} s)"
                text += f"; {int((result.status != 0).sum())} not ok"
                report(label, text + (f"; {undecided_share(result)}" if "regime" in result else ""))
