"""What a solution's returns to a section say: whether they repeat, calm down or wander."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.host.attractors.approach import is_closing_in
from ddesweep.kernels.host.attractors.legs import Leg
from ddesweep.kernels.host.simulation.cycles import spread
from ddesweep.kernels.host.simulation.flights import latest_first, lengths_of

MOST_RETURNS = 128  # in one period
_MOST_CALMING = 16  # returns in a pattern that is approached slowly
_SLOPE_WEIGHT = 0.02  # a polynomial's slope is less exact than its value
_SMALL = 0.15  # of the swing: a pattern that repeats this well may be a cycle's
_FEWEST_IN_A_QUARTER = 3
_EVEN = 0.1


class Returns(NamedTuple):
    """Latest first, padded with NaN. Arrays end in [solutions]."""

    number: np.ndarray
    times: np.ndarray  # [returns, solutions]
    states: np.ndarray  # [returns, n, solutions]
    integrals: np.ndarray
    # [returns, marks, solutions]: all that is known of each return and of the turn before it, as shares of sizes.
    marks: np.ndarray
    units: np.ndarray  # [marks, solutions]: those sizes


def returns_of(rows: np.ndarray, leg: Leg) -> Returns:
    """From the kept `rows` of the section."""
    table, size = latest_first(rows, 2), len(leg.final)
    times, slopes, states, integrals = table[:, 0], table[:, 1], *np.split(table[:, 2:], 2, axis=1)

    def since_the_last(values: np.ndarray) -> np.ndarray:
        return -np.diff(values, axis=0, append=np.nan)

    turns, swing = since_the_last(times), relative_swing(leg)
    usual = spread(times) / (lengths_of(rows) - 1)
    values = np.where(leg.is_running, since_the_last(states), states)
    means = np.where(leg.is_running, np.nan, since_the_last(integrals) / turns[:, None])
    own = np.stack([np.fmax.reduce(np.abs(slopes)) / _SLOPE_WEIGHT, usual]) / swing
    units = np.vstack(
        [np.where(leg.is_running, leg.drift * usual / swing, leg.size), leg.size, own]
    )
    marks = np.concatenate([values, means, slopes[:, None], turns[:, None]], axis=1) / units
    marks[:, : 2 * size] = np.where(np.tile(leg.is_gone, (2, 1)), np.nan, marks[:, : 2 * size])
    return Returns(lengths_of(rows), times, states, integrals, marks, units)


def relative_swing(leg: Leg) -> np.ndarray:
    """[solutions]: of the state that swings most, up to 1. It is 1 where only running states move."""
    swing = leg.swing.max(axis=0)
    return np.where(leg.is_running.any(axis=0) & (swing < 1e-6), 1.0, swing.clip(max=1))


def turns_run(leg: Leg, returns: Returns) -> np.ndarray:
    """[solutions]: a running state's size over its advance in a turn, by which its errors count for more."""
    turns = leg.size * returns.number / np.abs(leg.drift * leg.length)
    return np.where(leg.is_running, turns, 1.0).max(axis=0).clip(1)


def _gaps(marks: np.ndarray, lag: int) -> np.ndarray:
    """[returns − lag, solutions]: between each return and the one `lag` before it."""
    return np.fmax.reduce(np.abs(marks[:-lag] - marks[lag:]), axis=1)


class Pattern(NamedTuple):
    """The shortest one in which the latest returns repeat. Arrays end in [solutions]."""

    length: np.ndarray  # in returns; 0 where there is none
    periods: np.ndarray  # whole ones in each half of the leg
    period: np.ndarray  # over the later half
    earlier_period: np.ndarray
    drift: np.ndarray  # of the marks, over the later half
    fading: np.ndarray  # that over the drift in the earlier half
    creep: np.ndarray  # the part of it that is the same in both halves
    shorter: np.ndarray  # the misfit of the best pattern that divides this one
    mean: np.ndarray  # [n, solutions], over the later half
    rate: np.ndarray  # of each state
    unrest: np.ndarray  # the `drift` of each state by itself


def pattern_of(returns: Returns, tolerance: np.ndarray) -> Pattern:
    """To within `tolerance` [solutions]."""
    length, shorter = np.zeros(len(tolerance), int), np.full(len(tolerance), np.inf)
    # The latest return alone rules out most lengths, and is far cheaper.
    misfits = np.fmax.reduce(np.abs(returns.marks[1 : 1 + MOST_RETURNS] - returns.marks[0]), axis=1)
    lags = np.arange(1, 1 + len(misfits))
    may_fit = (misfits <= tolerance) & (returns.number >= 2 * lags[:, None])
    for lag in lags[may_fit.any(axis=1)].tolist():
        if not len(lanes := np.flatnonzero((length == 0) & may_fit[lag - 1])):
            continue
        misfit = np.fmax.reduce(_gaps(returns.marks[: 2 * lag, :, lanes], lag))
        found = lanes[misfit <= tolerance[lanes]]
        length[found] = lag
        for divisor in (each for each in range(1, lag) if len(found) and not lag % each):
            own = np.fmax.reduce(_gaps(returns.marks[: 2 * lag, :, found], divisor))
            shorter[found] = np.minimum(shorter[found], own)
    return pattern_with(returns, length)._replace(shorter=shorter)


