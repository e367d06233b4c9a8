"""States at rest whose every delay is the period: gives each the intervals and terms that its series needs."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from ddesweep.kernels.batching import widths
from ddesweep.kernels.batching.compiling import Batched
from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.cycles.scheme import COARSE, FINE, Orbit
from ddesweep.kernels.compiled.cycles.whole_periods import (
    MOST_TERMS,
    Resting,
    checked_roots,
    determinant_series,
)
from ddesweep.kernels.host.cycles.answers import Answers
from ddesweep.kernels.host.cycles.comparing import TOLERANCE, Multipliers, made_real
from ddesweep.kernels.model.system import System

MOST_STATES = 6
_PILOTS_APART = 32
_DEGREES = (18, 26, MOST_TERMS)  # for which the root finder is compiled
_SPARE_TERMS = 2  # that only the fine series has
_NEGLIGIBLE = 3e-8  # a term, where the determinant's first is 1
_FINER = 1.15
_JUNK = 0.05

# The edges in periods, padded with ones, for those points and at least those counts of intervals.
# They are NaN where there is no room for that many.
Mesher = Callable[[np.ndarray, np.ndarray], np.ndarray]


@lru_cache(maxsize=64)
def _series(system: System, degree: int) -> Batched:
    return Batched(partial(determinant_series, system, degree), widths.SERIES, own_sums=True)


_roots = Batched(checked_roots, widths.SERIES, own_sums=True)


def solve_by_series(
    system: System, orbit: Orbit, points: np.ndarray, mesher: Mesher, answers: Answers
) -> None:
    """Fills `answers` at those `points` of the constant `orbit` that pass the check. Like points should be adjacent.

    A few pilots search for what they need, and the points between two of them start from that.
    """
    search, places = _Search(system, orbit, mesher, answers), np.arange(len(points))
    is_pilot = (places % _PILOTS_APART == 0) | (places == len(points) - 1)
    search.run(points[is_pilot])
    pilots, rest = points[is_pilot], points[~is_pilot]
    sides = pilots[places[~is_pilot] // _PILOTS_APART + np.array([[0], [1]])]
    served = answers.status[sides] == 0
    for need in (search.intervals, search.terms):
        need[rest] = np.where(served, need[sides], 0).max(axis=0)
    search.run(rest[served.any(axis=0)])


class _Search:
    """Raises each point's intervals or terms until it passes or they run out."""

    def __init__(self, system: System, orbit: Orbit, mesher: Mesher, answers: Answers) -> None:
        self.system, self.orbit, self.mesher, self.answers = system, orbit, mesher, answers
        self.intervals = np.ones(len(orbit.period), int)
        self.terms = np.full(len(orbit.period), _DEGREES[0])

    def run(self, points: np.ndarray) -> None:
        while len(points):
            # The lanes of a batch all take as long as the hardest.
            points = points[np.lexsort((self.terms[points], self.intervals[points]))]
            points = points[self._attempt(points)]

    def _attempt(self, points: np.ndarray) -> np.ndarray:
        """Returns the mask of those that are worth another."""
        orbit, terms = take(self.orbit, points), self.terms[points]
        edges = self.mesher(points, self.intervals[points])
        at = Resting(
            orbit.values[:, 0, 0], orbit.parameters, orbit.period, edges * orbit.period, terms
        )
        fine, peak = _series(self.system, FINE)(at)
        # The coarse degree has a mesh of its own, so that no flaw of one mesh can mislead both.
        used = (edges < 1).sum(axis=0)
        other = at._replace(times=self.mesher(points, used + 1) * orbit.period)
        needed, passed = np.ceil(np.where(peak < np.inf, peak, 0.0)), np.zeros(len(points), bool)
        for low, degree in zip((0, *_DEGREES), _DEGREES, strict=False):
            lanes = np.flatnonzero((peak <= terms) & (low < terms) & (terms <= degree))
            if len(lanes):
                found, enough = self._multipliers(take(other, lanes), fine[: degree + 1, lanes])
                needed[lanes] = np.maximum(needed[lanes], enough)
                good = found.error(len(self.answers.multipliers)) <= TOLERANCE
                passed[lanes] = good = good & (enough <= terms[lanes])
                self.answers.record(
                    points[lanes[good]], take(orbit, lanes[good]), take(found, good), constant=True
                )
        short = needed > terms
        more = np.maximum(needed, terms + 1 + terms // 4).clip(0, MOST_TERMS)
        self.terms[points] = np.select([passed, short], [needed, more], terms)
        self.intervals[points] = np.where(passed | short, used, np.ceil(_FINER * used))
        return ~passed & ~np.isnan(peak) & ~(short & (terms == MOST_TERMS))

    def _multipliers(self, at: Resting, fine: np.ndarray) -> tuple[Multipliers, np.ndarray]:
        """Also the terms that do, for all that are wanted and all outside the unit circle."""
        coarse, _ = _series(self.system, COARSE)(at._replace(terms=at.terms - _SPARE_TERMS))
        roots, gaps = _roots(fine, coarse[: len(fine)])
        values = roots.real + 1j * roots.imag
        order = np.argsort(-np.abs(values), axis=0)
        values, gaps = (np.take_along_axis(each, order, axis=0) for each in (values, gaps))
        # The small roots are those of the cut series, and a Newton step from one can be any length.
        sizes = np.abs(values)
        errors = np.fmin(gaps / np.maximum(sizes, 1), np.minimum(100 * sizes, _JUNK))
        is_sound = np.isfinite(values).all(axis=0) & np.isfinite(coarse).all(axis=0)
        found = Multipliers(made_real(values), errors, np.where(is_sound, 0.0, np.inf))
        least = np.abs(found.listed(len(self.answers.multipliers), confirmed=False)).min(axis=0)
        powers = np.arange(len(fine))[:, None]
        felt = np.abs(fine) > _NEGLIGIBLE * np.fmin(least, 1.0) ** powers
        return found, (felt * powers).max(axis=0) + _SPARE_TERMS
