"""Two ways to propose the crossings along one parameter. `lines` checks what they propose."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.roots.types import AXIS_BAND
from ddesweep.kernels.host.switching.extent import sample_places
from ddesweep.kernels.host.switching.family import Family, Sample
from ddesweep.kernels.host.switching.frequencies import crossing_frequencies, crossing_values
from ddesweep.kernels.host.switching.landmarks import features_along
from ddesweep.kernels.host.switching.modes import mode_near
from ddesweep.kernels.host.switching.zeros import find_zeros
from ddesweep.kernels.reasons import Reason, status_of
from ddesweep.kernels.status import Status

_SAMPLES = 48
MOST_WATCHED = 200  # unstable roots
_BUDGET = 3000  # samples
_FOR_A_FEATURE = 8  # more samples
_SPARE_ROOTS = 4  # stable ones that are watched, conjugates included


class Candidates(NamedTuple):
    """All arrays are [candidates], in no order and with repeats."""

    lane: np.ndarray
    value: np.ndarray
    omega: np.ndarray


def from_frequencies(family: Family, lanes: np.ndarray, most: int) -> tuple[Candidates, np.ndarray]:
    """Along a pure delay: at least the first `most` crossings of each lane, and the lanes with no
    crossing at any delay."""
    assert family.multiples is not None
    multiples, (unit,) = family.multiples
    found, failed = crossing_frequencies(family.corner_points, multiples[:, 0], lanes)
    which, values, _ = crossing_values(found, unit, tuple(family.ranges[0]), most)
    return Candidates(found.lane[which], values, found.omega[which]), np.setdiff1d(
        lanes, np.union1d(found.lane, failed)
    )


def from_real_parts(
    family: Family, lanes: np.ndarray, ends: np.ndarray, status: np.ndarray | None = None
) -> tuple[Candidates, np.ndarray]:
    """Propose crossings along any parameter, between `ends` [2, lanes], as the zeros of the roots'
    sorted real parts. Those are sampled evenly, and at each of the model's features.

    Also returns the lanes where that failed. Their reasons go into `status` [all lanes], if given.
    """
    reasons = np.full(len(family.lanes), Reason.SEARCH_BUDGET)
    coarse = family.at(np.tile(lanes, 9), np.linspace(ends[0], ends[1], 9).reshape(1, -1))
    counts = family.counts(coarse).reshape(9, -1)
    uncounted = np.sum((counts < 0) & (coarse.status == Status.OK).reshape(9, -1), axis=0)
    reasons[lanes[uncounted > 2]] = Reason.ROOTS_NOT_COUNTED
    hopeless = (uncounted > 2) | (counts.max(axis=0) > MOST_WATCHED)
    unstable = counts[:, ~hopeless].max(initial=0)
    places = sample_places(family.ranges[0], _SAMPLES + 4 * unstable)
    grid = ends[0] + places[:, None] * (ends[1] - ends[0])
    features = features_along(family, lanes, grid, with_states=True)
    reasons[lanes[~features.is_complete]] = Reason.TOO_MANY_FEATURES
    most = np.zeros(len(lanes), int)
    if len(features.lane):
        counts = family.counts(family.at(lanes[features.lane], features.place[None]))
        np.maximum.at(most, features.lane, counts)
    hopeless |= ~features.is_complete | (most > MOST_WATCHED)
    unstable = most[~hopeless].max(initial=unstable)
    grid = features.added_to(grid)[:, ~hopeless]
    given_up, lanes = lanes[hopeless], lanes[~hopeless]
    watched = unstable + unstable // 4 + _SPARE_ROOTS
    for _ in range(3):
        spectrum = _Watched(family, watched, reasons)
        budget = _BUDGET + 100 * watched + _FOR_A_FEATURE * max(0, len(grid) - len(places))
        zeros, failed = find_zeros(spectrum.real_parts, lanes, grid, budget)
        if not spectrum.too_few:
            break
        watched *= 2
    failed = np.union1d(failed, given_up)
    if status is not None:
        status[failed] = reasons[failed]
    if not len(zeros.x):
        return Candidates(zeros.lane, zeros.x, zeros.x), failed
    root = spectrum.roots(zeros.lane, zeros.x)[0][zeros.row, np.arange(len(zeros.x))]
    # That was the zero of Re λ − band. Newton's method moves it onto the axis.
    value, omega = zeros.x, np.nan_to_num(np.abs(root.imag))
    for _ in range(3):
        mode = mode_near(family, family.at(zeros.lane, value[None]), 1j * omega)
        change = -mode.root.real / mode.gradient[0].real
        change = np.where(np.abs(change) < 1e-5 * np.diff(family.ranges[0]), change, 0.0)
        omega = np.where(omega > 0, mode.root.imag + change * mode.gradient[0].imag, 0.0)
        value = np.clip(value + change, *family.ranges[0])
    return take(Candidates(zeros.lane, value, omega), ~np.isin(zeros.lane, failed)), failed


class _Watched:
    """The `count` rightmost roots with their conjugates, so that each row is continuous.

    Where a sample has no roots, the cause goes into `reasons` [all lanes].
    """

    def __init__(self, family: Family, count: int, reasons: np.ndarray) -> None:
        self.family, self.count, self.reasons, self.too_few = family, count, reasons, False

    def roots(self, lanes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, Sample]:
        order = np.lexsort((values, lanes))  # neighbours seed each other
        sample = self.family.at(lanes, values[None])
        wanted = min(self.count, self.count // 2 + 1 + len(sample.state) // 2)
        found = self.family.free_roots(sample, order[sample.status[order] == Status.OK], wanted)
        has_failed = status_of(sample.status) == Status.UNRESOLVED
        causes = np.where(has_failed, sample.status, Reason.ROOTS_NOT_COUNTED)
        causes[sample.absent], missing = Reason.EQUILIBRIUM_JUMPS, np.isnan(found[0])
        self.reasons[lanes[missing]] = causes[missing]
        # A root that was not asked for is no further right than the last one that was.
        filler = found[-1:].real + np.zeros((self.count, 1))
        both = np.vstack([found, np.where(found.imag > 0, found.conj(), filler[:1]), filler])
        roots = np.take_along_axis(both, np.argsort(-both.real, 0, "stable")[: self.count], axis=0)
        self.too_few |= bool(np.any(roots[-2].real > 0))
        return roots, sample

    def real_parts(self, lanes: np.ndarray, values: np.ndarray) -> np.ndarray:
        roots, sample = self.roots(lanes, values)
        system, edge = self.family.linearisation(sample), self.family.edge(sample)
        floor = -system.rate if edge is None else np.maximum(-system.rate, edge)
        # Far to the left a root's exact place does not matter, and it may be on its way to −∞.
        return np.maximum(roots.real, floor) - 2 * AXIS_BAND * system.slow
