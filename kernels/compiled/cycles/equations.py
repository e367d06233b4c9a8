"""The collocation equations and their derivatives, in NumPy or in JAX.

At each node of an interval of width h, with u the states or their logarithms and g their rates,

    r = (the derivative of u across the interval) − h·T·g(t, u(s), u(s − τ/T)) = 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import namespace
from ddesweep.kernels.compiled.cycles.delayed_terms import in_time, lags_at_nodes, with_slopes
from ddesweep.kernels.compiled.cycles.scheme import (
    Orbit,
    Stencil,
    applied,
    node_phases,
    read,
    scheme,
    stencil,
)
from ddesweep.kernels.compiled.derivatives import rates_nearby
from ddesweep.kernels.compiled.elementary import EPSILON
from ddesweep.kernels.compiled.switchboard import Board, Held, Reading
from ddesweep.kernels.model.system import System
from ddesweep.kernels.shapes import Array, Bool, Float, Mask, Parameters, Reals, States

_UNROLLED_INPUTS = 12
_ROUNDINGS = 64


class Instants(NamedTuple):
    """All that the equations read, at many times."""

    inputs: Float[Array, "n+reads lanes"]  # the states now, then the delayed reads
    time: Reals
    logs: Bool[Array, "n lanes"]
    parameters: Parameters
    drifts: Array = None  # [reads, lanes]: their derivatives in time, where delays vary


class Linear(NamedTuple):
    """The equations at an orbit."""

    residual: Float[Array, "n N d lanes"]
    motion: Float[Array, "n N d lanes"]  # h·T·g
    jacobian: Float[Array, "n n+reads N d lanes"]  # of `motion`, in the inputs
    stretch: Float[Array, "n N d lanes"]  # ∂r/∂ln T
    reads: Stencil  # [reads, N, d, lanes]


def input_states(system: System) -> np.ndarray:
    """[n + reads]: the state that each input is a value of."""
    return np.concatenate([np.arange(len(system.states)), system.reads[:, 1]]).astype(int)


def rates(system: System, at: Instants, held: Held | None = None) -> tuple[States, Reading]:
    """g, and the reading of the switches."""
    size, logs = len(system.states), at.logs[input_states(system)]
    values = jnp.where(logs, jnp.exp(jnp.where(logs, at.inputs, 0.0)), at.inputs)
    board = Board(held, len(at.time))
    functions = board.functions() if system.has_switches else None
    jets = [values[size:]]
    if at.drifts is not None:
        jets.append(at.drifts * jnp.where(logs, values, 1.0)[size:])
    sides = rates_nearby(system, values[:size], jets, at.parameters, at.time, functions)
    return sides * jnp.exp(-jnp.where(at.logs, at.inputs[:size], 0.0)), board.reading()


def field(system: System, at: Instants, middle: Instants | None) -> tuple[States, Array]:
    """g and its Jacobian [n, n + reads, lanes], with each switch as it is in the `middle` of the interval."""
    held = None
    if middle is not None:
        reading = rates(system, middle)[1]
        held = Held(reading.modes, reading.gauges, jnp.full_like(reading.gauges, np.inf))

    def sides(inputs: Array) -> States:
        moved = at._replace(inputs=inputs)
        values = rates(system, moved, held)[0]
        if held and system.is_partial:  # as √x is, a branch may be undefined past its switch
            values = jnp.where(jnp.isfinite(values), values, rates(system, moved)[0])
        return values

    values, linear = jax.linearize(sides, at.inputs)

    def column(unit: Array) -> States:
        return linear(unit[:, None] + jnp.zeros_like(at.time))

    units = np.eye(len(at.inputs))
    if len(units) <= _UNROLLED_INPUTS:
        return values, jnp.stack(list(map(column, units)), axis=1)
    return values, jax.lax.map(column, units).swapaxes(0, 1)


def is_at_rest(rates: Array, jacobian: Array, inputs: Array) -> Mask:
    """Whether `rates` [n, times, lanes] are zero but for the rounding of the `inputs` [n + reads, times, lanes]."""
    xp = namespace(rates)
    terms = (xp.abs(jacobian) * xp.abs(inputs)).sum(axis=1).max(axis=1, keepdims=True)
    return xp.all(xp.abs(rates) <= _ROUNDINGS * EPSILON * terms, axis=(0, 1))


def flattened(orbit: Orbit, inputs: Array, phases: Array) -> Instants:
    """From `inputs` [n + reads, ..., lanes] at `phases` [..., lanes]."""
    xp, shape = namespace(orbit), phases.shape

    def spread(rows: Array) -> Array:
        rows = rows.reshape(len(rows), *[1] * (len(shape) - 1), shape[-1])
        return xp.broadcast_to(rows, (len(rows), *shape)).reshape(len(rows), phases.size)

    time = (phases * orbit.period).reshape(-1)
    return Instants(
        inputs.reshape(len(inputs), -1), time, spread(orbit.logs), spread(orbit.parameters)
    )


def linearised(
    system: System,
    orbit: Orbit,
    evaluate: Callable[[Instants, Instants | None], tuple[States, Array]],
    depth: int | None = None,
    constant: bool = False,
) -> Linear:
    """`evaluate` is `field`. No read is more than `depth` periods back. A `constant` orbit needs no reading."""
    xp, (size, count, degree, _) = namespace(orbit), orbit.values.shape
    phases = node_phases(orbit.edges, degree)
    lags = lags_at_nodes(system, orbit)
    cells = (None if depth is None else -depth * count, np.arange(count)[:, None, None])
    reads = with_slopes(
        orbit, stencil(orbit.edges, degree, phases - lags, cells), system.slope_reads
    )
    states = input_states(system)[size:]
    past = (
        orbit.values[states] if constant else read(orbit.values, states[:, None, None, None], reads)
    )
    inputs, middle = xp.concatenate([orbit.values, past]), None
    if system.has_switches:
        central = (
            xp.broadcast_to(part[..., degree // 2, None, :], part.shape)
            for part in (inputs, phases)
        )
        middle = flattened(orbit, *central)
    steps, at = (orbit.widths * orbit.period)[:, None], flattened(orbit, inputs, phases)
    if not system.is_plain:
        drifts = read(orbit.values, states[:, None, None, None], in_time(orbit, reads))
        at = at._replace(drifts=drifts.reshape(len(drifts), -1))
    motion, jacobian = (
        part.reshape(*part.shape[:-1], *phases.shape) * steps for part in evaluate(at, middle)
    )
    if constant:
        return Linear(-motion, motion, jacobian, -motion, reads)
    # Less the left end, so that a small swing about a large mean keeps its digits.
    change = applied(scheme(degree).slopes, orbit.ends - orbit.ends[:, :, :1])
    if system.is_plain:
        moved = read(change / orbit.widths[:, None], states[:, None, None, None], reads) * lags
    else:  # a slope also shrinks as the period grows
        moved = drifts * orbit.period * lags - system.slope_reads[:, None, None, None] * past
    stretch = -motion - (jacobian[:, size:] * moved).sum(axis=1)
    return Linear(change - motion, motion, jacobian, stretch, reads)
