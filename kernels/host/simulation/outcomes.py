"""From the state in which an integration ended to the variables that a user sees."""

import numpy as np

from ddesweep.kernels.batching.lanes import take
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
from ddesweep.kernels.host.simulation.regimes import Evidence, classify
from ddesweep.kernels.status import Regime, Status

_STATUSES = {
    Phase.FINISHED: Status.OK,
    Phase.UNDERFLOWED: Status.UNDERFLOW,
    Phase.PAUSED: Status.OK,
    Phase.STIFF: Status.STIFF,
    Phase.HIDES_GROWTH: Status.STIFF,
    Phase.TOO_MANY_STEPS: Status.STEP_LIMIT,
    Phase.HISTORY_FULL: Status.STEP_LIMIT,
    Phase.NEGATIVE_DELAY: Status.NEGATIVE_DELAY,
}
_TREND, _CLEAR_TREND = 10, 1.1  # over the window: in the maxima, or between whole ranges
_STILL = 1e-3  # of its size: the most that a constant state varies beside drifting ones
_DOUBTFUL_SHARE = 0.02  # of an exponent


def outcomes(
    setup: Setup,
    controls: Controls,
    parameters: np.ndarray,
    ended: Flight,
    blowups: np.ndarray,
    extinction: float,
) -> dict[str, np.ndarray]:
    """The task's variables, with points last. `blowups` [points] are the times that were confirmed."""
    motion, summary, growth = ended.lanes
    window, size = controls.t_end - controls.transient, len(setup.history)
    finished, unbounded = motion.phase == Phase.FINISHED, np.isfinite(blowups)
    status, longest = statuses(setup, ended), longest_delays(setup, ended)
    points, peaks = np.arange(len(status)), latest_first(ended.kept.peaks, 8)
    exponents = exponents_of(growth)
    if setup.switched:
        exponents[..., motion.switching.blinded > controls.transient] = np.nan
    evidence = Evidence(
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
    failed = verdict.contradictory | is_suspect(setup, ended)
    status[finished & failed] = Status.UNRESOLVED
    finished &= ~failed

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


def statuses(setup: Setup, ended: Flight) -> np.ndarray:
    """[points]: why each run ended. A blow-up is `unresolved` until it is confirmed."""
    motion = ended.lanes.motion
    status = np.select(
        [motion.phase == phase for phase in _STATUSES], list(_STATUSES.values()), Status.UNRESOLVED
    )
    # A history fills up with the tiny steps of a stiff equation.
    is_stiff = motion.stiff_attempts > 0.5 * motion.attempts
    status[(status == Status.STEP_LIMIT) & is_stiff] = Status.STIFF
    # At a singularity, or sliding along a switch, no number of steps would do.
    is_stuck = motion.step < 1e4 * instant(ended.controls, motion.time)
    status[(status != Status.OK) & (status != Status.NEGATIVE_DELAY) & is_stuck] = Status.UNRESOLVED
    if setup.system.has_varying_delays:
        is_full = (motion.phase == Phase.HISTORY_FULL) & (status == Status.STEP_LIMIT)
        status[is_full] = Status.HISTORY_LIMIT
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
    """[points]: whether an error that was let pass has not been dwarfed, or the tangents missed a jump."""
    controls, motion = ended.controls, ended.lanes.motion
    waived = np.any(motion.waived > 10 * controls.rtol * motion.largest + controls.atol, axis=0)
    return waived | _tangents_missed_a_jump(setup, controls, ended.inputs.parameters, motion)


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
