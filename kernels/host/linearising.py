"""A model's derivatives at constant states, as the host asks for them."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from ddesweep.kernels.batching import widths
from ddesweep.kernels.batching.compiling import Batched
from ddesweep.kernels.compiled.derivatives import (
    FirstOrder,
    Ties,
    along_parameter,
    first_order,
    higher_order,
    kinked_functions,
)
from ddesweep.kernels.model.system import System
from ddesweep.kernels.shapes import Complexes, Delays, States

_MOST_FUSED_STATES = 10


def by_complex_step(system: System, state: np.ndarray, parameters: np.ndarray) -> FirstOrder:
    """`first_order` in NumPy: Im f(x + ih)/h is f′(x) to rounding, for h far under x."""

    def larger(first: Complexes, second: Complexes) -> Complexes:
        return np.where(np.real(first) >= np.real(second), first, second)

    kinked = kinked_functions(larger)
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


def is_small(system: System) -> bool:
    """Whether its derivatives are few enough operations for a fused kernel."""
    return not (system.in_arrays or system.is_guarded) and len(system.states) <= _MOST_FUSED_STATES


@lru_cache(maxsize=64)
def linearise(system: System, tie: int = 0) -> Callable[[np.ndarray, np.ndarray], FirstOrder]:
    """`first_order`, compiled unless the system says otherwise."""
    if not system.compiles:
        return partial(by_complex_step, system)
    return Batched(
        partial(first_order, system, tie=tie),
        widths.derivatives(len(system.states), nodes=system.nodes),
        fuses=is_small(system),
    )


def smooth_matrices(system: System, state: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """The matrices Aₖ [1 + m, n, n, lanes]; NaN where the state sits on a kink, and has none."""
    matrices = linearise(system)(state, parameters).matrices
    if system.has_kinks:
        left, right = (linearise(system, tie)(state, parameters).matrices for tie in (-1, 1))
        smooth = np.isclose(left, right, rtol=1e-10, atol=0).all(axis=(0, 1, 2))
        matrices[..., ~smooth] = np.nan
    elif system.is_opaque:
        matrices[..., ~_function_is_sound(system, state, parameters, matrices)] = np.nan
    matrices[..., system.on_switch(state, parameters, kinks=False)] = np.nan
    return matrices


def _function_is_sound(
    system: System, state: np.ndarray, parameters: np.ndarray, matrices: np.ndarray
) -> np.ndarray:
    """[lanes], for a JAX function, whose kinks and overflows cannot be read off its text.

    At a kink or a jump, the change in the matrices or the rates from one side to the other does not shrink with the step.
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
    jumps = (1e-12 * np.abs(secants[0]) > 0.5e-7 * np.abs(secants[2])) & (secants[2] != 0)
    jumps &= np.abs(secants[0]) > (np.abs(matrices) * direction).sum(axis=(0, 2))
    # Beside a state at zero the steps are too small for a secant.
    return (
        ~kinked.any(axis=(0, 1, 2))
        & ~jumps.any(axis=0)
        & ~(lost.any(axis=0) & np.any(state != 0, axis=0))
    )


@lru_cache(maxsize=64)
def sensitivities(system: System, ties: Ties, name: str) -> Batched[tuple[FirstOrder, Delays]]:
    """`along_parameter`, compiled."""
    return Batched(
        partial(along_parameter, system, ties, name),
        widths.derivatives(len(system.states), 0.25, nodes=system.nodes),
    )


@lru_cache(maxsize=64)
def multilinear_forms(system: System) -> Batched[tuple[States, States]]:
    """`higher_order`, compiled."""
    return Batched(
        partial(higher_order, system), widths.derivatives(len(system.states), 2, nodes=system.nodes)
    )
