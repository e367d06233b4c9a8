"""Carries a disturbance through one period, an interval at a time, in every lane.

Its past is a vector: the delayed states at the nodes of the last few periods, and then every state now.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept, kept_sum, namespace, row_of, with_row
from ddesweep.kernels.compiled.cycles.equations import Linear, input_states
from ddesweep.kernels.compiled.cycles.scheme import scheme
from ddesweep.kernels.model.system import System
from ddesweep.kernels.shapes import Array, Float, Mask, States


def eliminated(whole: Array) -> Array:
    """[k, columns, ...]: A⁻¹B from [A B], by Gauss and Jordan with no pivoting, which no unit affects.

    A small pivot spoils one degree's answer and not the other's, so the check sees it.
    """
    rows = np.arange(len(whole)).reshape(-1, *[1] * (whole.ndim - 1))
    for k in range(len(whole)):
        pivot = kept(whole[k, 1:] / whole[k, 0])
        whole = kept(namespace(whole).where(rows == k, pivot, whole[:, 1:] - whole[:, :1] * pivot))
    return whole


def solved_at_nodes(parts: Sequence[Array]) -> Float[Array, "n d columns lanes"]:
    """`eliminated` for the columns of `parts`, each [n, d, ..., lanes], in a form that compiles quickly."""
    size, degree, *_, lanes = parts[0].shape
    rows = np.arange(degree)[:, None, None]
    flat = [part.reshape(size, degree, math.prod(part.shape[2:-1]), lanes) for part in parts]

    def pivoted(k: Array, block: Array) -> Array:
        row = row_of(block, k)
        pivot = kept(row * kept(1 / row_of(row, k)))
        return jnp.where(rows == k, pivot, block - kept(row_of(block, k, axis=1))[:, None] * pivot)

    whole = jnp.concatenate(flat, axis=2)
    # The first state's rows are solved, taken out of the others in one pass, and moved to the end.
    for _ in range(size):
        whole = kept(whole)
        block = kept(jax.lax.fori_loop(0, degree, pivoted, whole[0])[:, degree:])
        taken = sum(whole[1:, :, k, None] * block[k] for k in range(degree))
        whole = jnp.concatenate([kept(whole[1:, :, degree:] - taken), block[None]])
    return whole


def balance(
    system: System, jacobian: Array, turn: float | Array, scale: States
) -> tuple[States, Mask]:
    """Units from `scale` upwards in which no state drives another hard, and whether nothing can turn by `turn` an interval.

    Gᵢⱼ bounds the gain from state j to state i at that frequency, for `jacobian` [n, n + reads, ..., lanes]. Every
    loop's gain is under 1 just if (I − G)·units = scale has a positive solution.
    """
    size, states = len(jacobian), input_states(system)
    xp, eye = namespace(jacobian), np.eye(size).reshape(size, size, *[1] * (jacobian.ndim - 2))
    damping = xp.stack([xp.maximum(-jacobian[i, i], 0.0) for i in range(size)])
    terms = xp.abs(jacobian)
    whole = xp.stack(
        [sum(terms[:, k] for k in np.flatnonzero(states == j)) for j in range(size)], axis=1
    )
    gains = (whole - eye * damping[:, None]) / xp.sqrt(turn * turn + damping * damping)[:, None]
    right = scale.reshape(size, 1, *[1] * (jacobian.ndim - 3), -1) + 0 * gains[:, :1]
    units = eliminated(xp.concatenate([eye - gains, right], axis=1)).reshape(
        size, -1, scale.shape[-1]
    )
    return units.max(axis=1), (units > 0).all(axis=(0, 1))


def fed_states(system: System) -> np.ndarray:
    """Those whose equations read the past."""
    return np.flatnonzero(system.pattern[1:].any(axis=(0, 2)))


def response(
    system: System, shown: np.ndarray, jacobian: Array, sources: Array, own: Array
) -> Array:
    """[inputs, outputs, lanes] of one interval, whose `jacobian` is [n, n + reads, d, lanes].

    The inputs are its left end, what the past adds to each fed state at each node, and the factors of
    `sources` [k, n, d, lanes]. The outputs are its right end, and the states `shown` at each node.
    `own` [reads, d, d, lanes] weighs the interval's own nodes in each read.
    """
    size, _, degree, lanes = jacobian.shape
    slopes, same, eye = scheme(degree).slopes, np.eye(degree), np.eye(size)
    now = same[:, None, :, None] * jacobian[:, :size].swapaxes(1, 2)[:, :, :, None]
    matrix = np.einsum("ij,ab->iajb", eye, slopes[:, 1:])[..., None] - now
    for read, state in enumerate(input_states(system)[size:]):
        terms = jacobian[:, size + read, :, None] * own[read]
        matrix -= eye[state][:, None, None] * terms[:, :, None]
    left = -np.einsum("ij,a->iaj", eye, slopes[:, 0])[..., None] + jnp.zeros(lanes)
    fed = np.einsum("ij,ab->iajb", eye[:, fed_states(system)], same)[..., None] + jnp.zeros(lanes)
    rows = np.arange(size * degree).reshape(size, degree)
    solved = solved_at_nodes((matrix, left, fed, jnp.moveaxis(sources, 0, 2)))
    return solved.reshape(rows.size, -1, lanes)[np.append(rows[:, -1], rows[shown])].swapaxes(0, 1)


class PeriodMap:
    """For the equations `linear` with the states in `units`, and with `sources` [k, n, N, d, lanes] added to them."""

    def __init__(
        self, system: System, depth: int, linear: Linear, units: States, sources: Array
    ) -> None:
        self.size, self.count, self.degree, self.lanes = linear.motion.shape
        states, fed = input_states(system), fed_states(system)
        self.stored, slots = np.unique(states[self.size :], return_inverse=True)
        self.kept_nodes = depth * self.count * self.degree + 1
        self.length = len(self.stored) * self.kept_nodes + self.size
        # Newton's method wants every value, and the multipliers only those that are read again.
        self.shown = np.arange(self.size) if len(sources) else self.stored
        jacobian = linear.jacobian * (units[states] / units[:, None])[:, :, None, None]
        first, weights = linear.reads
        # Where a delay is shorter than the interval, the interval reads itself.
        own = first == (np.arange(self.count) * self.degree - 1)[:, None, None]
        parts = (
            jnp.moveaxis(jacobian, 2, 0),
            jnp.moveaxis(sources / units[:, None, None], 2, 0),
            jnp.transpose(jnp.where(own, weights[1:], 0.0), (2, 1, 3, 0, 4)),
        )
        self.responses = jax.lax.map(lambda part: response(system, self.shown, *part), parts)
        rows = slots[:, None, None, None] * (self.kept_nodes + self.count * self.degree)
        cells = ((rows + self.kept_nodes + first) * self.lanes + np.arange(self.lanes)).astype(
            "int32"
        )
        self.cells, self.weights, self.gains = kept(
            (
                cells.swapaxes(0, 1),
                jnp.moveaxis(weights, 2, 0),
                jnp.transpose(jacobian[fed, self.size :], (2, 1, 0, 3, 4)),
            )
        )

    def past_of(self, values: Array) -> Float[Array, "length lanes"]:
        """The vector for periodic `values` [n, N, d, lanes]."""
        flat = values.reshape(self.size, -1, self.lanes)
        nodes = np.arange(-self.kept_nodes, 0) % flat.shape[1]
        return jnp.concatenate([flat[self.stored][:, nodes].reshape(-1, self.lanes), flat[:, -1]])

    def __call__(self, past: Array, factors: Array) -> tuple[Array, Array]:
        """The past one period later, and the values on the way [N, shown, d, lanes]. `factors` is [k, lanes]."""
        size, degree, lanes, stored = self.size, self.degree, self.lanes, len(self.stored)
        known = past[:-size].reshape(stored, self.kept_nodes, lanes)
        record = jnp.concatenate([known, jnp.zeros((stored, self.count * degree, lanes))], axis=1)

        def interval(carry: tuple[Array, Array], number: Array) -> tuple[Any, Array]:
            state, record = carry
            fed = self._fed(record, number)
            given = (*state, *fed.reshape(-1, lanes), *factors)
            found = kept_sum(_at(self.responses, number, k) * each for k, each in enumerate(given))
            values = found[size:].reshape(len(self.shown), degree, lanes)
            again = kept(values[np.searchsorted(self.shown, self.stored)])
            record = with_row(record, self.kept_nodes + number * degree, again, axis=1)
            return (found[:size], record), values

        start = past[-size:], record
        (state, record), values = jax.lax.scan(interval, start, np.arange(self.count))
        later = record[:, self.count * degree :].reshape(stored * self.kept_nodes, lanes)
        return jnp.concatenate([later, state]), values

    def _fed(self, record: Array, number: Array) -> Float[Array, "fed d lanes"]:
        """The interval's own nodes are still zero in the `record`, and are in its response."""
        cells, flat = row_of(self.cells, number), record.ravel()
        if not len(cells):
            return jnp.zeros((0, self.degree, self.lanes))
        reads = kept_sum(
            _at(self.weights, number, k)
            * flat[k * self.lanes :]
            .at[cells]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
            for k in range(self.degree + 1)
        )
        return kept_sum(_at(self.gains, number, k) * read for k, read in enumerate(reads))


def _at(array: Array, number: Array, k: int) -> Array:
    """array[number, k], in one step, which XLA reads in place."""
    corner, sizes = (number, *np.array([k] + [0] * (array.ndim - 2))), (1, 1, *array.shape[2:])
    return jax.lax.dynamic_slice(array, corner, sizes, allow_negative_indices=False)[0, 0]
