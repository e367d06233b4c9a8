"""Every crossing along one parameter, checked against root counts made between them."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import put, ranks, take
from ddesweep.kernels.host.switching.candidates import Candidates, from_frequencies, from_real_parts
from ddesweep.kernels.host.switching.extent import extent
from ddesweep.kernels.host.switching.family import Family
from ddesweep.kernels.host.switching.landmarks import jumps_between
from ddesweep.kernels.host.switching.normal_form import describe
from ddesweep.kernels.reasons import Reason, status_of
from ddesweep.kernels.status import NormalForm, Status

_SAME = 1e-10  # crossings this close, as a share of the range, are at one value
_BESIDE = 1e-12  # of a value: far more than rounding moves a jump
_CLEAR = 1e-9  # of the slow scale: a count is trusted with the roots this far off the axis


class Lines(NamedTuple):
    """The answer in each lane. Arrays are [room, lanes] down to `kind`, padded with NaN or -1."""

    value: np.ndarray
    omega: np.ndarray
    dlambda: np.ndarray
    c1: np.ndarray
    before: np.ndarray
    after: np.ndarray
    kind: np.ndarray
    at_start: np.ndarray  # [lanes]: the unstable roots before the first crossing
    ends: np.ndarray  # [2, lanes]: the part of the range that the answer covers
    always_stable: np.ndarray  # [lanes]: 1 or 0 along a pure delay, and otherwise -1
    status: np.ndarray

    @classmethod
    def unknown(cls, room: int, lanes: int) -> "Lines":
        """No answer in any lane."""
        blanks = (np.nan, np.nan, complex(np.nan, np.nan), complex(np.nan, np.nan), -1, -1, -1)
        rest = (
            np.full(lanes, -1),
            np.full((2, lanes), np.nan),
            np.full(lanes, -1),
            np.full(lanes, Reason.UNEXPLAINED_COUNT),
        )
        return cls(*(np.full((room, lanes), blank) for blank in blanks), *rest)  # type: ignore[call-arg]


def find_crossings(family: Family, room: int) -> Lines:
    """The first `room` crossings along the family's one free parameter."""
    result = Lines.unknown(room, len(family.lanes))
    ends, status = extent(family)
    result.status[status != Status.OK] = status[status != Status.OK]
    lanes = np.flatnonzero(status == Status.OK)
    if family.multiples is not None and len(lanes):
        candidates, never_crossed = from_frequencies(family, lanes, room + 2)
        put(result, lanes, take(checked(family, candidates, lanes, ends, room), lanes))
        answered = lanes[status_of(result.status[lanes]) != Status.UNRESOLVED]
        result.always_stable[answered] = 0
        # Counted from just left of the axis, since a root at zero is one at every delay.
        quiet = np.intersect1d(answered[result.at_start[answered] == 0], never_crossed)
        result.always_stable[quiet] = family.counts(take(family.corner, quiet), -_CLEAR) == 0
        lanes = np.setdiff1d(lanes, answered)
    for part in (lanes[start : start + 128] for start in range(0, len(lanes), 128)):
        candidates, failed = from_real_parts(family, part, ends[:, part], result.status)
        candidates, part = _with_jumps(family, candidates), np.setdiff1d(part, failed)
        put(result, part, take(checked(family, candidates, part, ends, room), part))
    return result


def _sides(family: Family, values: np.ndarray) -> np.ndarray:
    """[2, points]: values just below and just above, with no other crossing between."""
    step = np.maximum(_SAME * np.diff(family.ranges[0]), _BESIDE * np.abs(values))
    return np.clip([values - step, values + step], *family.ranges[0])


def _with_jumps(family: Family, candidates: Candidates) -> Candidates:
    """Mark with a NaN frequency the candidates at which the equations jump, and roots leap the axis."""
    lane, value, omega = candidates
    at_jump = np.flatnonzero(jumps_between(family, lane, _sides(family, value)))
    if len(at_jump):
        sample = family.at(lane[at_jump], value[None, at_jump])
        omega[at_jump[describe(family, sample, omega[at_jump]).multiplicity == 0]] = np.nan
    return candidates


