"""What the equations allow a verdict to say of all later time. `simulate` and `attractors` share it.

A forced verdict must cover whole periods of every frequency in the forcing. A drift is endless only if no
rate depends on the drifting states, except periodically or through their differences.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import once_each, take
from ddesweep.kernels.compiled.integration.types import Motion, Phase
from ddesweep.kernels.model.recurrence import dependence_on_drift, dependence_on_time
from ddesweep.kernels.model.system import System

# Two frequencies are commensurate if their ratio is a fraction to rounding. With larger denominators,
# over one irrational ratio in a thousand would pass for one.
_ROUNDING, _LARGEST_DENOMINATOR = 1e-15, 10**6
_HARMONICS = 3  # of each frequency, whose beats with the others count
_MOST_HARMONIC_FREQUENCIES = 8  # among more, some harmonics always nearly meet
# The equations may repeat several times within the period that their text shows, as sin(t)^2 does.
_REPEATS_IN_A_PERIOD = (12, 10, 8, 7, 6, 5, 4, 3, 2)
MOST_REPEATS = max(_REPEATS_IN_A_PERIOD) + 0.5
_TRIALS = 256  # of states and times, at which the equations are compared with their shifted selves
_SAME_RATES = 1e-9  # of their range: the rounding of a sine whose argument is up to 1e6
_MOST_TURNS = 1e5  # which keep the argument under that
_EXPLOSIVE = 1e4  # growth rate times age. An exponential passes 1e150 when this is about 350


class Forcing(NamedTuple):
    """The lasting oscillations of the forcing. Both arrays are [points]."""

    # The longest period of any frequency or beat: 0 if there is none, and infinite if it is unknown.
    slowest: np.ndarray
    # The least common period: 0 if there is no frequency, infinite if they are incommensurate, NaN if unknown.
    period: np.ndarray


def forcing_of(system: System, parameters: np.ndarray, given: np.ndarray | None = None) -> Forcing:
    """Read the forcing at `parameters` [p, points]. A `given` period stands in where the text shows none."""
    count = parameters.shape[1]
    frequencies = np.vstack([np.zeros(count), dependence_on_time(system, parameters).frequencies])
    is_known = np.isfinite(frequencies).all(axis=0)
    frequencies = np.where(is_known, frequencies, 0.0)
    highest = frequencies.max(axis=0)
    slowest, period = np.tile(np.where(highest > 0, 1 / highest, 0.0), (2, 1))
    if len(several := np.flatnonzero(np.any((frequencies > 0) & (frequencies < highest), axis=0))):
        own = frequencies[:, several]
        slowest[several], period[several] = once_each(own, lambda lane: _periods_of(own[:, lane]))
    slowest, period = np.where(is_known, slowest, np.inf), np.where(is_known, period, np.nan)
    if system.is_autonomous:
        # Its only forcing is by a clock among the states, to which `is_symmetry` holds a cycle.
        return Forcing(slowest, np.zeros(count))
    if given is not None:
        slowest, period = (
            np.minimum(slowest, given),
            np.where(period <= MOST_REPEATS * given, period, given),
        )
    return Forcing(slowest, period)


def _periods_of(frequencies: np.ndarray) -> np.ndarray:
    """The two entries of a `Forcing`, for one point's `frequencies` [k]."""
    own = np.unique(frequencies[frequencies > 0])
    harmonics = _HARMONICS if len(own) <= _MOST_HARMONIC_FREQUENCIES else 1
    lines = np.unique(np.append(0, np.outer(own, np.arange(1, harmonics + 1))))
    beats = np.diff(lines)
    slowest, turns = 1 / beats[beats > 40 * _ROUNDING * lines[1:]].min(), 1
    for ratio in own[1:] / own[0]:
        fraction = Fraction(ratio).limit_denominator(_LARGEST_DENOMINATOR)
        turns = math.lcm(turns, fraction.denominator)
        slack = _ROUNDING * (10 if fraction.denominator < _LARGEST_DENOMINATOR / 10 else 1)
        if abs(fraction / ratio - 1) > slack or turns > 1 / _ROUNDING:
            return np.array([slowest, np.inf])
    return np.array([slowest, turns / own[0]])


