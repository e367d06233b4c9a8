"""The derivatives of a model at constant states, by automatic differentiation."""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching import Batched
from ddesweep.kernels.model.expression import Node, evaluate
from ddesweep.kernels.model.system import System

Ties = tuple[tuple[str, Node], ...]  # parameters that are expressions, each after those it uses


class FirstOrder(NamedTuple):
    """f at a constant state, and its derivative in each of the 1 + m slots."""

    residual: Any  # [n, lanes]
    magnitude: Any  # [n, lanes]: the size of the terms in `residual`
    matrices: Any  # [1 + m, n, n, lanes]


def _kinked_functions(larger: Callable[[Any, Any], Any]) -> dict[str, Any]:
    """max, min and abs, from one rule for which of two values is the larger."""
    return {"max": larger, "min": lambda a, b: -larger(-a, -b), "abs": lambda a: larger(a, -a)}


def first_order(system: System, state: Any, parameters: Any, tie: int = 0) -> FirstOrder:
    """The kernel, for `state` [n, lanes] and `parameters` [p, lanes].

    A `tie` of ±1 takes the derivative of abs, min and max from one side or the other of a kink.
    """

    def larger(first: Any, second: Any) -> Any:
        margin = 1e-12 * (jnp.abs(first) + jnp.abs(second))
        return jnp.where(
            (first - second >= -margin) if tie > 0 else (first - second > margin), first, second
        )

    one_sided = _kinked_functions(larger)
    slots, size, _ = system.pattern.shape
    used = [(int(slot), int(j)) for slot, j in np.argwhere(system.pattern.any(axis=1))]

    def rates(reads: list[Any]) -> list[Any]:
        values = dict(zip(used, reads, strict=True))
        table = [[values.get((slot, j)) for j in range(size)] for slot in range(slots)]
        sides = system.rates(jnp, table, parameters, functions=one_sided if tie else None)
        return [jnp.broadcast_to(side, state.shape[1:]) for side in sides]

    # Reverse mode, one equation at a time: a state that an equation does not read gives an exact zero.
    zero = jnp.zeros_like(state[0])
    residual, rows = [], []
    for row in range(size):
        side, pull_back = jax.vjp(
            lambda reads, row=row: rates(reads)[row], [state[j] for _, j in used]
        )
        entries = dict(zip(used, pull_back(zero + 1)[0], strict=True))
        residual.append(side)
        rows.append([[entries.get((slot, j), zero) for j in range(size)] for slot in range(slots)])
    flat = [rows[i][slot][j] for slot in range(slots) for i in range(size) for j in range(size)]
    matrices = jnp.stack(flat).reshape(slots, size, size, -1)
    magnitudes = [size + zero for size in system.magnitudes(jnp, state, parameters, matrices)]
    return FirstOrder(jnp.stack(residual), jnp.stack(magnitudes), matrices)


def by_complex_step(system: System, state: np.ndarray, parameters: np.ndarray) -> FirstOrder:
    """`first_order` in NumPy: Im f(x + ih)/h is f′(x) to rounding, for h far under x."""

    def larger(first: Any, second: Any) -> Any:
        return np.where(np.real(first) >= np.real(second), first, second)

    kinked = _kinked_functions(larger)
    table = [list(state)] * len(system.pattern)
    matrices = np.zeros((*system.pattern.shape, state.shape[1]))
    for slot, j in np.argwhere(system.pattern.any(axis=1)):
        step, nudged = np.maximum(1e-20 * np.abs(state[j]), 1e-100), list(map(list, table))
        nudged[slot][j] = state[j] + 1j * step
        for row, side in enumerate(system.rates(np, nudged, parameters, functions=kinked)):
            matrices[slot, row, j] = np.imag(side) / step
    residual, magnitude = (
        np.stack(np.broadcast_arrays(*rows, state[0])[:-1])
        for rows in (
            system.rates(np, table, parameters),
            system.magnitudes(np, state, parameters, matrices),
        )
    )
    return FirstOrder(residual, magnitude, matrices)


@lru_cache(maxsize=64)
def linearise(system: System, tie: int = 0) -> Callable[[np.ndarray, np.ndarray], FirstOrder]:
    """`first_order`, compiled unless the system says otherwise."""
    if not system.compiles:
        return partial(by_complex_step, system)
    return Batched(partial(first_order, system, tie=tie), _lanes(system))