def _leaps(family: Family, lanes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """[points]: how many more roots are unstable after a jump than before. NaN without both counts."""
    counts = family.counts(family.at(np.tile(lanes, 2), _sides(family, values).reshape(1, -1)))
    before, after = np.where(counts < 0, np.nan, counts).reshape(2, -1)
    return after - before


def _distinct(family: Family, candidates: Candidates) -> Candidates:
    """In order along each lane, with each root once."""
    width = np.diff(family.ranges[0])
    candidates = take(candidates, np.lexsort((candidates.value, candidates.lane)))
    place = np.cumsum(
        (np.diff(candidates.value, prepend=np.inf) > _SAME * width)
        | (np.diff(candidates.lane, prepend=-1) != 0)
    )
    order = np.lexsort((candidates.omega, place))
    candidates, place = take((candidates, place), order)
    new = (np.diff(place, prepend=-1) != 0) | (
        np.diff(candidates.omega, prepend=0.0) > 1e-7 * candidates.omega
    )
    return take(candidates, new)


def checked(
    family: Family, candidates: Candidates, lanes: np.ndarray, ends: np.ndarray, room: int
) -> Lines:
    """Each crossing changes the count by a known amount. Those must add up to the counts in all gaps."""
    total = len(family.lanes)
    found = _distinct(family, candidates)
    rank = ranks(found.lane)
    stop = ends[1].copy()
    stop[found.lane[rank == room]] = found.value[rank == room]
    overflow = np.isin(family.lanes, found.lane[rank == room])
    found, rank = take((found, rank), rank < room)

    result = Lines.unknown(room, total)
    jumps, speed = np.zeros((room, total), int), np.full((room + 2, total), np.inf)
    sound = np.isin(family.lanes, lanes)
    if (is_jump := np.isnan(found.omega)).any():
        (lane, value, _), row = take((found, rank), is_jump)
        leaps = _leaps(family, lane, value)
        sound[lane[np.isnan(leaps)]] = False
        jumps[row, lane], result.value[row, lane] = np.nan_to_num(leaps), value
        result.kind[row, lane] = NormalForm.NOT_SMOOTH
        found, rank = take((found, rank), ~is_jump)
    listed = np.isfinite(result.value).sum(axis=0) + np.bincount(found.lane, minlength=total)
    if len(rank):
        sample, cells = family.at(found.lane, found.value[None]), (rank, found.lane)
        crossing = describe(family, sample, found.omega)
        dlambda = crossing.gradient[0]
        sound[found.lane[(crossing.multiplicity == 0) | ~np.isfinite(dlambda)]] = False
        jumps[cells] = (
            np.sign(np.nan_to_num(dlambda.real))
            * crossing.multiplicity
            * np.where(found.omega > 0, 2, 1)
        )
        speed[1:][cells] = np.abs(dlambda.real) / family.linearisation(sample).slow
        result.value[cells] = found.value
        result.omega[cells] = found.omega
        result.dlambda[cells] = dlambda
        result.c1[cells], result.kind[cells] = crossing.c1, crossing.kind

    edges = np.vstack([ends[0], np.where(np.isnan(result.value), stop, result.value), stop])
    widths = np.diff(edges, axis=0)
    gap, lane = np.nonzero(
        sound & (widths > 0) & (widths * np.minimum(speed[:-1], speed[1:]) > _CLEAR)
    )
    running = np.vstack([np.zeros(total, int), np.cumsum(jumps, axis=0)])
    lowest, highest = np.full(total, np.inf), np.full(total, -np.inf)
    uncounted = lanes[:0]
    if len(gap):
        # In each gap, and at both ends of the range, so that the outer gaps can hide nothing.
        first = gap == 0
        last = (gap == listed[lane]) & ~overflow[lane]
        values = np.concatenate(
            [
                edges[gap, lane] + 0.487 * widths[gap, lane],
                ends[0, lane[first]],
                ends[1, lane[last]],
            ]
        )
        gap, lane = (np.concatenate([array, array[first], array[last]]) for array in (gap, lane))
        counts = family.counts(family.at(lane, values[None]))
        uncounted = lane[counts < 0]
        sound[uncounted] = False
        np.minimum.at(lowest, lane, counts - running[gap, lane])
        np.maximum.at(highest, lane, counts - running[gap, lane])
    sound &= (lowest == highest) & (lowest + running.min(axis=0) >= 0)

    counts = running + np.where(sound, lowest, 0).astype(int)
    result.before[:], result.after[:] = (
        np.where(np.isnan(result.value), -1, side) for side in (counts[:-1], counts[1:])
    )
    result.at_start[:], result.ends[:] = counts[0], (ends[0], stop)
    result.status[:] = np.where(overflow, Status.OVERFLOW, Status.OK)
    put(result, ~sound, Lines.unknown(room, 1))
    result.status[uncounted] = Reason.ROOTS_NOT_COUNTED
    return result
