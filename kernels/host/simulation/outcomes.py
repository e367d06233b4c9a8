"""From the state in which an integration ended to the variables that a user sees."""

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.elementary import EPSILON
from ddesweep.kernels.compiled.integration.tolerances import instant
from ddesweep.kernels.compiled.integration.types import (
    FLOOR,
    Controls,
    Growth,
    Motion,
    Phase,
    Setup,
)
from ddesweep.kernels.host.simulation.drifting import drift_of
from ddesweep.kernels.host.simulation.flights import Flight, latest_first
from ddesweep.kernels.host.simulation.regimes import WindowStatistics, classify
from ddesweep.kernels.host.simulation.vetting import keep_lasting, passed_bound_early
from ddesweep.kernels.reasons import Reason, status_of
from ddesweep.kernels.status import Regime, Status

Results = dict[str, np.ndarray]  # the task's variables, with points last

_STATUSES = {
    Phase.FINISHED: Status.OK,
    Phase.UNDERFLOWED: Status.UNDERFLOW,
    Phase.PAUSED: Status.OK,
    Phase.STIFF: Status.STIFF,
    Phase.HIDES_GROWTH: Reason.FAST_INSTABILITY,
    Phase.TOO_MANY_STEPS: Status.STEP_LIMIT,
    Phase.HISTORY_FULL: Reason.HISTORY_TOO_LONG,
    Phase.SLIDING: Reason.SLIDING,
    Phase.NEGATIVE_DELAY: Status.NEGATIVE_DELAY,
}
_TREND, _CLEAR_TREND = 10, 1.1  # over the window: in the maxima, or between whole ranges
_STILL = 1e-3  # of its size: the most that a constant state varies beside drifting ones
_DOUBTFUL_SHARE = 0.02  # of an exponent
_MOST_BLUR = 3e-4  # of a state's variation: no tolerance mends it, and it still leaves three digits
_ROUNDINGS = 8
_UNSTABLE = 8  # exponent × the window's length: far more than a neutral direction shows


def outcomes(
    setup: Setup,
    controls: Controls,
    parameters: np.ndarray,
    ended: Flight,
    blowups: np.ndarray,
    extinction: float,
) -> Results:
    """The task's variables, with points last. `blowups` [points] are the times that were confirmed."""
    motion, summary, _ = ended.lanes
    window, size = controls.t_end - controls.transient, len(setup.history)
    is_early = passed_bound_early(setup.system, controls, parameters, motion)
    blowups = np.where(is_early, np.nan, blowups)
    finished, unbounded = motion.phase == Phase.FINISHED, np.isfinite(blowups)
    status, longest = statuses(setup, ended), longest_delays(setup, ended)
    points, peaks = np.arange(len(status)), latest_first(ended.kept.peaks, 8)
    exponents = seen_exponents(setup, ended)
    evidence = WindowStatistics(
        summary.low,
        summary.high,
        motion.largest,
        motion.state[0],
        peaks[:, 0],
        peaks[:, 1],
        peaks[:, 2 : 2 + size],
        peaks[:, 2 + size :],
        summary.peak_count >= setup.peaks,
        exponents * window,
        motion.stiff_attempts / motion.attempts,
        np.where(finished, longest, np.inf),
    )

    def holds(points: np.ndarray, reach: np.ndarray) -> np.ndarray:
        from ddesweep.kernels.host.simulation import resting

        final, absent = motion.state[0][:, points], motion.largest[:, points] == 0
        return resting.holds(
            setup.system, parameters[:, points], final, reach, absent, controls.t_end
        )

    verdict = classify(
        evidence,
        setup.observed,
        window,
        controls.rtol,
        setup.positive,
        holds if setup.system.is_autonomous else None,
    )
    verdict = keep_lasting(setup.system, ended, evidence, verdict)
    status[is_early] = Reason.SEASONAL_OVERFLOW
    status[finished] = suspicions(setup, ended)[finished]
    status[finished & (status == Status.OK) & verdict.contradictory] = Reason.IMPOSSIBLE_EXPONENTS
    stopped = np.flatnonzero(finished & (verdict.regime == Regime.UNDECIDED) & _has_stopped(ended))
    is_unstable = np.any(exponents[2][:, stopped] * window > _UNSTABLE, axis=0)
    if len(stopped) and not setup.tangents and _can_count_roots(setup):
        reach = np.sqrt(EPSILON) * np.abs(motion.state[0][:, stopped])
        is_unstable = (longest[stopped] <= window / 4) & ~holds(stopped, reach)
    status[stopped[is_unstable]] = Reason.HELD_BY_ROUNDING
    finished &= status == Status.OK

    heights = np.full((setup.peaks, len(points)), np.nan)
    heights[: len(peaks)] = peaks[:, 2 + setup.observed]
    floats = {
        "final": motion.state[0],
        "minimum": summary.low.min(axis=0),
        "maximum": summary.high.max(axis=0),
        "mean": summary.integral / window,
        "period": verdict.period,
        "peaks": np.where(verdict.regime == Regime.EQUILIBRIUM, np.nan, heights),
        "lyapunov": exponents[0],
        "error": np.full(len(points), np.nan),
    }
    trajectory = np.full((setup.samples, size, len(points)), np.nan)
    for point in np.flatnonzero((finished | unbounded) & (summary.sample_count > 0)):
        trajectory[: summary.sample_count[point], :, point] = ended.kept.trajectory[point]
    regime = verdict.regime
    if setup.system.is_autonomous:
        open_ = np.flatnonzero(finished & (regime == Regime.UNDECIDED))
        regime[open_[drift_of(setup, take(ended, open_), _STILL).is_stable]] = Regime.DRIFTING
    return {name: np.where(finished, array, np.nan) for name, array in floats.items()} | {
        "status": np.where(unbounded, Status.OK, status),
        "regime": np.where(
            finished, regime, np.where(unbounded, Regime.UNBOUNDED, Regime.UNDECIDED)
        ),
        "peaks_per_period": np.where(finished, verdict.peaks_per_period, -1),
        "extinct": finished
        & (np.maximum(np.abs(summary.low[-1]), np.abs(summary.high[-1])) < extinction),
        "blowup_time": blowups,
        "steps": motion.attempts,
        "trajectory": trajectory,
    }


