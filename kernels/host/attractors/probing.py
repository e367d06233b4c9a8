"""Whether a cycle attracts, by what a nudge does to it.

A solution can settle on an unstable cycle, if its history is symmetric or its transient has damped the mode that grows.
"""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.host.attractors.fates import Fates, Notes
from ddesweep.kernels.host.attractors.legs import NUDGE, Leg
from ddesweep.kernels.host.attractors.returns import (
    Returns,
    calming_of,
    pattern_with,
    relative_swing,
    turns_run,
)

# Of the nudge: what may be left of it, and the same while that is plainly fading.
_FORGOTTEN, _FADING = 0.002, 0.02
_NOISE = 10  # times the tolerance
_UNREST = 3  # times the last drift of the returns: how far the cycle may be from the last of them
_FALLEN, _EVEN = 1.6, 1.3  # times, over a leg; and the ratio of its quarters' rates
_GROWN = 10  # times the nudge
_SAME_PERIOD = 0.02
_STALLED = 0.02  # of the displacement, in half a leg
_FAMILY = 1e-6  # how near 1 a multiplier must be to count as 1. The steps' errors hide the rest
_PARALLEL = 0.01  # the share of a change that may be in other modes


class Probed(NamedTuple):
    """Both are [solutions]. With neither, a longer leg must tell."""

    recovers: np.ndarray
    departs: np.ndarray


def set_anchors(returns: Returns, notes: Notes, which: np.ndarray) -> None:
    """Note where those solutions cross the section before they are nudged."""
    notes.anchor[:, which] = (returns.marks[0] * returns.units)[:, which]
    notes.unrest[which] = pattern_with(*take((returns, notes.length), which)).drift
    notes.is_displaced[which] = False


def judge_nudge(leg: Leg, returns: Returns, notes: Notes, fates: Fates, rtol: np.ndarray) -> Probed:
    """Judge a leg after the nudge, and update `notes.is_displaced`. `fates` hold the cycle as it was before.

    The returns must come back to where they were. That they have stopped changing is not enough,
    since a multiplier near 1 keeps them all but still at a distance, on either side of the unit circle.
    """
    swing, pattern = relative_swing(leg), pattern_with(returns, notes.length)
    nudge, noise = NUDGE * swing, _NOISE * rtol * turns_run(leg, returns)
    early, late = _displacements(returns, notes, pattern.periods)
    distance, allowance = np.abs(late).max(axis=0), np.maximum(_FORGOTTEN * nudge, noise)
    is_back = (distance <= allowance + _UNREST * notes.unrest) & (pattern.drift <= allowance)
    is_back |= _fades(returns, notes, swing) & (
        distance <= _FADING * nudge + _UNREST * notes.unrest
    )

    # These two are seen only at the tolerance of a displaced solution.
    is_family = pattern.drift <= _FAMILY * pattern.periods * distance
    change = late - early
    share = (change * early).sum(axis=0) / (early * early).sum(axis=0)
    size, aside = (np.abs(each).max(axis=0) for each in (change, change - share * early))
    shrinks = (
        (share > -1) & (share < 0) & (aside <= _PARALLEL * size) & (pattern.drift < 1.1 * size)
    )
    shrinks &= size > _UNREST * (noise + notes.unrest)
    # Only near the cycle does a displacement that shrinks say anything of its multipliers.
    is_back |= notes.is_displaced & (is_family | shrinks & (distance < _GROWN * nudge))
    notes.is_displaced[:] |= leg.is_whole & ~is_back & (pattern.drift < _STALLED * distance)

    is_same = np.abs(pattern.period / fates.period - 1) <= _SAME_PERIOD
    is_near = is_same & (pattern.drift < _GROWN * nudge) & (returns.number > notes.length)
    return Probed(leg.is_whole & is_near & is_back, leg.is_whole & ~is_near)


def _displacements(returns: Returns, notes: Notes, periods: np.ndarray) -> list[np.ndarray]:
    """Two arrays [marks, solutions]: from the anchor to its counterpart that many `periods` ago, and now."""
    offsets, lanes = returns.marks - notes.anchor / returns.units, np.arange(len(periods))
    rows = np.arange(len(offsets))[:, None]
    distances = np.nan_to_num(np.fmax.reduce(np.abs(offsets), axis=1), nan=np.inf)
    latest = np.where(rows < notes.length, distances, np.inf).argmin(axis=0)
    earlier = (latest + periods.clip(1) * notes.length).clip(max=len(offsets) - 1)
    return [np.nan_to_num(offsets[row, :, lanes].T) for row in (earlier, latest)]


def _fades(returns: Returns, notes: Notes, swing: np.ndarray) -> np.ndarray:
    """[solutions]: whether the pattern's misfit falls geometrically. Part of a slow beat falls too, but unevenly."""
    calming = calming_of(returns, swing)
    falls = -np.diff(np.log(calming.distances), axis=0)
    is_even = (falls.max(axis=0) < _EVEN * falls.min(axis=0)) & (
        falls.sum(axis=0) > np.log(_FALLEN)
    )
    is_own = (calming.length > 0) & (notes.length % calming.length.clip(1) == 0)
    return is_own & (is_even | (falls.min(axis=0) > np.log(_FALLEN)))
