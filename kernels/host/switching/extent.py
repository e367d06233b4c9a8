"""Where along straight lines of parameters the branch of equilibria exists, and where it jumps."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import ranks, take
from ddesweep.kernels.batching.loops import select
from ddesweep.kernels.host.equilibria.continuation import follow
from ddesweep.kernels.host.switching.family import Family
from ddesweep.kernels.host.switching.landmarks import features_along
from ddesweep.kernels.host.switching.zeros import find_zeros
from ddesweep.kernels.reasons import Reason, status_of
from ddesweep.kernels.status import Status

_EDGE = 1e-7  # of the part that exists: how far to keep from its end, where it is singular
_SECTIONS = 12  # into which each round cuts an interval
_STEEP = 4  # halvings: after these, a change is smooth only once it has become small
_FAR_OUT = 1e4  # a state that has grown this much while its interval shrank is at a pole


class Links(NamedTuple):
    """Pairs of points of a family."""

    lane: np.ndarray
    low: np.ndarray  # [free, links]
    high: np.ndarray


def sample_places(ends: np.ndarray, count: int) -> np.ndarray:
    """Ascending shares of a range: even, and over six decades too if it starts at or near zero.

    They are a little uneven, so that none falls on a round value where the model is singular.
    """
    even = np.linspace(0, 1, count) ** 1.0137
    decades = even[1] * np.geomspace(1.07e-6, 0.4, 13)
    return np.union1d(even, decades[decades * (ends[1] - ends[0]) > 0.2 * abs(ends[0])])


def extent(family: Family) -> tuple[np.ndarray, np.ndarray]:
    """[2, lanes]: the part of one free parameter's range where the branch exists, and a status."""
    ends = family.ranges.T + 0.0 * family.lanes
    if family.slopes is not None:
        return ends, family.corner.status
    low, high = family.ranges[0]
    home = family.branch.parameters[family.system.parameters.index(family.free[0])]
    grid = np.union1d(
        low + sample_places(family.ranges[0], 65) * (high - low), home.clip(low, high)
    )
    grid = grid[:, None] + 0.0 * family.lanes
    features = features_along(family, family.lanes, grid, with_states=False)
    grid = features.added_to(grid)
    if family.branch.positive:
        grid = np.sort(np.vstack([grid, _between_sign_changes(family, grid)]), axis=0)

    lanes = np.tile(family.lanes, len(grid))
    sample = family.at(lanes, grid.reshape(1, -1))
    status = sample.status.reshape(grid.shape)
    present = status == Status.OK
    first, last = present.argmax(axis=0), len(grid) - 1 - present[::-1].argmax(axis=0)
    in_one_piece = present.sum(axis=0) == last - first + 1
    # A stretch that merely failed its check is not the end of the branch.
    unresolved = status_of(status) == Status.UNRESOLVED
    has_failed = np.any(
        unresolved[1:] & unresolved[:-1] & (np.diff(grid, axis=0) > 1e-4 * (high - low)), axis=0
    )
    states = sample.state.reshape(-1, *grid.shape)
    links = Links(lanes[: grid[1:].size], grid[:-1].reshape(1, -1), grid[1:].reshape(1, -1))
    pairs = (part.reshape(len(states), -1) for part in (states[:, :-1], states[:, 1:]))
    in_one_piece[links.lane[jumps(family, links, *pairs)]] = False
    absent = sample.absent.reshape(grid.shape).all(axis=0)
    cause = np.where(unresolved, status, Status.OK).max(axis=0)
    inside = (np.arange(len(grid))[:, None] > first) & (np.arange(len(grid))[:, None] < last)
    reads_future = np.any(inside & (status == Status.NEGATIVE_DELAY), axis=0)
    status = np.select(
        [~features.is_complete, absent, has_failed | ~present.any(axis=0), in_one_piece],
        [Reason.TOO_MANY_FEATURES, status.max(axis=0), cause, np.array(Status.OK)],
        np.where(reads_future, Status.NEGATIVE_DELAY, Reason.EQUILIBRIUM_JUMPS),
    )

    inner, outer = np.stack([first, last]), np.stack([first - 1, last + 1])
    side, lanes = np.nonzero((status == Status.OK) & (outer >= 0) & (outer < len(grid)))
    brackets = (grid[rows[side, lanes], lanes][None] for rows in (inner, outer))
    ends[side, lanes] = last_present(family, Links(lanes, *brackets), 7)[0]
    ends[side, lanes] += (1 - 2 * side) * _EDGE * (ends[1] - ends[0])[lanes]
    status[(status == Status.OK) & ~(ends[0] < ends[1])] = Reason.SINGULAR_EQUILIBRIUM
    return ends, status


