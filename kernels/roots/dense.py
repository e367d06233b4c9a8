"""The plain method: an eigenvalue solve at every point, at a degree that rises until it checks."""

import numpy as np
from scipy.optimize import brentq

from ddesweep.kernels.batching import take
from ddesweep.kernels.elementary import Split
from ddesweep.kernels.roots import matrix
from ddesweep.kernels.roots.clusters import cluster_near
from ddesweep.kernels.roots.collocation import approximate_roots, root_bound
from ddesweep.kernels.roots.conditioning import conditioned
from ddesweep.kernels.roots.types import (
    AXIS_BAND,
    ROOT_TOLERANCE,
    Linearisation,
    Spectrum,
    listed,
    number_right_of,
)

_ATTEMPTS = 6
_FIRST_MAX_DEGREE = 40
_MAX_MATRIX_SIZE = 3000
_MAX_COUNT_STEPS = 30_000
_LANES = 64


def dense_spectrum(system: Linearisation, wanted: int) -> Spectrum:
    """The `wanted` rightmost roots and the unstable count in each lane.

    Collocation proposes roots, Newton's method proves each, and a count along a line left of both
    the axis and the last wanted root shows that none was missed.
    """
    lanes = len(system.rate)
    spectrum = Spectrum.unknown(wanted, lanes)
    for start in range(0, lanes, _LANES):
        pending = np.arange(start, min(start + _LANES, lanes))
        simple = {lane: _simplified(take(system, [lane])) for lane in pending}
        for attempt in range(_ATTEMPTS):
            systems = [simple[lane] for lane in pending]
            found = [_find(one, wanted, attempt) for one in systems]
            lines = [_line(one, *roots, wanted) for one, roots in zip(systems, found, strict=True)]
            expected = np.array(
                [
                    number_right_of(np.array(line), *roots)
                    for line, roots in zip(lines, found, strict=True)
                ]
            )
            checked = (_counts(systems, np.array(lines), expected + 16.0) == expected) & (
                expected > 0
            )
            for i in np.flatnonzero(checked):
                lane, (roots, multiplicity), rate = pending[i], found[i], system.rate[pending[i]]
                spectrum.roots[:, [lane]] = listed(
                    roots[:, None], multiplicity[:, None], rate, wanted
                )
                spectrum.n_unstable[lane] = number_right_of(AXIS_BAND * rate, roots, multiplicity)
            pending = pending[~checked]
            if not len(pending):
                break
    return spectrum


def _simplified(system: Linearisation) -> Linearisation:
    """One lane, conditioned, and without any delay that does not enter the determinant."""
    matrices, delays = conditioned(system.matrices)[..., 0], system.delays[:, 0]
    lags = np.append(0.0, delays)
    for slot, lag in enumerate(lags):
        first = int(np.argmax(lags == lag))
        if first < slot:
            matrices[first] += matrices[slot]
            matrices[slot] = 0.0
    # Delayed terms can cancel in the determinant. Then it is the same at two arbitrary values of them.
    undelayed = (0.3 + 0.8j) * system.rate * np.eye(matrices.shape[1]) - matrices[0]
    delayed = np.tensordot(np.exp(1j * np.sqrt(np.arange(2, 1 + len(lags)))), matrices[1:], 1)
    change = np.linalg.solve(undelayed, delayed)
    if abs(np.linalg.det(np.eye(len(change)) - change) - 1) < 1e-14 * min(
        1.0, np.abs(change).max()
    ):
        matrices[1:] = 0.0
    delays = np.where(np.any(matrices[1:] != 0, axis=(1, 2)), delays, 0.0)
    return Linearisation(matrices[..., None], delays[:, None], system.rate)


