"""Periodic models that need no continuation: those at rest, and linear ones."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.cycles.equations import flattened, input_states
from ddesweep.kernels.compiled.cycles.marching import balance
from ddesweep.kernels.compiled.cycles.scheme import COARSE, Orbit
from ddesweep.kernels.compiled.elementary import EPSILON
from ddesweep.kernels.host.cycles import batches
from ddesweep.kernels.host.cycles.answers import Answers
from ddesweep.kernels.host.cycles.breaks import break_phases, rests_on_a_switch
from ddesweep.kernels.host.cycles.checking import remeshed
from ddesweep.kernels.host.cycles.linearising import field_at
from ddesweep.kernels.host.cycles.meshes import spread_over
from ddesweep.kernels.host.cycles.newton import solved
from ddesweep.kernels.host.cycles.profiles import constant_orbit
from ddesweep.kernels.host.cycles.routes import Setting
from ddesweep.kernels.model.system import System

_FIRST_TURN = 4.5  # radians in an interval, by a bound that is seldom reached
_MESH_SIZES = (4, 8, 16, 32, 64)
_PROBES = 8
_ROUNDINGS = 64


class Direct(NamedTuple):
    """How a grid of such points is solved."""

    together: bool
    shaping: (
        np.ndarray
    )  # [p]: the parameters that move the switches or the delays against the period
    least_intervals: float  # that no pulse of the forcing falls between the nodes


def plain_orbit(
    setting: Setting, state: np.ndarray, parameters: np.ndarray, count: int = 1
) -> Orbit:
    """Constant at `state` [n, lanes], on `count` equal intervals."""
    edges = np.linspace(0, 1, count + 1)[:, None] + 0 * state[0]
    return setting.at(constant_orbit(state, edges[0], parameters, edges, COARSE), parameters)


def probed(system: System, orbit: Orbit, phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of constant orbits at `phases` [k, lanes]: the lanes that are at rest, and the Jacobian [n, n + reads, k, lanes]."""
    inputs = orbit.values[input_states(system), :1, 0] + 0 * phases
    rates, jacobian = (
        part.reshape(*part.shape[:-1], *phases.shape)
        for part in field_at(system, flattened(orbit, inputs, phases))
    )
    noise = (
        _ROUNDINGS
        * EPSILON
        * (np.abs(jacobian) * np.abs(inputs)).sum(axis=1).max(axis=1, keepdims=True)
    )
    return np.all(np.abs(rates) <= noise, axis=(0, 1)), jacobian


def solve_directly(
    setting: Setting, direct: Direct, state: np.ndarray, parameters: np.ndarray, answers: Answers
) -> None:
    """Fills `answers`, from the `state` [n, points] that is the solution or, for linear equations, any guess."""
    orbit = plain_orbit(setting, state, parameters)
    if direct.together:
        _solve_together(setting, direct, orbit, answers)
    for point in np.flatnonzero(answers.status):
        guess = remeshed(
            setting.system, plain_orbit(setting, *take((state, parameters), [point]), 4)
        )
        if guess and (found := solved(setting.system, True, guess)):
            answers.solve_alone(setting, point, found.orbit)


def _solve_together(setting: Setting, direct: Direct, orbit: Orbit, answers: Answers) -> None:
    system = setting.system
    keys = (
        np.vstack([orbit.parameters[direct.shaping], orbit.values[:, 0, 0]])
        if system.has_switches
        else 0 * orbit.edges[:1]
    )
    _, firsts, group = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    breaks, group = break_phases(system, take(orbit, firsts)), group.ravel()

    def meshes(count: int, groups: np.ndarray) -> np.ndarray:
        """[count + 1, groups]; NaN where the breaks alone are too many."""
        unit, found = np.array([0.0, 1.0]), np.full((count + 1, len(breaks)), np.nan)
        for each in np.unique(groups):
            if len(breaks[each]) <= count + 1:
                found[:, each] = spread_over(unit, 1e-3 * unit, breaks[each], count)
        return found[:, groups]

    probing = meshes(max(_PROBES, min(max(map(len, breaks)), _MESH_SIZES[-1])), group)
    at_rest, jacobian = probed(system, orbit, probing[:-1] + 0.47 * np.diff(probing, axis=0))
    waiting = np.flatnonzero((at_rest | system.is_affine) & ~rests_on_a_switch(system, orbit))
    for count in _MESH_SIZES:
        edges = meshes(count, group[waiting])
        longest = np.diff(edges, axis=0).max(axis=0)
        fits = balance(
            system,
            jacobian[..., waiting] * longest * orbit.period[waiting],
            _FIRST_TURN,
            np.ones(orbit.logs[:, waiting].shape),
        )[1]
        fits &= longest * direct.least_intervals <= 1
        for constant in (True, False):
            chosen = fits & (at_rest[waiting] == constant)
            if chosen.any():
                plain = take(orbit, waiting[chosen])
                meshed = constant_orbit(
                    plain.values[:, 0, 0], plain.period, plain.parameters, edges[:, chosen], COARSE
                )
                if not constant:
                    meshed = batches.corrected_together(setting, meshed).orbit
                batches.solve_together(setting, answers, waiting[chosen], meshed, constant)
        if not len(waiting := waiting[~fits]):
            break
