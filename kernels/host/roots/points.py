"""The linearisations that the root finders are asked about."""

from copy import copy
from functools import cached_property, lru_cache, partial

import numpy as np

from ddesweep.kernels.batching import widths
from ddesweep.kernels.batching.compiling import WORTH_FUSING, Batched
from ddesweep.kernels.batching.lanes import shared, take
from ddesweep.kernels.compiled.roots.expansion import expand, terms_of
from ddesweep.kernels.compiled.roots.scales import both_rates
from ddesweep.kernels.compiled.roots.types import Linearisation, QuasiPolynomial, Terms
from ddesweep.kernels.host.roots.conditioning import conditioned
from ddesweep.kernels.host.roots.essential import chain_abscissa, essential_abscissa
from ddesweep.kernels.model.data import Data

_BESIDE_THE_CHAINS = 1e-7  # over the longest neutral delay


class Points:
    """The linearisations at many points. Points that differ only in their delays share one."""

    def __init__(
        self,
        pattern: np.ndarray,
        matrices: np.ndarray,
        which: np.ndarray,
        delays: np.ndarray,
        scales: tuple[np.ndarray, np.ndarray] | None = None,
        neutral: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.pattern = pattern  # [1 + m, n, n]: the entries that can be non-zero
        self.matrices = matrices  # [1 + m, n, n, linearisations]
        self.which = which  # [points]: the linearisation of each
        self.delays = delays  # [m, points]
        self.rates, self.slowest = scales or both_rates(matrices)  # [linearisations]
        # The pattern [m, n, n] of the neutral terms, and their matrices [m, n, n, linearisations].
        slope_pattern = neutral[0] if neutral else pattern[:0]
        self.neutral: np.ndarray | None = neutral[1] if neutral else None
        self._whole_pattern = np.concatenate([pattern, slope_pattern])
        self.terms = terms_of(self._whole_pattern, len(slope_pattern))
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
        for name in ("_slow", "essential", "edge"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def essential(self) -> np.ndarray:
        """[points]: the essential abscissa; −∞ with no neutral terms."""
        if self.neutral is None:
            return np.full(len(self.which), -np.inf)
        return essential_abscissa(self.neutral[..., self.which], self.delays)

    @cached_property
    def edge(self) -> np.ndarray | None:
        """[points]: the roots of a neutral equation are sought right of this. Infinitely many may be left of it."""
        return None if self.neutral is None else self._beside(self.essential)

    def list_down_to_chains(self) -> bool:
        """Moves `edge` left where the delays keep the chains short of the essential abscissa, as whole
        multiples of one delay can. Returns whether there is such a point; only the dense method solves it."""
        assert self.neutral is not None
        chains = self.essential.copy()
        several = np.any(self.neutral != 0, axis=(1, 2)).sum(axis=0)[self.which] > 1
        for point in np.flatnonzero(several & np.isfinite(chains)):
            own = chain_abscissa(self.neutral[..., self.which[point]], self.delays[:, point])
            chains[point] = min(chains[point], own)
        self.edge = self._beside(chains)
        return bool(np.any(self.edge < self.essential))

    def _beside(self, chains: np.ndarray) -> np.ndarray:
        """[points]: just right of `chains`, and on their side of the axis."""
        assert self.neutral is not None
        used = np.any(self.neutral != 0, axis=(1, 2))[:, self.which]
        edge = chains + _BESIDE_THE_CHAINS / np.max(self.delays * used, axis=0, initial=1e-300)
        return np.where(chains < 0, np.minimum(edge, chains / 2), edge)

    def rate(self, lanes: np.ndarray) -> np.ndarray:
        """The fastest scale at the chosen points."""
        return self.rates[self.which[lanes]]

    def slow(self, lanes: np.ndarray) -> np.ndarray:
        """The slowest scale at the chosen points."""
        return self._slow[lanes]

    def linearisation(self, lanes: np.ndarray) -> Linearisation:
        """The chosen points' matrices, conditioned."""
        distinct, which = np.unique(self.which[lanes], return_inverse=True)
        matrices, neutral = self.matrices[..., distinct], None
        if self.neutral is None:
            matrices = conditioned(matrices)[..., which]
        else:
            rate = np.exp2(np.round(np.log2(self.rates[distinct])))
            both = conditioned(np.concatenate([matrices, rate * self.neutral[..., distinct]]))
            matrices, neutral = take((both[: len(matrices)], both[len(matrices) :] / rate), which)
        scales = self.rate(lanes), self.slow(lanes)
        return Linearisation(
            matrices, self.delays[:, lanes], *scales, neutral, take(self.edge, lanes)
        )

    def quasi_polynomial(
        self, lanes: np.ndarray | slice, is_shared: bool = False
    ) -> QuasiPolynomial:
        """The chosen points' expanded determinants. For a compiled kernel, the coefficients can be `Shared`."""
        which, delays, slow, edge = take((self.which, self.delays, self._slow, self.edge), lanes)
        coefficients, magnitudes = (shared if is_shared else take)(self._expanded, which)
        return QuasiPolynomial(coefficients, magnitudes, delays, self.rates.take(which), slow, edge)

    @cached_property
    def _slow(self) -> np.ndarray:
        slow = self.delays.max(axis=0, initial=1e-300)
        slowest = self.slowest if len(self.slowest) == 1 else self.slowest[self.which]
        return np.minimum(slowest, np.reciprocal(slow, out=slow), out=slow)

    @cached_property
    def _expanded(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.terms is not None
        both = self.matrices if self.neutral is None else np.vstack([self.matrices, self.neutral])
        if both.shape[-1] < WORTH_FUSING:
            return expand(self.terms, self._whole_pattern, both)
        return _expansion(self.terms, Data(self._whole_pattern))(both)


@lru_cache(maxsize=64)
def _expansion(terms: Terms, pattern: Data) -> Batched[tuple[np.ndarray, np.ndarray]]:
    return Batched(partial(expand, terms, pattern.values), widths.POLYNOMIAL, fuses=True)
