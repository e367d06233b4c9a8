"""Whether a cycle attracts, by what a nudge does to it.

A solution can settle on an unstable cycle, if its history is symmetric or its transient has damped the mode that grows.
"""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.host.attractors.fates import Fates, Notes
from ddesweep.kernels.host.attractors.legs import NUDGE, Leg
from ddesweep.kernels.host.attractors.returns import (
    Returns,
    calming_of,
    pattern_with,
    relative_swing,
    turns_run,
)

_FORGOTTEN = 0.005  # of the nudge
_NOISE = 10  # times the tolerance
_FALLEN, _EVEN = 1.6, 1.3  # times, over a leg; and the ratio of its quarters' rates
_GROWN = 10  # times the nudge
_SAME_PERIOD = 0.02


class Probed(NamedTuple):
    """Both are [solutions]. With neither, a longer leg must tell."""

    recovers: np.ndarray
    departs: np.ndarray


def probed(leg: Leg, returns: Returns, notes: Notes, fates: Fates, rtol: np.ndarray) -> Probed:
    """From a leg after the nudge. `fates` hold the cycle as it was before."""
    swing, pattern = relative_swing(leg), pattern_with(returns, notes.length)
    calming, nudge = calming_of(returns, swing), NUDGE * swing
    is_same = np.abs(pattern.period / fates.period - 1) <= _SAME_PERIOD
    is_gone = pattern.drift <= np.maximum(
        _FORGOTTEN * nudge, _NOISE * rtol * turns_run(leg, returns)
    )
    fades = (calming.length > 0) & (notes.length % calming.length.clip(1) == 0)
    # Part of a slow beat falls too, but unevenly.
    falls = -np.diff(np.log(calming.distances), axis=0)
    is_even = falls.max(axis=0) < _EVEN * falls.min(axis=0)
    fades &= is_even & (falls.sum(axis=0) > np.log(_FALLEN)) | (falls.min(axis=0) > np.log(_FALLEN))
    is_near = is_same & (pattern.drift < _GROWN * nudge) & (returns.number > notes.length)
    return Probed(leg.is_whole & is_near & (is_gone | fades), leg.is_whole & ~is_near)
