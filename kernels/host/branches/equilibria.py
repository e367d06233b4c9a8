"""The branches of equilibria along one parameter, with their folds, branch points and Hopf points."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.host.branches.lookahead import BESIDE_A_FEATURE
from ddesweep.kernels.host.branches.records import Point, Request, Special, Strand, order_ties
from ddesweep.kernels.host.branches.rest_curve import ArcFamily, RestCurve
from ddesweep.kernels.host.cycles.origins import Hopf, hopf_points
from ddesweep.kernels.host.equilibria.anchor import is_regular
from ddesweep.kernels.host.equilibria.arcs import CROSSING_STEP, Arc, state_units
from ddesweep.kernels.host.equilibria.newton import corrected
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.host.switching.candidates import from_real_parts
from ddesweep.kernels.host.switching.extent import sample_places
from ddesweep.kernels.host.switching.family import Family
from ddesweep.kernels.host.switching.landmarks import jumps_between
from ddesweep.kernels.host.switching.lines import checked, find_crossings
from ddesweep.kernels.host.switching.zeros import solve_brackets
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Bifurcation, End, Solution, Status

_MOST_ARCS = 24
_MOST_CROSSINGS = 256
_OFF_THE_JUNCTION = 3e-4  # in arclength, where a crossing branch is picked up
_SAME_JUNCTION = 1e-4
_PROBES = 129
_ON_THE_AXIS = 1e-6  # of the slow scale


class Traced(NamedTuple):
    """An arc, and why it stops."""

    arc: Arc
    ends: tuple[End, End]
    turns: tuple[bool, bool] = (False, False)  # at a kink, the curve goes back in the parameter


class _Mark(NamedTuple):
    """A special point of an arc."""

    kind: Bifurcation
    length: float
    period: float = np.nan
    is_shared: bool = False  # with another arc
    exact: np.ndarray | None = None  # [n + 1, 1], where the arc's own point is too rough


def equilibrium_strands(
    family: Family, line: Line, features: np.ndarray, request: Request
) -> tuple[list[Strand], list[Hopf]]:
    """For a family of one lane. The first is the branch that the other tasks follow."""
    places = np.append(
        sample_places(np.array([0, 1]), 33)[1:-1], line.place_in(family.branch.parameters)
    )
    places = places[(places > 0) & (places < 1)]
    places = places[
        np.argsort(np.abs(places - np.nan_to_num(line.place_in(family.branch.parameters))))
    ]
    sample = family.at(np.zeros(len(places), int), line.value(places)[None])
    sound = (sample.status == Status.OK) & is_regular(line.system, sample.state, sample.parameters)
    if not sound.any():
        return [], []
    units = state_units(family.branch, *take(sample[3:1:-1], sound))
    curve = RestCurve(family.branch, units, line, features)
    seeds = np.vstack([curve.tamed(sample.state), places])[:, sound]
    strands, hopfs = [], []
    junctions: list[np.ndarray] = []
    most = _MOST_ARCS + len(features)  # each kink may end one
    arcs = _arcs(curve, seeds, request.switches, most + 1)
    for traced in arcs[:most]:
        strand, found = _strand(family, curve, traced, request, junctions)
        strands.append(strand)
        hopfs += found
    if len(arcs) > most:
        strands[-1].flaws.add(Reason.BRANCH_LIMIT)
    return strands, hopfs


def _arcs(curve: RestCurve, seeds: np.ndarray, switches: bool, most: int) -> list[Traced]:
    """Through all `seeds` [n + 1, k], and then past their kinks and across their branch points."""
    found: list[Traced] = []

    def is_new(start: Arc) -> bool:
        known = any(each.arc.passes(start.points) for each in found)
        return len(found) < most and bool(np.isfinite(start.points).all()) and not known

    for seed in seeds.T[..., None]:
        # In linear equations a seed's state is only a stand-in, and lies on no arc until it is corrected.
        if is_new(Arc(seed, seed, seed, seed)) and is_new(
            start := curve.corrected(seed, np.eye(len(seed))[:, -1:])
        ):
            arc, first, last = curve.whole(start)
            found += [Traced(arc, (first, last))] * (len(arc.sign) > 1)
    for number, traced in enumerate(found):  # which grows
        ends, turns = list(traced.ends), [False, False]
        for side, outward in enumerate((traced.arc.backwards(), traced.arc)):
            if ends[side] == End.UNRESOLVED and (onward := curve.past_kink(outward)):
                ends[side] = End.KINK
                turns[side] = onward.tangents[-1, 0] * outward.tangents[-1, -1] < 0
                arc, end = curve.traced(onward)
                # Its first point is too near the kink to tell.
                if is_new(take(arc, [np.searchsorted(arc.lengths, arc.lengths[-1] / 2)])):
                    found += [Traced(arc, (End.KINK, end))] * (len(arc.sign) > 1)
        found[number] = Traced(traced.arc, (ends[0], ends[1]), (turns[0], turns[1]))
        for length in _junctions(traced.arc) if switches else ():
            point, along = (traced.arc.spline()([length], order) for order in (0, 1))
            jacobian = curve.equations(point)[1][..., 0] / curve.row_sizes(traced.arc)
            across = np.linalg.svd(np.vstack([jacobian, along.T]))[2][-1][:, None]
            for way in (across, -across):
                start = curve.corrected(point + _OFF_THE_JUNCTION * way, way, 30)
                allowed = (
                    not curve.branch.positive or start.points[: curve.system.own_states].min() >= 0
                )
                if allowed and 0 < start.points[-1, 0] < 1 and is_new(start):
                    arc, end = curve.traced(start, _OFF_THE_JUNCTION)
                    arc, end = _before(arc, end, point)
                    found += [Traced(arc, (End.BRANCH_POINT, end))] * (len(arc.sign) > 1)
    return found


def _before(arc: Arc, end: End, origin: np.ndarray) -> tuple[Arc, End]:
    """A loop that left a branch point stops when it is back there."""
    back = np.flatnonzero(np.linalg.norm(arc.points - origin, axis=0) < 0.5 * _OFF_THE_JUNCTION)
    return (take(arc, slice(back[0])), End.BRANCH_POINT) if len(back) else (arc, end)


def _junctions(arc: Arc) -> np.ndarray:
    """The lengths along the arc at which another crosses it."""
    before, lengths = np.flatnonzero(arc.sign[:-1] != arc.sign[1:]), arc.lengths
    share = 1 / (1 + np.exp(np.diff(arc.log_size)[before]))
    # An arc that ends at the junction was cut back to it.
    share = np.where((before == len(lengths) - 2) & (arc.points[:-1, -1] == 0).any(), 1.0, share)
    return lengths[before] + share * np.diff(lengths)[before]


def _strand(
    family: Family, curve: RestCurve, traced: Traced, request: Request, known: list[np.ndarray]
) -> tuple[Strand, list[Hopf]]:
    """`known` gathers the points that arcs share, so that each is listed once."""
    arc, strand = traced.arc, Strand(Solution.EQUILIBRIUM, traced.ends)
    along, junctions = ArcFamily(family, curve, arc), _junctions(arc)
    jumps = _jumps(family, along, arc)
    lengths, omega, is_whole = _crossings(family, along, junctions, jumps, traced.ends)
    hopfs = hopf_points(along, along.at_lengths(lengths[omega > 0]), omega[omega > 0])
    marks = [
        _Mark(Bifurcation.HOPF, *pair)
        for pair in zip(lengths[omega > 0], 2 * np.pi / omega[omega > 0], strict=True)
    ]
    marks += [_Mark(kind, at) for at in lengths[omega == 0] if (kind := _real_kind(along, at))]
    marks += [
        _Mark(Bifurcation.FOLD, at, is_shared=True)
        for at in arc.lengths[[0, -1]][list(traced.turns)]
    ]
    for length in junctions:
        near = along.spline([length])
        exact = curve.junction(near, curve.row_sizes(arc))
        if exact is not None and np.linalg.norm(exact - near) < _SAME_JUNCTION:
            marks.append(_Mark(Bifurcation.BRANCH_POINT, length, is_shared=True, exact=exact))
        else:
            is_whole &= _is_at_edge(near[:, 0])
    points, order = _points(along, arc, marks, request.at)
    values, counts = [points[i].value for i in order], [points[i].n_unstable for i in order]
    ties = order_ties(curve.line, values, counts, [i < len(marks) for i in order])
    strand.points = [points[order[i]] for i in ties]
    strand.check_counts([*points[: len(marks)], *_critical_ends(along, strand)])
    if not is_whole:
        strand.flaws.add(Reason.UNEXPLAINED_CHANGE)
    if any(point.n_unstable < 0 for point in points if point.is_wanted):
        strand.flaws.add(Reason.MISSING_VALUE)
    for mark, point in zip(marks, points, strict=False):
        place = along.spline(mark.length)
        if mark.kind == Bifurcation.BRANCH_POINT and _is_at_edge(place):
            continue
        if mark.is_shared:
            if any(np.linalg.norm(place - other) < _SAME_JUNCTION for other in known):
                continue
            known.append(place)
        strand.specials.append(Special(mark.kind, point.value, mark.period, point))
    return strand, hopfs


def _jumps(family: Family, along: ArcFamily, arc: Arc) -> np.ndarray:
    """Return the lengths at which the equations jump with the parameter.

    Roots may leap across the axis there. That is no bifurcation, so the branch's counts will flag it.
    """
    line, places = along.curve.line, along.curve.features
    sides = line.value(places + BESIDE_A_FEATURE * np.array([[-1], [1]]))
    values = line.value(places[jumps_between(family, np.zeros(len(places), int), sides)])
    lengths = _at_values(along, arc.lengths, tuple(values))[0] if len(values) else values
    return lengths[(lengths > 0) & (lengths < arc.lengths[-1])]


def _critical_ends(along: ArcFamily, strand: Strand) -> list[Point]:
    """Return those of the branch's two end points whose count a root on the axis makes lower."""
    found = []
    for length, rows in zip(along.ranges[0], (slice(2), slice(-1, -3, -1)), strict=True):
        if len(pair := strand.points[rows]) == 2 and pair[0].n_unstable < pair[1].n_unstable:
            count = along.counts(along.at_lengths(np.array([length])), -_ON_THE_AXIS)[0]
            # Where every rate vanishes there is no scale to count with, and all roots are zero.
            found += [pair[0]] * bool(count < 0 or count >= pair[1].n_unstable)
    return found


