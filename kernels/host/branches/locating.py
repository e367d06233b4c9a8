"""Adds cycles between those that were traced: where multipliers cross the unit circle, and at given values."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.cycles.scheme import Orbit
from ddesweep.kernels.host.cycles.checking import Checked, checked, remeshed
from ddesweep.kernels.host.cycles.comparing import TOLERANCE
from ddesweep.kernels.host.cycles.newton import Heading, changed, difference, solved
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.host.switching.zeros import solve_brackets
from ddesweep.kernels.status import Bifurcation

_LOCATED = 3e-8  # of the value, between the two degrees
_TIGHTEST = 3e-9  # that is asked of the multipliers for that
_ON_THE_CIRCLE = 1e-7
_NEAR = 0.5  # in ln|μ|: the multipliers that are watched for a hidden crossing
_LONGEST_MOVE = 0.35
_ROUNDS = 6
_CLEAR_OF_IT = 0.01 * np.array(
    [-2, -1, 1, 2]
)  # in ln|μ|, where the equations are singular at the point itself


class Found(NamedTuple):
    """A bifurcation, and the cycle that is at it or beside it."""

    kind: Bifurcation
    value: float
    period: float
    cycle: Checked
    share: float  # of the way between the traced cycles


def levels(cycle: Checked, count: int) -> np.ndarray:
    """[count]: ln|μ| of the largest multipliers, tamed far from the circle."""
    sizes = np.abs(cycle.multipliers.values[:count, 0])
    return np.tanh(np.log(np.pad(sizes, (0, count - len(sizes)), "edge") + 1e-300))


def unstable(cycle: Checked) -> int:
    """The multipliers outside the unit circle."""
    return int(cycle.multipliers.n_unstable[0])


class Locator:
    """Solves for cycles on the chord between two orbits of a branch."""

    def __init__(self, line: Line, wanted: int) -> None:
        self.line, self.system, self.wanted = line, line.system, wanted

    def guess(
        self, first: Orbit, last: Orbit, share: float, fineness: float
    ) -> tuple[Orbit | None, Heading]:
        """A `share` of the way along the chord, and the heading that keeps a solution level with it."""
        chord = difference(last, first, self.line)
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
            self.system, False, guess, self.wanted, heading, fineness, tolerance, 1
        )

    def at_value(self, first: Orbit, last: Orbit, value: float, fineness: float) -> Checked | None:
        """The cycle at a value of the parameter that lies between theirs."""
        target, rough = float(self.line.place(value)), {}

        def gap(share: float) -> float:
            guess, heading = self.guess(first, last, share, fineness)
            if not (found := guess and solved(self.system, False, guess, heading)):
                return np.nan
            rough[abs(miss := self.line.place_in(found.orbit.parameters) - target)] = found.orbit
            return miss

        _zero(gap, *(self.line.place_in(each.parameters) - target for each in (first, last)), 1e-3)
        if not rough:
            return None
        guess = rough[min(rough)]._replace(parameters=self.line.parameters(value))
        return checked(self.system, False, guess, self.wanted, None, fineness, required=1)

    def filled_in(self, cycles: list[Checked]) -> list[Checked]:
        """With more cycles wherever a multiplier may have crossed the circle and left the count as it was."""
        tried: set[tuple[int, int]] = set()
        for _ in range(_ROUNDS):
            gaps = [
                i for i in self._doubtful(cycles) if (id(cycles[i]), id(cycles[i + 1])) not in tried
            ]
            for i in gaps[::-1]:
                tried.add((id(cycles[i]), id(cycles[i + 1])))
                if middle := self.between(cycles[i], cycles[i + 1], 0.5):
                    cycles = [*cycles[: i + 1], middle, *cycles[i + 1 :]]
        return cycles

    def _doubtful(self, cycles: list[Checked]) -> list[int]:
        orbits = [cycle.solved.orbit for cycle in cycles]
        steps = [
            difference(orbit, before, self.line).length(orbit, cycle.solved.scale)
            for before, orbit, cycle in zip(orbits, orbits[1:], cycles[1:], strict=False)
        ]
        rows = np.array([levels(cycle, max(map(unstable, cycles)) + 2) for cycle in cycles]).T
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
        return list(np.flatnonzero(doubtful & (np.array(steps) > 1e-3)))

    def bifurcations(self, first: Checked, last: Checked) -> tuple[list[Found], bool]:
        """Those between two neighbours, in order, and whether each was located."""
        found, whole = [], True
        for rank in range(*sorted(map(unstable, (first, last)))):
            # A conjugate or a copy crosses at the same place.
            if any(abs(levels(each.cycle, rank + 1)[rank]) < _ON_THE_CIRCLE for each in found):
                continue
            one = self._crossing(first, last, rank)
            whole &= one is not None
            if one and not any(
                each.kind == one.kind and abs(each.share - one.share) < 1e-5 for each in found
            ):
                found.append(one)
        return sorted(found, key=lambda each: each.share), whole

    def _crossing(self, first: Checked, last: Checked, rank: int) -> Found | None:
        low, high = (levels(cycle, rank + 1)[rank] for cycle in (first, last))
        values = [self.line.value_in(cycle.solved.orbit.parameters) for cycle in (first, last)]
        size = max(
            *np.abs(values),
            0.01 * (self.line.high - self.line.low) * (self.line.low * self.line.high <= 0),
        )
        tolerance = np.clip(
            _LOCATED * size * abs((high - low) / np.ptp(values)), _TIGHTEST, TOLERANCE
        )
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
        orbit, multiplier = seen[share].solved.orbit, seen[share].multipliers.values[rank, 0]
        value, period = self.line.value_in(orbit.parameters), float(orbit.period[0])
        turns = first.solved.tangent.place * last.solved.tangent.place < 0
        kind = (
            Bifurcation.TORUS if multiplier.imag
            else Bifurcation.PERIOD_DOUBLING if multiplier.real < 0
            else Bifurcation.CYCLE_FOLD if turns
            else Bifurcation.BRANCH_POINT
        )  # fmt: skip
        if distance(share) < _ON_THE_CIRCLE:
            return Found(kind, value, period, seen[share], share)
        beside = estimate + _CLEAR_OF_IT / max(abs(high - low), 0.04)
        known = np.array([level(each) for each in beside])
        if kind != Bifurcation.BRANCH_POINT or not np.isfinite(known).all():
            return None
        orbits = [seen[each].solved.orbit for each in beside]
        table = [(self.line.value_in(each.parameters), each.period[0]) for each in orbits]
        value, period = np.polynomial.polynomial.polyfit(known, table, 3)[0]
        return Found(kind, value, period, seen[min(seen, key=distance)], estimate)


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
    brackets = np.array([[0.0], [1.0], [low], [high]])
    return float(
        solve_brackets(lambda _, x: np.array([function(float(x[0]))]), *brackets, tolerance)[0]
    )
