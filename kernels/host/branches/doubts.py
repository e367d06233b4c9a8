"""Tells between which cycles of a branch a multiplier may have crossed the unit circle and returned.

Such a pair of crossings leaves the count as it was. It is betrayed by how fast the multipliers
move and how near to the circle they are, or by a turn of the branch that nothing explains.
"""

from itertools import pairwise

import numpy as np

from ddesweep.kernels.host.cycles.checking import Checked
from ddesweep.kernels.host.cycles.comparing import TOLERANCE
from ddesweep.kernels.host.cycles.newton import difference
from ddesweep.kernels.host.line import Line

MARGIN = 10  # times its error: a multiplier this far from the circle is surely on its side
ON_THE_CIRCLE = 1e-7
SLOPING = 1e-7  # of the range in a swing: a tangent that is flatter has no direction
_NEAR = 0.5  # in ln|μ|: the multipliers that are watched for a hidden crossing
_LONGEST_MOVE = 0.35
_SHORTEST_GAP = 1e-3  # in arclength: a shorter one is halved only on proof of a crossing
# At 1, a multiplier that simply moves away from the circle would put its first gap in doubt.
_THERE_AND_BACK = 1.5


def levels(cycle: Checked, count: int) -> np.ndarray:
    """Return tanh(ln|μ|) [count] for the largest multipliers, which is bounded far from the unit circle."""
    sizes = np.abs(cycle.multipliers.values[:count, 0])
    return np.tanh(np.log(np.pad(sizes, (0, count - len(sizes)), "edge") + 1e-300))


def unstable(cycle: Checked) -> int:
    """The multipliers outside the unit circle, or -1 if their errors leave that in doubt."""
    found = cycle.multipliers
    errors, sizes = np.maximum(found.errors, found.trivial_error), np.abs(found.values)
    sure = (errors <= TOLERANCE) | (np.abs(sizes - 1) > MARGIN * errors * np.maximum(sizes, 1))
    return int(found.n_unstable[0]) if sure.all() else -1


def slope_of(cycle: Checked) -> float:
    """Return the change of place in a unit of the branch's length."""
    orbit, _, scale, _, tangent = cycle.solved
    return tangent.place / tangent.length(orbit, scale)


def doubtful_gaps(line: Line, cycles: list[Checked]) -> list[int]:
    """Return the number of each cycle after which a pair of crossings may be hidden."""
    if len(cycles) < 2:
        return []
    chords = [
        difference(last.solved.orbit, first.solved.orbit, line) for first, last in pairwise(cycles)
    ]
    steps = np.array(
        [
            chord.length(each.solved.orbit, each.solved.scale)
            for chord, each in zip(chords, cycles[1:], strict=True)
        ]
    )
    counts = np.array([*map(unstable, cycles)])
    doubtful = np.array([_may_swap(*pair) for pair in pairwise(cycles)], bool)
    doubtful |= _may_graze(np.array([levels(cycle, counts.max() + 2) for cycle in cycles]).T, steps)
    doubtful |= _may_pass_through(cycles, counts.max(), steps)
    # A fold changes the count. So where that stays, both tangents must run the way of the chord.
    slopes = np.array([*map(slope_of, cycles)])
    ways = np.stack([slopes[:-1], slopes[1:], [chord.place for chord in chords] / steps])
    doubtful |= (
        (ways.min(axis=0) < -SLOPING) & (ways.max(axis=0) > SLOPING) & (np.diff(counts) == 0)
    )
    is_known = np.minimum(counts[1:], counts[:-1]) >= 0
    return list(np.flatnonzero(doubtful & is_known & (steps > _SHORTEST_GAP)))


def _travel(moves: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return what `moves` [k, gaps] would be in each gap, at the speed of its faster neighbour."""
    speeds = np.pad(np.abs(moves) / steps, ((0, 0), (1, 1)))
    return np.maximum(speeds[:, 2:], speeds[:, :-2]) * steps


def _may_graze(rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return a mask [gaps]: where the `levels` in `rows` move fast enough, or bend enough, to reach zero."""
    nearest = np.minimum(np.abs(rows[:, 1:]), np.abs(rows[:, :-1]))
    reaches = _travel(np.diff(rows), steps) > _THERE_AND_BACK * np.abs(rows[:, 1:] + rows[:, :-1])
    # A parabola strays from its chord by a quarter of its second divided difference times the step squared.
    bends = np.diff(np.diff(rows) / steps) / (steps[1:] + steps[:-1])
    for bend in (np.pad(bends, ((0, 0), side)) for side in ((1, 0), (0, 1))):
        stray = -bend * steps**2 / 4
        is_deep = 4 * np.abs(stray) > np.abs(np.diff(rows)) / 2 + nearest
        reaches |= is_deep & (stray * rows[:, 1:] < 0)
    return np.any(reaches & (rows[:, 1:] * rows[:, :-1] > 0) & (nearest > ON_THE_CIRCLE), axis=0)


def _may_pass_through(cycles: list[Checked], most: int, steps: np.ndarray) -> np.ndarray:
    """Return a mask [gaps]: where one of the `most` largest multipliers could go through zero and back.

    Towards a saddle-focus, a large real one swings from side to side in that way.
    """
    rows = np.zeros((max(most, 0), len(cycles)), complex)
    for column, cycle in enumerate(cycles):
        values = cycle.multipliers.values[: len(rows), 0]
        rows[: len(values), column] = values.real + 1j * np.abs(values.imag)
    sizes = np.abs(rows)
    is_outside = np.maximum(sizes[:, 1:], sizes[:, :-1]) > 1
    # This is 1 for a change of sign, and under 1 for growth, however fast.
    moves = np.nan_to_num(np.diff(rows) / (sizes[:, 1:] + sizes[:, :-1]))
    return np.any(is_outside & (_travel(moves, steps) > _THERE_AND_BACK), axis=0)


def has_swapped(first: Checked, last: Checked) -> bool:
    """Whether more multipliers have passed 1 and −1 than the count shows. Each passage changes a parity."""
    counts, parities = [unstable(first), unstable(last)], []
    for cycle, count in zip((first, last), counts, strict=True):
        outside = cycle.multipliers.values[: max(count, 0), 0]
        parities.append([np.sum(side * outside.real > 0) % 2 for side in (1, -1)])
    return min(counts) >= 0 and np.abs(np.diff(parities, axis=0)).sum() > np.ptp(counts)


def _may_swap(first: Checked, last: Checked) -> bool:
    """Whether a multiplier near the circle has moved far, or more have changed sides than the count shows."""
    before, after = (cycle.multipliers.values[:, 0] for cycle in (first, last))
    gaps = np.abs(after[:, None] - before)
    near, level = np.abs(np.log(np.abs(after))) < _NEAR, np.abs(before[gaps.argmin(axis=1)]) - 1
    crossed = near & (level * (np.abs(after) - 1) < 0) & (np.abs(level) > ON_THE_CIRCLE)
    # One that comes from among those that were not computed has no partner.
    far = near & (gaps.min(axis=1) > _LONGEST_MOVE) & (np.abs(after) > 1.2 * np.abs(before[-1]))
    return bool(far.any() or crossed.sum() > abs(unstable(first) - unstable(last)))
