"""The Hopf points and period doublings at which a branch of cycles ends.

The branch's last cycles propose such a point, by shrinking or by nearly repeating in half their
period. It counts only if it is solved by its own equations, and the cycles converge on it.
"""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.cycles.scheme import COARSE, Orbit, node_phases
from ddesweep.kernels.host.branches.records import Point, Special
from ddesweep.kernels.host.cycles.checking import Checked, checked, remeshed, size_of
from ddesweep.kernels.host.cycles.origins import Origin
from ddesweep.kernels.host.cycles.profiles import (
    as_states,
    asymmetry,
    constant_orbit,
    extremes,
    quadrature,
    repeated,
    swings,
    values_at,
)
from ddesweep.kernels.host.equilibria.newton import newton
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.host.switching.family import Family, Sample
from ddesweep.kernels.host.switching.modes import mode_near
from ddesweep.kernels.status import Bifurcation, End

_STEPS = 12  # of Newton's method or the secant method
_LOCATED = 1e-8  # of the value: the last step, which is longer than the error that it leaves
_CRITICAL = 1e-6  # a root or a multiplier this near the boundary is on it
_SAME = 1e-5  # relative: two solved points that agree this well are one
_ROUNDING = 1e-11  # of a state, as Newton's method leaves it


class Landing(NamedTuple):
    """Where a branch of cycles ends."""

    end: End  # `HOPF` or `PERIOD_DOUBLING`
    orbit: Orbit  # a constant, or twice round a cycle
    special: Special | None = None  # unless it is an origin that the diagram has already


class Sheets:
    """The equilibria along a `line`, on any sheet, whether the diagram follows it or not."""

    def __init__(self, family: Family, line: Line) -> None:
        self.family, self.line = copy(family), line
        self.family.slopes = None  # which would lend every sheet the matrices of the first

    def equilibrium_near(self, state: np.ndarray, value: float) -> Sample:
        """Solve from `state` [n, 1] at that value of the parameter. It is NaN where that fails."""
        found = newton(self.line.system, state, self.line.parameters(value))
        return self.family.with_states(np.zeros(1, int), np.array([[value]]), found)


def reach(orbit: Orbit, end: End) -> np.ndarray:
    """Return [n]: how far each state is from a constant or, for a doubling, from repeating in half the period.

    It is zero where it is only the solution's error, which would never be seen to shrink.
    """
    plain = orbit._replace(values=as_states(orbit, orbit.values))
    found, noise = (
        np.ptp(plain.values, axis=(1, 2, 3)),
        _ROUNDING * np.abs(plain.values).max(axis=(1, 2, 3)),
    )
    if end == End.PERIOD_DOUBLING:
        found, noise = np.ptp(asymmetry(plain), axis=(1, 2, 3)), noise + _SAME * found
    return np.where(found > noise, found, 0.0)


def known_landing(
    line: Line, cycles: Sequence[Checked], end: End, origins: Sequence[Origin]
) -> Landing | None:
    """Return the one of `origins` that the last two cycles are about to reach, if any."""
    orbit = cycles[-1].solved.orbit
    now, highest = reach(orbit, end), as_states(orbit, orbit.values).max(axis=(1, 2, 3))
    for origin in origins:
        first = reach(origin.orbit._replace(values=origin.orbit.values + origin.offset), end)
        state = np.argmax(first / (np.abs(highest) + now + 1e-300))
        # The cycles between the origin and its own first one have no more to show.
        if now[state] ** 2 < 3 * first[state] ** 2 and _converge(line, cycles, end, origin.orbit):
            return Landing(end, origin.orbit)
    return None


def solve_landing(
    sheets: Sheets, cycles: Sequence[Checked], end: End, wanted: int
) -> Landing | None:
    """Solve for the point of that kind which the last two cycles lead to. None if there is none in the range."""
    line, last = sheets.line, cycles[-1]
    foreseen = _forecast(line, cycles, end)[0]
    if not np.isfinite(foreseen):
        return None
    if end == End.HOPF:
        special = _solve_hopf(sheets, last.solved.orbit, wanted)
    else:
        special = _solve_doubling(line, last, float(line.value(np.clip(foreseen, 0, 1))), wanted)
    if not special or not line.low <= special.value <= line.high or not special.point.orbit:
        return None
    orbit = special.point.orbit
    return Landing(end, orbit, special) if _converge(line, cycles, end, orbit) else None


def is_same_point(line: Line, first: Special, second: Special) -> bool:
    """Test whether two special points have one kind, value, period and range of the states."""
    if first.kind != second.kind:
        return False
    sizes = np.abs([first.point.extremes, second.point.extremes]).max(axis=(0, 1))
    gaps = np.abs(first.point.extremes - second.point.extremes)
    return bool(
        abs(first.value - second.value) <= _SAME * size_of(line, first.value)
        and abs(first.period / second.period - 1) <= _SAME
        # A state that is zero may come out as rounding noise.
        and np.all(gaps <= 100 * _SAME * sizes + 1e-12 * max(sizes.max(), 1.0))
    )


