"""One attempt at a step: Dormand and Prince's pair of orders 5 and 4, with its quartic."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept, row_of, with_row
from ddesweep.kernels.compiled.elementary import combination
from ddesweep.kernels.compiled.integration.attempts import (
    NODES,
    Attempt,
    finite_tangents,
    gauge_samples,
    held_in,
    tangent_jumps,
)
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
from ddesweep.kernels.shapes import Array, Mask, Reals, Vectors

MOST_GROWTH, WORTH_OVERLAPPING = 5.0, 3.0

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
            state += jnp.where(number > 1, tangent_jumps(motion, rates[1], rates[2]), 0.0)
        state = kept(state)
        here = moment(number - (number > END), state)
        slope, reading = slopes(setup, inputs.parameters, here, held_in(motion, number), source)
        slope, singular = finite_tangents(setup, slope)
        return _Stage(state, kept(slope), singular, reading)

    if isinstance(past, Past):
        moment, source = looking_up, past
        rates, earlier, final = _in_a_loop(setup, stage, motion.slope, past)
    else:
        windowed, source = Windowed(setup, inputs, motion, past, times, end), None
        moment, rates, stages = windowed.moment, [motion.slope], []  # type: ignore[assignment]
        for number, weights in enumerate(_STAGES):
            stages.append(stage(number, combination(weights, rates), rates, None))
            rates.append(stages[-1].slope)
        singular = reduce(jnp.logical_or, (each.singular for each in stages))
        earlier, final = stages[-2].state, stages[-1]._replace(singular=singular)
    here, reading = moment(END, final.state), final.reading

    chord, bulge = kept((combination(_STAGES[-1], rates[:-1]), combination(_BULGE, rates)))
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
            lambda: slopes(setup, inputs.parameters, here, held_in(motion, -1), better)[0] - last,
            lambda: jnp.zeros_like(last),
        )
        guess_error = guess_effect(controls, change, final.state[0], last[0], length, ahead)
    else:
        guess_error = windowed.guess_error(segment, final.state)
    tried = Attempt(
        state=final.state,
        slope=last,
        error=kept(length * combination(_ERROR, rates)),
        segment=segment,
        guess_error=guess_error,
        probe=(final.state - earlier, rates[-1] - rates[-2]),
        bulge=jnp.abs(bulge[0]),
        singular=final.singular,
    )
    if not setup.switched:
        return tried
    inner = (moment(node, value_at(segment, times[node])) for node in range(len(NODES) - 1))
    samples = gauge_samples(setup, inputs, motion, [moment(-1, motion.state), *inner, here], source)
    jump = rates[2][0] - rates[1][0]
    return tried._replace(reading=kept(reading), samples=samples, jump=jump, moment=here)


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
