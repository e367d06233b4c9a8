"""What the root finders pass between them, and the tolerances that they share."""

from typing import Any, NamedTuple

import numpy as np

# A root is accepted within this share of max(|λ|, rate): a tenth of what `ok` promises.
ROOT_TOLERANCE = 1e-10
# A root closer to the imaginary axis than this share of the rate is on it, and is not unstable.
AXIS_BAND = 1e-12
MAX_COUNT_STEPS = 200_000


class Linearisation(NamedTuple):
    """x′(t) = Σ matrices[k]·x(t − τₖ) with τ₀ = 0, in each lane."""

    matrices: Any  # [1 + m, n, n, lanes]
    delays: Any  # [m, lanes]
    rate: Any  # [lanes], from `fastest_rate`


class Polished(NamedTuple):
    """Where Newton's method took the guess. All arrays are [lanes]."""

    real: Any
    imag: Any
    multiplicity: Any  # roots proved to lie within the tolerance; 0 if none was


class Count(NamedTuple):
    """The roots right of a vertical line. All arrays are [lanes]."""

    roots: Any  # with conjugates and multiplicity; -1 if the count could not be proved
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


def fastest_rate(matrices: np.ndarray) -> np.ndarray:
    """[lanes]: the problem's own scale, the speed of its fastest feedback loop.

    With S = Σ|Aₖ| it is the largest (Sʲ)ᵢᵢ^(1/j) for j ≤ n, which the states' units do not change.
    """
    total = np.abs(matrices).sum(axis=0)
    rate = np.einsum("ii...->i...", total).max(axis=0)
    unit = np.where(rate > 0, rate, 1.0)  # keeps high powers in range
    step = total / unit
    power = step
    for length in range(2, len(total) + 1):
        power = np.einsum("ij...,jk...->ik...", power, step)
        loops = np.einsum("ii...->i...", power).max(axis=0)
        rate = np.fmax(rate, np.where(np.isfinite(loops), unit * loops ** (1 / length), 0))
    return np.where(rate > 0, rate, 1.0)


def listed(
    roots: np.ndarray, multiplicity: np.ndarray, rate: np.ndarray, wanted: int
) -> np.ndarray:
    """The `roots` of a `Spectrum`, from distinct ones [roots, lanes] that are already in order."""
    if len(roots) >= wanted and np.all(multiplicity[:wanted] == 1):
        chosen = roots[:wanted].copy()
    else:
        rows = (np.cumsum(multiplicity, axis=0) <= np.arange(wanted)[:, None, None]).sum(axis=1)
        padded = np.vstack([roots, np.full_like(roots[:1], complex(np.nan, np.nan))])
        chosen = np.take_along_axis(padded, rows, axis=0)
    chosen.real[np.abs(chosen.real) <= AXIS_BAND * rate] = 0.0
    return chosen


def number_right_of(line: np.ndarray, roots: np.ndarray, multiplicity: np.ndarray) -> np.ndarray:
    """[lanes]: how many of `roots` [roots, lanes] and their conjugates have Re λ > `line`."""
    return (multiplicity * (roots.real > line) * (1 + (roots.imag > 0))).sum(axis=0)
