"""The root count on the matrix Δ(λ) in NumPy, with the whole line sampled at once.

Write Δ(λ + ih) = Δ(λ)(I + E). If |E| ≤ M entry by entry all over a stretch of the line, and M's
spectral radius is under 1, then |log det(I + E) − tr E| ≤ −log det(I − M) − tr M. A stretch is cut
until that is small, so that tr E predicts arg det Δ at its ends, and tells which turn the next one is
on. No norm enters, so neither the states' units nor a spread of rates shortens the stretches.
"""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import joined, parts, put, ranks, take
from ddesweep.kernels.compiled.elementary import Split
from ddesweep.kernels.compiled.roots.types import OVER_BUDGET, UNPROVED, Count, Linearisation
from ddesweep.kernels.host.roots.lapack import inverted
from ddesweep.kernels.host.roots.tails import tail

_LARGEST_REMAINDER = 1.2  # two of them must stay under π
_FIRST_RATIO = 2.0  # of the ends of the first stretches
_MOST_PARTS = 8
_SHARED_SAMPLES = 2**20  # that all lanes hold at one time
_ENTRIES_AT_A_TIME = 2**17
_WORTH_LAPACK = 24  # states, from where it eliminates faster than NumPy does across the stretches


class Survey(NamedTuple):
    """What the line showed."""

    roots: np.ndarray  # [lanes], as in `Count`
    guesses: np.ndarray  # [guesses, lanes]: roots near the line, the furthest right first
    passed: np.ndarray  # [guesses, lanes]: points of the line, spread over the roots to its right


class _Stretches(NamedTuple):
    lane: np.ndarray
    centre: np.ndarray
    half: np.ndarray


class _Sample(NamedTuple):
    parts: np.ndarray  # 1 if the stretch is proved, else how many to cut it into; 0 if hopeless
    phases: np.ndarray  # [2, stretches]: predicted at its ends
    newton: np.ndarray  # f/f′


