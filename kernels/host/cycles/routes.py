"""Follows orbits along straight routes in the parameters, until they arrive or end."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import put, take
from ddesweep.kernels.compiled.cycles.delayed_terms import read_lags
from ddesweep.kernels.compiled.cycles.scheme import Orbit
from ddesweep.kernels.compiled.derivatives import Ties, tied
from ddesweep.kernels.host.cycles.checking import LEAST_LOG, remeshed
from ddesweep.kernels.host.cycles.newton import solved
from ddesweep.kernels.host.cycles.profiles import as_states, distances, like, sizes
from ddesweep.kernels.model.expression import Node
from ddesweep.kernels.model.system import System
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Status

_CORRECTION = 0.2  # in swings: the most that Newton's method may move a guess
_CONTRACTION = 0.3
# A cycle is also one at a delay that is a whole period longer, and Newton's method would take that.
_LAG_STEP = 0.15
_MAX_STEPS = 400
_SHORTEST_STEP = 1e-9
_TOWARDS_THE_END = 0.75  # of the way that seems to be left
_SAME_END = 0.03  # of that way: two forecasts that agree this well are believed
_CHORDS_AHEAD = 10  # a vertex that is farther off may be made of rounding
_STALLED = 1e-5  # of the rest of the route
_MANY_FOLD = 4.0  # a parameter that changes more than this moves evenly in its logarithm


class Setting(NamedTuple):
    """What holds along every route."""

    system: System
    period: Node | None  # of the forcing
    ties: Ties
    positive: bool
    multipliers: int = 1  # that are wanted

    @property
    def forced(self) -> bool:
        """Whether the period is given."""
        return self.period is not None

    def at(self, orbit: Orbit, parameters: np.ndarray) -> Orbit:
        """`orbit` as a guess at other parameters."""
        period = (
            self.system.values(np, [self.period], parameters)[0] if self.period else orbit.period
        )
        return orbit._replace(parameters=parameters, period=period)

    def between(self, start: np.ndarray, target: np.ndarray, share: np.ndarray) -> np.ndarray:
        """[p, lanes]. A tied parameter keeps to its expression, or joins it if `start` does not."""
        ratio = target / start
        geometric = (
            (ratio > 0) & (ratio < np.inf) & (np.abs(np.log(np.abs(ratio))) > np.log(_MANY_FOLD))
        )
        straight = np.where(
            geometric, start * np.abs(ratio) ** share, start + share * (target - start)
        )
        first, now = (
            np.reshape(
                np.broadcast_arrays(*tied(self.system, self.ties, np, each, {})), start.shape
            )
            for each in (start, straight)
        )
        joining = now + (1 - share) * (start - first)
        return np.where(share == 1, target, np.where(np.isfinite(joining), joining, straight))


class Corrected(NamedTuple):
    """Orbits after Newton's method."""

    orbit: Orbit
    scale: np.ndarray  # [n, lanes]
    contraction: np.ndarray  # [lanes]; infinite where it failed


def corrected_alone(setting: Setting, guess: Orbit) -> Corrected:
    """One lane, on a mesh of its own."""
    meshed = remeshed(setting.system, guess)
    if found := meshed and solved(setting.system, setting.forced, meshed):
        return Corrected(found.orbit, found.scale, np.array([found.contraction]))
    return Corrected(guess, np.ones(guess.logs.shape), np.array([np.inf]))


def out_of_range(setting: Setting, orbit: Orbit, scale: np.ndarray) -> np.ndarray:
    """[lanes]: the status of an orbit that is negative in a positive model, or that dips too low for a float."""
    lows, own = orbit.values.min(axis=(1, 2)), setting.system.own_states
    negative = np.any((as_states(orbit, lows) < -1e-7 * scale)[:own], axis=0) & setting.positive
    underflow = np.any(orbit.logs & (lows < LEAST_LOG), axis=0)
    return np.select([negative, underflow], [Status.NO_CYCLE, Status.UNDERFLOW], Status.OK)


