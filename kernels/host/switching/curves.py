"""All switching curves in a plane: found, checked against root counts, and described."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ddesweep.kernels.batching.lanes import joined, take
from ddesweep.kernels.host.switching.audit import Audit
from ddesweep.kernels.host.switching.candidates import MOST_WATCHED
from ddesweep.kernels.host.switching.collecting import LONGEST_CHORD, collect, on_branch
from ddesweep.kernels.host.switching.fold_points import Fold, described_fold
from ddesweep.kernels.host.switching.folds import find_folds
from ddesweep.kernels.host.switching.geometry import swept_curves
from ddesweep.kernels.host.switching.normal_form import Crossing, describe
from ddesweep.kernels.host.switching.plane import OverBudgetError, Path, Plane, UnresolvedError
from ddesweep.kernels.host.switching.seeds import seeds_in_valleys, seeds_on
from ddesweep.kernels.host.switching.special import Specials, special_points
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import NormalForm, Status

_ROUNDS = 8
_SEEDS_A_ROUND = 16
_MOST_SPREAD = 16  # times as many points, so that they are close enough in a stretched plane too
_SAME_POINT = 1e-7
_BESIDE_THE_AXIS = 1e-8  # of the slow scale: right of a crossing root, and left of all others


class Curves(NamedTuple):
    """The points of all curves, one curve after another. Places are shares of the two ranges."""

    points: Path
    curve: np.ndarray  # [points]
    crossing: Crossing
    n_unstable: np.ndarray  # [points], apart from the root that is crossing
    is_fold: np.ndarray  # [points]
    other_sheet: np.ndarray  # [points]: a Hopf point of an equilibrium that is not the chart's
    specials: Specials
    intervals: np.ndarray  # [2, intervals] of frequency, where the sweep over it applies
    chart: np.ndarray  # [grid, grid]: the counts that the curves were checked against


def find_curves(plane: Plane, resolution: int, grid: int) -> tuple[int, Curves | None]:
    """Curves with points 1/`resolution` of the plane apart, checked on `grid` × `grid` counts.

    Whatever change in the counts the curves so far leave unexplained seeds the next ones.
    """
    try:
        audit = Audit(plane, grid)
        spread = min(max(each.greatest_slope for each in plane.stretches), _MOST_SPREAD)
        return _searched(plane, audit, 1 / (resolution * spread))
    except UnresolvedError as error:
        return error.reason, None


def _searched(plane: Plane, audit: Audit, spacing: float) -> tuple[int, Curves | None]:
    if not audit.is_sound:
        causes = audit.sample.status if audit.absent.all() else audit.sample.status[~audit.absent]
        return int(causes.max()) or Reason.ROOTS_NOT_COUNTED, None
    folds = [described_fold(*found, spacing) for found in find_folds(audit)]
    audit.has_folds = bool(folds)
    if not folds and not audit.is_one_sheet:
        return Reason.EQUILIBRIUM_JUMPS, None
    swept = swept_curves(plane, spacing)
    pieces, intervals = swept or ([], np.zeros((2, 0)))
    paths = [_thinned(path, spacing) for path in _linked(pieces)]
    if swept is None:
        if audit.nodes.unstable.max() > MOST_WATCHED:
            raise OverBudgetError
        collect(audit, paths, seeds_in_valleys(plane, audit), spacing)
    for round_ in range(_ROUNDS):
        points, curve, crossing = _described(plane, paths, spacing)
        elsewhere = ~on_branch(audit, points) if folds else np.zeros(len(curve), bool)
        links = audit.unexplained(*_chords(plane, points, curve, crossing, elsewhere))
        if not links.size:
            break
        chosen = np.random.default_rng(round_).permutation(links.shape[-1])
        links = links[..., chosen[: _SEEDS_A_ROUND * (1 + round_)]]
        collect(audit, paths, seeds_on(plane, links, audit.nodes.unstable.max(), round_), spacing)
    else:
        return Reason.UNEXPLAINED_COUNT, None
    counts, specials = curve, Specials(curve, points.place, curve, curve)
    if len(curve):
        counts = plane.family.counts(plane.at(points.place, points.state), _BESIDE_THE_AXIS)
    if len(curve) or folds:
        on_folds = [fold.specials for fold in folds]
        specials = special_points(plane, points, curve, crossing.c1, on_folds)
    each = [(points, curve, crossing, counts, np.zeros(len(curve), bool), elsewhere)]
    each += [_listed(fold, number) for number, fold in enumerate(folds, curve.max(initial=-1) + 1)]
    found = Curves(*joined(each), specials, intervals, audit.even_counts)
    return Status.OK, found._replace(
        points=found.points._replace(place=plane.shares(found.points.place)),
        specials=specials._replace(place=plane.shares(specials.place)),
    )


def _listed(
    fold: Fold, number: int
) -> tuple[Path, np.ndarray, Crossing, np.ndarray, np.ndarray, np.ndarray]:
    """As `Curves` begins. The root moves infinitely fast at a fold, so it has no gradient."""
    ones = np.ones(len(fold.n_unstable), int)
    blank = ones * complex(np.nan, np.nan)
    crossing = Crossing(np.stack([blank, blank]), ones, blank, ones * NormalForm.REAL_CROSSING)
    return fold.points, number * ones, crossing, fold.n_unstable, ones > 0, ones < 0


def _described(
    plane: Plane, paths: list[Path], spacing: float
) -> tuple[Path, np.ndarray, Crossing]:
    """Keeps only the points that are true crossings."""
    empty = Path(np.zeros((2, 0)), np.zeros(0, complex), plane.family.branch.state[:, :0])
    points = joined([empty, *paths])
    curve = np.repeat(np.arange(len(paths)), [len(path.root) for path in paths]).astype(int)
    crossing = describe(plane.family, plane.at(points.place, points.state), points.root.imag)
    true = np.flatnonzero(crossing.multiplicity > 0)
    points, curve, crossing = take((points, curve, crossing), true)
    gaps = (np.hypot(*np.diff(points.place)) > LONGEST_CHORD * spacing) & (np.diff(true) > 1)
    starts = np.append(False, (np.diff(curve) != 0) | gaps)[: len(curve)]
    return points, np.cumsum(starts), crossing


def _chords(
    plane: Plane, points: Path, curve: np.ndarray, crossing: Crossing, elsewhere: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each chord's ends, and how many more unstable roots there are on its left; NaN as it leaves the branch."""
    first = np.flatnonzero((curve[:-1] == curve[1:]) & ~(elsewhere[:-1] & elsewhere[1:]))
    starts, ends = points.place[:, first], points.place[:, first + 1]
    normal = crossing.gradient.real * plane.slopes(points.place)
    # Of one length, so that on a chord just past a corner the side before it cannot prevail.
    normal = np.nan_to_num(normal / np.hypot(*normal))[:, [first, first + 1]].sum(axis=1)
    side = np.sign((ends - starts)[0] * normal[1] - (ends - starts)[1] * normal[0])
    roots = np.minimum(crossing.multiplicity[first], crossing.multiplicity[first + 1]) * np.where(
        points.root[first] == 0, 1, 2
    )
    return starts, ends, np.where(elsewhere[first] | elsewhere[first + 1], np.nan, side * roots)


