"""`task=attractors` against itself in other units, and against a long plain run."""

from typing import Any

import numpy as np
import xarray as xr

from ddesweep.kernels.status import Regime
from soaking import models
from soaking.models import Random, log_uniform
from soaking.report import Report, run

_SIDES = (4, 4)
_LONGER = 6  # times the slowest point's settling time


def disagreement(fate: xr.Dataset, plain: xr.Dataset, period_error: float = 3e-5) -> str:
    """Between one point of `attractors` and the same of `simulate`. Empty if either has no verdict."""
    ours, theirs = Regime(int(fate.regime)), Regime(int(plain.regime))
    if Regime.UNDECIDED in (ours, theirs):
        return ""
    if ours != theirs:
        return f"it is {ours.name}, but a long run is {theirs.name}"
    if ours == Regime.PERIODIC and abs(fate.period / plain.period - 1) > period_error:
        return f"the period is {float(fate.period)}, but {float(plain.period)} in a long run"
    size = np.maximum(abs(plain.minimum), abs(plain.maximum))
    gaps = np.maximum(abs(fate.minimum - plain.minimum), abs(fate.maximum - plain.maximum))
    allowed = {Regime.CHAOTIC: np.inf, Regime.QUASI_PERIODIC: 0.1}.get(ours, 3e-3)
    if np.any((gaps > allowed * size) & (fate.maximum != 0)):
        return f"its ranges are out by {gaps.values} against a long run"
    return ""


def check_attractors(seed: int, random: Random, report: Report) -> None:
    """A grid of gains and delays."""
    sketch = models.random_model(seed, random, 6 if seed % 5 == 4 else 1.5)
    slow, other = 1 / sketch.rates.min(), models.in_other_units(sketch, random)
    ratio = other.time_unit / sketch.time_unit
    axes = {
        "gain": log_uniform(random, 0.3, 3, _SIDES[0]).tolist(),
        "tau1": (slow * log_uniform(random, 0.03, 10, _SIDES[1])).tolist(),
    }
    grid: dict[str, Any] = {
        "parameters": {"tau2": float(slow * log_uniform(random, 0.03, 3))},
        "axes": axes,
    }
    given = grid | {"model": sketch.model(), "task": "attractors", "attractors": {"newton": False}}
    first, second = (
        run(given),
        run(given | {"model": other.model(), "attractors": {"newton": True}}),
    )
    t_end = _LONGER * max(
        float(first.settling_time.fillna(0).max()),
        30 * (max(axes["tau1"]) + slow) / sketch.time_unit,
    )
    settings = {"t_end": t_end, "lyapunov": 0, "rtol": 1e-8, "observe": min(sketch.equations)}
    plain = run(
        grid
        | {"model": sketch.model(), "task": "simulate", "simulate": settings | {"max_steps": 10**6}}
    )
    for index in np.ndindex(_SIDES):
        fate, scaled, long = (
            each.isel(gain=index[0], tau1=index[1]) for each in (first, second, plain)
        )
        report.tally["points"] += 1
        report.tally["no twin"] += int(long.regime) == Regime.UNDECIDED
        regimes = [Regime(int(each.regime)) for each in (fate, scaled)]
        if Regime.UNDECIDED in regimes:
            report.add(
                "flagged",
                f"undecided, with status {int(fate.status)} and {int(scaled.status)}",
                given,
                fate,
            )
        elif regimes[0] != regimes[1]:
            report.add(
                "wrong",
                f"it is {regimes[0].name}, but {regimes[1].name} in other units",
                given,
                fate,
            )
        elif abs(fate.period / (scaled.period * ratio) - 1) > 1e-6:
            report.add(
                "wrong",
                f"Newton's method gives the period {float(scaled.period) * ratio}, not {float(fate.period)}",
                given,
                fate,
            )
        elif fault := disagreement(fate, long):
            report.add("wrong", fault, given, fate)
