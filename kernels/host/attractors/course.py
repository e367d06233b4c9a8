"""Runs each solution leg by leg, until its fate is known or its budget is spent."""

from dataclasses import replace

import numpy as np

from ddesweep.kernels.batching import widths
from ddesweep.kernels.batching.lanes import joined, put, take
from ddesweep.kernels.compiled.integration.types import Phase
from ddesweep.kernels.host.attractors.attraction import CONFIRMING, check_cycles, is_unchecked
from ddesweep.kernels.host.attractors.census import blur_of
from ddesweep.kernels.host.attractors.fates import Fates, Notes, Question
from ddesweep.kernels.host.attractors.finishing import Finisher
from ddesweep.kernels.host.attractors.judging import Ended, Signs, judge
from ddesweep.kernels.host.attractors.legs import (
    NUDGE,
    Leg,
    has_twins,
    leg_of,
    nudge,
    with_tangents,
)
from ddesweep.kernels.host.attractors.monodromy import are_stable
from ddesweep.kernels.host.attractors.pacing import Clock, Starts, first_leg, next_leg, spent
from ddesweep.kernels.host.attractors.repeating import TIGHTER
from ddesweep.kernels.host.attractors.settling import Trail
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.host.simulation.integrator import Integrator
from ddesweep.kernels.host.simulation.lasting import is_premature
from ddesweep.kernels.host.simulation.outcomes import blowup_times, statuses, suspicions
from ddesweep.kernels.host.simulation.solving import confirmed_blowups
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Evidence, Regime, Status

_NUDGE_OF_A_TOTAL, _MOST_NUDGES = 1e-8, 3
_WIDE = 32  # lanes
_PATIENCE = 2500  # steps, for which lanes may idle before those that have ended are judged


def fates_of(question: Question, starts: Starts) -> Fates:
    """Of the solutions from `starts`."""
    return _Course(question, starts).run()


