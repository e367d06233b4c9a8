"""Decides that a solution is on a cycle, and that its period is good to 1e-6, from its returns alone."""

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.host.attractors.fates import Fates, Notes, Question
from ddesweep.kernels.host.attractors.legs import Leg
from ddesweep.kernels.host.attractors.returns import (
    Pattern,
    Returns,
    pattern_of,
    relative_swing,
    turns_run,
)
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.host.simulation.lasting import is_symmetry, locked_periods
from ddesweep.kernels.status import Regime

TIGHTER = 30  # a cycle is confirmed at this much less tolerance
_NOISE = 30  # times a leg's tolerance: how much the returns of a settled cycle still differ
_SAME_PERIOD = 1.5e-5  # at two tolerances, so that the tighter is good to a thirtieth of it
_STEADY_PERIOD = 2e-7  # the change that may still come
# Of the swing: from one period to the next, and in half a leg.
_STEADY_STATES, _UNDAMPED = 1e-5, 1e-4
_LEAST = 0.003  # of a shorter pattern's misfit: a drift above this may be that misfit fading
_OWN_RANGE = 1e-3  # of a state's own range: its drift, however small that range is beside its size
_NEARLY_LOCKED = 1e-3  # of a period that has not yet converged
_SAME_TURNS = 3e-6  # of a phase's advance in a period, which is good to a third of this
_ROUGHLY = 10
_FINEST = 1e-8  # of a state's size: the noise that is allowed for at a tolerance of 1e-10
_FOLDINGS = 4  # the most that half a leg can show
_NEUTRAL = 1  # the most that a zero exponent shows, times the leg's length


def judge_cycles(
    question: Question, ended: Flight, leg: Leg, returns: Returns, notes: Notes, fates: Fates
) -> Pattern:
    """A cycle must repeat at two tolerances. Returns the patterns that a further leg should look at."""
    swing, is_tight = relative_swing(leg), notes.tightenings > 0
    noise = _NOISE * ended.controls.rtol * turns_run(leg, returns)
    loose = np.minimum(noise * np.where(is_tight, TIGHTER, 1), _ROUGHLY * _UNDAMPED * swing)
    pattern = pattern_of(returns, np.maximum(loose, _STEADY_STATES * swing))
    repeats = fates.is_open & leg.is_whole & (pattern.length > 0)
    repeats &= pattern.drift <= _ROUGHLY * np.minimum(
        _LEAST * pattern.shorter, np.maximum(loose, _STEADY_STATES * swing)
    )
    # Steps are cheaper at the usual tolerance, so the period converges there first.
    repeats &= is_tight | ~(_period_to_come(pattern) > _SAME_PERIOD / 3)
    if len(lanes := np.flatnonzero(repeats)):
        seen = take((ended.inputs.parameters, leg, pattern), lanes)
        repeats[lanes] = np.isfinite(
            _lasting_period(question, *seen, _NEARLY_LOCKED, _NEARLY_LOCKED)
        )
    is_settled = repeats & _has_settled(pattern, noise, swing)
    is_settled &= np.all(
        (pattern.unrest <= _OWN_RANGE * leg.swing + 3 * noise) | leg.is_running, axis=0
    )
    is_settled &= (pattern.periods > 0) & (2 * pattern.periods * pattern.period >= leg.longest)
    agrees = np.abs(notes.period / pattern.period - 1) <= _SAME_PERIOD
    # Beside a large offset, a state's own oscillation is within the noise, until the tolerance is tighter.
    agrees &= np.all((pattern.unrest <= leg.swing / _ROUGHLY + _FINEST) | leg.is_running, axis=0)
    done = np.flatnonzero(is_tight & is_settled & agrees)
    _record(question, done, *take((ended.inputs.parameters, leg, pattern), done), fates)

    tightens = repeats & (~is_tight | is_settled & ~agrees)
    notes.period[tightens], notes.length[repeats] = (
        pattern.period[tightens],
        pattern.length[repeats],
    )
    foldings = np.where(pattern.drift < noise / 3, _FOLDINGS, -np.log(pattern.fading))
    relaxation = leg.length / 2 / np.clip(foldings, 1 / _FOLDINGS, _FOLDINGS)
    is_news = repeats & ~(is_tight & is_settled)
    notes.relaxation[is_news] = relaxation[is_news]
    notes.tightenings[:] = np.where(repeats | ~leg.is_whole, notes.tightenings + tightens, 0)
    return pattern._replace(length=pattern.length * (repeats & fates.is_open))


def _share_to_come(pattern: Pattern) -> np.ndarray:
    """The sum of a geometric series, over the term before it. One that does not fall is taken to go on for a while."""
    return np.clip(pattern.fading / (1 - pattern.fading), 1 / _ROUGHLY, _ROUGHLY / 2)


def _period_to_come(pattern: Pattern) -> np.ndarray:
    return np.abs(pattern.earlier_period / pattern.period - 1) * _share_to_come(pattern)


def _has_settled(pattern: Pattern, noise: np.ndarray, swing: np.ndarray) -> np.ndarray:
    """What still changes must be a ripple, or be about to end. A steady creep is a slow state on its way."""
    return (
        (_period_to_come(pattern) <= _STEADY_PERIOD)
        & (pattern.drift <= np.minimum(_LEAST * pattern.shorter, _UNDAMPED * swing))
        & (pattern.creep <= noise)
    )


def _lasting_period(
    question: Question,
    parameters: np.ndarray,
    leg: Leg,
    pattern: Pattern,
    period_error: float,
    advance_error: float,
) -> np.ndarray:
    """[solutions]: the pattern's period, made exact under forcing, or NaN if the equations do not repeat with it.

    They must do so both in time and in the advance of any drifting states, to those relative errors.
    """
    system = question.setup.system
    period = locked_periods(
        system, parameters, leg.forcing, leg.around, leg.began, pattern.period, period_error
    )
    advance = np.where(leg.is_running, pattern.rate * pattern.period, 0.0)
    return np.where(
        is_symmetry(system, parameters, advance, leg.around, advance_error), period, np.nan
    )


def _record(
    question: Question,
    which: np.ndarray,
    parameters: np.ndarray,
    leg: Leg,
    pattern: Pattern,
    fates: Fates,
) -> None:
    """Name those cycles whose equations go on repeating. A forced one must not repel."""
    period = _lasting_period(question, parameters, leg, pattern, _SAME_PERIOD, _SAME_TURNS)
    holds, rate = np.isfinite(period), np.zeros(len(which))
    if not question.setup.system.is_autonomous:
        rate, holds = leg.stretch[0, 0] / leg.length, holds & (leg.stretch[0, 0] < _NEUTRAL)
    extent = (*leg.extent(2)[:2], np.where(leg.is_gone, 0.0, pattern.mean))
    drift = np.where(leg.is_running, pattern.rate, 0.0)
    fates.record(which[holds], Regime.PERIODIC, *take((extent, rate, period, drift), holds))
