"""The batched kernels: a Newton step on many orbits and their multipliers, from one Krylov space."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept
from ddesweep.kernels.compiled.cycles import krylov
from ddesweep.kernels.compiled.cycles.equations import field, input_states, is_at_rest, linearised
from ddesweep.kernels.compiled.cycles.marching import PeriodMap, balance
from ddesweep.kernels.compiled.cycles.scheme import MOST_TURN, Orbit, node_phases
from ddesweep.kernels.compiled.elementary import Split
from ddesweep.kernels.model.system import System
from ddesweep.kernels.shapes import Array, Float, Mask, Reals, States

_STIR, _MOST_STIR = 1e-3, 1e-9  # of the defect, and of the swings


class Shape(NamedTuple):
    """What a kernel is compiled for, besides its model and its mesh's size."""

    depth: int  # the periods that the longest delay reaches back
    steps: int  # of Arnoldi's method
    forced: bool
    constant: bool


class Projection(NamedTuple):
    """The period map on a Krylov space, without the trivial multiplier."""

    columns: krylov.Hessenberg
    entries: Float[Array, "m entries lanes"]  # a few values of the basis, at edges of the mesh
    is_resolved: Mask  # the mesh covers the period, and no disturbance is too fast for it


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


def projected(
    system: System, shape: Shape, orbit: Orbit, scale: States
) -> tuple[Projection, Step | None]:
    """A `constant` orbit takes no step.

    With M the period map and b what the residual adds to it, the change w solves w = Mw + b. A free period
    grows by the share δ: then w = Mw + b + δ·u′, where δ keeps w across the motion u′. That turns the trivial
    multiplier into 0 and leaves the others. In phases, the change is w + δ·s·u′.
    """
    linear = kept(linearised(system, orbit, partial(field, system), shape.depth, shape.constant))
    units, is_resolved = balance(system, linear.jacobian[..., ::3, :], MOST_TURN, scale)
    units, zero = kept(jnp.where(is_resolved, units, scale)), jnp.zeros_like(orbit.period)
    sources = -linear.residual[None][: 1 - shape.constant]
    period_map = PeriodMap(system, shape.depth, linear, units, sources)
    motion = (linear.motion + linear.residual) / orbit.widths[:, None]
    # Only at the edges, and in the caller's units, so that both degrees mean the same direction.
    across = motion * (units / scale**2)[:, None, None] * np.eye(orbit.degree)[-1, :, None]
    along, across = map(period_map.past_of, (motion / units[:, None, None], across))
    along, across = kept((along, across / (along * across).sum(axis=0)))

    def advanced(past: Array, share: Array) -> tuple[Array, Array, Reals]:
        later, values = period_map(past, jnp.full(sources.shape[:1] + zero.shape, share))
        if shape.forced:
            return later, values, zero
        stretch = kept(-(across * later).sum(axis=0))
        return later + stretch * along, values, stretch

    # Each degree starts elsewhere, so that the two share no blind spot, such as a symmetry makes.
    random = np.random.default_rng(orbit.degree).normal(size=(period_map.length, 1))
    start = random / np.linalg.norm(random) + zero
    if not shape.constant:
        defect = kept(advanced(0 * start, 1.0)[0])
        stir = kept(jnp.clip(_STIR * jnp.sqrt((defect * defect).sum(axis=0)), 1e-30, _MOST_STIR))
        start = defect + stir * start
    basis, columns, norm = krylov.arnoldi(
        lambda past: advanced(past, 0.0)[0], kept(start), min(shape.steps, len(start))
    )
    entries = [basis[:-1, -len(scale) :] * units]
    for state in period_map.stored[:1]:
        entries.append(basis[:-1, period_map.kept_nodes - 1 - orbit.degree, None] * units[state])
    is_resolved &= orbit.covers_period
    if shape.constant:  # no Newton step would show that it is not a solution
        rates, jacobian, inputs = (
            part.reshape(*part.shape[:-3], -1, len(zero))
            for part in (linear.motion, linear.jacobian, orbit.values[input_states(system)])
        )
        is_resolved &= is_at_rest(rates, jacobian, inputs)
    projection = Projection(columns, jnp.concatenate(entries, axis=1), is_resolved)
    if shape.constant:
        return projection, None
    (weights, _), (first_row, _) = krylov.nearly_null(columns, Split(zero[None] + 1, zero[None]))
    _, values, stretch = advanced(
        kept((basis[:-1] * weights).sum(axis=0) * (-norm / first_row)), 1.0
    )
    values = jnp.moveaxis(values, 0, 1) * units[:, None, None]
    values += stretch * node_phases(orbit.edges, orbit.degree) * motion
    return projection, Step(
        values, stretch, jnp.abs(columns[-1, -1] * weights[-1, 0] / first_row[0])
    )


def ritz_pairs(columns: Array, entries: Array) -> Ritz:
    """From a `Projection`. No model or mesh goes into this, so it is compiled once for all."""
    values = krylov.roots(krylov.characteristic(columns))
    vectors, first_row = krylov.nearly_null(columns, values)
    residuals = (
        Split(vectors.real[-1], vectors.imag[-1]).size() * columns[-1, -1] + first_row.size()
    )
    witness = Split(*((entries[:, :, None] * part[:, None]).sum(axis=0) for part in vectors))
    return Ritz(values, residuals, witness)
