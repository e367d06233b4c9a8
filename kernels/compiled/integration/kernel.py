"""The compiled loop."""

import jax
import jax.numpy as jnp

from ddesweep.kernels.compiled.integration.history import remember, remember_corner, write_rows
from ddesweep.kernels.compiled.integration.stepping import advance
from ddesweep.kernels.compiled.integration.summaries import gather
from ddesweep.kernels.compiled.integration.tangents import renormalise
from ddesweep.kernels.compiled.integration.types import (
    STEPS_PER_ROUND,
    Buffers,
    Controls,
    Inputs,
    Lanes,
    Motion,
    Phase,
    Setup,
    Summary,
)
from ddesweep.kernels.shapes import Array, Mask


def integrate(
    setup: Setup, fixed: tuple[Controls, Inputs], rounds: int, lanes: Lanes, buffers: Buffers
) -> tuple[Lanes, Buffers]:
    """Up to `rounds` rounds of steps."""
    return jax.lax.while_loop(
        lambda carry: (carry[0] < rounds) & jnp.any(carry[3]),
        lambda carry: (carry[0] + 1, *one_round(setup, fixed, *carry[1:3])),
        (0, lanes, buffers, lanes.motion.phase == Phase.RUNNING),
    )[1:3]


def one_round(
    setup: Setup, fixed: tuple[Controls, Inputs], lanes: Lanes, buffers: Buffers
) -> tuple[Lanes, Buffers, Mask]:
    """Also which lanes are still running."""
    (controls, inputs), (motion, summary, growth) = fixed, lanes

    def step(_: Array, carry: tuple[Motion, Summary, Buffers]) -> tuple[Motion, Summary, Buffers]:
        motion, summary, buffers = carry
        # Written before it is read, never after, so that XLA has no reason to copy the ring.
        buffers = buffers._replace(history=remember(setup, buffers.history, motion))
        if setup.looks_up:
            buffers = buffers._replace(corners=remember_corner(setup, buffers.corners, motion))
        taken = advance(setup, controls, inputs, motion, buffers)
        if setup.implicit:
            count, room = motion.implicit.doubts, setup.doubt_shape[0]
            row = jnp.where(taken.after.implicit.doubts > count, count & (room - 1), room)
            buffers = buffers._replace(doubts=write_rows(buffers.doubts, row, taken.doubt))
        return taken.after, *gather(setup, controls, inputs, motion, taken, summary, buffers)

    motion, summary, buffers = jax.lax.fori_loop(
        0, STEPS_PER_ROUND, step, (motion, summary, buffers)
    )
    if setup.tangents:
        motion, growth, history = renormalise(
            setup, controls, motion, growth, remember(setup, buffers.history, motion)
        )
        # A lane that only waits for the others must not change.
        was_running = lanes.motion.phase == Phase.RUNNING
        motion = motion._replace(
            step_cap=jnp.where(was_running, motion.step_cap, lanes.motion.step_cap)
        )
        buffers = buffers._replace(history=history)
    return Lanes(motion, summary, growth), buffers, motion.phase == Phase.RUNNING


def loaded(buffer: Array, places: Array, rows: Array) -> Array:
    """`buffer` with `rows` [k, row_length] at `places` [2, k], each a lane and a row. A lane past the end is dropped."""
    return buffer.at[places[0], places[1]].set(rows, mode="drop")


def rows_at(buffer: Array, places: Array) -> Array:
    """What `loaded` has put there."""
    return buffer[places[0], places[1]]
