"""Follows one branch of cycles by pseudo-arclength, and tells why it stops."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.cycles.scheme import Orbit
from ddesweep.kernels.host.branches.locating import unstable
from ddesweep.kernels.host.branches.predicting import predicted
from ddesweep.kernels.host.cycles.checking import LEAST_LOG, Checked, checked, remeshed
from ddesweep.kernels.host.cycles.newton import Change, Heading, changed, difference
from ddesweep.kernels.host.cycles.origins import Origin
from ddesweep.kernels.host.cycles.profiles import as_states, asymmetry
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.status import End

_LONGEST_STEP = 0.3  # in swings
_SHORTEST_STEP = 2e-4
_LARGEST_TURN = 0.35  # radians in one step
_MAX_STEPS = 1500
_MOST_FAILURES = 8  # of the check, in as many points
# Of the greatest size: the cycle has met its origin, though that is not in the diagram.
_SHRUNK = 1e-3
_GROWN = 1e12  # times the first cycle
# The change of place for each e-fold of the period: at a homoclinic end, and where the check fails near one.
_STALLED, _SLOWING = 1e-6, 1e-2
_LINGERS = 0.3  # the least speed, in swings a period. A relaxation cycle's slow part is faster
_PAST_THE_END = 30 * _STALLED
_PATIENCE = 3.0  # the fineness beyond which multipliers are taken to be ill-conditioned
_EASY_CONTRACTION = 0.25  # of Newton's method, which gives up at 0.5


class Trail(NamedTuple):
    """The cycles in order, why they stop, and the origin at which they arrive, if they do."""

    cycles: list[Checked]
    end: End
    arrival: Origin | None = None


def heading_of(cycle: Checked) -> Change:
    """The tangent, of length 1."""
    orbit, _, scale, _, tangent = cycle.solved
    return tangent.times(1 / tangent.length(orbit, scale))


def trace(
    line: Line, first: Checked, wanted: int, doubled: bool, origins: Sequence[Origin]
) -> Trail:
    """Onwards from `first`. It may end at one of `origins`, which are doublings if it is `doubled` itself."""
    cycles, step, failures = [first], 0.03 if doubled else 0.2, []
    reaches = [_reach(first.solved.orbit, doubled)]
    while len(cycles) < _MAX_STEPS:
        here = cycles[-1]
        there, strain, at_edge = _step(line, here, step, wanted)
        if there is None:
            failures.append(len(cycles))
        effort = max(strain, np.sqrt(there.solved.contraction / _EASY_CONTRACTION) if there else 0)
        step = min(step * np.clip(0.8 / (effort + 1e-9), 0.3, 2), _LONGEST_STEP)
        if there is None or strain > 1:
            lately = sum(count > len(cycles) - _MOST_FAILURES for count in failures)
            if step < _SHORTEST_STEP or lately > _MOST_FAILURES:
                lingers = _lingers(cycles, _SLOWING)
                return Trail(cycles, End.HOMOCLINIC if lingers else End.UNRESOLVED)
            continue
        if unstable(there) < 0 and _lingers(cycles, _SLOWING):
            return Trail(cycles, End.HOMOCLINIC)
        cycles.append(there)
        orbit = there.solved.orbit
        reaches.append(_reach(orbit, doubled))
        if at_edge:
            return Trail(cycles, End.EDGE)
        if _lingers(cycles, _STALLED):
            return Trail(cycles, End.HOMOCLINIC)
        if _dying(cycles).any():
            return Trail(cycles, End.EXTINCTION)
        if np.any(orbit.logs[:, 0] & (orbit.values.min(axis=(1, 2, 3)) < 0.9 * LEAST_LOG)):
            return Trail(cycles, End.UNDERFLOW)
        sizes = np.max(np.divide(reaches, np.max(reaches, axis=0) + 1e-300), axis=1)
        if sizes[0] < 1 / _GROWN:
            return Trail(cycles, End.UNBOUNDED)
        if sizes[-1] < sizes[-2]:
            arrival = _arrival(line, cycles[-2:], reaches[-2:], doubled, origins)
            if arrival or sizes[-1] < _SHRUNK:
                return Trail(cycles, End.PERIOD_DOUBLING if doubled else End.HOPF, arrival)
            # A step through zero would come out on the same branch, half a period on.
            taken = difference(orbit, here.solved.orbit, line).length(orbit, there.solved.scale)
            step = min(step, 0.5 * taken * sizes[-1] / (sizes[-2] - sizes[-1]))
    return Trail(cycles, End.OVERFLOW)


def _step(
    line: Line, here: Checked, step: float, wanted: int
) -> tuple[Checked | None, float, bool]:
    """The next cycle, a strain that is at most 1 if it is on the same branch, and whether it is at the edge."""
    orbit, tangent = here.solved.orbit, heading_of(here)
    place = line.place_in(orbit.parameters)
    edge = 1.0 if tangent.place > 0 else 0.0
    room = (edge - place) / tangent.place if tangent.place else np.inf
    at_edge = room < 1.2 * step
    guess = predicted(here.solved, tangent.times(room if at_edge else step), line)
    if at_edge:
        guess = guess._replace(parameters=line.parameters(line.value(edge)))
    meshed, heading = remeshed(line.system, guess, here.fineness), Heading(line, orbit, at_edge)
    there = meshed and checked(
        line.system, False, meshed, wanted, heading, here.fineness, required=1, patience=_PATIENCE
    )
    if not there:
        return None, np.inf, False
    found, scale = there.solved.orbit, there.solved.scale
    if not -1e-12 <= line.place_in(found.parameters) <= 1 + 1e-12:
        return there, np.inf, False
    chord = difference(found, orbit, line)
    span = chord.length(found, scale) + 1e-7
    behind = predicted(there.solved, heading_of(there).times(-span), line)
    misses = (
        difference(found, guess, line).length(found, scale),
        difference(behind, orbit, line).length(behind, scale),
    )
    return there, max(2 * max(misses) / (span + 1e-5) / _LARGEST_TURN, span / (2 * step)), at_edge


def _reach(orbit: Orbit, doubled: bool) -> np.ndarray:
    """[n]: how far each state is from a constant or, if `doubled`, from repeating in half the period."""
    plain = orbit._replace(values=as_states(orbit, orbit.values))
    return np.ptp(asymmetry(plain) if doubled else plain.values, axis=(1, 2, 3))


def _arrival(
    line: Line,
    cycles: list[Checked],
    reaches: list[np.ndarray],
    doubled: bool,
    origins: Sequence[Origin],
) -> Origin | None:
    """The origin that the last two cycles are about to reach. Near it the place is linear in the size squared."""
    orbit = cycles[-1].solved.orbit
    before, now = (line.place_in(cycle.solved.orbit.parameters) for cycle in cycles)
    for origin in origins:
        first = _reach(origin.orbit._replace(values=origin.orbit.values + origin.offset), doubled)
        state = np.argmax(
            first
            / (as_states(orbit, orbit.values).max(axis=(1, 2, 3)) + reaches[0] + 1e-300) ** 2
            * first
        )
        larger, smaller = (reach[state] ** 2 for reach in reaches)
        foreseen = now + (now - before) * smaller / (larger - smaller)
        place = line.place_in(origin.orbit.parameters)
        if (
            smaller < 3 * first[state] ** 2
            and abs(np.log(orbit.period / origin.orbit.period)) < 0.02
            and abs(foreseen - place) < 0.3 * abs(now - place) + 1e-8
        ):
            return origin
    return None


def survivors(line: Line, cycles: list[Checked], wanted: int) -> Checked | None:
    """A cycle without the populations that die out at the end of `cycles`, just beyond that end."""
    orbit, gone = cycles[-1].solved.orbit, _dying(cycles)[:, None]
    orbit = orbit._replace(
        values=np.where(gone[:, None, None], 0.0, orbit.values), logs=orbit.logs & ~gone
    )
    onward = Change(0 * orbit.values, 0.0, np.copysign(_PAST_THE_END, heading_of(cycles[-1]).place))
    guess = remeshed(line.system, changed(orbit, onward, line), cycles[-1].fineness)
    heading = Heading(line, orbit, is_held=True)
    return guess and checked(
        line.system, False, guess, wanted, heading, cycles[-1].fineness, required=1
    )


def _dying(cycles: list[Checked]) -> np.ndarray:
    """[n]: the positive states that are vanishing all round the cycle, at a nearly fixed place."""
    orbits = [cycle.solved.orbit for cycle in cycles]
    peaks = np.array([as_states(each, each.values.max(axis=(1, 2)))[:, 0] for each in orbits])
    tangent = heading_of(cycles[-1])
    falling = -tangent.values.max(axis=(1, 2, 3)) / np.where(orbits[-1].logs[:, 0], 1, peaks[-1])
    low = (peaks[-1] > 0) & (peaks[-1] < _SHRUNK * peaks.max(axis=0))
    return low & (abs(tangent.place) < 10 * _STALLED * falling)


def _lingers(cycles: list[Checked], pace: float) -> bool:
    """Whether the period is growing at a nearly fixed place, while the orbit all but stops somewhere."""
    (orbit, linear, scale, *_), tangent = cycles[-1].solved, heading_of(cycles[-1])
    states, logs = as_states(orbit, orbit.values), orbit.logs[:, None, None]
    swings = np.where(logs, np.ptp(states, axis=(1, 2), keepdims=True) / 2, scale[:, None, None])
    speeds = np.abs(linear.motion * np.where(logs, states, 1) / orbit.widths[:, None] / swings)
    shortest = min(cycle.solved.orbit.period[0] for cycle in cycles)
    return bool(
        abs(tangent.place) < pace * tangent.stretch
        and orbit.period[0] > 1.5 * shortest
        and speeds.max(axis=0).min() < _LINGERS
    )
