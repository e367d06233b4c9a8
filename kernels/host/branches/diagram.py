"""The whole diagram: equilibria, then the cycles from their Hopf points, then each generation of doublings."""

from itertools import pairwise

import numpy as np

from ddesweep.kernels.compiled.cycles.scheme import Orbit
from ddesweep.kernels.host.branches.equilibria import equilibrium_strands
from ddesweep.kernels.host.branches.locating import Locator, unstable
from ddesweep.kernels.host.branches.records import Point, Request, Special, Strand
from ddesweep.kernels.host.branches.tracing import Trail, survivors, trace
from ddesweep.kernels.host.cycles.checking import Checked
from ddesweep.kernels.host.cycles.origins import Origin, doubling_origin, first_cycle
from ddesweep.kernels.host.cycles.profiles import asymmetry, extremes, swings
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.host.switching.family import Family
from ddesweep.kernels.status import Bifurcation, End, Solution

_AT_THE_ORIGIN = 1e-7  # in place: no cycle can be told from its origin this near it


def diagram(family: Family, request: Request) -> list[Strand]:
    """For a family of one lane and one free parameter."""
    (name,), ((low, high),) = family.free, family.ranges
    line = Line(family.system, family.ties, name, low, high, family.base)
    strands, hopfs = equilibrium_strands(family, line, request)
    origins = [hopf.origin for hopf in hopfs if hopf.origin and _is_possible(family, hopf.origin)]
    for generation in range(1 + request.doublings):
        began = End.PERIOD_DOUBLING if generation else End.HOPF
        new: list[Strand] = []
        while origins:
            origin, *origins = origins
            found, arrival = _cycles_from(line, origin, began, origins, request)
            origins, new = [other for other in origins if other is not arrival], new + found
        strands += new
        origins = [
            doubling_origin(line.system, special.point.orbit)
            for strand in new
            for special in strand.specials
            if special.kind == Bifurcation.PERIOD_DOUBLING
            and special.point.orbit
            and generation < request.doublings
        ]
    return strands


def _cycles_from(
    line: Line, origin: Origin, began: End, others: list[Origin], request: Request
) -> tuple[list[Strand], Origin | None]:
    """One branch and those that carry it on, with the one of `others` at which they arrive."""
    strands: list[Strand] = []
    first, doubled = first_cycle(line, origin, request.multipliers), began == End.PERIOD_DOUBLING
    if not first and abs(line.place_in(origin.orbit.parameters) - 0.5) > 0.5 - _AT_THE_ORIGIN:
        return strands, None
    while first:
        trail = trace(line, first, request.multipliers, doubled, others)
        strands.append(_strand(line, None if strands else origin, trail, began, request))
        if not (request.past_extinction and trail.end == End.EXTINCTION):
            return strands, trail.arrival
        first, began = survivors(line, trail.cycles, request.multipliers), End.EXTINCTION
    return [*strands, Strand(Solution.CYCLE, (began, End.UNRESOLVED))], None


def _is_possible(family: Family, origin: Origin) -> bool:
    """A population at zero cannot swing about it."""
    own = slice(family.system.own_states if family.branch.positive else 0)
    return not np.any((origin.orbit.values[own] == 0) & (origin.offset[own] != 0))


def _in_phase(origin: Orbit, cycle: Orbit) -> Orbit:
    """The `origin` that `cycle` arrives at. A doubling's was found at another phase, so the cycle lends its own."""
    if not swings(origin).any():
        return origin
    values = cycle.values - asymmetry(cycle) / 2
    return cycle._replace(values=values, period=origin.period, parameters=origin.parameters)


def _strand(
    line: Line, origin: Origin | None, trail: Trail, began: End, request: Request
) -> Strand:
    """The traced cycles, with those at bifurcations and at the values that were asked for."""
    locator, strand = Locator(line, request.multipliers), Strand(Solution.CYCLE, (began, trail.end))

    def point_of(cycle: Checked, is_wanted: bool = False) -> Point:
        orbit, listed = cycle.solved.orbit, cycle.multipliers.listed(request.multipliers)[:, 0]
        value = line.value_in(orbit.parameters)
        return Point(
            value,
            unstable(cycle),
            extremes(orbit)[..., 0],
            orbit,
            listed,
            is_wanted or value in request.at,
        )

    head = locator.nearer(origin.orbit, trail.cycles[0], 1) if origin else []
    landing = trail.arrival and _in_phase(trail.arrival.orbit, trail.cycles[-1].solved.orbit)
    tail = locator.nearer(landing, trail.cycles[-1], -1) if landing else []
    cycles = locator.filled_in([*head, *trail.cycles, *tail])
    stations: list[tuple[Orbit, float, Point | None]] = (
        [(origin.orbit, 1.0, None)] if origin else []
    )
    for first, last in pairwise([*cycles, None]):
        assert first is not None
        stations.append((first.solved.orbit, first.fineness, point_of(first)))
        found, whole = locator.bifurcations(first, last) if last else ([], True)
        strand.is_whole &= whole
        for kind, cycle, _, rank in found:
            marked = point_of(cycle)._replace(n_unstable=rank)
            stations.append((cycle.solved.orbit, cycle.fineness, marked))
            strand.specials.append(
                Special(kind, marked.value, cycle.solved.orbit.period[0], marked)
            )
    stations += [(landing, 1.0, None)] if landing else []
    for (before, fineness, point), (after, finer, onward) in pairwise([*stations, stations[-1]]):
        strand.points += [point] if point else []
        low, high = (line.value_in(orbit.parameters) for orbit in (before, after))
        for value in sorted(request.at, reverse=high < low):
            if min(low, high) < value < max(low, high):
                ends = (before, after) if onward else (after, before)
                if exact := locator.at_value(
                    *ends, value, max(fineness, finer), not (point and onward)
                ):
                    strand.points.append(point_of(exact, is_wanted=True))
                    strand.is_whole &= unstable(exact) >= 0
                elif (
                    np.abs(line.place(np.array([low, high])) - line.place(value)).min()
                    > _AT_THE_ORIGIN
                ):
                    strand.is_whole = False
    return strand
