"""One attempt at a step: Dormand and Prince's pair of orders 5 and 4, with its quartic."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept
from ddesweep.kernels.compiled.integration.history import Window, delayed, pick, value_at
from ddesweep.kernels.compiled.integration.sides import Moment, slopes
from ddesweep.kernels.compiled.integration.types import UNROLLED, Inputs, Motion, Segment, Setup
from ddesweep.kernels.compiled.switchboard import Held, Reading
from ddesweep.kernels.shapes import Array, Float, Mask, Reals, States, Vectors

NODES = np.array([1 / 5, 3 / 10, 4 / 5, 8 / 9, 1])
NUDGE = 1e-9  # of the gauges' inputs, to see how far rounding can move them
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
    guess_error: Float[Array, "v reads lanes"]  # in the values read from inside the step itself
    probe: tuple[States, States]  # how two states at the step's end differ, and how their slopes do
    bulge: States  # the quartic term, as a slope. A jump J in the slope makes it at least 0.6·J
    singular: Mask  # a tangent's slope was infinite, as that of √x is at 0
    # With switches:
    reading: Any = None  # a `Reading` at the step's end
    samples: Float[Array, "7 v switches lanes"] = None
    jump: States = None  # of the slope, in an attempt of no length


def attempt(setup: Setup, inputs: Inputs, motion: Motion, rows: Window, end: Reals) -> Attempt:
    """Steps from `motion.time` to `end`.

    A delay shorter than the step reads the step itself. Then x(t − τ) is taken as x(t) + d(t), with
    d(t) = P(t − τ) − P(t) from the latest polynomial P. That keeps the method's order, and as τ → 0
    it becomes the method for the ordinary equation, at no extra cost.
    """
    length = end - motion.time
    times = motion.time + NODES[:, None] * length
    if setup.switched:  # the end exactly, and the start for the gauges
        times = jnp.concatenate([times[:-1], end[None], motion.time[None]])
    delay, read_states = setup.reads.T
    lags = pick(inputs.delays, delay)
    short = (motion.time + lags < end) | (lags == 0)
    latest = Segment(motion.latest.start, pick(motion.latest.coefficients, setup.read_places))
    past = (
        delayed(setup, inputs, rows, motion.time, times)
        if len(delay)
        else jnp.zeros((len(times), len(motion.state), 0, setup.lanes))
    )
    past = jnp.where(
        lags == 0, 0.0, past - jnp.where(short, value_at(latest, times[:, None, None]), 0.0)
    )

    past = kept(past)

    def moment(node: int, state: Vectors) -> Moment:
        if len(delay) > UNROLLED:
            reads: Any = past[node] + jnp.where(short, pick(state, read_states), 0.0)
        else:
            reads = [
                past[node, :, read] + jnp.where(short[read], state[:, j], 0.0)
                for read, j in enumerate(read_states)
            ]
        in_history = (motion.time < lags) & (times[node] <= lags)
        if setup.clips:
            state = state.at[0].max(motion.lowest)
            floors = jnp.where(in_history, -jnp.inf, pick(motion.lowest, read_states))
            reads = (
                [read.at[0].max(floor) for read, floor in zip(reads, floors, strict=True)]
                if isinstance(reads, list)
                else reads.at[0].max(floors)
            )
        if not setup.history_switches:
            return Moment(times[node], state, reads)
        return Moment(
            times[node], state, reads, jnp.where(in_history, times[node] - lags, 0.0), in_history
        )

    rates, states, singular = [motion.slope], [], jnp.zeros(setup.lanes, bool)
    for stage, weights in enumerate(_STAGES):
        state = motion.state + length * _combination(weights, rates)
        if setup.switched and setup.tangents and stage > 1:
            shift = motion.switching.shift
            state += jnp.where(shift != 0, (rates[1][0] - rates[2][0]) * shift, 0.0)
        states.append(kept(state))
        here = moment(min(stage, len(NODES) - 1), states[-1])
        slope, reading = slopes(setup, inputs.parameters, here, _held(motion, stage))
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
    own = Segment(motion.time, pick(segment.coefficients, read_states))
    guess_error = value_at(own, end - lags) - pick(states[-1], read_states) - past[len(NODES) - 1]
    tried = Attempt(
        state=states[-1],
        slope=last,
        error=kept(length * _combination(_ERROR, rates)),
        segment=segment,
        guess_error=jnp.where(short & (lags > 0), guess_error, 0.0),
        probe=(states[-1][0] - states[-2][0], rates[-1][0] - rates[-2][0]),
        bulge=jnp.abs(bulge[0]),
        singular=singular,
    )
    if not setup.switched:
        return tried
    inner = (moment(node, value_at(segment, times[node])) for node in range(len(NODES) - 1))
    moments = [moment(-1, motion.state), *inner, here, _nudged(here)]
    gauges = jax.vmap(lambda each: slopes(setup, inputs.parameters, each, _held(motion, -1))[1])
    samples = cast(Reading, gauges(jax.tree.map(lambda *parts: jnp.stack(parts), *moments))).gauges
    return tried._replace(
        reading=kept(reading), samples=kept(samples), jump=rates[2][0] - rates[1][0]
    )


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