def _real_kind(along: ArcFamily, length: float) -> Bifurcation | None:
    """Of a zero root that is at no junction. None if it is not shown to cross, as at a cusp."""
    sides = np.array([-1, 1])
    if (paces := along.arc_at(length + CROSSING_STEP * sides).tangents[-1]).prod() < 0:
        return Bifurcation.FOLD
    counts = along.counts(along.at_lengths(length + _SAME_JUNCTION * sides))
    return (
        Bifurcation.BRANCH_POINT if paces.prod() > 0 and counts.max() > counts.min() >= 0 else None
    )


def _points(
    along: ArcFamily, arc: Arc, marks: list[_Mark], at: tuple[float, ...]
) -> tuple[list[Point], list[int]]:
    """Those at the `marks` first. Also the order along the arc of those that passed their check."""
    curve, line = along.curve, along.curve.line
    marked = np.array([mark.length for mark in marks])
    # The tiny steps across a branch point add nothing to a diagram.
    ordinary = arc.lengths[np.abs(arc.lengths - np.append(marked, -1)[:, None]).min(axis=0) > 1e-3]
    # However narrow a window between two special points is, a point inside shows its stability.
    edges = np.unique(marked)
    empty = np.diff(np.searchsorted(ordinary, edges)) == 0
    inside = (edges[:-1] + np.diff(edges) / 2)[empty]
    ordinary = np.setdiff1d(np.concatenate([ordinary, inside, arc.lengths[[0, -1]]]), marked)
    wanted, values = _at_values(along, np.union1d(arc.lengths, marked), at)
    apart = np.abs(ordinary - np.append(wanted, -1)[:, None]).min(axis=0) > 1e-9
    every = np.concatenate([marked, wanted, ordinary[apart]])
    sample = along.at_lengths(every)
    found = np.array([line.value_in(column) for column in sample.parameters.T[..., None]])
    asked = np.arange(len(marked), len(marked) + len(wanted))
    found[asked] = values
    exact = corrected(line.system, sample.state[:, asked], line.parameters(values))
    sample.state[:, asked] = np.where(exact[1].solved, exact[0], sample.state[:, asked])
    counts = along.counts(sample)
    order = [i for i in np.argsort(every, kind="stable") if i < len(marks) or counts[i] >= 0]
    plain = [i for i in order if i >= len(marks)]
    for i, (mark, after) in enumerate(
        zip(marks, np.searchsorted(every[plain], marked), strict=True)
    ):
        # A root is on the axis here, where rounding would decide its side.
        counts[i] = min(counts[plain[max(after - 1, 0) : after + 1]], default=-1)
        if mark.exact is not None:
            found[i] = line.value(mark.exact[-1, 0].clip(0, 1))
            sample.state[:, [i]] = curve.state(mark.exact)
    return [
        Point(found[i], counts[i], np.tile(sample.state[:, i], (2, 1)), is_wanted=i in asked)
        for i in range(len(every))
    ], order


