"""What the root finders pass between them, and the tolerances that they share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.loops import namespace
from ddesweep.kernels.shapes import Array, Delays, Float, Matrices, Reals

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
    """x′(t) = Σ matrices[k]·x(t − τₖ) + Σ neutral[k − 1]·x′(t − τₖ) with τ₀ = 0, in each lane."""

    matrices: Matrices
    delays: Delays
    rate: Reals  # the fastest scale
    slow: Reals  # the slowest, that of the longest delay included
    neutral: Matrices = None
    edge: Reals = (
        None  # roots are sought only right of this. With `neutral` it is right of their chains
    )


class Polished(NamedTuple):
    """Where Newton's method took the guess."""

    real: Reals
    imag: Reals
    multiplicity: Reals  # roots proved to lie within the tolerance; 0 if none was
    radius: Reals = None  # that tolerance, in the matrix form


class Count(NamedTuple):
    """The roots right of a vertical line."""

    roots: Reals  # with conjugates and multiplicity; or UNPROVED or OVER_BUDGET
    hint_real: Reals  # a guess at one of them that is not among the known roots
    hint_imag: Reals


def axis_line(function: "Linearisation | QuasiPolynomial", band: Reals = AXIS_BAND) -> Reals:
    """Roots right of this are unstable. Where chains of them are, it is right of those."""
    line = band * function.slow
    return line if function.edge is None else np.maximum(line, function.edge)


def widest_tolerance(size: Reals, rate: Reals, slow: Reals) -> Reals:
    """No root of modulus `size` is accepted with a larger error than this."""
    xp = namespace(size)
    return xp.minimum(ROOT_TOLERANCE * xp.maximum(size, rate), _ROUGHEST * xp.maximum(size, slow))


@dataclass(frozen=True)
class Terms:
    """Which terms the expansion has. The first is the one without a delay."""

    exponents: tuple[tuple[int, ...], ...]
    degrees: tuple[int, ...]

    @property
    def is_neutral(self) -> bool:
        """Whether a delayed term has the full degree."""
        return self.degrees[0] in self.degrees[1:]

    def split(self, rows: Array) -> list[list[Reals]]:
        """Each term's coefficients, lowest power first, from all of them in one array."""
        ends = np.cumsum([degree + 1 for degree in self.degrees])
        return [
            [rows[row] for row in range(end - degree - 1, end)]
            for end, degree in zip(ends, self.degrees, strict=True)
        ]


class QuasiPolynomial(NamedTuple):
    """det Δ in each lane."""

    coefficients: Float[Array, "coefficients lanes"]  # in the order of `Terms`
    # The same sums without cancellation, which bound their rounding errors.
    magnitudes: Float[Array, "coefficients lanes"]
    delays: Delays
    rate: Reals  # as in `Linearisation`
    slow: Reals
    edge: Reals = None
