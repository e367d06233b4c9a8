"""Switching curves in any two parameters, by continuation from single points."""

import numpy as np
from scipy.spatial import KDTree

from ddesweep.kernels.batching.lanes import joined, put, take
from ddesweep.kernels.host.switching.landmarks import may_switch
from ddesweep.kernels.host.switching.plane import Path, Plane, between, is_inside

_LONGEST_STEP = 0.05
_SHORTEST_STEP = 1e-7
_LARGEST_TURN = 0.2  # radians in one step
_PROBE, _HOP = 10 * _SHORTEST_STEP, 300 * _SHORTEST_STEP  # past a corner, and then away from it
_MAX_STEPS = 3000
_CRAWL, _MOST_CRAWLING = 1e-3, 150  # a curve that needs so many such steps runs along a singularity


def trace(plane: Plane, seeds: Path) -> list[Path]:
    """The whole curve through each seed, coarsely. All seeds are followed at once, in both directions."""
    count = len(seeds.root)
    origin = take(seeds, np.tile(np.arange(count), 2))
    here, gradient = plane.correct(origin)
    heading = _tangent(gradient) * np.repeat([1, -1], count)
    first_heading, length, lanes = heading.copy(), np.full(2 * count, 0.01), np.arange(2 * count)
    trail, closed = [(lanes, take(origin, lanes))], np.zeros(2 * count, bool)
    crawled, has_corners = np.zeros(2 * count, int), may_switch(plane.family)
    for _ in range(_MAX_STEPS):
        # A step over a whole feature would look as straight as one with nothing in its way.
        for stretch, place, pace in zip(plane.stretches, here.place, heading, strict=True):
            length = np.fmin(length, np.maximum(0.9 * stretch.room(place, pace), 2 * _CRAWL))
        change = 1j * (gradient * heading).sum(axis=0).imag * length
        guess = Path(here.place + length * heading, here.root + change, here.state)
        there, new_gradient = plane.correct(guess)
        tangent = _tangent(new_gradient)
        cosine = (tangent * heading).sum(axis=0)
        # Two curves can run side by side; their frequencies tell them apart.
        strain = np.maximum.reduce(
            [
                np.arccos(np.minimum(np.abs(cosine), 1)) / _LARGEST_TURN,
                np.hypot(*(there.place - guess.place)) / (_LARGEST_TURN * length),
                np.abs(there.root - guess.root)
                / (0.25 * np.abs(change) + 1e-3 * np.abs(here.root) + 1e-300),
                np.abs(change) / (0.3 * np.abs(here.root) + 1e-300),
            ]
        )
        accepted = strain <= 1
        leaving = np.flatnonzero(accepted & ~is_inside(there.place))
        if len(leaving):
            put(there, leaving, plane.onto_edge(take(here, leaving), take(there, leaving)))
        # Just outside, the model may have no meaning, so a step that fails there is aimed at the edge.
        blocked = np.flatnonzero(np.isnan(strain) & ~is_inside(guess.place) & (length < 0.01))
        if len(blocked):
            edge = plane.onto_edge(take(here, blocked), take(guess, blocked))
            put(there, blocked, edge)
            accepted[blocked] = (
                np.hypot(*(edge.place - here.place[:, blocked])) < 2 * length[blocked]
            )
            leaving = np.union1d(leaving, blocked[accepted[blocked]])
        accepted &= is_inside(there.place)
        home = take(origin, lanes)
        closing = (
            accepted
            & _passes(home, here, there)
            & ((first_heading[:, lanes] * heading).sum(axis=0) > 0)
        )
        put(there, closing, take(home, closing))
        closed[lanes[closing]] = True
        moved = np.flatnonzero(accepted)
        trail.append(take((lanes, there), moved))
        put(
            (here, gradient, heading),
            moved,
            take((there, new_gradient, tangent * np.sign(cosine)), moved),
        )
        factor = np.clip(np.nan_to_num(0.8 / strain, nan=0.0), 0.3, np.where(accepted, 2.0, 0.8))
        length = np.minimum(length * factor, _LONGEST_STEP)
        crawled[lanes] += length < _CRAWL
        if has_corners and len(stuck := np.flatnonzero(length < _SHORTEST_STEP)):
            *beyond, has_turned = _round_corner(plane, *take((here, gradient, heading), stuck))
            turned = stuck[has_turned]
            put((here, gradient, heading), turned, take(tuple(beyond), has_turned))
            trail.append(take((lanes, here), turned))
            length[turned], crawled[lanes[turned]] = _CRAWL, 0
        ended = closing | (length < _SHORTEST_STEP) | (crawled[lanes] > _MOST_CRAWLING)
        ended[leaving[accepted[leaving]]] = True
        going = np.flatnonzero(~ended)
        if not len(going):
            break
        here, gradient, heading, length, lanes = take(
            (here, gradient, heading, length, lanes), going
        )

    owners = np.concatenate([owner for owner, _ in trail])
    points = joined([path for _, path in trail])
    curves = []
    for seed in range(count):
        forward, backward = (np.flatnonzero(owners == lane) for lane in (seed, seed + count))
        curves.append(
            take(points, forward if closed[seed] else np.concatenate([backward[:0:-1], forward]))
        )
    return curves


