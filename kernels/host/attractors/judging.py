"""Judges one leg of many solutions. docs/attractors.md states the rules."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import put, take
from ddesweep.kernels.host.attractors import forcing
from ddesweep.kernels.host.attractors.fates import Fates, Question
from ddesweep.kernels.host.attractors.legs import Leg
from ddesweep.kernels.host.attractors.rest import Known, Resting, judge_rest
from ddesweep.kernels.host.attractors.returns import (
    MOST_RETURNS,
    Calming,
    Pattern,
    Returns,
    calming_of,
    pattern_of,
    relative_swing,
    returns_of,
    wandering_of,
)
from ddesweep.kernels.host.simulation.drifting import drift_of
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.host.simulation.resting import has_few_roots
from ddesweep.kernels.status import Regime, Status

NOISE = 30  # times a leg's tolerance: how much the returns of a settled cycle still differ
TIGHTER = 30  # a cycle is confirmed at this much less tolerance
_STILL = 1e-4  # of its size: the most that a constant state varies beside drifting ones
_SAME_PERIOD = 1.5e-5  # at two tolerances, so that the tighter is good to a thirtieth of it
_STEADY_PERIOD = 1e-6  # in the two halves of a leg
_STEADY_SWING = 1e-4
_LEAST = 0.003  # of a shorter pattern's misfit: a drift above this may be that misfit fading
_ROUGHLY = 10

# A stretch is an exponent times the leg's length.
_NEUTRAL, _FLAT, _CONTRACTS = 1, 0.5, -8
_CHAOTIC, _CHAOTIC_IN_EACH_HALF, _LASTING_CHAOS = 8, 3, 30
_LOPSIDED = 4  # with no zero exponent, the second is this many times the first, and negative
_STEADY_TORUS = 0.03
_RETURNS_OF_CHAOS, _RETURNS_OF_A_TORUS = 30, 100
_CHAOS_LASTS = 0.25  # the range in the last quarter, as a share of the leg's


class Notes(NamedTuple):
    """What is remembered of each solution from leg to leg. Arrays end in [solutions]."""

    known: Known
    tightenings: np.ndarray  # of the tolerance, by `TIGHTER` each
    period: np.ndarray  # at the tolerance before the present one
    stretch: np.ndarray  # over the latest legs that have all looked chaotic
    turns: np.ndarray

    @classmethod
    def blank(cls, states: int, count: int) -> "Notes":
        """For `count` solutions."""
        zeros = np.zeros((4, count))
        return cls(Known.nothing(states, count), *zeros)


class Signs(NamedTuple):
    """What the solutions that are still open seem to be doing."""

    resting: Resting
    returns: Returns
    pattern: Pattern  # its length is 0 unless the next leg is to confirm it
    calming: Calming


def judge(
    question: Question, ended: Flight, leg: Leg, notes: Notes, fates: Fates, is_last: np.ndarray
) -> Signs:
    """Fills in `fates` and `notes`. Only legs that are whole are judged. Some solutions get no other: `is_last`."""
    system, parameters = question.setup.system, ended.inputs.parameters
    resting = Resting(*np.zeros((2, len(is_last)), bool))
    if system.is_autonomous and has_few_roots(system) and leg.is_whole.any():
        parts = take((parameters, leg, notes.known, fates), leg.is_whole)
        put((resting, notes.known, fates), leg.is_whole, (judge_rest(system, *parts), *parts[2:]))
        _judge_drift(question, ended, leg, fates)
    _judge_stopped(question, parameters, leg, fates)
    returns = returns_of(ended.kept.peaks, leg)
    notes.turns[:] += ended.lanes.summary.peak_count
    pattern = _judge_cycles(question, ended, leg, returns, notes, fates)
    _judge_wandering(question, parameters, leg, returns, notes, fates, is_last, pattern.length > 0)
    is_open = fates.is_open & leg.is_whole & (pattern.length == 0)
    calming = calming_of(returns._replace(count=returns.count * is_open), relative_swing(leg))
    return Signs(resting, returns, pattern, calming)


def _judge_drift(question: Question, ended: Flight, leg: Leg, fates: Fates) -> None:
    is_hopeful = fates.is_open & leg.is_whole & (leg.length >= 4 * leg.longest)
    if len(lanes := np.flatnonzero(is_hopeful & leg.is_running.any(axis=0))):
        drift = drift_of(question.setup, take(ended, lanes), _STILL)
        state, rate = take(drift[:2], drift.is_stable)
        fates.record(lanes[drift.is_stable], Regime.DRIFTING, (state,) * 3, 0.0, drift=rate)


def _judge_stopped(question: Question, parameters: np.ndarray, leg: Leg, fates: Fates) -> None:
    """By the tangents, where there are no roots to be had: under forcing, on a kink, or with very many states."""
    system, leading = question.setup.system, leg.stretch[0, 0]
    holds = (leading < -_NEUTRAL) | question.conserves & (leading < _NEUTRAL)
    holds |= np.all(leg.largest == 0, axis=0) & (not system.is_autonomous)
    state = np.where(leg.is_gone, 0.0, leg.final)
    for lane in np.flatnonzero(fates.is_open & leg.is_whole & leg.has_stopped & holds):
        here = take((state, leg.largest, parameters), [lane])
        if system.is_autonomous or forcing.stays_at_rest(system, *here, leg.began[lane]):
            rate = leading[lane] / leg.length[lane]
            fates.record(np.array([lane]), Regime.EQUILIBRIUM, (here[0],) * 3, rate)


def _judge_cycles(
    question: Question, ended: Flight, leg: Leg, returns: Returns, notes: Notes, fates: Fates
) -> Pattern:
    """A cycle must repeat at two tolerances. Returns the patterns that a further leg should look at."""
    system, swing = question.setup.system, relative_swing(leg)
    tolerance = NOISE * ended.controls.rtol
    # A running state's error is relative to how far it has run.
    tolerance *= np.where(leg.is_running, leg.size * returns.count / np.abs(leg.drift * leg.length), 1).max(axis=0).clip(1)
    is_tight = notes.tightenings > 0
    pattern = pattern_of(returns, np.minimum(tolerance * np.where(is_tight, TIGHTER, 1), _STEADY_SWING * _ROUGHLY * swing))
    repeats = fates.is_open & leg.is_whole & (pattern.length > 0)
    repeats &= pattern.drift <= _ROUGHLY * np.minimum(_LEAST * pattern.shorter, tolerance * np.where(is_tight, TIGHTER, 1))
    is_settled = repeats & (pattern.periods > 0) & (2 * pattern.periods * pattern.period >= leg.longest)
    is_settled &= pattern.drift <= np.minimum.reduce([tolerance, _LEAST * pattern.shorter, _STEADY_SWING * swing])
    is_settled &= np.abs(pattern.earlier_period / pattern.period - 1) <= _STEADY_PERIOD
    agrees = np.abs(notes.period / pattern.period - 1) <= _SAME_PERIOD
    leading, period = leg.stretch[0, 0], pattern.period.copy()
    is_sure = is_tight & is_settled & agrees & (system.is_autonomous | (leading < _NEUTRAL))
    for lane in [] if system.is_autonomous else np.flatnonzero(is_sure):
        here = take((leg.size, ended.inputs.parameters), [lane])
        is_sure[lane] = forcing.has_period(system, *here, leg.began[lane], period[[lane]])[0]
    if question.period is not None:
        forced = system.values(np, [question.period], ended.inputs.parameters)[0]
        whole = forced * np.round(period / forced)
        period = np.where(np.abs(whole / period - 1) <= _STEADY_PERIOD, whole, period)
    done = np.flatnonzero(is_sure)
    low, high, _ = take(leg.extent(2), done)
    fates.record(
        done,
        Regime.PERIODIC,
        (low, high, np.where(leg.is_gone, 0.0, pattern.mean)[:, done]),
        0.0 if system.is_autonomous else (leading / leg.length)[done],
        period[done],
        np.where(leg.is_running, pattern.rate, 0.0)[:, done],
    )
    tightens = repeats & (~is_tight | is_settled & ~agrees)
    notes.period[tightens] = pattern.period[tightens]
    notes.tightenings[:] = np.where(repeats | ~leg.is_whole, notes.tightenings + tightens, 0)
    return pattern._replace(length=pattern.length * (repeats & ~is_sure))


def _judge_wandering(
    question: Question,
    parameters: np.ndarray,
    leg: Leg,
    returns: Returns,
    notes: Notes,
    fates: Fates,
    is_last: np.ndarray,
    repeats: np.ndarray,
) -> None:
    """Chaos and tori, by the exponents."""
    system, (leading, second) = question.setup.system, leg.stretch[0]
    grows = (leading > _CHAOTIC) & np.all(leg.stretch[1:, 0] > _CHAOTIC_IN_EACH_HALF, axis=0)
    notes.stretch[:] = np.where(leading > _CHAOTIC_IN_EACH_HALF, notes.stretch + leading, 0.0)
    is_open = fates.is_open & leg.is_whole
    if system.is_affine:  # nothing can fold what grows
        has_grown = np.any(leg.high[-1] - leg.low[-1] > _ROUGHLY * (leg.high - leg.low)[0], axis=0)
        fates.regime[is_open & grows & has_grown] = Regime.UNBOUNDED
    is_open &= fates.is_open & ~repeats & np.isfinite(leading) & (leg.length >= 4 * leg.longest)
    if not len(lanes := np.flatnonzero(is_open & (returns.count >= _RETURNS_OF_CHAOS))):
        return
    leg, returns, leading, second = take((leg, returns, leading, second), lanes)
    wandering, ranges = wandering_of(returns), leg.high - leg.low
    widest = ranges[:, leg.swing.argmax(axis=0), np.arange(len(lanes))]
    lasts = np.minimum(widest[0], widest[-1]) > _CHAOS_LASTS * widest.max(axis=0)
    is_chaotic = (grows & ((notes.stretch >= _LASTING_CHAOS) | is_last))[lanes]
    is_chaotic &= lasts & wandering.is_modulated
    # A flow that keeps moving has a zero exponent. Errors that are amplified until they steer it hide that.
    is_steered = is_chaotic & system.is_autonomous & ~(second > -_LOPSIDED * leading)
    is_torus = wandering.is_modulated & (wandering.unsteadiness < _STEADY_TORUS)
    is_torus &= returns.count >= _RETURNS_OF_A_TORUS
    is_flat = (np.abs(leading) < _FLAT) & ((np.abs(second) < _FLAT) | (not system.is_autonomous))
    for lane in [] if system.is_autonomous else np.flatnonzero(is_torus & (leading < _CONTRACTS)):
        # It follows its forcing, which must then have no period.
        here = take((leg.size, parameters[:, lanes]), [lane])
        lags = returns.times[0, lane] - returns.times[1 : min(returns.count[lane], 4 * MOST_RETURNS), lane]
        is_flat[lane] = not forcing.has_period(system, *here, leg.began[lane], lags).any()
    for regime, chosen in (
        (Regime.CHAOTIC, is_chaotic & ~is_steered),
        (Regime.QUASI_PERIODIC, is_torus & is_flat),
    ):
        extent, rate, drift = take((leg.extent(4), leading / leg.length, leg.drift), chosen)
        fates.record(lanes[chosen], regime, extent, rate, drift=drift)
    fates.status[lanes[is_steered]] = Status.UNRESOLVED
