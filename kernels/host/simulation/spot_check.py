"""Checks a fast integration kernel at a few points, before any result of that kernel is used.

A kernel is fast if our own compiler made it, or if it runs on a GPU. It integrates the opening
stretch of each point, and so does the plain integrator of `picard.py`. That one can step over a brief
pulse, so where the two differ, the same kernel as XLA compiles it for the CPU has the last word.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.devices import gpu_memory, plainly
from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.integration.types import STEPS_PER_ROUND, Controls, Phase, Setup
from ddesweep.kernels.errors import SpotCheckError
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.host.simulation.outcomes import is_suspect
from ddesweep.kernels.host.simulation.picard import solve_by_picard
from ddesweep.kernels.host.simulation.pool import Pool
from ddesweep.kernels.host.simulation.starting import starting

_POINTS = 3
_STEPS = 2 * STEPS_PER_ROUND  # of the kernel, which set the length of the stretch
_INTERVALS = 1024  # of the plain grid on that stretch
_FEWEST_INTERVALS = 32
# Of that stretch. The first keeps its end off a switch, and the others are for a stiff model.
_SHRINKINGS = (0.93, 1e-3, 1e-6)
# Local errors add up and may grow over the stretch, in either integrator.
_GROWTH = 30


class _Opening(NamedTuple):
    """What an integrator found on the opening stretch. Each array is [n, points]."""

    final: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    mean: np.ndarray


def spot_check_kernel(pool: Pool, example: Flight, prepare: Callable[[Flight], Flight]) -> None:
    """Raise `SpotCheckError` if the kernel of `pool` is wrong at a few of the points of `example`.

    `prepare` adds to a new flight whatever else that kernel's method carries.
    """
    if pool.engine.idles and not gpu_memory():
        return  # XLA has compiled it for the CPU, and that is the plain way
    count, setup = len(example.is_implicit), pool.setup
    example = take(example, np.unique((count * (np.arange(_POINTS) + 0.5) / _POINTS).astype(int)))
    fast = copy(pool)
    fast.max_steps, fast.keeps_history = np.inf, False

    def begin(t_end: np.ndarray, quota: int) -> Flight:
        controls = example.controls._replace(
            t_end=t_end, transient=0.0, samples_from=0.0, stiff_step=0.0, quota=quota
        )
        inputs = example.inputs
        flight = starting(
            setup, controls._replace(max_step=inputs.max_step), inputs.parameters, None
        )
        return prepare(flight._replace(inputs=inputs._replace(kinks=flight.inputs.kinks)))

    start = begin(example.controls.t_end, _STEPS)
    reached = fast.run(start, None, np.inf).lanes.motion.time
    if not (has_moved := reached > 0).any():
        return  # every point fails at once, and is flagged for that
    example, initial = take((example, start.lanes.motion.state[0]), has_moved)
    parameters = example.inputs.parameters
    for shrinking in _SHRINKINGS:
        width = shrinking * reached[has_moved] / _INTERVALS
        values, error = solve_by_picard(setup, parameters, initial, width, _INTERVALS)
        if (intervals := values.shape[1] - 1) >= _FEWEST_INTERVALS:
            break
    start = begin(width * max(intervals, 1), 100 * _STEPS)
    found = _summarise(fast.run(start, None, np.inf))
    mean = np.trapezoid(values, axis=1) / max(intervals, 1)
    plain = _Opening(values[:, -1], values.min(axis=1), values.max(axis=1), mean)
    if intervals >= _FEWEST_INTERVALS and not _difference(found, plain, start.controls, error):
        return
    plain, error = _integrate_by_xla(setup, start)
    if name := _difference(found, plain, start.controls, error):
        raise SpotCheckError(f"the integrators give another {name} value early in a run")


def _integrate_by_xla(setup: Setup, start: Flight) -> tuple[_Opening, np.ndarray]:
    """Run the opening stretch with XLA's kernel for the CPU, and find how far rounding may move it.

    Two right compilers round differently, which matters in a state that is only noise, or after a dose
    that is too brief for the time's rounding. A second run on other steps shows that.

    Returns:
        The results, and their uncertainty [n, points], which is infinite where they mean nothing.
    """
    other = start._replace(controls=start.controls._replace(rtol=start.controls.rtol / _GROWTH))
    with plainly():
        pool = Pool(replace(setup, lanes=min(setup.lanes, 8)), start, np.inf, False)
        ended, again = (pool.run(flight, None, np.inf) for flight in (start, other))
    plain = _summarise(ended)
    scatter = np.abs(np.subtract(plain, _summarise(again))).max(axis=0)
    is_doubtful = np.isfinite(plain.final) & (is_suspect(setup, ended) | np.isnan(scatter))
    return plain, np.where(is_doubtful, np.inf, _GROWTH * scatter)


def _summarise(ended: Flight) -> _Opening:
    """What a kernel found, with NaN where it did not finish."""
    (motion, summary, _), controls = ended.lanes, ended.controls
    parts = (
        motion.state[0],
        summary.low.min(axis=0),
        summary.high.max(axis=0),
        summary.integral / controls.t_end,
    )
    return _Opening(*(np.where(motion.phase == Phase.FINISHED, part, np.nan) for part in parts))


def _difference(found: _Opening, plain: _Opening, controls: Controls, error: np.ndarray) -> str:
    """Name the first quantity that differs by more than the tolerance and the `plain` method's `error`, if any does."""
    size = np.maximum(np.abs(plain.minimum), np.abs(plain.maximum))
    allowed = _GROWTH * (controls.rtol * size + controls.atol) + error
    for name, one, other in zip(found._fields, found, plain, strict=True):
        agrees = (np.abs(one - other) <= allowed) | (np.isnan(one) & np.isnan(other))
        if not np.all(agrees | np.isinf(error)):
            return name
    return ""
