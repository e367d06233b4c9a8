"""Measures how far two runs of the same points differ: along their paths, and in their statistics."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.integration.types import NOISE_SHARE, Controls, Setup
from ddesweep.kernels.host.simulation.flights import Flight, latest_first, lengths_of
from ddesweep.kernels.host.simulation.outcomes import seen_exponents
from ddesweep.kernels.host.simulation.probing import felt_shares

_KEPT_PEAKS, _MATCHED_PEAKS = 128, 8
_WOBBLE = 30  # tolerances: how much explicit steps at their stability limit move a state at rest
_SETTLING = 0.5  # of the first quarter's range: a last quarter under this is on its way to rest
_LEVELLING = 0.5  # of a move: a rate that feels less of it is plainly not linear in that state
# No tolerance shows a variation under this share of a state's size to more than three digits.
_FINEST = 1e-11
_OFF_THE_END = 0.37  # of a state's move: the end of a run is often on a switch
_GROWING = 4  # times the first half's range
_DIP = 1e-4  # of a state's size: under this, its error is no longer relative to itself
_DEVIATIONS = 5  # standard errors, by which two samples of one attractor hardly ever differ


class Record(NamedTuple):
    """What one run has to show. Every array ends in [points]."""

    final: np.ndarray  # [n, points], as are the next three
    mean: np.ndarray
    least: np.ndarray  # since t = 0
    most: np.ndarray
    low: np.ndarray  # [4, n, points]: over each quarter of the window
    high: np.ndarray
    # [peaks, 3, points], latest first: the time, the centre of the rise to it, and the height.
    peaks: np.ndarray
    peak_count: np.ndarray
    samples: np.ndarray  # [samples, n, points]
    stretch: np.ndarray  # [3, k, points]: exponent × the window's length, over it and each half


class Scales(NamedTuple):
    """What each state's error is a share of. Arrays are [n, points]."""

    window: np.ndarray
    transient: np.ndarray  # for the samples before the window
    is_running: np.ndarray  # it moves on in one direction, as a phase does


def record_of(setup: Setup, controls: Controls, ended: Flight) -> Record:
    """Collect what is compared from a run that has `ended`."""
    motion, summary, _ = ended.lanes
    window, count = controls.t_end - controls.transient, len(motion.time)
    found = latest_first(ended.kept.peaks)[:_KEPT_PEAKS, [0, 1, 2 + setup.observed]]
    peaks = np.full((_KEPT_PEAKS, 3, count), np.nan)
    peaks[: len(found)] = found
    samples = np.full((setup.samples, len(setup.history), count), np.nan)
    if setup.samples:
        for point in np.flatnonzero(lengths_of(ended.kept.trajectory) == setup.samples):
            samples[..., point] = ended.kept.trajectory[point]
    return Record(
        motion.state[0],
        summary.integral / window,
        motion.least,
        motion.most,
        summary.low,
        summary.high,
        peaks,
        summary.peak_count,
        samples,
        seen_exponents(setup, ended) * window,
    )


def scales_of(
    setup: Setup, controls: Controls, parameters: np.ndarray, run: Record, rtol: float
) -> Scales:
    """Find each state's scale in a `run` at `rtol`. It is the state's variation, and never its size.

    That is its range in the window, or since t = 0 if it is coming to rest. For a state that runs
    on, it is no more than the change that the equations can feel.
    """
    ranges, swing = run.high - run.low, run.high.max(axis=0) - run.low.min(axis=0)
    size, largest = np.abs(run.mean), np.maximum(run.most, -run.least)
    noise = rtol * size + controls.atol + NOISE_SHARE * largest * (not setup.positive)
    is_still = swing <= _WOBBLE * noise
    whole = np.maximum(run.most - run.least, swing)
    advances = np.sign(np.concatenate([np.diff(run.low, axis=0), np.diff(run.high, axis=0)]))
    is_running = (np.abs(advances.sum(axis=0)) == len(advances)) & (swing > 2 * ranges.min(axis=0))
    is_running &= ~is_still & (ranges[-1] > _SETTLING * ranges[0])
    # A decay that has gone on since t = 0 began with about this range.
    decay = np.nan_to_num(ranges[0] / ranges[-1], nan=np.inf).clip(1, 1e100) ** 2
    window = np.where(is_still, whole, np.minimum(decay * swing, whole))
    if is_running.any():
        moves = np.where(is_running, swing * advances[0], 0.0)
        inside = run.final - _OFF_THE_END * moves
        shares = felt_shares(setup.system, parameters, inside, moves, float(controls.t_end))
        is_felt = shares < _LEVELLING
        window, whole = (np.where(is_felt, swing * shares, each) for each in (window, whole))
    floor = _FINEST * size + controls.atol / controls.rtol + 1e-300
    return Scales(np.maximum(window, floor), np.maximum(whole, floor), is_running)


def path_gaps(controls: Controls, scales: Scales, first: Record, second: Record) -> np.ndarray:
    """[n, points]: the largest difference in any reported value, in the units of `scales.window`."""
    gaps = np.abs(
        [
            first.final - second.final,
            first.mean - second.mean,
            first.low.min(axis=0) - second.low.min(axis=0),
            first.high.max(axis=0) - second.high.max(axis=0),
        ]
    ).max(axis=0)
    count = len(first.samples)
    early = np.sum(np.linspace(controls.samples_from, controls.t_end, count) < controls.transient)
    apart = np.abs(first.samples - second.samples)
    before, within = (part.max(axis=0, initial=0.0) for part in (apart[:early], apart[early:]))
    return np.maximum(gaps, np.maximum(within, before * scales.window / scales.transient))


