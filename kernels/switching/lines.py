"""Every crossing along one parameter, checked against root counts made between them."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching import put, select, take
from ddesweep.kernels.status import Status
from ddesweep.kernels.switching.candidates import Candidates, from_frequencies, from_real_parts
from ddesweep.kernels.switching.family import Family
from ddesweep.kernels.switching.normal_form import describe

_SAME = 1e-10  # crossings this close, as a share of the range, are at one value
_CLEAR = 1e-9  # a count is trusted where the nearest roots are this share of the rate off the axis
_EDGE = 1e-7  # of the range: how far to keep from the end of a branch, where it is singular


class Lines(NamedTuple):
    """The answer in each lane. Arrays are [room, lanes] down to `kind`, padded with NaN or -1."""

    value: np.ndarray
    omega: np.ndarray
    dlambda: np.ndarray
    c1: np.ndarray
    before: np.ndarray
    after: np.ndarray
    kind: np.ndarray
    at_start: np.ndarray  # [lanes]: the unstable roots before the first crossing
    ends: np.ndarray  # [2, lanes]: the part of the range that the answer covers
    always_stable: np.ndarray  # [lanes]: 1 or 0 along a pure delay, and otherwise -1
    status: np.ndarray

    @classmethod
    def unknown(cls, room: int, lanes: int) -> "Lines":
        """No answer in any lane."""
        blanks = (np.nan, np.nan, complex(np.nan, np.nan), complex(np.nan, np.nan), -1, -1, -1)
        rest = (
            np.full(lanes, -1),
            np.full((2, lanes), np.nan),
            np.full(lanes, -1),
            np.full(lanes, Status.UNRESOLVED),
        )
        return cls(*(np.full((room, lanes), blank) for blank in blanks), *rest)  # type: ignore[call-arg]


def find_crossings(family: Family, room: int) -> Lines:
    """The first `room` crossings along the family's one free parameter."""
    result = Lines.unknown(room, len(family.lanes))
    ends, status = _extent(family)
    result.status[status != Status.OK] = status[status != Status.OK]
    lanes = np.flatnonzero(status == Status.OK)
    if family.multiples is not None and len(lanes):
        candidates, never_crossed = from_frequencies(family, lanes, room + 2)
        put(result, lanes, take(_checked(family, candidates, lanes, ends, room), lanes))
        answered = lanes[result.status[lanes] != Status.UNRESOLVED]
        result.always_stable[answered] = 0
        # Counted from just left of the axis, since a root at zero is one at every delay.
        quiet = np.intersect1d(answered[result.at_start[answered] == 0], never_crossed)
        result.always_stable[quiet] = family.counts(take(family.corner, quiet), -_CLEAR) == 0
        lanes = np.setdiff1d(lanes, answered)
    for part in (lanes[start : start + 128] for start in range(0, len(lanes), 128)):
        candidates, failed = from_real_parts(family, part, ends[:, part])
        part = np.setdiff1d(part, failed)
        put(result, part, take(_checked(family, candidates, part, ends, room), part))
    return result


def _extent(family: Family) -> tuple[np.ndarray, np.ndarray]:
    """[2, lanes]: the part of the range where the branch exists, and a status."""
    ends = family.ranges.T + 0.0 * family.lanes
    if family.slopes is not None:
        return ends, family.corner.status

    def exists(lanes: np.ndarray, grid: np.ndarray) -> np.ndarray:
        return (
            family.at(np.tile(lanes, len(grid)), grid.reshape(1, -1)).status == Status.OK
        ).reshape(grid.shape)

    grid = ends[0] + np.linspace(0, 1, 65)[:, None] ** 1.0137 * (ends[1] - ends[0])
    sample = family.at(np.tile(family.lanes, len(grid)), grid.reshape(1, -1))
    present = (sample.status == Status.OK).reshape(grid.shape)
    first, last = present.argmax(axis=0), len(grid) - 1 - present[::-1].argmax(axis=0)
    in_one_piece = present.sum(axis=0) == last - first + 1
    in_one_piece[_jumping(family, grid, sample.state.reshape(-1, *grid.shape))] = False
    status = np.select(
        [~present.any(axis=0), in_one_piece], [Status.NO_EQUILIBRIUM, Status.OK], Status.UNRESOLVED
    )
    for side, (inner, outer) in enumerate([(first, first - 1), (last, last + 1)]):
        lanes = np.flatnonzero((status == Status.OK) & (outer >= 0) & (outer < len(grid)))
        inside, outside = grid[inner[lanes], lanes], grid[outer[lanes], lanes]
        for _ in range(5 if len(lanes) else 0):
            steps = np.linspace(inside, outside, 14)
            good = np.cumprod(exists(lanes, steps[1:-1]), axis=0).sum(axis=0)
            inside, outside = (steps[row, np.arange(len(lanes))] for row in (good, good + 1))
        ends[side, lanes] = inside + (1 - 2 * side) * _EDGE * np.diff(family.ranges[0])
    return ends, status


