"""`task=simulate` against the twin, against other units at a tighter tolerance, and against the roots."""

from typing import Any

import numpy as np
import xarray as xr

from ddesweep.kernels.status import Regime, Status
from soaking import models
from soaking.models import Random, Sketch, log_uniform
from soaking.report import Report, run
from soaking.twins import Twin

_SHORT, _LONG = 4, 150  # runs, in times round the loop
_STIFF_SHARE = 0.05  # of the cases, whose rates span all eight decades
_MOST_STEPS = 10**6
_TWIN_STEPS = 600


def check_simulations(
    seed: int,
    random: Random,
    report: Report,
    sides: tuple[int, int] = (5, 6),
    stiff_share: float = _STIFF_SHARE,
) -> None:
    """A grid of gains and delays, over a short run and over a long one."""
    sketch = models.random_model(seed, random, 8 if random.random() < stiff_share else 1.5)
    twin, slow = Twin(sketch), 1 / sketch.rates.min()
    gains, delays = (
        log_uniform(random, 0.3, 3, sides[0]),
        slow * log_uniform(random, 0.03, 10, sides[1]),
    )
    fixed = {"tau2": float(slow * log_uniform(random, 0.03, 3))}
    loop = delays.max() + fixed["tau2"] + slow
    other = models.in_other_units(
        models.reordered(sketch, random) if seed % 3 == 0 else sketch, random
    )

    def config(sketch: Sketch, length: float, **settings: Any) -> dict[str, Any]:
        t_end, observed = float(length * loop / sketch.time_unit), min(sketch.equations)
        return {
            "model": sketch.model(),
            "parameters": fixed,
            "axes": {"gain": gains.tolist(), "tau1": delays.tolist()},
            "task": "simulate",
            "simulate": {"t_end": t_end, "observe": observed, "max_steps": _MOST_STEPS} | settings,
        }

    runs = [
        (sketch, config(sketch, _SHORT, rtol=1e-8, lyapunov=0)),
        (other, config(other, _SHORT, rtol=1e-10, lyapunov=0)),
        (sketch, config(sketch, _LONG)),
        (other, config(other, _LONG, rtol=1e-7, lyapunov=0)),
    ]
    results = [_in_natural_units(run(given), written) for written, given in runs]
    for number, index in enumerate(np.ndindex(sides)):
        points = [result.isel(gain=index[0], tau1=index[1]) for result in results]
        statuses = [int(point.status) for point in points]
        report.tally["points"] += 1
        if Status.STIFF in statuses:
            report.tally["stiff"] += 1
        elif any(statuses):
            i = int(np.flatnonzero(statuses)[0])
            report.add("flagged", f"status {statuses[i]}", runs[i][1], points[i])
        place = fixed | {"gain": gains[index[0]], "tau1": delays[index[1]]}
        faults = [
            (i, "it is bounded")
            for i, point in enumerate(points)
            if point.regime == Regime.UNBOUNDED
        ]
        if not any(statuses[:2]):
            faults.append((0, _other_end(points[0], points[1].final.values)))
            if number % 10 == 0:
                true = twin.final_state(_SHORT * loop, _TWIN_STEPS, **place)
                report.tally["no twin"] += true is None
                faults.append(
                    (
                        0,
                        ""
                        if true is None
                        else _other_end(points[0], true[np.argsort(twin.system.states)]),
                    )
                )
        if not any(statuses[2:]):
            faults.append((2, _other_fate(*points[2:], _LONG * loop / 2)))
            faults += [
                (i, _against_roots(twin, place, points[i], _LONG * loop / 2)) for i in (2, 3)
            ]
        for i, fault in [pair for pair in faults if pair[1]][:1]:
            report.add("wrong", fault, runs[i][1], points[i])


def _in_natural_units(result: xr.Dataset, sketch: Sketch) -> xr.Dataset:
    """With the states in the order of their names."""
    units = xr.DataArray([sketch.units[name] for name in sketch.equations], dims="state")
    changed = {name: result[name] * units for name in ("final", "minimum", "maximum")}
    changed["period"] = result.period * sketch.time_unit
    if "lyapunov" in result:
        changed["lyapunov"] = result.lyapunov / sketch.time_unit
    return result.assign(changed).sortby("state")


def _size(point: xr.Dataset) -> np.ndarray:
    return np.maximum(abs(point.minimum.values), abs(point.maximum.values))


def _other_end(point: xr.Dataset, true: np.ndarray) -> str:
    close = np.abs(point.final.values - true) <= 1e-4 * _size(point) + 1e-9
    return "" if close.all() else f"it ends at {true}, not {point.final.values}, in natural units"


def _other_fate(first: xr.Dataset, second: xr.Dataset, window: float) -> str:
    one, other = Regime(int(first.regime)), Regime(int(second.regime))
    if one == Regime.PERIODIC and abs(first.lyapunov[0]) * window > 1:
        return f"a cycle has the exponent 0, not {float(first.lyapunov[0])}"
    if Regime.UNDECIDED in (one, other):
        return ""
    if one != other:
        return f"it is {one.name}, but {other.name} in other units"
    if one == Regime.PERIODIC and abs(first.period / second.period - 1) > 2e-3:
        return f"the period is {float(first.period)}, but {float(second.period)} in other units"
    return ""


def _against_roots(twin: Twin, place: dict[str, float], point: xr.Dataset, window: float) -> str:
    """At rest on the twin's equilibrium, no root is unstable and the exponent is the rightmost one."""
    if point.regime != Regime.EQUILIBRIUM:
        return ""
    state, linear = twin.linearised(**place)
    if not np.allclose(
        point.final,
        state[np.argsort(twin.system.states)],
        rtol=1e-3,
        atol=1e-4 * (state == 0).all(),
    ):
        return ""
    if linear.count(1e-3 / window, 0):
        return "it rests at an unstable equilibrium"
    if "lyapunov" in point and np.isfinite(exponent := float(point.lyapunov[0])):
        slack = 0.02 * abs(exponent) + 3 / window
        if linear.count(exponent + slack, 0) or linear.count(exponent - slack, 2) == 0:
            return f"the rightmost root's real part is not {exponent}, in natural units"
    return ""
