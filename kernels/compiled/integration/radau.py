"""One attempt at an implicit step: collocation by a quartic at Radau's four points, of order 7.

With Zᵢ the change of the state up to the point cᵢ, Newton's method solves D·Z = h·f(x + Z), where D
differentiates the quartic. A delay shorter than the step reads that same quartic, so it is part of
the equations and of their matrix M, and the step may be any number of delays long.

The error comes from the defect r = f − u′ of the quartic u between two points. In a slow state it is
about h·r, and in a fast one r over its rate. M⁻¹·h·r is both.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept, kept_sum, row_of, select
from ddesweep.kernels.compiled.cycles.marching import balance
from ddesweep.kernels.compiled.cycles.scheme import scheme
from ddesweep.kernels.compiled.elementary import combination, horner
from ddesweep.kernels.compiled.integration.attempts import (
    NODES,
    Attempt,
    at_each,
    finite_tangents,
    gauge_samples,
    held_in,
    tangent_jumps,
)
from ddesweep.kernels.compiled.integration.guesses import moment_at
from ddesweep.kernels.compiled.integration.history import Window, delayed, pick, value_at
from ddesweep.kernels.compiled.integration.sides import Moment, slopes
from ddesweep.kernels.compiled.integration.tolerances import instant, largest, smallest_sizes
from ddesweep.kernels.compiled.integration.types import (
    FLOOR,
    POWERS,
    RESOLVED_TURN,
    Controls,
    Inputs,
    Motion,
    Segment,
    Setup,
)
from ddesweep.kernels.shapes import Array, Float, Mask, Reals, States, Vectors

MOST_GROWTH, WORTH_OVERLAPPING = 3.0, 1.0

_STAGES = POWERS - 1
_POINTS, _SLOPES = scheme(_STAGES).nodes[1:], scheme(_STAGES).slopes[:, 1:]
_TO_POWERS = np.linalg.inv(_POINTS[:, None] ** np.arange(1, POWERS))
_BETWEEN = 0.6  # where the quartic errs most
_ERROR_STAGE = 1  # in a slow state this gives 0.41·h·r, and the error is about half of that
_SETTLED = 0.02  # of rtol: what Newton's method may leave
_NOISE = 1e-3  # of rtol: a correction this small says nothing of the rate of convergence
_REMAINDER_WEIGHT = 10  # unlike the quartic's error, what Newton's method leaves is carried on
_WHOLLY_NEW = 0.1  # of a state
_MOST_ITERATIONS = 10
_FEW_STATES = 8  # up to which the lanes are eliminated together


class _Collocated:
    """What the equations read at some `shares` of a step, for its stages' `changes` [4, v, n, lanes]."""

    def __init__(
        self, setup: Setup, inputs: Inputs, motion: Motion, rows: Window, end: Reals, shares: list
    ) -> None:
        self.setup, self.motion, length = setup, motion, end - motion.time
        self.shares, self.states = np.array(shares), setup.reads[:, 1]
        self.times = jnp.stack([end if s == 1 else motion.time + s * length for s in shares])
        self.lags = lags = pick(inputs.delays, setup.reads[:, 0])
        own = (motion.time + lags < self.times[:, None]) | (lags == 0)
        places = kept(self.shares[:, None, None] - jnp.where(lags == 0, 0.0, lags / length))
        # [4, times, reads, lanes]: of each stage in a read of the step itself
        self.weights = kept(jnp.stack([jnp.where(own, each, 0.0) for each in _basis(places)]))
        past = delayed(setup, inputs, rows, motion.time, self.times) if len(lags) else 0.0
        self.base = kept(jnp.where(own[:, None], pick(motion.state, self.states), past))

    def moment(self, node: int, changes: Array) -> Moment:
        share, read = self.shares[node], pick(changes, self.states)
        weights = share == _POINTS if share in _POINTS else _basis(share)
        state = self.motion.state + combination(np.array(weights, float), list(changes))
        reads = self.base[node] + sum(self.weights[k, node] * read[k] for k in range(_STAGES))
        return moment_at(self.setup, self.motion, self.times[node], self.lags, state, reads)


def _basis(place: Array) -> list[Array]:
    """The weight of each stage in the quartic at `place`."""
    return [place * horner(list(column), place) for column in _TO_POWERS.T]


class _Newton(NamedTuple):
    changes: Float[Array, "4 v n lanes"]
    remainder: Vectors  # about how far they still are from the solution
    size: Reals  # of the last correction, in tolerances
    going: Mask


