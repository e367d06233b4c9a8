"""Bounds what the rounding of the switches' times does to the solution.

A switch that changes a slope by J, at a time that is uncertain by δt, moves the state by up to J·δt.
That is nothing, unless J is a dose given in a time not much longer than δt. A still briefer dose is
never seen, at any tolerance: its two switches fall together, or its gauge only touches the edge.
So wherever that happens, the slope is also evaluated with each such switch thrown the other way.
"""

import jax
import jax.numpy as jnp

from ddesweep.kernels.compiled.integration.attempts import Attempt
from ddesweep.kernels.compiled.integration.events import Event
from ddesweep.kernels.compiled.integration.lookup import Past, Visit
from ddesweep.kernels.compiled.integration.sides import slopes
from ddesweep.kernels.compiled.integration.types import Blur, Inputs, Motion, Setup
from ddesweep.kernels.compiled.switchboard import Held
from ddesweep.kernels.shapes import Array, Mask, States

_MOST_THROWN = 4  # at one time. A symmetric network has hundreds that fall together, all alike


def blur_after(
    setup: Setup,
    inputs: Inputs,
    motion: Motion,
    source: Past | None,
    tried: Attempt,
    event: Event,
    accepted: Mask,
) -> Blur:
    """Add an attempt to `Switching.blur`, as if it were accepted."""
    old, reading = motion.switching, tried.reading
    above, below = reading.high - reading.gauges[0], reading.gauges[0] - reading.low
    is_near = old.is_due & (jnp.minimum(above, below) <= old.slack)
    is_touched = event.touches != 0
    if isinstance(reading, Visit):  # a read that passes a corner is no switch of the user's
        is_near, is_touched = (each & (reading.smoothing == 0) for each in (is_near, is_touched))
    # The jump of one that has just turned alone is known.
    is_known = (is_near.sum(axis=0) == 1) & (reading.modes != old.before)
    thrown = reading.modes + jnp.where(is_touched, event.touches, jnp.where(above < below, 1, -1))
    waiting = accepted & (is_near & ~is_known | is_touched)
    hidden = _largest_jump(setup, inputs, source, tried, thrown, waiting)
    jump = jnp.maximum(jnp.where(old.is_due, jnp.abs(tried.jump), 0.0), hidden)
    lateness = jnp.where(old.is_due, old.blur.lateness, event.lateness)
    error = jump * lateness
    return Blur(
        lateness,
        jnp.maximum(old.blur.worst, error),
        old.blur.total + error,
        old.blur.travel + jnp.abs(tried.state[0] - motion.state[0]),
    )


def _largest_jump(
    setup: Setup, inputs: Inputs, source: Past | None, tried: Attempt, thrown: Array, waiting: Array
) -> States:
    """Of the slope at the attempt's end, when one of the `waiting` switches has its `thrown` mode and the rest are free."""
    moment, slack = tried.moment, jnp.full(thrown.shape, jnp.inf)

    def throw(carry: tuple[Array, Array, States]) -> tuple[Array, Array, States]:
        count, waiting, jump = carry
        is_first = waiting & (jnp.cumsum(waiting, axis=0) == 1)
        held = Held(jnp.where(is_first, thrown, jnp.nan), tried.reading.gauges[0], slack)
        change = jnp.abs(
            slopes(setup, inputs.parameters, moment, held, source)[0][0] - tried.slope[0]
        )
        # A branch need not be defined on the other side of its switch.
        change = jnp.where(is_first.any(axis=0) & (change < jnp.inf), change, 0.0)
        return count + 1, waiting & ~is_first, jnp.maximum(jump, change)

    start = (0, waiting, jnp.zeros_like(tried.slope[0]))
    return jax.lax.while_loop(
        lambda carry: (carry[0] < _MOST_THROWN) & carry[1].any(), throw, start
    )[2]
