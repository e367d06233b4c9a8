"""From the state in which an integration ended to the variables that a user sees."""

import numpy as np

from ddesweep.kernels.integration.pool import Ended
from ddesweep.kernels.integration.regimes import Evidence, classify
from ddesweep.kernels.integration.types import Controls, Motion, Phase, Setup
from ddesweep.kernels.status import Regime, Status

_STATUSES = {
    Phase.FINISHED: Status.OK,
    Phase.OVER_BOUND: Status.OK,
    Phase.UNDERFLOWED: Status.UNDERFLOW,
    Phase.STIFF: Status.STIFF,
    Phase.TOO_MANY_STEPS: Status.STEP_LIMIT,
    Phase.HISTORY_FULL: Status.STEP_LIMIT,
}


def outcomes(
    setup: Setup, controls: Controls, ended: Ended, extinction: float
) -> dict[str, np.ndarray]:
    """The task's variables, with points last."""
    motion, summary, growth = ended.lanes
    window = controls.t_end - controls.transient
    finished = motion.phase == Phase.FINISHED
    unbounded = (motion.phase == Phase.OVER_BOUND) | _blown_up(motion)
    status = np.select(
        [motion.phase == phase for phase in _STATUSES], list(_STATUSES.values()), Status.UNRESOLVED
    )
    # A history fills up with the tiny steps of a stiff equation.
    status[(status == Status.STEP_LIMIT) & (motion.stiff_attempts > 0.5 * motion.attempts)] = (
        Status.STIFF
    )

    age = np.arange(setup.peaks)[:, None]
    rows = ((summary.peak_count - 1 - age) % setup.peaks)[:, None]
    times, values = np.where(
        (age < summary.peak_count)[:, None], np.take_along_axis(ended.peaks, rows, axis=0), np.nan
    ).swapaxes(0, 1)
    exponents = np.where(growth.alive, growth.logs / growth.weights[:, None], np.nan)
    # Exponents that are equal in the limit can come out in either order.
    exponents = np.take_along_axis(exponents, np.argsort(-exponents[0], axis=0)[None], axis=1)
    evidence = Evidence(
        summary.low,
        summary.high,
        motion.largest,
        motion.state[0],
        times,
        values,
        exponents * window,
        motion.stiff_attempts / motion.attempts,
    )
    verdict = classify(
        evidence, setup.observed, controls.rtol, setup.positive, setup.system.is_autonomous
    )

    status[finished & verdict.contradictory] = Status.UNRESOLVED
    finished &= ~verdict.contradictory

    floats = {
        "final": motion.state[0],
        "minimum": summary.low.min(axis=0),
        "maximum": summary.high.max(axis=0),
        "mean": summary.integral / window,
        "period": verdict.period,
        "peaks": np.where(verdict.regime == Regime.EQUILIBRIUM, np.nan, values),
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
        "blowup_time": np.where(unbounded, motion.time, np.nan),
        "steps": motion.attempts,
        "trajectory": np.where(sampled, ended.trajectory, np.nan),
    }


def _blown_up(motion: Motion) -> np.ndarray:
    """Steps collapse at any singularity. At a blow-up, a state at its largest still grows by a fair share in each."""
    state, slope = motion.state[0], motion.slope[0]
    racing = (np.abs(state) >= motion.largest) & (
        motion.step * slope * np.sign(state) > 1e-5 * np.abs(state)
    )
    return (motion.phase == Phase.STEP_COLLAPSED) & racing.any(axis=0)
