"""A simulation from start to verdict, with the further runs that some points need."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ddesweep.kernels.batching.lanes import put, take
from ddesweep.kernels.compiled.integration.types import ORDER, Controls, Phase, Setup
from ddesweep.kernels.host.simulation.checking import check_results
from ddesweep.kernels.host.simulation.comparing import Record, dips
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.host.simulation.integrator import Integrator
from ddesweep.kernels.host.simulation.lasting import forcing_of
from ddesweep.kernels.host.simulation.outcomes import (
    Results,
    blowup_times,
    has_trend,
    has_waived_too_much,
    is_suspect,
    outcomes,
)
from ddesweep.kernels.host.simulation.starting import starting, with_initial
from ddesweep.kernels.reasons import Reason, status_of
from ddesweep.kernels.status import Status

_PILOT_RTOL = 1e-3
_CHECKING_RTOLS = (1e-11, 1e-6)  # the range of the looser one of two runs
_TIGHTER = 0.01
_SAME_TIME = 3e-4
_ABOVE_THE_FLOOR = 30  # times the error floor: steps at their stability limit wobble by less
_FURTHER_GROWTH = 1e20
# Other values of `Controls.resolution`. Steps collapse at 1e-60 of t_end.
_FINER, _COARSER = (1e-30, 1e-45), (1e-10, 1e-7)
_AT_THE_START = 1e-3  # of t_end
_STUCK = (Phase.TOO_MANY_STEPS, Phase.HISTORY_FULL, Phase.STEP_COLLAPSED)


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
    if setup.tangents and len(lost := np.flatnonzero(_may_blame_tangents(setup, results))):
        options = (max_steps, extinction, method, check)
        alone = simulate(replace(setup, tangents=0), controls, parameters[:, lost], *options)
        put(results, lost, alone | {"lyapunov": np.full((setup.tangents, len(lost)), np.nan)})
    return results


def _may_blame_tangents(setup: Setup, results: Results) -> np.ndarray:
    """[points]: whether a point failed in a way that its solution alone might not.

    Tangents follow decays that the solution has long left behind, and so can need far more steps.
    A neutral term carries a corner on at fixed times, and its cycle need have no zero exponent.
    """
    codes = results["status"]
    is_too_long = np.isin(status_of(codes), (Status.STEP_LIMIT, Status.STIFF, Status.HISTORY_LIMIT))
    others = [Reason.STEPS_COLLAPSED, Reason.TIGHTER_RUN_FAILED]
    if setup.neutral_delays:
        others += [Reason.IMPOSSIBLE_EXPONENTS, Reason.STEEP_FEEDBACK]
    return np.asarray(is_too_long | np.isin(codes, others))


class _Runs:
    """Runs any of a block's points from t = 0, and remembers what their first runs have shown."""

    def __init__(
        self, setup: Setup, controls: Controls, parameters: np.ndarray, max_steps: int, method: str
    ) -> None:
        self.setup, self.controls, self.parameters = setup, controls, parameters
        self.integrator = Integrator(max_steps, may_switch=method == "auto")
        history = setup.system.values(np, setup.history, parameters)
        self.start = with_initial(setup, parameters, history)
        self.sizes = np.abs(self.start)  # the tangents' units
        self.absolute = np.zeros(self.start.shape, bool)  # logarithms that need such a unit too
        count = parameters.shape[1]
        self.bounds = np.full(count, False)  # the points that need higher ones
        self.noise = np.ones(self.start.shape)  # times the usual error floor of each state
        self.is_implicit = np.full(count, method == "implicit")
        self.resolution = np.full(count, controls.resolution)

    def run(
        self,
        points: np.ndarray,
        with_tangents: bool = True,
        noise: np.ndarray | float = 1.0,
        **changes: float | np.ndarray,
    ) -> Flight:
        """Run the `points` with `changes` to the controls, and `noise` times the usual `Inputs.noise`."""
        sizes = self.sizes[:, points] if with_tangents else None
        controls = self.controls._replace(resolution=self.resolution[points], **changes)
        flight = starting(self.setup, controls, self.parameters[:, points], sizes)
        flight.is_implicit[:] = self.is_implicit[points]
        flight.lanes.motion.is_relative[self.absolute[:, points]] = False
        flight.inputs.noise[:] *= noise * self.noise[:, points]
        ended = self.integrator.run(self.setup, flight)
        # A state's first move may be far briefer than the run. Or it may rise from zero at a
        # rate that is rounding noise at first, which no step is short enough to follow.
        motion = ended.lanes.motion
        is_stuck = (motion.time < _AT_THE_START * controls.t_end) & (motion.attempts > 0)
        is_stuck &= np.any(self.start[:, points] == 0, axis=0) & np.isin(motion.phase, _STUCK)
        self._resolve(points, flight, ended, has_waived_too_much(ended) & ~is_stuck, _FINER)
        self._resolve(points, flight, ended, is_stuck, _COARSER)
        return ended

    def _resolve(
        self,
        points: np.ndarray,
        start: Flight,
        ended: Flight,
        chosen: np.ndarray,
        resolutions: tuple[float, ...],
    ) -> None:
        """Run the `chosen` again at each of the `resolutions`, and keep the first run that is sound."""
        lanes = np.flatnonzero(chosen & (start.controls.resolution == self.controls.resolution))
        for resolution in resolutions:
            if not len(lanes):
                return
            again = take(start, lanes)
            again.controls.resolution[:] = resolution
            again = self.integrator.run(self.setup, again)
            is_sound = (again.lanes.motion.phase == Phase.FINISHED) & ~has_waived_too_much(again)
            put(ended, lanes[is_sound], take(again, is_sound))
            self.resolution[points[lanes[is_sound]]], lanes = resolution, lanes[~is_sound]

    def first(self) -> Flight:
        """Run every point at the user's tolerance."""
        setup, controls, start = self.setup, self.controls, self.start
        # Tangents need a unit for each state, and one that starts at zero shows it only as it moves.
        if setup.tangents and len(from_zero := np.flatnonzero(np.any(start == 0, axis=0))):
            pilot = self.run(from_zero, with_tangents=False, rtol=max(controls.rtol, _PILOT_RTOL))
            self.sizes[:, from_zero] = pilot.lanes.motion.largest
            # Tangents that follow a fast decay keep the steps too short to show the stiffness.
            self.is_implicit[from_zero] = pilot.is_implicit
        ended = self.run(np.arange(start.shape[1]))

        # Against a population that dies out or invades, a tangent would not show that rate.
        # Where the quarters of the window fall in different seasons, they cannot rule that out.
        quarter = (controls.t_end - controls.transient) / 4
        may_trend = has_trend(ended) | (forcing_of(setup.system, self.parameters).slowest > quarter)
        self.absolute[:] = ended.lanes.motion.is_relative & may_trend & (setup.tangents > 0)
        self.noise[:] = _lowered_floors(ended)
        if len(again := np.flatnonzero(np.any(self.absolute | (self.noise < 1), axis=0))):
            put(ended, again, self.run(again))

        over = np.flatnonzero(ended.lanes.motion.phase == Phase.OVER_BOUND)
        if controls.growth and len(over):
            # A tiny seed can grow that much and then level off.
            self.bounds[over] = True
            further = self.run(over, True, 1.0, **self._bounds(over))
            # In nonlinear equations, a state that is still far from huge may yet level off.
            bound = ended.lanes.motion.bound[:, over]
            bound = bound if setup.system.is_affine else np.maximum(bound, controls.growth)
            levelled = np.flatnonzero(_levels_off(further, bound, start[:, over] == 0))
            put(ended, over[levelled], take(further, levelled))
        return ended

    def at_stride(self, points: np.ndarray, stride: float, last: Record) -> Flight:
        """Run the `points` with steps `stride` times as long, and purely relative errors where their `last` run dipped."""
        controls, factor, has_dipped = (
            self.controls,
            stride**ORDER,
            dips(last, self.start[:, points]),
        )
        changes = {"stride": stride, "rtol": factor * controls.rtol, "atol": factor * controls.atol}
        ended = self.run(points, True, factor * ~has_dipped, **changes, **self._bounds(points))
        # A state that is only rounding noise cannot meet a stricter floor than the usual one.
        failed = (ended.lanes.motion.phase != Phase.FINISHED) | is_suspect(self.setup, ended)
        is_stricter = (has_dipped.any(axis=0) | (factor < 1)) & (not self.setup.positive)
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


