"""Solves one orbit at two degrees on two meshes, and refines them until the results agree."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.cycles.equations import Linear
from ddesweep.kernels.compiled.cycles.scheme import AT_ITS_BREAK, COARSE, FINE, MOST_TURN, Orbit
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
from ddesweep.kernels.reasons import Reason

MOST_UNKNOWNS = 30_000
LEAST_LOG = -650.0
_ATTEMPTS = 8
_MOST_FINENESS = 12.0
_FINER = 1.5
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
    if breaks is None or not (total[-1] + len(breaks)) * FINE * len(orbit.values) <= MOST_UNKNOWNS:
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
    """Return what `check_orbit` does, or None where it gives a reason."""
    found = check_orbit(
        system, forced, guess, wanted, heading, fineness, tolerance, required, patience
    )
    return found if isinstance(found, Checked) else None


def check_orbit(
    system: System,
    forced: bool,
    guess: Orbit,
    wanted: int,
    heading: Heading | None = None,
    fineness: float = 1.0,
    tolerance: float = TOLERANCE,
    required: int | None = None,
    patience: float = np.inf,
) -> Checked | int:
    """Solve from a `guess` at the coarse degree, whose mesh has that `fineness`, and confirm the result.

    Of the `wanted` multipliers, the first `required` must be confirmed, and all that may be unstable.
    But once the fineness would pass `patience`, a confirmed profile will do, whatever their errors.

    Returns:
        The confirmed orbit, or the `Reason` for which there is none.
    """
    previous, reason, is_neutral = np.inf, Reason.ROUGH_PROFILE, system.slope_pattern is not None
    # A neutral equation may have no largest multiplier.
    required = wanted if required is None else required * (not is_neutral)
    for _ in range(_ATTEMPTS):
        (breaks,) = break_phases(system, guess)
        if breaks is None or not guess.covers_period.all():
            return Reason.MESH_LIMIT
        # The coarse degree has a mesh of its own, so that no flaw of one mesh can mislead both.
        other = meshes.staggered(guess.edges[:, 0], breaks)[:, None]
        coarse = solved(system, forced, on_mesh(guess, other, COARSE), heading)
        fine = coarse and solved(system, forced, on_mesh(coarse.orbit, guess.edges, FINE), heading)
        if not coarse or not fine:
            return Reason.CYCLE_NOT_CONVERGED
        orbit, (switches,) = fine.orbit, switch_phases(system, fine.orbit)
        if switches is None:
            return Reason.MESH_LIMIT
        if rests_on_a_switch(system, orbit) or (
            len(switches) and jumps_with_state(system, orbit, switches)
        ):
            return Reason.CYCLE_ON_A_SWITCH
        if _suits(system, fine, switches):
            error, reason = _disagreement(coarse, fine, heading), Reason.ROUGH_PROFILE
            if error <= TOLERANCE:
                both = _multipliers(system, forced, coarse, fine, wanted)
                if not isinstance(both, Multipliers):
                    return both
                error = max(error, both.error(required)[0] * TOLERANCE / tolerance)
                if error <= TOLERANCE or fineness * _FINER > patience:
                    easy = max(error, both.error(wanted)[0]) < 0.05 * TOLERANCE
                    fine = fine._replace(contraction=coarse.contraction)
                    return Checked(fine, both, max(1.0, 0.93 * fineness) if easy else fineness)
                reason = Reason.CROWDED_MULTIPLIERS if is_neutral else Reason.UNCERTAIN_MULTIPLIERS
            if error > 0.7 * previous and fineness > 3 and not fineness < patience < np.inf:
                return reason
            previous, fineness = error, fineness * _FINER
        if fineness > _MOST_FINENESS:
            return reason
        if (finer := remeshed(system, orbit, fineness, fine.linear)) is None:
            return Reason.MESH_LIMIT
        guess = finer
    return reason


def _suits(system: System, found: Solved, switches: np.ndarray) -> bool:
    """Test whether the mesh has an edge at each of `switches`, and resolves every lasting disturbance."""
    orbit, linear = found.orbit, found.linear
    return bool(
        np.abs(switches - orbit.edges).min(axis=0).max(initial=0.0) <= AT_ITS_BREAK
        and np.isfinite(linear.jacobian).all()
        and meshes.turns(system, orbit, linear).max() <= MOST_TURN
    )


def _disagreement(coarse: Solved, fine: Solved, heading: Heading | None) -> float:
    """Return the largest relative difference in the states, the period and a free parameter."""
    errors = [profile_error(coarse.orbit, fine.orbit, fine.scale)[0]]
    if heading:
        line = heading.line
        values = [line.value_in(each.orbit.parameters) for each in (coarse, fine)]
        errors.append(np.ptp(values) / min(size_of(line, values[1]), line.high - line.low))
    return float(np.nan_to_num(np.max(errors), nan=np.inf))


def _multipliers(
    system: System, forced: bool, coarse: Solved, fine: Solved, wanted: int
) -> Multipliers | int:
    """Return the multipliers with their errors, or the `Reason` for which there are none."""
    count, is_neutral = 2 * wanted + (not forced), system.slope_pattern is not None
    radius = essential_radius(system, fine.orbit, fine.linear) if is_neutral else 0.0
    if not radius < _WIDEST_CROWD:
        return Reason.CROWDED_MULTIPLIERS
    crowded = min(1.2 * radius, (1 + radius) / 2)
    rough, sharp = (
        multipliers(system, each.orbit, each.linear, count + spare, crowded)
        for each, spare in ((coarse, 1), (fine, 0))
    )
    if rough is None or sharp is None:
        return Reason.UNCERTAIN_MULTIPLIERS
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
            return Reason.UNCERTAIN_MULTIPLIERS
        errors = compared(again[:, None], sharp[:, None], forced).errors
        require_fine_rule(
            system.nodes, np.any((errors > TOLERANCE) & (both.errors <= TOLERANCE), axis=0)
        )
        both = both._replace(errors=np.maximum(both.errors, errors))
    return both
