"""The matrix form for many states: one LU for each sample, with the matrices shared between points.

Its bounds are in norms, so a step is as long in a dense network as in a sparse one. Those of `survey`
are entry by entry, which suits very unequal rates, and it takes the points that are left.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import zgetrf, zgetri

from ddesweep.kernels.batching.lanes import parts, take
from ddesweep.kernels.compiled.elementary import EPSILON, Split
from ddesweep.kernels.compiled.roots import matrix
from ddesweep.kernels.compiled.roots.resolvent import ROUNDINGS, Measures, Resolvent
from ddesweep.kernels.compiled.roots.types import Count, Linearisation, Polished
from ddesweep.kernels.host.roots.conditioning import conditioned
from ddesweep.kernels.host.roots.points import Points

_ENTRIES_AT_A_TIME = 2**14  # so that the matrices stay in the cache
_CANCELLING = 1e-6
_ONE_BY_ONE = 8  # pivots


class _Own(NamedTuple):
    """What one linearisation gives all of its points."""

    matrices: np.ndarray  # [1 + m, n, n]
    turned: np.ndarray  # [n², 1 + m]: their transposes
    spectral: np.ndarray  # [1 + m]: the norms of the skew part of A₀, and of the others
    frobenius: np.ndarray  # [1 + m]


class Network:
    """The kernels for some `points`. In its `Linearisation`, `matrices` [lanes] are only numbers."""

    def __init__(self, points: Points) -> None:
        self.points, self.size = points, points.pattern.shape[1]
        self._known: dict[int, _Own] = {}

    def function(self, lanes: np.ndarray) -> Linearisation:
        """At the chosen points. It forgets the matrices of any others."""
        points, which = self.points, self.points.which[lanes]
        self._known = {
            each: self._known.get(each) or self._prepared(each) for each in set(which.tolist())
        }
        return Linearisation(which, points.delays[:, lanes], points.rate(lanes), points.slow(lanes))

    def _prepared(self, number: int) -> _Own:
        matrices = np.ascontiguousarray(conditioned(self.points.matrices[..., [number]])[..., 0])
        turning = np.concatenate([0.5 * (matrices[:1] - matrices[:1].mT), matrices[1:]])
        return _Own(
            matrices,
            matrices.mT.reshape(len(matrices), -1).T.astype(complex),
            np.linalg.norm(turning, 2, (1, 2)),
            np.linalg.norm(matrices, axis=(1, 2)),
        )

    def polish(self, system: Linearisation, guess: Split) -> Polished:
        """As `matrix.polish`."""
        return matrix.polish(partial(self._resolvent, for_newton=True), system, guess)

    def count(
        self, system: Linearisation, line: np.ndarray, most: np.ndarray, known: Split
    ) -> Count:
        """As `matrix.count`."""
        own = [self._known[each] for each in system.matrices.tolist()]
        decays = np.exp(-line * np.vstack([0 * line, system.delays]))
        spectral, reach = (
            (np.transpose([each[k] for each in own]) * decays).sum(axis=0) for k in (2, 3)
        )
        ends = matrix.Ends(
            self.size, reach, matrix.above(spectral, reach, line), partial(self._remaining, system)
        )
        return matrix.count(
            partial(self._resolvent, for_newton=False), system, line, most, known, ends
        )

    def _deltas(self, system: Linearisation, point: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """A few lanes of one linearisation at a time, its `_Own`, exp(−λτₖ) [lanes, 1 + m] and Δ [lanes, n, n].

        Lanes whose `point` is NaN are left out.
        """
        waves, size = np.exp(-point * np.vstack([0 * system.rate, system.delays])).T, self.size
        is_wanted = np.isfinite(waves).all(axis=1)
        for number in np.unique(system.matrices[is_wanted]).tolist():
            matrices = self._known[number].matrices
            flat = matrices.reshape(len(matrices), -1).astype(complex)
            for lanes in parts(
                np.flatnonzero(is_wanted & (system.matrices == number)),
                1 + _ENTRIES_AT_A_TIME // size**2,
            ):
                delta = -waves[lanes] @ flat
                delta[:, :: size + 1] += point[lanes, None]
                yield lanes, self._known[number], waves[lanes], delta.reshape(-1, size, size)

    def _resolvent(self, system: Linearisation, point: np.ndarray, for_newton: bool) -> Resolvent:
        """Newton's method needs no norms, its probes no `slope_squared` either, and the count neither that nor `noise`."""
        shape, slots, is_probe = point.shape, 1 + len(system.delays), point.ndim > 1
        system, point = take(system, np.arange(point.size) % shape[-1]), point.ravel()
        # Δ⁻¹ comes first, and then each Δ⁻¹·Aₖ without its wave.
        traces, gram = (
            np.full((slots, len(point)), np.nan, complex),
            np.full((len(point), slots, slots), np.nan, complex),
        )
        phase, noise = np.full((2, len(point)), np.nan)
        for lanes, (matrices, turned, *_), waves, delta in self._deltas(system, point):
            products = np.empty((len(lanes), 1 if is_probe else slots, *delta.shape[1:]), complex)
            phase[lanes] = _invert(delta, products[:, 0])
            flat = products.reshape(*products.shape[:2], -1)
            traces[0, lanes], traces[1:, lanes] = (
                np.einsum("lii->l", products[:, 0]),
                (flat[:, 0] @ turned[:, 1:]).T,
            )
            if not is_probe:
                # A·Δ⁻¹ bounds det(I + E) as well as Δ⁻¹·A does, and is a product of real arrays.
                np.matmul(
                    matrices[1:], products[:, :1].view(float), out=products[:, 1:].view(float)
                )
            if not for_newton:
                gram[lanes] = np.vecdot(flat[:, :, None], flat[:, None])
                continue
            if not is_probe:
                gram[lanes] = flat @ products.mT.reshape(flat.shape).mT
            sizes = (
                np.abs(waves)
                * (1 + np.abs(point[lanes]) * np.vstack([0 * lanes, system.delays[:, lanes]])).T
            )
            entries = np.abs(products[:, 0])
            terms = entries.reshape(len(lanes), -1) @ np.abs(turned)
            noise[lanes] = (terms * sizes).sum(axis=1) + np.abs(point[lanes]) * np.einsum(
                "lii->l", entries
            )
        waves = np.exp(-point * np.vstack([0 * system.rate, system.delays]))
        weights = waves * np.vstack([1 + 0 * system.rate, system.delays])  # of each in Δ⁻¹·Δ′
        square = np.einsum("kl,lkj,jl->l", weights if for_newton else weights.conj(), gram, weights)
        norms = np.abs(waves) * np.sqrt(np.abs(np.einsum("lkk->kl", gram)))
        # The terms of that sum may cancel, and its rounding must not make a step too long.
        rounding = _CANCELLING * (np.abs(weights / waves) * norms).sum(axis=0)
        inverse, *delayed = (
            Measures(a.reshape(shape), b.reshape(shape))
            for a, b in zip(waves * traces, norms, strict=True)
        )
        slope = Measures(
            (weights * traces).sum(axis=0).reshape(shape),
            (np.sqrt(np.abs(square)) + rounding).reshape(shape),
        )
        phase, square, noise = (
            each.reshape(shape) for each in (phase, square, ROUNDINGS * EPSILON * noise)
        )
        return Resolvent(phase, np.isnan(phase), inverse, delayed, slope, square, noise)

    def _remaining(self, system: Linearisation, point: np.ndarray) -> np.ndarray:
        """As `matrix.remaining_phase`."""
        phase = np.full(len(point), np.nan)
        for lanes, _, _, delta in self._deltas(system, point):
            phase[lanes] = _sum_of_angles(-1j * delta)
        return phase


