"""The phases at which an orbit's equations switch, and so its mesh must break."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ddesweep.kernels.batching.lanes import joined, take
from ddesweep.kernels.compiled.cycles.delayed_terms import lags_at, read_lags
from ddesweep.kernels.compiled.cycles.equations import input_states
from ddesweep.kernels.compiled.cycles.scheme import AT_ITS_BREAK, Orbit
from ddesweep.kernels.host.cycles.linearising import field_at, gauged_rates, instants
from ddesweep.kernels.host.cycles.profiles import sizes, swings
from ddesweep.kernels.host.switching.zeros import solve_brackets
from ddesweep.kernels.model.functions import JUMPS, KINKS
from ddesweep.kernels.model.system import System

SAME_PHASE = 1e-11
_FIRST_SECTIONS = (256, 4093, 65521)  # of each search; no forcing is in step with all three
_SECTIONS, _ROUNDS = 16, 9  # which come to 6e-14 of the period, or less
_MOST_SAMPLES = 2**22  # in memory at once
# Multiples of the golden ratio, which are in step with no frequency.
_PROBES = np.sort(np.arange(1, 234) * (5**0.5 - 1) / 2 % 1)
_MOST_BRACKETS = 2**14  # in a lane
_GENERATIONS = 4  # of delayed images; each is one derivative smoother
_MOST_IMAGES = 96


def switch_phases(system: System, orbit: Orbit) -> list[np.ndarray | None]:
    """Return each lane's switches as ascending phases in [0, 1), or None if they are too many to find.

    The search starts from even sections, behind which a fast switch can hide by aliasing. So its
    result is tested at other phases, and it is repeated with more sections until it passes.
    """
    lanes = np.arange(len(orbit.period))
    if not system.has_switches:
        return [np.zeros(0) for _ in lanes]
    found: list[np.ndarray | None] = [None] * len(lanes)
    for sections in _FIRST_SECTIONS:
        left = np.array([lane for lane in lanes if found[lane] is None], int)
        for part in np.array_split(left, 1 + len(left) * sections // _MOST_SAMPLES):
            if len(part) and (proposed := _bracket_switches(system, take(orbit, part), sections)):
                is_complete = _explain_modes(system, take(orbit, part), proposed)
                for i in np.flatnonzero(is_complete):
                    found[part[i]] = proposed[i]
    return found


def _bracket_switches(system: System, orbit: Orbit, first_sections: int) -> list[np.ndarray]:
    """Return each lane's switches, or an empty list if the brackets become too many.

    A bracket is cut up while a mode changes in it, or a gauge bends towards its edge, as for a narrow pulse.
    """
    lanes = np.arange(len(orbit.period))
    lane, low, width = lanes, np.full(len(lanes), -1e-7), 1.0
    for sections in (first_sections, *[_SECTIONS] * _ROUNDS):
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
        if len(lane) > _MOST_BRACKETS * len(lanes):
            return []
        if not len(lane):
            break
    return [distinct(low[lane == each] + width / 2) for each in lanes]


def _explain_modes(system: System, orbit: Orbit, switches: list[np.ndarray]) -> np.ndarray:
    """Return a mask [lanes]: whether one of `switches` lies between any two probes whose modes differ."""
    phases = _PROBES[:, None] + 0 * orbit.period
    modes = gauged_rates(system)(instants(system, orbit, phases))[1].modes
    changes = np.any(np.abs(np.diff(modes.reshape(-1, *phases.shape), axis=1)) > 0, axis=0)
    passed = np.stack([np.searchsorted(each, _PROBES) for each in switches], axis=1)
    return np.all((np.diff(passed, axis=0) > 0) | ~changes, axis=0)


def distinct(phases: np.ndarray) -> np.ndarray:
    """In [0, 1) and ascending, with those that differ only by rounding as one."""
    phases = np.sort((phases + SAME_PHASE) % 1 - SAME_PHASE)
    phases = phases[np.diff(phases, prepend=-1.0) > SAME_PHASE]
    return np.where(phases < SAME_PHASE, 0.0, phases)


def with_images(phases: np.ndarray, images: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return `phases`, 0 and 1, and the first few generations of their `images` under the delays."""
    known = phases
    for _ in range(_GENERATIONS if len(phases) else 0):
        further = distinct(np.append(known, images(known)))
        if not len(known) < len(further) <= len(phases) + _MOST_IMAGES:
            break
        known = further
    return np.append(distinct(np.append(known, 0.0)), 1.0)


def _varying_images(
    system: System, orbit: Orbit, switches: np.ndarray, phases: np.ndarray
) -> np.ndarray:
    """For one lane, return the phases s at which a delayed argument s − τ(s) passes one of `phases`.

    It passes none where it jumps, which is at `switches`, nor while it stands still on a sample.
    """
    sides = (switches + AT_ITS_BREAK * np.array([[-1], [1]])) % 1
    grid = np.union1d(np.linspace(AT_ITS_BREAK, 1 - AT_ITS_BREAK, _FIRST_SECTIONS[0]), sides)

    def arguments(at: np.ndarray) -> np.ndarray:
        return at - lags_at(system, orbit, at[:, None])[:_MOST_IMAGES, :, 0]

    beyond = arguments(grid)[:, None] - phases[:, None]  # [reads, phases, grid]
    turns = np.floor(beyond)
    is_smooth = np.diff(np.searchsorted(switches, grid)) == 0
    passes = (np.abs(np.diff(turns)) > 0) & (np.abs(np.diff(beyond)) > SAME_PHASE) & is_smooth
    read, which, cell = np.nonzero(passes)
    level = np.maximum(turns[read, which, cell], turns[read, which, cell + 1])

    def gap(brackets: np.ndarray, at: np.ndarray) -> np.ndarray:
        found = arguments(at)[read[brackets], np.arange(len(at))]
        return found - (phases[which] + level)[brackets]

    ends = (beyond[read, which, cell + side] - level for side in (0, 1))
    return solve_brackets(gap, grid[cell], grid[cell + 1], *ends)


def break_phases(system: System, orbit: Orbit) -> list[np.ndarray | None]:
    """Return the edges that each lane's mesh must have, or None if they are too many to find.

    They are the switches, and the breakpoints that the delays propagate from those.
    """
    lags, found = read_lags(system, orbit).T, switch_phases(system, orbit)
    for lane, switches in enumerate(found):
        if switches is not None:
            found[lane] = with_images(
                switches,
                partial(_varying_images, system, take(orbit, [lane]), switches)
                if system.has_varying_delays
                else partial(np.add.outer, np.unique(lags[lane])[:_MOST_IMAGES]),
            )
    return found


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
    return ~np.all(np.abs(left - right).max(axis=1) <= 1e-6 * usual + 1e-50, axis=0)


def jumps_with_state(system: System, orbit: Orbit, phases: np.ndarray) -> bool:
    """Whether a rate jumps at one of the switches' `phases`, at a time that the states decide.

    The multipliers would then need the shift of that time, which the collocation lacks.
    """
    earlier, later = (phases[:, None] + side * 1e-10 for side in (-1, 1))
    frozen = joined([instants(system, orbit, side, clock=earlier) for side in (earlier, later)])
    before, after = np.split(gauged_rates(system)(frozen)[0], 2, axis=1)
    usual = gauged_rates(system)(instants(system, orbit, orbit.edges))[0]
    largest = np.fmax.reduce(np.abs(np.hstack([usual, before])), axis=1, keepdims=True)
    return not np.all(np.abs(after - before) <= 1e-5 * largest)
