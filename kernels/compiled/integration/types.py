"""What the integrator is compiled for, and what it carries from step to step."""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ddesweep.kernels.model.expression import TIME, Node
from ddesweep.kernels.model.memory import Chain
from ddesweep.kernels.model.per_capita import in_logarithms
from ddesweep.kernels.model.rows import picked, stacked
from ddesweep.kernels.model.switches import has_switches, is_partial
from ddesweep.kernels.model.system import System
from ddesweep.kernels.shapes import (
    Array,
    Bool,
    Delays,
    Float,
    Int,
    Integers,
    Mask,
    Parameters,
    Reals,
    States,
    Vectors,
)

ORDER = 5  # a step's error goes as this power of its length
POWERS = 5  # each step leaves a quartic
STEPS_PER_ROUND = 32  # tangents are made orthonormal after each round
# A population is held here rather than let it round to zero, from where it could never return.
FLOOR = 1e-280
# A state that can change sign may be rounding noise below this share of its largest size.
NOISE_SHARE = 1e-12
LARGEST_BOUND = 1e150
# A kink returns after each sum of delays, one derivative smoother for each term. After three terms
# it is beyond the method's order. With very many delays, the longer sums are left to the error control.
_KINK_TERMS = 3
_MAX_KINKS = 128
_MOST_JACOBIAN_ENTRIES = 2**15
_MOST_FUSED_ENTRIES, _MOST_FUSED_STIFF = 64, 5
RESOLVED_TURN = 2.5  # the largest |λ|·h at which an implicit step still follows exp(λt)
UNROLLED = 16  # the most rows that are handled one by one, which XLA vectorises better