def _guesses(system: Linearisation, wanted: int, attempt: int) -> np.ndarray:
    matrices, delays = system.matrices[..., 0], system.delays[:, 0]
    size, longest = matrices.shape[1], delays.max(initial=0.0)
    histories = max(1, np.any(matrices[1:] != 0, axis=(0, 1)).sum())
    max_degree = min(_FIRST_MAX_DEGREE * 2**attempt + 3 * wanted, _MAX_MATRIX_SIZE // histories)
    radius = root_bound(matrices, delays, 0.0)
    # Roots lie about 2π/τ apart, so this much further out holds the wanted ones.
    further = 2 * np.pi * (wanted - 1 + 2**attempt - 1) / longest if longest else 0.0
    solves = [(radius, 0.0), (radius + further, 0.0)][: 1 + (attempt > 0)]
    if attempt and longest:
        # Far left, exp(λθ) spans too many orders of magnitude, so the solve is centred there.
        def excess(depth: float) -> float:
            return (
                root_bound(matrices, delays, -depth / longest) - radius - further - depth / longest
            )

        if excess(500.0) > 0:
            shift = -brentq(excess, 0.0, 500.0, xtol=0.01) / longest
            solves.append((2 * (radius + further - shift), shift))
    elif longest * radius > 1e-3:
        solves = [(radius + further, 0.0)]
    guesses = []
    for reach, shift in solves:
        roots = approximate_roots(matrices, delays, reach, max_degree, shift)
        guesses.append(roots[: np.sum(roots.real > 0) + (wanted + size + 2) * 2**attempt])
    return np.concatenate(guesses)


def _find(system: Linearisation, wanted: int, attempt: int) -> tuple[np.ndarray, np.ndarray]:
    """Distinct proved roots of one lane, rightmost first, and their multiplicities."""
    guesses = _guesses(system, wanted, attempt)
    if not len(guesses):
        return guesses, np.zeros(0, int)
    polished = matrix.polish(system, Split(guesses.real, guesses.imag))
    candidates = polished.real + 1j * polished.imag
    found: dict[complex, int] = {}
    discs: list[tuple[complex, float]] = []
    for i in np.argsort(-candidates.real):
        root = complex(candidates[i])
        if not np.isfinite(root) or any(abs(root - centre) < radius for centre, radius in discs):
            continue
        if polished.multiplicity[i]:
            found[root] = int(polished.multiplicity[i])
            discs.append((root, ROOT_TOLERANCE * max(abs(root), system.rate[0])))
        elif (cluster := cluster_near(system, root)) is not None:
            found = {
                old: m for old, m in found.items() if abs(old - cluster.centre) > cluster.radius
            }
            found |= dict.fromkeys(cluster.roots, cluster.multiplicity)
            discs.append((cluster.centre, cluster.radius))
    ordered = sorted(found, key=lambda root: -root.real)
    return np.array(ordered, complex), np.array([found[root] for root in ordered], int)


def _line(system: Linearisation, roots: np.ndarray, multiplicity: np.ndarray, wanted: int) -> float:
    """Where to count: in a wide gap left of the axis and of the wanted roots. NaN if too few."""
    longest = system.delays.max(initial=0.0)
    if not longest:  # an ordinary differential equation, whose roots must all be there
        return -2 * float(np.linalg.norm(system.matrices[0]) + system.rate[0])
    enough = np.flatnonzero(np.cumsum(multiplicity) >= wanted)
    if not len(enough):
        return np.nan
    last = roots[enough[0]]
    right = min(last.real, 0.0)
    width = 0.3 * min(1 / longest, max(abs(last), system.rate[0]))
    below = roots.real[roots.real < right - 1e-6 * width]
    left = max(right - width, below.min(initial=np.inf) if len(below) else -np.inf)
    edges = np.concatenate([[right], below[below > left], [left]])
    widest = np.argmax(-np.diff(edges))
    return float(edges[widest : widest + 2].mean())


def _counts(systems: list[Linearisation], lines: np.ndarray, most: np.ndarray) -> np.ndarray:
    matrices, delays, rate = (
        np.concatenate(parts, axis=-1) for parts in zip(*systems, strict=True)
    )
    weights = np.exp(-lines * np.vstack([np.zeros_like(rate), delays]))[:, None, None]
    system = Linearisation(conditioned(matrices, weights), delays, rate)
    nothing = np.zeros((0, len(rate)))
    return matrix.count(system, lines, most, Split(nothing, nothing), _MAX_COUNT_STEPS).roots
