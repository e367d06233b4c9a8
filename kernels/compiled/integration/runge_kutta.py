"""One attempt at a step: Dormand and Prince's pair of orders 5 and 4, with its quartic."""

import itertools
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept
from ddesweep.kernels.compiled.integration.history import Window, delayed, pick, value_at
from ddesweep.kernels.compiled.integration.lookup import Past
from ddesweep.kernels.compiled.integration.sides import Moment, slopes
from ddesweep.kernels.compiled.integration.types import (
    UNROLLED,
    Controls,
    Inputs,
    Motion,
    Segment,
    Setup,
)
from ddesweep.kernels.compiled.switchboard import Held
from ddesweep.kernels.shapes import Array, Float, Mask, Reals, States, Vectors

NODES = np.array([1 / 5, 3 / 10, 4 / 5, 8 / 9, 1])
NUDGE = 1e-9  # of the gauges' inputs, to see how far rounding can move them
_LONGEST_EFFECT = 0.01  # of t_end
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
# The weights of θ²(1 − θ)², which raises Hermite's cubic to order four.
_BULGE = (
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)


class Attempt(NamedTuple):
    """A step, not yet judged."""

    state: Vectors
    slope: Vectors
    error: Vectors
    segment: Segment
    guess_error: Float[
        Array, "v reads lanes"
    ]  # from reading inside the step itself; or [v, n, lanes]
    probe: tuple[States, States]  # how two states at the step's end differ, and how their slopes do
    bulge: States  # the quartic term, as a slope. A jump J in the slope makes it at least 0.6·J
    singular: Mask  # a tangent's slope was infinite, as that of √x is at 0
    # With switches:
    reading: Any = None  # a `Reading` at the step's end
    samples: Float[Array, "7 v switches lanes"] = None
    jump: States = None  # of the slope, in an attempt of no length


class _Windowed:
    """Reads constant delays, for all the `times` of a step at once.

    A delay shorter than the step reads the step itself. Then x(t − τ) is taken as x(t) + d(t), with
    d(t) = P(t − τ) − P(t) from the latest polynomial P. That keeps the method's order, and as τ → 0
    it becomes the method for the ordinary equation, at no extra cost.
    """

    def __init__(
        self, setup: Setup, inputs: Inputs, motion: Motion, rows: Window, times: Array, end: Reals
    ) -> None:
        self.setup, self.motion, self.times, self.end = setup, motion, times, end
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
        setup, motion, time, lags = self.setup, self.motion, self.times[node], self.lags
        read_states = setup.reads[:, 1]
        if len(read_states) > UNROLLED:
            reads: Any = self.past[node] + jnp.where(self.short, pick(state, read_states), 0.0)
        else:
            reads = [
                self.past[node, :, read] + jnp.where(self.short[read], state[:, j], 0.0)
                for read, j in enumerate(read_states)
            ]
        in_history = (motion.time < lags) & (time <= lags)
        if setup.clips:
            state = state.at[0].max(motion.lowest)
            floors = jnp.where(in_history, -jnp.inf, pick(motion.lowest, read_states))
            reads = (
                [read.at[0].max(floor) for read, floor in zip(reads, floors, strict=True)]
                if isinstance(reads, list)
                else reads.at[0].max(floors)
            )
        if not setup.history_switches:
            return Moment(time, state, reads)
        return Moment(time, state, reads, jnp.where(in_history, time - lags, 0.0), in_history)

    def guess_error(self, segment: Segment, state: Vectors) -> Array:
        """[v, reads, lanes]: in the values that the step's end read from the step itself."""
        read_states = self.setup.reads[:, 1]
        own = Segment(segment.start, pick(segment.coefficients, read_states))
        error = (
            value_at(own, self.end - self.lags)
            - pick(state, read_states)
            - self.past[len(NODES) - 1]
        )
        return jnp.where(self.short & (self.lags > 0), error, 0.0)


