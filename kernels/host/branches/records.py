"""What a diagram is made of."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.cycles.scheme import Orbit
from ddesweep.kernels.status import Bifurcation, End, Solution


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


@dataclass
class Strand:
    """One branch."""

    kind: Solution
    ends: tuple[End, End]
    points: list[Point] = field(default_factory=list)
    specials: list[Special] = field(default_factory=list)
    is_whole: bool = True  # no special point, and no value that was asked for, failed its check
