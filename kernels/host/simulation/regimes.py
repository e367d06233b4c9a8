"""Names what a solution does, from its summaries. docs/simulation.md states the rule."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.integration.types import NOISE_SHARE
from ddesweep.kernels.host.simulation.cycles import (
    REPEAT,
    REPEAT_NOISE,
    Section,
    find_cycle,
    spread,
)
from ddesweep.kernels.status import Regime

_NOISE = 30  # times rtol: how much a settled solution still wobbles
_CLEAR = 10  # one size is told from another by this factor

# A stretch is an exponent times the window: the logarithm of how much a small change grows in it.
_NEUTRAL = 1  # the most that a zero exponent shows
_FLAT = 0.25  # the most on a torus, where no transient may be left
_ATTRACTING = -0.5
_PLAINLY_STABLE = -5  # nothing that moves for good shrinks every change this much
_CHAOTIC, _CHAOTIC_IN_EACH_HALF = 8, 3  # more than the shear near a cycle gives
_LOPSIDED = 4  # with no zero exponent, the second is this many times the first, and negative
BIAS = 3e-3  # what the steps' errors can add to a sum of stretches
_ALIKE = 0.2  # of such a sum: how far its halves may differ in a steady decay or growth
_GAP = 0.1  # the zero exponents of a torus, as a share of the next
_ERRORS_IN_A_TURN = 100  # times rtol: what they can take from a stretch

# The narrower of the first and last quarters' ranges, as a share of the whole window's.
_CHAOS_LASTS, _OSCILLATION_LASTS, _TORUS_LASTS = 0.25, 0.5, 0.9
_FEWEST_PEAKS = 8  # to tell irregular from slow
_EARLY_PEAKS = 0.6  # of the way back
_REGULAR = 0.02  # of the peaks' spread
_WANDERING = 1.5  # times their spread: more than one rise and fall

# Coming to rest.
_STILL = 1e-3  # of a state's size: the widest range that counts
_DECAYED = 0.1  # of the first quarter's range
_DECAYING = 0.7  # of the quarter before
_UNDECAYED = 0.5  # of the first quarter's range
_REVIVING = 5  # a growing wobble has passed the third quarter's by `_CLEAR` over this
_DECLINING = 0.97  # of the third quarter's top: a population that is still falling
_SELDOM_STIFF = 0.05  # of the steps
_ROUNDING = 1e-11  # of a state's size
_GONE = 1e-250  # a population just above the integrator's floor


class WindowStatistics(NamedTuple):
    """What the window after the transient showed."""

    low: np.ndarray  # [4, n, points]: over each quarter
    high: np.ndarray
    largest: np.ndarray  # [n, points]: max |x| since t = 0
    final: np.ndarray  # [n, points]
    peak_times: np.ndarray  # [peaks, points], latest first, padded with NaN
    rise_times: np.ndarray  # the centre of the rise to each; NaN if that began too early
    peak_states: np.ndarray  # [peaks, n, points]
    peak_integrals: np.ndarray  # [peaks, n or 0, points]
    more_peaks: np.ndarray  # [points]: than could be kept
    stretch: np.ndarray  # [3, k, points]: exponent × the window's length, over it and each half
    stiff_share: np.ndarray  # [points]: of the steps
    longest: np.ndarray  # [points]: the longest delay


class Verdict(NamedTuple):
    """All arrays are [points]."""

    regime: np.ndarray
    period: np.ndarray
    peaks_per_period: np.ndarray
    contradictory: np.ndarray  # no true solution has such exponents


# Takes the points, and how far [n, points] from their final states the equilibrium may be.
Holds = Callable[[np.ndarray, np.ndarray], np.ndarray]


def classify(
    evidence: WindowStatistics,
    observed: int,
    window: float,
    rtol: float,
    positive: bool,
    holds: Holds | None,
) -> Verdict:
    """A regime is named only where all the evidence agrees. `holds` is None for a forced model."""
    count, autonomous = evidence.final.shape[1], holds is not None
    points = np.arange(count)
    stretch = np.concatenate([evidence.stretch, np.full((3, 2, count), np.nan)], axis=1)
    leading = stretch[0, 0]
    # Across the flow: on a cycle of an autonomous system, one exponent is zero whatever happens.
    across = stretch[0, 1] if autonomous else leading
    low, high = evidence.low, evidence.high
    wholes, quarters = high.max(axis=0) - low.min(axis=0), high - low
    levels = np.maximum(np.abs(high), np.abs(low)).max(axis=0)
    # The state of a delay equation is a whole longest delay of its past.
    last = (np.arange(4)[::-1, None] * window / 4 < np.maximum(evidence.longest, 1e-300))[:, None]
    lately = np.where(last, high, -np.inf).max(axis=0) - np.where(last, low, np.inf).min(axis=0)
    covered = evidence.longest <= window

    quiet = _quiet(evidence, lately, leading, rtol, positive)
    at_rest = covered & quiet.all(axis=0) & ~(leading > _NEUTRAL)
    doubtful = np.flatnonzero(at_rest & ~(leading < _PLAINLY_STABLE))
    if holds and len(doubtful):
        reach = (
            _CLEAR * lately
            + _STILL * np.abs(evidence.final)
            + _NOISE * NOISE_SHARE * evidence.largest
        )
        at_rest[doubtful] = holds(doubtful, reach[:, doubtful])

    above_noise = quarters[-1] > _CLEAR * _NOISE * rtol * levels
    moving, lively = ~quiet & above_noise, covered & ~quiet.all(axis=0) & above_noise[observed]
    # Beside a large offset, a state can oscillate by less than the error that its steps are allowed.
    # Unless that is only the wobble of steps at their stability limit, it must repeat with the rest.
    least = np.maximum(_ROUNDING * levels, _NOISE * NOISE_SHARE * evidence.largest)
    persists = (quarters[-1] > np.maximum(_UNDECAYED * quarters[0], least)) & ~above_noise
    persists &= evidence.stiff_share < _SELDOM_STIFF
    section = _section(
        evidence,
        observed,
        wholes,
        np.select(
            [moving, persists], [_NOISE * rtol * levels / 3, _CLEAR * REPEAT * wholes], np.nan
        ),
        _NOISE * rtol * levels[observed] / 3,
    )
    cycle = find_cycle(section, lively)
    # Where more peaks fall in one delay than are kept, the ranges must stand in for the rest.
    steady = np.all((spread(low) + spread(high) <= 2 * REPEAT * wholes) | ~moving, axis=0)
    lasting = (cycle.span >= evidence.longest) | (steady & evidence.more_peaks)
    attracting = ~(across > _ATTRACTING) | (cycle.drift < _CLEAR * rtol)
    neutral = ~(leading > _NEUTRAL) & ~(autonomous & (leading < -_NEUTRAL))
    periodic = cycle.settled & lasting & attracting & neutral

    # Where only the observed state repeats, the one that does so least speaks for the rest.
    unsteadiness = np.nan_to_num(spread(evidence.peak_states) / wholes * moving)
    witness = np.where(cycle.observed_nearly, unsteadiness.argmax(axis=0), observed)
    peaks, whole = evidence.peak_states[:, witness, points], wholes[witness, points]
    narrowest = np.minimum(quarters[0], quarters[-1])[witness, points] / whole
    oscillating = lively & (np.isfinite(peaks).sum(axis=0) >= _FEWEST_PEAKS)
    irregular = oscillating & ~cycle.nearly
    chaotic = (leading > _CHAOTIC) & np.all(stretch[1:, 0] > _CHAOTIC_IN_EACH_HALF, axis=0)
    chaotic &= irregular & (narrowest > _CHAOS_LASTS) & ~_began_regularly(peaks)
    chaotic &= ~is_invaded(quarters)
    torus = (np.abs(leading) < _FLAT) & (np.abs(across) < _FLAT)
    # A beat that slowly fades has small exponents too, but they are the same in both halves of the window.
    known, zeros = evidence.stretch.shape[1], 1 + autonomous
    attracts = has_gap(stretch[0], zeros) if known > zeros else np.zeros(count, bool)
    torus &= attracts | ~has_steady_trend(np.nansum(stretch[:, : zeros + 1], axis=1), _ALIKE)
    torus &= irregular & (narrowest > _TORUS_LASTS) & _modulated(peaks, whole)

    regime = np.select(
        [at_rest, periodic, chaotic, torus],
        [Regime.EQUILIBRIUM, Regime.PERIODIC, Regime.CHAOTIC, Regime.QUASI_PERIODIC],
        Regime.UNDECIDED,
    )
    # A flow that keeps oscillating has a zero exponent. Errors that are amplified until they steer
    # it hide that, and so does feedback that is steeper than the tangents have seen.
    steered = np.all(stretch[:, 0] > _CHAOTIC, axis=0) & ~(across > -_LOPSIDED * leading)
    steered &= evidence.stretch.shape[1] > 1
    turns = window * (np.isfinite(peaks).sum(axis=0) - 1) / spread(evidence.peak_times)
    blind = np.all(stretch[:, 0] < _PLAINLY_STABLE - _ERRORS_IN_A_TURN * rtol * turns, axis=0)
    return Verdict(
        regime,
        np.where(periodic, cycle.period, np.nan),
        np.where(periodic, cycle.peaks, -1),
        autonomous & oscillating & (narrowest > _OSCILLATION_LASTS) & (steered | blind),
    )


def is_invaded(ranges: np.ndarray) -> np.ndarray:
    """[points]: whether some state's `ranges` [4, n, points] grow from quarter to quarter, and by far in all.

    A rare species that invades stretches a tangent as steadily as chaos does.
    """
    grows = np.all(np.diff(ranges, axis=0) > 0, axis=0) & (ranges[-1] > _CLEAR * ranges[0])
    return np.asarray(grows.any(axis=0))


def has_gap(stretch: np.ndarray, zeros: int) -> np.ndarray:
    """[points]: whether the first `zeros` of the stretches [k, points] add up to far less than the next takes away.

    A next one that is NaN was too negative to be measured, or the equations have no further dimension.
    """
    following = np.nan_to_num(stretch[zeros], nan=-np.inf)
    return (following < _ATTRACTING) & (np.abs(stretch[:zeros].sum(axis=0)) < -_GAP * following)


def has_steady_trend(stretch: np.ndarray, alike: float) -> np.ndarray:
    """[points]: whether a stretch [3, points] is more than an error, and `alike` in the window's two halves."""
    whole, first, second = stretch
    return (np.abs(first - second) < alike * np.abs(whole)) & (np.abs(whole) > BIAS)