def _jumping(family: Family, grid: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The lanes whose `states` [n, samples, lanes] jump, as between two sheets that fold over each other.

    Halving an interval halves a smooth change, and leaves a jump whole.
    """
    lanes, low, high = np.tile(family.lanes, len(grid) - 1), grid[:-1].ravel(), grid[1:].ravel()
    first, last = (part.reshape(len(states), -1) for part in (states[:, :-1], states[:, 1:]))
    change, size = np.abs(last - first), np.fmax.reduce(np.abs(states), axis=1)[:, lanes]
    least = np.where(change > 1e-6 * size, 0.2 * change, np.inf)
    broken = []
    for _ in range(24):
        middle = 0.5 * (low + high)
        between = family.at(lanes, middle[None]).state
        left, right = (np.max(np.abs(between - end) / least, axis=0) for end in (first, last))
        broken.append(lanes[np.isnan(between[0]) & np.isfinite(first[0] + last[0])])
        low, first = select(left > right, (low, first), (middle, between))
        high, last = select(left > right, (middle, between), (high, last))
        going = np.flatnonzero(np.maximum(left, right) > np.maximum(1, 3 * np.minimum(left, right)))
        lanes, low, high, first, last, least = take((lanes, low, high, first, last, least), going)
        if not len(going):
            break
    return np.concatenate([lanes, *broken])


def _distinct(family: Family, candidates: Candidates) -> Candidates:
    """In order along each lane, with each root once."""
    width = np.diff(family.ranges[0])
    candidates = take(candidates, np.lexsort((candidates.value, candidates.lane)))
    place = np.cumsum(
        (np.diff(candidates.value, prepend=np.inf) > _SAME * width)
        | (np.diff(candidates.lane, prepend=-1) != 0)
    )
    order = np.lexsort((candidates.omega, place))
    candidates, place = take((candidates, place), order)
    new = (np.diff(place, prepend=-1) != 0) | (
        np.diff(candidates.omega, prepend=0.0) > 1e-7 * candidates.omega
    )
    return take(candidates, np.flatnonzero(new))


def _checked(
    family: Family, candidates: Candidates, lanes: np.ndarray, ends: np.ndarray, room: int
) -> Lines:
    """Each crossing changes the count by a known amount. Those must add up to the counts in all gaps."""
    total = len(family.lanes)
    found = _distinct(family, candidates)
    rank = np.arange(len(found.lane)) - np.searchsorted(found.lane, found.lane)
    stop = ends[1].copy()
    stop[found.lane[rank == room]] = found.value[rank == room]
    overflow = np.isin(family.lanes, found.lane[rank == room])
    found, rank = take((found, rank), np.flatnonzero(rank < room))

    result = Lines.unknown(room, total)
    jumps, speed = np.zeros((room, total), int), np.full((room + 2, total), np.inf)
    sound = np.isin(family.lanes, lanes)
    if len(rank):
        sample, cells = family.at(found.lane, found.value[None]), (rank, found.lane)
        crossing = describe(family, sample, found.omega)
        dlambda = crossing.gradient[0]
        sound[found.lane[(crossing.multiplicity == 0) | ~np.isfinite(dlambda)]] = False
        jumps[cells] = (
            np.sign(np.nan_to_num(dlambda.real))
            * crossing.multiplicity
            * np.where(found.omega > 0, 2, 1)
        )
        speed[1:][cells] = np.abs(dlambda.real) / family.rate(sample)
        result.value[cells], result.omega[cells], result.dlambda[cells] = (
            found.value,
            found.omega,
            dlambda,
        )
        result.c1[cells], result.kind[cells] = crossing.c1, crossing.kind

    edges = np.vstack([ends[0], np.where(np.isnan(result.value), stop, result.value), stop])
    widths = np.diff(edges, axis=0)
    gap, lane = np.nonzero(
        sound & (widths > 0) & (widths * np.minimum(speed[:-1], speed[1:]) > _CLEAR)
    )
    running = np.vstack([np.zeros(total, int), np.cumsum(jumps, axis=0)])
    lowest, highest = np.full(total, np.inf), np.full(total, -np.inf)
    if len(gap):
        # In each gap, and at both ends of the range, so that the outer gaps can hide nothing.
        first, last = (
            gap == 0,
            (gap == np.bincount(found.lane, minlength=total)[lane]) & ~overflow[lane],
        )
        values = np.concatenate(
            [
                edges[gap, lane] + 0.487 * widths[gap, lane],
                ends[0, lane[first]],
                ends[1, lane[last]],
            ]
        )
        gap, lane = (np.concatenate([array, array[first], array[last]]) for array in (gap, lane))
        counts = family.counts(family.at(lane, values[None]))
        sound[lane[counts < 0]] = False
        np.minimum.at(lowest, lane, counts - running[gap, lane])
        np.maximum.at(highest, lane, counts - running[gap, lane])
    sound &= (lowest == highest) & (lowest + running.min(axis=0) >= 0)

    counts = running + np.where(sound, lowest, 0).astype(int)
    result.before[:], result.after[:] = (
        np.where(np.isnan(result.value), -1, side) for side in (counts[:-1], counts[1:])
    )
    result.at_start[:], result.ends[:] = counts[0], (ends[0], stop)
    result.status[:] = np.where(overflow, Status.OVERFLOW, Status.OK)
    put(result, np.flatnonzero(~sound), Lines.unknown(room, 1))
    return result
