"""Continuation along one route, from the anchor to each lane's parameters."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import put, take
from ddesweep.kernels.batching.loops import select
from ddesweep.kernels.host.equilibria.anchor import Branch
from ddesweep.kernels.host.equilibria.newton import (
    Local,
    corrected,
    is_determined,
    is_on_one_sheet,
    local,
    residual_at,
)
from ddesweep.kernels.host.equilibria.singularities import Pole, fold_ahead, pole_ahead
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Status

_MAX_STEPS = 1000
_SHORTEST_STEP = 1e-10
_SHORT_STEP = 1e-3  # only after one of these can a pole or a fold be near
_CROSSING_STEP = 1e-4
_NUDGE = 1e-7


class Equilibria(NamedTuple):
    """The branch at each lane's parameters."""

    state: np.ndarray  # [n, lanes]; NaN unless the status is ok
    status: np.ndarray  # [lanes]


class _Position(NamedTuple):
    done: np.ndarray  # the share of the path behind it
    state: np.ndarray
    guess: np.ndarray
    tangent: np.ndarray  # d (state − guess) / d share
    blur: np.ndarray
    orientation: np.ndarray  # the sign of the Jacobian's determinant


class Route:
    """Straight in the parameters or, if `geometric`, in their logarithms.

    It follows the state's offset from the guess, so a guess that is an exact formula takes one step.
    """

    def __init__(self, branch: Branch, target: np.ndarray, geometric: bool) -> None:
        self.branch, self.system = branch, branch.system
        self.target, self.geometric = target, geometric
        used = self.system.coefficient_names.union(*(node.names() for node in branch.guess))
        changed = np.any(target != branch.parameters, axis=1)
        self.moving = [
            i for i, name in enumerate(self.system.parameters) if name in used and changed[i]
        ]

    def is_curved(self) -> np.ndarray:
        """[lanes]: whether the route in logarithms is not the straight one."""
        start, end = self.branch.parameters[self.moving], self.target[self.moving]
        moves = start != end
        return (moves.sum(axis=0) > 1) & np.any(moves & (start * end > 0), axis=0)

    def follow(self, at_pole: int) -> Equilibria:
        """The branch at the route's end. A lane where it is infinite gets the status `at_pole`."""
        target, count = self.target, self.target.shape[1]
        lanes, length = np.arange(count), np.ones(count)
        state, anchor = take(
            (self.branch.state, local(self.system, self.branch.state, self.branch.parameters)),
            0 * lanes,
        )
        result = Equilibria(
            np.full_like(state, np.nan), np.full(count, Reason.SINGULAR_EQUILIBRIUM, np.int8)
        )
        if not self.moving:
            self._arrive(result, lanes, target, state, anchor)
            return result
        here = self._position(
            target, np.zeros(count), self._parameters(target, np.zeros(count)), state, anchor
        )
        fold = np.full(count, np.nan)  # the share at which the last step foresaw one
        for _ in range(_MAX_STEPS):
            if self.branch.on_step:
                self.branch.on_step()
            there, near, strain = self._step(here, target, np.minimum(here.done + length, 1.0))
            accepted, taken = strain <= 1, there.done - here.done
            length = taken * np.clip(np.nan_to_num(0.8 / strain, nan=0.0), 0.25, 3.0)
            stuck = (length < _SHORTEST_STEP) & ~accepted
            # Stuck at the very end, the branch is singular there, but has not ended.
            result.status[lanes[stuck & (here.done < 1 - 1e-8)]] = Status.NO_EQUILIBRIUM
            onward = accepted & (there.done < 1) & (taken < _SHORT_STEP)
            if onward.any():
                ahead = np.where(onward, fold_ahead(here.tangent, there.tangent, taken), np.nan)
                folds = (np.abs(there.done + ahead - fold) < 0.01 * ahead) & (fold + 10 * ahead < 1)
                fold = np.where(accepted, there.done + ahead, fold)
                result.status[lanes[folds]] = Status.NO_EQUILIBRIUM
                before, after = ((at.state - at.guess) / at.tangent for at in (here, there))
                pole = pole_ahead(before, after, taken)
                leaps = np.flatnonzero(onward & np.isfinite(pole.distance))
                if len(leaps):
                    *beyond, landed, infinite = self._leap(*take((there, target, pole), leaps))
                    put((there, near), leaps[landed], take(tuple(beyond), landed))
                    result.status[lanes[leaps[infinite]]], stuck[leaps[infinite]] = at_pole, True
                stuck |= folds
            here = select(accepted, there, here)
            arrived = here.done == 1
            if arrived.any():
                self._arrive(result, *take((lanes, target, here.state, near), arrived))
            going = np.flatnonzero(~arrived & ~stuck)
            if not len(going):
                break
            here, lanes, target, length, fold = take((here, lanes, target, length, fold), going)
        else:
            result.status[lanes] = Reason.EQUILIBRIUM_NOT_REACHED
        return result

    def _arrive(
        self,
        result: Equilibria,
        lanes: np.ndarray,
        target: np.ndarray,
        state: np.ndarray,
        near: Local,
    ) -> None:
        exact = np.all(state == self._guess(target), axis=0)
        sound = exact | is_determined(self.system, state, target, near)
        result.state[:, lanes[sound]], result.status[lanes[sound]] = state[:, sound], Status.OK

    def _parameters(self, target: np.ndarray, share: np.ndarray) -> np.ndarray:
        parameters = target.copy()
        for i in self.moving:
            start, end = self.branch.parameters[i], target[i]
            between = start + share * (end - start)
            if self.geometric:  # so that a range of many decades takes few steps
                between = np.where(
                    start * end > 0, start * np.exp(share * np.log(end / start)), between
                )
            parameters[i] = np.where(share == 1, end, between)
        return parameters

    def _guess(self, parameters: np.ndarray) -> np.ndarray:
        return self.system.values(np, self.branch.guess, parameters)

    def _position(
        self,
        target: np.ndarray,
        share: np.ndarray,
        parameters: np.ndarray,
        state: np.ndarray,
        near: Local,
    ) -> _Position:
        """The tangent only steers, so a difference will do; it also has no trouble with √p at 0."""
        guess, nudge = self._guess(parameters), np.where(share < 0.5, _NUDGE, -_NUDGE)
        nearby = self._parameters(target, share + nudge)
        states = np.hstack([state + (self._guess(nearby) - guess), state])
        change, own = np.hsplit(
            residual_at(self.system, states, np.hstack([nearby, parameters])), 2
        )
        change = np.where(np.abs(change) <= 3 * near.noise, 0.0, change - own)
        orientation = np.linalg.slogdet(np.moveaxis(near.jacobian, -1, 0))[0]
        return _Position(
            share, state, guess, near.step(change, state) / nudge, near.blur(state), orientation
        )

    def _leap(
        self, here: _Position, target: np.ndarray, pole: Pole
    ) -> tuple[_Position, Local, np.ndarray, np.ndarray]:
        """The branch as far beyond a pole as it is now before it, or at the route's end if that is
        nearer. Also the lanes where it was found there, and those whose end is the pole itself."""
        share = np.minimum(here.done + 2 * pole.distance, 1.0)
        parameters, offset = self._parameters(target, share), here.state - here.guess
        left = 1 - (share - here.done) / pole.distance  # from 1 here to −1 as far beyond
        close, diverging = np.abs(left) < 0.1, pole.order > 0
        left = np.where(close, np.copysign(0.1, left), left)
        expected = np.where(
            diverging, offset / left**pole.order, offset + (share - here.done) * here.tangent
        )
        state, near, _ = corrected(self.system, self._guess(parameters) + expected, parameters)
        there = self._position(target, share, parameters, state, near)
        ratio = (state - there.guess) / expected
        fits = np.where(close, np.abs(ratio) > 0.5, np.abs(ratio - 1) < 0.3) | ~diverging
        finite = np.all((there.blur < 0.1 * np.abs(state)) | ~diverging, axis=0)
        return there, near, near.solved & fits.all(axis=0) & finite, close & near.solved & ~finite

    def _step(
        self, here: _Position, target: np.ndarray, share: np.ndarray
    ) -> tuple[_Position, Local, np.ndarray]:
        """The branch at `share`, and a strain that is at most 1 if the step can be trusted.

        Trust needs Newton's method to converge at once, and the tangents at both ends to agree
        with the chord in every state. A jump to another branch fails the second test. A change that
        is slight beside the state's size need not be straight, if both its ends are on one sheet.
        """
        length, parameters = share - here.done, self._parameters(target, share)
        guess = self._guess(parameters)
        state = length * here.tangent + np.where(
            here.state == here.guess, guess, here.state + (guess - here.guess)
        )
        state, near, moves = corrected(self.system, state, parameters)
        there = self._position(target, share, parameters, state, near)

        chord = (state - here.state) - (guess - here.guess)
        blur = np.fmin(here.blur, there.blur)
        noise = 10 * blur / _NUDGE * length  # of the tangents
        # A state that leaves or touches zero with no slope never looks straight, however short the step.
        touching = 1e-7 * np.abs(self.branch.state - state) + (here.state == 0) * np.abs(state)
        touching = np.where(length < 1e-4, touching, 0.0) + 1e-300
        slack = touching + noise + 1e-3 * np.minimum(np.abs(state), np.abs(here.state))
        # The part of that which an offset cannot inflate. The way behind it lets a step pass a kink.
        behind = 1e-5 * np.abs(here.state - self.branch.state)
        tight = np.minimum(slack, touching + 0.03 * np.abs(chord) + 1e3 * blur + behind)
        first, last = length * here.tangent - chord, length * there.tangent - chord
        strain, strict = (_strain(first, last, chord, each) for each in (slack, tight))
        if len(lanes := np.flatnonzero((strain <= 1) & (strict > 1) & near.solved)):
            is_alone = is_on_one_sheet(
                self.system, *take((state, parameters, near, state - chord), lanes)
            )
            strain[lanes[~is_alone]] = strict[lanes[~is_alone]]
        trusted = near.solved
        if len(moves) > 1:
            sizes = [np.max(np.abs(move) / (np.abs(chord) + slack), axis=0) for move in moves[:2]]
            trusted &= sizes[1] <= 0.25 * sizes[0] + 1e-6
        # Two branches that nearly touch look from afar as if they crossed, so a crossing is taken slowly.
        exact = np.all((state == guess) & (here.state == here.guess), axis=0)
        hasty = (here.orientation * there.orientation < 0) & (length > _CROSSING_STEP) & ~exact
        return there, near, np.where(trusted & ~hasty, strain, np.inf)


def _strain(
    first: np.ndarray, last: np.ndarray, chord: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """[lanes]: how far the tangents at a step's ends stray from its `chord`, as a share of what is allowed."""
    bend = np.maximum(np.abs(first), np.abs(last)) / (0.3 * np.abs(chord) + slack)
    twist = np.sqrt(np.abs(first + last) / (0.03 * np.abs(chord) + slack))
    return np.maximum(bend, twist).max(axis=0)
