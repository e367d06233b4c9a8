"""Finds the pattern, if any, in which all the states repeat at the observed one's peaks."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import take

MAX_PEAKS_PER_PERIOD = 32
REPEAT = 1e-3  # peaks repeat if they agree to this share of the range
REPEAT_NOISE = 0.1 * REPEAT  # a drift under this says nothing
_NEARLY = 0.1  # of the peaks' spread
_ROUGHLY = 0.1  # of the period: the timing of a flat peak is far less sure than its height
_FAR_STEADIER = 0.01  # the rises must be, to time peaks that repeat well themselves
_FADING = 2.7  # a steady drift doubles over twice the span; one that dies away more than doubles
_SHORT_PATTERN = 8  # peaks; a longer one can nearly repeat by chance
_SPEED = 20  # ranges a period: how fast a state may be moving when a peak is mistimed


class Section(NamedTuple):
    """The solution at the observed state's peaks, latest first, padded with NaN."""

    times: np.ndarray  # [2, peaks, points]: of the peaks, and of the rises to them
    values: np.ndarray  # [peaks, points]: of the observed state, as shares of its range
    noise: np.ndarray  # [points]: in those
    # The same of each state, and of its mean since the peak before.
    others: np.ndarray  # [peaks, signals, points]
    other_noise: np.ndarray  # [signals, points]


class Cycle(NamedTuple):
    """All arrays are [points]."""

    settled: np.ndarray  # the peaks repeat, and what drift there is dies away
    nearly: np.ndarray  # all states repeat roughly, at some length
    observed_nearly: np.ndarray  # the observed one does
    peaks: np.ndarray
    period: np.ndarray
    drift: np.ndarray  # as a share of the range
    span: np.ndarray  # the time over which it repeats


def find_cycle(section: Section, wanted: np.ndarray) -> Cycle:
    """The shortest pattern at the `wanted` points, by comparing the peaks with the latest ones."""
    count = len(wanted)
    settled, nearly, observed_nearly = np.zeros((3, count), bool)
    period, drift, span = np.full((3, count), np.nan)
    cycle = Cycle(settled, nearly, observed_nearly, np.full(count, -1), period, drift, span)
    known = np.isfinite(section.values).sum(axis=0)
    shorter = np.full(count, np.inf)  # how badly the best shorter pattern fits
    for length in range(1, MAX_PEAKS_PER_PERIOD + 1):
        lanes = np.flatnonzero(wanted & (cycle.peaks < 0) & (known >= 3 * length))
        if not len(lanes):
            break
        rows, noise = slice(known[lanes].max()), section.noise[lanes]
        values, times = take((section.values[rows], section.times[:, rows]), lanes)
        periods = (known[lanes] // length - 1) // 2  # in each of the two spans compared
        recent, earlier = _departures(values, length, periods)
        columns = np.arange(len(lanes))
        both = (times[:, 0] - times[:, periods * length, columns]) / periods
        lates = np.abs(times[:, 0] - times[:, length] - both) / both
        flat = lates[1] < np.where(lates[0] < REPEAT_NOISE, _FAR_STEADIER, 1) * lates[0]
        period, lateness = np.where(flat, both[1], both[0]), np.where(flat, lates[1], lates[0])
        repeats = (lateness < REPEAT) & (recent <= REPEAT)
        fading = (recent <= noise) | (earlier > _FADING * recent)
        nearly = repeats | ((length <= _SHORT_PATTERN) & (earlier < _NEARLY * spread(values)))
        cycle.observed_nearly[lanes] |= nearly
        drift, misfit = recent, recent.copy()

        rest = np.flatnonzero(nearly)
        if section.others.shape[1] and len(rest):
            others, blur = take((section.others[rows], section.other_noise), lanes[rest])
            blur = blur + _SPEED * np.minimum(lates[0, rest], REPEAT)
            recent, earlier = _departures(others, length, periods[rest])
            close = ~(recent > REPEAT + blur)
            repeats[rest] &= close.all(axis=0)
            fading[rest] &= np.all(
                ~(recent > REPEAT_NOISE + blur) | (earlier > _FADING * recent), 0
            )
            rough = (length <= _SHORT_PATTERN) & (earlier < _NEARLY * spread(others))
            nearly[rest] = np.all(close | rough, axis=0)
            misfit[rest] = np.fmax(misfit[rest], np.fmax.reduce(recent - blur))

        found = lanes[repeats]
        cycle.settled[found] = (fading & (shorter[lanes] > np.maximum(10 * misfit, noise)))[repeats]
        if length > 1 and len(found):
            cycle.settled[found] &= _is_least(take(section, found), length)
        cycle.peaks[found], cycle.period[found] = length, period[repeats]
        cycle.drift[found], cycle.span[found] = drift[repeats], (periods * period)[repeats]
        cycle.nearly[lanes] |= nearly
        shorter[lanes] = np.minimum(shorter[lanes], np.where(lateness < _ROUGHLY, misfit, np.inf))
    return cycle


def _is_least(section: Section, length: int) -> np.ndarray:
    """[points]: whether the latest peaks rule out every shorter pattern that divides one of this `length`.

    A short pattern is compared over more periods than a long one, so a transient can spoil it alone.
    But a transient changes a signal less between near peaks than between those a whole pattern apart.
    """
    rows = slice(2 * length)
    intervals = np.diff(section.times[0, : 2 * length + 1], axis=0)
    signals = np.concatenate(
        [section.values[rows, None], section.others[rows], (intervals / intervals[0])[:, None]],
        axis=1,
    )

    def change(lag: int) -> np.ndarray:
        return np.fmax.reduce(np.abs(signals[:length] - signals[lag : length + lag]))

    divisors = (lag for lag in range(1, length) if not length % lag)
    floor = np.fmax(2 * change(length), 0.0) + section.noise
    return np.all([np.any(change(lag) > floor, axis=0) for lag in divisors], axis=0)


def spread(values: np.ndarray) -> np.ndarray:
    """The range over the first axis, apart from NaN."""
    return np.fmax.reduce(values, axis=0) - np.fmin.reduce(values, axis=0)


def _departures(values: np.ndarray, length: int, periods: np.ndarray) -> list[np.ndarray]:
    """How far `values` [peaks, ..., points] stray from the latest pattern over `periods`, and twice that."""
    rows = np.arange(len(values))
    departure = np.fmax.accumulate(np.abs(values - values[rows % length]), axis=0)
    ends = ((spans * periods + 1) * length - 1 for spans in (1, 2))
    return [np.moveaxis(departure[end, ..., np.arange(len(end))], 0, -1) for end in ends]
