"""What the root finders pass between them, and the tolerances that they share."""

from typing import Any, NamedTuple

import numpy as np

from ddesweep.kernels.batching import namespace

# A root is accepted within this share of max(|λ|, slow): a tenth of what `ok` promises.
ROOT_TOLERANCE = 1e-10
# Where fast terms cancel, rounding alone moves a slow root further than that. This is the limit.
_ROUGHEST = 1e-3
# A root closer to the imaginary axis than this share of the slow scale is on it, and is not unstable.
AXIS_BAND = 1e-12
MAX_COUNT_SAMPLES = 200_000
# What a count gives in place of a number.
UNPROVED = -1
OVER_BUDGET = -2


class Linearisation(NamedTuple):
    """x′(t) = Σ matrices[k]·x(t − τₖ) with τ₀ = 0, in each lane."""

    matrices: Any  # [1 + m, n, n, lanes]
    delays: Any  # [m, lanes]
    rate: Any  # [lanes]: the fastest scale
    slow: Any  # [lanes]: the slowest, that of the longest delay included


class Polished(NamedTuple):
    """Where Newton's method took the guess. All arrays are [lanes]."""

    real: Any
    imag: Any
    multiplicity: Any  # roots proved to lie within the tolerance; 0 if none was
    radius: Any = None  # that tolerance, in the matrix form


class Count(NamedTuple):
    """The roots right of a vertical line. All arrays are [lanes]."""

    roots: Any  # with conjugates and multiplicity; or UNPROVED or OVER_BUDGET
    hint_real: Any  # a guess at one of them that is not among the known roots
    hint_imag: Any


class Spectrum(NamedTuple):
    """The checked answer in each lane, or NaN and -1."""

    roots: np.ndarray  # [wanted, lanes], rightmost first, Im ≥ 0, repeated by multiplicity
    n_unstable: np.ndarray  # [lanes]

    @classmethod
    def unknown(cls, wanted: int, lanes: int) -> "Spectrum":
        """No answer in any lane."""
        return cls(np.full((wanted, lanes), complex(np.nan, np.nan)), np.full(lanes, -1, np.int32))


def widest_tolerance(size: Any, rate: Any, slow: Any) -> Any:
    """No root of modulus `size` is accepted with a larger error than this."""
    xp = namespace(size)
    return xp.minimum(ROOT_TOLERANCE * xp.maximum(size, rate), _ROUGHEST * xp.maximum(size, slow))


def listed(
    roots: np.ndarray, multiplicity: np.ndarray, slow: np.ndarray, wanted: int
) -> np.ndarray:
    """The `roots` of a `Spectrum`, from distinct ones [roots, lanes] that are already in order."""
    if len(roots) >= wanted and np.all(multiplicity[:wanted] == 1):
        chosen = roots[:wanted].copy()
    else:
        rows = (np.cumsum(multiplicity, axis=0) <= np.arange(wanted)[:, None, None]).sum(axis=1)
        padded = np.vstack([roots, np.full_like(roots[:1], complex(np.nan, np.nan))])
        chosen = np.take_along_axis(padded, rows, axis=0)
    chosen.real[np.abs(chosen.real) <= AXIS_BAND * slow] = 0.0
    return chosen


def number_right_of(line: np.ndarray, roots: np.ndarray, multiplicity: np.ndarray) -> np.ndarray:
    """[lanes]: how many of `roots` [roots, lanes] and their conjugates have Re λ > `line`."""
    return (multiplicity * (roots.real > line) * (1 + (roots.imag > 0))).sum(axis=0)
