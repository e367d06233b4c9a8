"""A cycle stands once its multipliers, its exponent or a nudge shows that it attracts."""

import numpy as np

from ddesweep.kernels.batching.lanes import put, take
from ddesweep.kernels.host.attractors.fates import Question
from ddesweep.kernels.host.attractors.finishing import Finisher
from ddesweep.kernels.host.attractors.judging import Ended, Signs
from ddesweep.kernels.host.attractors.legs import NUDGE, nudge
from ddesweep.kernels.host.attractors.probing import Probed, probed
from ddesweep.kernels.host.attractors.returns import relative_swing
from ddesweep.kernels.status import Regime, Status

CONFIRMING = 2  # times the budget, for a cycle that has been found
_PROBES = 4  # legs after a nudge that has neither faded nor grown, until Newton's method is asked
_WORTH_NEWTON = 30_000  # steps of such a leg, for which it is asked sooner
_CONTRACTS = -1  # a forced cycle's exponent times the length of its leg


def check_cycles(question: Question, finisher: Finisher, ended: Ended, signs: Signs) -> np.ndarray:
    """Nudges those that are not yet shown to. Returns those that do not."""
    _, flight, leg, fates, notes, share = ended
    is_cycle = (fates.regime == Regime.PERIODIC) & (fates.status == Status.OK)
    is_probed, nudged = notes.probes > 0, Probed(*np.zeros((2, len(share)), bool))
    if is_probed.any():
        seen = take((leg, signs.returns, notes, fates, flight.controls.rtol), is_probed)
        put(nudged, is_probed, probed(*seen))
    is_dear = (notes.probes == _PROBES) | (share >= CONFIRMING)
    is_dear |= (notes.probes < _PROBES) & (flight.lanes.motion.attempts > _WORTH_NEWTON)
    is_untold = is_dear & ~nudged.recovers & ~nudged.departs
    is_asked = is_cycle & leg.is_whole & np.where(is_probed, is_untold, question.always_newton)
    by_newton = finisher.finish(ended, signs.calming, is_asked)

    departs, recovers = nudged.departs | by_newton.departs, nudged.recovers | by_newton.recovers
    if not question.setup.system.is_autonomous:
        recovers |= leg.stretch[0, 0] < _CONTRACTS
    is_unsure = is_cycle & ~recovers & ~departs
    is_given_up = is_unsure & is_probed & (share >= CONFIRMING)
    fates.forget(is_given_up)
    nudge(question.setup, flight, is_unsure & ~is_probed, NUDGE * relative_swing(leg))
    notes.probes[:] = np.where(is_unsure & ~is_given_up, notes.probes + 1, 0)
    notes.tightenings[is_cycle] = 0
    return departs