def _is_at_edge(point: np.ndarray) -> bool:
    """There, as where a rate is zero, a root has no side to cross to."""
    return bool(abs(point[-1] - 0.5) > 0.5 - 1e-12)


def _crossings(
    family: Family,
    along: ArcFamily,
    junctions: np.ndarray,
    jumps: np.ndarray,
    ends: tuple[End, End],
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The lengths and frequencies at which roots cross the axis, and whether those are all.

    The search keeps clear of the lengths `junctions` and `jumps`.
    """
    total, is_covered = along.ranges[0, 1], True
    if family.slopes is not None:
        found = [find_crossings(family, _MOST_CROSSINGS)]
        found[0].value[:] = along.curve.line.place(found[0].value) * total
    else:
        cuts = np.sort(np.concatenate([[0], junctions, jumps, [total]]))
        margins = np.where(np.isin(cuts, jumps), BESIDE_A_FEATURE, _OFF_THE_JUNCTION / 3)
        margins[[0, -1]] *= [end not in (End.EDGE, End.CLOSED) for end in ends]
        found, lanes = [], np.zeros(1, int)
        for piece in np.stack([(cuts + margins)[:-1], (cuts - margins)[1:]]).T[..., None]:
            parts = _searchable(along, piece) if piece[0] < piece[1] else []
            is_covered &= not piece[0] < piece[1] or np.array_equal(parts, [piece])
            for part in parts:
                candidates, failed = from_real_parts(along, lanes, part)
                sound = np.setdiff1d(lanes, failed)
                found.append(checked(along, candidates, sound, part, _MOST_CROSSINGS))
    lengths, omega = (
        np.concatenate([np.zeros(0), *(each[row][:, 0] for each in found)]) for row in (0, 1)
    )
    used = np.isfinite(lengths)
    return (
        lengths[used],
        omega[used],
        is_covered and all(each.status[0] == Status.OK for each in found),
    )


def _searchable(along: ArcFamily, piece: np.ndarray) -> list[np.ndarray]:
    """The parts [2, 1] of a `piece` on which no delay is negative, and neutral terms are not too strong."""
    if along.system.is_plain:
        return [piece]
    lengths = np.linspace(piece[0], piece[1], _PROBES)
    present = ~along.at_lengths(lengths[:, 0]).absent
    runs = np.flatnonzero(np.diff(present, prepend=False, append=False)).reshape(-1, 2)
    return [lengths[[start, stop - 1]] for start, stop in runs if stop - start > 1]


def _at_values(
    along: ArcFamily, lengths: np.ndarray, values: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Each length at which the arc has one of `values`, and that value. It does not turn between `lengths`."""
    targets = along.curve.line.place(np.array(values))

    def gap(which: np.ndarray, length: np.ndarray) -> np.ndarray:
        return along.arc_at(length).points[-1] - targets[target[which]]

    gaps = along.arc_at(lengths).points[-1] - targets[:, None]
    gaps[np.abs(gaps) < 1e-13] = 0.0
    (target, cell), (hit, node) = np.nonzero(gaps[:, :-1] * gaps[:, 1:] < 0), np.nonzero(gaps == 0)
    between = solve_brackets(
        gap, lengths[cell], lengths[cell + 1], gaps[target, cell], gaps[target, cell + 1]
    )
    return np.append(between, lengths[node]), np.array(values)[np.append(target, hit)]
