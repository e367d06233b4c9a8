"""The periodic solution that a model has at one set of parameters, from which all others are followed."""

import numpy as np
from scipy.interpolate import CubicSpline

from ddesweep.kernels.compiled.cycles.scheme import COARSE, Orbit, node_phases
from ddesweep.kernels.host.cycles.checking import remeshed
from ddesweep.kernels.host.cycles.linearising import in_best_variables
from ddesweep.kernels.host.cycles.newton import Solved, solved
from ddesweep.kernels.host.cycles.profiles import as_states, asymmetry, sizes, swings, values_at
from ddesweep.kernels.host.cycles.routes import Setting
from ddesweep.kernels.model.system import System

_FIRST_INTERVALS = 48
_NEAR = 0.5  # of its swing: how far Newton's method may take a simulated cycle


def _from_afar(setting: Setting, guess: Orbit) -> Solved | None:
    """Damped steps are cut to a share of the swing, which a weakly forced state hardly has. So whole ones go first."""
    whole = solved(setting.system, True, guess) if setting.forced else None
    return whole or solved(setting.system, setting.forced, guess, from_afar=True)


def settled(setting: Setting, guess: Orbit) -> Orbit | None:
    """The solution that damped Newton steps reach from a rough `guess`, on a mesh that suits it."""
    for _ in range(3):
        meshed = remeshed(setting.system, guess)
        if not (found := meshed and _from_afar(setting, meshed)):
            return None
        guess = found.orbit
    lowest = as_states(guess, guess.values.min(axis=(1, 2)))[: setting.system.own_states]
    return (
        None if setting.positive and np.any(lowest < -1e-9 * sizes(guess)[: len(lowest)]) else guess
    )


def through_samples(
    system: System, samples: np.ndarray, period: float, parameters: np.ndarray
) -> Orbit:
    """A guess through `samples` [n, k] of a simulation, which are evenly spread over a period, with both its ends."""
    logs, phases = samples.min(axis=1, keepdims=True) > 0, np.linspace(0, 1, samples.shape[1])
    values = np.where(logs, np.log(np.abs(samples)), samples)
    values = values - phases * (values[:, -1:] - values[:, :1])
    values[:, -1] = values[:, 0]
    # Dense where it moves fast, so that a spike is not lost before the mesh can adapt to it.
    travel = (np.abs(np.diff(values)) / (np.ptp(values, axis=1, keepdims=True) + 1e-300)).max(
        axis=0
    )
    total = np.append(0, np.cumsum(travel + travel.mean() + 1e-300))
    edges = np.interp(np.linspace(0, total[-1], _FIRST_INTERVALS + 1), total, phases)[:, None]
    spline = CubicSpline(phases, values, axis=1, bc_type="periodic")
    guess = Orbit(edges, spline(node_phases(edges, COARSE)), np.array([period]), logs, parameters)
    return in_best_variables(system, guess)


def from_samples(
    setting: Setting, samples: np.ndarray, period: float, parameters: np.ndarray
) -> Orbit | None:
    """The solution that damped steps reach from such a guess."""
    guess = through_samples(setting.system, samples, period, parameters)
    found = _from_afar(setting, guess)
    if not found or not (orbit := settled(setting, found.orbit)):
        return None
    if setting.forced:
        return orbit
    before, after = (np.ptp(as_states(each, each.values), axis=(1, 2)) for each in (guess, orbit))
    widest = np.argmax(before / np.abs(samples).max(axis=1, keepdims=True).clip(1e-300))
    if abs(after[widest] - before[widest]) > _NEAR * before[widest]:
        return None
    half = half_of(orbit)
    return settled(setting, half) if half else orbit


def half_of(orbit: Orbit) -> Orbit | None:
    """If it goes twice round a cycle. Beside a doubling, a slow transient passes for the doubled one."""
    if np.any(
        np.abs(asymmetry(orbit)).max(axis=(1, 2)) > 1e-5 * swings(orbit) + 1e-12 * sizes(orbit)
    ):
        return None
    edges = np.append(2 * orbit.edges[orbit.edges < 0.499], 1)[:, None]
    values = values_at(orbit, node_phases(edges, COARSE) / 2)
    return orbit._replace(edges=edges, values=values, period=orbit.period / 2)