def attempt(
    setup: Setup, controls: Controls, inputs: Inputs, motion: Motion, past: Window, end: Reals
) -> Attempt:
    """Steps from `motion.time` to `end`."""
    length, last = end - motion.time, _STAGES - 1
    shares = [*_POINTS, _BETWEEN, *[0.0, *NODES[:-1]] * setup.switched]
    reader = _Collocated(setup, inputs, motion, past, end, shares)

    def sides(moment: Moment, stage: int = -1) -> tuple[Vectors, Any]:
        slope, reading = slopes(setup, inputs.parameters, moment, held_in(motion, stage))
        return finite_tangents(setup, slope)[0], reading

    def stages(changes: Array) -> list[Moment]:
        return [reader.moment(node, changes) for node in range(_STAGES)]

    guess = _predicted(motion, reader.times[:_STAGES])
    jacobians = kept(at_each(lambda each: _jacobian(setup, inputs, motion, each), stages(guess)))
    inverse = _inverse(_matrix(setup, length * jacobians, reader.weights[:, :_STAGES]))
    sizes = jnp.maximum(jnp.abs(motion.state[0]), smallest_sizes(setup, controls, inputs, motion))
    is_log = np.isin(np.arange(len(sizes)), setup.logs)[:, None]

    def corrected(carry: tuple[Array, _Newton]) -> tuple[Array, _Newton]:
        number, now = carry
        rates = at_each(lambda each: sides(each)[0], stages(now.changes))
        own = jnp.stack([combination(row, list(now.changes)) for row in _SLOPES])
        step = _applied(inverse, kept(length * rates - own))
        changes = now.changes + step
        rise, remainder = jnp.abs(changes[last, 0]), jnp.abs(step).max(axis=0)
        scale = controls.rtol * jnp.where(is_log, 1.0, sizes + rise) + controls.atol
        scale += instant(controls, motion.time) * rise / (length + 1e-300) + 1e-3 * FLOOR
        size = kept(largest(remainder[0] / scale))
        rate = jnp.where(number > 0, jnp.minimum(size / (now.size + _NOISE), 1.0), 1.0)
        # From zero, each iteration may only just reach one more state of a chain.
        is_filling = size * controls.rtol > _WHOLLY_NEW
        going = (number == 0) | (size * rate > _SETTLED) & ((rate < 1) | is_filling)
        later = _Newton(changes, remainder * rate, size, going)
        return number + 1, kept(select(now.going, later, now))

    first = _Newton(guess, jnp.zeros_like(motion.state), 0 * length, length > 0)
    changes, remainder, *_ = jax.lax.while_loop(
        lambda carry: (carry[0] < _MOST_ITERATIONS) & carry[1].going.any(), corrected, (0, first)
    )[1]

    powers = kept([combination(row, list(changes)) for row in _TO_POWERS])
    rises = [(power + 1) * each for power, each in enumerate(powers)]
    between, reading = sides(reader.moment(_STAGES, changes))
    defect = kept(length * between - horner(rises, _BETWEEN))
    error = _applied(inverse[_ERROR_STAGE, None], jnp.stack([defect] * _STAGES))[0]
    per_length = 1 / length
    coefficients = [each * per_length ** (power + 1) for power, each in enumerate(powers)]

    # An attempt of no length finds the slope: that of the start, or those on both sides of a switch.
    here, jump = reader.moment(last, changes), None
    if setup.switched:
        old, new = (sides(here, stage)[0] for stage in (0, 1))
        jump = new[0] - old[0]
        if setup.tangents:
            jumps = jnp.where(length > 0, 0.0, tangent_jumps(motion, old, new))
            changes = changes + jumps * (_POINTS == 1)[:, None, None, None]
            here = reader.moment(last, changes)
        between, reading = sides(here, 2)
    # Those of Newton's method are at the guess, which can be far from the solution.
    nothing, jacobian = jnp.zeros_like(motion.state), kept(_jacobian(setup, inputs, motion, here))
    tried = Attempt(
        state=kept(motion.state + changes[last]),
        # The quartic's own slope, since f would magnify a fast state's error by its rate.
        slope=kept(jnp.where(length > 0, sum(rises) * per_length, between)),
        error=kept(jnp.abs(error) + _REMAINDER_WEIGHT * remainder),
        segment=Segment(motion.time, kept(jnp.stack([motion.state, *coefficients]))),
        guess_error=jnp.zeros_like(reader.base[0]),
        probe=(nothing, nothing),
        bulge=jnp.where(length > 0, jnp.abs(coefficients[-1][0]) * length**3, 0.0),
        singular=jnp.zeros(setup.lanes, bool),
        jacobian=jacobian,
        is_doubtful=_may_hide_growth(setup, length * jacobian),
    )
    if not setup.switched:
        return tried
    moments = [reader.moment(node, changes) for node in range(_STAGES + 1, len(shares))]
    samples = gauge_samples(setup, inputs, motion, [*moments, here], None)
    return tried._replace(reading=kept(reading), samples=samples, jump=jump, moment=here)


