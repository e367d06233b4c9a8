"""Runs each solution leg by leg, until its fate is known or its budget is spent."""

from dataclasses import replace

import numpy as np

from ddesweep.kernels.batching import widths
from ddesweep.kernels.batching.lanes import joined, put, take
from ddesweep.kernels.compiled.integration.types import Phase
from ddesweep.kernels.host.attractors.approach import follows_normal_form
from ddesweep.kernels.host.attractors.fates import Fates, Question
from ddesweep.kernels.host.attractors.finishing import Cycle, cycle_near
from ddesweep.kernels.host.attractors.judging import Notes, Signs, judge
from ddesweep.kernels.host.attractors.legs import Leg, has_twins, leg_of, nudge, with_tangents
from ddesweep.kernels.host.attractors.pacing import Clock, Starts, first_leg, next_leg, one_period
from ddesweep.kernels.host.attractors.settling import Trail
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.host.simulation.integrator import Integrator
from ddesweep.kernels.host.simulation.outcomes import blowup_times, is_suspect, statuses
from ddesweep.kernels.host.simulation.solving import confirmed_blowups
from ddesweep.kernels.status import Regime, Status

_NUDGE, _NUDGE_OF_A_TOTAL, _MOST_NUDGES = 1e-3, 1e-8, 3
_TURNS_BEFORE_TANGENTS = 60
_DELAYS_A_TURN = 0.1  # the budget also lasts for this many of the longest delay
_LONGEST = 1e15  # times the model's time scale
_MOST_LEGS = 100
_SETTLED = 1e-6
_WORTH_NEWTON = 0.2  # of the budget: until then, steps are cheaper
_SAME_CYCLE = 1e-4  # of the period and the ranges, where the returns have settled
_NEARBY_CYCLE = 0.25  # where they have not


def fates_of(question: Question, starts: Starts) -> Fates:
    """Of the solutions from `starts`."""
    return _Course(question, starts).run()


