"""A cycle stands once its multipliers, its exponent or a nudge shows that it attracts."""

import numpy as np

from ddesweep.kernels.batching.lanes import put, take
from ddesweep.kernels.host.attractors.fates import Question
from ddesweep.kernels.host.attractors.finishing import Finisher
from ddesweep.kernels.host.attractors.judging import Ended, Signs
from ddesweep.kernels.host.attractors.legs import NUDGE, nudge
from ddesweep.kernels.host.attractors.probing import Probed, judge_nudge, set_anchors
from ddesweep.kernels.host.attractors.returns import relative_swing
from ddesweep.kernels.status import Evidence, Regime, Status

CONFIRMING = 2  # times the budget, for a cycle that has been found
_PROBES = 4  # legs after a nudge that has neither faded nor grown, until Newton's method is asked
_WORTH_NEWTON = 30_000  # steps of such a leg, for which it is asked sooner
_SWINGS = 1e-6  # of its size: a state that varies more is nudged in proportion to its own range,
_LEAST_SHARE = (
    0.01  # but by at least this share of the usual nudge, which the returns can still show
)
_CONTRACTS = -1  # a forced cycle's exponent times the length of its leg


def is_unchecked(ended: Ended, signs: Signs) -> np.ndarray:
    """[solutions]: those whose cycle this leg has confirmed, and of which it is not known that it attracts."""
    is_cycle = (ended.fates.regime == Regime.PERIODIC) & (ended.fates.status == Status.OK)
    return is_cycle & ~signs.follows & (ended.notes.probes == 0)


def check_cycles(question: Question, finisher: Finisher, ended: Ended, signs: Signs) -> np.ndarray:
    """Test whether each periodic solution found so far attracts its neighbours.

    A cycle passes if its Floquet multipliers are inside the unit circle, or if a small perturbation
    decays. One with neither result yet is perturbed here, and judged after the next leg.

    Returns:
        A mask [solutions] of the cycles that proved unstable.
    """
    _, flight, leg, fates, notes, share = ended
    is_cycle = (fates.regime == Regime.PERIODIC) & (fates.status == Status.OK) & ~signs.follows
    is_probed, was_displaced = notes.probes > 0, notes.is_displaced.copy()
    is_shown = is_cycle & (fates.evidence == Evidence.CHECKED)
    recovers, departs = known = Probed(is_shown, np.zeros(len(share), bool))
    if is_probed.any():
        seen = take((leg, signs.returns, notes, fates, flight.controls.rtol), is_probed)
        put((known, notes), is_probed, (judge_nudge(*seen), seen[2]))
    is_dear = (notes.probes == _PROBES) | (share >= CONFIRMING) | notes.is_displaced
    is_dear |= (notes.probes < _PROBES) & (flight.lanes.motion.attempts > _WORTH_NEWTON)
    is_asked = finisher.has_refuted(ended.which) | question.always_newton
    is_asked = np.where(is_probed, is_dear & ~was_displaced, is_asked)
    is_asked &= is_cycle & leg.is_whole & ~recovers & ~departs
    by_newton = finisher.finish(ended, signs.calming, is_asked)

    departs, recovers = departs | by_newton.departs, recovers | by_newton.recovers
    if not question.setup.system.is_autonomous:
        recovers |= leg.stretch[0, 0] < _CONTRACTS
    is_unsure = is_cycle & ~recovers & ~departs
    is_given_up = is_unsure & is_probed & (share >= CONFIRMING)
    fates.forget(is_given_up)
    if (is_due := is_unsure & ~is_probed).any():
        set_anchors(signs.returns, notes, is_due)
        # A state that keeps its sign must go on doing so. Any other may be passing through zero just now.
        changes_sign = (leg.low.min(axis=0) < 0) & (leg.high.max(axis=0) > 0)
        sizes = np.where(changes_sign & ~leg.is_running, leg.size, leg.final)
        # An offset must not turn the nudge into a kick.
        swing = relative_swing(leg)
        shares = np.where(leg.swing > _SWINGS, leg.swing.clip(_LEAST_SHARE * swing, swing), swing)
        nudge(question.setup, flight, is_due, NUDGE * shares * sizes)
    notes.probes[:] = np.where(is_unsure & ~is_given_up, notes.probes + 1, 0)
    notes.tightenings[is_cycle] = 0
    return departs
