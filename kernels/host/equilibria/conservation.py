"""Finds a weighted sum of the states that keeps the equilibria from being isolated."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.host.equilibria.search import scattered_states
from ddesweep.kernels.host.linearising import linearise
from ddesweep.kernels.model.system import System

_SAMPLES = 48
_USUAL_ROUNDING = 3e-14
_WORST_ROUNDING = 1e-9  # at a sample where terms happen to cancel


class Law(NamedTuple):
    """A sum of states whose rate is zero at every constant state."""

    text: str  # such as 'S + I + R'
    constant: bool  # its rate is zero whatever the past, too


def conservation_law(system: System, parameters: np.ndarray) -> Law | None:
    """One that holds for all of `parameters` [p, k].

    The weights must cancel the rates, and also their derivatives in each state by itself. So no
    state's terms can hide another's, whatever their units.
    """
    size = len(system.states)
    states = scattered_states(system, parameters[:, 0], _SAMPLES)
    rates, magnitudes, matrices, _ = linearise(system)(
        states, parameters[:, np.arange(_SAMPLES) % parameters.shape[1]]
    )
    # [n, 1 + n, samples]: what must cancel, and the sizes of its terms.
    values = np.concatenate([rates[:, None], matrices.sum(axis=0)], axis=1)
    sizes = np.concatenate([magnitudes[:, None], np.abs(matrices).sum(axis=0)], axis=1)
    usable = np.all((sizes < 1e100) & ((sizes > 1e-100) | (sizes == 0)), axis=(0, 1))
    if usable.sum() < _SAMPLES // 6:
        return None
    values, sizes, matrices = values[..., usable], sizes[..., usable], matrices[..., usable]

    rows, columns = _evening_factors(sizes.reshape(size, -1))
    vectors, strengths, _ = np.linalg.svd(
        rows[:, None] * values.reshape(size, -1) * columns, full_matrices=False
    )
    null = vectors[:, strengths <= 1e-11 * strengths[0]].T
    for row in range(len(null)):  # several laws: make each hold few states
        pivot = np.argmax(np.abs(null[row]))
        others = np.arange(len(null)) != row
        null[others] -= np.outer(null[others, pivot] / null[row, pivot], null[row])
    for vector in null[::-1]:
        weights = np.where(np.abs(vector) > 1e-11 * np.abs(vector).max(), vector, 0.0) * rows
        if _cancel(weights, values, sizes):
            apart = np.concatenate(list(matrices), axis=1)
            return Law(_as_text(weights, system), _cancel(weights, apart, np.abs(apart)))
    return None


def _evening_factors(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the rows and columns that bring the logarithms of `sizes` nearest to zero."""
    present = (sizes > 0).astype(float)
    logs, share = np.log(np.where(sizes > 0, sizes, 1.0)), present / present.sum(axis=0).clip(1)
    laplacian = np.diag(present.sum(axis=1)) - share @ present.T
    rows = np.exp(np.linalg.lstsq(laplacian, share @ logs.sum(axis=0) - logs.sum(axis=1), 1e-10)[0])
    largest = (rows[:, None] * sizes).max(axis=0)
    return rows, 1 / np.where(largest > 0, largest, 1.0)


def _cancel(weights: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> bool:
    left = np.abs(np.tensordot(weights, values, 1)) / (
        np.tensordot(np.abs(weights), sizes, 1) + 1e-300
    )
    return bool(left.max() < _WORST_ROUNDING and np.median(left, axis=-1).max() < _USUAL_ROUNDING)


def _as_text(weights: np.ndarray, system: System) -> str:
    terms = (
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):.5g}*'.removeprefix('1*')}{name}"
        for weight, name in zip(
            weights / weights[np.flatnonzero(weights)[0]], system.states, strict=True
        )
        if weight
    )
    return " ".join(terms).removeprefix("+ ")
