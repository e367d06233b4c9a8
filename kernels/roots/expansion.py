"""Expands det Δ(λ) into Σ Pₑ(λ)·exp(−λ e·τ), with one real polynomial Pₑ for each multi-index e."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

MAX_STATES = 6
MAX_COEFFICIENTS = 64

Monomial = tuple[int, ...]  # the power of λ, then that of each exp(−λτₖ)


@dataclass(frozen=True)
class Terms:
    """Which terms the expansion has. The first is the one without a delay."""

    exponents: tuple[tuple[int, ...], ...]
    degrees: tuple[int, ...]

    def split(self, rows: Any) -> list[list[Any]]:
        """Each term's coefficients, lowest power first, from all of them in one array."""
        ends = np.cumsum([degree + 1 for degree in self.degrees])
        return [
            [rows[row] for row in range(end - degree - 1, end)]
            for end, degree in zip(ends, self.degrees, strict=True)
        ]


class QuasiPolynomial(NamedTuple):
    """det Δ in each lane."""

    coefficients: Any  # [coefficients, lanes], in the order of `Terms`
    magnitudes: Any  # the same sums without cancellation, which bound their rounding errors
    delays: Any  # [m, lanes]
    rate: Any  # [lanes], as in `Linearisation`
    slow: Any


def terms_of(pattern: np.ndarray) -> Terms | None:
    """The terms that the sparsity `pattern` [1 + m, n, n] allows, or None if they are too many."""
    if pattern.shape[1] > MAX_STATES:
        return None
    monomials = _determinant(pattern, pattern.astype(float), signed=False, limit=MAX_COEFFICIENTS)
    degrees: dict[tuple[int, ...], int] = {}
    for power, *exponent in sorted(monomials, key=lambda monomial: monomial[1:]):
        degrees[tuple(exponent)] = max(power, degrees.get(tuple(exponent), 0))
    if sum(degrees.values()) + len(degrees) > MAX_COEFFICIENTS:
        return None
    return Terms(tuple(degrees), tuple(degrees.values()))


def expand(
    terms: Terms, pattern: np.ndarray, matrices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and magnitudes of `QuasiPolynomial`, from `matrices` [1 + m, n, n, lanes]."""

    def stacked(polynomial: dict[Monomial, Any]) -> np.ndarray:
        return np.stack(
            [
                np.broadcast_to(polynomial.get((power, *exponent), 0.0), matrices.shape[-1:])
                for exponent, degree in zip(terms.exponents, terms.degrees, strict=True)
                for power in range(degree + 1)
            ]
        )

    return (
        stacked(_determinant(pattern, -matrices, signed=True)),
        stacked(_determinant(pattern, np.abs(matrices), signed=False)),
    )


def permanent(strength: np.ndarray) -> list[Any]:
    """The coefficients [lanes] of the permanent of λI + `strength` [n, n, lanes], lowest power first."""
    found = _determinant(np.any(strength[None], axis=-1), strength[None], signed=False)
    return [found.get((power,), 0.0) for power in range(len(strength) + 1)]


def _determinant(
    pattern: np.ndarray, entries: np.ndarray, *, signed: bool, limit: float = np.inf
) -> dict[Monomial, Any]:
    """det(λI + Σ entries[k]·zₖ) by Laplace expansion, or the permanent if not `signed`.

    A minor stops growing once it has more than `limit` monomials.
    """
    slots, size, _ = pattern.shape

    def entry(row: int, column: int) -> list[tuple[int | None, Any]]:
        """Pairs of a variable's place in a monomial and its coefficient."""
        parts = [
            (k or None, entries[k, row, column]) for k in range(slots) if pattern[k, row, column]
        ]
        return [*parts, (0, 1.0)] if row == column else parts

    @cache
    def minor(columns: tuple[int, ...]) -> dict[Monomial, Any]:
        if not columns:
            return {(0,) * slots: 1.0}
        total: dict[Monomial, Any] = {}
        for place, column in enumerate(columns):
            sign = -1 if signed and place % 2 else 1
            for variable, factor in entry(size - len(columns), column):
                for monomial, value in minor(columns[:place] + columns[place + 1 :]).items():
                    raised = tuple(power + (i == variable) for i, power in enumerate(monomial))
                    total[raised] = total.get(raised, 0.0) + sign * factor * value
                if len(total) > limit:
                    return total
        return total

    result = minor(tuple(range(size)))
    minor.cache_clear()  # the closure is a cycle, and would hold these arrays until a collection
    return result