def _section(
    evidence: WindowStatistics,
    observed: int,
    wholes: np.ndarray,
    noises: np.ndarray,
    own_noise: np.ndarray,
) -> Section:
    """`noises` [n, points] is NaN for a state that has no say."""
    times, states, integrals = evidence.peak_times, evidence.peak_states, evidence.peak_integrals
    rises = evidence.rise_times
    # Carried back to the centre of the rise, so that a plateau's mistimed peak does not show.
    carried = integrals - states[:, : integrals.shape[1]] * (times - rises)[:, None]
    means = np.diff(carried, axis=0, append=np.nan) / np.diff(rises, axis=0, append=np.nan)[:, None]
    signals = np.tile(np.arange(integrals.shape[1]), 2)
    others = np.concatenate([states[:, : integrals.shape[1]], means], axis=1)
    return Section(
        np.stack([times, rises]),
        states[:, observed] / wholes[observed],
        np.minimum(own_noise / wholes[observed], REPEAT_NOISE),
        others / (wholes + 0 * noises)[signals],
        (noises / wholes)[signals],
    )


def _quiet(
    evidence: WindowStatistics, late: np.ndarray, leading: np.ndarray, rtol: float, positive: bool
) -> np.ndarray:
    """[n, points]: whether each state has come to rest. `late` is its range over the last stretch."""
    early, _, third, fourth = evidence.high - evidence.low
    size, largest = np.abs(evidence.final), evidence.largest
    decayed, wobble = late <= _DECAYED * early, min(_NOISE * rtol, _STILL)
    shrinking = decayed & (fourth <= _DECAYING * third)
    # Steps at their stability limit wobble. A wobble with neither that cause nor any damping is real.
    undamped = (np.abs(leading) < _NEUTRAL) & (late > _UNDECAYED * early)
    undamped |= fourth > _CLEAR * np.maximum(early, third / _REVIVING)
    real = undamped & (evidence.stiff_share < _SELDOM_STIFF) & (late > _ROUNDING * size)
    flat = (late <= wobble * size) & ~real
    if not positive:
        lost_in_noise = late <= _NOISE * NOISE_SHARE * largest
        return flat | (shrinking & (late <= _STILL * largest)) | lost_in_noise
    # A population that is tiny but growing is on its way back, however flat it looks.
    dying = evidence.high[3] <= np.minimum(evidence.low[0], _DECLINING * evidence.high[2])
    dying &= late <= np.where(decayed, _STILL, wobble) * largest
    return flat | (shrinking & (late <= _STILL * size)) | dying | (evidence.high[3] < _GONE)


def _began_regularly(peaks: np.ndarray) -> np.ndarray:
    """Whether the earliest peaks repeat. Leaving an unstable cycle stretches tangents as chaos does."""
    known = np.isfinite(peaks).sum(axis=0)
    early = np.where(np.arange(len(peaks))[:, None] >= _EARLY_PEAKS * known, peaks, np.nan)
    changes = [np.fmax.reduce(np.abs(early[lag:] - early[:-lag]), axis=0) for lag in (1, 2, 4)]
    return np.fmin.reduce(changes, axis=0) < _REGULAR * spread(peaks)


def _modulated(peaks: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """Whether the peaks rise and fall, as a slow transient's do not."""
    changes = np.diff(peaks, axis=0)
    rise, fall = (np.nansum(np.maximum(way * changes, 0), axis=0) for way in (1, -1))
    wandering = np.minimum(rise, fall) > _WANDERING * spread(peaks)
    return wandering & (spread(peaks) > 2 * REPEAT * extent)
