"""Reads a lane's past at any time, for the delayed terms that are not plain.

Corners cut the past into smooth pieces. The time that a term reads is a switch, whose mode is its
piece: it stays on that piece all through a step, and `events` finds when it leaves.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept, select
from ddesweep.kernels.compiled.elementary import horner
from ddesweep.kernels.compiled.integration.history import Row, columns_of, located, pick, read_cells
from ddesweep.kernels.compiled.integration.types import (
    POWERS,
    Buffers,
    Controls,
    Gauges,
    Inputs,
    Motion,
    Segment,
    Setup,
)
from ddesweep.kernels.compiled.switchboard import Board, Reading
from ddesweep.kernels.model.expression import Functions, Node, evaluate
from ddesweep.kernels.model.rows import picked, stacked
from ddesweep.kernels.model.slopes import slope_of
from ddesweep.kernels.shapes import Array, Integers, Mask, Parameters, Reals, States

# By how many derivatives a corner is smoother once it has passed through a term. Through a slope
# it is only smaller, so that is a share; but not if delays are several or vary, where its images would
# multiply. Its jump in the slope is followed for as long as that matters.
THROUGH_SLOPE, THROUGH_VALUE, THROUGH_INTEGRAL = 0.25, 1.0, 2.0


class Past(NamedTuple):
    """All that one attempt can read."""

    buffers: Buffers
    now: Reals
    rows: Integers  # how many are final
    floor: Integers  # the oldest one that is kept
    top: Integers  # the piece that the attempt is on
    at_corner: Mask  # it begins now
    cursors: Gauges  # a row near each read, where its search begins
    ahead: Segment  # a guess at the stored states from `now` on
    lowest: States
    rtol: Reals
    early_step: Reals


class Visit(NamedTuple):
    """A `Reading`, and where the past was read. The arrays are zero for an ordinary switch."""

    gauges: Array
    modes: Gauges
    low: Gauges
    high: Gauges
    cursors: Gauges
    smoothing: Gauges
    is_lost: Mask  # a read was older than `floor`
    ahead: Array  # [2, lanes]: whether a value, and a slope, was read after `now`
    marks: Array = None  # [2, switches, lanes]: of the corners at `low` and `high`


def oldest_kept(setup: Setup, motion: Motion) -> Array:
    """[lanes]: the first row of the history that may still be read."""
    return jnp.maximum(motion.trail.floor, motion.rows - setup.capacity + 1)


def past_of(
    setup: Setup, controls: Controls, inputs: Inputs, motion: Motion, buffers: Buffers
) -> Past:
    """The guess is the latest polynomial, made to agree with the state and the slope."""
    trail, (start, latest) = motion.trail, motion.latest
    higher = [
        horner([math.comb(j, power) * latest[j] for j in range(power, POWERS)], motion.time - start)
        for power in range(2, POWERS)
    ]
    known = (pick(each, setup.stored) for each in (motion.state, motion.slope))
    return Past(
        buffers,
        motion.time,
        motion.rows,
        oldest_kept(setup, motion),
        trail.piece + (motion.switching.mark > 0),
        motion.switching.mark > 0,
        trail.cursors,
        Segment(motion.time, kept(jnp.stack([*known, *higher]))),
        motion.lowest,
        controls.rtol,
        inputs.early_step,
    )


def _edges(setup: Setup, past: Past, piece: Array) -> tuple[Array, Array]:
    low, high = (read_cells(setup, past.buffers.corners, piece + end, 0) for end in (0, 1))
    return jnp.where(piece > 0, low, -jnp.inf), jnp.where(piece < past.top, high, jnp.inf)


def with_corners(setup: Setup, past: Past, visit: Visit) -> Visit:
    """`visit` with the edges of the reads that were free, and with all marks."""
    is_read = visit.smoothing > 0
    piece = jnp.where(is_read, visit.modes, 0).astype(np.int32)
    low, high = select(is_read, _edges(setup, past, piece), (visit.low, visit.high))
    marks = [read_cells(setup, past.buffers.corners, piece + end, 1) for end in (0, 1)]
    return visit._replace(low=low, high=high, marks=jnp.stack(marks))


class Lookup:
    """One evaluation's reads. Each is the sum of the v vectors' pasts, times their `amplitudes` [v, lanes]."""

    def __init__(
        self,
        setup: Setup,
        past: Past,
        board: Board,
        parameters: Parameters,
        time: Reals,
        amplitudes: Array,
    ) -> None:
        self.setup, self.past, self.board = setup, past, board
        self.parameters, self.time, self.amplitudes = parameters, time, amplitudes
        self.notes: dict[int, tuple[Array, ...]] = {}  # by the first of their switches
        self.followed: dict[object, tuple[Array, Row, Array, Array]] = {}
        self.stored: dict[object, Segment] = {}
        self.is_lost, self.ahead = jnp.zeros(setup.lanes, bool), [jnp.zeros(setup.lanes, bool)] * 2

    def fetch(self, term: Node, lag: Array) -> Array:
        """The value of a delayed term. A state and its slope share their search and their row."""
        delay, neutral = term.operands[0], self.setup.neutral_delays
        if delay not in self.followed:
            is_alone = neutral == {delay} and not delay.moves
            self.followed[delay] = self.follow(lag, THROUGH_SLOPE if is_alone else THROUGH_VALUE)
        time, row, is_ahead, in_history = self.followed[delay]
        self.ahead[term.is_slope] |= is_ahead.any(axis=0)
        if (delay, term.label) not in self.stored:
            self.stored[delay, term.label] = self.coefficients(term, row, is_ahead)
        return self.value(
            term, self.stored[delay, term.label], time, in_history, self.board.functions()
        )

    def follow(self, lag: Array, smoothing: float) -> tuple[Array, Row, Array, Array]:
        """Makes a switch of the time `lag` ago. Gives that time [rows, lanes], its row, and whether
        it is read from the guess, and from the history."""
        past, first = self.past, self.board.count
        time = jnp.atleast_2d(self.time - lag)
        fixed, held = jax.lax.stop_gradient(time), self.board.held_mode(time)
        is_held = ~jnp.isnan(held)
        piece = jnp.where(is_held, held, 0).astype(np.int32)
        low, high = _edges(self.setup, past, piece)
        within = jnp.where(is_held, jnp.maximum(fixed, low), fixed)
        guess = 0 if past.cursors is None else past.cursors[first : first + len(time)]
        row = self.located(within, guess, jnp.where(is_held, high, jnp.inf))
        own = read_cells(self.setup, past.buffers.history, row.number, 1).astype(np.int32)
        piece = jnp.where(is_held, piece, jnp.where(fixed > past.now, past.top, own))
        self.board.note(Reading(time, 1.0 * piece, low, high))
        self.notes[first] = (row.number, jnp.full(time.shape, smoothing))
        is_lost = (row.start > within) & (past.floor > 0) & (row.number == past.floor)
        self.is_lost |= is_lost.any(axis=0)
        is_ahead = (piece == past.top) & ((fixed > past.now) | past.at_corner)
        return time, row, is_ahead, piece == 0

    def located(self, time: Array, guess: Array, before: Array = np.inf) -> Row:
        """Among the rows that are kept."""
        past = self.past
        return located(self.setup, past.buffers.history, time, guess, past.floor, past.rows, before)

    def coefficients(self, term: Node, row: Row, is_ahead: Array) -> Segment:
        """[POWERS, v, rows, lanes]: of the term's states, in a `row` or in the guess."""
        setup, past = self.setup, self.past
        places = np.searchsorted(setup.stored, setup.system.states_of(term))
        cells = read_cells(setup, past.buffers.history, row.number, columns_of(setup)[:, :, places])
        guess = Segment(past.now, pick(past.ahead.coefficients, places))
        return select(is_ahead, guess, Segment(row.start, cells))

    def value(
        self,
        term: Node,
        stored: Segment,
        time: Array,
        in_history: Array,
        functions: Functions = None,
    ) -> Array:
        """The term at `time` [rows, lanes], from its `coefficients`."""
        setup, series = self.setup, list(stored.coefficients)
        if term.is_slope:
            series = [power * series[power] for power in range(1, POWERS)]
        solution, *tangents = list(horner(series, time - stored.start))
        states = setup.system.states_of(term)
        if setup.clips and not term.is_slope:
            floor = pick(self.past.lowest, states)
            solution = jnp.where((solution < floor) & ~in_history, floor, solution)
        if setup.history_varies:
            given = self._given(term, jnp.where(in_history, time, 0.0), functions)
            solution = jnp.where(in_history, given, solution)
        total: Array = sum(
            a * part for a, part in zip(self.amplitudes, [solution, *tangents], strict=True)
        )
        return total if term.size else total[0]

    def _given(self, term: Node, time: Array, functions: Functions) -> Array:
        """By the history's formula, which a step may read a little past 0, where it need not be defined."""
        states, rows = np.unique(self.setup.system.states_of(term), return_inverse=True)
        nodes = [self.setup.history[state] for state in states]
        formula = picked(stacked(list(map(slope_of, nodes)) if term.is_slope else nodes), rows)
        named = self.setup.system.named
        given = evaluate(formula, named(self.parameters, time), jnp, None, functions)
        if not self.setup.has_partial_history:
            return given
        return jnp.where(
            jnp.isfinite(given),
            given,
            evaluate(formula, named(self.parameters, jnp.minimum(time, 0.0)), jnp),
        )

    def visit(self) -> Visit:
        """Once all terms have been read."""
        reading = self.board.reading()

        def gathered(which: int, dtype: type) -> Array:
            parts, end = [], 0
            for first, note in self.notes.items():
                parts += [jnp.zeros((first - end, self.setup.lanes), dtype), note[which]]
                end = first + len(note[which])
            return jnp.concatenate(
                [*parts, jnp.zeros((len(reading.modes) - end, self.setup.lanes), dtype)]
            )

        cursors, smoothing = gathered(0, np.int32), gathered(1, float)
        return Visit(*reading, cursors, smoothing, self.is_lost, jnp.stack(self.ahead))
