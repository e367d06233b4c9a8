"""The frequencies at which a root can be on the axis, when only delays change.

At λ = iω, a delay that grows by s multiplies its term by z = exp(−iωs), which goes round the unit
circle. So det Δ is a polynomial in z, and a crossing needs one of its roots to have |z| = 1.
"""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import joined, take
from ddesweep.kernels.compiled.elementary import horner
from ddesweep.kernels.host.roots.bounds import highest_frequency
from ddesweep.kernels.host.roots.points import Points
from ddesweep.kernels.host.switching.zeros import find_zeros

_SAMPLES = 32
_SAMPLES_PER_TURN = 6  # of a fixed delay's term; the search adds midpoints
_DECADES = 7  # under the slowest scale
_MAX_SAMPLES = 20_000
_WIDE_SPREAD = 100
_AT_THE_END = 1e-12
_ON_CIRCLE = 1e-7


class Frequencies(NamedTuple):
    """A root is at iω whenever ωs = `phase` + 2πk. All arrays are [frequencies]."""

    lane: np.ndarray
    omega: np.ndarray
    phase: np.ndarray
    jump: np.ndarray  # in the count, as s grows through such a value: ±2 for each root


def frequency_grid(points: Points, lanes: np.ndarray) -> np.ndarray:
    """[samples, lanes]: from just above zero to past any root on the axis, whatever the delays.

    It is NaN in a lane whose fixed delays turn too often on the way.
    """
    slowest, top = points.slowest[points.which[lanes]], _highest_frequency(points, lanes)
    needed = _SAMPLES + _SAMPLES_PER_TURN * top * points.delays[:, lanes].sum(axis=0) / (2 * np.pi)
    samples = int(needed[needed <= _MAX_SAMPLES].max(initial=_SAMPLES))
    even = np.arange(2, samples + 1)[:, None] / samples * top
    bottom = 10.0**-_DECADES * np.minimum(np.minimum(top, 10 * slowest), 10 * points.slow(lanes))
    steps = int(3 * np.nan_to_num(np.log10(top / bottom), nan=1.0).max())
    grid = np.vstack([np.geomspace(bottom, even[0], steps, endpoint=False), even])
    return np.where(needed <= _MAX_SAMPLES, grid, np.nan)


def _highest_frequency(points: Points, lanes: np.ndarray) -> np.ndarray:
    matrices, neutral, slowest = take(
        (points.matrices, points.neutral, points.slowest), points.which[lanes]
    )
    sizes, neutral = np.abs(matrices), None if neutral is None else np.abs(neutral).sum(axis=0)
    decays = np.einsum("iil->il", sizes[0])
    return highest_frequency(sizes.sum(axis=0), decays, neutral, slowest, _WIDE_SPREAD)


def coefficients_in_z(
    points: Points, multiples: np.ndarray, lanes: np.ndarray, omega: np.ndarray
) -> dict[tuple[int, ...], np.ndarray]:
    """det Δ(iω) by the powers of each free parameter's z. `multiples` [m, free] are the delays' own."""
    assert points.terms is not None
    function = points.quasi_polynomial(lanes)
    result: dict[tuple[int, ...], np.ndarray] = {}
    for exponent, polynomial in zip(
        points.terms.exponents, points.terms.split(function.coefficients), strict=True
    ):
        value, lag = horner(polynomial, 1j * omega) + 0j, np.dot(exponent, function.delays)
        power = tuple(np.dot(exponent, multiples).astype(int).tolist())
        result[power] = result.get(power, 0) + (
            value * np.exp(-1j * omega * lag) if np.any(lag) else value
        )
    return result


