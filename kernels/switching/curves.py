"""All switching curves in a plane: found, checked against root counts, and described."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ddesweep.kernels.batching import take
from ddesweep.kernels.status import Status
from ddesweep.kernels.switching.audit import Audit
from ddesweep.kernels.switching.geometry import swept_curves
from ddesweep.kernels.switching.normal_form import Crossing, describe
from ddesweep.kernels.switching.plane import Path, Plane, joined
from ddesweep.kernels.switching.special import Specials, special_points
from ddesweep.kernels.switching.tracing import filled_in, lies_on, seeds_near, trace

_ROUNDS = 8
_SEEDS_A_ROUND = 16
_SAME_POINT = 1e-7
_BESIDE_THE_AXIS = 1e-8  # a share of the rate: right of a crossing root, and left of all others


class Curves(NamedTuple):
    """The points of all curves, one curve after another."""

    points: Path
    curve: np.ndarray  # [points]
    crossing: Crossing
    n_unstable: np.ndarray  # [points], apart from the root that is crossing
    specials: Specials
    intervals: np.ndarray  # [2, intervals] of frequency, where the sweep over it applies
    chart: np.ndarray  # [grid, grid]: the counts that the curves were checked against


def find_curves(plane: Plane, resolution: int, grid: int) -> tuple[Status, Curves | None]:
    """Curves with points 1/`resolution` of the plane apart, checked on `grid` × `grid` counts.

    Whatever change in the counts the curves so far leave unexplained seeds the next ones.
    """
    spacing, audit = 1 / resolution, Audit(plane, grid)
    if audit.counts.max() < 0:
        return Status.NO_EQUILIBRIUM if audit.is_empty else Status.UNRESOLVED, None
    pieces, intervals = swept_curves(plane, spacing) or ([], np.zeros((2, 0)))
    paths = [_thinned(path, spacing) for path in _linked(pieces)]
    for round_ in range(_ROUNDS):
        points, curve, crossing = _described(plane, paths)
        places = audit.unexplained(*_chords(plane, points, curve, crossing))
        if not places.size:
            break
        chosen = np.random.default_rng(round_).permutation(places.shape[1])[
            : _SEEDS_A_ROUND * (1 + round_)
        ]
        seeds = seeds_near(plane, places[:, chosen], audit.counts.max())
        seeds = take(
            seeds,
            np.flatnonzero([not _known(take(seeds, [i]), paths) for i in range(len(seeds.root))]),
        )
        for i, path in enumerate(trace(plane, seeds) if len(seeds.root) else []):
            if len(path.root) > 1 and not _known(take(seeds, [i]), paths):
                paths.append(_on_branch(plane, filled_in(plane, path, spacing)))
    else:
        return Status.UNRESOLVED, None
    if not len(curve):
        return Status.OK, Curves(
            points,
            curve,
            crossing,
            curve,
            Specials(curve, points.place, curve, curve),
            intervals,
            audit.counts,
        )
    counts = plane.family.counts(plane.at(points.place, points.state), _BESIDE_THE_AXIS)
    return Status.OK, Curves(
        points,
        curve,
        crossing,
        counts,
        special_points(plane, points, curve, crossing.c1),
        intervals,
        audit.counts,
    )


def _known(point: Path, paths: list[Path]) -> bool:
    return any(lies_on(point, path) for path in paths)


def _on_branch(plane: Plane, path: Path) -> Path:
    """Without any points that continuation reached on another branch of equilibria."""
    if plane.family.slopes is not None:
        return path
    state = plane.at(path.place).state
    size = np.abs(path.state).max(axis=1, keepdims=True)
    return take(path, np.flatnonzero(np.all(np.abs(state - path.state) <= 1e-5 * size, axis=0)))


def _described(plane: Plane, paths: list[Path]) -> tuple[Path, np.ndarray, Crossing]:
    """Keeps only the points that are true crossings."""
    points = joined(
        [
            Path(
                np.zeros((2, 0)),
                np.zeros(0, complex),
                np.zeros((len(plane.family.system.states), 0)),
            ),
            *paths,
        ]
    )
    curve = np.repeat(np.arange(len(paths)), [len(path.root) for path in paths]).astype(int)
    crossing = describe(plane.family, plane.at(points.place, points.state), points.root.imag)
    points, curve, crossing = take(
        (points, curve, crossing), np.flatnonzero(crossing.multiplicity > 0)
    )
    return points, np.unique(curve, return_inverse=True)[1], crossing


def _chords(
    plane: Plane, points: Path, curve: np.ndarray, crossing: Crossing
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each chord's ends, and how many more unstable roots there are on its left."""
    first = np.flatnonzero(curve[:-1] == curve[1:])
    starts, ends = points.place[:, first], points.place[:, first + 1]
    normal = (crossing.gradient.real * plane.width)[:, [first, first + 1]].sum(axis=1)
    side = np.sign((ends - starts)[0] * normal[1] - (ends - starts)[1] * normal[0])
    roots = np.minimum(crossing.multiplicity[first], crossing.multiplicity[first + 1]) * np.where(
        points.root[first] == 0, 1, 2
    )
    return starts, ends, side * roots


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