def _invert(matrices: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    """Fills in the `inverses`, and overwrites the `matrices` [lanes, n, n]. Returns arg det, or NaN."""
    count, size, _ = matrices.shape
    exchanges, pivots = np.empty((count, size), np.int32), np.empty((count, size), complex)
    for lane, each in enumerate(matrices):
        factors, exchanges[lane], _ = zgetrf(each.T, overwrite_a=True)
        pivots[lane] = factors.diagonal()
        inverses[lane] = zgetri(factors, exchanges[lane], lwork=size, overwrite_lu=True)[0].T
    phase = np.angle(pivots).sum(axis=1) + np.pi * (exchanges != np.arange(size)).sum(axis=1)
    return np.where((pivots != 0).all(axis=1), phase, np.nan)


def _sum_of_angles(matrices: np.ndarray) -> np.ndarray:
    """[lanes]: of the pivots of `matrices` [lanes, n, n], with no exchanges."""
    if (size := matrices.shape[-1]) == 1:
        return np.angle(matrices[:, 0, 0])
    half = 1 if size <= _ONE_BY_ONE else size // 2
    first, beside, below = (
        matrices[:, :half, :half],
        matrices[:, :half, half:],
        matrices[:, half:, :half],
    )
    rest = matrices[:, half:, half:] - below @ (
        beside / first if half == 1 else np.linalg.solve(first, beside)
    )
    return _sum_of_angles(first) + _sum_of_angles(rest)