def _lowered_floors(ended: Flight) -> np.ndarray:
    """[n, points]: the factor by which each state's error floor must fall, or 1.

    The floor is a share of the largest size so far. It swamps the tolerance of a state that began
    large and goes on oscillating at a far smaller size.
    """
    motion, (low, high, *_), _ = ended.lanes
    ranges, floor = high - low, ended.inputs.noise * motion.largest
    factor = ended.controls.rtol * np.maximum(np.abs(low), np.abs(high))[-1] / floor
    oscillates = (ranges[-1] > ranges[0] / 2) & (ranges[-1] > _ABOVE_THE_FLOOR * floor)
    is_swamped = oscillates & (factor < 1) & (motion.phase == Phase.FINISHED)
    return np.where(is_swamped, factor / _ABOVE_THE_FLOOR, 1.0)


def _levels_off(ended: Flight, bound: np.ndarray, from_zero: np.ndarray) -> np.ndarray:
    """[points]: whether the run finished, with no state past its first `bound` [n, points] still growing fast.

    That of a state which started `from_zero` may be a multiple of next to nothing, such as a bell curve's tail.
    """
    motion, summary, _ = ended.lanes
    *_, third, last = np.maximum(np.abs(summary.low), np.abs(summary.high))
    is_calm = (last <= 2 * third) | (motion.largest <= bound) | from_zero
    return (motion.phase == Phase.FINISHED) & is_calm.all(axis=0)
