"""Follows a curve of solutions round its folds, by pseudo-arclength.

A point has k + 1 coordinates for k equations. First come the states, tamed, and then the places of the
free parameters, from 0 to 1.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from ddesweep.kernels.batching.lanes import joined, take
from ddesweep.kernels.compiled.linear import solve
from ddesweep.kernels.host.equilibria.anchor import Branch
from ddesweep.kernels.host.linearising import linearise
from ddesweep.kernels.status import End

_E_FOLD = 0.2  # the length of a step that multiplies every state by e
_LARGEST_TURN = 0.15  # radians in one step
_SHORTEST_STEP = 1e-10
# Two curves that nearly touch look from afar as if they crossed, so a crossing is taken this slowly.
CROSSING_STEP = 1e-5
_MAX_STEPS = 5000
_FAR_OUT = 1e14  # times a state's unit
_PROBED_SIZES = 10.0 ** np.arange(-30, 31)
_SLIGHT = 0.3  # of a state's size: units that come from that size would be too coarse for less
_PROBED_APART = 12  # states


class Arc(NamedTuple):
    """Points in order along a curve."""

    points: np.ndarray  # [k + 1, points]
    tangents: np.ndarray
    sign: np.ndarray  # of the determinant, bordered by the tangent: it changes at a branch point
    log_size: np.ndarray  # of the same

    def backwards(self) -> "Arc":
        """The same curve."""
        points, tangents, sign, log_size = take(self, slice(None, None, -1))
        return Arc(points, -tangents, -sign, log_size)

    @property
    def lengths(self) -> np.ndarray:
        """[points]: from the first."""
        return np.append(0, np.cumsum(np.linalg.norm(np.diff(self.points), axis=0)))

    def spline(self) -> CubicHermiteSpline:
        """In `lengths`."""
        return CubicHermiteSpline(self.lengths, self.points, self.tangents, axis=1)

    def passes(self, point: np.ndarray) -> bool:
        """Whether it runs through `point` [k + 1, 1]."""
        starts, chords = self.points[:, :-1], np.diff(self.points)
        squares = (chords**2).sum(axis=0)
        shares = (((point - starts) * chords).sum(axis=0) / squares).clip(0, 1)
        gaps = np.linalg.norm(starts + shares * chords - point, axis=0)
        return bool(np.any(gaps < 0.03 * np.sqrt(squares) + 1e-9))


class Units(NamedTuple):
    """How each state is measured along a curve. Both arrays are [n, 1]."""

    size: np.ndarray
    origin: np.ndarray  # zero, unless all that happens to the state is slight beside its offset


class Curve(ABC):
    """Equations for the states of `branch`, in `units`, and for some free parameters."""

    longest_step = 0.025

    def __init__(self, branch: Branch, units: Units) -> None:
        self.branch, self.system, self.units = branch, branch.system, units
        self.size = len(units.size)
        self._shift = np.arcsinh(units.origin / units.size)  # keeps a state's sign and its zero
        self.weight = _E_FOLD / np.sqrt(self.size)

    @abstractmethod
    def equations(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual [k, lanes], zero where it is rounding noise, and its Jacobian [k, k + 1, lanes]."""

    def tamed(self, state: np.ndarray) -> np.ndarray:
        """The coordinates of `state` [n, lanes]: even near its origin, and logarithmic far from it."""
        return self.weight * (
            np.arcsinh((state - self.units.origin) / self.units.size) + self._shift
        )

    def state(self, points: np.ndarray) -> np.ndarray:
        """[n, lanes]."""
        (size, origin), tamed = self.units, points[: self.size]
        return np.where(tamed == 0, 0.0, origin + size * np.sinh(tamed / self.weight - self._shift))

    def stretching(self, points: np.ndarray) -> np.ndarray:
        """[n, lanes]: the derivative of `state`."""
        return (
            self.units.size * np.cosh(points[: self.size] / self.weight - self._shift) / self.weight
        )

    def corrected(self, guess: np.ndarray, normal: np.ndarray, steps: int = 8) -> Arc:
        """The solutions in the planes through `guess` at right angles to `normal`; NaN where Newton's method fails."""
        points, length = guess, np.full(guess.shape[1], np.inf)
        for _ in range(steps):
            residual, jacobian = self.equations(points)
            bordered = np.concatenate([jacobian, normal[None]])
            done = np.all(residual == 0, axis=0) | (length < 1e-13)
            if np.all(done | np.isnan(length)):
                break
            step = np.where(done, 0.0, solve(bordered, np.vstack([residual, 0 * residual[:1]])))
            length, points = np.abs(step).max(axis=0), points - step * (np.abs(normal) < 1)
            points[: self.size][np.abs(points[: self.size]) < 1e-14 * self.weight] = 0.0
        tangents = solve(bordered, np.eye(len(points))[:, -1:] + 0 * points)
        bordered[-1] = tangents = tangents / np.linalg.norm(tangents, axis=0)
        sign, log_size = np.linalg.slogdet(np.moveaxis(np.nan_to_num(bordered), -1, 0))
        return Arc(np.where(done, points, np.nan), tangents, sign, log_size)

    def whole(self, start: Arc) -> tuple[Arc, End, End]:
        """The curve through one point, and why it stops at each end."""
        onward, last = self.traced(start)
        if last == End.CLOSED:
            return onward, last, last
        back, first = self.traced(start.backwards())
        return joined([back.backwards(), take(onward, slice(1, None))]), first, last

    def traced(self, start: Arc, length: float = 0.0037) -> tuple[Arc, End]:
        """From one point along its tangent."""
        trail, end = [start], End.OVERFLOW
        for _ in range(_MAX_STEPS):
            here = trail[-1]
            there, strain, ending = self._step(here, length)
            if strain <= 1 and len(trail) > 3 and joined([here, there]).passes(start.points):
                there, ending = start, End.CLOSED
            if strain <= 1 and np.abs(there.points - here.points).max() > 1e-13:
                trail.append(there)
            length = min(length * np.clip(0.8 / (strain + 1e-9), 0.27, 1.9), self.longest_step)
            if (strain <= 1 and ending is not None) or length < _SHORTEST_STEP:
                end = End.UNRESOLVED if ending is None or strain > 1 else ending
                break
        return joined(trail), end

    def _step(self, here: Arc, length: float) -> tuple[Arc, float, End | None]:
        """The next point, a strain that is at most 1 if it can be trusted, and whether it is the last."""
        guess, normal, ending = here.points + length * here.tangents, here.tangents, None
        places, edges = guess[self.size :, 0], guess[self.size :, 0].clip(0, 1)
        if np.any(places != edges):
            room = (edges - here.points[self.size :, 0]) / here.tangents[self.size :, 0]
            side = int(np.argmin(np.where(places != edges, room, np.inf)))
            if room[side] < 1e-13:
                return here, 0.0, End.EDGE
            guess, ending = here.points + room[side] * here.tangents, End.EDGE
            guess[self.size + side] = edges[side]
            normal = np.eye(len(guess))[:, [self.size + side]] * np.sign(normal)
        there = self.corrected(guess, normal)
        chord = there.points - here.points
        span = np.linalg.norm(chord)
        turn = max(np.linalg.norm(chord / span - at.tangents) for at in (here, there))
        negative = self.branch.positive and there.points[: self.system.own_states].min() < 0
        hasty = (negative or here.sign != there.sign) and span > CROSSING_STEP
        if ending and 0 < span <= CROSSING_STEP and not negative:  # the edge may be singular
            return there._replace(tangents=here.tangents, sign=here.sign), 0.0, ending
        if hasty or np.isnan(turn) or np.any(np.abs(there.points[self.size :] - 0.5) > 0.5):
            return there, np.inf, None
        if negative:
            below = there.points[: self.system.own_states, 0] < 0
            share = np.min((here.points / -chord)[: len(below), 0][below])
            there, ending = there._replace(points=here.points + share * chord), End.EXTINCTION
            there.points[: len(below)] = there.points[: len(below)].clip(0)
        elif np.abs(self.state(there.points) / self.units.size).max() > _FAR_OUT:
            ending = End.UNBOUNDED
        return there, float(2 * turn / _LARGEST_TURN), ending


