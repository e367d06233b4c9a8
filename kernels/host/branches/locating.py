"""Adds cycles between those that were traced: where multipliers cross the unit circle, and at given values."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.cycles.scheme import Orbit
from ddesweep.kernels.host.branches.doubts import (
    MARGIN,
    ON_THE_CIRCLE,
    SLOPING,
    doubtful_gaps,
    has_swapped,
    levels,
    slope_of,
    unstable,
)
from ddesweep.kernels.host.branches.records import LOCATED
from ddesweep.kernels.host.cycles.checking import Checked, checked, remeshed, size_of
from ddesweep.kernels.host.cycles.comparing import TOLERANCE
from ddesweep.kernels.host.cycles.newton import Change, Heading, changed, difference, solved
from ddesweep.kernels.host.cycles.profiles import like
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.host.switching.zeros import solve_brackets
from ddesweep.kernels.status import Bifurcation

_LOCATED_SHARE = 1e-4  # of the way between two cycles, which at a fold says little of the value
_TIGHTEST = 1e-10  # that is asked of the multipliers for that
_PATIENCE = 7.0
_MOST_ROUNDS = 24  # of halving
_MOVED = 1e-8  # of the value: two cycles that differ less are level
_NEARER = 1 / 256
# In ln|μ|, where the equations are singular at the point itself.
_CLEAR_OF_IT = 0.002 * np.array([-3, -2, -1, 1, 2, 3])


class Found(NamedTuple):
    """A bifurcation, and the cycle that is at it."""

    kind: Bifurcation
    cycle: Checked
    share: float  # of the way between the traced cycles
    n_unstable: int  # beside the critical ones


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
        self, first: Orbit, last: Orbit, fineness: float, is_origin: bool, value: float, way: float
    ) -> Checked | None:
        """Return the cycle at a `value` between theirs. The parameter runs along the branch in the `way` ±1."""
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
        behind = changed(guess, Change(0 * guess.values, 0.0, -way * SLOPING), self.line)
        heading = Heading(self.line, behind, is_held=True)
        return checked(
            self.system,
            False,
            guess,
            self.wanted,
            heading,
            fineness,
            required=1,
            patience=_PATIENCE,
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
        return [found] * bool(np.all(np.abs(np.abs(values) - 1) > 1e-8 + MARGIN * errors))

    def fill_in(self, cycles: list[Checked]) -> tuple[list[Checked], bool]:
        """Add cycles wherever a multiplier may have crossed the circle and left the count as it was.

        Returns:
            The cycles, and whether every doubt was removed.
        """
        failed: set[tuple[int, int]] = set()
        for _ in range(_MOST_ROUNDS):
            gaps = {i for i, pair in enumerate(pairwise(cycles)) if has_swapped(*pair)}
            gaps.update(doubtful_gaps(self.line, cycles))
            if not (fresh := [i for i in gaps if (id(cycles[i]), id(cycles[i + 1])) not in failed]):
                return cycles, not gaps
            for i in sorted(fresh, reverse=True):
                # The equations are singular at a branch point, which may lie right in the middle.
                tries = (self.between(cycles[i], cycles[i + 1], share) for share in (0.5, 0.35))
                if middle := next((each for each in tries if each and unstable(each) >= 0), None):
                    cycles = [*cycles[: i + 1], middle, *cycles[i + 1 :]]
                else:
                    failed.add((id(cycles[i]), id(cycles[i + 1])))
        return cycles, False

    def bifurcations(self, first: Checked, last: Checked) -> tuple[list[Found], bool]:
        """Those between two neighbours, in order, and whether each was located."""
        found: list[Found] = []
        fewer, more = sorted(map(unstable, (first, last)))
        whole = fewer >= 0 and not has_swapped(first, last)
        for rank in range(fewer, more) if whole else ():
            # A conjugate or a copy crosses at the same place.
            if found and np.ptp(levels(found[-1].cycle, rank + 1)[-2:]) < ON_THE_CIRCLE:
                continue
            one = self._crossing(first, last, rank)
            whole &= one is not None
            if one and not any(
                each.kind == one.kind and abs(each.share - one.share) < 1e-5 for each in found
            ):
                found.append(one)
        # A step turns once at most.
        whole &= sum(each.kind == Bifurcation.CYCLE_FOLD for each in found) < 2
        return sorted(found, key=lambda each: each.share), whole

    def _crossing(self, first: Checked, last: Checked, rank: int) -> Found | None:
        low, high = (levels(cycle, rank + 1)[rank] for cycle in (first, last))
        values = [self.line.value_in(cycle.solved.orbit.parameters) for cycle in (first, last)]
        # In the multiplier's size, the error that would move the point by `LOCATED`.
        allowed = LOCATED * size_of(self.line, sum(values) / 2) * abs(high - low) / np.ptp(values)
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
        kind = (
            Bifurcation.TORUS if multiplier.imag
            else Bifurcation.PERIOD_DOUBLING if multiplier.real < 0
            else self._kind_at_one(seen, share)
        )  # fmt: skip
        if kind is None:
            return None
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

    def _kind_at_one(self, seen: dict[float, Checked], share: float) -> Bifurcation | None:
        """Name a multiplier of 1 at the cycle `seen[share]`, by where the cycles on its two sides lie.

        It is a fold if the branch turns back in the parameter there, and a branch point if the
        branch is shown to go straight on. The result is None if neither is shown.
        """
        values = {at: self.line.value_in(each.solved.orbit.parameters) for at, each in seen.items()}
        noise, sides = _MOVED * size_of(self.line, values[share]), []
        slopes = [slope_of(seen[end]) for end in (0.0, 1.0)]
        for way, slope in zip((-1, 1), slopes, strict=True):
            beside = sorted((at for at in seen if way * (at - share) > 0), reverse=way < 0)
            gaps = [gap for at in beside if abs(gap := values[at] - values[share]) > noise]
            sides.append(gaps[0] if gaps else way * slope * (abs(slope) > SLOPING))
        if sides[0] * sides[1] < 0:
            return Bifurcation.BRANCH_POINT
        return Bifurcation.CYCLE_FOLD if slopes[0] * slopes[1] < 0 else None

    def _interpolated(self, cycles: list[Checked], known: np.ndarray) -> Checked | None:
        """The cycle at level 0 from those at the levels `known`, if two degrees agree on its value."""
        fine, rough = (np.linalg.pinv(np.vander(known / known[0], size))[-1] for size in (6, 4))
        orbits = [like(each.solved.orbit, cycles[0].solved.orbit) for each in cycles]
        values = np.array([self.line.value_in(each.parameters) for each in orbits])
        if not abs((fine - rough) @ values) <= LOCATED * size_of(self.line, fine @ values):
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


def _zero(function: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """Between the shares 0 and 1, where `function` is `low` and `high`."""
    ends, values = np.array([[0.0], [1.0]]), np.array([[low], [high]])

    def in_lanes(_: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.array([function(float(shares[0]))])

    return float(solve_brackets(in_lanes, ends[0], ends[1], values[0], values[1], tolerance)[0])
