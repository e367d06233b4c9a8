"""One characteristic root at each point, with its null vectors and its motion."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.linear import solve
from ddesweep.kernels.compiled.roots.types import Linearisation
from ddesweep.kernels.host.roots.clusters import ZERO_RADIUS, round_zero
from ddesweep.kernels.host.roots.lapack import inverted
from ddesweep.kernels.host.switching.family import Change, Family, Sample

_PROBE = 1e-7
_SINGULAR = 1e-4  # of the slow scale: with a root this near zero, the Jacobian is no use


class Mode(NamedTuple):
    """Δ(λ)q = 0, |q| = 1, pΔ(λ) = 0 and pΔ′(λ)q = 1."""

    root: np.ndarray  # [points], after one more Newton step
    right: np.ndarray  # q [n, points]
    left: np.ndarray  # p [n, points]
    gradient: np.ndarray  # [free, points]: dλ/d(parameter)


def waves(sample: Sample, root: np.ndarray) -> np.ndarray:
    """[1 + m, points]: exp(−λτₖ), with τ₀ = 0."""
    return np.vstack([np.ones_like(root), np.exp(-root * sample.delays)])


def characteristic(sample: Sample, root: np.ndarray) -> np.ndarray:
    """Δ(λ) [n, n, points]."""
    return root * np.eye(len(sample.state))[..., None] - _weighted(
        _at_root(sample.matrices, sample.neutral, root), waves(sample, root)
    )


def characteristic_slope(sample: Sample, root: np.ndarray) -> np.ndarray:
    """Δ′(λ) [n, n, points]."""
    factors, matrices = waves(sample, root)[1:], _at_root(sample.matrices, sample.neutral, root)
    slope = np.eye(len(sample.state))[..., None] + _weighted(matrices[1:], sample.delays * factors)
    return slope if sample.neutral is None else slope - _weighted(sample.neutral, factors)


def _at_root(matrices: np.ndarray, neutral: np.ndarray | None, root: np.ndarray) -> np.ndarray:
    """Aₖ + λNₖ."""
    return matrices if neutral is None else np.vstack([matrices[:1], matrices[1:] + root * neutral])


def mode_near(family: Family, sample: Sample, guess: np.ndarray) -> Mode:
    """The root that is close to `guess` [points], by inverse iteration."""
    delta, slope = characteristic(sample, guess), characteristic_slope(sample, guess)
    right = _null_vector(delta, slope)
    left = _null_vector(delta.swapaxes(0, 1), slope.swapaxes(0, 1))
    right /= np.linalg.norm(right, axis=0)
    left /= _between(left, slope, right)
    root, singular = guess - _between(left, delta, right), guess.imag == 0
    if singular.any():
        singular &= ~(np.abs(root) > _SINGULAR * family.linearisation(sample).slow)
    derivatives = family.derivatives(sample, singular)
    gradient = [_between(left, _motion(sample, guess, part), right) for part in derivatives]
    mode = Mode(root, right, left, np.array(gradient))

    # A real root that meets a forced one has no null vector of its own. But the forced one does
    # not move, so the sum of the two does just as it does.
    lanes = np.flatnonzero(guess.imag == 0)
    lanes = lanes[family.forced[sample.lanes[lanes]] > 0] if len(lanes) else lanes
    if len(lanes):
        system = family.linearisation(sample)
        lanes = lanes[np.abs(guess[lanes]) < 0.1 * ZERO_RADIUS * system.slow[lanes]]
        sample, system = take((sample, system), lanes)
        circle, number, total, _ = round_zero(system)
        free = number - family.forced[sample.lanes]
        inverse = inverted(system, circle).inverse
        mode.root[lanes] = total / free
        for row, change in zip(mode.gradient, derivatives, strict=True):
            part = take(change._replace(delays=change.delays + 0 * guess.real), lanes)
            motions = np.stack([_motion(sample, point, part) for point in circle])
            row[lanes] = np.einsum("cl,clij,cjil->l", circle, inverse, motions) / (
                len(circle) * free
            )
    return mode


def multiplicity_at(system: Linearisation, root: np.ndarray) -> np.ndarray:
    """[points]: how many roots are at `root`, to 1e-9 of the scale. Beside m, (λ − root)·f′/f is m."""
    offset = _PROBE * np.maximum(np.abs(root), system.slow) * np.exp(0.7j)
    at = inverted(system, root + offset)
    order = offset * np.einsum("...ii", at.slope)
    # Where fast terms cancel, rounding moves the root further than that.
    rough = np.flatnonzero(at.noise > 1e-3)
    if len(rough):
        offset = offset[rough] * np.minimum(1e3 * at.noise[rough], 1e4)
        at = inverted(take(system, rough), root[rough] + offset)
        order[rough] = offset * np.einsum("...ii", at.slope)
    whole = np.round(order.real)
    return np.where(np.abs(order - whole) < 0.01 * whole, whole, 0).astype(int)


def _motion(sample: Sample, root: np.ndarray, change: Change) -> np.ndarray:
    """−∂Δ/∂p [n, n, points] at λ = `root`."""
    factors, matrices = waves(sample, root), _at_root(sample.matrices, sample.neutral, root)
    motion = _weighted(matrices[1:], -root * change.delays * factors[1:])
    if change.matrices is None:
        return motion
    return motion + _weighted(_at_root(change.matrices, change.neutral, root), factors)


def _weighted(matrices: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return (matrices * factors[:, None, None]).sum(axis=0)


def _between(left: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left * (matrix * right).sum(axis=1)).sum(axis=0)


def _null_vector(delta: np.ndarray, slope: np.ndarray) -> np.ndarray:
    vector = np.cos(np.arange(len(delta)) + 0.3)[:, None] + 0j
    for _ in range(2):
        vector = solve(delta, (slope * vector).sum(axis=1))
        vector = vector / np.abs(vector).max(axis=0)
    return vector