def stands_still(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """[n, points]: whether a state away from zero has moved by no more than rounding in the last quarter."""
    return np.asarray(high[-1] - low[-1] < _ROUNDINGS * EPSILON * np.abs(high[-1]))


def _can_count_roots(setup: Setup) -> bool:
    """Whether an equilibrium that is not shown to hold can be taken as unstable."""
    from ddesweep.kernels.host.simulation.resting import has_few_roots

    return setup.system.is_autonomous and not setup.switched and has_few_roots(setup.system)


def _has_stopped(ended: Flight) -> np.ndarray:
    """[points]: whether a solution has moved, and now stands exactly still where it could not be if that were unstable.

    A true one reaches an unstable equilibrium only where a species is absent, or where a symmetry keeps two states alike.
    """
    motion, summary, _ = ended.lanes
    sizes = np.sort(np.abs(motion.state[0]), axis=0)
    is_generic = np.all(np.diff(sizes, axis=0, prepend=0) > np.sqrt(EPSILON) * sizes, axis=0)
    has_stopped = stands_still(summary.low, summary.high) & (motion.most > motion.least)
    return np.asarray(is_generic & has_stopped.all(axis=0))


def without_answers(results: Results, points: np.ndarray, reason: int) -> None:
    """Flag those `points` with the `reason`, and clear what they report."""
    for array in results.values():
        if array.dtype.kind == "f":
            array[..., points] = np.nan
    blanks = {"status": reason, "regime": Regime.UNDECIDED, "peaks_per_period": -1, "extinct": 0}
    for name, blank in blanks.items():
        results[name][..., points] = blank


def statuses(setup: Setup, ended: Flight) -> np.ndarray:
    """[points]: the status or the reason with which each run ended. A blow-up is flagged until it is confirmed."""
    motion = ended.lanes.motion
    phases = [motion.phase == phase for phase in _STATUSES]
    status = np.select(phases, list(_STATUSES.values()), Reason.STEPS_COLLAPSED)
    # A history fills up with the tiny steps of a stiff equation.
    is_stiff = motion.stiff_attempts > 0.5 * motion.attempts
    status[(status_of(status) == Status.STEP_LIMIT) & is_stiff] = Status.STIFF
    # At a singularity no number of steps would do.
    is_stuck = motion.step < 1e4 * instant(ended.controls, motion.time)
    is_explained = np.isin(status, (Status.OK, Status.NEGATIVE_DELAY, Reason.SLIDING))
    status[is_stuck & ~is_explained] = Reason.STEPS_COLLAPSED
    status[np.isfinite(blowup_times(motion))] = Reason.BLOWUP_UNCONFIRMED
    status[(motion.phase == Phase.STEP_COLLAPSED) & (motion.attempts == 0)] = (
        Reason.UNUSABLE_HISTORY
    )
    if setup.system.has_varying_delays:
        status[status == Reason.HISTORY_TOO_LONG] = Status.HISTORY_LIMIT
    return status


def longest_delays(setup: Setup, flight: Flight) -> np.ndarray:
    """[points], so far."""
    if setup.looks_up:
        return flight.lanes.motion.trail.reach
    return flight.inputs.delays.max(axis=0, initial=0.0)


def has_trend(ended: Flight) -> np.ndarray:
    """[n, points]: whether a positive state has fallen or risen all through the window, or has died out."""
    motion, (low, high, *_), _ = ended.lanes
    changes = np.sign(np.diff(high, axis=0)).sum(axis=0)
    least, most = np.sort(high[[0, -1]], axis=0)
    is_clear = (most > _TREND * least) | (low[[0, -1]].max(axis=0) > _CLEAR_TREND * least)
    is_gone = high[-1] < 1e10 * FLOOR
    return (motion.phase == Phase.FINISHED) & ((np.abs(changes) == 3) & is_clear | is_gone)


def is_suspect(setup: Setup, ended: Flight) -> np.ndarray:
    """[points]: whether there is any of the `suspicions`."""
    return np.asarray(suspicions(setup, ended) != Status.OK)


def suspicions(setup: Setup, ended: Flight) -> np.ndarray:
    """[points]: the reason not to trust a run that has finished, or `Status.OK` if there is none."""
    controls, motion = ended.controls, ended.lanes.motion
    is_blurred = ~(switching_errors(setup, ended) <= np.maximum(_MOST_BLUR, controls.rtol))
    missed = _tangents_missed_a_jump(setup, controls, ended.inputs.parameters, motion)
    reasons = [Reason.PULSE_TOO_BRIEF, Reason.MOVE_TOO_FAST, Reason.STEEP_FEEDBACK]
    return np.select([is_blurred, has_waived_too_much(ended), missed], reasons, Status.OK)


def has_waived_too_much(ended: Flight) -> np.ndarray:
    """[points]: whether an error that passed only as a shift in time has not been dwarfed by its state."""
    controls, motion = ended.controls, ended.lanes.motion
    return np.any(motion.waived > 10 * controls.rtol * motion.largest + controls.atol, axis=0)


def switching_errors(setup: Setup, ended: Flight) -> np.ndarray:
    """[points]: the most that rounding the switches' times can have done, as a share of a state's variation.

    A state that has never moved has no scale but its unit.
    """
    motion, atol = ended.lanes.motion, ended.controls.atol
    if not setup.has_switches:
        return np.zeros(len(motion.time))
    _, worst, total, travel = motion.switching.blur
    pairs = ((worst, motion.most - motion.least), (total, travel))
    shares = [(error - atol) / np.where(scale > 0, scale, 1.0) for error, scale in pairs]
    return np.asarray(np.max(shares, axis=(0, 1), initial=0.0))


def blowup_times(motion: Motion) -> np.ndarray:
    """[points]: when the solution passed its bound or became infinite; NaN if it did neither.

    Steps collapse at any singularity. At a blow-up, a state at its largest still grows by a fair
    share in each, and has not just left zero.
    """
    state, slope = motion.state[0], motion.slope[0]
    size, speed = np.abs(state), slope * np.sign(state)
    racing = (size >= motion.largest) & (motion.step * speed > 1e-5 * size)
    racing &= motion.time - motion.born > 1e-9 * motion.time
    since = np.where((size > motion.bound) & (speed > 0), (size - motion.bound) / speed, 0.0)
    return np.select(
        [
            motion.phase == Phase.OVER_BOUND,
            (motion.phase == Phase.STEP_COLLAPSED) & racing.any(axis=0),
        ],
        [
            motion.time - since.max(axis=0).clip(max=np.minimum(motion.step, motion.time)),
            motion.time,
        ],
        np.nan,
    )


def seen_exponents(setup: Setup, ended: Flight) -> np.ndarray:
    """As `exponents_of`, and NaN where the tangents missed what a switch did in the window."""
    motion, _, growth = ended.lanes
    exponents = exponents_of(growth)
    if setup.switched:
        exponents[..., motion.switching.blinded > ended.controls.transient] = np.nan
    return exponents


def exponents_of(growth: Growth) -> np.ndarray:
    """[3, k, points], largest first. One that error control could not see is NaN, as are all after it."""
    doubtful = np.abs(growth.doubtful) > _DOUBTFUL_SHARE * np.abs(growth.logs[0])
    doubtful = np.logical_or.accumulate(doubtful)
    exponents = np.where(growth.alive & ~doubtful, growth.logs / growth.weights[:, None], np.nan)
    # Exponents that are equal in the limit can come out in either order.
    return np.take_along_axis(exponents, np.argsort(-exponents[0], axis=0)[None], axis=1)


def _tangents_missed_a_jump(
    setup: Setup, controls: Controls, parameters: np.ndarray, motion: Motion
) -> np.ndarray:
    """[points]: whether the slope jumped in the window, and not because the forcing did."""
    missed = motion.jumped > controls.transient
    for point in [] if setup.system.is_autonomous else np.flatnonzero(missed):
        time = motion.jumped[point]
        times = time + instant(take(controls, [point]), time) * np.array([-1e4, -2e3, 2e3, 1e4])
        signals = setup.system.forcing(motion.state[0][:, [point]], parameters[:, [point]], times)
        before, across, after = np.abs(np.diff(signals)).T
        missed[point] = not np.any(across > 10 * (before + after) + 1e-9 * np.abs(signals[:, 0]))
    return missed
