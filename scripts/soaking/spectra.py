"""`task=stability` against the twin, and against the same model written or run another way."""

from typing import Any

import numpy as np
import xarray as xr

from soaking import models
from soaking.models import Random, Sketch, log_uniform
from soaking.report import Report, run
from soaking.twins import Linear, Twin

_REWRITINGS = (
    models.in_other_units,
    models.reordered,
    models.with_split_delays,
    models.with_bystander,
    models.with_fast_filter,
)
_SETTINGS: tuple[dict[str, Any], ...] = (
    {},
    {"stability": {"count_only": True}},
    {"stability": {"method": "dense"}},
    {"stability": {"roots": 2}, "block_size": 7},
)
# Delay times bandwidth, which is about the number of roots near the axis. Far more pass the budget
# of a count, so only a small share of the delays is drawn without this limit.
_USUAL_PHASE = 300
_UNLIMITED_SHARE = 0.01


def random_delays(
    twin: Twin, random: Random, count: int, phase: float = _USUAL_PHASE
) -> list[float]:
    """From 1e-4 to 1e4, and no longer than `phase` over the delayed terms' bandwidth."""
    width = max(twin.linearised(gain=gain)[1].bandwidths().max() for gain in (0.5, 3.0))
    longest = np.clip(phase / width, 1e-3, 1e4)
    return np.sort(log_uniform(random, max(1e-4, 1e-5 * longest), longest, count)).tolist()


def check_stability(
    seed: int, random: Random, report: Report, sides: tuple[int, ...] = (5, 6, 2)
) -> None:
    """A grid of gains and delays."""
    sketch = models.random_model(seed, random)
    twin = Twin(sketch)
    axes = {"gain": np.sort(log_uniform(random, 0.3, 3, sides[0])).tolist()}
    for name, count in zip(models.DELAYS, sides[1:], strict=True):
        usual, free = random_delays(twin, random, count), log_uniform(random, 1e-4, 1e4, count)
        axes[name] = np.where(random.random(count) < _UNLIMITED_SHARE, free, usual).tolist()
    if "tau2" not in "".join(sketch.equations.values()):
        axes["tau1"] += axes.pop("tau2")
    rewriting, settings = _REWRITINGS[seed % len(_REWRITINGS)], _SETTINGS[random.integers(4)]
    other = rewriting(sketch, random)
    configs = [
        {"model": sketch.model(), "axes": axes},
        {"model": other.model(), "axes": axes} | settings,
    ]
    results = [run(config) for config in configs]

    for index in np.ndindex(results[0].status.shape):
        first, second = (result.isel(dict(zip(axes, index, strict=True))) for result in results)
        state, linear = twin.linearised(**{name: float(first[name]) for name in axes})
        report.tally["points"] += 1
        if first.status or second.status:
            config, point = (configs[0], first) if first.status else (configs[1], second)
            report.add("flagged", f"status {int(point.status)}", config, point)
        if not first.status and (fault := _against_twin(sketch, first, state, linear, report)):
            report.add("wrong", fault, configs[0], first)
        elif not (first.status or second.status) and (
            fault := _differs(sketch, first, other, second, linear)
        ):
            report.add("wrong", f"{rewriting.__name__}: {fault}", configs[1], second)


def error_allowed(root: complex, linear: Linear) -> float:
    """1e-7 of a root, and what rounding among the fastest rates may add."""
    return 1e-7 * abs(root) + 1e-13 * np.abs(linear.matrices).max()


def _root(sketch: Sketch, point: xr.Dataset) -> complex:
    return complex(float(point.abscissa), float(point.frequency)) / sketch.time_unit


def _against_twin(
    sketch: Sketch, point: xr.Dataset, state: np.ndarray, linear: Linear, report: Report
) -> str:
    found = point.equilibrium.values * [sketch.units[name] for name in sketch.equations]
    if not np.allclose(found, state, rtol=1e-6, atol=0):
        return f"the equilibrium is {state}, not {found}"
    root = _root(sketch, point)
    margin = error_allowed(root, linear)
    if linear.roots_within(root, margin) < 1:
        return f"{root} is not a root"
    beyond = linear.count(root.real + max(margin, 1e-4 * abs(root.real)))
    unstable = linear.count(error_allowed(0, linear)) if root.real > 0 else 0
    if beyond is None or unstable is None:
        report.tally["no twin"] += 1
    if beyond:
        return f"{beyond} roots are right of {root}"
    if unstable is not None and unstable != point.n_unstable and not 0 < root.real < margin:
        return f"{unstable} roots are unstable, not {int(point.n_unstable)}"
    return ""


def _differs(
    sketch: Sketch, first: xr.Dataset, other: Sketch, second: xr.Dataset, linear: Linear
) -> str:
    root = _root(sketch, first)
    if "abscissa" in second and abs(_root(other, second).real - root.real) > error_allowed(
        root, linear
    ):
        return f"the rightmost root is {root}, not {_root(other, second)}, in natural units"
    if second.n_unstable != first.n_unstable and not 0 < abs(root.real) < error_allowed(
        root, linear
    ):
        return f"{int(first.n_unstable)} roots are unstable, not {int(second.n_unstable)}"
    return ""
