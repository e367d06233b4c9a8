"""What a diagram is made of."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.cycles.scheme import Orbit
from ddesweep.kernels.host.cycles.checking import size_of
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Bifurcation, End, Solution

LOCATED = 1e-7  # of its value: the most that a special point may be off


class Request(NamedTuple):
    """What the user asked of each branch."""

    at: tuple[float, ...]
    doublings: int
    multipliers: int
    switches: bool  # onto the equilibria that cross at a branch point
    past_extinction: bool  # a cycle goes on without a population that dies out


class Point(NamedTuple):
    """A checked solution."""

    value: float
    n_unstable: int
    extremes: np.ndarray  # [2, n]
    orbit: Orbit | None = None
    multipliers: np.ndarray | None = None
    is_wanted: bool = False  # at a value that was asked for


class Special(NamedTuple):
    """A bifurcation, and the branch's point that is at it."""

    kind: Bifurcation
    value: float
    period: float
    point: Point


def order_ties(
    line: Line, values: list[float], counts: list[int], is_special: list[bool]
) -> list[int]:
    """Return an order for a branch's points in which each that ties with a special point is on its own side.

    At a value that was asked for and is also a bifurcation's, rounding decides both the count and
    which of the two points comes first.
    """
    order = list(range(len(values)))
    for special in np.flatnonzero(is_special):
        for way in (-1, 1):
            tied, further = special + way, special + 2 * way
            if not 0 <= further < len(order) or is_special[tied] or is_special[further]:
                continue
            is_tied = abs(values[tied] - values[special]) <= LOCATED * size_of(
                line, values[special]
            )
            if is_tied and counts[tied] != counts[further] >= 0:
                order[tied], order[special] = order[special], order[tied]
                break
    return order


@dataclass
class Strand:
    """One branch."""

    kind: Solution
    ends: tuple[End, End]
    points: list[Point] = field(default_factory=list)
    specials: list[Special] = field(default_factory=list)
    flaws: set[int] = field(default_factory=set)  # each `Reason` for which it is incomplete
    landing: Special | None = None  # its last point, if it ends at one that no other branch passes

    def check_counts(self, critical: list[Point]) -> None:
        """Note a flaw unless `n_unstable` is known throughout, and changes only at the `critical` points.

        This looks only at what will be reported, and so relies on none of the searches.
        """
        marked = set(map(id, critical))
        for before, after in pairwise(self.points):
            if min(before.n_unstable, after.n_unstable) < 0:
                is_cycle = self.kind == Solution.CYCLE
                self.flaws.add(
                    Reason.UNCERTAIN_MULTIPLIERS if is_cycle else Reason.UNEXPLAINED_CHANGE
                )
            elif before.n_unstable != after.n_unstable and marked.isdisjoint(
                map(id, (before, after))
            ):
                self.flaws.add(Reason.UNEXPLAINED_CHANGE)
        # Beside a special point, the count includes all that do not cross there.
        for before, point, after in zip(
            self.points, self.points[1:], self.points[2:], strict=False
        ):
            sides = [each.n_unstable for each in (before, after) if id(each) not in marked]
            if id(point) in marked and any(0 <= side < point.n_unstable for side in sides):
                self.flaws.add(Reason.UNEXPLAINED_CHANGE)