def smooth_matrices(system: System, state: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """The matrices Aₖ [1 + m, n, n, lanes]; NaN where the state sits on a kink, and has none."""
    matrices = linearise(system)(state, parameters).matrices
    if system.has_kinks:
        left, right = (linearise(system, tie)(state, parameters).matrices for tie in (-1, 1))
        smooth = np.isclose(left, right, rtol=1e-10, atol=0).all(axis=(0, 1, 2))
        matrices[..., ~smooth] = np.nan
    elif not system.equations:
        matrices[..., ~_function_is_sound(system, state, parameters, matrices)] = np.nan
    return matrices


def _function_is_sound(
    system: System, state: np.ndarray, parameters: np.ndarray, matrices: np.ndarray
) -> np.ndarray:
    """[lanes], for a JAX function, whose kinks and overflows cannot be read off its text.

    At a kink, the change in the matrices from one side to the other does not shrink with the step.
    Where an overflow has lost a derivative, two secants agree with each other and not with it.
    """
    direction = np.sqrt(np.arange(2, len(state) + 2))[:, None] * np.maximum(np.abs(state), 1e-50)
    changes, secants = [], []
    for width in (1e-12, 1e-9, 1e-7):
        left, right = (
            linearise(system)(state + side * width * direction, parameters) for side in (-1, 1)
        )
        changes.append(np.abs(right.matrices - left.matrices))
        secants.append((right.residual - left.residual) / (2 * width))
    kinked = (changes[0] > 0.5 * changes[1]) & (changes[0] > 1e-10 * np.abs(matrices))
    gap = np.abs(secants[2] - (matrices * direction).sum(axis=(0, 2)))
    lost = (gap > 1e-4 * (np.abs(matrices) * direction).sum(axis=(0, 2))) & (secants[1] != 0)
    lost &= np.abs(secants[2] - secants[1]) < 1e-3 * gap
    # Beside a state at zero the steps are too small for a secant.
    return ~kinked.any(axis=(0, 1, 2)) & ~(lost.any(axis=0) & np.any(state != 0, axis=0))


def along_parameter(
    system: System, ties: Ties, name: str, state: Any, shift: Any, parameters: Any
) -> tuple[FirstOrder, Any]:
    """The derivatives of `first_order` and of the delays as the parameter `name` grows.

    The parameters in `ties` follow it, and the state moves at the rate `shift` [n, lanes].
    """

    def at(value: Any, state: Any) -> tuple[FirstOrder, Any]:
        rows = tied(system, ties, jnp, parameters, {name: value})
        delays = [
            evaluate(delay, dict(zip(system.parameters, rows, strict=True)), jnp)
            for delay in system.delays
        ]
        return first_order(system, state, rows), jnp.reshape(
            jnp.array([delay + 0 * value for delay in delays]), (-1, len(value))
        )

    value = parameters[system.parameters.index(name)]
    return jax.jvp(at, (value, state), (jnp.ones_like(value), shift))[1]


def tied(
    system: System, ties: Ties, xp: ModuleType, parameters: Any, changes: Mapping[str, Any]
) -> list[Any]:
    """The rows of `parameters` with `changes` made, and with the `ties` that depend on those."""
    values = dict(zip(system.parameters, parameters, strict=True)) | dict(changes)
    for follower, node in ties:
        values[follower] = evaluate(node, values, xp)
    return list(values.values())


def higher_order(
    system: System, state: Any, parameters: Any, first: Any, second: Any, third: Any
) -> tuple[Any, Any]:
    """f″(first, second) and f‴(first, second, third), for real directions [1 + m, n, lanes]."""

    def rates(slots: Any) -> Any:
        return jnp.stack(
            [
                jnp.broadcast_to(side, state.shape[1:])
                for side in system.rates(jnp, slots, parameters)
            ]
        )

    def derivative(function: Any, direction: Any) -> Any:
        return lambda slots: jax.jvp(function, (slots,), (direction,))[1]

    return jax.jvp(
        derivative(derivative(rates, first), second),
        (jnp.broadcast_to(state, first.shape),),
        (third,),
    )


@lru_cache(maxsize=64)
def sensitivities(system: System, ties: Ties, name: str) -> Batched[tuple[FirstOrder, Any]]:
    """`along_parameter`, compiled."""
    return Batched(partial(along_parameter, system, ties, name), _lanes(system) // 4)


@lru_cache(maxsize=64)
def multilinear_forms(system: System) -> Batched[tuple[Any, Any]]:
    """`higher_order`, compiled."""
    return Batched(partial(higher_order, system), 2 * _lanes(system))


def _lanes(system: System) -> int:
    return 8 + 2**10 // len(system.states) ** 2 * 8
