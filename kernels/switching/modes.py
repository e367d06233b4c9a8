"""One characteristic root at each point, with its null vectors and its motion."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.linear import solve
from ddesweep.kernels.roots.matrix import log_derivative
from ddesweep.kernels.roots.types import Linearisation
from ddesweep.kernels.switching.family import Family, Sample

_PROBE = 1e-7


class Mode(NamedTuple):
    """Δ(λ)q = 0, |q| = 1, pΔ(λ) = 0 and pΔ′(λ)q = 1."""

    root: np.ndarray  # [points], after one more Newton step
    right: np.ndarray  # q [n, points]
    left: np.ndarray  # p [n, points]
    gradient: np.ndarray  # [free, points]: dλ/d(parameter)


def waves(sample: Sample, root: np.ndarray) -> np.ndarray:
    """[1 + m, points]: exp(−λτₖ), with τ₀ = 0."""
    return np.vstack([np.ones_like(root), np.exp(-root * sample.delays)])


def characteristic(sample: Sample, root: np.ndarray) -> np.ndarray:
    """Δ(λ) [n, n, points]."""
    return root * np.eye(len(sample.state))[..., None] - _weighted(
        sample.matrices, waves(sample, root)
    )


def mode_near(family: Family, sample: Sample, guess: np.ndarray) -> Mode:
    """The root that is close to `guess` [points], by inverse iteration."""
    size, factors = len(sample.state), waves(sample, guess)
    delta = characteristic(sample, guess)
    slope = np.eye(size)[..., None] + _weighted(sample.matrices[1:], sample.delays * factors[1:])
    right, left = (
        _null_vector(delta, slope),
        _null_vector(delta.swapaxes(0, 1), slope.swapaxes(0, 1)),
    )
    right /= np.linalg.norm(right, axis=0)
    left /= _between(left, slope, right)
    gradient = []
    for matrices, delays in family.derivatives(sample, singular=guess == 0):
        change = _weighted(sample.matrices[1:], -guess * delays * factors[1:])
        gradient.append(
            _between(
                left, change if matrices is None else change + _weighted(matrices, factors), right
            )
        )
    return Mode(guess - _between(left, delta, right), right, left, np.array(gradient))


def multiplicity_at(system: Linearisation, root: np.ndarray) -> np.ndarray:
    """[points]: how many roots are at `root`, to 1e-9 of the scale. Beside m, (λ − root)·f′/f is m."""
    offset = _PROBE * np.maximum(np.abs(root), system.rate) * np.exp(0.7j)
    order = offset * log_derivative(system, root + offset)
    whole = np.round(order.real)
    return np.where(np.abs(order - whole) < 0.01 * whole, whole, 0).astype(int)


def _weighted(matrices: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return (matrices * factors[:, None, None]).sum(axis=0)


def _between(left: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left * (matrix * right).sum(axis=1)).sum(axis=0)


def _null_vector(delta: np.ndarray, slope: np.ndarray) -> np.ndarray:
    vector = np.cos(np.arange(len(delta)) + 0.3)[:, None] + 0j
    for _ in range(2):
        vector = solve(delta, (slope * vector).sum(axis=1))
        vector = vector / np.abs(vector).max(axis=0)
    return vector
