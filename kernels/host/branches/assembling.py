"""Turns traced cycles into a branch, with the cycles at its bifurcations and at the values asked for."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.cycles.scheme import Orbit
from ddesweep.kernels.host.branches.doubts import unstable
from ddesweep.kernels.host.branches.ends import STALLED, period_pace
from ddesweep.kernels.host.branches.locating import Found, Locator
from ddesweep.kernels.host.branches.records import Point, Request, Special, Strand, order_ties
from ddesweep.kernels.host.branches.tracing import Trail
from ddesweep.kernels.host.cycles.checking import Checked
from ddesweep.kernels.host.cycles.origins import Origin
from ddesweep.kernels.host.cycles.profiles import asymmetry, extremes, swings
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import End, Solution

_AT_THE_ORIGIN = 1e-7  # in place: no cycle can be told from its origin this near it


class _Station(NamedTuple):
    """An orbit on the branch. The origin and the landing have no `cycle`."""

    orbit: Orbit
    cycle: Checked | None = None
    crossing: Found | None = None


def assemble_strand(
    line: Line, origin: Origin | None, trail: Trail, began: End, request: Request
) -> Strand:
    """Return the branch of the traced cycles, whose `flaws` say what could not be shown.

    The cycles at the values asked for join the traced ones. So if one reveals a change of
    stability that the steps had passed over, its bifurcations are located too.
    """
    locator, strand = Locator(line, request.multipliers), Strand(Solution.CYCLE, (began, trail.end))
    last = trail.cycles[-1]
    landing = trail.landing and _in_phase(trail.landing.orbit, last.solved.orbit)
    head = locator.nearer(origin.orbit, trail.cycles[0], 1) if origin else []
    tail = locator.nearer(landing, last, -1) if landing else []
    cycles, is_clear = locator.fill_in([*head, *trail.cycles, *tail])
    if not is_clear:
        strand.flaws.add(Reason.UNEXPLAINED_CHANGE)
    stations = [_Station(origin.orbit)] if origin else []
    stations += [_Station(cycles[0].solved.orbit, cycles[0])]
    for pair in pairwise(cycles):
        stations += _stations(locator, *pair, strand)
    stations += [_Station(landing)] if landing else []
    stations = _with_values(locator, stations, request.at, strand)
    stations = _with_hidden_crossings(locator, stations, strand)
    for orbit, cycle, crossing in stations:
        if cycle:
            value, listed = (
                line.value_in(orbit.parameters),
                cycle.multipliers.listed(locator.wanted),
            )
            count = crossing.n_unstable if crossing else unstable(cycle)
            bounds = extremes(orbit)[..., 0]
            point = Point(value, count, bounds, orbit, listed[:, 0], value in request.at)
            strand.points.append(point)
            if crossing:
                strand.specials.append(Special(crossing.kind, value, orbit.period[0], point))
    strand.check_counts([special.point for special in strand.specials])
    if trail.landing and trail.landing.special:
        strand.landing = trail.landing.special
        strand.points.append(strand.landing.point)
        strand.specials.append(strand.landing)
    if trail.end == End.HOMOCLINIC and (pace := period_pace(last)) > STALLED:
        # The branch was left early, and may yet reach a value that lies within the pace.
        gaps = line.place(np.array(request.at)) - line.place_in(last.solved.orbit.parameters)
        if np.any(np.abs(gaps * np.sign(last.solved.tangent.place) - pace / 2) < pace / 2):
            strand.flaws.add(Reason.MISSING_VALUE)
    return strand


def _in_phase(origin: Orbit, cycle: Orbit) -> Orbit:
    """The `origin` that `cycle` arrives at. A doubling's was found at another phase, so the cycle lends its own."""
    if not swings(origin).any():
        return origin
    values = cycle.values - asymmetry(cycle) / 2
    return cycle._replace(values=values, period=origin.period, parameters=origin.parameters)


def _stations(locator: Locator, first: Checked, last: Checked, strand: Strand) -> list[_Station]:
    """Return the bifurcations between two neighbours, and then the second of those."""
    found, is_whole = locator.bifurcations(first, last)
    if min(map(unstable, (first, last))) < 0:
        strand.flaws.add(Reason.UNCERTAIN_MULTIPLIERS)
    elif not is_whole:
        strand.flaws.add(Reason.UNEXPLAINED_CHANGE)
    crossings = [_Station(each.cycle.solved.orbit, each.cycle, each) for each in found]
    return [*crossings, _Station(last.solved.orbit, last)]


def _with_values(
    locator: Locator, stations: list[_Station], values: tuple[float, ...], strand: Strand
) -> list[_Station]:
    """Add a cycle wherever the branch passes one of `values`. It does not turn between `stations`."""
    line, found = locator.line, stations[:1]
    for before, after in pairwise(stations):
        low, high = (line.value_in(each.orbit.parameters) for each in (before, after))
        fineness = max(each.cycle.fineness for each in (before, after) if each.cycle)
        ends = (before.orbit, after.orbit) if after.cycle else (after.orbit, before.orbit)
        solve = partial(locator.at_value, *ends, fineness, not (before.cycle and after.cycle))
        for value in sorted(values, reverse=high < low):
            if not min(low, high) < value < max(low, high):
                continue
            if exact := solve(value, np.sign(high - low)):
                found.append(_Station(exact.solved.orbit, exact))
            elif (
                np.abs(line.place(np.array([low, high])) - line.place(value)).min() > _AT_THE_ORIGIN
            ):
                strand.flaws.add(Reason.MISSING_VALUE)
        found.append(after)
    order = order_ties(
        line,
        [line.value_in(each.orbit.parameters) for each in found],
        [unstable(each.cycle) if each.cycle else -1 for each in found],
        [each.crossing is not None for each in found],
    )
    return [found[i] for i in order]


def _with_hidden_crossings(
    locator: Locator, stations: list[_Station], strand: Strand
) -> list[_Station]:
    """Add the bifurcations between any two neighbours whose counts differ with none between them."""
    found = stations[:1]
    for before, after in pairwise(stations):
        first, last = (None if each.crossing else each.cycle for each in (before, after))
        if first and last and unstable(first) != unstable(last):
            for pair in pairwise(locator.fill_in([first, last])[0]):
                found += _stations(locator, *pair, strand)
        else:
            found.append(after)
    return found
