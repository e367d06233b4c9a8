"""The compiled loop."""

import jax
import jax.numpy as jnp

from ddesweep.kernels.compiled.integration.history import remember, remember_corner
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
    first_rows: Array,
    buffers: Buffers,
) -> tuple[Lanes, Buffers]:
    """Up to `rounds` rounds of steps. A lane that has made no attempt takes `first_rows` as its history."""
    old = buffers.history[:, : len(first_rows)]
    fresh = jnp.where(
        (lanes.motion.attempts == 0)[:, None, None], jnp.moveaxis(first_rows, -1, 0), old
    )
    buffers = buffers._replace(
        history=jax.lax.dynamic_update_slice(buffers.history, fresh, (0, 0, 0))
    )

    def step(_: Array, carry: tuple[Motion, Summary, Buffers]) -> tuple[Motion, Summary, Buffers]:
        motion, summary, buffers = carry
        # Written before it is read, never after, so that XLA has no reason to copy the ring.
        buffers = buffers._replace(history=remember(setup, buffers.history, motion))
        if setup.looks_up:
            buffers = buffers._replace(corners=remember_corner(setup, buffers.corners, motion))
        taken = advance(setup, controls, inputs, motion, buffers)
        return taken.after, *gather(setup, controls, motion, taken, summary, buffers)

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
