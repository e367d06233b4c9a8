"""Finishes a cycle by Newton's method on its collocation equations, and checks it by its multipliers."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.integration.types import Phase
from ddesweep.kernels.host.attractors.approach import follows_normal_form
from ddesweep.kernels.host.attractors.fates import Question
from ddesweep.kernels.host.attractors.judging import Ended
from ddesweep.kernels.host.attractors.legs import Leg, with_tangents
from ddesweep.kernels.host.attractors.pacing import one_period
from ddesweep.kernels.host.attractors.probing import Probed
from ddesweep.kernels.host.attractors.returns import Calming
from ddesweep.kernels.host.cycles.anchors import half_of, through_samples
from ddesweep.kernels.host.cycles.checking import checked, remeshed
from ddesweep.kernels.host.cycles.profiles import as_states, extremes, quadrature, sizes, swings
from ddesweep.kernels.host.cycles.routes import Setting
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.host.simulation.integrator import Integrator
from ddesweep.kernels.host.simulation.lasting import MOST_REPEATS, is_periodic_throughout
from ddesweep.kernels.model.expression import number
from ddesweep.kernels.status import Evidence, Regime

_SETTLED = 1e-5  # the misfit of the returns at which steps alone would finish it
_WORTH_NEWTON, _TOO_SLOW = 0.3, 1.0  # of the budget: spent so far, and in all by steps alone
# How far the ranges may be from the cycle's, as shares of the size and of the range.
_SAME, _NEARBY = 1e-4, 0.25
# Steps in a period, times states. The sparse solves for larger cycles take seconds to minutes.
_MOST_STEPS, _THOROUGH = 900, 4
_SOLVED = 1e-9  # of a state's size: the error in a solved cycle's level
# Of a multiplier. A smaller one is within its error of zero, so the tangents give the exponent.
_LEAST_LOG = -12
_CLOSER = 0.3  # a solution that gave no cycle is tried again at this share of its misfit


class Cycle(NamedTuple):
    """One that two degrees of collocation agree on."""

    period: float
    extent: tuple[np.ndarray, ...]  # [n, 1]: the minimum, the maximum and the mean
    rate: float  # of the slowest disturbance, other than a shift in time


class Finisher:
    """It remembers each solution's cycle, which may be found some legs before the solution is seen to be bound for it."""

    def __init__(self, question: Question, integrator: Integrator) -> None:
        self.question, self.integrator = question, integrator
        self.cycles: dict[tuple[int, int], Cycle | None] = {}  # by the solution and its pattern
        self.misfits: dict[tuple[int, int], float] = {}  # when that was sought
        self.unstable: dict[int, float] = {}  # the period of each solution's last unstable cycle

    def _can_collocate(self, ended: Ended, wanted: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """[solutions]: those of the `wanted` whose equations are periodic, as are all their states."""
        question, (_, flight, leg, fates, *_) = self.question, ended
        possible = wanted & question.collocates & ~fates.has_absent & ~leg.is_running.any(axis=0)
        if question.setup.system.is_autonomous:
            return possible
        possible &= (leg.forcing.period > 0) & (leg.forcing.period <= MOST_REPEATS * periods)
        for lane in np.flatnonzero(possible & (question.period is None)):
            here, period = (
                take((flight.inputs.parameters, leg.around), [lane]),
                leg.forcing.period[lane],
            )
            possible[lane] = is_periodic_throughout(
                question.setup.system, *here, period, leg.began[lane]
            )
        return possible

    def finish(self, ended: Ended, calming: Calming, is_reached: np.ndarray) -> Probed:
        """Takes the cycles that are approached too slowly, and checks those that `is_reached` names.

        Where Newton's method cannot tell, a cycle neither recovers nor departs.
        """
        question, (_, _, leg, fates, notes, _) = self.question, ended
        is_slow = self._is_slow(ended, calming)
        periods = np.where(is_reached, fates.period, calming.period)
        if not question.setup.system.is_autonomous:
            whole = leg.forcing.period * np.round(periods / leg.forcing.period).clip(1)
            periods = np.where(is_reached, periods, whole)
            is_slow &= np.abs(whole / calming.period - 1) < _NEARBY
        # A solution that leaves a cycle very slowly is found on it again and again.
        known = np.array([self.unstable.get(each, np.nan) for each in ended.which.tolist()])
        is_known = is_reached & (np.abs(known / periods - 1) < _SETTLED)
        is_reached = is_reached & ~is_known
        lanes = np.flatnonzero(self._can_collocate(ended, is_slow | is_reached, periods)).tolist()
        verdict = Probed(np.zeros(len(is_slow), bool), is_known)
        for lane, cycle in self._found(ended, calming, periods, lanes, is_reached).items():
            own, seen = take((leg, calming), [lane])
            is_near = _is_near(cycle, own, is_slow[lane] or notes.probes[lane] > 0)
            is_bound = is_reached[lane] or follows_normal_form(
                seen.distances, seen.quarter, cycle.rate
            )
            # A family of cycles has a multiplier of 1, and a solution that is on one stays there.
            most = _SAME**2 / cycle.period if is_reached[lane] and notes.probes[lane] else 0.0
            if is_near and is_bound and cycle.rate < most:
                largest = 0.0 if question.setup.system.is_autonomous else cycle.rate
                if largest * cycle.period < _LEAST_LOG:
                    largest = own.stretch[0, 0, 0] / own.length[0]
                found = (Regime.PERIODIC, cycle.extent, largest, cycle.period)
                fates.record(np.array([lane]), *found, evidence=Evidence.CHECKED)
                fates.blur[:, [lane]] = _SOLVED * np.maximum(*np.abs(cycle.extent[:2]))
                verdict.recovers[lane] = True
            elif is_reached[lane]:
                verdict.departs[lane] = not is_near or cycle.rate * cycle.period > _SAME**2
                if is_near and verdict.departs[lane]:
                    self.unstable[int(ended.which[lane])] = cycle.period
        return verdict

    def has_refuted(self, which: np.ndarray) -> np.ndarray:
        """[solutions]: whether each of those has been on a cycle whose multipliers were unstable."""
        return np.isin(which, list(self.unstable))

    def _is_slow(self, ended: Ended, calming: Calming) -> np.ndarray:
        """[solutions]: whether steps alone would not reach the cycle within the budget."""
        spent, misfit = ended.share, calming.distances[-1]
        rate = np.log(calming.distances[-2] / misfit) / calming.quarter
        in_all = spent * (1 + np.log(misfit / _SETTLED) / rate / ended.flight.lanes.motion.time)
        is_slow = (
            ended.fates.is_open & (calming.length > 0) & (np.maximum(in_all, spent) >= _TOO_SLOW)
        )
        return is_slow & ((spent > _WORTH_NEWTON) | self.question.always_newton)

    def _found(
        self,
        ended: Ended,
        calming: Calming,
        periods: np.ndarray,
        lanes: list[int],
        is_reached: np.ndarray,
    ) -> dict[int, Cycle]:
        """The cycles of those `lanes` that have one, from an earlier leg or from this."""
        keys = {lane: (ended.which[lane], calming.length[lane]) for lane in lanes}
        misfit = calming.distances[-1]
        new = [
            lane
            for lane, key in keys.items()
            if is_reached[lane]
            or (not self.cycles.get(key) and misfit[lane] < _CLOSER * self.misfits.get(key, np.inf))
        ]
        cycles = self._cycles(*take((ended.flight, ended.leg, periods), new)) if new else []
        for lane, cycle in zip(new, cycles, strict=True):
            self.cycles[keys[lane]], self.misfits[keys[lane]] = cycle, misfit[lane]
        return {lane: cycle for lane, key in keys.items() if (cycle := self.cycles.get(key))}

    def _sampled(
        self, ended: Flight, leg: Leg, periods: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Samples [n, k, solutions] of the next period, and its steps [solutions] at the usual tolerance.

        Both are NaN for a solution that failed.
        """
        setup = self.question.setup
        sampled = self.integrator.run(
            setup, one_period(setup, with_tangents(setup, ended, leg), periods)
        )
        motion, samples = (
            sampled.lanes.motion,
            np.full((len(leg.size), setup.samples, len(periods)), np.nan),
        )
        is_whole = (motion.phase == Phase.FINISHED) & (
            sampled.lanes.summary.sample_count == setup.samples
        )
        for lane in np.flatnonzero(is_whole):
            samples[..., lane] = sampled.kept.trajectory[lane].T
        steps = motion.attempts * (ended.controls.rtol / self.question.rtol) ** 0.2
        steps *= periods / (motion.time - ended.lanes.motion.time)
        return np.where(leg.is_fading[:, None], 0.0, samples), np.where(is_whole, steps, np.nan)

    def _cycles(self, ended: Flight, leg: Leg, periods: np.ndarray) -> list[Cycle | None]:
        """From the next period of each solution, one at a time."""
        setup, (samples, steps) = self.question.setup, self._sampled(ended, leg, periods)
        most = _MOST_STEPS * (_THOROUGH if self.question.always_newton else 1)
        cycles: list[Cycle | None] = [None] * len(periods)
        for lane in np.flatnonzero(steps * len(leg.size) <= most):
            forced = (
                None
                if setup.system.is_autonomous
                else number(min(leg.forcing.period[lane], periods[lane]))
            )
            setting, parameters = (
                Setting(setup.system, forced, (), setup.positive),
                ended.inputs.parameters[:, [lane]],
            )
            cycles[lane] = _cycle_near(setting, samples[..., lane], periods[lane], parameters)
        return cycles


def _is_near(cycle: Cycle, leg: Leg, is_on_its_way: bool) -> bool:
    """By the ranges of one solution's `leg`."""
    low, high, _ = leg.extent(2)
    gap = np.maximum(np.abs(low - cycle.extent[0]), np.abs(high - cycle.extent[1]))
    gap[leg.is_fading] = 0  # the multipliers tell whether it could come back
    return bool(np.all(gap <= _SAME * leg.scale(leg.size) + _NEARBY * is_on_its_way * (high - low)))


def _cycle_near(
    setting: Setting, samples: np.ndarray, period: float, parameters: np.ndarray
) -> Cycle | None:
    guess, once = through_samples(setting.system, samples, period, parameters), None
    while not once:
        meshed = remeshed(setting.system, guess)
        if not (found := meshed and checked(setting.system, setting.forced, meshed, 1, required=0)):
            return None
        is_single = setting.period and guess.period < 1.5 * setting.at(guess, parameters).period
        if not setting.period and np.all(
            swings(found.solved.orbit) < _SAME**2 * sizes(found.solved.orbit)
        ):
            return None  # it has shrunk to an equilibrium
        half = None if is_single else half_of(found.solved.orbit)
        guess, once = (half, None) if half else (guess, found)
    orbit, largest = once.solved.orbit, np.abs(once.multipliers.values).max(initial=1e-300)
    mean = (as_states(orbit, orbit.values) * quadrature(orbit)).sum(axis=(1, 2))
    period = float(orbit.period[0])
    return Cycle(period, (*extremes(orbit), mean), float(np.log(largest)) / period)
