"""Judges one leg of many solutions. docs/attractors.md states the rules."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import put, take
from ddesweep.kernels.host.attractors import forcing
from ddesweep.kernels.host.attractors.fates import Fates, Notes, Question
from ddesweep.kernels.host.attractors.following import judge_following
from ddesweep.kernels.host.attractors.legs import Leg
from ddesweep.kernels.host.attractors.repeating import judge_cycles
from ddesweep.kernels.host.attractors.rest import Resting, judge_rest
from ddesweep.kernels.host.attractors.returns import (
    Calming,
    Pattern,
    Returns,
    calming_of,
    relative_swing,
    returns_of,
)
from ddesweep.kernels.host.attractors.wandering import OUTLASTED, judge_wandering
from ddesweep.kernels.host.simulation.drifting import drift_of
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.host.simulation.resting import has_few_roots
from ddesweep.kernels.status import Evidence, Regime

_STILL = 1e-4  # of its size: the most that a constant state varies beside drifting ones
_NEUTRAL = 1  # the most that a zero exponent shows, times the leg's length


class Ended(NamedTuple):
    """Solutions that have just ended a leg. Arrays end in [solutions]."""

    which: np.ndarray  # their numbers
    flight: Flight
    leg: Leg
    fates: Fates
    notes: Notes
    share: np.ndarray  # of the budget that is spent


class Signs(NamedTuple):
    """What the solutions that are still open seem to be doing."""

    resting: Resting
    returns: Returns
    pattern: Pattern  # its length is 0 unless the next leg is to confirm it
    calming: Calming
    wanders: np.ndarray
    may_be_torus: np.ndarray
    long_period: (
        np.ndarray
    )  # of a forcing that it follows, if the next leg is to last for just that

    @property
    def follows(self) -> np.ndarray:
        """[solutions]: whether there is a `long_period`."""
        return np.isfinite(self.long_period)


def judge(question: Question, ended: Ended, origins: np.ndarray) -> Signs:
    """Fill in the fates and the notes of the open solutions whose legs are whole.

    `origins` [n + 1, solutions] are the states and the times from which those legs started.
    """
    _, flight, leg, fates, notes, share = ended
    system, parameters = question.setup.system, flight.inputs.parameters
    leg = leg._replace(is_whole=leg.is_whole & fates.is_open)
    resting = Resting(*np.zeros((2, len(share)), bool))
    if system.is_autonomous and has_few_roots(system) and leg.is_whole.any():
        parts = take((parameters, leg, notes.known, fates), leg.is_whole)
        put((resting, notes.known, fates), leg.is_whole, (judge_rest(system, *parts), *parts[2:]))
        _judge_drift(question, flight, leg, fates)
    _judge_stopped(question, parameters, leg, fates)
    returns = returns_of(flight.kept.peaks, leg)
    # No cycle, torus or chaos is final while a state creeps towards a change in the equations.
    leg = leg._replace(is_whole=leg.is_whole & ~leg.is_creeping)
    notes.tightenings[leg.is_creeping] = 0
    pattern = judge_cycles(question, flight, leg, returns, notes, fates)
    leg = leg._replace(is_whole=leg.is_whole & (pattern.length == 0))
    long_period = judge_following(
        question, parameters, leg, origins, returns, notes.has_stretched, fates
    )
    tangents = len(flight.lanes.growth.alive)
    wanders, may_be_torus = judge_wandering(question, leg, returns, notes, fates, share, tangents)
    # The multipliers of a cycle also tell where a creep ends.
    leg = leg._replace(is_whole=leg.is_whole | ended.leg.is_whole & leg.is_creeping)
    is_open = fates.is_open & leg.is_whole & ~resting.is_approaching
    calming = calming_of(returns._replace(number=returns.number * is_open), relative_swing(leg))
    wanders &= (notes.stretch > 0) | ~resting.is_approaching & (calming.length == 0)
    wanders &= ~notes.has_stretched | (share >= OUTLASTED)  # plain steps are enough to outlast it
    return Signs(resting, returns, pattern, calming, wanders, may_be_torus, long_period)


def _judge_drift(question: Question, ended: Flight, leg: Leg, fates: Fates) -> None:
    is_hopeful = fates.is_open & leg.is_whole & (leg.length >= 4 * leg.longest)
    if len(lanes := np.flatnonzero(is_hopeful & leg.is_running.any(axis=0))):
        drift = drift_of(question.setup, take(ended, lanes), _STILL)
        state, rate = take(drift[:2], drift.is_stable)
        done = lanes[drift.is_stable]
        fates.record(
            done, Regime.DRIFTING, (state,) * 3, 0.0, drift=rate, evidence=Evidence.CHECKED
        )


def _judge_stopped(question: Question, parameters: np.ndarray, leg: Leg, fates: Fates) -> None:
    """By the tangents, where there are no roots to be had: under forcing, on a kink, or with very many states."""
    system, leading = question.setup.system, leg.stretch[0, 0]
    holds = (leading + leg.bias < -_NEUTRAL) | question.conserves & (leading < _NEUTRAL)
    holds |= np.all(leg.largest == 0, axis=0) & (not system.is_autonomous)
    holds &= leg.is_covered
    state = np.where(leg.is_gone, 0.0, leg.final)
    shares = 0.2 + 0.15 * np.cos(2.4 * np.arange(len(state)))[:, None]  # at which no terms cancel
    nearby = state + shares * np.where(leg.largest > 0, leg.scale(leg.largest), 1.0)
    for lane in np.flatnonzero(fates.is_open & leg.is_whole & leg.has_stopped & holds):
        here = take((state, nearby, parameters), [lane])
        if system.is_autonomous or forcing.stays_at_rest(system, *here, leg.began[lane]):
            rate = leading[lane] / leg.length[lane]
            fates.record(np.array([lane]), Regime.EQUILIBRIUM, (here[0],) * 3, rate)