def _predicted(motion: Motion, times: Array) -> Array:
    """The solution goes on along its latest quartic, and the tangents, which are linear, along their slopes."""
    forecast = motion.implicit.forecast
    own = value_at(forecast, times[:, None, None]) - value_at(forecast, motion.time)
    return kept(jnp.concatenate([own, (times - motion.time)[:, None, None] * motion.slope[1:]], 1))


def _jacobian(setup: Setup, inputs: Inputs, motion: Motion, moment: Moment) -> Array:
    """[n, n + reads, lanes], as the slopes of one tangent for each input."""
    size, count = len(moment.state[0]), len(moment.state[0]) + len(setup.reads)
    units = np.eye(count)[..., None] + jnp.zeros(setup.lanes)
    moment = moment._replace(
        state=jnp.concatenate([moment.state[:1], units[:, :size]]),
        reads=jnp.concatenate([moment.reads[:1], units[:, size:]]),
    )
    columns = slopes(replace(setup, tangents=count), inputs.parameters, moment, held_in(motion, -1))
    return jnp.nan_to_num(columns[0][1:], posinf=0, neginf=0).swapaxes(0, 1)


def _matrix(setup: Setup, jacobians: Array, weights: Array) -> Float[Array, "4 n 4 n lanes"]:
    """M, from h times the `jacobians` [4, n, n + reads, lanes] and the reads' `weights` [4, 4, reads, lanes]."""
    size = jacobians.shape[1]
    same, eye = np.eye(_STAGES)[:, None, :, None, None], np.eye(size)
    matrix = np.einsum("ik,ab->iakb", _SLOPES, eye)[..., None]
    matrix = matrix - same * jacobians[:, :, None, :size]
    if size > _FEW_STATES:
        reads = (jacobians[:, :, size:], weights, eye[setup.reads[:, 1]])
        return matrix - jnp.einsum("iarl,kirl,rb->iakbl", *reads)
    for read, state in enumerate(setup.reads[:, 1]):
        terms = jacobians[:, :, None, size + read] * weights[:, :, read].swapaxes(0, 1)[:, None]
        matrix -= terms[:, :, :, None] * eye[state][:, None]
    return matrix


def _inverse(matrix: Array) -> Float[Array, "4 n 4n lanes"]:
    """Of few states by Gauss and Jordan with no pivoting, which no unit affects.

    A small pivot only keeps Newton's method from converging, and then the step is shortened.
    """
    _, size, *_, lanes = matrix.shape
    count = _STAGES * size
    whole, rows = kept(matrix.reshape(count, count, lanes)), np.arange(count)[:, None]

    def pivoted(k: Array, block: Array) -> Array:
        row, column = kept((row_of(block, k), row_of(block, k, axis=1)))
        pivot = kept(jnp.where(rows == k, 1.0, row) / row_of(row, k))
        others = jnp.where(rows == k, 0.0, block) - column[:, None] * pivot
        return jnp.where(rows[:, None] == k, pivot, others)

    if size <= _FEW_STATES:
        whole = jax.lax.fori_loop(0, count, pivoted, whole)
    else:
        scale = jnp.abs(whole).max(axis=1)
        whole = jnp.linalg.inv(jnp.moveaxis(whole / scale[:, None], -1, 0))
        whole = jnp.moveaxis(whole, 0, -1) / scale
    return kept(whole.reshape(_STAGES, size, count, lanes))


def _applied(inverse: Array, right: Array) -> Array:
    """[stages, v, n, lanes], for those stages' rows of the `inverse` and the `right` sides [4, v, n, lanes]."""
    flat = right.swapaxes(1, 2).reshape(-1, *right.shape[1::2])
    if right.shape[2] > _FEW_STATES:
        return jnp.einsum("iakl,kvl->ival", inverse, flat)
    return kept_sum(inverse[:, None, :, k] * flat[k, :, None] for k in range(len(flat)))


def _may_hide_growth(setup: Setup, jacobian: Array) -> Mask:
    """False where no root right of the axis can turn or grow by `RESOLVED_TURN` in the step, whatever the delays."""
    ones: States = jnp.ones((len(jacobian), setup.lanes))
    if len(jacobian) > _FEW_STATES:
        return ones[0] > 0
    return ~balance(setup.system, jacobian, RESOLVED_TURN, ones)[1]
