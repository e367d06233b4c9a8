"""Expands det Δ(λ) into Σ Pₑ(λ)·exp(−λ e·τ), with one real polynomial Pₑ for each multi-index e."""

from functools import cache

import numpy as np

from ddesweep.kernels.batching.loops import namespace
from ddesweep.kernels.compiled.roots.types import Terms
from ddesweep.kernels.shapes import Reals

MAX_STATES = 6
MAX_COEFFICIENTS = 64

Monomial = tuple[int, ...]  # the power of λ, then that of each exp(−λτₖ)


def terms_of(pattern: np.ndarray, slopes: int = 0) -> Terms | None:
    """The terms that the sparsity `pattern` [1 + m, n, n] allows, or None if they are too many.

    For a neutral equation, m more rows are those of the Nₖ, and `slopes` is m.
    """
    if pattern.shape[1] > MAX_STATES:
        return None
    monomials = _determinant(
        pattern, pattern.astype(float), signed=False, slopes=slopes, limit=MAX_COEFFICIENTS
    )
    degrees: dict[tuple[int, ...], int] = {}
    for power, *exponent in sorted(monomials, key=lambda monomial: monomial[1:]):
        degrees[tuple(exponent)] = max(power, degrees.get(tuple(exponent), 0))
    if sum(degrees.values()) + len(degrees) > MAX_COEFFICIENTS:
        return None
    return Terms(tuple(degrees), tuple(degrees.values()))


def expand(
    terms: Terms, pattern: np.ndarray, matrices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and magnitudes of `QuasiPolynomial`, from `matrices` [..., lanes] like `pattern`."""
    xp, slopes = namespace(matrices), len(pattern) - 1 - len(terms.exponents[0])

    def stacked(polynomial: dict[Monomial, Reals]) -> np.ndarray:
        return xp.stack(
            [
                xp.broadcast_to(polynomial.get((power, *exponent), 0.0), matrices.shape[-1:])
                for exponent, degree in zip(terms.exponents, terms.degrees, strict=True)
                for power in range(degree + 1)
            ]
        )

    return (
        stacked(_determinant(pattern, -matrices, signed=True, slopes=slopes)),
        stacked(_determinant(pattern, abs(matrices), signed=False, slopes=slopes)),
    )


def permanent(strength: np.ndarray) -> list[Reals]:
    """The coefficients [lanes] of the permanent of λI + `strength` [n, n, lanes], lowest power first."""
    is_known = isinstance(strength, np.ndarray)
    pattern = np.any(strength, axis=-1) if is_known else np.ones(strength.shape[:2], bool)
    found = _determinant(pattern[None], strength[None], signed=False)
    return [found.get((power,), 0.0) for power in range(len(strength) + 1)]


def _determinant(
    pattern: np.ndarray,
    entries: np.ndarray,
    *,
    signed: bool,
    slopes: int = 0,
    limit: float = np.inf,
) -> dict[Monomial, Reals]:
    """det(λI + Σ entries[k]·zₖ) by Laplace expansion, or the permanent if not `signed`.

    The last `slopes` entries have λzₖ for zₖ. A minor stops growing once it has more than `limit` monomials.
    """
    slots, size = len(pattern) - slopes, pattern.shape[1]
    variables = [(), *((k,) for k in range(1, slots)), *((0, 1 + k) for k in range(slopes))]

    def entry(row: int, column: int) -> list[tuple[tuple[int, ...], Reals]]:
        """Pairs of the places of some variables in a monomial, and their coefficient."""
        parts = [
            (variables[k], entries[k, row, column]) for k in np.flatnonzero(pattern[:, row, column])
        ]
        return [*parts, ((0,), 1.0)] if row == column else parts

    @cache
    def minor(columns: tuple[int, ...]) -> dict[Monomial, Reals]:
        if not columns:
            return {(0,) * slots: 1.0}
        total: dict[Monomial, Reals] = {}
        for place, column in enumerate(columns):
            sign = -1 if signed and place % 2 else 1
            for variable, factor in entry(size - len(columns), column):
                for monomial, value in minor(columns[:place] + columns[place + 1 :]).items():
                    raised = tuple(power + (i in variable) for i, power in enumerate(monomial))
                    total[raised] = total.get(raised, 0.0) + sign * factor * value
                if len(total) > limit:
                    return total
        return total

    result = minor(tuple(range(size)))
    minor.cache_clear()  # the closure is a cycle, and would hold these arrays until a collection
    return result