def pattern_with(returns: Returns, length: np.ndarray) -> Pattern:
    """Of that `length` [solutions], however well it fits."""
    step, lanes = length.clip(1), np.arange(len(length))
    periods = (returns.number - 1).clip(0) // (2 * step)
    back, rows = np.maximum(periods, 1) * step, np.arange(len(returns.times))[:, None]
    first, middle, last = (
        returns.times[(k * back).clip(max=len(rows) - 1), lanes] for k in (2, 1, 0)
    )
    latest = np.take_along_axis(returns.marks, (rows % step)[:, None], axis=0)
    gaps = np.abs(returns.marks - latest)
    departures, size = np.fmax.reduce(gaps, axis=1), returns.states.shape[1]
    unrest = np.fmax.reduce(np.where((rows <= back)[:, None], gaps[:, :size], 0.0), initial=0.0)
    drift = np.fmax.reduce(np.where(rows <= back, departures, 0.0))
    oldest = np.fmax.reduce(np.where(rows <= 2 * back, departures, 0.0))
    fading = drift / np.maximum(oldest - drift, drift + 1e-300)
    early, late = np.diff(
        [returns.marks[(k * back).clip(max=len(rows) - 1), :, lanes] for k in (2, 1, 0)], axis=0
    )
    is_even = np.abs(late - early) < _EVEN * np.abs(late)
    creep = np.where(is_even & (periods > 0)[:, None], np.abs(late), 0.0).max(axis=1)
    mean, rate = (
        (each[0] - each[back.clip(max=len(rows) - 1), :, lanes].T) / (last - middle)
        for each in (returns.integrals, returns.states)
    )
    period, earlier = np.array([last - middle, middle - first]) * step / back
    return Pattern(
        length,
        periods,
        period,
        earlier,
        drift,
        fading,
        creep,
        np.inf + 0.0 * length,
        mean,
        rate,
        unrest,
    )


class Calming(NamedTuple):
    """The shortest pattern that the returns are closing in on. Arrays end in [solutions]."""

    length: np.ndarray  # 0 where there is none
    distances: (
        np.ndarray
    )  # [4, solutions]: its misfit in each quarter of the returns, earliest first
    quarter: np.ndarray  # in time
    period: np.ndarray


def calming_of(returns: Returns, swing: np.ndarray) -> Calming:
    """`swing` [solutions] is the `relative_swing`."""
    count = len(swing)
    found = Calming(np.zeros(count, int), np.full((4, count), np.nan), *np.full((2, count), np.nan))
    for lag in range(1, _MOST_CALMING + 1):
        share = (returns.number - lag - 1) // (4 * lag) * lag
        if not len(
            lanes := np.flatnonzero((found.length == 0) & (share >= max(lag, _FEWEST_IN_A_QUARTER)))
        ):
            continue
        # The last quarter alone rules out most.
        (latest,) = _distances(returns.marks, lanes, share[lanes], lag, (0,))
        if not len(lanes := lanes[latest < _SMALL * swing[lanes]]):
            continue
        times, share = take((returns.times, share), lanes)
        distances = _distances(returns.marks, lanes, share, lag, (3, 2, 1, 0))
        good = np.flatnonzero(is_closing_in(distances))
        quarter = (times[0, good] - times[4 * share[good], good]) / 4
        lanes, latest = lanes[good], times[0, good] - times[share[good], good]
        found.length[lanes], found.distances[:, lanes] = lag, distances[:, good]
        found.quarter[lanes], found.period[lanes] = quarter, latest * lag / share[good]
    return found


def _distances(
    marks: np.ndarray, lanes: np.ndarray, share: np.ndarray, lag: int, quarters: tuple[int, ...]
) -> np.ndarray:
    """[quarters, lanes]: the misfit of that `lag` in each, counted back from the latest. Each has a `share` of returns."""
    squares = (
        np.nan_to_num(_gaps(marks[: (max(quarters) + 1) * share.max() + lag, :, lanes], lag)) ** 2
    )
    places = np.arange(len(squares))[:, None] / share
    return np.sqrt([_faded_mean(squares, places - quarter, share) for quarter in quarters])


def _faded_mean(values: np.ndarray, places: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Over the `count` rows whose `places` are from 0 to 1. A weight that fades at both ends averages out a modulation."""
    middles = (places + 0.5 / count).clip(0, 1)
    weights = (middles * (1 - middles)) ** 2
    return (weights * values).sum(axis=0) / weights.sum(axis=0)


class Wandering(NamedTuple):
    """Of the mark that varies most. Arrays are [solutions]."""

    unsteadiness: (
        np.ndarray
    )  # the change in its deviation from one half of the leg to the other, as a share
    is_modulated: np.ndarray  # it rises and falls, and fits no short pattern
    width: np.ndarray  # of its range
    sweeps: np.ndarray  # how often it has gone up and down that


def wandering_of(returns: Returns) -> Wandering:
    """For solutions with many returns."""
    lanes, spreads = np.arange(len(returns.number)), spread(returns.marks)
    values = returns.marks[:, np.nan_to_num(spreads).argmax(axis=0), lanes]
    half, width = (returns.number - 1) // 2, spread(values)
    rows, deviations = np.arange(len(values))[:, None], []
    for places in (rows / half, rows / half - 1):
        mean = _faded_mean(np.nan_to_num(values), places, half)
        deviations.append(np.sqrt(_faded_mean(np.nan_to_num(values - mean) ** 2, places, half)))
    changes = np.diff(values, axis=0)
    travel = np.minimum(*(np.nansum(np.maximum(way * changes, 0), axis=0) for way in (1, -1)))
    is_modulated = travel > 2 * width
    for lag in range(1, _MOST_CALMING + 1):
        fits = np.fmax.reduce(np.abs(values - values[rows[:, 0] % lag])) < 0.3 * width
        is_modulated &= ~(fits & (returns.number > 4 * lag))
    return Wandering(np.abs(deviations[0] / deviations[1] - 1), is_modulated, width, travel / width)
