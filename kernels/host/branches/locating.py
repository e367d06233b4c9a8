"""Adds cycles between those that were traced: where multipliers cross the unit circle, and at given values."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.cycles.scheme import Orbit
from ddesweep.kernels.host.cycles.checking import Checked, checked, remeshed, size_of
from ddesweep.kernels.host.cycles.comparing import TOLERANCE
from ddesweep.kernels.host.cycles.newton import Heading, changed, difference, solved
from ddesweep.kernels.host.cycles.profiles import like
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.host.switching.zeros import solve_brackets
from ddesweep.kernels.status import Bifurcation

_LOCATED = 1e-7  # of the value, between the two degrees
_LOCATED_SHARE = 1e-4  # of the way between two cycles, which at a fold says little of the value
_TIGHTEST = 1e-10  # that is asked of the multipliers for that
_PATIENCE = 7.0
_MARGIN = 10  # times its error: a multiplier this far from the circle is surely on its side
_ON_THE_CIRCLE = 1e-7
_NEAR = 0.5  # in ln|μ|: the multipliers that are watched for a hidden crossing
_LONGEST_MOVE = 0.35
_ROUNDS, _MOST_ROUNDS = 6, 24  # of halving: on suspicion, and on proof
_NEARER = 1 / 256
# In ln|μ|, where the equations are singular at the point itself.
_CLEAR_OF_IT = 0.002 * np.array([-3, -2, -1, 1, 2, 3])


class Found(NamedTuple):
    """A bifurcation, and the cycle that is at it."""

    kind: Bifurcation
    cycle: Checked
    share: float  # of the way between the traced cycles
    n_unstable: int  # beside the critical ones


def levels(cycle: Checked, count: int) -> np.ndarray:
    """[count]: ln|μ| of the largest multipliers, tamed far from the circle."""
    sizes = np.abs(cycle.multipliers.values[:count, 0])
    return np.tanh(np.log(np.pad(sizes, (0, count - len(sizes)), "edge") + 1e-300))


def unstable(cycle: Checked) -> int:
    """The multipliers outside the unit circle, or -1 if their errors leave that in doubt."""
    found = cycle.multipliers
    errors, sizes = np.maximum(found.errors, found.trivial_error), np.abs(found.values)
    sure = (errors <= TOLERANCE) | (np.abs(sizes - 1) > _MARGIN * errors * np.maximum(sizes, 1))
    return int(found.n_unstable[0]) if sure.all() else -1


class Locator:
    """Solves for cycles on the chord between two orbits of a branch."""

    def __init__(self, line: Line, wanted: int) -> None:
        self.line, self.system, self.wanted = line, line.system, wanted

    def guess(
        self, first: Orbit, last: Orbit, share: float, fineness: float, is_origin: bool = False
    ) -> tuple[Orbit | None, Heading]:
        """A `share` of the way along the chord, and the heading that keeps a solution level with it.

        If `first` is an origin, the way is a parabola: the shape changes as the root of the share.
        """
        chord = difference(last, first, self.line)
        if is_origin:
            moved = chord.times(share - 1)._replace(values=(np.sqrt(share) - 1) * chord.values)
            guess = changed(last, moved, self.line)
            behind = guess._replace(values=guess.values - 0.1 * chord.values)
            return remeshed(self.system, guess, fineness), Heading(self.line, behind)
        guess, behind = (
            changed(last, chord.times(each - 1), self.line) for each in (share, share - 0.1)
        )
        return remeshed(self.system, guess, fineness), Heading(self.line, behind)

    def between(
        self, first: Checked, last: Checked, share: float, tolerance: float = TOLERANCE
    ) -> Checked | None:
        """The cycle that is level with that point of the chord."""
        fineness = max(first.fineness, last.fineness)
        guess, heading = self.guess(first.solved.orbit, last.solved.orbit, share, fineness)
        return guess and checked(
            self.system, False, guess, self.wanted, heading, fineness, tolerance, 1, _PATIENCE
        )

    def at_value(
        self, first: Orbit, last: Orbit, value: float, fineness: float, is_origin: bool
    ) -> Checked | None:
        """The cycle at a value of the parameter that lies between theirs."""
        target, rough = float(self.line.place(value)), {}

        def gap(share: float) -> float:
            guess, heading = self.guess(first, last, share, fineness, is_origin)
            if not (found := guess and solved(self.system, False, guess, heading)):
                return np.nan
            rough[abs(miss := self.line.place_in(found.orbit.parameters) - target)] = found.orbit
            return miss

        low, high = (self.line.place_in(each.parameters) - target for each in (first, last))
        _zero(gap, low, high, 1e-3)
        if not rough:
            return None
        guess = rough[min(rough)]._replace(parameters=self.line.parameters(value))
        return checked(
            self.system, False, guess, self.wanted, None, fineness, required=1, patience=_PATIENCE
        )

    def nearer(self, origin: Orbit, cycle: Checked, onward: float) -> list[Checked]:
        """A cycle much nearer to its `origin`, if that shows a bifurcation between them.

        `onward` is 1 if the branch leaves the origin, and -1 if it arrives there.
        """
        guess, heading = self.guess(origin, cycle.solved.orbit, _NEARER, cycle.fineness, True)
        found = guess and checked(self.system, False, guess, 1, heading, cycle.fineness, patience=1)
        if not found or unstable(found) in (-1, unstable(cycle)):
            return []
        values, errors = found.multipliers.values, found.multipliers.errors
        found = found._replace(
            solved=found.solved._replace(tangent=found.solved.tangent.times(onward))
        )
        return [found] * bool(np.all(np.abs(np.abs(values) - 1) > 1e-8 + _MARGIN * errors))

    def filled_in(self, cycles: list[Checked]) -> list[Checked]:
        """With more cycles wherever a multiplier may have crossed the circle and left the count as it was."""
        tried: set[tuple[int, int]] = set()
        for depth in range(_MOST_ROUNDS):
            gaps = {i for i, pair in enumerate(pairwise(cycles)) if _has_swapped(*pair)}
            gaps.update(self._doubtful(cycles) if depth < _ROUNDS else ())
            if not (gaps := {i for i in gaps if (id(cycles[i]), id(cycles[i + 1])) not in tried}):
                break
            for i in sorted(gaps, reverse=True):
                tried.add((id(cycles[i]), id(cycles[i + 1])))
                middle = self.between(cycles[i], cycles[i + 1], 0.5)
                if middle and unstable(middle) >= 0:
                    cycles = [*cycles[: i + 1], middle, *cycles[i + 1 :]]
        return cycles

    def _doubtful(self, cycles: list[Checked]) -> list[int]:
        orbits, counts = [each.solved.orbit for each in cycles], np.array([*map(unstable, cycles)])
        steps = [
            difference(orbit, before, self.line).length(orbit, cycle.solved.scale)
            for before, orbit, cycle in zip(orbits, orbits[1:], cycles[1:], strict=False)
        ]
        rows = np.array([levels(cycle, counts.max() + 2) for cycle in cycles]).T
        doubtful = np.array([_may_swap(*pair) for pair in pairwise(cycles)], bool)
        if len(steps) > 1:
            # A parabola strays from its chord by a quarter of its second divided difference times the step squared.
            bends = np.diff(np.diff(rows) / steps) / np.add(steps[1:], steps[:-1])
            for bend in (np.pad(bends, ((0, 0), side)) for side in ((1, 0), (0, 1))):
                stray = -bend * np.square(steps) / 4
                nearest = np.minimum(np.abs(rows[:, 1:]), np.abs(rows[:, :-1]))
                towards = (stray * rows[:, 1:] < 0) & (rows[:, 1:] * rows[:, :-1] > 0)
                deep = 4 * np.abs(stray) > np.abs(np.diff(rows)) / 2 + nearest
                doubtful |= np.any(towards & deep & (nearest > _ON_THE_CIRCLE), axis=0)
        known = counts >= 0
        return list(np.flatnonzero(doubtful & known[1:] & known[:-1] & (np.array(steps) > 1e-3)))

    def bifurcations(self, first: Checked, last: Checked) -> tuple[list[Found], bool]:
        """Those between two neighbours, in order, and whether each was located."""
        found: list[Found] = []
        fewer, more = sorted(map(unstable, (first, last)))
        whole = fewer >= 0 and not _has_swapped(first, last)
        for rank in range(fewer, more) if whole else ():
            # A conjugate or a copy crosses at the same place.
            if found and np.ptp(levels(found[-1].cycle, rank + 1)[-2:]) < _ON_THE_CIRCLE:
                continue
            one = self._crossing(first, last, rank)
            whole &= one is not None
            if one and not any(
                each.kind == one.kind and abs(each.share - one.share) < 1e-5 for each in found
            ):
                found.append(one)
        # A step turns once at most. A multiplier that passes 1 short of the turn is at a branch point.
        folds = [each for each in found if each.kind == Bifurcation.CYCLE_FOLD]
        way = first.solved.tangent.place
        folds.sort(key=lambda each: way * self.line.place_in(each.cycle.solved.orbit.parameters))
        found = [each for each in found if each.kind != Bifurcation.CYCLE_FOLD] + folds[-1:]
        found += [each._replace(kind=Bifurcation.BRANCH_POINT) for each in folds[:-1]]
        return sorted(found, key=lambda each: each.share), whole

    def _crossing(self, first: Checked, last: Checked, rank: int) -> Found | None:
        low, high = (levels(cycle, rank + 1)[rank] for cycle in (first, last))
        values = [self.line.value_in(cycle.solved.orbit.parameters) for cycle in (first, last)]
        # In the multiplier's size, the error that would move the point by `_LOCATED`.
        allowed = _LOCATED * size_of(self.line, sum(values) / 2) * abs(high - low) / np.ptp(values)
        tolerance = np.clip(allowed / 3, _TIGHTEST, TOLERANCE)
        seen = {0.0: first, 1.0: last}

        def level(share: float) -> float:
            if not (cycle := self.between(first, last, share, tolerance)):
                return np.nan
            seen[share] = cycle
            return levels(cycle, rank + 1)[rank]

        def distance(share: float) -> float:
            return abs(levels(seen[share], rank + 1)[rank])

        estimate = _zero(level, low, high, 1e-8) if low * high < 0 else 0.0
        share = min(seen, key=distance)
        multiplier = seen[share].multipliers.values[rank, 0]
        turns = first.solved.tangent.place * last.solved.tangent.place < 0
        kind = (
            Bifurcation.TORUS if multiplier.imag
            else Bifurcation.PERIOD_DOUBLING if multiplier.real < 0
            else Bifurcation.CYCLE_FOLD if turns
            else Bifurcation.BRANCH_POINT
        )  # fmt: skip
        error = distance(share) + seen[share].multipliers.errors[rank, 0]
        if error < min(allowed, max(TOLERANCE, _LOCATED_SHARE * abs(high - low))):
            return Found(kind, seen[share], share, rank)
        if kind != Bifurcation.BRANCH_POINT:
            return None
        beside = estimate + _CLEAR_OF_IT / max(abs(high - low), 0.04)
        if not np.isfinite(known := np.array([level(each) for each in beside])).all():
            return None
        cycle = self._interpolated([seen[each] for each in beside], known)
        return cycle and Found(kind, cycle, estimate, rank)

    def _interpolated(self, cycles: list[Checked], known: np.ndarray) -> Checked | None:
        """The cycle at level 0 from those at the levels `known`, if two degrees agree on its value."""
        fine, rough = (np.linalg.pinv(np.vander(known / known[0], size))[-1] for size in (6, 4))
        orbits = [like(each.solved.orbit, cycles[0].solved.orbit) for each in cycles]
        values = np.array([self.line.value_in(each.parameters) for each in orbits])
        if abs((fine - rough) @ values) > _LOCATED * size_of(self.line, fine @ values):
            return None
        orbit = orbits[0]._replace(
            values=np.tensordot(fine, [each.values for each in orbits], 1),
            period=fine @ [each.period for each in orbits],
            parameters=self.line.parameters(fine @ values),
        )
        count = min(len(each.multipliers.values) for each in cycles)
        table = np.array([each.multipliers.values[:count, 0] for each in cycles])
        errors = np.max([each.multipliers.errors[:count, 0] for each in cycles], axis=0)
        multipliers = cycles[0].multipliers._replace(
            values=(fine @ table)[:, None],
            errors=(errors + np.abs((fine - rough) @ table))[:, None],
        )
        return Checked(cycles[0].solved._replace(orbit=orbit), multipliers, cycles[0].fineness)


def _has_swapped(first: Checked, last: Checked) -> bool:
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
    crossed = near & (level * (np.abs(after) - 1) < 0) & (np.abs(level) > _ON_THE_CIRCLE)
    # One that comes from among those that were not computed has no partner.
    far = near & (gaps.min(axis=1) > _LONGEST_MOVE) & (np.abs(after) > 1.2 * np.abs(before[-1]))
    return bool(far.any() or crossed.sum() > abs(unstable(first) - unstable(last)))


def _zero(function: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """Between the shares 0 and 1, where `function` is `low` and `high`."""
    ends, values = np.array([[0.0], [1.0]]), np.array([[low], [high]])

    def in_lanes(_: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.array([function(float(shares[0]))])

    return float(solve_brackets(in_lanes, ends[0], ends[1], values[0], values[1], tolerance)[0])