def survey(system: Linearisation, line: np.ndarray, budget: int, guesses: int) -> Survey:
    """The roots with Re λ > `line` [lanes], from at most `budget` samples in each lane."""
    lanes = len(line)
    allowed = min(budget, max(_SHARED_SAMPLES // max(lanes, 1), 256))
    result = _survey(system, line, allowed, guesses)
    more = np.flatnonzero((result.roots == OVER_BUDGET) & (allowed < budget))
    for part in parts(more, max(1, lanes // 8)):
        put(result, part, survey(take(system, part), line[part], budget, guesses))
    return result


def count(system: Linearisation, line: np.ndarray, _: object, known: Split, budget: int) -> Count:
    """`survey` as the tracker calls it: the hint is the best guess that is not one of `known`."""
    found = survey(system, line, budget, 4 + 4 * len(known.real))
    gaps = np.abs(found.guesses[:, None] - (known.real + 1j * known.imag))
    fresh = ~np.any(gaps < 0.5 * np.abs(found.guesses.real - line)[:, None], axis=1)
    hint = found.guesses[np.argmax(fresh, axis=0), np.arange(len(line))]
    return Count(found.roots, hint.real, hint.imag)


def _survey(system: Linearisation, line: np.ndarray, budget: int, guesses: int) -> Survey:
    lanes, size = len(line), system.matrices.shape[1]
    (top, remaining), longest = tail(system, line), system.delays.max(axis=0, initial=0.0)
    outcome, spent = np.where(np.isfinite(top), 0, UNPROVED), np.zeros(lanes)
    todo, seen = _first_stretches(np.flatnonzero(outcome == 0), system.slow, top), []
    while True:
        cuts = np.array_split(
            np.arange(len(todo.lane)), 1 + len(todo.lane) * size**2 // _ENTRIES_AT_A_TIME
        )
        sample = joined([_sample(system, line, take(todo, cut)) for cut in cuts])
        outcome[todo.lane[sample.parts == 0]] = UNPROVED
        spent += np.bincount(todo.lane, sample.parts * (sample.parts > 1), lanes)
        outcome[spent > budget] = OVER_BUDGET
        again = (sample.parts > 1) & (outcome[todo.lane] == 0)
        seen.append(take((*todo, *sample), ~again))
        if not again.any():
            break
        todo = _cut(*take((todo, sample.parts), again))

    lane, centre, _, _, phases, newton = joined(seen)
    lane, centre, phases, newton = take((lane, centre, phases, newton), np.lexsort((centre, lane)))
    joins = (phases[0] - np.roll(phases[1], 1) + np.pi) % (2 * np.pi) - np.pi
    turns = np.nan_to_num(phases[1] - phases[0] + np.where(centre > 0, joins, 0.0))
    turned = np.bincount(lane, turns, lanes)
    roots = np.round(size / 2 + (remaining - turned) / np.pi)
    roots = np.where(outcome < 0, outcome, np.where(roots >= 0, roots, UNPROVED)).astype(int)

    point = line[lane] + 1j * centre
    # A Newton step of length d errs by about d² times the longest delay.
    promise = np.nan_to_num(-newton.real - longest[lane] * np.abs(newton) ** 2, nan=-np.inf)
    best = (promise >= np.roll(promise, 1)) & (promise >= np.roll(promise, -1)) | (centre == 0)
    # The phase falls by a whole turn for each root that the line leaves on its right.
    falling = np.flatnonzero(turns < -0.1)
    return Survey(
        roots,
        _best(*take((lane, point - newton, promise), best), guesses, lanes),
        _best(
            lane[falling], point[falling], np.arange(len(falling)) * 0.618034 % 1, guesses, lanes
        ),
    )


def _best(
    lane: np.ndarray, values: np.ndarray, merit: np.ndarray, rows: int, lanes: int
) -> np.ndarray:
    """[rows, lanes]: each lane's `values` of most `merit`, padded with NaN."""
    lane, values = take((lane, values), np.lexsort((-merit, lane)))
    rank = ranks(lane)
    result = np.full((rows, lanes), complex(np.nan, np.nan))
    result[rank[rank < rows], lane[rank < rows]] = values[rank < rows]
    return result


def _first_stretches(lanes: np.ndarray, slow: np.ndarray, top: np.ndarray) -> _Stretches:
    """From `top` down to the slow scale in even ratios, then to 0, with a bare point at each end."""
    steps = np.clip(np.log(top / slow)[lanes] / np.log(_FIRST_RATIO), 0, 200).astype(int) + 2
    lane, rank = np.repeat(lanes, steps), _ranks(steps)
    high = top[lane] / _FIRST_RATIO**rank
    low = np.where(rank == np.repeat(steps, steps) - 1, 0.0, high / _FIRST_RATIO)
    return _Stretches(
        np.concatenate([lanes, lane, lanes]),
        np.concatenate([0.0 * lanes, 0.5 * (low + high), top[lanes]]),
        np.concatenate([0.0 * lanes, 0.5 * (high - low), 0.0 * lanes]),
    )


def _cut(stretches: _Stretches, parts: np.ndarray) -> _Stretches:
    lane, centre, half, number = (np.repeat(array, parts) for array in (*stretches, parts))
    return _Stretches(lane, centre + half * ((2 * _ranks(parts) + 1) / number - 1), half / number)


def _ranks(lengths: np.ndarray) -> np.ndarray:
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def _sample(system: Linearisation, line: np.ndarray, stretches: _Stretches) -> _Sample:
    lane, centre, half = stretches
    system = take(system, lane)
    at, reach = inverted(system, line[lane] + 1j * centre), half[:, None, None]
    # By Taylor's theorem, and because a delayed term changes by at most twice its size.
    taylor, bounded = reach * np.abs(at.slope), reach * np.abs(at.inverse)
    turns = np.array([[-1.0], [1.0]]) * half * np.einsum("...ii", at.inverse).real
    for delay, part in zip(system.delays, at.delayed, strict=True):
        angle, size = reach * delay[:, None, None], np.abs(part)
        taylor += 0.5 * angle**2 * size
        bounded += np.minimum(angle, 2.0) * size
        waves = np.exp(np.array([[1j], [-1j]]) * half * delay) - 1
        turns -= (waves * np.einsum("...ii", part)).imag
    for delay, part in zip(system.delays, at.neutral, strict=False):
        taylor += reach**2 * delay[:, None, None] * np.abs(part)
        bounded += reach * np.abs(part)
        waves = np.exp(np.array([[1j], [-1j]]) * half * delay)
        turns -= np.array([[-1.0], [1.0]]) * half * (waves * np.einsum("...ii", part)).real
    bound = np.minimum(taylor, bounded)
    proved = remainder(bound) < _LARGEST_REMAINDER
    strain = np.sqrt(np.einsum("...ij,...ji", bound, bound))
    parts = np.where(proved, 1, np.clip(np.nan_to_num(np.ceil(1.6 * strain)), 2, _MOST_PARTS))
    clear = ~at.singular & (at.noise < 0.05) & (proved | (half > 1e-14 * centre))
    return _Sample(
        np.where(clear, parts, 0).astype(int), at.phase + turns, 1 / np.einsum("...ii", at.slope)
    )


def remainder(bound: np.ndarray) -> np.ndarray:
    """−log det(I − M) − tr M for `bound` [stretches, n, n]; NaN unless M's spectral radius is under 1.

    That is so exactly if elimination on I − M, with no exchanges, meets only positive pivots.
    """
    if bound.shape[-1] >= _WORTH_LAPACK:
        return _remainder_by_lapack(bound)
    rest, total = np.moveaxis(bound, 0, -1).copy(), -np.einsum("...ii", bound)
    while len(rest):
        total -= np.log1p(-rest[0, 0])
        rest[1:, 1:] += rest[1:, :1] * (rest[0, 1:] / (1 - rest[0, 0]))
        rest = rest[1:, 1:]
    return total


def _remainder_by_lapack(bound: np.ndarray) -> np.ndarray:
    """As `remainder`, for large matrices.

    The spectral radius of M ≥ 0 is under 1 if M·x < x for some x > 0 (Collatz and Wielandt), and then
    x = (I − M)⁻¹·(1, …, 1) is such a vector.
    """
    identity = np.eye(bound.shape[-1])
    sign, log_size = np.linalg.slogdet(identity - bound)
    is_regular = (sign > 0) & np.isfinite(log_size)
    gap = np.where(is_regular[:, None, None], identity - bound, identity)
    vector = np.linalg.solve(gap, np.ones(len(identity)))
    shrinks = np.all((vector > 0) & (np.einsum("sij,sj->si", bound, vector) < vector), axis=1)
    return np.where(is_regular & shrinks, -log_size - np.einsum("...ii", bound), np.nan)
