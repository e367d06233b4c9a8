"""Describes a fold curve: points along it, their other unstable roots, and its special points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import joined, take
from ddesweep.kernels.host.equilibria.arcs import Arc
from ddesweep.kernels.host.switching.collecting import LONGEST_CHORD
from ddesweep.kernels.host.switching.modes import characteristic_slope
from ddesweep.kernels.host.switching.plane import Path, UnresolvedError, is_inside
from ddesweep.kernels.host.switching.sheets import FoldCurve
from ddesweep.kernels.host.switching.special import Specials
from ddesweep.kernels.host.switching.zeros import solve_brackets
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Special

_PAST_THE_END = 1e-3  # in arclength, so that a special point on the square's edge has a bracket
_ON_THE_EDGE = 1e-10
_VANISHED = 1e-5  # of a test function's change over its chord: more is left at a jump or a pole
_ASIDE = 1e-7  # in arclength: moves the zero root clear of rounding, and no other across the axis

Test = Callable[[Arc, np.ndarray], np.ndarray]  # of points, and the chords that they are on


class Fold(NamedTuple):
    """One curve."""

    points: Path
    n_unstable: np.ndarray  # [points], apart from the root at zero
    specials: Specials


def described_fold(curve: FoldCurve, arc: Arc, spacing: float) -> Fold:
    """With points at most `spacing` apart, among which are its cusps."""
    arc = _filled_in(curve, arc, spacing)
    ends = take(arc, [0, -1])
    beyond = curve.corrected(ends.points + _PAST_THE_END * ends.tangents * [-1, 1], ends.tangents)
    arc = joined([take(beyond, [0]), arc, take(beyond, [1])])
    counts = _other_unstable(curve, arc.points)

    def onward(at: Arc, chords: np.ndarray) -> np.ndarray:
        """At a cusp the curve moves in the states alone, and comes back the way that it came."""
        return (at.tangents * (arc.tangents[:, chords] - arc.tangents[:, chords + 1]))[-2:].sum(0)

    def slope(at: Arc, _: np.ndarray) -> np.ndarray:
        """d det Δ/dλ at 0, which vanishes with a second root."""
        sample, null = curve.sample(at.points), curve.singularity(at.points)
        right = null.right * curve.stretching(at.points)
        matrix = characteristic_slope(sample, np.zeros(right.shape[1]))
        return np.einsum("il,ijl,jl->l", null.left, matrix, right)

    def pair(points: np.ndarray) -> np.ndarray:
        """The complex root nearest the axis."""
        grid = np.arange(points.shape[1])[None]
        roots = curve.plane.family.free_roots(curve.sample(points), grid, counts.max() + 3)
        return roots[np.where(roots.imag > 0, np.abs(roots.real), np.inf).argmin(axis=0), grid[0]]

    turned = (arc.tangents[-2:, :-1] * arc.tangents[-2:, 1:]).sum(axis=0) <= 0
    slopes = slope(arc, counts)
    paired = (np.abs(np.diff(counts)) >= 2) & (np.minimum(counts[:-1], counts[1:]) >= 0)
    after, cusps = _zeros(curve, arc, turned, onward)
    _, doubles = _zeros(curve, arc, slopes[:-1] * slopes[1:] <= 0, slope)
    _, hopfs = _zeros(curve, arc, paired, lambda at, _: pair(at.points).real)
    sizes = [each.shape[1] for each in (cusps, doubles, hopfs)]
    kind = np.repeat([Special.CUSP, Special.BOGDANOV_TAKENS, Special.ZERO_HOPF], sizes)
    specials = Specials(
        kind,
        curve.place(np.hstack([cusps, doubles, hopfs])).clip(0, 1),
        np.append(np.zeros(sizes[0] + sizes[1]), pair(hopfs).imag if sizes[2] else []),
        np.where(kind == Special.CUSP, np.nan, 0.0),
    )
    points = np.insert(arc.points[:, 1:-1], after, cusps, axis=1)
    counts = np.insert(counts[1:-1], after, counts[after.clip(1)])
    path = Path(curve.place(points), np.zeros(len(counts), complex), curve.state(points))
    return Fold(path, counts, specials)


def _filled_in(curve: FoldCurve, arc: Arc, spacing: float) -> Arc:
    parts = np.maximum(np.ceil(np.hypot(*np.diff(curve.place(arc.points))) / spacing), 2)
    posts = np.append(0, np.cumsum(parts)).astype(int)
    lengths, spline = np.interp(np.arange(posts[-1] + 1), posts, arc.lengths), arc.spline()
    guess, normal = spline(lengths), spline(lengths, 1)
    filled = curve.corrected(guess, normal)
    filled.points[:, posts], filled.tangents[:, posts] = arc.points, arc.tangents
    filled = take(filled, curve.is_fold(filled.points) & is_inside(filled.points[-2:]))
    gaps = np.hypot(*np.diff(curve.place(filled.points)))
    if not len(gaps) or gaps.max() > LONGEST_CHORD * spacing:
        raise UnresolvedError(Reason.FOLD_NOT_FOLLOWED)
    return filled


def _other_unstable(curve: FoldCurve, points: np.ndarray) -> np.ndarray:
    """[points]: counted beside the fold, on the side where the zero root has become negative."""
    null = curve.singularity(points)
    shift = _ASIDE * np.vstack([null.right, 0 * points[-2:]])
    sides = curve.sample(np.hstack([points + shift, points - shift]))
    return curve.plane.family.counts(sides).reshape(2, -1).min(axis=0)


def _zeros(
    curve: FoldCurve, arc: Arc, chosen: np.ndarray, test: Test
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the `chosen` chords on which `test` passes through zero, and the points [n + 2, k] where."""
    chords = np.flatnonzero(chosen)
    if not len(chords):
        return chords, arc.points[:, :0]

    def at(which: np.ndarray, share: np.ndarray) -> Arc:
        steps = np.diff(arc.points)[:, chords[which]]
        guess = arc.points[:, chords[which]] + share * steps
        return curve.corrected(guess, steps / np.linalg.norm(steps, axis=0))

    def value(which: np.ndarray, share: np.ndarray) -> np.ndarray:
        return test(at(which, share), chords[which])

    every = np.arange(len(chords))
    first, last = (test(take(arc, chords + side), chords) for side in (0, 1))
    found = at(every, solve_brackets(value, 0.0 * every, 1.0 + 0 * every, first, last, 1e-10))
    true = np.abs(test(found, chords)) <= _VANISHED * np.abs(last - first)
    true &= np.abs(found.points[-2:] - 0.5).max(axis=0) <= 0.5 + _ON_THE_EDGE
    true &= curve.is_fold(found.points)
    return chords[true], found.points[:, true]
