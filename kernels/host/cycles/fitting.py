"""On a dense grid a few solutions predict those between them so well that one Newton step finishes each."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import chebyshev
from scipy.spatial import KDTree

from ddesweep.kernels.batching.lanes import joined, take
from ddesweep.kernels.compiled.cycles.scheme import FINE, Orbit, applied, node_phases, scheme
from ddesweep.kernels.host.cycles import batches
from ddesweep.kernels.host.cycles.answers import Answers
from ddesweep.kernels.host.cycles.profiles import on_mesh, quadrature, values_at
from ddesweep.kernels.host.cycles.routes import Setting, follow, out_of_range
from ddesweep.kernels.host.cycles.spreading import Known
from ddesweep.kernels.status import Status

_DEGREES = (2, 5, 9)  # of the successive fits
_SAMPLES_A_TERM = 1.7
# A guess that needs more, in swings or in the second step over the first, may have found another solution.
_CORRECTION, _CONTRACTION = 0.05, 0.1


class _Patch:
    """The `points` at `places` [points, axes] round one `node` of the atlas. They share its mesh and its phase."""

    def __init__(self, node: Orbit, points: np.ndarray, places: np.ndarray, forced: bool) -> None:
        self.is_forced = forced
        self.node, self.points, self.samples = node, points, list[Orbit]()
        places = places[:, np.ptp(places, axis=0) > 0]
        self.places = 2 * (places - places.min(axis=0)) / np.ptp(places, axis=0) - 1
        self.stages = self._stages()

    def _terms(self, chosen: np.ndarray, degree: int) -> np.ndarray:
        """[chosen, terms]: Chebyshev polynomials up to that total degree."""
        axes = self.places.shape[1]
        choices = itertools.combinations_with_replacement(range(axes + 1), degree)
        orders = np.array([np.bincount(each, minlength=axes + 1)[1:] for each in choices])
        table = chebyshev.chebvander(self.places[chosen], degree)
        return table[:, np.arange(axes), orders].prod(axis=2)

    def _stages(self) -> list[np.ndarray]:
        """The samples for each fit, and then the rest. Each is the farthest from those before, in Chebyshev's measure."""
        angles, order = np.arccos(self.places.clip(-1, 1)), []
        counts = [self._terms(np.zeros(1, int), degree).size for degree in _DEGREES]
        ends = np.ceil(_SAMPLES_A_TERM * np.array(counts)).astype(int)
        gaps = np.full(len(angles), np.inf)
        for _ in range(min(ends[-1], len(angles))):
            order.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, ((angles - angles[order[-1]]) ** 2).sum(axis=1))
        return np.split(np.append(order, np.flatnonzero(gaps > 0)), ends)

    def predicted(self, stage: int) -> Orbit:
        """For a later stage's points, from the samples of all before it."""
        known, degree = joined(self.samples), _DEGREES[stage - 1]
        self.samples = [known := self._in_phase(known)]
        data = np.vstack([known.values.reshape(-1, len(known.period)), np.log(known.period)])
        terms = self._terms(np.concatenate(self.stages[:stage]), degree)
        fitted = data @ np.linalg.pinv(terms, 1e-8).T @ self._terms(self.stages[stage], degree).T
        values = fitted[:-1].reshape(*known.values.shape[:-1], -1)
        like = take(self.node, np.zeros(fitted.shape[1], int))
        return like._replace(values=values, period=np.exp(fitted[-1]))

    def _in_phase(self, orbit: Orbit) -> Orbit:
        """Shifted in time until it differs from the node only across the node's motion."""
        if self.is_forced:
            return orbit
        node = on_mesh(self.node, self.node.edges, FINE)
        own, theirs = (
            applied(scheme(FINE).slopes, each.ends) / node.widths[:, None] for each in (node, orbit)
        )
        across = own * quadrature(node) / batches.scale_of(node)[:, None, None] ** 2
        behind, pace = (
            (across * each).sum(axis=(0, 1, 2)) for each in (node.values - orbit.values, theirs)
        )
        return orbit._replace(
            values=values_at(orbit, node_phases(orbit.edges, FINE) + behind / pace)
        )


def solve_by_fits(
    setting: Setting, known: Known, places: np.ndarray, parameters: np.ndarray, answers: Answers
) -> None:
    """Fills `answers` in the patches throughout which the solution is smooth."""
    for patches in _patches(known, places, setting.forced):
        for stage in range(len(_DEGREES) + 1):
            if not (patches := [patch for patch in patches if len(patch.stages[stage])]):
                break
            parts = [patch.points[patch.stages[stage]] for patch in patches]
            owner, points = (
                np.repeat(range(len(parts)), list(map(len, parts))),
                np.concatenate(parts),
            )
            if stage:
                guess = joined([patch.predicted(stage) for patch in patches])
                guess, good = setting.at(guess, parameters[:, points]), np.ones(len(points), bool)
            else:
                nodes = take(joined([patch.node for patch in patches]), owner)
                guess, status = follow(
                    setting, batches.corrected_together, nodes, parameters[:, points]
                )
                good = status == Status.OK
            if not (found := batches.refined(setting, guess)):
                break
            good &= (
                (found.first < _CORRECTION)
                & (found.contraction < _CONTRACTION)
                & (found.last < np.inf)
            )
            good &= out_of_range(setting, found.orbit, found.scale) == Status.OK
            smooth = np.setdiff1d(owner, owner[~good])
            if (kept := np.isin(owner, smooth)).any():
                batches.check_together(setting, answers, points[kept], take(found, kept))
            for number in smooth:
                patches[number].samples.append(take(found.orbit, owner == number))
            patches = [patches[number] for number in smooth]


def _patches(known: Known, places: np.ndarray, forced: bool) -> Iterator[list[_Patch]]:
    """Those with each size of mesh."""
    gaps, nearest = KDTree(known.places).query(places)
    sizes: dict[int, list[_Patch]] = {}
    for number in np.unique(nearest):
        node, points = (
            known.orbits[number],
            np.flatnonzero((nearest == number) & (gaps < np.sqrt(places.shape[1]))),
        )
        if len(points) > 1:
            sizes.setdefault(len(node.edges), []).append(
                _Patch(node, points, places[points], forced)
            )
    yield from sizes.values()
