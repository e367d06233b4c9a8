"""Names what a solution does, from its summaries. docs/simulation.md states the rule."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.integration.types import NOISE_SHARE
from ddesweep.kernels.status import Regime

MAX_PEAKS_PER_PERIOD = 32
_REPEAT = 1e-3  # peaks repeat if they agree to this share of the range
_ROUGHLY = 0.1  # of the period: the timing of a flat peak is far less sure than its height
_NOISE = 30  # times rtol: how much a settled solution still wobbles


class Evidence(NamedTuple):
    """What the window after the transient showed."""

    low: np.ndarray  # [4, n, points]: over each quarter
    high: np.ndarray
    largest: np.ndarray  # [n, points]: max |x| since t = 0
    final: np.ndarray  # [n, points]
    peak_times: np.ndarray  # [peaks, points], latest first, padded with NaN
    peak_values: np.ndarray
    stretch: np.ndarray  # [3, k, points]: exponent × the window's length, over it and each half
    stiff_share: np.ndarray  # [points]: of the steps


class Verdict(NamedTuple):
    """All arrays are [points]."""

    regime: np.ndarray
    period: np.ndarray
    peaks_per_period: np.ndarray
    contradictory: np.ndarray  # no true solution has such exponents


def classify(
    evidence: Evidence, observed: int, rtol: float, positive: bool, autonomous: bool
) -> Verdict:
    """A regime is named only where all the evidence agrees; the rest is undecided."""
    count = evidence.final.shape[1]
    stretch = np.concatenate([evidence.stretch, np.full((3, 2, count), np.nan)], axis=1)
    leading = stretch[0, 0]
    # Across the flow: on a cycle of an autonomous system, one exponent is zero whatever happens.
    across = stretch[0, 1] if autonomous else leading
    low, high = evidence.low[:, observed], evidence.high[:, observed]
    whole, (early, *_, late) = high.max(axis=0) - low.min(axis=0), high - low
    level = np.maximum(np.abs(high), np.abs(low)).max(axis=0)

    at_rest = _at_rest(evidence, leading, rtol, positive) & ~(leading > 1)
    lively = ~at_rest & (late > 10 * _NOISE * rtol * level)
    cycle = _cycle(evidence, whole, np.minimum(_NOISE * rtol * level / 3, 0.1 * _REPEAT * whole))
    attracting = ~(across > -0.5) | (cycle.drift < 10 * rtol * whole)
    periodic = lively & cycle.settled & attracting & ~(leading > 1) & ~(autonomous & (leading < -1))
    oscillating = np.isfinite(evidence.peak_values).sum(axis=0) >= 8
    irregular = lively & ~cycle.nearly & oscillating
    chaotic = (
        irregular
        & (leading > 8)
        & np.all(stretch[1:, 0] > 3, axis=0)
        & ~_began_regularly(evidence.peak_values)
        & (np.minimum(early, late) > 0.25 * whole)
    )
    torus = (
        irregular
        & (np.abs(leading) < 0.25)
        & (np.abs(across) < 0.25)
        & (np.minimum(early, late) > 0.9 * whole)
    )
    torus &= _modulated(evidence.peak_values, whole)

    regime = np.select(
        [at_rest, periodic, chaotic, torus],
        [Regime.EQUILIBRIUM, Regime.PERIODIC, Regime.CHAOTIC, Regime.QUASI_PERIODIC],
        Regime.UNDECIDED,
    )
    # A flow that keeps oscillating has a zero exponent. Errors that are amplified until they steer it hide that.
    contradictory = (
        (autonomous and evidence.stretch.shape[1] > 1)
        & lively
        & oscillating
        & (np.minimum(early, late) > 0.5 * whole)
        & np.all(stretch[:, 0] > 8, axis=0)
        & ~(across > -4 * leading)
    )
    return Verdict(
        regime,
        np.where(periodic, cycle.period, np.nan),
        np.where(periodic, cycle.peaks, -1),
        contradictory,
    )


def _at_rest(evidence: Evidence, leading: np.ndarray, rtol: float, positive: bool) -> np.ndarray:
    early, _, third, late = evidence.high - evidence.low
    size, largest = np.abs(evidence.final), evidence.largest
    shrinking = (late <= 0.1 * early) & (late <= 0.7 * third)
    # Steps at their stability limit wobble. A wobble with neither that cause nor any damping is real.
    undamped = (
        (np.abs(leading) < 1)
        & (evidence.stiff_share < 0.05)
        & (late > 0.5 * early)
        & (late > 1e-11 * size)
    )
    flat = (late <= min(_NOISE * rtol, 1e-3) * size) & ~undamped
    if not positive:
        return np.all(
            flat
            | (shrinking & (late <= 1e-3 * largest))
            | (late <= _NOISE * NOISE_SHARE * largest),
            axis=0,
        )
    # A population that is tiny but growing is on its way back, however flat it looks.
    dying = (evidence.high[3] <= np.minimum(evidence.low[0], 0.97 * evidence.high[2])) & (
        late <= np.where(late <= 0.1 * early, 1e-3, min(_NOISE * rtol, 1e-3)) * largest
    )
    return np.all(
        flat | (shrinking & (late <= 1e-3 * size)) | dying | (evidence.high[3] < 1e-250), axis=0
    )


class _Cycle(NamedTuple):
    settled: np.ndarray  # the peaks repeat, and what drift there is dies away
    nearly: np.ndarray  # they repeat roughly, at some length
    peaks: np.ndarray
    period: np.ndarray
    drift: np.ndarray


def _cycle(evidence: Evidence, extent: np.ndarray, noise: np.ndarray) -> _Cycle:
    """Finds the shortest pattern that the peaks repeat, by comparing them with the latest one."""
    count = len(extent)
    cycle = _Cycle(
        np.zeros(count, bool),
        np.zeros(count, bool),
        np.full(count, -1),
        np.full(count, np.nan),
        np.full(count, np.inf),
    )
    known = np.isfinite(evidence.peak_values).sum(axis=0)
    spread = np.fmax.reduce(evidence.peak_values, axis=0) - np.fmin.reduce(
        evidence.peak_values, axis=0
    )
    shorter = np.full(count, np.inf)  # how badly the best shorter pattern fits
    for length in range(1, MAX_PEAKS_PER_PERIOD + 1):
        lanes = np.flatnonzero((cycle.peaks < 0) & (known >= 3 * length))
        if not len(lanes):
            break
        rows, columns = np.arange(known[lanes].max()), np.arange(len(lanes))
        values, times = (
            evidence.peak_values[: len(rows), lanes],
            evidence.peak_times[: len(rows), lanes],
        )
        periods = (known[lanes] // length - 1) // 2  # in each of the two spans compared
        departure = np.fmax.accumulate(np.abs(values - values[rows % length]), axis=0)
        recent, earlier = (
            departure[(spans * periods + 1) * length - 1, columns] for spans in (1, 2)
        )
        period = (times[0] - times[periods * length, columns]) / periods
        lateness = np.abs(times[0] - times[length] - period)
        repeats = (lateness < _REPEAT * period) & (recent <= _REPEAT * extent[lanes])
        # A steady drift doubles over twice the span; one that dies away more than doubles.
        fading = (recent <= noise[lanes]) | (earlier > 2.7 * recent)
        found = lanes[repeats]
        cycle.settled[found] = (fading & (shorter[lanes] > np.maximum(10 * recent, noise[lanes])))[
            repeats
        ]
        cycle.peaks[found], cycle.period[found], cycle.drift[found] = (
            length,
            period[repeats],
            recent[repeats],
        )
        cycle.nearly[lanes] |= repeats | ((length <= 8) & (earlier < 0.1 * spread[lanes]))
        shorter[lanes] = np.minimum(
            shorter[lanes], np.where(lateness < _ROUGHLY * period, recent, np.inf)
        )
    return cycle


def _began_regularly(peaks: np.ndarray) -> np.ndarray:
    """Whether the earliest peaks repeat. Leaving an unstable cycle stretches tangents as chaos does."""
    known = np.isfinite(peaks).sum(axis=0)
    early = np.where(np.arange(len(peaks))[:, None] >= 0.6 * known, peaks, np.nan)
    spread = np.fmax.reduce(peaks, axis=0) - np.fmin.reduce(peaks, axis=0)
    changes = [np.fmax.reduce(np.abs(early[lag:] - early[:-lag]), axis=0) for lag in (1, 2, 4)]
    return np.fmin.reduce(changes, axis=0) < 0.02 * spread


def _modulated(peaks: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """Whether the peaks rise and fall, as a slow transient's do not."""
    changes = np.diff(peaks, axis=0)
    rise, fall = (
        np.nansum(np.maximum(changes, 0), axis=0),
        np.nansum(np.maximum(-changes, 0), axis=0),
    )
    spread = np.fmax.reduce(peaks, axis=0) - np.fmin.reduce(peaks, axis=0)
    return (np.minimum(rise, fall) > 1.5 * spread) & (spread > 2 * _REPEAT * extent)