class _Course:
    def __init__(self, question: Question, starts: Starts) -> None:
        self.question, self.starts, plain = question, starts, question.setup
        size, count = len(plain.history), starts.parameters.shape[1]
        # A flow's second exponent tells a torus from a cycle, and chaos from errors.
        tangents = 1 + plain.system.is_autonomous
        lanes = widths.wandering(plain.lanes, size * (1 + tangents))
        self.setups = plain, replace(plain, tangents=tangents, lanes=lanes)
        self.integrator = Integrator(np.inf, may_switch=question.method == "auto", keeps_history=True)
        self.fates, self.notes = Fates.undecided(size, count), Notes.blank(size, count)
        self.clock, flight = first_leg(question, starts)
        self.waiting: list[list[tuple[np.ndarray, Flight]]] = [[(np.arange(count), flight)], []]
        self.nudges, self.trail = np.zeros(count, int), Trail()
        self.cycles: dict[tuple[int, int], Cycle | None] = {}

    def run(self) -> Fates:
        """One kernel works until it has nothing left, so that its lanes are as full as can be."""
        while any(self.waiting):
            for kind, waiting in enumerate(self.waiting):
                while waiting:
                    batch, waiting[:] = joined(waiting), []
                    self._leg(kind, *batch)
        self.trail.time(self.fates)
        return self.fates

    def _leg(self, kind: int, which: np.ndarray, flight: Flight) -> None:
        question, setup = self.question, self.setups[kind]
        start = np.vstack([flight.lanes.motion.state[0], flight.lanes.motion.time])
        ended = self.integrator.run(setup, flight)
        fates, notes, clock = take((self.fates, self.notes, self.clock), which)
        motion, leg = ended.lanes.motion, leg_of(setup, start, ended)
        fates.status[:], fates.steps[:] = statuses(setup, ended), fates.steps + motion.attempts
        fates.has_absent[:] = np.any(motion.largest == 0, axis=0)
        self._judge_blowups(which, ended, fates)
        self.trail.add(which, leg)
        clock.legs[:] += 1
        leg = leg._replace(is_whole=leg.is_whole & fates.is_open & (leg.began >= clock.onset))
        turns = notes.turns + ended.lanes.summary.peak_count
        is_spent = (turns >= question.budget) & (notes.tightenings == 0) | (turns >= 4 * question.budget)
        is_spent &= motion.time >= clock.onset + _DELAYS_A_TURN * question.budget * leg.longest
        is_spent |= (fates.steps >= question.max_steps) | (clock.legs >= _MOST_LEGS)
        is_spent |= (motion.time > _LONGEST * clock.scale) | np.isinf(clock.onset)
        signs = judge(question, ended, leg, notes, fates, is_spent)
        self._by_newton(which, ended, leg, signs, notes, fates, is_spent)

        # A symmetric history can hold a solution on something that attracts nothing else.
        is_moving = np.isin(fates.regime, (Regime.PERIODIC, Regime.QUASI_PERIODIC, Regime.CHAOTIC))
        is_held = is_moving & has_twins(leg) & (self.nudges[which] == 0)
        is_held |= signs.resting.is_stuck & (self.nudges[which] < _MOST_NUDGES)
        nudge(setup, ended, is_held, _NUDGE_OF_A_TOTAL if question.conserves else _NUDGE)
        self.nudges[which] += is_held
        notes.tightenings[is_held] = notes.stretch[is_held] = 0
        is_false = ~fates.is_open & (fates.regime != Regime.UNBOUNDED) & is_suspect(setup, ended)
        fates.status[is_false & (fates.status == Status.OK)] = Status.UNRESOLVED
        undone = is_held | (fates.status != Status.OK)
        put(fates[1:4] + fates[7:], undone, (blank := Fates.undecided(len(leg.final), 1))[1:4] + blank[7:])
        fates.settling_time[:] = np.where(fates.is_open, np.nan, leg.began)
        fates.settling_time[fates.regime == Regime.UNBOUNDED] = motion.time[fates.regime == Regime.UNBOUNDED]

        is_confirmed = notes.tightenings > 0
        is_settling = signs.resting.is_approaching | (signs.calming.length > 0)
        wanders = (notes.turns >= _TURNS_BEFORE_TANGENTS) & ~is_settling & ~is_confirmed
        needs_tangents = wanders | leg.is_whole & leg.has_stopped & ~is_held & (clock.legs > 2)
        needs_tangents |= (is_confirmed | leg.has_stopped) & (not setup.system.is_autonomous)
        needs_tangents &= leg.length > 0
        goes_on = fates.is_open & (~is_spent | (signs.pattern.length > 0) & (notes.tightenings == 1) & (clock.legs < _MOST_LEGS) & (fates.steps < question.max_steps) & (turns < 4 * question.budget))
        for later, wanted in enumerate((~needs_tangents, needs_tangents)):
            if len(lanes := np.flatnonzero(goes_on & wanted)):
                part, own, *rest = take((ended, leg, signs, notes, clock), lanes)
                part = with_tangents(self.setups[later], part, own)
                following = next_leg(question, self.setups[later], part, own, *rest, later > kind)
                put(clock, lanes, rest[-1])
                self.waiting[later].append((which[lanes], following))
        put((self.fates, self.notes, self.clock), which, (fates, notes, clock))

    def _judge_blowups(self, which: np.ndarray, ended: Flight, fates: Fates) -> None:
        times = blowup_times(ended.lanes.motion)
        if not len(lanes := np.flatnonzero(np.isfinite(times))):
            return

        def run(rtol: float) -> Flight:
            question, starts = self.question._replace(rtol=rtol), take(self.starts, which[lanes])
            flight = first_leg(question, starts, 2 * times[lanes])[1]
            flight.lanes.motion.bound[:] = ended.lanes.motion.bound[:, lanes]
            return self.integrator.run(self.setups[0], flight)

        is_sure = np.isfinite(confirmed_blowups(run, self.question.rtol, times[lanes]))
        fates.status[lanes[is_sure]], fates.regime[lanes[is_sure]] = Status.OK, Regime.UNBOUNDED

    def _by_newton(
        self,
        which: np.ndarray,
        ended: Flight,
        leg: Leg,
        signs: Signs,
        notes: Notes,
        fates: Fates,
        is_spent: np.ndarray,
    ) -> None:
        """Finishes the cycles that are approached too slowly, and if that is asked for, checks the others."""
        question, calming = self.question, signs.calming
        rate = np.log(calming.distances[-2] / calming.distances[-1]) / calming.quarter
        turns_left = np.log(calming.distances[-1] / _SETTLED) / rate * calming.length / calming.period
        is_slow = (notes.turns + turns_left > question.budget) | is_spent
        is_slow &= (notes.turns > _WORTH_NEWTON * question.budget) | is_spent | question.always_newton
        is_slow &= fates.is_open & (calming.length > 0) & ~signs.resting.is_approaching
        is_found = (fates.regime == Regime.PERIODIC) & question.always_newton
        is_possible = question.collocates & ~fates.has_absent & ~leg.is_running.any(axis=0)
        periods = np.where(is_found, fates.period, calming.period)
        if not question.setup.system.is_autonomous and question.period is not None:
            forced = question.setup.system.values(np, [question.period], ended.inputs.parameters)[0]
            periods = forced * np.round(periods / forced).clip(1)
        lanes = np.flatnonzero((is_slow | is_found) & is_possible)
        keys = {lane: (which[lane], calming.length[lane]) for lane in lanes.tolist()}
        if len(new := lanes[[self.cycles.get(key) is None or not key[1] for key in keys.values()]] if keys else lanes):
            part, own = take((ended, leg), new)
            part = one_period(self.setups[0], with_tangents(self.setups[0], part, own), periods[new])
            sampled = self.integrator.run(self.setups[0], part)
            for lane, rows, phase in zip(new, sampled.kept.trajectory, sampled.lanes.motion.phase, strict=True):
                samples = np.where(leg.is_gone[:, [lane]], 0.0, rows.T)
                given = (samples, periods[lane], ended.inputs.parameters[:, [lane]])
                self.cycles[keys[lane]] = cycle_near(question, *given) if phase == Phase.FINISHED else None
        for lane, key in keys.items():
            if (cycle := self.cycles[key]) is None:
                continue
            here = [lane]
            low, high, _ = take(leg.extent(2 if is_found[lane] else 1), here)
            gap = np.maximum(np.abs(low - cycle.extent[0]), np.abs(high - cycle.extent[1]))
            share = _SAME_CYCLE if is_found[lane] else _NEARBY_CYCLE
            is_near = np.all(gap <= share * (high - low) + _SAME_CYCLE * leg.size[:, here])
            is_bound = is_found[lane] or follows_normal_form(
                calming.distances[:, here], calming.quarter[here], np.array([cycle.rate])
            )
            if is_near and is_bound and cycle.rate < 0:
                largest = 0.0 if question.setup.system.is_autonomous else cycle.rate
                fates.record(np.array(here), Regime.PERIODIC, cycle.extent, largest, cycle.period)
            elif is_found[lane]:
                signs.resting.is_stuck[lane] = True
                if self.nudges[which[lane]] >= _MOST_NUDGES:
                    fates.status[lane] = Status.UNRESOLVED
