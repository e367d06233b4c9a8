"""A simulation from start to verdict, with the further runs that some points need."""

from collections.abc import Callable

import numpy as np

from ddesweep.kernels.batching.lanes import put, take
from ddesweep.kernels.compiled.integration.types import Controls, Phase, Setup
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.host.simulation.integrator import Integrator
from ddesweep.kernels.host.simulation.outcomes import blowup_times, has_trend, outcomes
from ddesweep.kernels.host.simulation.starting import starting, with_initial

_PILOT_RTOL = 1e-3
_CHECKING_RTOLS = (1e-11, 1e-6)  # the range of the looser one of two runs
_TIGHTER = 0.01
_SAME_TIME = 3e-4
_FURTHER_GROWTH = 1e20


def simulate(
    setup: Setup,
    controls: Controls,
    parameters: np.ndarray,
    max_steps: int,
    extinction: float,
    method: str,
) -> dict[str, np.ndarray]:
    """The task's variables at `parameters` [p, points], with points last."""
    everyone = np.arange(parameters.shape[1])
    start = with_initial(setup, parameters, setup.system.values(np, setup.history, parameters))
    integrator = Integrator(max_steps, may_switch=method == "auto")

    absolute = np.zeros(start.shape, bool)

    def run(points: np.ndarray, sizes: np.ndarray | None = None, **changes: float) -> Flight:
        flight = starting(setup, controls._replace(**changes), *take((parameters, sizes), points))
        flight.is_implicit[:] = method == "implicit"
        flight.lanes.motion.is_relative[absolute[:, points]] = False
        return integrator.run(setup, flight)

    # Tangents need a unit for each state, and one that starts at zero shows it only as it moves.
    sizes, from_zero = np.abs(start), np.flatnonzero(np.any(start == 0, axis=0))
    if setup.tangents and len(from_zero):
        sizes[:, from_zero] = run(
            from_zero, rtol=max(controls.rtol, _PILOT_RTOL)
        ).lanes.motion.largest
    ended = run(everyone, sizes)

    # Against a population that dies out or invades, a tangent would not show that rate.
    absolute[:] = ended.lanes.motion.is_relative & has_trend(ended) & (setup.tangents > 0)
    if len(again := np.flatnonzero(absolute.any(axis=0))):
        put(ended, again, run(again, sizes))

    over = np.flatnonzero(ended.lanes.motion.phase == Phase.OVER_BOUND)
    if controls.growth and len(over):
        # A tiny seed can grow that much and then level off.
        further = run(over, sizes, growth=controls.growth * _FURTHER_GROWTH, bound=controls.growth)
        levelled = np.flatnonzero(
            _levels_off(further, ended.lanes.motion.bound[:, over], start[:, over] == 0)
        )
        put(ended, over[levelled], take(further, levelled))

    times = blowup_times(ended.lanes.motion)
    if len(unbounded := np.flatnonzero(np.isfinite(times))):
        times[unbounded] = confirmed_blowups(
            lambda rtol: run(unbounded, rtol=rtol), controls.rtol, times[unbounded]
        )
    return outcomes(setup, controls, parameters, ended, times, extinction)


def confirmed_blowups(run: Callable[[float], Flight], rtol: float, times: np.ndarray) -> np.ndarray:
    """The `times` that were found at `rtol`, or NaN where a `run` at another tolerance disagrees.

    Errors that an instability has magnified can set the time of a blow-up, or be its whole cause.
    """
    loose = float(np.clip(rtol, *_CHECKING_RTOLS))
    first, second = (
        times if each == rtol else blowup_times(run(each).lanes.motion)
        for each in (loose, _TIGHTER * loose)
    )
    return np.where(np.abs(first - second) <= _SAME_TIME * second, second, np.nan)


def _levels_off(ended: Flight, bound: np.ndarray, from_zero: np.ndarray) -> np.ndarray:
    """[points]: whether the run finished, with no state past its first `bound` [n, points] still growing fast.

    That of a state which started `from_zero` may be a multiple of next to nothing, such as a bell curve's tail.
    """
    motion, summary, _ = ended.lanes
    *_, third, last = np.maximum(np.abs(summary.low), np.abs(summary.high))
    is_calm = (last <= 2 * third) | (motion.largest <= bound) | from_zero
    return (motion.phase == Phase.FINISHED) & is_calm.all(axis=0)
