"""Steps in u = ln x, for the states in `Setup.logs`. Their tangents are then δx/x.

Only an attempt and the polynomials that it leaves are in these variables. `Motion` holds the states themselves.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept, namespace
from ddesweep.kernels.compiled.elementary import horner
from ddesweep.kernels.compiled.integration.attempts import Attempt
from ddesweep.kernels.compiled.integration.history import pick
from ddesweep.kernels.compiled.integration.tolerances import largest
from ddesweep.kernels.compiled.integration.types import FLOOR, POWERS, Controls, Motion, Setup
from ddesweep.kernels.shapes import Array, Reals, States, Vectors

_GAUSS, _WEIGHTS = np.polynomial.legendre.leggauss(5)
# Gauss's rule errs by 4e-13·Δ¹⁰ on an exponential that changes by Δ. That is rtol at this times rtol^0.1.
_MOST_CHANGE = 17.0


def _in_rows(
    setup: Setup, states: np.ndarray | None, change: Callable[..., Array], *arrays: Array
) -> Array:
    """The first of `arrays` [..., states, lanes], with `change` of them all in the rows of logarithms."""
    first = arrays[0]
    states = np.arange(first.shape[-2]) if states is None else states
    if not set(states) & set(setup.logs):
        return first
    rows = [
        change(*(each[..., row, :] for each in arrays))
        if state in setup.logs
        else first[..., row, :]
        for row, state in enumerate(states)
    ]
    return kept(namespace(first).stack(rows, axis=-2))


def logged(setup: Setup, vectors: Vectors) -> Vectors:
    """[v, n, lanes], in the variables of a step."""
    xp = namespace(vectors)
    return _in_rows(setup, None, lambda x: xp.concatenate([xp.log(x[:1]), x[1:] / x[0]]), vectors)


def unlogged(setup: Setup, values: Array) -> Array:
    """The solution's `values` [..., n, lanes] from a polynomial."""
    return _in_rows(setup, None, namespace(values).exp, values)


def measured_tangents(setup: Setup, motion: Motion, tangents: Array, values: Array) -> Array:
    """A polynomial's `tangents` [k, ..., stored, lanes] in their units, beside the solution's `values`."""
    unit, is_relative = (pick(each, setup.stored) for each in (motion.unit, motion.is_relative))

    def measured(_: Array, tangent: Array, value: Array, unit: Reals, is_relative: Array) -> Array:
        return tangent * jnp.where(is_relative, 1.0, jnp.exp(value) / unit)

    return _in_rows(
        setup, setup.stored, measured, tangents / unit, tangents, values, unit, is_relative
    )


def per_capita(setup: Setup, slope: States, state: States) -> States:
    """The slope of the solution's polynomial."""
    return _in_rows(setup, None, jnp.divide, slope, state)


def before_attempt(setup: Setup, motion: Motion) -> Motion:
    """With the state and the slope in the variables of a step."""

    def rates(slope: Array, state: Array) -> Array:
        own = slope[:1] / state[0]
        return jnp.concatenate([own, (slope[1:] - own * state[1:]) / state[0]])

    slope = _in_rows(setup, None, rates, motion.slope, motion.state)
    return motion._replace(state=logged(setup, motion.state), slope=slope)


def after_attempt(setup: Setup, motion: Motion, tried: Attempt) -> Attempt:
    """With all but the polynomial in the states themselves."""
    if not setup.logs:
        return tried
    values = unlogged(setup, tried.state[0])
    sizes = kept(jnp.maximum(values, motion.state[0]))

    def state_of(u: Array, x: Array) -> Array:
        return jnp.concatenate([x[None], x * u[1:]])

    def slope_of(rate: Array, state: Array) -> Array:
        own = jnp.maximum(state[0], FLOOR) * rate
        return jnp.concatenate([own[:1], own[1:] + rate[0] * state[1:]])

    def scaled(part: Array, states: np.ndarray | None = None) -> Array:
        by = sizes if states is None else pick(sizes, states)
        return _in_rows(setup, states, jnp.multiply, part, by)

    state = _in_rows(setup, None, state_of, tried.state, values)
    return tried._replace(
        state=state,
        slope=_in_rows(setup, None, slope_of, tried.slope, state),
        error=scaled(tried.error),
        guess_error=scaled(tried.guess_error, setup.reads[:, 1]),
        probe=(scaled(tried.probe[0]), scaled(tried.probe[1])),
        bulge=scaled(tried.bulge),
    )


def area(setup: Setup, polynomial: Array, length: Reals) -> States:
    """The integral of each state over the first `length` of a step's `polynomial` [POWERS, n, lanes]."""

    def of_exponential(_: Array, series: Array) -> Array:
        heights = (jnp.exp(horner(list(series), (place + 1) / 2 * length)) for place in _GAUSS)
        return length * sum(
            weight / 2 * each for weight, each in zip(_WEIGHTS, heights, strict=True)
        )

    plain = length * horner([polynomial[power] / (power + 1) for power in range(POWERS)], length)
    return _in_rows(setup, None, of_exponential, plain, polynomial)


def longest_step(setup: Setup, controls: Controls, state: States, slope: States) -> Reals:
    """Over which `area` is still good to the tolerance. A population that has died out adds none."""
    speeds = jnp.where((state <= FLOOR) & (slope < 0), 0.0, jnp.abs(slope))
    rates = jnp.stack([speeds[row] / state[row] for row in setup.logs])
    return _MOST_CHANGE * controls.rtol**0.1 / largest(rates, 1e-300)
