"""Complex arithmetic and sines in a form that XLA vectorises on a CPU.

Its own complex type is interleaved and its sine is a scalar library call: both are several
times slower in the root kernels.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ddesweep.kernels.batching.loops import namespace
from ddesweep.kernels.shapes import Array

EPSILON = 2.0**-52

# π = _PI_HEAD + _PI_TAIL, with so few bits in the head that its multiples are exact.
_PI_HEAD = math.ldexp(round(math.ldexp(math.pi, 24)), -24)
_PI_TAIL = (math.pi - _PI_HEAD) + math.sin(math.pi)
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE_SERIES = [(-1) ** k / math.factorial(2 * k) for k in range(11)]


class Split(NamedTuple):
    """A complex array, held as two real ones."""

    real: Array
    imag: Array

    def plus(self, other: Split) -> Split:
        """The sum."""
        return Split(self.real + other.real, self.imag + other.imag)

    def times(self, other: Split) -> Split:
        """The product."""
        return Split(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def scaled(self, factor: Array) -> Split:
        """The product with a real array."""
        return Split(self.real * factor, self.imag * factor)

    def conjugate(self) -> Split:
        """The complex conjugate."""
        return Split(self.real, -self.imag)

    def over(self, other: Split) -> Split:
        """The quotient."""
        return self.times(other.conjugate()).scaled(1 / other.squared_size())

    def squared_size(self) -> Array:
        """|z|²."""
        return self.real * self.real + self.imag * self.imag

    def size(self) -> Array:
        """|z|."""
        return namespace(self).sqrt(self.squared_size())


def horner(coefficients: Sequence[Array], x: Array) -> Array:
    """Σ coefficients[j]·xʲ."""
    total = coefficients[-1] if len(coefficients) else 0.0
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def combination(weights: Iterable[float], parts: Iterable[Array]) -> Array:
    """Σ weights·parts."""
    return sum(weight * part for weight, part in zip(weights, parts, strict=True) if weight)


def unit_circle(angle: Array) -> Split:
    """exp(i·angle), to a few roundings for |angle| < 1e9."""
    xp = namespace(angle)
    half_turns = xp.floor(angle * (1 / math.pi) + 0.5)
    rest = (angle - half_turns * _PI_HEAD) - half_turns * _PI_TAIL
    sign = 1 - 2 * (half_turns - 2 * xp.floor(0.5 * half_turns))
    square = rest * rest
    return Split(sign * horner(_COSINE_SERIES, square), sign * rest * horner(_SINE_SERIES, square))
