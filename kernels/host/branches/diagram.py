"""The whole diagram: equilibria, then the cycles from their Hopf points, then each generation of doublings."""

import numpy as np

from ddesweep.kernels.host.branches.assembling import assemble_strand
from ddesweep.kernels.host.branches.equilibria import equilibrium_strands
from ddesweep.kernels.host.branches.landings import Landing, Sheets, is_same_point
from ddesweep.kernels.host.branches.lookahead import feature_places
from ddesweep.kernels.host.branches.records import Point, Request, Special, Strand
from ddesweep.kernels.host.branches.tracing import Tracer, survivors
from ddesweep.kernels.host.cycles.origins import Origin, doubling_origin, first_cycle
from ddesweep.kernels.host.cycles.profiles import extremes
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.host.switching.family import Family
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Bifurcation, End, Solution

_AT_THE_EDGE = 1e-7  # in place: the cycles from an origin this near it may all lie outside


def diagram(family: Family, request: Request) -> list[Strand]:
    """Return the branches of a family with one lane and one free parameter."""
    (name,), ((low, high),) = family.free, family.ranges
    line = Line(family.system, family.ties, name, low, high, family.base)
    listed = feature_places(family, line)
    features = np.zeros(0) if listed is None else listed
    strands, hopfs = equilibrium_strands(family, line, features, request)
    if strands and listed is None:
        strands[0].flaws.add(Reason.TOO_MANY_FEATURES)
    tracer = Tracer(Sheets(family, line), features, request.multipliers)
    origins = [hopf.origin for hopf in hopfs if hopf.origin and _is_possible(family, hopf.origin)]
    landings: list[Landing] = []
    for generation in range(1 + request.doublings):
        began = End.PERIOD_DOUBLING if generation else End.HOPF
        new: list[Strand] = []
        while origins := [each for each in origins if not _is_reached(line, each, landings)]:
            origin, *origins = origins
            found, landing = _cycles_from(tracer, origin, began, origins, request)
            new += found
            landings += [landing] if landing else []
        strands += new
        origins = [
            doubling_origin(line.system, special.point.orbit)
            for strand in new
            for special in strand.specials
            if special.kind == Bifurcation.PERIOD_DOUBLING
            and special.point.orbit
            and generation < request.doublings
            and special is not strand.landing
        ]
    _list_landings_once(line, strands)
    return strands


def _cycles_from(
    tracer: Tracer, origin: Origin, began: End, others: list[Origin], request: Request
) -> tuple[list[Strand], Landing | None]:
    """Return one branch and those that carry it on, with the point at which they land."""
    strands: list[Strand] = []
    line, kind = tracer.line, began
    first = first_cycle(line, origin, request.multipliers)
    if not first and abs(line.place_in(origin.orbit.parameters) - 0.5) > 0.5 - _AT_THE_EDGE:
        return strands, None
    while first:
        trail = tracer.trace(first, kind, others)
        strands.append(assemble_strand(line, None if strands else origin, trail, began, request))
        if not (request.past_extinction and trail.end == End.EXTINCTION):
            return strands, trail.landing
        first, began = survivors(line, trail.cycles, request.multipliers), End.EXTINCTION
    missing = Strand(Solution.CYCLE, (began, End.UNRESOLVED), flaws={Reason.BRANCH_NOT_STARTED})
    return [*strands, missing], None


def _is_possible(family: Family, origin: Origin) -> bool:
    """A population at zero cannot swing about it."""
    own = slice(family.system.own_states if family.branch.positive else 0)
    return not np.any((origin.orbit.values[own] == 0) & (origin.offset[own] != 0))


def _is_reached(line: Line, origin: Origin, landings: list[Landing]) -> bool:
    """Test whether the branch from `origin` has been followed already, from its other end."""
    for landing in landings:
        if landing.orbit is origin.orbit:
            return True
        if special := landing.special:
            orbit, turns = origin.orbit, 1 + (landing.end == End.PERIOD_DOUBLING)
            point = Point(line.value_in(orbit.parameters), 0, extremes(orbit)[..., 0])
            own = Special(special.kind, point.value, orbit.period[0] / turns, point)
            if is_same_point(line, own, special):
                return True
    return False


def _list_landings_once(line: Line, strands: list[Strand]) -> None:
    """Take off a branch the point at which it lands, wherever another branch passes through that."""
    passed = [each for strand in strands for each in strand.specials if each is not strand.landing]
    for strand in strands:
        if strand.landing and any(is_same_point(line, strand.landing, each) for each in passed):
            del strand.points[-1], strand.specials[-1]
            strand.landing = None