def _between_sign_changes(family: Family, grid: np.ndarray) -> np.ndarray:
    """[rows, lanes]: a value in each stretch between zeros of the states, however narrow it is."""
    branch = family.branch._replace(positive=False)
    unit = np.where(branch.state != 0, np.abs(branch.state), 1.0)

    def states(lanes: np.ndarray, values: np.ndarray) -> np.ndarray:
        # Tamed, so that steep growth does not look like a dip.
        return np.arcsinh(follow(branch, family.parameters(lanes, values[None])).state / unit)

    zeros, _ = find_zeros(states, family.lanes, grid)
    lane, value = take((zeros.lane, zeros.x), np.lexsort((zeros.x, zeros.lane)))
    pairs = np.flatnonzero((np.diff(lane) == 0) & (np.diff(value) > 1e-9 * np.abs(value[1:])))
    rank = ranks(lane[pairs])
    extra = np.tile(grid[0], (rank.max(initial=-1) + 1, 1))
    extra[rank, lane[pairs]] = 0.5 * (value[pairs] + value[pairs + 1])
    return extra


def last_present(family: Family, links: Links, rounds: int) -> np.ndarray:
    """[free, links]: the last point that has an equilibrium, from `low`, which has, to `high`."""
    lane, inside, outside = links
    for _ in range(rounds if len(lane) else 0):
        steps = np.linspace(inside, outside, _SECTIONS + 1, axis=1)
        sample = family.at(np.tile(lane, _SECTIONS - 1), steps[:, 1:-1].reshape(len(steps), -1))
        good = np.cumprod(sample.status.reshape(-1, len(lane)) == Status.OK, axis=0).sum(axis=0)
        inside, outside = (steps[:, row, np.arange(len(lane))] for row in (good, good + 1))
    return inside


def jumps(
    family: Family, links: Links, first: np.ndarray, last: np.ndarray, *, halvings: int = 24
) -> np.ndarray:
    """The links over which the state jumps from `first` to `last` [n, links], as between two sheets
    that fold over each other, or has a gap.

    Halving an interval halves a smooth change, and leaves a jump whole.
    """
    change, size = np.abs(last - first), np.maximum(np.abs(first), np.abs(last))
    # A change counts beside the state's other changes, whatever its offset, unless it is rounding.
    slight = np.zeros((len(family.lanes), len(size)))
    np.fmax.at(slight, links.lane, np.clip(1e-5 * change, 1e-9 * size, 1e-6 * size).T)
    least = np.where(change > slight[links.lane].T, 0.2 * change, np.inf)
    which = np.flatnonzero(np.isfinite(least).any(axis=0))
    (lane, low, high), first, last, least = take((links, first, last, least), which)
    broken = []
    for round_ in range(halvings):
        if not len(which):
            break
        middle = low + 0.4937 * (high - low)
        between = family.at(lane, middle).state
        left, right = (np.max(np.abs(between - end) / least, axis=0) for end in (first, last))
        broken.append(which[np.isnan(between[0])])
        low, first = select(left > right, (low, first), (middle, between))
        high, last = select(left > right, (middle, between), (high, last))
        # Right behind a cusp the middle sheet can be met, which cuts a true jump into even halves.
        odds = 3 if round_ < _STEEP else 0
        uneven = np.maximum(left, right) > np.maximum(1, odds * np.minimum(left, right))
        pole = np.any(np.minimum(np.abs(first), np.abs(last)) > _FAR_OUT * size[:, which], axis=0)
        which, lane, low, high, first, last, least = take(
            (which, lane, low, high, first, last, least), uneven & ~pole
        )
    return np.concatenate([which, *broken])
