"""Where the count on the matrix Δ(λ) may stop, and how far arg det Δ has still to turn from there."""

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.roots.matrix import height, remaining_phase
from ddesweep.kernels.compiled.roots.tails import OCTAVES, first_clear
from ddesweep.kernels.compiled.roots.types import Linearisation
from ddesweep.kernels.host.roots.essential import as_one_delay, spectral_radius, strongest

_FEW_RADIANS = 100  # of the longest delay: a scan this short is not worth a sharper bound
_MOST_OCTAVES = 120
_MOST_PHASES = 3  # that a search covers well enough to be a bound
_WORST_BASIS = 1e6


def tail(system: Linearisation, line: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[lanes]: an ω above all roots right of `line`, and `remaining_phase` there.

    A neutral Δ is (λI − A₀)(I − Σ Bₖ). The tail begins where Σ Bₖ has a spectral radius under 1 for
    all phases of the delays, or for all that delays which are multiples of one can have.
    """
    if system.neutral is None:
        top = height(system, line)
        return top, remaining_phase(system, line + 1j * top)
    top, phase = np.full((2, len(line)), np.inf)
    sound = np.isfinite(line) & np.isfinite(system.matrices).all(axis=(0, 1, 2))
    for lane in np.flatnonzero(sound).tolist():
        top[lane], phase[lane] = _neutral_tail(take(system, [lane]), line[lane])
    return top, phase


def _neutral_tail(system: Linearisation, line: float) -> tuple[float, float]:
    (present, *past), neutral = system.matrices[..., 0], system.neutral[..., 0]
    used = np.flatnonzero(
        np.any(np.reshape(past, neutral.shape) != 0, axis=(1, 2)) | neutral.any(axis=(1, 2))
    )
    past, neutral, delays = np.array(past)[used], neutral[used], system.delays[used, 0]
    poles, identity = np.linalg.eigvals(present), np.eye(len(present))

    def loops(omega: np.ndarray) -> np.ndarray:
        """[k, n, n, samples]: the Bₖ, without their phases."""
        point = (line + 1j * omega)[:, None, None, None]
        terms = (past + point * neutral) * np.exp(-line * delays)[:, None, None]
        return np.moveaxis(np.linalg.solve(point * identity - present, terms), 0, -1)

    # Resonances are narrow, so the samples begin above them all.
    lowest = max(1.5 * np.abs(poles.imag).max(), system.slow[0])
    octaves = OCTAVES + np.log2(max(system.rate[0], abs(line), lowest) / lowest)
    omega = lowest * 2.0 ** np.arange(min(octaves, _MOST_OCTAVES))
    terms, together = loops(omega), None

    def clear_of(radius: np.ndarray) -> float:
        return float(first_clear(omega[:, None], 1 - radius[:, None])[0])

    radius = spectral_radius(np.abs(terms).sum(axis=0))
    if (
        len(used)
        and np.linalg.cond(basis := np.linalg.eig(terms[..., -1].sum(axis=0))[1]) < _WORST_BASIS
    ):
        # In the basis of the neutral terms, the sizes alone give their limit.
        turned = np.linalg.solve(basis, np.moveaxis(terms, -1, 0) @ basis)
        radius = np.fmin(radius, spectral_radius(np.moveaxis(np.abs(turned).sum(axis=1), 0, -1)))
    top = clear_of(radius)
    if top * delays.max(initial=0.0) > _FEW_RADIANS:
        if together := as_one_delay(terms, delays):
            top = clear_of(spectral_radius(together[0]))
        elif len(used) <= _MOST_PHASES:
            top = clear_of(strongest(terms))
    if top == np.inf:
        return top, top
    terms = loops(np.array([top]))[..., 0] * np.exp(-1j * top * delays)[:, None, None]
    whole = as_one_delay(terms, delays) if together else None
    factors = np.append(
        -1j * (line + 1j * top - poles),
        1 - np.linalg.eigvals(whole[0] if whole else terms.sum(axis=0)),
    )
    return top, float(np.angle(factors).sum())