def _linked(pieces: list[Path]) -> list[Path]:
    """Joins pieces that go on from one another. They all run the same way."""
    if not pieces:
        return []
    top = max(np.abs(piece.root).max() for piece in pieces)
    heads, tails = (
        np.array([[*piece.place[:, end], piece.root[end].imag / top] for piece in pieces])
        for end in (0, -1)
    )
    distance, nearest = KDTree(heads).query(tails)
    following = {i: int(j) for i, j in enumerate(nearest) if distance[i] < _SAME_POINT and i != j}
    followers, unused, paths = set(following.values()), set(range(len(pieces))), []
    for first in sorted(unused, key=lambda i: i in followers):  # open curves from their first piece
        chain: list[Path] = []
        i = first
        while i in unused:
            unused.remove(i)
            chain.append(take(pieces[i], slice(1 if chain else 0, None)))
            i = following.get(i, -1)
        paths += [joined(chain)] if chain else []
    return [path for path in paths if len(path.root) > 1]


def _thinned(path: Path, spacing: float) -> Path:
    """About one point for each half `spacing` of length, or for each few degrees of turning."""
    steps = np.diff(path.place)
    turning = np.abs(np.diff(np.unwrap(np.arctan2(*steps)), prepend=np.arctan2(*steps[:, 0])))
    progress = np.floor(np.cumsum(np.append(0, 2 * np.hypot(*steps) / spacing + turning / 0.05)))
    return take(
        path, np.union1d(np.flatnonzero(np.diff(progress, prepend=-1)), [len(progress) - 1])
    )