def least_periods(
    system: System, parameters: np.ndarray, forcing: Forcing, around: np.ndarray, now: np.ndarray
) -> np.ndarray:
    """[points]: `forcing.period`, divided by the number of times that the equations repeat within it.

    They are tried from `now` on, at states between the two rows of `around` [2, n, points].
    """
    periods = forcing.period.copy()
    for point in np.flatnonzero((periods > 0) & (periods < np.inf)):
        here, whole = take((parameters, around), [point]), periods[point]
        for count in _REPEATS_IN_A_PERIOD:
            if _is_invariant(system, *here, (now[point], whole), 0.0, whole / count, _SAME_RATES):
                periods[point] = whole / count
                break
    return periods


def locked_periods(
    system: System,
    parameters: np.ndarray,
    forcing: Forcing,
    around: np.ndarray,
    now: np.ndarray,
    measured: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """[points]: the exact period of the equations that each `measured` one is, to that `tolerance`.

    It is NaN where there is none, so that the solution cannot go on repeating. Where the forcing
    comes to an end any period will do. `around` and `now` are as in `least_periods`.
    """

    def nearest(period: np.ndarray, measured: np.ndarray) -> np.ndarray:
        whole = period * np.round(measured / period)
        return np.where(np.abs(whole / measured - 1) <= tolerance, whole, np.nan)

    locked = np.where(forcing.period == 0, measured, nearest(forcing.period, measured))
    if len(rest := np.flatnonzero(np.isnan(locked))):
        least = least_periods(system, *take((parameters, forcing, around, now), rest))
        locked[rest] = nearest(least, measured[rest])
    return locked


def is_endless(
    system: System, parameters: np.ndarray, drift: np.ndarray, tolerance: float
) -> np.ndarray:
    """[points]: whether states can move on for ever at the mean rates `drift` [n, points].

    Those rates are known to that relative `tolerance`.
    """
    endless = np.count_nonzero(drift, axis=0) == 0
    if len(moving := np.flatnonzero(~endless)):
        found = dependence_on_drift(system, *take((parameters, drift), moving), tolerance)
        endless[moving] = found.is_recurrent & np.isfinite(found.frequencies).all(axis=0)
    return endless


def is_symmetry(
    system: System, parameters: np.ndarray, shift: np.ndarray, around: np.ndarray, tolerance: float
) -> np.ndarray:
    """[points]: whether adding `shift` [n, points] to the states leaves the equations as they are.

    The shift is known to that relative `tolerance`, and `around` is as in `least_periods`.
    """
    holds = np.count_nonzero(shift, axis=0) == 0
    if not len(moving := np.flatnonzero(~holds)):
        return holds
    turns, is_recurrent = dependence_on_drift(system, *take((parameters, shift), moving), tolerance)
    is_whole = np.abs(turns - np.round(turns)) <= tolerance * turns
    # The frequencies of a single state have exact ratios, whatever the error in its shift.
    errors = turns / np.round(turns)
    gap = np.fmax.reduce(errors, initial=-np.inf) - np.fmin.reduce(errors, initial=np.inf)
    has_beat = (np.count_nonzero(shift[:, moving], axis=0) == 1) & (gap > 100 * _ROUNDING)
    holds[moving] = is_recurrent & is_whole.all(axis=0) & ~has_beat
    for lane in np.flatnonzero(is_recurrent & ~is_whole.all(axis=0)):
        here = take((parameters, shift, around), [moving[lane]])
        holds[moving[lane]] = _terms_cancel(
            system, *here, turns[~is_whole[:, lane], lane], tolerance
        )
    return holds


def is_continuous_symmetry(
    system: System, parameters: np.ndarray, drift: np.ndarray, around: np.ndarray, tolerance: float
) -> np.ndarray:
    """[points]: as `is_symmetry`, for every multiple of `drift` [n, points]."""
    holds = np.count_nonzero(drift, axis=0) == 0
    if not len(moving := np.flatnonzero(~holds)):
        return holds
    frequencies, is_recurrent = dependence_on_drift(
        system, *take((parameters, drift), moving), tolerance
    )
    holds[moving] = is_recurrent & ~frequencies.any(axis=0)
    for lane in np.flatnonzero(is_recurrent & ~holds[moving]):
        own = frequencies[frequencies[:, lane] != 0, lane]
        time = np.euler_gamma / own.max()  # an arbitrary part of a turn stands for all
        here = take((parameters, time * drift, around), [moving[lane]])
        holds[moving[lane]] = _terms_cancel(system, *here, time * own, tolerance)
    return holds


def _terms_cancel(
    system: System,
    parameters: np.ndarray,
    shift: np.ndarray,
    around: np.ndarray,
    turns: np.ndarray,
    tolerance: float,
) -> bool:
    """Whether a `shift` changes no rate of one point, although it takes some terms through those `turns` [k].

    That is so of sin(a)*cos(b) - cos(a)*sin(b). Only a trial shows it, and that would miss a term that hardly turns.
    """
    if not np.all(turns > 100 * tolerance):
        return False
    box = np.stack([around[0], around[1] + np.abs(shift) / turns.min()])
    slack, reach = (
        10 * tolerance * max(1.0, turns.max()),
        min(0.01 / tolerance, _MOST_TURNS / turns.max()),
    )
    return _is_invariant(system, parameters, box, (0.0, 1.0), shift, 0.0, slack, reach)


def _is_invariant(
    system: System,
    parameters: np.ndarray,
    around: np.ndarray,
    span: tuple[float, float],
    shift: np.ndarray | float,
    delay: float,
    tolerance: float,
    reach: float = 0.0,
) -> bool:
    """Whether one point's rates and delays are the same after a `shift` of the states and a `delay` in time.

    They are compared at random states `around` [2, n, 1], and times in the `span` (start, length). Each
    state is first moved on by up to `reach` such shifts, so that a slow beat is seen in all its phases.
    """
    random, (low, high), read = np.random.default_rng(0), around, system.reads[:, 1]
    present = low + (high - low) * random.random((len(low), _TRIALS))
    past = low[read] + (high - low)[read] * random.random((len(read), _TRIALS))
    times = span[0] + span[1] * (np.arange(_TRIALS) + random.random(_TRIALS)) / _TRIALS
    parameters, shift = parameters + 0 * times, shift + 0 * low

    def sides(share: np.ndarray) -> np.ndarray:
        state, time = present + share * shift, times + share * delay
        earlier = past + share * np.where(system.slope_reads[:, None], 0.0, shift[read])
        rates = system.rates_of(np, state, earlier, parameters, time)
        return np.vstack([rates, system.unclipped_delays(np, parameters, state, time)])

    shares = reach * random.random(_TRIALS)
    before, after = sides(shares), sides(shares + 1)
    slack = tolerance * np.ptp(before, axis=1) + 100 * _ROUNDING * np.abs(before).max(axis=1)
    return bool(np.all(np.abs(after - before) <= slack[:, None]))


def is_periodic_throughout(
    system: System, parameters: np.ndarray, around: np.ndarray, period: float, now: float
) -> bool:
    """Whether one point's equations are the same in their first `period` as they are about `now`."""
    later = period * np.ceil(now / period)
    slack = _SAME_RATES * max(1.0, 1e-4 * later / period)
    return _is_invariant(system, parameters, around, (0.0, period), 0.0, later, slack)


def signals_at(
    system: System, state: np.ndarray, parameters: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """[rows, times]: the rates at one constant `state` [n, 1], and the delays."""
    state, parameters = state + 0 * times, parameters + 0 * times
    past = np.where(system.slope_reads[:, None], 0.0, state[system.reads[:, 1]])
    rates = system.rates_of(np, state, past, parameters, times)
    return np.vstack([rates, system.unclipped_delays(np, parameters, state, times)])


def is_unmoved(
    system: System,
    state: np.ndarray,
    nearby: np.ndarray,
    parameters: np.ndarray,
    times: np.ndarray,
    share: float,
) -> bool:
    """Whether the forcing at those `times` moves one `state` [n, 1] by under a `share` of what it does one `nearby`."""
    here, there = (
        signals_at(system, at, parameters, times)[: len(state)] for at in (state, nearby)
    )
    slack = share * np.ptp(there, axis=1) + 100 * _ROUNDING * np.abs(there).max(axis=1)
    return bool(np.all(np.ptp(here, axis=1) <= slack))


def is_premature(motion: Motion, until: np.ndarray) -> np.ndarray:
    """[points]: whether a state passed its bound before the time `until`, while the forcing could still bring it back.

    A blow-up in finite time does not count, since no forcing can undo it.
    """
    state, slope = motion.state[0], motion.slope[0]
    is_explosive = (np.abs(state) > motion.bound) & (slope / state * motion.time > _EXPLOSIVE)
    return (motion.phase == Phase.OVER_BOUND) & (motion.time < until) & ~is_explosive.any(axis=0)
