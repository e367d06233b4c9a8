"""What one leg of a solution has shown, and how the next one begins."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.integration.logarithms import logged
from ddesweep.kernels.compiled.integration.types import (
    POWERS,
    Controls,
    Lanes,
    Phase,
    Section,
    Segment,
    Setup,
)
from ddesweep.kernels.host.simulation.drifting import trends_of
from ddesweep.kernels.host.simulation.flights import Flight, lengths_of, no_rows, ragged
from ddesweep.kernels.host.simulation.lasting import Forcing
from ddesweep.kernels.host.simulation.outcomes import exponents_of, has_trend, longest_delays
from ddesweep.kernels.host.simulation.starting import NEGLIGIBLE_UNIT, blank_growth, blank_summary

FEWEST_STEPS = 100  # in a leg
NUDGE = 2e-3  # of the swing
_FADED, _GONE = 1e-2, 1e-7  # of a state's largest size
_STILL = 1e-6  # of its size
_NOISE = 1e-10  # of its largest size, in a state that can change sign
_LIVELY = 0.1  # of the widest swing
# A state's scale is at most this many times the range that it has covered, so that an offset hides no
# motion. It is at least this share of its size, under which the tightest tolerance shows only noise.
_RANGES_IN_A_SCALE, _LEAST_SCALE = 100, 3e-3
MOST_TANGENTS = 3


class Leg(NamedTuple):
    """Arrays end in [solutions]."""

    began: np.ndarray  # when its window did
    length: np.ndarray  # of that window, as far as it came
    is_whole: np.ndarray
    longest: np.ndarray  # delay
    forcing: Forcing
    is_creeping: (
        np.ndarray
    )  # a state moves steadily one way, and the equations do not let that last
    low: np.ndarray  # [4, n, solutions]: over each quarter
    high: np.ndarray
    mean: np.ndarray  # [n, solutions], as are the next seven
    size: np.ndarray
    final: np.ndarray
    largest: np.ndarray  # since t = 0
    travel: np.ndarray  # the range since then
    is_running: np.ndarray  # it moves on without end, as a phase does
    is_gone: np.ndarray  # it has all but died out, and is not coming back
    drift: np.ndarray  # the mean rate of one that is running, and otherwise 0
    stretch: (
        np.ndarray
    )  # [3, 3, solutions]: exponents times `length`, over the window and each half

    @property
    def swing(self) -> np.ndarray:
        """[n, solutions]: each range as a share of the size; 0 for a state that is running or gone."""
        whole = self.high.max(axis=0) - self.low.min(axis=0)
        return np.where(self.is_running | self.is_gone, 0.0, whole / (self.size + 1e-300))

    @property
    def is_covered(self) -> np.ndarray:
        """[solutions]: whether each quarter holds the longest delay and the forcing's slowest period."""
        return self.length >= 4 * np.maximum(self.longest, self.forcing.slowest)

    @property
    def has_stopped(self) -> np.ndarray:
        """[solutions]: whether nothing has moved in the last quarter, and that is a whole delay."""
        is_still = (self.high[-1] - self.low[-1] <= _STILL * self.scale(self.final)) | self.is_gone
        return is_still.all(axis=0) & (self.length >= 4 * self.longest)

    @property
    def bias(self) -> np.ndarray:
        """[solutions]: a bound on what the forcing's seasons add to the first stretch.

        The average over each half of the window is at least eight times as far out as that over the whole.
        """
        gap = np.abs(self.stretch[1:, 0] - self.stretch[0, 0]).max(axis=0)
        return np.where(self.forcing.slowest > 0, gap, 0.0)

    @property
    def around(self) -> np.ndarray:
        """[2, n, solutions]: the corners of a box that holds the leg, and has some width in every state."""
        low, high = self.low.min(axis=0), self.high.max(axis=0)
        return np.stack([low, high + 0.1 * np.where(self.largest > 0, self.scale(self.largest), 1)])

    def scale(self, state: np.ndarray) -> np.ndarray:
        """[n, solutions]: the size of `state`, less what is only an offset."""
        size = np.abs(state)
        return np.clip(_RANGES_IN_A_SCALE * self.travel, _LEAST_SCALE * size, size)

    @property
    def is_fading(self) -> np.ndarray:
        """[n, solutions]: whether a state is gone, or far down and still falling."""
        falls = np.all(np.diff(np.maximum(np.abs(self.low), np.abs(self.high)), axis=0) < 0, axis=0)
        return self.is_gone | falls & (np.abs(self.final) < _FADED * self.largest)

    def extent(self, quarters: int) -> tuple[np.ndarray, ...]:
        """The minimum and the maximum over the last `quarters`, and the mean."""
        parts = self.low[-quarters:].min(axis=0), self.high[-quarters:].max(axis=0), self.mean
        return tuple(np.where(self.is_gone, 0.0, part) for part in parts)


