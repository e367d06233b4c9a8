"""The past of each lane: a ring of the polynomials that its steps have left."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept
from ddesweep.kernels.compiled.elementary import horner
from ddesweep.kernels.compiled.integration.types import (
    POWERS,
    UNROLLED,
    History,
    Inputs,
    Motion,
    Segment,
    Setup,
)
from ddesweep.kernels.model.expression import evaluate
from ddesweep.kernels.shapes import Array, Float, Reals

# A step may read this many consecutive rows for each delay, which spares a search. So a step is
# at most about this many times as long as the steps one delay earlier.
_WINDOW = 3


class Window(NamedTuple):
    """The rows that one step can read."""

    starts: Float[Array, "ends m lanes"]  # infinite for rows that do not exist yet
    coefficients: Float[Array, "window powers v reads lanes"]
    marks: Float[Array, "ends m lanes"] = None
    # In place of those, if the setup `searches`: the history, the cursors, and how many rows there are.
    ring: tuple[History, Array, Array] | None = None


class Row(NamedTuple):
    """The one that holds a time."""

    number: Array
    start: Array
    end: Array  # infinite for the last


def value_at(segment: Segment, time: Array) -> Array:
    """[v, states, lanes], or with the leading axes of `time`."""
    return horner(list(segment.coefficients), time - segment.start)


def write_rows(buffer: Array, rows: Array, values: Array) -> Array:
    """Sets buffer[lane, rows[lane]] = values[:, lane]. A row past the end is dropped."""
    lanes = np.arange(len(buffer), dtype=np.int32)
    return buffer.at[lanes, rows].set(
        kept(values).T,
        mode="drop",
        unique_indices=True,
        indices_are_sorted=True,
        wrap_negative_indices=False,
    )


def remember(setup: Setup, history: History, motion: Motion) -> History:
    """`history` with the latest polynomial in its row."""
    start, coefficients = motion.latest
    head = [start[None], motion.switching.latest_mark[None]] if setup.switched else [start[None]]
    row = jnp.concatenate([*head, coefficients.reshape(-1, setup.lanes)])
    return write_rows(history, motion.newest & (setup.capacity - 1), row)


def remember_corner(setup: Setup, corners: Array, motion: Motion) -> Array:
    """`corners` with the piece that begins now, if one does."""
    row = jnp.stack([motion.time, motion.switching.mark])
    return write_rows(corners, (motion.trail.piece + 1) & (setup.capacity - 1), row)


def read_cells(setup: Setup, history: History, rows: Array, columns: Array) -> Array:
    """history[lane, rows, columns], broadcast together, with lanes last."""
    first = np.arange(setup.lanes, dtype=np.int32) * setup.capacity
    cells = kept((first + (rows & (setup.capacity - 1))) * history.shape[-1] + np.int32(columns))
    return kept(
        history.ravel().at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def columns_of(setup: Setup) -> np.ndarray:
    """[POWERS, v, stored, 1]: where each coefficient is in a row."""
    return np.arange(setup.head, setup.row_length).reshape(
        POWERS, 1 + setup.tangents, len(setup.stored), 1
    )


def located(
    setup: Setup,
    history: Array,
    time: Array,
    guess: Array,
    floor: Array,
    rows: Array,
    before: Array = np.inf,
) -> Row:
    """Of the rows from `floor` to `rows` that start `before` that, the one for each `time`."""

    def at(number: Array) -> Row:
        start, end = (read_cells(setup, history, number + later, 0) for later in (0, 1))
        return Row(number, start, jnp.where(number + 1 < rows, end, jnp.inf))

    def way(row: Row) -> Array:
        onward = (row.end <= time) & (row.end < before)
        back = ((row.start > time) | (row.start >= before)) & (row.number > floor)
        return onward.astype(np.int32) - back.astype(np.int32)

    def moved(search: tuple[Row, Array, Array, Array]) -> tuple[Row, Array, Array, Array]:
        """Most reads are a row or two on. Strides double until they pass it, and then bisect."""
        row, low, high, stride = search
        heading = way(row)
        low = jnp.where(heading > 0, row.number + 1, low)
        high = jnp.where(heading < 0, row.number - 1, high)
        reach = jnp.minimum(jnp.maximum(stride >> 2, 1), 1 + ((high - low) >> 1))
        return at(row.number + heading * reach), low, high, jnp.minimum(2 * stride, 2**28)

    first = at(jnp.broadcast_to(jnp.clip(guess, floor, rows - 1), time.shape))
    start = (first, floor + 0 * first.number, rows - 1 + 0 * first.number, np.int32(1))
    return jax.lax.while_loop(lambda search: jnp.any(way(search[0]) != 0), moved, start)[0]


def window(setup: Setup, history: History, motion: Motion) -> Window:
    """The rows from each delay's cursor on."""
    if setup.searches:
        return Window(None, None, ring=(history, motion.cursors, motion.newest + 1))
    delay = setup.reads[:, 0]
    rows = motion.cursors + np.arange(_WINDOW + 1, dtype=np.int32)[:, None, None]
    starts = kept(jnp.where(rows <= motion.newest, read_cells(setup, history, rows, 0), jnp.inf))
    columns = columns_of(setup)[:, :, setup.read_places]
    coefficients = read_cells(setup, history, pick(rows[:-1], delay)[:, None, None], columns)
    if not setup.switched:
        return Window(starts, coefficients)
    marks = jnp.where(rows <= motion.newest, read_cells(setup, history, rows, 1), 0.0)
    return Window(starts, coefficients, marks)