def attempt(
    setup: Setup,
    controls: Controls,
    inputs: Inputs,
    motion: Motion,
    past: Window | Past,
    end: Reals,
) -> Attempt:
    """Steps from `motion.time` to `end`."""
    length = end - motion.time
    times = motion.time + NODES[:, None] * length
    if setup.switched:  # the end exactly, and the start for the gauges
        times = jnp.concatenate([times[:-1], end[None], motion.time[None]])
    source = past if isinstance(past, Past) else None
    windowed = (
        None if isinstance(past, Past) else _Windowed(setup, inputs, motion, past, times, end)
    )

    def moment(node: int, state: Vectors) -> Moment:
        if windowed:
            return windowed.moment(node, state)
        amplitudes = jnp.asarray(np.eye(len(state))[..., None] + np.zeros(setup.lanes))
        return Moment(
            times[node], state.at[0].max(motion.lowest) if setup.clips else state, amplitudes
        )

    visits = []
    rates, states, singular = [motion.slope], [], jnp.zeros(setup.lanes, bool)
    for stage, weights in enumerate(_STAGES):
        state = motion.state + length * _combination(weights, rates)
        if setup.switched and setup.tangents and stage > 1:
            shift = motion.switching.shift
            state += jnp.where(shift != 0, (rates[1][0] - rates[2][0]) * shift, 0.0)
        states.append(kept(state))
        here = moment(min(stage, len(NODES) - 1), states[-1])
        slope, reading = slopes(setup, inputs.parameters, here, _held(motion, stage), source)
        if source:
            source = source._replace(cursors=reading.cursors)
            visits.append(reading)
        if setup.clips and setup.tangents:
            finite = jnp.isfinite(slope[1:])
            singular = singular | ~finite.all(axis=(0, 1))
            slope = slope.at[1:].set(jnp.where(finite, slope[1:], 0.0))
        rates.append(kept(slope))

    chord, bulge = kept((_combination(_STAGES[-1], rates[:-1]), _combination(_BULGE, rates)))
    first, last, per_length = rates[0], rates[-1], 1 / length
    coefficients = [
        motion.state,
        first,
        (3 * chord - 2 * first - last + bulge) * per_length,
        (first + last - 2 * chord - 2 * bulge) * per_length**2,
        bulge * per_length**3,
    ]
    segment = Segment(motion.time, kept(jnp.stack(coefficients)))
    if source:
        is_lost, ahead = (
            reduce(jnp.logical_or, each) for each in list(zip(*visits, strict=True))[-2:]
        )
        reading = reading._replace(is_lost=is_lost, ahead=ahead & (length > 0))
        better = source._replace(
            ahead=Segment(motion.time, pick(segment.coefficients, setup.stored))
        )
        change = jax.lax.cond(
            reading.ahead.any(),
            lambda: slopes(setup, inputs.parameters, here, _held(motion, -1), better)[0] - last,
            lambda: jnp.zeros_like(last),
        )
        guess_error = _effect(controls, change, states[-1][0], last[0], length, reading.ahead)
    else:
        guess_error = cast(_Windowed, windowed).guess_error(segment, states[-1])
    tried = Attempt(
        state=states[-1],
        slope=last,
        error=kept(length * _combination(_ERROR, rates)),
        segment=segment,
        guess_error=guess_error,
        probe=(states[-1][0] - states[-2][0], rates[-1][0] - rates[-2][0]),
        bulge=jnp.abs(bulge[0]),
        singular=singular,
    )
    if not setup.switched:
        return tried
    inner = (moment(node, value_at(segment, times[node])) for node in range(len(NODES) - 1))
    moments = [moment(-1, motion.state), *inner, here, _nudged(here)]
    gauges = jax.vmap(
        lambda each: slopes(setup, inputs.parameters, each, _held(motion, -1), source)[1].gauges
    )
    samples = gauges(jax.tree.map(lambda *parts: jnp.stack(parts), *moments))
    return tried._replace(
        reading=kept(reading), samples=kept(samples), jump=rates[2][0] - rates[1][0]
    )


def _effect(
    controls: Controls, change: Vectors, state: States, slope: States, length: Reals, ahead: Array
) -> Vectors:
    """[v, n, lanes]: the error that a guess at the step itself leaves, from the `change` in the slope
    when the step's own polynomial is read instead.

    A wrong slope is not made right by a shorter step, so it counts over the time in which the state changes.
    """
    lasting = jnp.fmin(jnp.abs(state / slope), _LONGEST_EFFECT * controls.t_end)
    span = jnp.maximum(2 * length, jnp.where(ahead[1], lasting, 0.0))
    return jnp.where(ahead.any(axis=0), change * span, 0.0)


def _held(motion: Motion, stage: int) -> Held | None:
    """Right after a switch, the first stage finds the old slope and the second the new."""
    if (now := motion.switching) is None:
        return None
    slack = jnp.where(now.is_due & (stage > 0), now.slack, jnp.inf)
    return Held(now.modes if stage else now.before, now.gauges, slack)


def _nudged(moment: Moment) -> Moment:
    """By uneven amounts, so that a difference of two states moves too."""
    counter = itertools.count(1)

    def nudged(part: Array) -> Array:
        rows = np.arange(part.shape[-2])[:, None]
        return part * (1 + NUDGE * (2 + np.cos(next(counter) + 2.4 * rows)))

    state, reads = jax.tree.map(nudged, (moment.state, moment.reads))
    return moment._replace(state=state, reads=reads)


def _combination(weights: Sequence[float], rates: list[Array]) -> Array:
    return sum(weight * rate for weight, rate in zip(weights, rates, strict=True) if weight)
