"""Solves one orbit at two degrees, and refines its mesh until the two agree."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.cycles.equations import Linear
from ddesweep.kernels.compiled.cycles.scheme import COARSE, FINE, MOST_TURN, Orbit
from ddesweep.kernels.host.cycles import meshes
from ddesweep.kernels.host.cycles.breaks import (
    break_phases,
    jumps_with_state,
    rests_on_a_switch,
    switch_phases,
)
from ddesweep.kernels.host.cycles.comparing import TOLERANCE, Multipliers, compared
from ddesweep.kernels.host.cycles.linearising import in_best_variables, linear_at, units
from ddesweep.kernels.host.cycles.multipliers import multipliers
from ddesweep.kernels.host.cycles.newton import Heading, Solved, solved
from ddesweep.kernels.host.cycles.profiles import as_states, on_mesh, sizes
from ddesweep.kernels.host.cycles.term_checks import essential_radius
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.host.simulation.forcing import pulse_widths
from ddesweep.kernels.model.integrals import require_fine_rule
from ddesweep.kernels.model.system import System

MOST_UNKNOWNS = 30_000
LEAST_LOG = -650.0
_ATTEMPTS = 8
_MOST_FINENESS = 12.0
_FINER = 1.5
_AT_ITS_BREAK = 2e-9  # of the period
_PULSES_AN_INTERVAL = 4
_NEAR_ZERO = 1e-3
_WIDEST_CROWD = 0.9  # the radius on which a neutral equation's multipliers gather
_SCATTERED = 1e-3  # of a multiplier's distance from the unit circle


class Checked(NamedTuple):
    """An orbit at the fine degree, whose profile and multipliers the coarse degree confirms."""

    solved: Solved
    multipliers: Multipliers
    fineness: float  # a fitting one for the orbits near it


def profile_error(coarse: Orbit, fine: Orbit, scale: np.ndarray) -> np.ndarray:
    """[lanes]: the relative difference in the states and in the period."""
    gaps = np.abs(on_mesh(coarse, fine.edges, fine.degree).values - fine.values).max(axis=(1, 2))
    relative = (gaps / np.maximum(sizes(fine), scale)).max(axis=0)
    return np.maximum(relative, np.abs(coarse.period / fine.period - 1))


def size_of(line: Line, value: float) -> float:
    """Against which an error in the parameter is relative. Near zero that is a share of the range."""
    return max(abs(value), _NEAR_ZERO * (line.high - line.low) * (line.low * line.high <= 0))


def pulse_intervals(system: System, orbit: Orbit) -> np.ndarray:
    """[lanes]: so many equal intervals leave no room between their nodes for a pulse of the forcing.

    No tail would show one there.
    """
    typical = as_states(orbit, orbit.values[:, 0, 0])
    typical = 0.93 * np.where(typical != 0, typical, 1.0)
    widths = [
        pulse_widths(system, typical[:, [lane]], orbit.parameters[:, [lane]], period)[0]
        for lane, period in enumerate(orbit.period)
    ]
    return orbit.period / (_PULSES_AN_INTERVAL * np.array(widths))


def wanted_intervals(system: System, orbit: Orbit, linear: Linear | None = None) -> np.ndarray:
    """[N + 1]: the `cumulative` demand of one orbit."""
    linear = linear or linear_at(system, orbit)
    wanted = meshes.demand(system, orbit, linear, units(system, orbit, linear))
    wanted = np.maximum(wanted, orbit.widths[:, 0] * pulse_intervals(system, orbit))
    return meshes.cumulative(orbit.edges[:, 0], wanted)


def remeshed(
    system: System, orbit: Orbit, fineness: float = 1.0, linear: Linear | None = None
) -> Orbit | None:
    """At the coarse degree, on a mesh `fineness` times as dense as it seems to need. None if that is too large."""
    (breaks,), total = (
        break_phases(system, orbit),
        fineness * wanted_intervals(system, orbit, linear),
    )
    if (total[-1] + len(breaks)) * FINE * len(orbit.values) > MOST_UNKNOWNS:
        return None
    edges = meshes.spread_over(orbit.edges[:, 0], total, breaks)
    return in_best_variables(system, on_mesh(orbit, edges[:, None], COARSE))


def checked(
    system: System,
    forced: bool,
    guess: Orbit,
    wanted: int,
    heading: Heading | None = None,
    fineness: float = 1.0,
    tolerance: float = TOLERANCE,
    required: int | None = None,
    patience: float = np.inf,
) -> Checked | None:
    """From a `guess` at the coarse degree, on a mesh of that `fineness`.

    Of the `wanted` multipliers, the first `required` must be confirmed, and all that may be unstable.
    But once the fineness would pass `patience`, a confirmed profile will do, whatever their errors.
    """
    previous = np.inf
    # A neutral equation may have no largest multiplier.
    required = wanted if required is None else required * (system.slope_pattern is None)
    for _ in range(_ATTEMPTS):
        coarse = solved(system, forced, guess, heading)
        fine = coarse and solved(system, forced, on_mesh(coarse.orbit, guess.edges, FINE), heading)
        if not coarse or not fine:
            return None
        orbit, (switches,) = fine.orbit, switch_phases(system, fine.orbit)
        if rests_on_a_switch(system, orbit) or (
            len(switches) and jumps_with_state(system, orbit, switches)
        ):
            return None
        misplaced = np.abs(switches - orbit.edges).min(axis=0).max(initial=0.0) > _AT_ITS_BREAK
        if not misplaced and meshes.turns(system, orbit, fine.linear).max() <= MOST_TURN:
            error = profile_error(coarse.orbit, orbit, fine.scale)[0]
            if heading:
                values = [heading.line.value_in(each.orbit.parameters) for each in (coarse, fine)]
                gap = np.ptp(values) / min(
                    size_of(heading.line, values[1]), heading.line.high - heading.line.low
                )
                error = max(error, gap)
            if error <= TOLERANCE:
                if not (both := _multipliers(system, forced, coarse, fine, wanted)):
                    return None
                error = max(error, both.error(required)[0] * TOLERANCE / tolerance)
                if error <= TOLERANCE or fineness * _FINER > patience:
                    easy = max(error, both.error(wanted)[0]) < 0.05 * TOLERANCE
                    fine = fine._replace(contraction=coarse.contraction)
                    return Checked(fine, both, max(1.0, 0.93 * fineness) if easy else fineness)
            if error > 0.7 * previous and fineness > 3 and not fineness < patience < np.inf:
                return None
            previous, fineness = error, fineness * _FINER
        finer = (
            remeshed(system, orbit, fineness, fine.linear) if fineness <= _MOST_FINENESS else None
        )
        if finer is None:
            return None
        guess = finer
    return None


def _multipliers(
    system: System, forced: bool, coarse: Solved, fine: Solved, wanted: int
) -> Multipliers | None:
    count, is_neutral = 2 * wanted + (not forced), system.slope_pattern is not None
    radius = essential_radius(system, fine.orbit, fine.linear) if is_neutral else 0.0
    if not radius < _WIDEST_CROWD:
        return None
    crowded = min(1.2 * radius, (1 + radius) / 2)
    rough, sharp = (
        multipliers(system, each.orbit, each.linear, count + spare, crowded)
        for each, spare in ((coarse, 1), (fine, 0))
    )
    if rough is None or sharp is None:
        return None
    both = compared(rough[:, None], sharp[:, None], forced)
    if is_neutral:
        # Infinitely many lie about that circle, so none inside it has a rank.
        # Each mesh scatters them in its own way, which says nothing about the unit circle.
        size = np.abs(both.values)
        most = np.where(size < (1 + radius) / 2, _SCATTERED * (1 - size) + 2 * TOLERANCE, np.inf)
        both = both._replace(errors=np.clip(both.errors, 2 * TOLERANCE * (size < radius), most))
    if system.integrals:
        again = multipliers(
            system.finer, fine.orbit, linear_at(system.finer, fine.orbit), count + 1, crowded
        )
        if again is None:
            return None
        errors = compared(again[:, None], sharp[:, None], forced).errors
        require_fine_rule(
            system.nodes, np.any((errors > TOLERANCE) & (both.errors <= TOLERANCE), axis=0)
        )
        both = both._replace(errors=np.maximum(both.errors, errors))
    return both
