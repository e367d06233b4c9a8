"""The essential spectrum of a neutral equation, which its difference part x(t) = Σ Nₖ·x(t − τₖ) sets.

Chains of roots close in on vertical lines. An arbitrarily small change of the delays gives each term
any phase, so the rightmost line is at the γ for which the largest spectral radius of
Σ Nₖ·exp(−γτₖ + iθₖ), over all θ, is 1 (Hale and Verduyn Lunel; Michiels and Vyhlídal).
"""

import numpy as np

from ddesweep.kernels.host.roots.multiples import whole_multiples

_GRID = 16  # phases on a circle
_MOST_STARTS = 256
_CLIMBERS = 4
_FINEST_STEP = 3e-7  # radians: the radius errs by about its square
_MOST_ROUNDS = 200
_SECANT_STEPS = 40
_ENTRIES_AT_A_TIME = 2**22


def spectral_radius(matrix: np.ndarray) -> np.ndarray:
    """[...] for `matrix` [n, n, ...]; NaN where that is not finite."""
    if len(matrix) < 2:
        return np.abs(matrix).sum(axis=(0, 1))
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        root = np.sqrt((a - d) ** 2 + 4 * b * c + 0j)
        return np.maximum(np.abs(a + d + root), np.abs(a + d - root)) / 2
    finite = np.isfinite(matrix).all(axis=(0, 1))
    stack = np.moveaxis(np.where(finite, matrix, 0), (0, 1), (-2, -1))
    return np.where(finite, np.abs(np.linalg.eigvals(stack)).max(axis=-1), np.nan)


def strongest(terms: np.ndarray) -> np.ndarray:
    """[lanes]: the largest spectral radius of Σ `terms`[k]·exp(iθₖ) over θ, for `terms` [k, n, n, lanes].

    The best few of a grid of phases climb by pattern search.
    """
    terms = on_loops(terms)
    count, size, _, lanes = terms.shape
    if count < 2 or size < 2:
        return spectral_radius(terms.sum(axis=0) if count < 2 else np.abs(terms).sum(axis=0))
    starts = _starts(count - 1)
    if lanes > 1 and starts.size * size**2 * lanes > _ENTRIES_AT_A_TIME:
        return np.concatenate([strongest(half) for half in np.array_split(terms, 2, axis=-1)])

    def radius(phases: np.ndarray) -> np.ndarray:
        """At `phases` [k − 1, tries, lanes]."""
        rest = np.einsum("kijl,ktl->ijtl", terms[1:], np.exp(1j * phases))
        return spectral_radius(terms[0][:, :, None] + rest)

    values = radius(starts[..., None] + np.zeros(lanes))
    best = np.argsort(-values, axis=0)[:_CLIMBERS]
    phases, value = starts[:, best], np.take_along_axis(values, best, axis=0)
    step, ways = np.full(value.shape, np.pi / _GRID), np.eye(count - 1)[..., None, None]
    for _ in range(_MOST_ROUNDS):
        before = value
        for way in (*ways, *-ways):
            there = radius(phases + way * step)
            better = there > value * (1 + 1e-15)
            phases, value = phases + way * step * better, np.where(better, there, value)
        step = np.where(value > before, step, step / 3)
        if step.max() < _FINEST_STEP:
            break
    return value.max(axis=0)


def _starts(dimensions: int) -> np.ndarray:
    """[dimensions, starts]. Real matrices often peak where every phase is 0 or π."""
    for side in (_GRID, _GRID // 4, 2):
        if side**dimensions <= _MOST_STARTS:
            return 2 * np.pi / side * np.indices([side] * dimensions).reshape(dimensions, -1)
    return np.pi / 2 * np.random.default_rng(0).integers(4, size=(dimensions, _MOST_STARTS))


def on_loops(terms: np.ndarray) -> np.ndarray:
    """`terms` [k, n, n, lanes] without the states that are on no loop, and the terms that are then zero."""
    terms = _looped(terms)
    return terms[np.any(terms != 0, axis=(1, 2, 3))]


def _looped(terms: np.ndarray) -> np.ndarray:
    while True:
        links = np.any(terms != 0, axis=(0, 3))
        kept = np.flatnonzero(links.any(axis=0) & links.any(axis=1))
        if len(kept) == len(links):
            return terms
        terms = terms[:, kept[:, None], kept]


def essential_abscissa(neutral: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """[lanes]: γ, for `neutral` [m, n, n, lanes] and `delays` [m, lanes]. It is infinite for a delay of zero."""
    neutral = _looped(neutral)
    used = np.any(neutral != 0, axis=(1, 2, 3))
    neutral, delays = neutral[used], delays[used]
    present = np.any(neutral != 0, axis=(1, 2))
    longest = np.max(delays * present, axis=0, initial=0.0)

    def level(line: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        logs = np.where(present[:, lanes], -line * delays[:, lanes], -np.inf)
        top = logs.max(axis=0)
        return top + np.log(strongest(neutral[..., lanes] * np.exp(logs - top)[:, None, None]))

    at_line = np.log(strongest(neutral))
    result = np.where((at_line == 0) & (longest == 0), np.inf, at_line / longest)
    if len(neutral) < 2:
        return result
    result[strongest(neutral * (delays == 0)[:, None, None]) >= 1] = np.inf
    # The level is convex and falls, so the secant method closes in on its zero.
    lanes = np.flatnonzero(np.isfinite(result) & (result != 0))
    line, at_line = 0.0 * lanes, at_line[lanes]
    for _ in range(_SECANT_STEPS if len(lanes) else 0):
        latest = result[lanes]
        at_latest = level(latest, lanes)
        step = np.where(
            np.abs(at_latest) < 1e-15, 0, at_latest * (latest - line) / (at_line - at_latest)
        )
        result[lanes] += step
        going = np.abs(step * longest[lanes]) > 1e-11 * (1 + np.abs(latest * longest[lanes]))
        going &= np.isfinite(step)
        lanes, line, at_line = lanes[going], latest[going], at_latest[going]
        if not len(lanes):
            break
    result[lanes] = np.nan
    return result


def as_one_delay(terms: np.ndarray, delays: np.ndarray) -> tuple[np.ndarray, float] | None:
    """If the `delays` [k] of `terms` [k, n, n, ...] are small whole multiples of one: C, and that one.

    With z the factor of that delay, det(I − Σ termsₖ·z^multipleₖ) = det(I − zC).
    """
    found = whole_multiples(delays[:, None])
    if found is None or not len(delays) or not np.all(found[0]):
        return None
    multiples, size = found[0][:, 0], terms.shape[1]
    companion = np.zeros((*[size * multiples.max()] * 2, *terms.shape[3:]), terms.dtype)
    below = np.arange(size, len(companion))
    companion[below, below - size] = 1
    for multiple, term in zip(multiples, terms, strict=True):
        companion[:size, size * (multiple - 1) : size * multiple] += term
    return companion, float(found[1][0])


def chain_abscissa(neutral: np.ndarray, delays: np.ndarray) -> float:
    """In one lane, the rightmost line for exactly these delays, if they are multiples of one. Otherwise ∞."""
    used = np.any(neutral != 0, axis=(1, 2))
    found = as_one_delay(neutral[used], delays[used])
    return np.inf if found is None else float(np.log(spectral_radius(found[0])) / found[1])