class _Course:
    def __init__(self, question: Question, starts: Starts) -> None:
        self.question, self.starts, plain = question, starts, question.setup
        size, count = len(plain.history), starts.parameters.shape[1]
        # A flow's second exponent tells a torus from a cycle, and chaos from errors.
        # One more tells a torus that attracts from a beat that slowly fades.
        self.setups = [plain]
        for tangents in (1 + plain.system.is_autonomous, 2 + plain.system.is_autonomous):
            lanes = widths.wandering(plain.lanes, size * (1 + tangents))
            self.setups.append(replace(plain, tangents=tangents, lanes=lanes, samples=0))
        may_switch = question.method == "auto"
        self.integrator = Integrator(
            np.inf, may_switch=may_switch, keeps_history=True, narrows=plain.lanes > _WIDE
        )
        self.finisher, self.trail = Finisher(question, self.integrator), Trail()
        self.fates, self.notes = Fates.undecided(size, count), Notes.blank(size, count)
        self.clock, flight = first_leg(question, starts)
        self.nudges, self.origins = np.zeros(count, int), np.zeros((size + 1, count))
        self.waiting: list[list[tuple[np.ndarray, Flight]]] = [[] for _ in self.setups]
        self.held: list[tuple[int, Ended, Signs, Clock]] = []  # cycles that await their multipliers
        self._send(0, np.arange(count), flight)

    def run(self) -> Fates:
        """One kernel works until it has nothing left, so that its lanes are as full as can be."""
        while any(self.waiting):
            for kind, waiting in enumerate(self.waiting):
                while waiting:
                    (which, flight), waiting[:] = joined(waiting), []
                    flight = self.integrator.run(self.setups[kind], flight, _PATIENCE)
                    if (runs := flight.lanes.motion.phase == Phase.RUNNING).any():
                        waiting.append(take((which, flight), runs))
                    self._after_leg(kind, *take((which, flight), ~runs))
            if self.held and not any(self.waiting):
                self._check_held()
        self.trail.time(self.fates)
        return self.fates

    def _send(self, kind: int, which: np.ndarray, flight: Flight) -> None:
        motion = flight.lanes.motion
        self.origins[:, which] = np.vstack([motion.state[0], motion.time])
        self.waiting[kind].append((which, flight))

    def _after_leg(self, kind: int, which: np.ndarray, flight: Flight) -> None:
        question, setup, motion = self.question, self.setups[kind], flight.lanes.motion
        fates, notes, clock = take((self.fates, self.notes, self.clock), which)
        fates.status[:], fates.steps[:] = statuses(setup, flight), fates.steps + motion.attempts
        fates.has_absent[:] = np.any(motion.largest == 0, axis=0)
        notes.turns[:] += flight.lanes.summary.peak_count
        clock.legs[:] += 1
        self._judge_blowups(which, flight, fates, clock)
        leg = leg_of(setup, self.origins[:, which], flight, clock.forcing)
        self.trail.add(which, leg)

        leg = leg._replace(is_whole=leg.is_whole & (leg.began >= clock.onset))
        ended = Ended(
            which, flight, leg, fates, notes, spent(question, leg, notes, clock, fates.steps)
        )
        doubts = np.where(fates.is_open, suspicions(setup, flight), fates.status)
        signs = judge(question, ended, self.origins[:, which])
        is_bounded = ~np.isin(fates.regime, (Regime.UNDECIDED, Regime.UNBOUNDED))
        fates.status[is_bounded] = doubts[is_bounded]
        is_held = is_unchecked(ended, signs) & ~leg.is_running.any(axis=0)
        is_held &= (
            ~flight.is_implicit
        )  # such steps would damp a fast mode of the tangents that should grow
        is_held &= question.checks_by_tangents & ~self.finisher.has_refuted(which)
        if is_held.any():
            self.held.append((kind, *take((ended, signs, clock), is_held)))
            ended, signs, clock = take((ended, signs, clock), ~is_held)
        if not is_held.all():
            self._conclude(kind, ended, signs, clock)

    def _check_held(self) -> None:
        """Find the multipliers of all the cycles that have been held back, in one batch."""
        held, self.held, setup = self.held, [], self.setups[1]
        flight, leg, periods = joined(
            [
                (
                    with_tangents(setup, each.flight, each.leg, on_cycle=True),
                    each.leg,
                    each.fates.period,
                )
                for _, each, *_ in held
            ]
        )
        rtol = np.minimum(flight.controls.rtol * TIGHTER, self.question.rtol)
        is_stable = are_stable(self.integrator, setup, flight, leg, periods, rtol)
        for kind, ended, signs, clock in held:
            own, is_stable = np.split(is_stable, [len(ended.which)])
            ended.fates.evidence[own] = Evidence.CHECKED
            self._conclude(kind, ended, signs, clock)

    def _conclude(self, kind: int, ended: Ended, signs: Signs, clock: Clock) -> None:
        """Keep the verdicts that stand, and send the other solutions on."""
        is_nudged = self._test_stability(ended, signs)
        self._send_on(kind, ended, signs, is_nudged, clock)
        put((self.fates, self.notes, self.clock), ended.which, (ended.fates, ended.notes, clock))

    def _test_stability(self, ended: Ended, signs: Signs) -> np.ndarray:
        """Take back the verdicts of those on something unstable. Returns a mask of the ones nudged off it."""
        which, flight, leg, fates, notes, _ = ended
        is_unstable = check_cycles(self.question, self.finisher, ended, signs)
        is_nudged = self._nudge(which, flight, leg, fates, signs.resting.is_stuck | is_unstable)
        notes.tightenings[is_nudged] = notes.stretch[is_nudged] = 0
        fates.forget(is_nudged | is_unstable | (fates.status != Status.OK))
        fates.blur[:] = np.where(np.isnan(fates.blur), blur_of(fates, leg, flight), fates.blur)
        time = np.where(fates.regime == Regime.UNBOUNDED, flight.lanes.motion.time, leg.began)
        fates.settling_time[:] = np.where(fates.regime == Regime.UNDECIDED, np.nan, time)
        return is_nudged

    def _send_on(
        self, kind: int, ended: Ended, signs: Signs, is_nudged: np.ndarray, clock: Clock
    ) -> None:
        """Those that need another leg, each to the kernel for it."""
        question, (which, flight, leg, fates, notes, share) = self.question, ended
        is_owed = (notes.tightenings > 0) | notes.has_stretched & (kind == 0) & signs.wanders
        goes_on = fates.is_open & (share < np.where(is_owed, CONFIRMING, 1))
        goes_on |= (is_probed := notes.probes > 0) & (fates.status == Status.OK)
        wanted = _needs_tangents(question, leg, signs, notes, clock) & ~is_nudged & ~is_probed
        kinds = wanted * np.where(signs.may_be_torus | (kind == 2), 2, 1)
        for later, setup in enumerate(self.setups):
            if len(lanes := np.flatnonzero(goes_on & (kinds == later))):
                (part, own, times), seen = take(((flight, leg, clock), (signs, notes)), lanes)
                part, is_new = with_tangents(setup, part, own), later not in (0, kind)
                following = next_leg(question, setup, part, own, *seen, times, is_new)
                put(clock, lanes, times)
                self._send(later, which[lanes], following)

    def _nudge(
        self, which: np.ndarray, ended: Flight, leg: Leg, fates: Fates, is_stuck: np.ndarray
    ) -> np.ndarray:
        """Those on something unstable, and once those that a symmetric history may be holding on it."""
        wanders = np.isin(fates.regime, (Regime.QUASI_PERIODIC, Regime.CHAOTIC))
        chosen = wanders & has_twins(leg) & (self.nudges[which] == 0)
        chosen |= is_stuck & (self.nudges[which] < _MOST_NUDGES)
        share = _NUDGE_OF_A_TOTAL if self.question.conserves else NUDGE
        nudge(self.question.setup, ended, chosen, share * leg.scale(leg.final))
        self.nudges[which] += chosen
        return chosen

    def _judge_blowups(self, which: np.ndarray, ended: Flight, fates: Fates, clock: Clock) -> None:
        times = blowup_times(ended.lanes.motion)
        is_early = is_premature(ended.lanes.motion, clock.onset + clock.forcing.slowest)
        fates.status[is_early], times[is_early] = Reason.SEASONAL_OVERFLOW, np.nan
        if not len(lanes := np.flatnonzero(np.isfinite(times))):
            return

        def run(rtol: float) -> Flight:
            question, starts = self.question._replace(rtol=rtol), take(self.starts, which[lanes])
            flight = first_leg(question._replace(conserves=False), starts, 2 * times[lanes])[1]
            flight.lanes.motion.bound[:] = ended.lanes.motion.bound[:, lanes]
            return self.integrator.run(self.setups[0], flight)

        is_sure = np.isfinite(confirmed_blowups(run, self.question.rtol, times[lanes]))
        fates.status[lanes[is_sure]], fates.regime[lanes[is_sure]] = Status.OK, Regime.UNBOUNDED


def _needs_tangents(
    question: Question, leg: Leg, signs: Signs, notes: Notes, clock: Clock
) -> np.ndarray:
    """[solutions]: those that neither rest nor repeat, and those that do but have no roots or zero exponent to show."""
    is_cycle, has_stopped = notes.tightenings > 0, leg.is_whole & leg.has_stopped
    if not question.setup.system.is_autonomous:
        return signs.wanders | is_cycle | has_stopped | signs.follows
    return signs.wanders & ~is_cycle | has_stopped & (clock.legs > 2)