def _forecast(line: Line, cycles: Sequence[Checked], end: End) -> tuple[float, float]:
    """Return the place at which the reach will be zero, and the last reach over its last change.

    Near a Hopf point or a doubling, the place is linear in the square of the reach.
    """
    orbits = [cycle.solved.orbit for cycle in cycles[-2:]]
    larger, smaller = (reach(orbit, end) for orbit in orbits)
    # The states that shrink least are those of the linear mode.
    ratio = np.max((smaller / larger)[larger > 0], initial=0.0)
    if not 0 < ratio < 1:
        return np.nan, np.nan
    before, now = (line.place_in(orbit.parameters) for orbit in orbits)
    return now + (now - before) * ratio**2 / (1 - ratio**2), ratio / (1 - ratio)


def _converge(line: Line, cycles: Sequence[Checked], end: End, target: Orbit) -> bool:
    """Test whether the last two cycles tend to `target`, in the parameter, the period and the states."""
    (foreseen, steps_left), orbit = _forecast(line, cycles, end), cycles[-1].solved.orbit
    place, now = (line.place_in(each.parameters) for each in (target, orbit))
    if not (
        abs(np.log(orbit.period / target.period)) < 0.02
        and abs(foreseen - place) < 0.3 * abs(now - place) + 1e-8
    ):
        return False
    # Symmetry repeats a point, with its value and its period, at other states.
    before, last, goal = (
        extremes(each)[..., 0] for each in (cycles[-2].solved.orbit, orbit, target)
    )
    slack = 3 * steps_left * np.abs(last - before).max(axis=0) + 0.02 * (last[1] - last[0])
    slack += _SAME * np.abs(last).max(axis=0) + 1e-12 * np.abs(last).max()
    return bool(np.all(np.abs(last - goal) <= slack))


def _solve_hopf(sheets: Sheets, orbit: Orbit, wanted: int) -> Special | None:
    """From a small cycle, move the root of its frequency onto the axis by Newton's method."""
    line, value = sheets.line, sheets.line.value_in(orbit.parameters)
    state = (as_states(orbit, orbit.values) * quadrature(orbit)).sum(axis=(1, 2))
    root = 2j * np.pi / orbit.period
    for _ in range(_STEPS):
        rest = sheets.equilibrium_near(state, value)
        if not np.isfinite(rest.matrices).all():
            return None
        mode = mode_near(sheets.family, rest, root)
        step = float(-mode.root.real[0] / mode.gradient[0, 0].real)
        is_root = abs(mode.root[0] - root[0]) < _LOCATED * abs(root[0])
        state, value, root = rest.state, value + step, mode.root + step * mode.gradient[0]
        if is_root and abs(step) < _LOCATED * size_of(line, value):
            break
    else:
        return None
    rest, period = sheets.equilibrium_near(state, value), 2 * np.pi / root.imag
    if not (count := int(sheets.family.counts(rest, _CRITICAL)[0])) >= 0:
        return None
    constant = constant_orbit(rest.state, period, rest.parameters, np.eye(2)[:, 1:], COARSE)
    unknown = np.full(wanted, complex(np.nan, np.nan))
    point = Point(value, count, np.tile(rest.state.T, (2, 1)), constant, unknown)
    return Special(Bifurcation.HOPF, value, period[0], point)


def _solve_doubling(line: Line, cycle: Checked, foreseen: float, wanted: int) -> Special | None:
    """From a cycle that nearly repeats, move its half's multiplier to −1 by the secant method."""
    orbit = cycle.solved.orbit
    even = orbit._replace(values=orbit.values - asymmetry(orbit) / 2)
    edges = np.append(2 * orbit.edges[orbit.edges < 0.499], 1)[:, None]
    values = values_at(even, node_phases(edges, COARSE) / 2)
    # A state that only the doubling moves is zero, and Newton's method would take noise for its swing.
    values *= (np.abs(values).max(axis=(1, 2)) > _SAME * swings(orbit))[:, None, None]
    half = orbit._replace(edges=edges, values=values, period=orbit.period / 2)
    value, before = line.value_in(orbit.parameters), None
    for _ in range(_STEPS):
        guess = remeshed(line.system, half._replace(parameters=line.parameters(value)))
        if not (found := guess and checked(line.system, False, guess, wanted, required=1)):
            return None
        half, multipliers = found.solved.orbit, found.multipliers
        nearest = multipliers.values[np.argmin(np.abs(multipliers.values + 1)), 0]
        gap = nearest.real + 1
        step = gap * (before[0] - value) / (gap - before[1]) if before else foreseen - value
        if before and abs(nearest + 1) < _CRITICAL and abs(step) < _LOCATED * size_of(line, value):
            squared = multipliers._replace(values=multipliers.values**2)
            count = int(np.sum(np.abs(multipliers.values) > 1 + _CRITICAL))
            listed = squared.listed(wanted)[:, 0]
            point = Point(value, count, extremes(half)[..., 0], repeated(half), listed)
            return Special(Bifurcation.PERIOD_DOUBLING, value, half.period[0], point)
        value, before = value + step, (value, gap)
    return None
