"""Δ(λ)⁻¹ by LAPACK, one lane at a time: the twin of the compiled elimination."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.elementary import EPSILON
from ddesweep.kernels.compiled.roots.resolvent import ROUNDINGS, Measures, Resolvent
from ddesweep.kernels.compiled.roots.types import Linearisation


class Inverted(NamedTuple):
    """As `Resolvent`, with the whole matrices [..., lanes, n, n]."""

    phase: np.ndarray
    singular: np.ndarray
    inverse: np.ndarray
    delayed: list[np.ndarray]
    slope: np.ndarray
    noise: np.ndarray
    neutral: list[np.ndarray]  # Δ⁻¹·Nₖ·exp(−λτₖ), if there are any


def inverted(system: Linearisation, point: np.ndarray) -> Inverted:
    """At the complex `point` [..., lanes]."""
    present, *past = np.moveaxis(system.matrices, -1, 1)
    identity = np.eye(present.shape[-1])
    point = point[..., None, None]
    delays = system.delays[..., None, None]
    terms = [matrix * np.exp(-point * delay) for matrix, delay in zip(past, delays, strict=True)]
    sizes = np.abs(point) * identity + np.abs(present)
    neutral = []
    if system.neutral is not None:
        neutral = list(np.moveaxis(system.neutral, -1, 1))
        for k, delay in enumerate(delays):
            neutral[k] = neutral[k] * np.exp(-point * delay)
            sizes += np.abs(point * neutral[k])
            terms[k] = terms[k] + point * neutral[k]
    for term, delay in zip(terms, delays, strict=True):
        sizes += np.abs(term) * (1 + np.abs(point) * delay)
    # With rows of one size, a fast equation does not take the pivots of the slow ones.
    rows = sizes.sum(axis=-1, keepdims=True)
    rows = 1 / np.where(rows > 0, rows, 1.0)
    delta = (point * identity - present - sum(terms)) * rows
    sign, log_size = np.linalg.slogdet(delta)
    singular = ~np.isfinite(log_size)
    inverse = np.linalg.inv(np.where(singular[..., None, None], identity, delta)) * rows.mT
    delayed = [inverse @ term for term in terms]
    slope = inverse + sum(delay * part for delay, part in zip(delays, delayed, strict=True))
    neutral = [inverse @ term for term in neutral]
    slope -= sum(neutral)
    noise = ROUNDINGS * EPSILON * np.einsum("...ij,...ji", np.abs(inverse), sizes)
    return Inverted(np.angle(sign), singular, inverse, delayed, slope, noise, neutral)


def by_lapack(system: Linearisation, point: np.ndarray) -> Resolvent:
    """At the complex `point` [..., lanes]."""

    def measured(matrices: np.ndarray) -> Measures:
        squares = np.sum(matrices.real**2 + matrices.imag**2, axis=(-1, -2))
        return Measures(np.einsum("...ii", matrices), np.sqrt(squares))

    at = inverted(system, point)
    return Resolvent(
        at.phase,
        at.singular,
        measured(at.inverse),
        [measured(part) for part in at.delayed],
        measured(at.slope),
        np.einsum("...ij,...ji", at.slope, at.slope),
        at.noise,
    )


def log_derivative(system: Linearisation, point: np.ndarray) -> np.ndarray:
    """f′/f at the complex `point` [lanes], where f = det Δ; NaN where Δ is singular."""
    at = inverted(system, point)
    return np.where(at.singular, np.nan, np.einsum("...ii", at.slope))
