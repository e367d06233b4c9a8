"""Carries a disturbance through one period, an interval at a time, in every lane.

Its past is a vector: the delayed states at the nodes of the last few periods, and then every state now.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept, namespace, row_of
from ddesweep.kernels.compiled.cycles.equations import Linear, input_states
from ddesweep.kernels.compiled.cycles.scheme import scheme
from ddesweep.kernels.model.system import System
from ddesweep.kernels.shapes import Array, Float, Mask, States


class Shape(NamedTuple):
    """What a kernel is compiled for, besides its model and its mesh's size."""

    depth: int  # the periods that the longest delay reaches back
    steps: int  # of Arnoldi's method
    constant: bool = False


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
    rows = np.arange(size * degree)[:, None, None]
    whole = jnp.concatenate(
        [part.reshape(len(rows), part.size // (len(rows) * lanes), lanes) for part in parts], axis=1
    )
    for first in range(0, len(rows), degree):

        def step(k: Array, whole: Array, first: int = first) -> Array:
            row = row_of(whole, first + k)
            pivot = kept(row * kept(1 / row_of(row, k)))
            column = kept(row_of(whole, k, axis=1))[:, None]
            return jnp.where(rows == first + k, pivot, whole - column * pivot)

        whole = jax.lax.fori_loop(0, degree, step, kept(whole))[:, degree:]
    return whole.reshape(size, degree, -1, lanes)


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


def response(
    states: np.ndarray, shown: np.ndarray, jacobian: Array, sources: Array, own: Array
) -> Array:
    """[outputs, inputs, lanes] of one interval, whose `jacobian` is [n, n + reads, d, lanes].

    The inputs are its left end, each read at each node, and the factors of `sources` [k, n, d, lanes]. The
    outputs are its right end, and the states `shown` at each node. `own` [reads, d, d, lanes] weighs the
    interval's own nodes in each read, and `states` are those of the inputs.
    """
    size, _, degree, lanes = jacobian.shape
    slopes, same, eye = scheme(degree).slopes, np.eye(degree)[:, None, :, None], np.eye(size)
    blocks = same * jacobian.swapaxes(1, 2)[:, :, :, None]  # [state, node, input, node, lanes]
    matrix = np.einsum("ij,ab->iajb", eye, slopes[:, 1:])[..., None] - blocks[:, :, :size]
    for read, state in enumerate(states[size:]):
        matrix -= (
            eye[state][:, None, None] * (jacobian[:, size + read, :, None] * own[read])[:, :, None]
        )
    left = -np.einsum("ij,a->iaj", eye, slopes[:, 0])[..., None] + jnp.zeros(lanes)
    rows = np.arange(size * degree).reshape(size, degree)
    parts = (matrix, left, blocks[:, :, size:], jnp.moveaxis(sources, 0, 2))
    return solved_at_nodes(parts).reshape(rows.size, -1, lanes)[np.append(rows[:, -1], rows[shown])]


class PeriodMap:
    """For the equations `linear` with the states in `units`, and with `sources` [k, n, N, d, lanes] added to them."""

    def __init__(
        self, system: System, shape: Shape, linear: Linear, units: States, sources: Array
    ) -> None:
        self.size, self.count, self.degree, self.lanes = linear.motion.shape
        self.reads, states = linear.reads, input_states(system)
        self.stored, self.slots = np.unique(states[self.size :], return_inverse=True)
        self.kept_nodes = shape.depth * self.count * self.degree + 1
        self.length = len(self.stored) * self.kept_nodes + self.size
        # Newton's method wants every value, and the multipliers only those that are read again.
        self.shown = np.arange(self.size) if len(sources) else self.stored
        jacobian = linear.jacobian * (units[states] / units[:, None])[:, :, None, None]
        parts = (
            jnp.moveaxis(jacobian, 2, 0),
            jnp.moveaxis(sources / units[:, None, None], 2, 0),
            self._own_weights(),
        )
        self.responses = jax.lax.map(lambda part: response(states, self.shown, *part), parts)

    def _own_weights(self) -> Float[Array, "N reads d d lanes"]:
        """Of the interval's own nodes in each read, where a delay is shorter than the interval."""
        own = self.reads.first == (np.arange(self.count) * self.degree - 1)[:, None, None]
        return jnp.transpose(jnp.where(own, self.reads.weights[1:], 0.0), (2, 1, 3, 0, 4))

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

        def interval(
            carry: tuple[Array, Array], inputs: Array
        ) -> tuple[tuple[Array, Array], Array]:
            (state, record), (number, response) = carry, inputs
            given = kept(jnp.concatenate([state, *self._read(record, number), factors]))
            found = kept(sum(response[:, k] * given[k] for k in range(len(given))))
            values = found[size:].reshape(len(self.shown), degree, lanes)
            again = (
                values[np.searchsorted(self.shown, self.stored)]
                if len(self.shown) > stored
                else values
            )
            record = jax.lax.dynamic_update_slice_in_dim(
                record, again, self.kept_nodes + number * degree, 1
            )
            return (found[:size], record), values

        (state, record), values = jax.lax.scan(
            interval, (past[-size:], record), (np.arange(self.count), self.responses)
        )
        later = record[:, self.count * degree :].reshape(stored * self.kept_nodes, lanes)
        return jnp.concatenate([later, state]), values

    def _read(self, record: Array, number: Array) -> list[Array]:
        """[reads][d, lanes]. The interval's own nodes are still zero in the `record`, and are in its response."""
        rows = (
            self.slots[:, None, None] * record.shape[1]
            + self.kept_nodes
            + self.reads.first[:, number]
        )
        cells, flat = rows * self.lanes + np.arange(self.lanes), record.ravel()
        weights = self.reads.weights[:, :, number]
        return list(
            sum(
                weight
                * flat.at[cells + k * self.lanes].get(
                    mode="promise_in_bounds", wrap_negative_indices=False
                )
                for k, weight in enumerate(weights)
            )
        )
