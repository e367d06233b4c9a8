"""Periodic models that need no continuation: those at rest, and linear ones."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.cycles.delayed_terms import read_lags
from ddesweep.kernels.compiled.cycles.equations import (
    flattened,
    input_states,
    is_at_rest,
)
from ddesweep.kernels.compiled.cycles.marching import balance
from ddesweep.kernels.compiled.cycles.scheme import COARSE, Orbit
from ddesweep.kernels.compiled.elementary import EPSILON
from ddesweep.kernels.host.cycles import batches, whole_periods
from ddesweep.kernels.host.cycles.answers import Answers
from ddesweep.kernels.host.cycles.breaks import break_phases, rests_on_a_switch
from ddesweep.kernels.host.cycles.checking import remeshed
from ddesweep.kernels.host.cycles.linearising import field_at
from ddesweep.kernels.host.cycles.meshes import spread_over
from ddesweep.kernels.host.cycles.newton import solved
from ddesweep.kernels.host.cycles.profiles import constant_orbit
from ddesweep.kernels.host.cycles.routes import Setting
from ddesweep.kernels.host.cycles.term_checks import reads_the_future
from ddesweep.kernels.model.system import System
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Status

_FIRST_TURN = 4.5  # radians in an interval, by a bound that is seldom reached
_MESH_SIZES = (4, 8, 16, 32, 64)
_PROBES = 8
_SERIES_ROOM = (64, 256, 1024)  # intervals; each costs a compilation


class Direct(NamedTuple):
    """How a grid of such points is solved."""

    together: bool
    shaping: np.ndarray  # [p]: the parameters that move switches or delays against the period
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
    inputs[system.slope_inputs] = 0.0
    rates, jacobian = (
        part.reshape(*part.shape[:-1], *phases.shape)
        for part in field_at(system, flattened(orbit, inputs, phases))
    )
    return is_at_rest(rates, jacobian, inputs), jacobian


def solve_directly(
    setting: Setting, direct: Direct, state: np.ndarray, parameters: np.ndarray, answers: Answers
) -> None:
    """Fills `answers`, from the `state` [n, points] that is the solution or, for linear equations, any guess."""
    orbit = plain_orbit(setting, state, parameters)
    if direct.together:
        _solve_together(setting, direct, orbit, answers)
    for point in np.flatnonzero(answers.status).tolist():
        guess = remeshed(
            setting.system, plain_orbit(setting, *take((state, parameters), [point]), 4)
        )
        if not guess:
            answers.status[point] = Reason.MESH_LIMIT
        elif found := solved(setting.system, True, guess):
            answers.solve_alone(setting, point, found.orbit)
        elif reads_the_future(setting.system, guess):
            answers.status[point] = Status.NEGATIVE_DELAY


class _Meshes:
    """Even between the breaks, which are found once for all the points that share them."""

    def __init__(self, system: System, direct: Direct, orbit: Orbit) -> None:
        keys = np.vstack([orbit.edges[:1], orbit.parameters[direct.shaping], orbit.values[:, 0, 0]])
        keys = keys if system.has_switches else keys[:1]
        self.order = np.lexsort(keys)
        is_first = np.append(True, np.diff(keys[:, self.order]).any(axis=0))
        self.group = np.empty_like(self.order)
        self.group[self.order] = np.cumsum(is_first) - 1
        self.breaks = break_phases(system, take(orbit, self.order[is_first]))
        self.least = direct.least_intervals
        self.most_breaks = max((len(each) for each in self.breaks if each is not None), default=0)

    def edges(self, most: int, points: np.ndarray, counts: np.ndarray | int) -> np.ndarray:
        """[most + 1, points] with at least `counts` intervals, and then ones. NaN where that is too few."""
        keys = self.group[points] * (most + 2) + np.minimum(counts, most + 1)
        pairs, which = np.unique(keys, return_inverse=True)
        unit, found = np.array([0.0, 1.0]), np.full((most + 1, len(pairs)), np.nan)
        for column, (group, count) in enumerate(zip(*np.divmod(pairs, most + 2), strict=True)):
            if (breaks := self.breaks[group]) is not None and self.least <= most:
                edges = spread_over(unit, unit * max(self.least, 1e-3), breaks, count)
                if len(edges) <= most + 1:
                    found[:, column] = 1.0
                    found[: len(edges), column] = edges
        return found[:, which]


def _solve_together(setting: Setting, direct: Direct, orbit: Orbit, answers: Answers) -> None:
    system, meshes = setting.system, _Meshes(setting.system, direct, orbit)
    smooth = ~rests_on_a_switch(system, orbit)
    whole = smooth & np.all(np.abs(read_lags(system, orbit) - 1) <= 4 * EPSILON, axis=0)
    if whole.any() and len(system.states) <= whole_periods.MOST_STATES:
        needed = 2 * (meshes.most_breaks + meshes.least)
        mesher = partial(
            meshes.edges, next((n for n in _SERIES_ROOM if n >= needed), _SERIES_ROOM[-1])
        )
        whole_periods.solve_by_series(
            system, orbit, meshes.order[whole[meshes.order]], mesher, answers
        )
    points = np.flatnonzero(smooth & (answers.status != 0))
    if len(points) < (batches.WORTH_A_KERNEL if whole.any() else 1):
        return
    probes = min(max(_PROBES, meshes.most_breaks, int(2 * meshes.least)), _MESH_SIZES[-1])
    probing, orbit = meshes.edges(probes, points, probes), take(orbit, points)
    at_rest, jacobian = probed(system, orbit, probing[:-1] + 0.47 * np.diff(probing, axis=0))
    waiting = np.flatnonzero(at_rest | system.is_affine)
    for count in _MESH_SIZES:
        edges = meshes.edges(count, points[waiting], count)
        steps = np.diff(edges, axis=0).max(axis=0) * orbit.period[waiting]
        units = np.ones((len(system.states), len(waiting)))
        _, fits = balance(system, jacobian[..., waiting] * steps, _FIRST_TURN, units)
        for constant in (True, False):
            if (chosen := fits & (at_rest[waiting] == constant)).any():
                plain = take(orbit, waiting[chosen])
                meshed = constant_orbit(
                    plain.values[:, 0, 0], plain.period, plain.parameters, edges[:, chosen], COARSE
                )
                if not constant:
                    meshed = batches.corrected_together(setting, meshed).orbit
                batches.solve_together(setting, answers, points[waiting[chosen]], meshed, constant)
        if not len(waiting := waiting[~fits]):
            break