History: TypeAlias = Float[Array, "lanes capacity row_length"]  # a ring
Gauges: TypeAlias = Float[Array, "switches lanes"]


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
    SLIDING = 8
    NEGATIVE_DELAY = 9
    PAUSED = 10  # it has used its quota
    HIDES_GROWTH = 11  # its implicit steps passed over an instability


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
    initial: tuple[tuple[int, Node], ...] = ()  # the states that jump at t = 0, and where to
    logs: tuple[int, ...] = ()  # the states that are stepped in their logarithms
    one_signed: tuple[int, ...] = ()  # the states that their equations keep from reaching zero
    implicit: bool = False
    on_section: bool = False  # crossings of a `Section` take the place of the peaks
    fused: bool = False  # it is traced for one lane, to be compiled by `batching.fusion`

    @cached_property
    def stepped(self) -> System:
        """The equations in the variables of a step."""
        return in_logarithms(self.system, self.logs)

    @property
    def can_be_implicit(self) -> bool:
        """Whether the implicit method takes such equations."""
        size = len(self.history)
        return not self.looks_up and size * (size + len(self.reads)) <= _MOST_JACOBIAN_ENTRIES

    @property
    def is_small(self) -> bool:
        """Whether a step is few enough operations to be written out one by one."""
        size = len(self.history)
        entries = (size + len(self.reads) // max(1, self.system.nodes)) * (1 + self.tangents)
        return entries <= _MOST_FUSED_ENTRIES and (not self.implicit or size <= _MOST_FUSED_STIFF)

    @property
    def ring_shapes(self) -> "Buffers":
        """Of one lane's; None for a ring that it does not need."""
        return Buffers(
            (self.capacity, self.row_length),
            (self.peaks, self.peak_length),
            (self.samples, len(self.history)),
            (self.capacity, 2) if self.looks_up else None,
            self.doubt_shape if self.implicit else None,
        )

    @property
    def ring_bytes(self) -> int:
        """Of one lane."""
        return 8 * sum(math.prod(shape) for shape in self.ring_shapes if shape)

    @property
    def doubt_shape(self) -> tuple[int, int]:
        """Of a lane's ring of doubtful steps. A row is a step's length and its Jacobian."""
        entries = len(self.history) * (len(self.history) + len(self.reads))
        return (16 if entries < 200 else 2) * STEPS_PER_ROUND, 1 + entries

    @cached_property
    def reads(self) -> np.ndarray:
        """[reads, 2]: the delay and the state of each delayed value that the equations use."""
        return self.system.reads

    @cached_property
    def stored(self) -> np.ndarray:
        """The states that need a history."""
        return np.unique(self.reads[:, 1])

    @property
    def read_places(self) -> np.ndarray:
        """Where each read's state is among the stored ones."""
        return np.asarray(np.searchsorted(self.stored, self.reads[:, 1]))

    @cached_property
    def read_history(self) -> Node:
        """The formula of each read's history, as its rows."""
        return picked(stacked([self.history[state] for state in self.stored]), self.read_places)

    @cached_property
    def history_switches(self) -> bool:
        """Whether a history that is read has jumps or kinks."""
        return has_switches(
            self.history[state] for state in self.stored if state not in self.tabled
        )

    @cached_property
    def switched(self) -> bool:
        """Whether the solution has corners that must be found, or marked for their delayed images."""
        return self.has_switches or bool(self.initial) or self.looks_up

    @property
    def has_switches(self) -> bool:
        """Whether the equations or a history that they read have any."""
        return self.system.has_switches or self.history_switches

    @property
    def looks_up(self) -> bool:
        """Whether the past is read wherever the equations ask, and not through a window at each delay."""
        return not self.system.is_plain

    @cached_property
    def neutral_delays(self) -> set[Node]:
        """The delays at which slopes are read."""
        slots = self.reads[self.system.slope_reads, 0]
        return {self.system.delays[slot] for slot in slots}

    @cached_property
    def has_partial_history(self) -> bool:
        """Whether a history that is read may be undefined at some times."""
        return is_partial(self.history[state] for state in self.stored)

    @cached_property
    def is_partial(self) -> bool:
        """Whether a branch may be undefined past its switch."""
        in_history = self.history_switches and self.has_partial_history
        return (self.has_switches and self.system.is_partial) or in_history

    @property
    def images(self) -> int:
        """Steps end on a kink's images for up to this many delays."""
        count = len(self.system.delays)
        count = min(count, 4) if self.system.integrals else count  # only their ends carry a kink
        counts = (math.comb(count + terms, terms) for terms in range(1, _KINK_TERMS + 1))
        return max(sum(each <= _MAX_KINKS for each in counts), int(self.looks_up))

    @property
    def searches(self) -> bool:
        """Whether each read searches for its row, and so may lie any number of rows on.

        A jump at t = 0 ends a step at each delay. With very many delays, a window would echo those short steps for ever.
        """
        return not self.images and bool(self.initial or self.history_switches)

    @cached_property
    def history_varies(self) -> bool:
        """Whether the history of a stored state depends on time."""
        return any(TIME in self.history[state].names() for state in self.stored)

    @cached_property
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
        return 2 + len(self.history) * min(2, len(self.history) + self.on_section)

    @property
    def head(self) -> int:
        """A row's head is its step's start, and with switches its mark, or its piece if `looks_up`."""
        return 1 + self.switched

    @property
    def row_length(self) -> int:
        """A row of history is its head, then a step's coefficients [POWERS, v, stored]."""
        return self.head + POWERS * (1 + self.tangents) * len(self.stored)


class Controls(NamedTuple):
    """The settings of a stretch of integration. On the host, a number stands for all lanes."""

    t_end: Reals
    transient: Reals
    samples_from: Reals
    rtol: Reals
    atol: Reals
    max_step: Reals  # 0 to have it chosen
    bound: Reals  # a state is unbounded once it is beyond this,
    growth: Reals  # and has grown this many times
    stiff_step: Reals = (
        0.0  # explicit steps that stability holds under this give way to implicit ones
    )
    quota: Reals = np.inf  # of attempts
    # The factor on every limit to the step other than the error's, so that a checking run shares none.
    stride: Reals = 1.0
    resolution: Reals = 1e-15  # of t_end: the span of time that counts as no time, even at t = 0


class Inputs(NamedTuple):
    """What is fixed in each lane."""

    parameters: Parameters
    delays: Delays
    kinks: Float[Array, "kinks lanes"]  # times that a step must end on
    max_step: Reals
    early_step: Reals  # the longest step while the history is read
    table: Float[Array, "tabled nodes lanes"]  # those states' histories, evenly spaced
    table_span: Reals
    noise: (
        States  # the error that always passes, over the largest size; 0 for purely relative control
    )
    section: Any = None  # a `Section`, if the setup is `on_section`


class Section(NamedTuple):
    """Where a state, or its slope, rises through a level."""

    state: Integers
    of_slope: Mask
    level: Reals
    stepped_level: Reals  # the same in the variables of a step


class Segment(NamedTuple):
    """x(t) = Σ coefficients[j]·(t − start)ʲ."""

    start: Reals
    coefficients: Float[Array, "powers v states lanes"]


class Blur(NamedTuple):
    """How far the rounding of the switches' times may have moved each state."""

    lateness: Reals  # the uncertainty in the latest switch's time
    worst: States  # at any one switch
    total: States
    travel: States  # how far it has moved in all, up and down


class Switching(NamedTuple):
    """The state of the switches. A row's mark is the number of delayed images that its start still has."""

    modes: Gauges  # NaN for one that is free
    before: Gauges  # the modes before the latest switch
    gauges: Gauges
    slack: Gauges  # a gauge that is found further from `gauges` has jumped
    shift: Float[Array, "v 1 lanes"]  # of the latest switch's time, along each tangent
    is_due: Mask  # the slope must be found anew
    mark: Reals  # of the row that begins now
    latest_mark: Reals  # of `latest`
    stalls: Gauges  # how often each has switched since time last went on
    blinded: Reals  # when the tangents last missed what a switch does
    slides: Mask
    blur: Any = None  # a `Blur`, if the setup `has_switches`


class Trail(NamedTuple):
    """What a setup that `looks_up` knows of its reads. Its `Motion.cursors` are only the oldest row in use."""

    cursors: Int[Array, "switches lanes"]  # the row that each read is in
    shortest: Reals  # of the lags now, apart from those of integrals
    reach: Reals  # the longest lag so far
    piece: Integers  # that of the last final row
    floor: Integers  # no older row has had its tangents kept in step
    fault: Integers  # the `Phase` that a read has led to


class Implicit(NamedTuple):
    """What only the implicit method carries."""

    forecast: Segment  # of the solution, from the last attempt that was nearly good
    doubts: Integers  # how many steps have been noted for the host to check


class Motion(NamedTuple):
    """The integrator's state."""

    time: Reals
    step: Reals  # the next one to try
    usual_step: Reals  # the longest of late
    step_cap: Reals  # the longest that keeps the tangents apart for a round
    state: Vectors
    slope: Vectors
    largest: States  # max |x| so far
    recent: States  # the same, fading with each step
    least: States  # min x so far, at the ends of steps
    most: States
    unit: States  # the size against which the entries of a tangent are measured
    is_relative: Bool[Array, "n lanes"]  # or else against the state itself, as suits a logarithm
    bound: States
    born: States  # until when a state that starts at zero stayed there; −∞ for others
    lowest: States  # 0 until such a state turns negative, and otherwise −∞
    waived: States  # the largest error that passed only as a shift in time
    jumped: Reals  # when a step last lay across a jump in the slope
    spans: Mask  # whether any delay is positive
    floored: Bool[Array, "n lanes"]  # whether a population has touched FLOOR
    latest: Segment  # of the stored states, from the last attempt even if that was rejected
    newest: Integers  # the row of `latest`
    rows: Integers  # how many rows are final
    cursors: Int[Array, "m lanes"]  # the row that holds time − delay
    attempts: Integers
    stiff_attempts: Integers
    stiffness: Reals  # their share of the latest few hundred
    phase: Integers
    switching: Any = None  # a `Switching`, if the setup is `switched`
    trail: Any = None  # a `Trail`, if it `looks_up`
    implicit: Any = None  # an `Implicit`, if it is


class Summary(NamedTuple):
    """What is gathered on the way."""

    low: Float[Array, "4 n lanes"]  # over each quarter of the window after the transient
    high: Float[Array, "4 n lanes"]
    integral: States  # over the window
    peak_count: Integers
    crest: Reals  # the latest peak
    trough: Reals  # the observed state's least value since
    valley: Float[Array, "2 lanes"]  # x and ∫t dx at the lowest turning point since
    foot: Float[Array, "2 lanes"]  # the same before the latest peak
    sample_count: Integers


class Growth(NamedTuple):
    """The stretching of the tangents."""

    since: Reals  # when they were last orthonormal
    logs: Float[Array, "3 k lanes"]  # weighted sums over the window, its first half and its second
    weights: Float[Array, "3 lanes"]
    doubtful: Float[Array, "k lanes"]  # of the first sum, from rounds that shrank one too far
    alive: Bool[Array, "k lanes"]  # whether it is still independent of those before it


class Lanes(NamedTuple):
    """The small arrays, which the host reads and refills."""

    motion: Motion
    summary: Summary
    growth: Growth


class Buffers(NamedTuple):
    """The large arrays, which stay with the kernel. Here lanes come first."""

    history: History
    peaks: Float[Array, "lanes peaks peak_length"]  # a ring
    trajectory: Float[Array, "lanes samples n"]
    corners: Float[Array, "lanes capacity 2"] = None  # a ring of each piece's start and mark
    doubts: Array = None  # a ring; see `Setup.doubt_shape`
