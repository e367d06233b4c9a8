"""Finishes a cycle by Newton's method on its collocation equations, and checks it by its multipliers."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.integration.types import Phase
from ddesweep.kernels.host.attractors.approach import follows_normal_form
from ddesweep.kernels.host.attractors.fates import Fates, Question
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
from ddesweep.kernels.status import Regime

_SETTLED = 1e-5  # the misfit of the returns at which steps alone would finish it
_WORTH_NEWTON, _TOO_SLOW = 0.3, 1.0  # of the budget: spent so far, and in all by steps alone
# How far the ranges may be from the cycle's, as shares of the size and of the range.
_SAME, _NEARBY = 1e-4, 0.25
# Steps in a period, times states. The sparse solves for larger cycles take seconds to minutes.
_MOST_STEPS, _THOROUGH = 900, 4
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

    def finish(
        self,
        which: np.ndarray,
        ended: Flight,
        leg: Leg,
        calming: Calming,
        spent: np.ndarray,
        fates: Fates,
        is_reached: np.ndarray,
        is_nudged: np.ndarray,
    ) -> Probed:
        """Takes the cycles that are approached too slowly, and checks those that `is_reached` names.

        `spent` is the share of the budget. Where Newton's method cannot tell, a cycle neither recovers nor departs.
        """
        question, misfit = self.question, calming.distances[-1]
        rate = np.log(calming.distances[-2] / misfit) / calming.quarter
        in_all = spent * (1 + np.log(misfit / _SETTLED) / rate / ended.lanes.motion.time)
        is_slow = fates.is_open & (calming.length > 0) & (np.maximum(in_all, spent) >= _TOO_SLOW)
        is_slow &= (spent > _WORTH_NEWTON) | question.always_newton
        is_possible = question.collocates & ~fates.has_absent & ~leg.is_running.any(axis=0)
        lanes = np.flatnonzero((is_slow | is_reached) & is_possible).tolist()
        keys = {lane: (which[lane], calming.length[lane]) for lane in lanes}
        new = [
            lane
            for lane, key in keys.items()
            if is_reached[lane]
            or (not self.cycles.get(key) and misfit[lane] < _CLOSER * self.misfits.get(key, np.inf))
        ]
        if new:
            periods = np.where(is_reached, fates.period, calming.period)
            for lane, cycle in zip(
                new, self._cycles(*take((ended, leg, periods), new)), strict=True
            ):
                self.cycles[keys[lane]], self.misfits[keys[lane]] = cycle, misfit[lane]

        verdict = Probed(*np.zeros((2, len(which)), bool))
        for lane, key in keys.items():
            if not (cycle := self.cycles.get(key)):
                continue
            (low, high, _), size, own = take((leg.extent(2), leg.size, calming), [lane])
            gap = np.maximum(np.abs(low - cycle.extent[0]), np.abs(high - cycle.extent[1]))
            gap[leg.is_fading[:, lane]] = 0  # the multipliers tell whether it could come back
            is_near = np.all(
                gap <= _SAME * size + _NEARBY * (is_slow | is_nudged)[lane] * (high - low)
            )
            is_bound = is_reached[lane] or follows_normal_form(
                own.distances, own.quarter, cycle.rate
            )
            if is_near and is_bound and cycle.rate < 0:
                largest = 0.0 if question.setup.system.is_autonomous else cycle.rate
                fates.record(np.array([lane]), Regime.PERIODIC, cycle.extent, largest, cycle.period)
                verdict.recovers[lane] = True
            elif is_reached[lane]:  # a family of cycles has a multiplier of 1
                verdict.departs[lane] = not is_near or cycle.rate * cycle.period > _SAME**2
        return verdict

    def _cycles(self, ended: Flight, leg: Leg, periods: np.ndarray) -> list[Cycle | None]:
        """From the next period of each solution."""
        setup, parameters = self.question.setup, ended.inputs.parameters
        setting = Setting(setup.system, self.question.period, (), setup.positive)
        if setting.period:
            forcing = setup.system.values(np, [setting.period], parameters)[0]
            periods = forcing * np.round(periods / forcing).clip(1)
        sampled = self.integrator.run(
            setup, one_period(setup, with_tangents(setup, ended, leg), periods)
        )
        motion = sampled.lanes.motion
        most = _MOST_STEPS * (_THOROUGH if self.question.always_newton else 1)
        entries = (
            motion.attempts * (ended.controls.rtol / self.question.rtol) ** 0.2 * len(leg.size)
        )
        is_small = (motion.phase == Phase.FINISHED) & (entries <= most)
        return [
            _cycle_near(
                setting,
                np.where(leg.is_fading[:, [lane]], 0.0, rows.T),
                periods[lane],
                parameters[:, [lane]],
            )
            if is_small[lane]
            else None
            for lane, rows in enumerate(sampled.kept.trajectory)
        ]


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