def _round_corner(
    plane: Plane, here: Path, gradient: np.ndarray, heading: np.ndarray
) -> tuple[Path, np.ndarray, np.ndarray, np.ndarray]:
    """Step round a corner, as at a table's row, keeping the unstable side on the same hand.

    Returns the points beyond it with their gradients and headings, and where the curve does go on so.
    """
    hand = np.sign((_tangent(gradient) * heading).sum(axis=0))
    onward = hand * _tangent(
        plane.roots_near(here._replace(place=here.place + _PROBE * heading))[1]
    )
    guess = here._replace(place=here.place + _HOP * onward)
    there, gradient = plane.correct(guess)
    heading_there = hand * _tangent(gradient)
    has_turned = (
        (np.hypot(*(there.place - guess.place)) < _LARGEST_TURN * _HOP)
        & (np.hypot(*(heading_there - onward)) < _LARGEST_TURN)
        & (np.abs(there.root - here.root) <= 0.01 * np.abs(here.root))
        & is_inside(there.place)
    )
    return there, gradient, heading_there, has_turned


def filled_in(plane: Plane, path: Path, spacing: float) -> Path:
    """`path` with true crossings added until its points are at most `spacing` apart."""
    parts = np.maximum(np.ceil(np.hypot(*np.diff(path.place)) / spacing), 2).astype(int)
    chord = np.repeat(np.arange(len(parts)), parts)
    share = (np.arange(len(chord)) - np.repeat(np.cumsum(parts) - parts, parts)) / parts[chord]
    guess = between(take(path, chord), take(path, chord + 1), share)
    found, _ = plane.correct(guess)
    put(found, share == 0, take(path, slice(-1)))
    near = np.hypot(*(found.place - guess.place)) <= 0.5 * np.hypot(*np.diff(path.place))[chord]
    return joined([take(found, near & is_inside(found.place)), take(path, slice(-1, None))])


def lies_on(points: Path, path: Path) -> np.ndarray:
    """[points]: whether each is on a curve that has been filled in."""
    found = np.zeros(len(points.root), bool)
    reach = np.hypot(*np.diff(path.place)).max()
    near = KDTree(points.place.T).sparse_distance_matrix(
        KDTree(path.place[:, :-1].T), 1.1 * reach, output_type="ndarray"
    )
    point, chord = near["i"], near["j"]
    found[point[_passes(take(points, point), take(path, chord), take(path, chord + 1), 0.02)]] = (
        True
    )
    return found


def _tangent(gradient: np.ndarray) -> np.ndarray:
    normal = gradient.real / np.hypot(*gradient.real)
    return np.stack([normal[1], -normal[0]])


def _passes(point: Path, start: Path, end: Path, slack: float = 0.0) -> np.ndarray:
    """Whether each chord runs through `point`, at its frequency."""
    chord = end.place - start.place
    share = ((point.place - start.place) * chord).sum(axis=0) / (chord**2).sum(axis=0)
    nearest = between(start, end, share)
    close = np.hypot(*(nearest.place - point.place)) < 0.06 * np.hypot(*chord)
    same = np.abs(nearest.root - point.root) <= 0.2 * np.abs(end.root - start.root) + 1e-3 * np.abs(
        point.root
    )
    return (share > 1e-9 - slack) & (share <= 1 + slack) & close & same
