"""The phases at which an orbit's equations switch, and so its mesh must break."""

import numpy as np

from ddesweep.kernels.batching.lanes import joined, take
from ddesweep.kernels.compiled.cycles.delayed_terms import read_lags
from ddesweep.kernels.compiled.cycles.equations import input_states
from ddesweep.kernels.compiled.cycles.scheme import Orbit
from ddesweep.kernels.host.cycles.linearising import field_at, gauged_rates, instants
from ddesweep.kernels.host.cycles.profiles import sizes, swings
from ddesweep.kernels.model.functions import JUMPS, KINKS
from ddesweep.kernels.model.system import System

SAME_PHASE = 1e-11
_FIRST_SECTIONS, _SECTIONS, _ROUNDS = 256, 16, 9  # which come to 6e-14 of the period
_MOST_BRACKETS = 2**14  # in a lane
_GENERATIONS = 4  # of delayed images; each is one derivative smoother
_MOST_IMAGES = 96


def switch_phases(system: System, orbit: Orbit) -> list[np.ndarray]:
    """For each lane, those in [0, 1), ascending.

    A bracket is cut up while a mode changes in it, or a gauge bends towards its edge, as for a narrow pulse.
    """
    lanes = np.arange(len(orbit.period))
    if not system.has_switches:
        return [np.zeros(0) for _ in lanes]
    lane, low, width = lanes, np.full(len(lanes), -1e-7), 1.0
    for sections in (_FIRST_SECTIONS, *[_SECTIONS] * _ROUNDS):
        width /= sections
        phases = low + width * np.arange(sections + 1)[:, None]
        reading = gauged_rates(system)(instants(system, take(orbit, lane), phases))[1]
        gauges, modes, below, above = (part.reshape(-1, *phases.shape) for part in reading)
        changes = np.any(np.abs(np.diff(modes, axis=1)) > 0, axis=0)
        margin = np.minimum(gauges - below, above - gauges)
        bend = np.pad(np.abs(np.diff(gauges, 2, axis=1)), ((0, 0), (1, 1), (0, 0)), "edge")
        dips = np.any(margin < bend * (bend > 1e-13 * np.abs(gauges)), axis=0) & (width > 1e-8)
        section, which = np.nonzero(changes | dips[1:] | dips[:-1])
        lane, low = lane[which], phases[section, which]
        if not 0 < len(lane) <= _MOST_BRACKETS * len(lanes):
            break
    return [distinct(low[lane == each] + width / 2) for each in lanes]


def distinct(phases: np.ndarray) -> np.ndarray:
    """In [0, 1) and ascending, with those that differ only by rounding as one."""
    phases = np.sort((phases + SAME_PHASE) % 1 - SAME_PHASE)
    phases = phases[np.diff(phases, prepend=-1.0) > SAME_PHASE]
    return np.where(phases < SAME_PHASE, 0.0, phases)


def with_images(phases: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """`phases`, 0 and 1, and the places to which delays of `lags` periods carry those `phases`."""
    known = phases
    for _ in range(_GENERATIONS):
        further = distinct(np.append(known, np.add.outer(known, lags[:_MOST_IMAGES])))
        if len(further) > len(phases) + _MOST_IMAGES:
            break
        known = further
    return np.append(distinct(np.append(known, 0.0)), 1.0)


def break_phases(system: System, orbit: Orbit) -> list[np.ndarray]:
    """For each lane, the edges that its mesh must have."""
    lags = read_lags(system, orbit).T
    return [
        with_images(phases, np.unique(own))
        for phases, own in zip(switch_phases(system, orbit), lags, strict=True)
    ]


def rests_on_a_switch(system: System, orbit: Orbit) -> np.ndarray:
    """[lanes]: whether the equations differ on the two sides of a state that does not move, and so have no linearisation."""
    still = swings(orbit) <= 1e-12 * sizes(orbit)
    equations = getattr(system, "equations", None)
    by_time = equations and not any(
        node.has_state and node.function in {*JUMPS, *KINKS, "table"}
        for each in equations
        for node in each.walk()
    )
    if not system.has_switches or by_time or not still.any():
        return np.zeros(len(orbit.period), bool)
    at = instants(system, orbit, np.linspace(0.013, 0.989, 24)[:, None] + 0 * orbit.period)
    uneven = np.sqrt(np.arange(2, 2 + len(at.inputs)))[:, None] * np.tile(
        still[input_states(system)], 24
    )
    nudge = uneven * np.maximum(1e-11 * np.abs(at.inputs), 1e-100)
    left, right = (
        field_at(system, at._replace(inputs=at.inputs + side * nudge))[1].reshape(
            -1, 24, len(orbit.period)
        )
        for side in (-1, 1)
    )
    usual = np.abs(left).max(axis=1)
    return np.any(np.abs(left - right).max(axis=1) > 1e-6 * usual + 1e-50, axis=0)


def jumps_with_state(system: System, orbit: Orbit, phases: np.ndarray) -> bool:
    """Whether a rate jumps at one of the switches' `phases`, at a time that the states decide.

    The multipliers would then need the shift of that time, which the collocation lacks.
    """
    sides = joined([instants(system, orbit, phases[:, None] + side * 1e-10) for side in (-1, 1)])
    frozen = sides._replace(time=np.tile(sides.time[: len(phases)], 2))
    before, after = np.split(gauged_rates(system)(frozen)[0], 2, axis=1)
    usual = gauged_rates(system)(instants(system, orbit, orbit.edges))[0]
    return bool(np.any(np.abs(after - before) > 1e-5 * np.abs(usual).max(axis=1, keepdims=True)))
