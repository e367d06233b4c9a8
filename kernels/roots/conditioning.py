"""Changes to the matrices Aₖ that keep the roots and make them easier to find."""

import numpy as np
from scipy.linalg.lapack import dgebal


def conditioned(matrices: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """`matrices` [1 + m, n, n, lanes] without one-way couplings, and in balanced units.

    A coupling that is on no feedback loop does not enter the determinant; left in, it makes equal
    roots defective and their count slow. Balancing evens out Σ|Aₖ|·weightsₖ ([1 + m, 1, 1, lanes]).
    """
    size = matrices.shape[1]
    strength = np.moveaxis((np.abs(matrices) * weights).sum(axis=0), -1, 0)
    reaches = (strength > 0) | np.eye(size, dtype=bool)
    for _ in range(size.bit_length()):
        reaches = (reaches.astype(np.float32) @ reaches.astype(np.float32)) > 0
    on_loop = reaches & reaches.swapaxes(1, 2)
    couplings = np.where(on_loop & ~np.eye(size, dtype=bool) & np.isfinite(strength), strength, 0.0)
    units = np.array([dgebal(lane, scale=1, permute=0)[3] for lane in couplings])
    return matrices * np.moveaxis(on_loop * units[:, None, :] / units[:, :, None], 0, -1)