def peak_gaps(observed: int, coarse: Record, fine: Record) -> np.ndarray:
    """[points]: how far the observed state's latest peaks are apart, in that state's units.

    A shift in time counts as the change that it makes in a sine of the same range. Final states
    can agree by chance after two runs have parted, but several peaks do not.
    """
    ours, theirs = fine.peaks[: 2 * _MATCHED_PEAKS], coarse.peaks[:_MATCHED_PEAKS]
    times = ours[:, 0]
    oldest, latest = np.fmin.reduce(times), times[0]
    distances = np.nan_to_num(np.abs(theirs[:, None, 0] - times), nan=np.inf)
    apart = np.abs(theirs - np.take_along_axis(ours, distances.argmin(axis=1)[:, None], axis=0))
    spacing = (latest - oldest) / (np.isfinite(times).sum(axis=0) - 1)
    # The top of a plateau is ill timed, and then the rise to it is not.
    turn = np.minimum(np.pi * np.fmin(apart[:, 0], apart[:, 1]) / spacing, 1)
    gaps = np.maximum(apart[:, 2], turn * (fine.high - fine.low)[-1, observed])
    # The median, since the looser run may have taken a wobble for a peak.
    is_inside = (theirs[:, 0] >= oldest) & (theirs[:, 0] <= latest)
    gaps = np.sort(np.where(is_inside, gaps, np.nan), axis=0)
    middle = np.isfinite(gaps).sum(axis=0, keepdims=True) // 2
    return np.nan_to_num(np.take_along_axis(gaps, middle, axis=0)[0])


def statistics_agree(scales: Scales, coarse: Record, fine: Record, bias: float) -> np.ndarray:
    """Test whether two runs can be samples of one attractor, up to a `bias` as a share of each range.

    Ranges and means may differ by what the quarters of a run do among themselves, and the times
    between peaks by their standard error. A motion that is still growing
    is on no attractor.

    Returns:
        A mask [points].
    """
    runs = (coarse, fine)
    swing = np.maximum(fine.high.max(axis=0) - fine.low.min(axis=0), scales.window)
    scatter = sum(np.ptp(run.low, axis=0) + np.ptp(run.high, axis=0) for run in runs)
    # A running state's quarters differ by its advance, and only their ranges by chance.
    uneven = sum(np.ptp(run.high - run.low, axis=0) for run in runs)
    slack = np.where(scales.is_running, _DEVIATIONS * uneven, scatter) + bias * swing
    agree = np.abs(coarse.low.min(axis=0) - fine.low.min(axis=0)) <= slack
    agree &= np.abs(coarse.high.max(axis=0) - fine.high.max(axis=0)) <= slack
    advances = [run.high.max(axis=0) - run.low.min(axis=0) for run in runs]
    agree &= ~scales.is_running | (
        np.abs(advances[0] - advances[1]) <= _DEVIATIONS * uneven + bias * scales.window
    )
    turns = np.maximum(fine.peak_count, _MATCHED_PEAKS)
    agree &= np.abs(coarse.mean - fine.mean) <= slack + swing / np.sqrt(turns)
    for run in runs:
        first, last = (
            run.high[half].max(axis=0) - run.low[half].min(axis=0)
            for half in (slice(2), slice(2, 4))
        )
        agree &= last <= _GROWING * first + bias * swing
    (one, spread_of_one), (other, spread_of_other) = map(_mean_interval, runs)
    differ = (
        np.abs(one - other) > _DEVIATIONS * np.hypot(spread_of_one, spread_of_other) + bias * other
    )
    return np.asarray(agree.all(axis=0) & ~differ)


def dips(run: Record, start: np.ndarray) -> np.ndarray:
    """Find the states that have kept their sign since their `start`, come very near zero, and grown again.

    The error that is always allowed near zero may have set when they came back.

    Returns:
        A mask [n, points].
    """
    is_positive = run.most >= -run.least
    nearest, low, high = (
        np.where(is_positive, upper, -lower)
        for upper, lower in ((run.least, run.most), (run.low, run.high), (run.high, run.low))
    )
    # The transient comes first, and then the quarters.
    lows, highs = np.abs([nearest, *low]), np.array([np.abs(start), *high, np.abs(run.final)])
    before = np.maximum.accumulate(highs[[0, 0, 1, 2, 3]])
    after = np.maximum.accumulate(highs[:0:-1])[::-1]
    lows[0] = np.where(nearest < low.min(axis=0), lows[0], np.inf)
    return np.any((lows > 0) & (lows < _DIP * np.minimum(before, after)), axis=0)


def _mean_interval(run: Record) -> tuple[np.ndarray, np.ndarray]:
    """[points]: the mean time between peaks and its uncertainty; NaN where there are too few."""
    intervals = -np.diff(run.peaks[:, 0], axis=0)
    count = np.isfinite(intervals).sum(axis=0)
    count = np.where(count >= _MATCHED_PEAKS, count, np.nan)
    mean = np.nansum(intervals, axis=0) / count
    # Intervals that change along the run are not independent, and then their partial sums stray.
    strays = np.abs(np.nancumsum(intervals - mean, axis=0)).max(axis=0)
    return mean, np.maximum(np.sqrt(np.nansum((intervals - mean) ** 2, axis=0)), strays) / count
