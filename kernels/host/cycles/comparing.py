"""What the multipliers at two degrees say together. Arrays are [multipliers, lanes], largest first."""

from typing import NamedTuple

import numpy as np

TOLERANCE = 3e-7  # between the degrees. The finer is usually a hundred times nearer than that
_ON_THE_CIRCLE = 1e-9
_MEETS_THE_TRIVIAL = 0.01
_REAL = 1e-7  # a pair this near the axis is a repeated real multiplier


class Multipliers(NamedTuple):
    """The finer ones, with conjugates and without the trivial one."""

    values: np.ndarray
    errors: np.ndarray  # relative, but absolute inside the unit circle
    trivial_error: np.ndarray  # [lanes]

    @property
    def n_unstable(self) -> np.ndarray:
        """[lanes]: those that are outside the unit circle by more than their error."""
        return np.sum(np.abs(self.values) > 1 + _ON_THE_CIRCLE + self.errors.clip(0, TOLERANCE), 0)

    def error(self, wanted: int) -> np.ndarray:
        """[lanes]: the worst among the first `wanted` of `listed`, and among all that could be unstable.

        It is infinite if any multiplier, or any error that matters, is NaN.
        """
        upper = self.values.imag >= 0
        is_stable = np.abs(self.values) + 3 * self.errors <= 1
        matters = upper & (np.cumsum(upper, axis=0) <= wanted) | ~is_stable
        worst = np.maximum(np.where(matters, self.errors, 0.0).max(axis=0), self.trivial_error)
        return np.where(np.isfinite(self.values).all(axis=0) & ~np.isnan(worst), worst, np.inf)

    def listed(self, wanted: int, confirmed: bool = True) -> np.ndarray:
        """[wanted, lanes]: one of each pair. If `confirmed`, NaN from the first that the degrees disagree on."""
        sure = np.logical_and.accumulate((self.errors <= TOLERANCE) | (not confirmed), axis=0)
        values = np.where(sure, self.values, complex(np.nan, np.nan))
        rows = np.argsort(~sure | (self.values.imag < 0), axis=0, kind="stable")[:wanted]
        found = np.take_along_axis(values, rows, axis=0)
        found = np.where(found.imag < 0, complex(np.nan, np.nan), found)
        return np.pad(found, ((0, wanted - len(found)), (0, 0)), constant_values=np.nan)


def made_real(values: np.ndarray) -> np.ndarray:
    """With no imaginary part where it is too small to mean anything."""
    is_real = np.abs(values.imag) < _REAL * np.maximum(np.abs(values), 1)
    return np.where(is_real, values.real, values)


def compared(coarse: np.ndarray, fine: np.ndarray, forced: bool) -> Multipliers:
    """Each fine multiplier's error is its distance from the coarse ones."""
    trivial_error = np.zeros(fine.shape[1])
    if not forced:
        (coarse, _), (fine, trivial_error) = map(_without_trivial, (coarse, fine))
    coarse, fine = made_real(coarse), made_real(fine)
    gaps = np.abs(fine[:, None] - coarse)
    gaps = np.minimum(gaps, np.abs(fine[:, None] - coarse.conj())).min(axis=1)
    # The sizes must agree rank by rank too, so that neither has a multiplier that the other lacks.
    shared = min(len(fine), len(coarse))
    gaps[:shared] = np.maximum(
        gaps[:shared], np.abs(np.abs(fine[:shared]) - np.abs(coarse[:shared]))
    )
    errors = np.nan_to_num(gaps / np.maximum(np.abs(fine), 1), nan=np.inf)
    return Multipliers(fine, errors, trivial_error)


def _without_trivial(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Also its distance from 1.

    At a fold or a Hopf point a second multiplier meets it. Errors then split the two by their square
    root, but leave their product, which is the second one. The sum checks that.
    """
    lanes, (first, second) = np.arange(values.shape[1]), np.argsort(np.abs(values - 1), axis=0)[:2]
    values, trivial, other = values.copy(), values[first, lanes], values[second, lanes]
    meets = np.abs(other - 1) < _MEETS_THE_TRIVIAL
    meets &= np.abs((trivial * other).imag) < 1e-9
    values[second, lanes] = np.where(meets, (trivial * other).real, other)
    sizes = np.abs(values)
    sizes[first, lanes] = -1
    rest = np.take_along_axis(values, np.argsort(-sizes, axis=0, kind="stable")[:-1], axis=0)
    return rest, np.abs((trivial - 1) * np.where(meets, (other - 1) / _MEETS_THE_TRIVIAL, 1))
