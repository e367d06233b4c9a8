"""`task=floquet` against the orbit twin, for free cycles and for forced solutions."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ddesweep import InputError
from ddesweep.kernels.status import Status
from soaking import models
from soaking.models import Random, Sketch, log_uniform
from soaking.orbit_twin import Cycle, OrbitTwin
from soaking.report import Report, run
from soaking.twins import Twin

_PERIODS = (None, "season", "tau1")
_MOST_UNKNOWNS = 3000
_COMPARED = 4


def check_floquet(seed: int, random: Random, report: Report, side: int | None = None) -> None:
    """A patch of gains and delays. Every other one is large enough for the batched kernels."""
    sketch, period = models.random_model(seed, random, decades=1.5), _PERIODS[seed % 3]
    delay = log_uniform(random, 1, 10) / (sketch.rates.max() if period else sketch.rates.mean())
    gain = random.uniform(0.5, 2.5) if period else random.uniform(1.5, 5)
    if period:
        forced = f"gain*(1 + 0.3*cos(2*pi*u_time*t/{period}))"
        equations = {
            state: text.replace("gain", forced, 1) for state, text in sketch.equations.items()
        }
        season = {"season": delay * log_uniform(random, 0.4, 3)}
        sketch = replace(sketch, equations=equations, parameters=sketch.parameters | season)
    other = delay * (1 if period == "tau1" else random.uniform(0.01, 1))
    sketch = replace(
        sketch, parameters=sketch.parameters | {"gain": gain, "tau1": delay, "tau2": other}
    )
    shares = np.linspace(1, 1.3, side or (3, 24)[seed // 3 % 2])
    config: dict[str, Any] = {
        "model": sketch.model() | ({"period": f"{period}/u_time"} if period else {}),
        "axes": {"gain": (gain * shares).tolist(), "tau1": (delay * shares).tolist()},
        "task": "floquet",
        "floquet": {"samples": 300},
    }
    try:
        result = run(config)
    except InputError:  # such as a model with no cycle anywhere
        return
    points = result.stack(point=("gain", "tau1"))
    for number in np.flatnonzero(~np.isin(points.status, (Status.OK, Status.NO_CYCLE))):
        report.add(
            "flagged", f"status {int(points.status[number])}", config, points.isel(point=number)
        )
    for number in random.permutation(np.flatnonzero(points.status == 0))[:_COMPARED]:
        point = points.isel(point=number)
        report.tally["points"] += 1
        truth = _twin_answer(sketch, point, bool(period))
        if truth is None:
            report.tally["no twin"] += 1
            continue
        length, sizes = truth
        counts = [np.sum(sizes > 1 + margin) for margin in (1e-6, -1e-6)]
        if not (
            abs(point.period * sketch.time_unit / length - 1) < 1e-6
            and abs(point.spectral_radius - sizes[0]) < 1e-6 * max(sizes[0], 1)
            and counts[0] <= point.n_unstable <= counts[1]
        ):
            report.add(
                "wrong", f"the period is {length} and the sizes are {sizes[:6]}", config, point
            )


def _twin_answer(
    sketch: Sketch, point: xr.Dataset, forced: bool
) -> tuple[float, np.ndarray] | None:
    """The period and the multipliers' sizes in natural units, once two meshes agree on them."""
    twin, length = Twin(sketch), float(point.period) * sketch.time_unit
    parameters = twin.parameters(gain=float(point.gain), tau1=float(point.tau1))
    delays, previous = twin.system.delay_values(np, parameters), np.inf
    profile = [
        point.profile.sel(state=name).values * sketch.units[name] for name in sketch.equations
    ]

    def rates(times: np.ndarray, states: np.ndarray) -> np.ndarray:
        return np.array(twin.system.rates(np, states, parameters[:, None], times))

    for intervals in (6, 10, 16, 26, 42):
        method = OrbitTwin(intervals, 10, forced)
        if len(method.phases) * len(profile) * (1 + delays.max() // length) > _MOST_UNKNOWNS:
            break
        times = point.profile_time.values / float(point.period)
        guess = np.transpose([np.interp(method.phases, times, each) for each in profile])
        try:
            cycle, multipliers = method.solve(rates, delays, Cycle(guess, length))
        except (ArithmeticError, np.linalg.LinAlgError):
            continue
        answer = np.array([cycle.period / length, abs(multipliers[0])])
        if np.all(np.abs(answer - previous) < 1e-7 * np.maximum(answer, 1)):
            return cycle.period, np.abs(multipliers)
        previous = answer
    return None
