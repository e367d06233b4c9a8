"""One attempt at a step: Dormand and Prince's pair of orders 5 and 4, with its quartic."""

import itertools
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept, row_of, with_row
from ddesweep.kernels.compiled.integration.guesses import END, Windowed, guess_effect
from ddesweep.kernels.compiled.integration.history import Window, pick, value_at
from ddesweep.kernels.compiled.integration.lookup import Past, with_corners
from ddesweep.kernels.compiled.integration.sides import Moment, slopes
from ddesweep.kernels.compiled.integration.types import (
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


class _Stage(NamedTuple):
    state: Vectors
    slope: Vectors
    singular: Mask
    reading: Any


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

    def looking_up(node: Array, state: Vectors) -> Moment:
        amplitudes = jnp.asarray(np.eye(len(state))[..., None] + np.zeros(setup.lanes))
        return Moment(
            times[node], state.at[0].max(motion.lowest) if setup.clips else state, amplitudes
        )

    def stage(number: Array, weighted: Vectors, rates: Array, source: Past | None) -> _Stage:
        state = motion.state + length * weighted
        if setup.switched and setup.tangents and len(rates) > 2:
            shift = motion.switching.shift
            state += jnp.where(
                (shift != 0) & (number > 1), (rates[1][0] - rates[2][0]) * shift, 0.0
            )
        state, singular = kept(state), jnp.zeros(setup.lanes, bool)
        here = moment(number - (number > END), state)
        slope, reading = slopes(setup, inputs.parameters, here, _held(motion, number), source)
        if setup.clips and setup.tangents:
            finite = jnp.isfinite(slope[1:])
            singular = ~finite.all(axis=(0, 1))
            slope = slope.at[1:].set(jnp.where(finite, slope[1:], 0.0))
        return _Stage(state, kept(slope), singular, reading)

    if isinstance(past, Past):
        moment, source = looking_up, past
        rates, earlier, final = _in_a_loop(setup, stage, motion.slope, past)
    else:
        windowed, source = Windowed(setup, inputs, motion, past, times, end), None
        moment, rates, stages = windowed.moment, [motion.slope], []  # type: ignore[assignment]
        for number, weights in enumerate(_STAGES):
            stages.append(stage(number, _combination(weights, rates), rates, None))
            rates.append(stages[-1].slope)
        singular = reduce(jnp.logical_or, (each.singular for each in stages))
        earlier, final = stages[-2].state, stages[-1]._replace(singular=singular)
    here, reading = moment(END, final.state), final.reading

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
        ahead, source = reading.ahead & (length > 0), source._replace(cursors=reading.cursors)
        better = source._replace(
            ahead=Segment(motion.time, pick(segment.coefficients, setup.stored))
        )
        change = jax.lax.cond(
            ahead.any(),
            lambda: slopes(setup, inputs.parameters, here, _held(motion, -1), better)[0] - last,
            lambda: jnp.zeros_like(last),
        )
        guess_error = guess_effect(controls, change, final.state[0], last[0], length, ahead)
    else:
        guess_error = windowed.guess_error(segment, final.state)
    tried = Attempt(
        state=final.state,
        slope=last,
        error=kept(length * _combination(_ERROR, rates)),
        segment=segment,
        guess_error=guess_error,
        probe=(final.state[0] - earlier[0], rates[-1][0] - rates[-2][0]),
        bulge=jnp.abs(bulge[0]),
        singular=final.singular,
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


def _in_a_loop(
    setup: Setup, stage: Callable[..., _Stage], first: Vectors, past: Past
) -> tuple[list[Vectors], Vectors, _Stage]:
    """The slopes, the last state but one, and the last stage with all stages' faults.

    In a loop, their searches and integrals are compiled once.
    """
    table = np.array([np.pad(row, (0, len(_STAGES) - len(row))) for row in _STAGES])

    def body(number: Array, carry: tuple[Array, Vectors, _Stage]) -> tuple[Array, Vectors, _Stage]:
        rates, _, before = carry
        weighted = sum(row_of(jnp.asarray(table), number)[k] * rates[k] for k in range(len(table)))
        done = stage(number, weighted, rates, past._replace(cursors=before.reading.cursors))
        old, new = before.reading, done.reading
        reading = new._replace(is_lost=old.is_lost | new.is_lost, ahead=old.ahead | new.ahead)
        done = done._replace(singular=before.singular | done.singular, reading=reading)
        return with_row(rates, number + 1, done.slope), before.state, done

    rates = jnp.zeros((1 + len(table), *first.shape)).at[0].set(first)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: stage(0, first, rates, past)))
    blank = blank._replace(reading=blank.reading._replace(cursors=past.cursors))
    rates, earlier, last = jax.lax.fori_loop(0, len(table), body, (rates, first, blank))
    return list(rates), earlier, last._replace(reading=with_corners(setup, past, last.reading))


def _held(motion: Motion, stage: Array) -> Held | None:
    """Right after a switch, the first stage finds the old slope and the second the new."""
    if (now := motion.switching) is None:
        return None
    slack = jnp.where(now.is_due & (stage > 0), now.slack, jnp.inf)
    return Held(jnp.where(stage != 0, now.modes, now.before), now.gauges, slack)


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
