"""The multipliers of a state at rest whose every delay is the period, as in machining.

A disturbance with the multiplier 1/z has u(t − T) = z·u(t), so it solves an ordinary equation. If Φ(z) carries
that through a period, the multipliers are at the zeros of det(I − zΦ(z)). Both are power series in z, whose
k-th terms have been delayed k times. No array grows with the mesh, so one compilation serves all.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept, kept_sum, row_of, with_row
from ddesweep.kernels.compiled.cycles import krylov
from ddesweep.kernels.compiled.cycles.equations import Instants, field, input_states, is_at_rest
from ddesweep.kernels.compiled.cycles.marching import balance, solved_at_nodes
from ddesweep.kernels.compiled.cycles.scheme import FINE, MOST_TURN, scheme
from ddesweep.kernels.compiled.elementary import EPSILON, Split
from ddesweep.kernels.model.system import System
from ddesweep.kernels.shapes import Array, Float, Int, Parameters, Reals, States

_INSIDE = 1e-9  # of an interval: keeps its last node on this side of a switch
MOST_TERMS = 40


class Resting(NamedTuple):
    """In each lane."""

    state: States
    parameters: Parameters
    period: Reals
    times: Float[Array, "edges lanes"]  # the mesh's edges; the period fills the rest
    terms: Int[Array, " lanes"]  # of the series


def _integrals(system: System) -> dict[int, int]:
    """Each state whose rate is just another state, as for a position, and that other. None is both."""
    pairs: dict[int, int] = {}
    for state, rate in enumerate(getattr(system, "equations", ())):
        is_plain = len(system.equations) == len(system.states) and rate.kind == "state"  # type: ignore[attr-defined]
        if is_plain and not rate.operands and rate.label in system.states:
            other = system.states.index(rate.label)
            if other != state and other not in pairs and state not in pairs.values():
                pairs[state] = other
    return pairs


def _response(system: System, jacobian: Array, width: Reals) -> Array:
    """[outputs, inputs, lanes] of an interval: from its left end and its reads, to its right end and the reads' states.

    A state that is another's integral is no unknown, which spares a second-order equation most of the work.
    """
    (size, _, degree, lanes), integrals = jacobian.shape, _integrals(system)
    free = [state for state in range(size) if state not in integrals]
    slopes, eye = scheme(degree).slopes, np.eye(size)
    summing = np.linalg.inv(slopes[:, 1:])[..., None] * width
    terms = jacobian[np.array(free)].swapaxes(1, 2)  # [equation, node, input, lanes]
    blocks = terms[:, :, :, None] * np.eye(degree)[:, None, :, None]
    matrix = np.einsum("ij,ab->iajb", eye[free][:, free], slopes[:, 1:])[..., None]
    matrix = matrix - blocks[:, :, np.array(free)]
    left = -np.einsum("ij,a->iaj", eye[free], slopes[:, 0])[..., None] + jnp.zeros(lanes)
    for state, rate in integrals.items():
        matrix -= eye[rate, free][:, None, None] * (terms[:, :, state, None] * summing)[:, :, None]
        left += eye[state][:, None] * terms[:, :, state, None]
    solved = kept(solved_at_nodes([matrix, left, blocks[:, :, size:]]))

    def values(state: int, nodes: slice) -> Array:
        if state in free:
            return solved[free.index(state), nodes]
        rate = solved[free.index(integrals[state])]
        start = np.eye(solved.shape[2])[state, :, None]
        return start + sum(summing[nodes, k, None] * rate[k] for k in range(degree))

    ends = [values(state, slice(-1, None)) for state in range(size)]
    reads = [values(state, slice(None)) for state in input_states(system)[size:]]
    return jnp.concatenate(kept(ends + reads))


def determinant_series(
    system: System, degree: int, at: Resting
) -> tuple[Float[Array, "MOST_TERMS+1 lanes"], Reals]:
    """Of det(I − zΦ(z)), and at the fine degree a bound on the term after which the series can only fall.

    The bound is infinite where a disturbance is too fast for the mesh, and NaN where the state is not at rest.
    Both are NaN unless the intervals that were stepped through add up to the period.
    """
    (size, lanes), states = at.state.shape, input_states(system)
    eye, terms = np.eye(size)[..., None], at.terms.max()

    def instants(times: Array) -> Instants:
        inputs, logs, parameters = (
            jnp.tile(rows, (1, len(times)))
            for rows in (at.state[states], jnp.zeros(at.state.shape, bool), at.parameters)
        )
        return Instants(inputs, times.ravel(), logs, parameters)

    def interval(number: Array, carry: tuple[Array, Reals, Reals]) -> tuple[Array, Reals, Reals]:
        (series, peak, elapsed), left = carry, at.times[number]
        width = at.times[number + 1] - left
        times = left + width * np.minimum(scheme(degree).nodes[1:, None], 1 - _INSIDE)
        rates, jacobian = (
            part.reshape(*part.shape[:-1], degree, lanes) * width
            for part in field(system, instants(times), None)
        )
        jacobian = kept(jacobian)
        if degree == FINE:
            units, is_resolved = kept(
                balance(system, jacobian[:, :, ::3], MOST_TURN, jnp.ones((size, lanes)))
            )
            gains = jnp.abs(jacobian[:, size:]).mean(axis=2) * units[states[size:]] / units[:, None]
            peak += jnp.where(is_resolved, gains.sum(axis=1).max(axis=0), np.inf)
            peak += jnp.where(is_at_rest(rates, jacobian, at.state[states, None]), 0.0, np.nan)
        matrix = kept(_response(system, jacobian, width))
        matrix = kept(jnp.where(width > 0, matrix, np.eye(len(matrix))[..., None]))

        def term(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            series, last = carry
            given = kept(last.at[:size].set(row_of(series, k)))
            found = kept_sum(matrix[:, j, None] * value for j, value in enumerate(given))
            return with_row(series, k, found[:size]), found

        start = series, jnp.zeros((len(matrix), size, lanes))
        return jax.lax.fori_loop(0, terms, term, start)[0], peak, elapsed + jnp.maximum(width, 0.0)

    identity, zero = jnp.zeros((MOST_TERMS, size, size, lanes)).at[0].set(eye), jnp.zeros(lanes)
    count = (at.times[1:] > at.times[:-1]).sum(axis=0).max()
    series, peak, elapsed = jax.lax.fori_loop(0, count, interval, (identity, zero, zero))
    # With no step taken the map is the identity, whose multipliers any two degrees agree on.
    spoilt = jnp.where(jnp.abs(elapsed / at.period - 1) <= len(at.times) * EPSILON, 0.0, np.nan)
    is_wanted = np.arange(MOST_TERMS + 1)[:, None] <= at.terms
    return jnp.where(is_wanted, _determinant(series, terms), 0) + spoilt, peak + spoilt


def _determinant(series: Float[Array, "K n n lanes"], terms: Array) -> Float[Array, "K+1 lanes"]:
    """Of I − zΦ, right as far as z^terms, by Faddeev and LeVerrier's recurrence on series."""
    count, size, _, lanes = series.shape
    eye, pairs = np.eye(size)[..., None], list(np.ndindex(size, size))

    def times_series(other: Array, product: Callable, shape: tuple[int, ...]) -> Array:
        padded = kept(jnp.concatenate([jnp.zeros_like(other), other]))

        def add(k: Array, total: Array) -> Array:
            later = jax.lax.dynamic_slice_in_dim(padded, count - k, count + 1)
            return total + product(*kept((row_of(series, k), later)))

        return jax.lax.fori_loop(0, terms, add, jnp.zeros((count + 1, *shape, lanes)))

    power = jnp.pad(series, ((1, 0), (0, 0), (0, 0), (0, 0)))
    part = -kept_sum(power[:, i, i] for i in range(size))
    total = np.eye(count + 1, 1) + part
    for order in range(2, size + 1):
        other = power + eye * part[:, None, None]
        if order < size:
            power = times_series(
                other,
                lambda a, b: sum(a[:, j, None] * b[:, None, j] for j in range(size)),
                eye.shape[:2],
            )
            trace = kept_sum(power[:, i, i] for i in range(size))
        else:
            trace = times_series(
                other, lambda a, b: sum(a[i, j] * b[:, j, i] for i, j in pairs), ()
            )
        part = -trace / order
        total += part
    return total


def checked_roots(fine: Array, coarse: Array) -> tuple[Split, Array]:
    """The multipliers [K, lanes] from the series `fine`, and how far `coarse` or rounding would move each."""
    found = krylov.roots(fine)
    step, sensitivity = krylov.newton_quotient(coarse, found)
    size = kept(found.size())
    bound = jax.lax.scan(lambda total, term: (total * size + term, None), 0 * size, jnp.abs(fine))[
        0
    ]
    return found, step.size() + 4 * EPSILON * bound * sensitivity
