"""Judges a chain of characteristic roots by its envelope, where its roots are too many to count.

Delayed feedback on a fast state has a root about every 2π/τ along the imaginary axis, out to that
state's rate. At the frequency ω they grow by about the loop's gain there in each delay. A step
that is a fraction of the delay follows the first few, and so hides no growth unless the gain is
higher at the frequencies that it cannot follow.
"""

import numpy as np

from ddesweep.kernels.compiled.integration.types import RESOLVED_TURN

_FOLLOWED, _UNFOLLOWED = 4, 32  # frequencies at which the gain is sampled, evenly in the logarithm
_PAST_THE_FASTEST = 4  # times the fastest eigenvalue: beyond this the gain only falls
_MANY_ROOTS = 200  # in the right half-plane: a count of more takes longer than the run


def hidden_rates(
    matrices: np.ndarray, delays: np.ndarray, lengths: np.ndarray, line: np.ndarray
) -> np.ndarray:
    """Estimate how much faster the modes that steps of these `lengths` cannot resolve grow than those that they can.

    Args:
        matrices: [1 + m, n, n, steps], the frozen coefficients, well scaled.
        delays: [m, steps].
        line: [steps], a rate of growth that is too slow to matter.

    Returns:
        Rates [steps]. They are NaN where the roots should be counted: where a few may be hidden,
        where the step does not follow the first of them, or where a fast mode grows without any delay.
    """
    rates, cutoff = np.full(len(lengths), np.nan), RESOLVED_TURN / lengths
    shortest = delays.min(axis=0, initial=np.inf)
    is_usable = np.isfinite(matrices).all(axis=(0, 1, 2)) & (shortest < np.inf)
    for step in np.flatnonzero(is_usable & (cutoff * shortest > 2 * np.pi)):
        present, delayed = matrices[0, ..., step], matrices[1:, ..., step]
        own = np.linalg.eigvals(present)
        fast = own[np.abs(own) > cutoff[step]]
        if np.any(fast.real > 0):
            continue
        fastest = np.abs(fast).max(initial=cutoff[step])
        low = np.geomspace(2 * np.pi / shortest[step], cutoff[step], _FOLLOWED)
        high = np.geomspace(cutoff[step], _PAST_THE_FASTEST * fastest, _UNFOLLOWED)
        # A resonance can be narrower than the samples are apart.
        high = np.append(high, fast.imag[fast.imag > cutoff[step]])
        seen, unseen = (_gains(present, delayed, line[step] + 1j * each) for each in (low, high))
        excess = np.log(unseen.max() / max(seen.max(), 1.0) + 1e-300) / shortest[step]
        roots = high[unseen > 1].max(initial=0.0) * delays[:, step].max() / np.pi
        rates[step] = excess if excess <= 0 or roots > _MANY_ROOTS else np.nan
    return rates


def _gains(present: np.ndarray, delayed: np.ndarray, places: np.ndarray) -> np.ndarray:
    """[places]: the most that the delayed terms' loop can gain at each λ, whatever their phases."""
    shifted = places[:, None, None, None] * np.eye(len(present)) - present
    loop = np.abs(np.linalg.inv(shifted) @ delayed).sum(axis=1)
    return np.asarray(np.abs(np.linalg.eigvals(loop)).max(axis=1))
