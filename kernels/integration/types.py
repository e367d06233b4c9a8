"""What the integrator is compiled for, and what it carries from step to step.

Shapes: n states, m delays, and v = 1 + k vectors, the solution followed by k tangents.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ddesweep.kernels.model.expression import TIME, Node
from ddesweep.kernels.model.memory import Chain
from ddesweep.kernels.model.system import System

POWERS = 5  # each step leaves a quartic
STEPS_PER_ROUND = 32  # tangents are made orthonormal after each round
# A population is held here rather than let it round to zero, from where it could never return.
FLOOR = 1e-280
# A state that can change sign may be rounding noise below this share of its largest size.
NOISE_SHARE = 1e-12
LARGEST_BOUND = 1e150


class Phase(IntEnum):
    """What has become of a lane."""

    RUNNING = 0
    FINISHED = 1
    OVER_BOUND = 2
    STEP_COLLAPSED = 3
    HISTORY_FULL = 4
    UNDERFLOWED = 5
    STIFF = 6
    TOO_MANY_STEPS = 7


@dataclass(frozen=True)
class Setup:
    """Everything that fixes the compiled code. No parameter value is in it."""

    system: System
    history: tuple[Node, ...]
    chains: tuple[Chain, ...]
    starts_at_zero: bool  # some state does, at some point
    positive: bool
    observed: int
    tangents: int
    samples: int
    peaks: int  # how many of the latest are remembered
    lanes: int
    capacity: int  # steps of history in each lane; a power of two

    @cached_property
    def reads(self) -> np.ndarray:
        """[reads, 2]: the delay and the state of each delayed value that the equations use."""
        return np.argwhere(self.system.pattern[1:].any(axis=1))

    @cached_property
    def stored(self) -> np.ndarray:
        """The states that need a history."""
        return np.unique(self.reads[:, 1])

    @property
    def read_places(self) -> np.ndarray:
        """Where each read's state is among the stored ones."""
        return np.asarray(np.searchsorted(self.stored, self.reads[:, 1]))

    @property
    def history_varies(self) -> bool:
        """Whether the history of a stored state depends on time."""
        return any(TIME in self.history[state].names() for state in self.stored)

    @property
    def remembering(self) -> list[int]:
        """The states of `memory` whose history depends on time."""
        extra = range(self.system.own_states, len(self.history))
        return [state for state in extra if TIME in self.history[state].names()]

    @property
    def tabled(self) -> list[int]:
        """Those of them that are read at a delay."""
        return [state for state in self.remembering if state in self.stored]

    @property
    def clips(self) -> bool:
        """Whether a state that rises from zero must be kept from dipping under it within a step."""
        return self.starts_at_zero and self.system.has_radicals

    @property
    def peak_length(self) -> int:
        """A row of peaks is two times and the states, and with several states their integrals too."""
        return 2 + len(self.history) * min(2, len(self.history))

    @property
    def row_length(self) -> int:
        """A row of history is a step's start, then its coefficients [POWERS, v, stored]."""
        return 1 + POWERS * (1 + self.tangents) * len(self.stored)


class Controls(NamedTuple):
    """The settings that all lanes share."""

    t_end: Any
    transient: Any
    samples_from: Any
    rtol: Any
    atol: Any
    max_step: Any  # 0 to have it chosen
    bound: Any  # a state is unbounded once it is beyond this,
    growth: Any  # and has grown this many times


class Inputs(NamedTuple):
    """What is fixed in each lane."""

    parameters: Any  # [p, lanes]
    delays: Any  # [m, lanes]
    kinks: Any  # [kinks, lanes]: times that a step must end on
    max_step: Any  # [lanes]
    early_step: Any  # [lanes]: the longest step while the history is read
    table: Any  # [tabled, nodes, lanes]: those states' histories, evenly spaced
    table_span: Any  # [lanes]


class Segment(NamedTuple):
    """x(t) = Σ coefficients[j]·(t − start)ʲ."""

    start: Any  # [lanes]
    coefficients: Any  # [POWERS, v, states, lanes]


class Motion(NamedTuple):
    """The integrator's state."""

    time: Any  # [lanes], like all that have no shape noted
    step: Any  # the next one to try
    usual_step: Any  # the longest of late
    step_cap: Any  # the longest that keeps the tangents apart for a round
    state: Any  # [v, n, lanes]
    slope: Any  # [v, n, lanes]
    largest: Any  # [n, lanes]: max |x| so far
    recent: Any  # [n, lanes]: the same, fading with each step
    unit: Any  # [n, lanes]: the size against which the entries of a tangent are measured
    bound: Any  # [n, lanes]
    born: Any  # [n, lanes]: until when a state that starts at zero stayed there; −∞ for others
    lowest: Any  # [n, lanes]: 0 until such a state turns negative, and otherwise −∞
    waived: Any  # [n, lanes]: the largest error that passed only as a shift in time
    jumped: Any  # when a step last lay across a jump in the slope
    spans: Any  # whether any delay is positive
    floored: Any  # [n, lanes]: whether a population has touched FLOOR
    latest: Segment  # of the stored states, from the last attempt even if that was rejected
    newest: Any  # the row of `latest`
    rows: Any  # how many rows are final
    cursors: Any  # [m, lanes]: the row that holds time − delay
    attempts: Any
    stiff_attempts: Any
    phase: Any


class Summary(NamedTuple):
    """What is gathered on the way."""

    low: Any  # [4, n, lanes]: over each quarter of the window after the transient
    high: Any
    integral: Any  # [n, lanes], over the window
    peak_count: Any
    crest: Any  # the latest peak
    trough: Any  # the observed state's least value since
    valley: Any  # [2, lanes]: x and ∫t dx at the lowest turning point since
    foot: Any  # [2, lanes]: the same before the latest peak
    sample_count: Any


class Growth(NamedTuple):
    """The stretching of the tangents."""

    since: Any  # [lanes]: when they were last orthonormal
    logs: Any  # [3, k, lanes]: weighted sums over the window, its first half and its second
    weights: Any  # [3, lanes]
    doubtful: Any  # [k, lanes]: the part of the first sum from rounds that shrank a tangent too far
    alive: Any  # [k, lanes]: whether a tangent is still independent of those before it


class Lanes(NamedTuple):
    """The small arrays, which the host reads and refills."""

    motion: Motion
    summary: Summary
    growth: Growth


class Buffers(NamedTuple):
    """The large arrays, which stay with the kernel. Here lanes come first."""

    history: Any  # [lanes, capacity, row_length], a ring
    peaks: Any  # [lanes, peaks, peak_length], a ring
    trajectory: Any  # [lanes, samples, n]
