"""The batched kernels: a Newton step on many orbits, and their multipliers."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept
from ddesweep.kernels.compiled.cycles import krylov
from ddesweep.kernels.compiled.cycles.equations import Linear, field, linearised
from ddesweep.kernels.compiled.cycles.marching import PeriodMap, Shape, balance
from ddesweep.kernels.compiled.cycles.scheme import MOST_TURN, Orbit
from ddesweep.kernels.compiled.elementary import Split
from ddesweep.kernels.model.system import System
from ddesweep.kernels.shapes import Array, Float, Mask, Reals, States


class Step(NamedTuple):
    """Newton's."""

    values: Float[Array, "n N d lanes"]
    stretch: Reals  # of ln T
    residual: Reals  # of the linear system, relative to its right side


class Ritz(NamedTuple):
    """Approximate multipliers [m, lanes], in no order."""

    values: Split
    residuals: Float[Array, "m lanes"]
    witness: Split  # [entries, m, lanes]: a few values of each eigenfunction, at edges of the mesh
    is_resolved: Mask  # no disturbance is too fast for the mesh


def _linear(system: System, shape: Shape, orbit: Orbit) -> Linear:
    return linearised(system, orbit, partial(field, system), shape.depth, shape.constant)


def newton_step(system: System, shape: Shape, forced: bool, orbit: Orbit, scale: States) -> Step:
    """The change that makes the linearised solution periodic, by Arnoldi's method on the period map.

    Unless the period is `forced` it is one more unknown, and the change is at right angles to the motion.
    """
    linear = kept(_linear(system, shape, orbit))
    period_map = PeriodMap(
        system, shape, linear, scale, -jnp.stack([linear.residual, linear.stretch])
    )
    motion = period_map.past_of(linear.motion / orbit.widths[:, None] / scale[:, None, None])
    motion = motion / jnp.sqrt((motion * motion).sum(axis=0) + 1e-300)
    zero, unit = jnp.zeros_like(orbit.period), np.sqrt(period_map.length)

    def advanced(vector: Array, share: float) -> tuple[Array, Array]:
        later, values = period_map(vector[:-1], jnp.stack([zero + share, vector[-1] / unit]))
        last = zero if forced else vector[-1] - (motion * vector[:-1]).sum(axis=0)
        return jnp.concatenate([later, last[None]]), values

    right, _ = advanced(jnp.zeros((period_map.length + 1, len(zero))), 1.0)
    basis, columns, norm = krylov.arnoldi(
        lambda vector: advanced(vector, 0.0)[0], right, min(shape.steps, len(right))
    )
    weights, first_row = (
        part.real for part in krylov.nearly_null(columns, Split(zero[None] + 1, zero[None]))
    )
    vector = (basis[:-1] * weights).sum(axis=0) * (-norm / first_row)
    values = jnp.moveaxis(advanced(vector, 1.0)[1], 0, 1) * scale[:, None, None]
    return Step(values, vector[-1] / unit, jnp.abs(columns[-1, -1] * weights[-1, 0] / first_row[0]))


def projection(
    system: System, shape: Shape, orbit: Orbit, scale: States
) -> tuple[Array, Array, Mask]:
    """The period map on a Krylov space, a few entries of its basis, and whether the mesh resolves all disturbances."""
    linear = kept(_linear(system, shape, orbit))
    units, is_resolved = balance(system, linear.jacobian[..., ::3, :], MOST_TURN, scale)
    period_map = PeriodMap(system, shape, linear, units, jnp.zeros((0, *orbit.values.shape)))
    # Each degree starts elsewhere, so that the two share no blind spot.
    start = np.random.default_rng(orbit.degree).normal(
        size=(period_map.length, 1)
    ) + jnp.zeros_like(orbit.period)
    none = jnp.zeros((0, len(orbit.period)))
    basis, columns, _ = krylov.arnoldi(
        lambda past: period_map(past, none)[0], start, min(shape.steps, len(start))
    )
    size, stored = len(scale), period_map.stored[:1]
    earlier = basis[:-1, period_map.kept_nodes - 1 - orbit.degree, None][
        :, : len(stored) * bool(shape.depth)
    ]
    entries = jnp.concatenate(
        [basis[:-1, -size:] * units, earlier * units[stored[: earlier.shape[1]]]], axis=1
    )
    return columns, entries, is_resolved


def ritz_pairs(columns: Array, entries: Array, is_resolved: Mask) -> Ritz:
    """From a `projection`. No model or mesh goes into this, so it is compiled once for all."""
    values = krylov.roots(krylov.characteristic(columns))
    vectors, first_row = krylov.nearly_null(columns, values)
    residuals = (
        Split(vectors.real[-1], vectors.imag[-1]).size() * columns[-1, -1] + first_row.size()
    )
    witness = Split(*((entries[:, :, None] * part[:, None]).sum(axis=0) for part in vectors))
    return Ritz(values, residuals, witness, is_resolved)