def cursors_at(setup: Setup, inputs: Inputs, motion: Motion, rows: Window, time: Reals) -> Array:
    """[m, lanes]: the row that each delay reads at `time`, the end of a step."""
    if rows.ring is None:
        passed = ((start + inputs.delays <= time).astype(jnp.int32) for start in rows.starts[1:])
        return motion.cursors + sum(passed)
    history, cursors, count = rows.ring
    return located(setup, history, time - inputs.delays, cursors, cursors, count).number


def _searched(setup: Setup, ring: tuple[Array, ...], past: Array, is_solution: Array) -> Array:
    """[times, v, reads, lanes]: the values at `past` [times, 1, reads, lanes], after t = 0 where `is_solution`."""
    history, cursors, count = ring
    first, before = pick(cursors, setup.reads[:, 0]), jnp.where(is_solution, jnp.inf, 0.0)
    within = jnp.where(is_solution, jnp.maximum(past, 0.0), past)
    row = located(setup, history, within, first, first, count, before)
    columns = columns_of(setup)[:, None, :, setup.read_places]
    return value_at(Segment(row.start, read_cells(setup, history, row.number, columns)), past)


def delayed(setup: Setup, inputs: Inputs, rows: Window, now: Reals, times: Array) -> Array:
    """[times, v, reads, lanes]: the delayed values that the equations need at `times` [times, lanes].

    With switches, a step that ends on a jump's image reads the left side, and the next the right.
    """
    delay, state = setup.reads.T
    lags, times = pick(inputs.delays, delay), times[:, None, None]
    past = times - lags

    def has_reached(start: Array) -> Array:
        return (times > start + lags) | (now >= start + lags) if setup.switched else past >= start

    if rows.ring is not None:
        values = _searched(setup, rows.ring, past, has_reached(0.0))
    else:
        starts = pick(rows.starts, delay)
        # Evaluating every row and then choosing vectorises; choosing the coefficients first does not.
        values, *later = (
            value_at(Segment(starts[row], rows.coefficients[row]), past) for row in range(_WINDOW)
        )
        for row, value in enumerate(later, start=1):
            values = jnp.where(has_reached(starts[row]), value, values)
    values = kept(values)
    if not setup.history_varies:
        return values
    early = jnp.minimum(past[:, 0], 0.0)
    if len(state) <= UNROLLED:
        given = jnp.stack(
            [_given(setup, inputs, j, early[:, k]) for k, j in enumerate(state)], axis=1
        )
    else:
        given = (
            evaluate(setup.read_history, setup.system.named(inputs.parameters, early), jnp)
            + 0 * early
        )
        for read in np.flatnonzero(np.isin(state, setup.tabled)):
            given = given.at[:, read].set(_given(setup, inputs, state[read], early[:, read]))
    is_solution = (np.arange(1 + setup.tangents) == 0)[:, None, None]
    in_history = ~has_reached(0.0) if setup.switched else past <= 0
    return jnp.where(is_solution & in_history, given[:, None], values)


def _given(setup: Setup, inputs: Inputs, state: int, times: Array) -> Array:
    """A state's history at `times` [times, lanes]: its formula, or a quintic through its table."""
    if state not in setup.tabled:
        return setup.system.values(jnp, [setup.history[state]], inputs.parameters, times)[0]
    table = inputs.table[setup.tabled.index(state)]
    place = (times / inputs.table_span + 1) * (len(table) - 1)
    first = jnp.clip(jnp.floor(place) - 2, 0, len(table) - 6)
    return sum(
        jnp.take_along_axis(table, first.astype(np.int32) + node, axis=0, mode="clip")
        * math.prod((place - first - other) / (node - other) for other in range(6) if other != node)
        for node in range(6)
    )


def pick(array: Array, rows: np.ndarray) -> Array:
    """array[..., rows, :] as slices, which XLA vectorises where it would not a gather."""
    if np.array_equal(rows, np.arange(array.shape[-2])):
        return array
    if len(rows) > UNROLLED:
        return kept(array[..., rows, :])
    parts = [jax.lax.slice_in_dim(array, row, row + 1, axis=-2) for row in rows]
    return kept(jnp.concatenate(parts, axis=-2)) if parts else array[..., :0, :]