def state_units(branch: Branch, states: np.ndarray, parameters: np.ndarray) -> Units:
    """Choose units from equilibria `states` [n, k] at `parameters` [p, k].

    A state that is zero in all of them takes its reach: the shift that changes the Jacobian's
    determinant by half. If both its reach and its variation are slight beside its size, as a
    temperature's may be in kelvin, it is measured from its middle value.
    """
    typical = np.array([np.median(row[row > 0]) if row.any() else 0.0 for row in np.abs(states)])
    middle, zero = states.shape[1] // 2, np.flatnonzero(typical == 0)
    state, at = states[:, [middle]], parameters[:, [middle] * (1 + len(_PROBED_SIZES))]
    variation, reach = np.ptp(states, axis=1), np.zeros(len(state))
    for group in (zero, np.flatnonzero(variation < _SLIGHT * typical)):
        for probed in group[:, None] if len(group) <= _PROBED_APART else [group]:
            shifts = np.isin(np.arange(len(state)), probed)[:, None] * np.append(0, _PROBED_SIZES)
            jacobians = linearise(branch.system)(state + shifts, at).matrices.sum(axis=0)
            sign, size = np.linalg.slogdet(np.moveaxis(np.nan_to_num(jacobians), -1, 0))
            changed = ~(np.abs(sign * sign[0] * np.exp(size - size[0]) - 1) < 0.5)[1:]
            reach[probed] = _PROBED_SIZES[np.argmax(changed)] if changed.any() and sign[0] else 0.0
    is_offset = (reach > 0) & (reach < _SLIGHT * typical)
    origin = np.where(is_offset, np.median(states, axis=1), 0.0)
    typical = np.where(is_offset | (typical == 0), np.maximum(reach, variation / 2), typical)
    strength = np.abs(linearise(branch.system)(state, at[:, :1]).matrices[..., 0]).sum(axis=0)
    for _ in zero:  # one that enters linearly is measured by what it balances
        terms = (strength * typical).max(axis=1, keepdims=True)
        balanced = np.where((strength > 0) & (terms > 0), terms / strength, np.inf).min(axis=0)
        typical = np.where((typical == 0) & (balanced < np.inf), balanced, typical)
    return Units(0.1 * np.where(typical > 0, typical, 1.0)[:, None], origin[:, None])
