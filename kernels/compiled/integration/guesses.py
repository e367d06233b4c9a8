"""What a step reads at its delays, and how wrong that is where they reach into the step itself."""

from typing import Any

import jax.numpy as jnp

from ddesweep.kernels.batching.loops import kept
from ddesweep.kernels.compiled.integration.history import Window, delayed, pick, value_at
from ddesweep.kernels.compiled.integration.sides import Moment
from ddesweep.kernels.compiled.integration.types import (
    UNROLLED,
    Controls,
    Inputs,
    Motion,
    Segment,
    Setup,
)
from ddesweep.kernels.shapes import Array, Reals, States, Vectors

END = 4  # which of a step's times is its end
_LONGEST_EFFECT = 0.01  # of t_end


class Windowed:
    """Reads constant delays, for all the `times` of a step at once.

    A delay shorter than the step reads the step itself. Then x(t − τ) is taken as x(t) + d(t), with
    d(t) = P(t − τ) − P(t) from the latest polynomial P. That keeps the method's order, and as τ → 0
    it becomes the method for the ordinary equation, at no extra cost.
    """

    def __init__(
        self, setup: Setup, inputs: Inputs, motion: Motion, rows: Window, times: Array, end: Reals
    ) -> None:
        self.setup, self.motion, self.times = setup, motion, times
        self.end = end
        self.lags = lags = pick(inputs.delays, setup.reads[:, 0])
        self.short = short = (motion.time + lags < end) | (lags == 0)
        latest = Segment(motion.latest.start, pick(motion.latest.coefficients, setup.read_places))
        past = (
            delayed(setup, inputs, rows, motion.time, times)
            if len(setup.reads)
            else jnp.zeros((len(times), len(motion.state), 0, setup.lanes))
        )
        guess = jnp.where(short, value_at(latest, times[:, None, None]), 0.0)
        self.past = kept(jnp.where(lags == 0, 0.0, past - guess))

    def moment(self, node: int, state: Vectors) -> Moment:
        """What the equations read at one of the times."""
        setup, motion, time, lags = self.setup, self.motion, self.times[node], self.lags
        read_states = setup.reads[:, 1]
        if len(read_states) > UNROLLED:
            reads: Any = self.past[node] + jnp.where(self.short, pick(state, read_states), 0.0)
        else:
            reads = [
                self.past[node, :, read] + jnp.where(self.short[read], state[:, j], 0.0)
                for read, j in enumerate(read_states)
            ]
        return moment_at(setup, motion, time, lags, state, reads)

    def guess_error(self, segment: Segment, state: Vectors) -> Array:
        """[v, reads, lanes]: in the values that the step's end read from the step itself."""
        read_states = self.setup.reads[:, 1]
        own = Segment(segment.start, pick(segment.coefficients, read_states))
        error = value_at(own, self.end - self.lags) - pick(state, read_states) - self.past[END]
        return jnp.where(self.short & (self.lags > 0), error, 0.0)


def moment_at(
    setup: Setup, motion: Motion, time: Reals, lags: Array, state: Vectors, reads: Any
) -> Moment:
    """For `reads` at the constant `lags` [reads, lanes]. A state that rises from zero does not dip under it."""
    in_history = (motion.time < lags) & (time <= lags)
    if setup.clips:
        state = state.at[0].max(motion.lowest)
        floors = jnp.where(in_history, -jnp.inf, pick(motion.lowest, setup.reads[:, 1]))
        reads = (
            [read.at[0].max(floor) for read, floor in zip(reads, floors, strict=True)]
            if isinstance(reads, list)
            else reads.at[0].max(floors)
        )
    if not setup.history_switches:
        return Moment(time, state, reads)
    return Moment(time, state, reads, jnp.where(in_history, time - lags, 0.0), in_history)


def guess_effect(
    controls: Controls, change: Vectors, state: States, slope: States, length: Reals, ahead: Array
) -> Vectors:
    """[v, n, lanes]: the error that a guess at the step itself leaves, from the `change` in the slope
    when the step's own polynomial is read instead.

    A wrong slope is not made right by a shorter step, so it counts over the time in which the state changes.
    """
    lasting = jnp.fmin(jnp.abs(state / slope), _LONGEST_EFFECT * controls.t_end)
    span = jnp.maximum(2 * length, jnp.where(ahead[1], lasting, 0.0))
    return jnp.where(ahead.any(axis=0), change * span, 0.0)
