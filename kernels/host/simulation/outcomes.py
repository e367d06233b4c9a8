"""From the state in which an integration ended to the variables that a user sees."""

import numpy as np

from ddesweep.kernels.compiled.integration.tolerances import instant
from ddesweep.kernels.compiled.integration.types import Controls, Growth, Motion, Phase, Setup
from ddesweep.kernels.host.simulation.pool import Ended
from ddesweep.kernels.host.simulation.regimes import Evidence, classify
from ddesweep.kernels.status import Regime, Status

_STATUSES = {
    Phase.FINISHED: Status.OK,
    Phase.UNDERFLOWED: Status.UNDERFLOW,
    Phase.STIFF: Status.STIFF,
    Phase.TOO_MANY_STEPS: Status.STEP_LIMIT,
    Phase.HISTORY_FULL: Status.STEP_LIMIT,
    Phase.NEGATIVE_DELAY: Status.NEGATIVE_DELAY,
}
_DOUBTFUL_SHARE = 0.02  # of an exponent


def outcomes(
    setup: Setup,
    controls: Controls,
    parameters: np.ndarray,
    ended: Ended,
    blowups: np.ndarray,
    extinction: float,
) -> dict[str, np.ndarray]:
    """The task's variables, with points last. `blowups` [points] are the times that were confirmed."""
    motion, summary, growth = ended.lanes
    window, size = controls.t_end - controls.transient, len(setup.history)
    finished, unbounded = motion.phase == Phase.FINISHED, np.isfinite(blowups)
    status = np.select(
        [motion.phase == phase for phase in _STATUSES], list(_STATUSES.values()), Status.UNRESOLVED
    )
    # A history fills up with the tiny steps of a stiff equation.
    status[(status == Status.STEP_LIMIT) & (motion.stiff_attempts > 0.5 * motion.attempts)] = (
        Status.STIFF
    )

    # At a singularity, or sliding along a switch, no number of steps would do.
    status[(status != Status.OK) & (motion.step < 1e4 * instant(controls, motion.time))] = (
        Status.UNRESOLVED
    )

    longest = setup.system.delay_values(np, parameters).max(axis=0, initial=0.0)
    if setup.looks_up:
        longest = motion.trail.reach
        status[motion.phase == Phase.NEGATIVE_DELAY] = Status.NEGATIVE_DELAY
        if setup.system.has_varying_delays:
            status[(motion.phase == Phase.HISTORY_FULL) & (status == Status.STEP_LIMIT)] = (
                Status.HISTORY_LIMIT
            )

    age = np.arange(summary.peak_count.max().clip(8, setup.peaks))[:, None]
    points = np.arange(len(status))
    peaks = ended.peaks[(summary.peak_count - 1 - age) % setup.peaks, :, points]
    peaks[age >= summary.peak_count] = np.nan
    peaks = peaks.swapaxes(1, 2)
    exponents = _exponents(growth)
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
    failed = (
        verdict.contradictory
        | np.any(motion.waived > 10 * controls.rtol * motion.largest + controls.atol, axis=0)
        | _tangents_missed_a_jump(setup, controls, parameters, motion)
    )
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
    sampled = (finished | unbounded) & (
        np.arange(setup.samples)[:, None, None] < summary.sample_count
    )
    return {name: np.where(finished, array, np.nan) for name, array in floats.items()} | {
        "status": np.where(unbounded, Status.OK, status),
        "regime": np.where(
            finished, verdict.regime, np.where(unbounded, Regime.UNBOUNDED, Regime.UNDECIDED)
        ),
        "peaks_per_period": np.where(finished, verdict.peaks_per_period, -1),
        "extinct": finished
        & (np.maximum(np.abs(summary.low[-1]), np.abs(summary.high[-1])) < extinction),
        "blowup_time": blowups,
        "steps": motion.attempts,
        "trajectory": np.where(sampled, ended.trajectory, np.nan),
    }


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


def _exponents(growth: Growth) -> np.ndarray:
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
        times = time + instant(controls, time) * np.array([-1e4, -2e3, 2e3, 1e4])
        signals = setup.system.forcing(motion.state[0][:, [point]], parameters[:, [point]], times)
        before, across, after = np.abs(np.diff(signals)).T
        missed[point] = not np.any(across > 10 * (before + after) + 1e-9 * np.abs(signals[:, 0]))
    return missed