def leg_of(setup: Setup, start: np.ndarray, ended: Flight, forcing: Forcing) -> Leg:
    """Sum up the leg that has `ended`. It began at the state and the time in `start` [n + 1, solutions]."""
    (motion, summary, growth), began = ended.lanes, ended.controls.transient
    final, length = motion.state[0], motion.time - began
    heights = np.nan_to_num(np.maximum(np.abs(summary.low), np.abs(summary.high)), posinf=0)
    is_floored = motion.floored & (forcing.slowest > 0)
    is_falling = np.all(heights[2:] <= heights[:2], axis=0)
    is_noise = (heights[2:].max(axis=0) <= _NOISE * motion.largest) & (not setup.positive)
    is_gone = (heights.max(axis=0) <= _GONE * motion.largest) & is_falling | is_noise
    # Held up by the integrator's floor, a population rises and falls with the seasons and no longer declines.
    is_gone |= is_floored & (heights.max(axis=0) <= _GONE * motion.largest)
    is_running, is_creeping = trends_of(setup.system, ended, is_gone)
    stretch = np.full((3, MOST_TANGENTS, len(length)), np.nan)
    stretch[:, : setup.tangents] = exponents_of(growth) * length
    if setup.switched:
        stretch[..., motion.switching.blinded > began] = np.nan
    return Leg(
        began,
        length,
        motion.phase == Phase.FINISHED,
        longest_delays(setup, ended),
        forcing,
        is_creeping,
        summary.low,
        summary.high,
        summary.integral / length,
        np.maximum(heights.max(axis=0), np.abs(final)),
        final,
        motion.largest,
        motion.most - motion.least,
        is_running,
        is_gone,
        np.where(is_running, (final - start[:-1]) / (motion.time - start[-1]), 0.0),
        stretch,
    )


def section_for(setup: Setup, leg: Leg, turn: np.ndarray) -> Section:
    """Near the mean of the first state that swings well, or else at a running state's mean rate.

    The level differs with each `turn` [solutions], so that a bump which only grazes it cannot do so again.
    """
    swing, lanes = np.nan_to_num(leg.swing, posinf=0, neginf=0), np.arange(len(turn))
    of_slope = leg.is_running.any(axis=0) & (swing.max(axis=0) < _STILL)
    state = np.where(of_slope, leg.is_running, swing >= _LIVELY * swing.max(axis=0)).argmax(axis=0)
    low, high, mean = (part[state, lanes] for part in leg.extent(4))
    level = mean + 0.2 * np.sin(2.4 * turn) * np.minimum(mean - low, high - mean)
    level = np.where(of_slope, leg.drift[state, lanes], level)
    stepped = np.where(np.isin(state, setup.logs), np.log(level), level)
    return Section(state.astype(np.int32), of_slope, level, stepped)


def continued(
    setup: Setup, ended: Flight, controls: Controls, section: Section, max_step: np.ndarray
) -> Flight:
    """The next leg, with nothing gathered yet."""
    motion, _, growth = ended.lanes
    size, count = motion.largest.shape
    max_step = np.minimum(max_step, (controls.t_end - motion.time) / FEWEST_STEPS)
    kinks = np.vstack([ended.inputs.kinks[:-2], controls.transient, controls.t_end])
    motion = motion._replace(
        step=np.minimum(motion.step, max_step),
        attempts=0 * motion.attempts,
        stiff_attempts=0 * motion.attempts,
        phase=np.full_like(motion.phase, Phase.RUNNING),
    )
    growth = blank_growth(len(growth.alive), growth.since)._replace(alive=growth.alive)
    return Flight(
        controls,
        ended.inputs._replace(kinks=kinks, max_step=max_step, section=section),
        Lanes(motion, blank_summary(size, count), growth),
        ended.kept._replace(
            peaks=no_rows(count, setup.peak_length), trajectory=no_rows(count, size)
        ),
        ended.is_implicit,
    )


