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
_STILL_FALLING = 1.05  # from the third quarter to the fourth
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
    fades &= calming.distances[-2] > _STILL_FALLING * calming.distances[-1]
    is_near = is_same & (pattern.drift < _GROWN * nudge) & (returns.number > notes.length)
    return Probed(leg.is_whole & is_near & (is_gone | fades), leg.is_whole & ~is_near)
