"""Finds the fold curves of a plane, from where the branch ends or jumps on the grid."""

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.host.equilibria.arcs import Arc, Units, state_units
from ddesweep.kernels.host.switching.audit import Audit
from ddesweep.kernels.host.switching.plane import UnresolvedError, is_inside
from ddesweep.kernels.host.switching.sheets import FoldCurve, Section
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import End, Status

_CORRECTIONS = 20
_MOST_CURVES = 64
_SEAM_SPACING = 0.25  # of the square, between the sections through jumps
_SECTIONS = np.array([0.02, 0.35, 0.65, 0.98])  # shares of a fold curve's length in the square
_SMALLEST_UNIT = 1e-6  # of a state's usual one
_SAME_PLACE = 1e-9
_AT_THE_END = 1e-3  # in arclength: a curve that stops this near an edge or a branch point is whole


def find_folds(audit: Audit) -> list[tuple[FoldCurve, Arc]]:
    """The folds that bound the branch, and those of the sheets that it turns into."""
    plane, ends = audit.plane, audit.ends
    smooth = not audit.seams.any() and not len(ends.along)
    if smooth or plane.family.system.is_affine or plane.family.forced[plane.lane]:
        return []
    search = _Search(FoldCurve(plane, _units(audit)))
    if len(ends.along):
        search.add(search.curve.points(plane.at(ends.place)), ends.along)
    lines, steps = np.nonzero(audit.seams)
    nodes = audit.lines[lines, steps]
    while len(nodes):
        start, along = search.curve.points(take(audit.sample, nodes[:1])), lines[0] // audit.size
        search.add_section(start, np.eye(len(start))[:, [along - 2]], along)
        far = np.hypot(*(audit.places[:, nodes] - audit.places[:, nodes[:1]])) > _SEAM_SPACING
        lines, nodes = lines[far], nodes[far]
    for arc in search.arcs:  # which grows
        lengths = np.cumsum(np.hypot(*np.diff(arc.points[-2:])))
        for i in np.unique(np.searchsorted(lengths, _SECTIONS * lengths[-1])):
            start = arc.points[:, [i]]
            at = search.curve.singularity(start)
            heading = np.vstack([at.right, np.zeros((2, 1))])
            search.add_section(start, heading, int(np.abs(at.push).argmax()))
    return [(search.curve, arc) for arc in search.arcs]


def _units(audit: Audit) -> Units:
    """A state that keeps its sign is measured by its logarithm, down to its least value."""
    sample = take(audit.sample, audit.sample.status == Status.OK)
    usual, origin = state_units(audit.plane.family.branch, sample.state, sample.parameters)
    least = np.maximum(sample.state.min(axis=1), -sample.state.max(axis=1))[:, None]
    return Units(np.where(least > 0, least.clip(_SMALLEST_UNIT * usual, usual), usual), origin)


class _Search:
    """The fold curves so far."""

    def __init__(self, curve: FoldCurve) -> None:
        self.curve = curve
        self.arcs: list[Arc] = []

    def add_section(self, start: np.ndarray, heading: np.ndarray, along: int) -> None:
        """Adds the folds at which the equilibria turn back as one parameter varies."""
        section = Section(self.curve.plane, self.curve.units, along, start[-1 - along, 0])
        turns = section.turns(start, heading)
        self.add(turns, np.full(turns.shape[1], along))

    def add(self, guesses: np.ndarray, along: np.ndarray) -> None:
        """Adds the folds near `guesses` [n + 2, k], each of which may move `along` one parameter."""
        if not len(along):
            return
        curve = self.curve
        seeds = curve.corrected(guesses, np.eye(len(guesses))[:, -1 - along], _CORRECTIONS)
        if np.any(np.isnan(seeds.points[0]) & self._is_beside_a_fold(guesses)):
            raise UnresolvedError(Reason.FOLD_NOT_FOLLOWED)
        seeds = take(seeds, curve.is_fold(seeds.points) & is_inside(seeds.points[-2:]))
        for arc in self.arcs:
            seeds = take(seeds, ~self._lies_on(seeds.points, arc))
        while len(seeds.sign):
            # The middle one is least likely to be at a corner or a tip.
            middle = len(seeds.sign) // 2
            arc, *ends = curve.whole(take(seeds, [middle]))
            stopped = [i for i, end in zip((0, -1), ends, strict=True) if end == End.UNRESOLVED]
            whole = all(self._may_stop(take(arc, [i])) for i in stopped)
            if not whole or End.OVERFLOW in ends or len(self.arcs) == _MOST_CURVES:
                raise UnresolvedError(Reason.FOLD_NOT_FOLLOWED)
            seeds = take(seeds, np.arange(len(seeds.sign)) != middle)
            if len(arc.sign) > 1:
                self.arcs.append(arc)
                seeds = take(seeds, ~self._lies_on(seeds.points, arc))

    def _is_beside_a_fold(self, points: np.ndarray) -> np.ndarray:
        """[k]: whether J turns singular far sooner than the push vanishes. At a branch point both do."""
        at = self.curve.singularity(points)
        distance = np.abs(at.size / (at.gradient[:-2] * at.right).sum(axis=0))
        in_place = 0.5 * distance * np.abs(at.size) / np.hypot(*at.push)
        return (at.leverage > 10 * distance) & (in_place < 1e-5) & (distance < 1e-2)

    def _may_stop(self, end: Arc) -> bool:
        """Whether a fold curve has a reason to stop: an edge, a branch point, a tip or a kink."""
        return bool(
            np.abs(end.points[-2:] - 0.5).max() > 0.5 - _AT_THE_END
            or self.curve.singularity(end.points).leverage[0] < _AT_THE_END
            or np.abs(end.tangents[-2:]).max() < _AT_THE_END
            or self.curve.system.has_switches
        )

    def _lies_on(self, points: np.ndarray, arc: Arc) -> np.ndarray:
        """[k]: whether the arc has a fold at the same parameters, so that a mirror image is known too."""
        known = np.zeros(points.shape[1], bool)
        starts, chords = arc.points[:, :-1], np.diff(arc.points)
        offsets, squares = points[-2:, :, None] - starts[-2:, None], (chords[-2:] ** 2).sum(axis=0)
        shares = (offsets * chords[-2:, None]).sum(axis=0) / squares
        aside = ((offsets - shares * chords[-2:, None]) ** 2).sum(axis=0)
        point, chord = np.nonzero((np.abs(shares - 0.5) < 0.6) & (aside < 0.25 * squares))
        if len(point):
            held = np.abs(chords[-2:, chord]).argmax(axis=0) - 2
            guess = starts[:, chord] + shares[point, chord] * chords[:, chord]
            guess[-2:] = points[-2:, point]
            found = self.curve.corrected(guess, np.eye(len(guess))[:, held], _CORRECTIONS).points
            known[point[np.abs(found - guess)[-2:].max(axis=0) < _SAME_PLACE]] = True
        # Round a cusp, the arc reaches past its chords.
        return known | np.array([arc.passes(each[:, None]) for each in points.T], bool)
