"""The two forms of the characteristic function, behind one interface for the tracker."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from ddesweep.kernels.batching import Batched
from ddesweep.kernels.devices import fitted_lanes
from ddesweep.kernels.elementary import Split
from ddesweep.kernels.roots import matrix, polynomial, survey
from ddesweep.kernels.roots.conditioning import conditioned
from ddesweep.kernels.roots.expansion import QuasiPolynomial, Terms, expand, terms_of
from ddesweep.kernels.roots.scales import fastest_rate, slowest_rate
from ddesweep.kernels.roots.types import Count, Linearisation, Polished

# What one count may spend while roots are tracked. A point that needs more goes to the dense method.
_COMPILED_STEPS = 20_000
_NUMPY_STEPS = 300  # and one more for each lane, which share a step's cost
_SURVEY_SAMPLES = 4000


class Points:
    """The linearisations at many points. Points that differ only in their delays share one."""

    def __init__(
        self,
        pattern: np.ndarray,
        matrices: np.ndarray,
        which: np.ndarray,
        delays: np.ndarray,
        scales: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.pattern = pattern  # [1 + m, n, n]: the entries that can be non-zero
        self.matrices = matrices  # [1 + m, n, n, linearisations]
        self.which = which  # [points]: the linearisation of each
        self.delays = delays  # [m, points]
        if scales is None:
            strength = np.abs(matrices).sum(axis=0)
            fastest = fastest_rate(strength)
            scales = fastest, slowest_rate(strength, fastest)
        self.rates, self.slowest = scales  # [linearisations]
        self.terms = terms_of(pattern)
        # In a long expansion of high degree much cancels, so its bounds allow only tiny steps.
        self.expands_well = self.terms is not None and (
            pattern.shape[1] < 5 or len(self.terms.degrees) <= 8
        )

    def moved(self, points: np.ndarray, delays: np.ndarray) -> "Points":
        """The chosen points at other `delays` [m, points], without expanding anything again."""
        if self.terms is not None:
            _ = self._expanded
        other = copy(self)
        other.which, other.delays = self.which[points], delays
        vars(other).pop("_slow", None)
        return other

    def rate(self, lanes: np.ndarray) -> np.ndarray:
        """The fastest scale at the chosen points."""
        return self.rates[self.which[lanes]]

    def slow(self, lanes: np.ndarray) -> np.ndarray:
        """The slowest scale at the chosen points."""
        return self._slow[lanes]

    def linearisation(self, lanes: np.ndarray) -> Linearisation:
        """The chosen points' matrices, conditioned."""
        distinct, which = np.unique(self.which[lanes], return_inverse=True)
        matrices = conditioned(self.matrices[..., distinct])
        return Linearisation(
            matrices[..., which], self.delays[:, lanes], self.rate(lanes), self.slow(lanes)
        )

    def quasi_polynomial(self, lanes: np.ndarray) -> QuasiPolynomial:
        """The chosen points' expanded determinants."""
        coefficients, magnitudes = (part.take(self.which[lanes], axis=1) for part in self._expanded)
        return QuasiPolynomial(
            coefficients,
            magnitudes,
            self.delays.take(lanes, axis=1),
            self.rate(lanes),
            self.slow(lanes),
        )

    @cached_property
    def _slow(self) -> np.ndarray:
        return np.minimum(self.slowest[self.which], 1 / self.delays.max(axis=0, initial=1e-300))

    @cached_property
    def _expanded(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.terms is not None
        return expand(self.terms, self.pattern, self.matrices)


@dataclass(frozen=True)
class Form:
    """How to get the function at some points, and the two kernels that work on it."""

    function: Callable[[np.ndarray], Any]
    polish: Callable[[Any, Split], Polished]
    count: Callable[[Any, np.ndarray, np.ndarray, Split], Count]
    lanes: int  # to work on at a time
    clearance: float  # from the last wanted root to the counting line, in units of 1/τ
    expanded: bool = False
    compiled: bool = False


def forms_for(points: Points, compiled: bool) -> list[Form]:
    """The forms to try, fastest first. Only the first is compiled: the rest see few points."""
    size = points.pattern.shape[1]
    lanes = max(16, 2**15 // size**2)
    in_numpy = Form(points.linearisation, *_matrix_kernels(False), lanes, 3e-2)
    if points.terms is not None and (points.expands_well or not compiled):
        kernels = _polynomial_kernels(points.terms, compiled)
        lanes = fitted_lanes(264 * 64, 2**14, 2**18)
        return [Form(points.quasi_polynomial, *kernels, lanes, 1e-6, True, compiled), in_numpy]
    if not compiled:
        return [replace(in_numpy, clearance=3e-3)]
    lanes = fitted_lanes(320 * max(1, 800 // size**2), 2048 * size**2, 2**16)
    return [
        Form(points.linearisation, *_matrix_kernels(True), lanes, 3e-3, compiled=True),
        in_numpy,
    ]


@lru_cache(maxsize=64)
def _polynomial_kernels(terms: Terms, compiled: bool) -> tuple[Any, Any]:
    polish, count = partial(polynomial.polish, terms), partial(polynomial.count, terms)
    if compiled:
        return Batched(polish, 264, 16), Batched(partial(count, budget=_COMPILED_STEPS), 264, 16)
    return polish, lambda function, line, most, known: count(
        function, line, most, known, _NUMPY_STEPS + len(line)
    )


@lru_cache
def _matrix_kernels(compiled: bool) -> tuple[Any, Any]:
    if compiled:
        return Batched(matrix.polish, 40, 8), Batched(matrix.count, 40, 8)
    return matrix.polish, partial(survey.count, budget=_SURVEY_SAMPLES)
