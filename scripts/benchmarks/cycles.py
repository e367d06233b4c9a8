"""`floquet` beside plain NumPy methods, and `branches` from a cold start."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr
from soaking.orbit_twin import Cycle, OrbitTwin

import ddesweep
from benchmarks.measuring import best_of, report, timed, whole_process
from benchmarks.milling_peers import by_collocation, by_semi_discretisation

_ACCURACY = 1e-6
_LI = ["model=stage_structured", "task=floquet"]


def _cold(label: str, overrides: Sequence[str]) -> tuple[xr.Dataset, float]:
    """The result, and its seconds for a point."""
    with TemporaryDirectory() as folder:
        cost = whole_process(["run", *overrides, "figure=false", f"out='{folder}/result.zarr'"])
        result = ddesweep.open(f"{folder}/result.zarr").load()
    each, flagged = cost.seconds / result.status.size, int((result.status != 0).sum())
    report(
        label,
        f"{cost.seconds:.1f} s, {each * 1e6:,.0f} µs a point, {cost.peak_gb:.2f} GB; {flagged} not ok",
    )
    return result, each


def _error(found: np.ndarray, true: np.ndarray) -> float:
    return np.max(np.abs(found - true) / np.maximum(true, 1))


def _beside(
    label: str, ours: float, true: np.ndarray, radii: Callable, ladders: Iterable[Iterable[tuple]]
) -> None:
    """Reports the quickest of the first settings in each ladder that are accurate at every point."""
    best = (np.inf, (), 0.0)
    for ladder in ladders:
        for settings in ladder:
            if (error := _error(radii(*settings), true)) < _ACCURACY:
                seconds, _ = best_of(3, lambda settings=settings: radii(*settings))
                best = min(best, (seconds / len(true), settings, error))
                break
    seconds, settings, error = best
    report(
        f"  {label}",
        f"{seconds * 1e3:.3g} ms at {settings}, error {error:.0e}: {seconds / ours:,.1f}×",
    )


def milling() -> None:
    """1024×512 at two immersions. A peer keeps one discretisation for the whole chart."""
    for immersion in (1.0, 0.05):
        result, ours = _cold(
            f"milling, a/D = {immersion}",
            [
                "experiment=milling_lobes",
                "axes.rpm.num=1024",
                "axes.depth.num=512",
                f"parameters.immersion={immersion}",
            ],
        )
        rows, columns = np.random.default_rng(0).integers((1024, 512), size=(200, 2)).T
        cuts = [
            (rpm, depth, immersion)
            for rpm, depth in zip(
                result.rpm.values[rows], result.depth.values[columns], strict=True
            )
        ]

        def radii(*settings: int, cuts: list = cuts) -> np.ndarray:
            return np.array([by_collocation(*cut, *settings) for cut in cuts])

        true = radii(6, 20)
        report(
            "  our error at 200 points",
            f"{_error(result.spectral_radius.values[rows, columns], true):.0e}",
        )
        _beside("Gauss, degree 8", ours, true, radii, [[(count, 8) for count in range(1, 30)]])
        ladders = [[(count, degree) for degree in range(4, 64, 2)] for count in (1, 2, 3)]
        _beside("Gauss, the best degree", ours, true, radii, ladders)
        # Its error falls as the square of the step and its cost rises as the cube, so few points will do.
        for steps in (100, 400, 1600):
            seconds, found = timed(
                lambda steps=steps, cuts=cuts: np.array(
                    [by_semi_discretisation(*cut, steps) for cut in cuts[:8]]
                )
            )
            report(
                f"  semi-discretisation, {steps} steps",
                f"{seconds / 8 * 1e3:,.3g} ms, error {_error(found, true[:8]):.0e}: {seconds / 8 / ours:,.0f}×",
            )


def _li_rates(_: np.ndarray, states: np.ndarray) -> np.ndarray:
    (young, mature, predator), (eaten, _, _), (_, _, crowd) = states
    return np.array(
        [
            2.5 * mature - young * (1.05 + 0.2 * young + 1.25 * predator),
            0.9 * young - 0.7 * mature,
            predator * (0.75 * eaten - 0.1 - 1.8 * crowd),
        ]
    )


def li_patch() -> None:
    """256×256 delays across the first doubling. The twin goes along the diagonal, from point to point."""
    axes = "axes={tau1:{start:3,stop:3.3,num:256},tau2:{start:0.52,stop:0.6,num:256}}"
    result, ours = _cold("Li's cycle", [*_LI, axes])
    corner = ddesweep.run(
        {}, [*_LI, "parameters={tau1:3,tau2:0.52}", "floquet.samples=200", "progress=false"]
    )
    period, delays = float(corner.period), np.transpose([result.tau1, result.tau2])

    def radii(intervals: int, degree: int) -> np.ndarray:
        twin, found = OrbitTwin(intervals, degree), []
        guess = [
            np.interp(twin.phases * period, corner.profile_time, each)
            for each in corner.profile.values.T
        ]
        before = cycle = Cycle(np.transpose(guess), period)
        for number, pair in enumerate(delays):
            ahead = Cycle(*(2 * now - then for now, then in zip(cycle, before, strict=True)))
            before, (cycle, multipliers) = cycle, twin.solve(_li_rates, pair, ahead)
            before = before if number else cycle
            found.append(abs(multipliers[0]))
        return np.array(found)

    true = radii(10, 12)
    report("  our error at 256 points", f"{_error(np.diag(result.spectral_radius), true):.0e}")
    ladders = [zip(itertools.repeat(count), range(6, 24, 2)) for count in (4, 8)]
    _beside("the twin", ours, true, radii, ladders)


def diagram() -> None:
    """Li's model along tau2, through two doublings."""
    settings = ["task=branches", "branches={along:tau2,start:0.3,stop:0.65}", "parameters.tau1=3.1"]
    result, _ = _cold("branches", ["model=stage_structured", *settings])
    report("", f"{int(result.value.count())} points, {int(result.special_value.count())} special")
