"""The multipliers of one orbit, as eigenvalues of the map that moves a disturbance on by a period."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ddesweep.kernels.compiled.cycles.equations import Linear
from ddesweep.kernels.compiled.cycles.scheme import Orbit
from ddesweep.kernels.host.cycles.linearising import couplings
from ddesweep.kernels.host.cycles.newton import entries
from ddesweep.kernels.model.system import System

_DENSE = 48  # a map this small is taken whole
_LARGEST_BASIS = 900
_RESIDUAL = 1e-11
_NEAR_THE_CIRCLE = 0.9  # every multiplier above this must have converged
_SWAMPING = 1e11  # beside a multiplier this large, those near the circle are lost in rounding
_REPEATED = 1e-7


class PeriodMap:
    """Acts on the part of a disturbance's past that the equations read, in columns."""

    def __init__(self, system: System, orbit: Orbit, linear: Linear) -> None:
        size, total = len(orbit.values), orbit.values.size
        rows, columns, values = entries(system, orbit, linear, _balanced(system, orbit, linear))
        past, now = (columns < 0) & (values != 0), columns >= 0
        oldest = np.zeros(size, int)
        np.minimum.at(oldest, columns[past] % size, columns[past])
        kept = np.sort(np.concatenate([np.arange(first, 0, size) for first in oldest]))
        self.size, later = len(kept), kept + total
        self.shifted = np.where(later < 0, np.searchsorted(kept, later), self.size + later)
        self.inflow = sparse.csr_array(
            (-values[past], (rows[past], np.searchsorted(kept, columns[past]))), (total, self.size)
        )
        causal = sparse.csc_array((values[now], (rows[now], columns[now])), (total, total))
        self.factors = splu(causal, permc_spec="NATURAL", diag_pivot_thresh=0.05)

    def __call__(self, pasts: np.ndarray) -> np.ndarray:
        """[size, k], one period later."""
        return np.vstack([pasts, self.factors.solve(self.inflow @ pasts)])[self.shifted]


def _balanced(system: System, orbit: Orbit, linear: Linear) -> np.ndarray:
    """[n, 1]: units in which no state drives another much harder than its loops require."""
    gains = couplings(system, orbit, linear)
    gains /= max(1.0, np.abs(np.linalg.eigvals(gains)).max())
    scale = np.ones(len(gains))
    for _ in gains:
        scale = np.maximum(scale, (gains * scale).max(axis=1))
    return scale[:, None]


def multipliers(
    system: System, orbit: Orbit, linear: Linear, wanted: int, crowded: float = 0.0
) -> np.ndarray | None:
    """The largest first, with conjugates: at least `wanted`, and all that are near the unit circle or outside it.

    Those under `crowded`, where a neutral equation has infinitely many, need not converge.
    """
    try:
        period_map, block = PeriodMap(system, orbit, linear), 2
        while (found := _by_krylov(period_map, wanted, block, crowded)) is not None:
            # A block of k vectors shows at most k copies of a multiplier, which symmetry can repeat.
            large = found[np.abs(found) > 1e-3]
            copies = (np.abs(large - large[:, None]) < _REPEATED * np.abs(large)).sum(axis=0)
            if copies.max(initial=0) < block or block >= period_map.size:
                return np.append(found, np.zeros(max(0, wanted - len(found))))
            block *= 2
    except (RuntimeError, np.linalg.LinAlgError):
        pass
    return None


def _by_krylov(period_map: PeriodMap, wanted: int, block: int, crowded: float) -> np.ndarray | None:
    """Block Arnoldi, whose basis grows until the wanted Ritz pairs have small residuals."""
    size, random = period_map.size, np.random.default_rng(0)
    basis = images = np.zeros((size, 0))
    newest, goal = random.normal(size=(size, block)), max(32, 2 * wanted + 4 * block)
    while True:
        if size <= max(_DENSE, 1.5 * goal):
            values = np.linalg.eigvals(period_map(np.eye(size)))
            return values[_leading(values, wanted)].astype(complex)
        while basis.shape[1] < goal:
            for _ in range(2):  # scaled between the two, in case little but rounding is left
                newest = np.linalg.qr(newest - basis @ (basis.T @ newest))[0]
            if np.abs(basis.T @ newest).max(initial=0) > 1e-12:
                newest = random.normal(size=newest.shape)
                continue
            basis, newest = np.hstack([basis, newest]), period_map(newest)
            images = np.hstack([images, newest])
        values, vectors = np.linalg.eig(basis.T @ images)
        top = _leading(values, wanted)
        residuals = images @ vectors[:, top] - basis @ vectors[:, top] * values[top]
        residuals *= np.abs(values[top]) >= crowded
        if np.abs(residuals).max() <= _RESIDUAL * max(1.0, np.abs(images).max()):
            return values[top].astype(complex)
        if goal >= _LARGEST_BASIS or np.abs(values).max() > _SWAMPING:
            return None
        goal = goal * 3 // 2


def _leading(values: np.ndarray, wanted: int) -> np.ndarray:
    order = np.lexsort((-values.imag, -np.abs(values)))
    return order[: max(wanted, np.sum(np.abs(values) > _NEAR_THE_CIRCLE) + 1)]
