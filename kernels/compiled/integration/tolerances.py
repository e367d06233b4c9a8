"""The error that a step may make in each state. No state's allowance depends on another state."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp

from ddesweep.kernels.compiled.integration.attempts import Attempt
from ddesweep.kernels.compiled.integration.types import (
    FLOOR,
    ORDER,
    Controls,
    Inputs,
    Motion,
    Setup,
)
from ddesweep.kernels.shapes import Array, Mask, Reals, States, Vectors

# The share of rtol that one step may use: errors add up, and the quartic is less exact than the ends.
_SHARE_OF_TOLERANCE = 0.5
# A state that can change sign is controlled relative to no less than this share of its recent size.
_SMALLEST_SCALE = 1e-2
# A population that is held at FLOOR has no digits left to keep, and must not hold the steps back.
_AT_THE_FLOOR = 1e3 * FLOOR
_TANGENT_RTOLS = (1e-8, 1e-3)
# Across a jump J in the slope, a step's error estimate is at least 1.2e-3·J times its length.
_UNDER_ANY_JUMP = 5e-4
_ABRUPT = 0.9  # of the slope
_LOOSEST_AT_A_JUMP = 1e-6
_ROUNDING = 2e-14  # of the time
_INSTANTS = 30
_SHORT_STEP = 0.25  # of the usual one


class Tolerance(NamedTuple):
    """Of one attempt."""

    scale: Vectors
    waived: States  # the error where it passes only as a shift in time, and otherwise 0
    jumps: Mask  # whether such a step lies across a jump in the slope


def largest(values: Array, least: float = 0.0) -> Reals:
    """The maximum over all other axes, unrolled so that it fuses. NaN wins."""
    rows = values.reshape(-1, values.shape[-1])
    return (
        reduce(jnp.maximum, rows, jnp.full(rows.shape[1], least))
        if len(rows) <= 12
        else rows.max(axis=0)
    )


def instant(controls: Controls, time: Reals) -> Reals:
    """A span that rounding all but hides at `time`."""
    return _ROUNDING * time + controls.resolution * controls.t_end


def looseness(controls: Controls) -> Reals:
    """By what factor `rtol` has been loosened for a checking run; 1 in any other."""
    return jnp.maximum(controls.stride, 1.0) ** ORDER


def tangent_units(setup: Setup, motion: Motion, state: States) -> States:
    """Against which a tangent is measured at `state`."""
    return jnp.where(motion.is_relative, state, motion.unit) if setup.logs else motion.unit


def smallest_sizes(setup: Setup, controls: Controls, inputs: Inputs, motion: Motion) -> States:
    """The size that each state's error is relative to while the state itself is smaller."""
    floor = jnp.where(motion.floored, _AT_THE_FLOOR / controls.rtol, 0.0)
    if setup.positive:
        return floor
    noise = jnp.minimum(inputs.noise / controls.rtol, _SMALLEST_SCALE) * motion.largest
    return jnp.where(inputs.noise > 0, jnp.maximum(_SMALLEST_SCALE * motion.recent, noise), floor)


def tolerance(
    setup: Setup, controls: Controls, inputs: Inputs, motion: Motion, tried: Attempt, length: Reals
) -> Tolerance:
    """For an attempt of `length`.

    No step that rises from nothing has a small relative error, however short it is. So an error
    that amounts to a shift in time by an `instant` always passes, and is answered for at the end.
    """
    sizes = jnp.maximum(jnp.abs(motion.state), jnp.abs(tried.state))
    size = jnp.maximum(sizes[0], smallest_sizes(setup, controls, inputs, motion))
    error = jnp.abs(tried.error[0])
    relative = _SHARE_OF_TOLERANCE * (controls.rtol * size + controls.atol)
    speed = jnp.maximum(jnp.abs(motion.slope[0]), jnp.abs(tried.slope[0]))
    # Near t = 0 there is room for far shorter steps, and a fast state's first move needs them.
    brief = instant(controls, motion.time)
    shift = (
        jnp.where(length < _INSTANTS * brief, brief, _ROUNDING * motion.time) * speed + 1e-3 * FLOOR
    )
    waived = jnp.where(error > relative + 1e-3 * FLOOR, error, 0.0)
    if not setup.tangents:
        return Tolerance(jnp.maximum(relative, shift)[None], waived, False)

    # Steep feedback is a jump in the solution's slope and a spike in the tangents'. A short step
    # could pass the first and miss the second, so it is held to its share of a usual step's error.
    smooth = jnp.minimum(10 * controls.rtol, _UNDER_ANY_JUMP) * length * speed
    share = length / jnp.maximum(_SHORT_STEP * motion.usual_step, length + 1e-300)
    # A loose tolerance would pass the jump in a step of the usual length.
    abrupt = tried.bulge > _ABRUPT * speed
    strictness = jnp.where(abrupt, jnp.minimum(1.0, _LOOSEST_AT_A_JUMP / controls.rtol), 1.0)
    strict = jnp.maximum(jnp.maximum(relative * share, smooth) * strictness, abrupt * error / 4)
    relative = jnp.minimum(relative, strict)
    jumps = (
        (error > jnp.maximum(relative, _UNDER_ANY_JUMP * length * speed))
        & (length * speed < 1e-6 * motion.largest)
        & (motion.usual_step * speed > controls.rtol * motion.largest)
    )
    # Tangents are kept near length 1.
    unit = tangent_units(setup, motion, sizes[0])
    lengths = jnp.stack([jnp.maximum(largest(tangent / unit), 1e-3) for tangent in sizes[1:]])
    own_rtol = jnp.clip(controls.rtol, *(looseness(controls) * each for each in _TANGENT_RTOLS))
    tangents = own_rtol * lengths[:, None] * unit
    if setup.clips:  # a root of a state that rises from zero has an infinite derivative
        tangents = jnp.maximum(tangents, instant(controls, motion.time) * jnp.abs(tried.slope[1:]))
    return Tolerance(
        jnp.concatenate([jnp.maximum(relative, shift)[None], tangents]),
        waived,
        jumps.any(axis=0) | tried.singular,
    )