def follow(
    setting: Setting,
    correct: Callable[[Setting, Orbit], Corrected],
    start: Orbit,
    target: np.ndarray,
) -> tuple[Orbit, np.ndarray]:
    """The orbits at `target` [p, lanes], and a status. With several lanes, `correct` must keep their meshes.

    At a fold and at a Hopf point alike, the share of the route is a parabola in the orbit's arclength.
    Its vertex tells where the solution ends, and its slope predicts the next orbit.
    """
    count = target.shape[1]
    here, before = (take(start, np.arange(count)) for _ in range(2))
    status, length, end = np.full(count, Status.PENDING), np.ones(count), np.full(count, np.inf)
    done, chord, pace, bend, gained = np.zeros((5, count))
    for _ in range(_MAX_STEPS):
        if not len(lanes := np.flatnonzero(status == Status.PENDING)):
            break
        near, behind = take((here, before), lanes)
        share = np.minimum(done + length, 1.0)[lanes]
        guess = setting.at(
            near, setting.between(start.parameters[:, lanes], target[:, lanes], share)
        )
        taken = share - done[lanes]
        slope = (pace + bend * chord / 2)[lanes]
        ahead = 2 * taken / (slope + np.sqrt(np.maximum(slope**2 + 2 * bend[lanes] * taken, 0)))
        ratio = np.where((chord[lanes] > 0) & (slope > 0), ahead / chord[lanes], 0.0)
        if not setting.forced:
            guess = guess._replace(period=near.period * (near.period / behind.period) ** ratio)
        lag = np.abs(read_lags(setting.system, guess) - read_lags(setting.system, near))
        if np.any(hasty := (lag := lag.max(axis=0, initial=0)) > _LAG_STEP):
            length[lanes[hasty]] = (taken * np.maximum(0.9 * _LAG_STEP / lag, 0.2))[hasty]
            continue
        guess = guess._replace(
            values=near.values + ratio * (near.values - like(behind, near).values)
        )
        there, scale, contraction = correct(setting, guess)
        if setting.forced:  # its swing may start from nothing, so its size is the measure
            earlier = sizes(like(near, there))
            scale = np.where(earlier > 0, np.maximum(scale, earlier), np.inf)
        moved, corrected, previous = (
            distances(
                like(a, there).values - like(b, there).values,
                np.log(a.period / b.period) * (not setting.forced),
                there,
                scale,
            )
            for a, b in ((there, near), (there, guess), (near, behind))
        )
        strain = np.nan_to_num(
            np.maximum(corrected / _CORRECTION, contraction / _CONTRACTION), nan=np.inf
        )
        length[lanes] = taken * np.clip(
            0.7 / (strain + 1e-9), 0.25, np.where(strain <= 1, 3.0, 0.6)
        )
        status[lanes[length[lanes] < _SHORTEST_STEP]] = Reason.CYCLE_NOT_CONVERGED
        if not len(good := np.flatnonzero(strain <= 1)):
            continue
        lanes, (share, taken, moved, previous) = (
            lanes[good],
            take((share, taken, moved, previous), good),
        )
        pace[lanes] = taken / moved
        curving = 2 * (pace[lanes] - gained[lanes] / previous) / (moved + previous)
        bend[lanes] = np.where((previous > 1e-6) & (moved > 1e-6), curving, 0.0)
        done[lanes], chord[lanes], gained[lanes] = share, moved, taken
        slope = np.maximum(pace + bend * chord / 2, 0.1 * pace)[lanes]
        left = np.where(bend[lanes] < 0, slope**2 / (-2 * bend[lanes]), np.inf)
        short = (share + 1.3 * left < 1) & (slope < -bend[lanes] * _CHORDS_AHEAD * moved)
        ended = short & (
            (np.abs(share + left - end[lanes]) < _SAME_END * left) | (left < _STALLED * (1 - share))
        )
        end[lanes] = share + left
        length[lanes] = np.minimum(length[lanes], _TOWARDS_THE_END * left)
        if count == 1:
            before, here = near, there
        else:
            put((before, here), lanes, take((near, there), good))
        beyond = out_of_range(setting, *take((there, scale), good))
        status[lanes] = np.select(
            [ended, beyond != Status.OK, share == 1],
            [Status.NO_CYCLE, beyond, Status.OK],
            Status.PENDING,
        )
    return here, np.where(status == Status.PENDING, Reason.CYCLE_NOT_CONVERGED, status)