def with_tangents(setup: Setup, ended: Flight, leg: Leg, on_cycle: bool = False) -> Flight:
    """Give the solutions as many tangents as `setup` has. New ones are arbitrary straight lines in the states present.

    A population's tangent is relative to it unless it has a trend. `on_cycle`, only one that is gone has.
    """
    motion, summary, _ = ended.lanes
    size, count = motion.largest.shape
    if len(motion.state) == 1 + setup.tangents:
        return ended
    is_relative = np.isin(np.arange(size), setup.logs)[:, None] & ~(
        leg.is_gone if on_cycle else has_trend(ended)
    )
    unit = np.where(
        leg.is_gone,
        leg.largest,
        np.where(leg.is_running, np.abs(leg.drift) * motion.step, leg.size),
    )
    random = np.random.default_rng(0).normal(size=(2, setup.tangents, size, 1)) / np.sqrt(size)
    now, earlier = (
        np.concatenate([leg.final[None], each * np.where(is_relative, leg.final, unit)])
        for each in random
    )
    last, first = (logged(setup, each)[1:, setup.stored] for each in (now, earlier))
    rate = (last - first) / np.maximum(leg.longest, motion.step)

    def extended(starts: np.ndarray, old: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """[POWERS, v, stored, rows], from the `old` coefficients."""
        new = np.zeros((POWERS, 1 + setup.tangents, *old.shape[2:]))
        new[:, 0], new[1, 1:] = old[:, 0], rate[..., owners]
        new[0, 1:] = last[..., owners] + new[1, 1:] * (starts - motion.time[owners])
        return new

    lengths, rows = lengths_of(ended.kept.history), np.concatenate(ended.kept.history.tolist())
    old = rows[:, setup.head :].T.reshape(POWERS, len(motion.state), len(setup.stored), len(rows))
    new = extended(rows[:, 0], old, np.repeat(np.arange(count), lengths))
    rows = np.hstack([rows[:, : setup.head], new.reshape(-1, len(rows)).T])
    motion = motion._replace(
        state=now,
        slope=np.concatenate([motion.slope[:1], 0 * now[1:]]),
        latest=Segment(motion.latest.start, extended(*motion.latest, np.arange(count))),
        unit=np.where(unit > 0, unit, NEGLIGIBLE_UNIT),
        is_relative=is_relative,
        usual_step=motion.step.copy(),
        step_cap=motion.step.copy(),
    )
    if setup.switched:
        shift = np.zeros((len(now), 1, count))
        is_due = np.ones(count, bool)
        switching = motion.switching._replace(shift=shift, is_due=is_due)
        motion = motion._replace(switching=switching)
    lanes = Lanes(motion, summary, blank_growth(setup.tangents, motion.time))
    history = ragged(np.split(rows, np.cumsum(lengths)[:-1]))
    return ended._replace(lanes=lanes, kept=ended.kept._replace(history=history))


def nudge(setup: Setup, flight: Flight, which: np.ndarray, reach: np.ndarray) -> None:
    """Perturb each state of those solutions by its own part of `reach` [n, solutions]."""
    motion = flight.lanes.motion
    shares = np.cos(1 + 2.4 * np.arange(len(motion.largest)))[:, None]
    motion.state[0][:, which] += shares * reach[:, which]
    if setup.switched:
        motion.switching.is_due[which] = True


def has_twins(leg: Leg) -> np.ndarray:
    """[solutions]: whether two states have been equal or opposite, as a symmetric history keeps them."""
    order = np.argsort(np.abs(leg.final), axis=0)
    final, size = (
        np.take_along_axis(np.abs(each), order, axis=0) for each in (leg.final, leg.size)
    )
    gaps = np.maximum(np.diff(final, axis=0), np.abs(np.diff(size, axis=0)))
    is_moving = np.take_along_axis((leg.swing > _STILL) | leg.is_running, order, axis=0)
    return np.any((gaps < _NOISE * size[1:]) & is_moving[1:], axis=0)
