"""A simulation from start to verdict, with the further runs that some points need."""

from collections.abc import Callable

import numpy as np

from ddesweep.kernels.batching.lanes import put, take
from ddesweep.kernels.compiled.integration.types import ORDER, Controls, Phase, Setup
from ddesweep.kernels.host.simulation.checking import check_results
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.host.simulation.integrator import Integrator
from ddesweep.kernels.host.simulation.outcomes import (
    Results,
    blowup_times,
    has_trend,
    is_suspect,
    outcomes,
)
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
    check: bool = True,
) -> Results:
    """Compute the task's variables at `parameters` [p, points], with points last.

    Without `check`, the error of the whole run is not estimated, and `error` is NaN.
    """
    runs = _Runs(setup, controls, parameters, max_steps, method)
    ended = runs.first()
    times = blowup_times(ended.lanes.motion)
    if len(unbounded := np.flatnonzero(np.isfinite(times))):
        times[unbounded] = confirmed_blowups(
            lambda rtol: runs.run(unbounded, with_tangents=False, rtol=rtol),
            controls.rtol,
            times[unbounded],
        )
    results = outcomes(setup, controls, parameters, ended, times, extinction)

    def report(again: Flight) -> Results:
        own, never = controls._replace(rtol=again.controls.rtol[0]), again.controls.rtol * np.nan
        return outcomes(setup, own, again.inputs.parameters, again, never, extinction)

    if check:
        check_results(setup, controls, ended, results, runs.at_stride, report)
    return results


class _Runs:
    """Runs any of a block's points from t = 0, and remembers what their first runs have shown."""

    def __init__(
        self, setup: Setup, controls: Controls, parameters: np.ndarray, max_steps: int, method: str
    ) -> None:
        self.setup, self.controls, self.parameters = setup, controls, parameters
        self.integrator, self.method = Integrator(max_steps, may_switch=method == "auto"), method
        history = setup.system.values(np, setup.history, parameters)
        self.start = with_initial(setup, parameters, history)
        self.sizes = np.abs(self.start)  # the tangents' units
        self.absolute = np.zeros(self.start.shape, bool)  # logarithms that need such a unit too
        self.bounds = np.full(self.start.shape[1], False)  # the points that need higher ones

    def run(
        self,
        points: np.ndarray,
        with_tangents: bool = True,
        noise: np.ndarray | float = 1.0,
        **changes: float | np.ndarray,
    ) -> Flight:
        """Run the `points` with `changes` to the controls, and `noise` times the usual `Inputs.noise`."""
        sizes = self.sizes[:, points] if with_tangents else None
        controls = self.controls._replace(**changes)
        flight = starting(self.setup, controls, self.parameters[:, points], sizes)
        flight.is_implicit[:] = self.method == "implicit"
        flight.lanes.motion.is_relative[self.absolute[:, points]] = False
        flight.inputs.noise[:] *= noise
        return self.integrator.run(self.setup, flight)

    def first(self) -> Flight:
        """Run every point at the user's tolerance."""
        setup, controls, start = self.setup, self.controls, self.start
        # Tangents need a unit for each state, and one that starts at zero shows it only as it moves.
        if setup.tangents and len(from_zero := np.flatnonzero(np.any(start == 0, axis=0))):
            pilot = self.run(from_zero, with_tangents=False, rtol=max(controls.rtol, _PILOT_RTOL))
            self.sizes[:, from_zero] = pilot.lanes.motion.largest
        ended = self.run(np.arange(start.shape[1]))

        # Against a population that dies out or invades, a tangent would not show that rate.
        self.absolute[:] = ended.lanes.motion.is_relative & has_trend(ended) & (setup.tangents > 0)
        if len(again := np.flatnonzero(self.absolute.any(axis=0))):
            put(ended, again, self.run(again))

        over = np.flatnonzero(ended.lanes.motion.phase == Phase.OVER_BOUND)
        if controls.growth and len(over):
            # A tiny seed can grow that much and then level off.
            self.bounds[over] = True
            further = self.run(over, **self._bounds(over))
            levelled = np.flatnonzero(
                _levels_off(further, ended.lanes.motion.bound[:, over], start[:, over] == 0)
            )
            put(ended, over[levelled], take(further, levelled))
        return ended

    def at_stride(self, points: np.ndarray, stride: float, dips: np.ndarray) -> Flight:
        """Run the `points` with steps `stride` times as long, and purely relative errors in `dips` [n, points]."""
        controls, factor = self.controls, stride**ORDER
        changes = {"stride": stride, "rtol": factor * controls.rtol, "atol": factor * controls.atol}
        ended = self.run(points, True, factor * ~dips, **changes, **self._bounds(points))
        # A state that is only rounding noise cannot meet a stricter floor than the usual one.
        failed = (ended.lanes.motion.phase != Phase.FINISHED) | is_suspect(self.setup, ended)
        is_stricter = (dips.any(axis=0) | (factor < 1)) & (not self.setup.positive)
        if len(lanes := np.flatnonzero(failed & is_stricter)):
            again, noise = points[lanes], max(factor, 1.0)
            put(ended, lanes, self.run(again, True, noise, **changes, **self._bounds(again)))
        return ended

    def _bounds(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The controls that say when the `points` are unbounded."""
        is_raised, growth = self.bounds[points], self.controls.growth
        return {
            "growth": np.where(is_raised, growth * _FURTHER_GROWTH, growth),
            "bound": np.where(is_raised, growth, self.controls.bound),
        }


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
