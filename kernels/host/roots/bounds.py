"""The highest frequency at which a root can be on the imaginary axis, whatever the delays."""

import numpy as np

from ddesweep.kernels.host.roots.essential import spectral_radius
from ddesweep.kernels.host.roots.survey import remainder


def highest_frequency(
    sizes: np.ndarray,
    decays: np.ndarray,
    neutral: np.ndarray | None,
    low: np.ndarray,
    spread: float,
) -> np.ndarray:
    """[lanes]: Δ(iω) is regular where its diagonal outweighs the rest, in some choice of units.

    `sizes` [n, n, lanes] is Σ|Aₖ|, of which `decays` [n, lanes] is the diagonal of |A₀|, and `neutral`
    is Σ|Nₖ|. A bound over `spread` times `low` is sharpened. It is NaN if `neutral` is too large for one.
    """
    if neutral is not None:
        identity, weak = np.eye(len(sizes)), spectral_radius(neutral) < 1
        others = identity - np.moveaxis(np.where(weak, neutral, 0.0), -1, 0)
        sizes = np.moveaxis(np.linalg.solve(others, np.moveaxis(sizes, -1, 0)), 0, -1)
        return np.where(weak, 1.01 * np.maximum(spectral_radius(sizes), 1e-3 * low), np.nan)
    top = 1.01 * np.maximum(spectral_radius(sizes), 1e-3 * low)
    # That bound is the fastest rate, though a fast decay only follows the slow states.
    decays = decays.T[..., None]
    rest = np.moveaxis(sizes, -1, 0) - decays * np.eye(len(sizes))
    going = np.flatnonzero(top > spread * low)
    while len(going):
        lower = 0.5 * top[going]
        clear = np.isfinite(
            remainder(1.0001 * rest[going] / np.hypot(decays[going], lower[:, None, None]))
        )
        top[going[clear]] = lower[clear]
        going = going[clear & (lower > low[going])]
    return top