def crossing_frequencies(
    points: Points, multiples: np.ndarray, lanes: np.ndarray
) -> tuple[Frequencies, np.ndarray]:
    """For delays that grow from those of `points` by `multiples` [m] of s. Also the lanes that failed."""

    def distance(lanes: np.ndarray, omega: np.ndarray) -> np.ndarray:
        # The weight turns a narrow resonance, where a multiplier is huge, into a dip that can be seen.
        multipliers, weight = _multipliers(points, multiples, lanes, omega)
        return (np.sort(np.abs(multipliers), axis=0) - 1) * weight

    grid = frequency_grid(points, lanes)
    possible = np.isfinite(grid[0])
    zeros, failed = find_zeros(distance, lanes[possible], grid[:, possible])
    failed = np.union1d(failed, lanes[~possible])
    if not len(zeros.x):
        return Frequencies(zeros.lane, zeros.x, zeros.x, zeros.lane), failed
    multipliers, _ = _multipliers(points, multiples, zeros.lane, zeros.x)
    away = np.abs(np.abs(multipliers) - 1)
    row, which = np.nonzero((away < _ON_CIRCLE) | (away == away.min(axis=0)))
    # Equal moduli are zeros of several rows at once, and each of those rows finds them all.
    order = np.lexsort((np.angle(multipliers[row, which]), which))
    row, which = row[order], which[order]
    rank = np.arange(len(which)) - np.searchsorted(which, which)
    inside = (np.abs(multipliers) <= 1 - _ON_CIRCLE).sum(axis=0)
    own = (np.bincount(which)[which] == 1) | (rank == (zeros.row - inside)[which])
    row, which = row[own], which[own]
    # The root moves right where its multiplier shrinks with ω.
    jump = np.where(zeros.rising[which], -2, 2)
    return Frequencies(
        zeros.lane[which], zeros.x[which], np.angle(multipliers[row, which]), jump
    ), failed


def crossing_values(
    found: Frequencies, unit: float, ends: tuple[float, float], most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Up to `most` crossings of each frequency between `ends`, where s = unit·(value − ends[0]).

    Returns each one's place in `found`, its value, and the spacing of its like.
    """
    spacing = 2 * np.pi / (found.omega * unit)
    first = (found.phase / (2 * np.pi) + _AT_THE_END) % 1 - _AT_THE_END
    counts = np.clip(
        np.floor((ends[1] - ends[0]) / spacing - first + _AT_THE_END) + 1, 0, most
    ).astype(int)
    which = np.repeat(np.arange(len(counts)), counts)
    turn = np.arange(len(which)) - np.repeat(np.cumsum(counts) - counts, counts)
    return which, np.clip(ends[0] + (first[which] + turn) * spacing[which], *ends), spacing[which]


def _multipliers(
    points: Points, multiples: np.ndarray, lanes: np.ndarray, omega: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values [roots, points] of 1/z at which iω is a root, and a positive weight [points]."""
    if points.terms is not None and np.dot(points.terms.exponents, multiples).max() <= 2:
        by_power = coefficients_in_z(points, multiples[:, None], lanes, omega)
        constant, linear, square = (by_power.get((power,), 0 * omega) for power in range(3))
        if (2,) not in by_power:
            return (-linear / constant)[None], np.abs(constant)
        root = np.sqrt(linear**2 - 4 * constant * square)
        larger = -0.5 * (linear + np.where((linear.conj() * root).real < 0, -root, root))
        return np.stack([larger / constant, np.where(larger == 0, 0, square / larger)]), np.abs(
            constant
        )

    size, degree = points.pattern.shape[1], max(1, multiples.max(initial=0))
    results = []
    for part in np.array_split(
        np.arange(len(lanes)), 1 + len(lanes) * (size * degree) ** 2 // 2**21
    ):
        system, root = points.linearisation(lanes[part]), 1j * omega[part]
        delayed = system.matrices[1:] + (0 if system.neutral is None else root * system.neutral)
        terms = np.moveaxis(delayed * np.exp(-root * system.delays)[:, None, None], -1, 1)
        fixed = (
            root[:, None, None] * np.eye(size)
            - np.moveaxis(system.matrices[0], -1, 0)
            - terms[multiples == 0].sum(axis=0)
        )
        companion = np.tile(np.eye(size * degree, k=-size, dtype=complex), (len(part), 1, 1))
        companion[:, :size] = np.linalg.solve(
            fixed,
            np.concatenate(
                [terms[multiples == power].sum(axis=0) for power in range(1, degree + 1)], axis=2
            ),
        )
        scaled = fixed / (omega[part] + np.sqrt(system.rate * system.slow))[:, None, None]
        results.append((np.linalg.eigvals(companion).T, np.abs(np.linalg.det(scaled))))
    return joined(results)
