"""The fastest and the slowest time scale of a linearisation. The states' units change neither.

Both take `strength` [n, n, lanes]: how strongly each state drives each other, such as Σ|Aₖ|.
"""

import numpy as np

from ddesweep.kernels.batching.loops import namespace
from ddesweep.kernels.compiled.roots.expansion import MAX_STATES, permanent

# Keeps the scale positive where a rate has all but underflowed.
_WIDEST_SPREAD = 1e-24


def fastest_rate(strength: np.ndarray) -> np.ndarray:
    """[lanes]: the speed of the fastest feedback loop, the largest (Sʲ)ᵢᵢ^(1/j) for j ≤ n."""
    xp = namespace(strength)

    def largest_loop(power: np.ndarray) -> np.ndarray:
        return xp.stack([power[i, i] for i in range(len(power))]).max(axis=0)

    rate = largest_loop(strength)
    unit = xp.where(rate > 0, rate, 1.0)  # keeps high powers in range
    step = strength / unit
    power = step
    for length in range(2, len(strength) + 1):
        if len(strength) > MAX_STATES:
            power = np.moveaxis(np.moveaxis(power, -1, 0) @ np.moveaxis(step, -1, 0).copy(), 0, -1)
        else:
            power = xp.einsum("ij...,jk...->ik...", power, step)
        loops = largest_loop(power)
        rate = xp.fmax(rate, xp.where(xp.isfinite(loops), unit * _root(loops, length), 0))
    return xp.where(rate > 0, rate, 1.0)


def _root(value: np.ndarray, degree: np.ndarray | int) -> np.ndarray:
    """A scale needs no last digit, and a fused kernel's own exp and log are far quicker than a power."""
    xp = namespace(value)
    return value ** (1 / degree) if xp is np else xp.exp(xp.log(value) / degree)


def slowest_rate(strength: np.ndarray, fastest: np.ndarray) -> np.ndarray:
    """[lanes]: about the size of the smallest root that is not zero, if nothing were to cancel."""
    xp = namespace(strength)
    size, relative = len(strength), xp.nan_to_num(strength / fastest, posinf=0.0)
    if size <= MAX_STATES:
        # The first edge of the Newton polygon of the permanent of λI + S.
        lowest, power, slowest = 0 * fastest, 0 * fastest, 1 + 0 * fastest
        for degree, coefficient in enumerate(permanent(relative)):
            with np.errstate(all="ignore"):
                edge = _root(lowest / coefficient, degree - power)
            slowest = xp.fmin(slowest, xp.where(lowest > 0, edge, 1.0))
            power = xp.where(lowest > 0, power, degree)
            lowest = xp.where(lowest > 0, lowest, coefficient)
    else:
        uneven = 1 + np.random.default_rng(0).random((size, size))  # so that no symmetry cancels
        roots = np.abs(np.linalg.eigvals(np.moveaxis(relative, -1, 0) * uneven))
        slowest = np.where(roots > 0, roots, 1.0).min(axis=1, initial=1.0)
    return fastest * xp.maximum(slowest, _WIDEST_SPREAD)


def both_rates(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fastest and the slowest of `matrices` [1 + m, n, n, lanes]."""
    strength = abs(matrices).sum(axis=0)
    fastest = fastest_rate(strength)
    return fastest, slowest_rate(strength, fastest)
