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
    setup: Setup,
    controls: Controls,
    rounds: int,
    inputs: Inputs,
    lanes: Lanes,
    buffers: Buffers,
) -> tuple[Lanes, Buffers]:
    """Up to `rounds` rounds of steps."""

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

    def round_(carry: tuple[Array, Lanes, Buffers]) -> tuple[Array, Lanes, Buffers]:
        done, (motion, summary, growth), buffers = carry
        motion, summary, buffers = jax.lax.fori_loop(
            0, STEPS_PER_ROUND, step, (motion, summary, buffers)
        )
        if setup.tangents:
            motion, growth, history = renormalise(
                setup, controls, motion, growth, remember(setup, buffers.history, motion)
            )
            buffers = buffers._replace(history=history)
        return done + 1, Lanes(motion, summary, growth), buffers

    def going(carry: tuple[Array, Lanes, Buffers]) -> Mask:
        return (carry[0] < rounds) & jnp.any(carry[1].motion.phase == Phase.RUNNING)

    return jax.lax.while_loop(going, round_, (0, lanes, buffers))[1:]


def loaded(buffer: Array, places: Array, rows: Array) -> Array:
    """`buffer` with `rows` [k, row_length] at `places` [2, k], each a lane and a row. A lane past the end is dropped."""
    return buffer.at[places[0], places[1]].set(rows, mode="drop")
