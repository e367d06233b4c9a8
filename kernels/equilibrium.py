"""Equilibria on one branch.

The model's guess fixes the branch at one set of parameters, the anchor. Every other point is
reached from there by continuation, so its answer does not depend on the grid around it.
"""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching import put, take
from ddesweep.kernels.derivatives import linearise
from ddesweep.kernels.linear import solve
from ddesweep.kernels.model.expression import Node
from ddesweep.kernels.model.system import System
from ddesweep.kernels.status import Status

_TOLERANCE = 1e-11  # of the last Newton step, after which the error is about its square
_MAX_STEPS = 600
_SHORTEST_STEP = 1e-10
_LANES = 8192


class Branch(NamedTuple):
    """One equilibrium, from which the others are followed."""

    system: System
    guess: tuple[Node, ...]
    positive: bool
    parameters: np.ndarray  # [p, 1]
    state: np.ndarray  # [n, 1]
    unit: np.ndarray  # [n, 1]: a typical size of each state


class Equilibria(NamedTuple):
    """The branch at each lane's parameters."""

    state: np.ndarray  # [n, lanes]; NaN unless the status is ok
    status: np.ndarray  # [lanes]


def newton(
    system: System, start: np.ndarray, parameters: np.ndarray, per_capita: bool = False
) -> np.ndarray:
    """Damped Newton's method from `start` [n, lanes]; NaN where it does not converge.

    A step is halved until it shortens the next Newton step, a test that units do not affect.
    With `per_capita` it solves fᵢ/xᵢ = 0 in logarithms, which has no boundary equilibria.
    """
    state, unit = start.copy(), _units(start)
    result = np.full_like(start, np.nan)
    lanes = np.arange(start.shape[1])
    for _ in range(100):
        residual, matrices = linearise(system)(state, parameters)
        jacobian = matrices.sum(axis=0)
        if per_capita:
            jacobian -= np.eye(len(state))[..., None] * (residual / state)
        scale = np.abs(state) if per_capita else np.maximum(np.abs(state), unit)
        step = np.where(np.all(residual == 0, axis=0), 0.0, solve(jacobian * scale, -residual))
        size = np.abs(step).max(axis=0)
        done = size < _TOLERANCE
        result[:, lanes[done]] = (state + step * scale)[:, done]
        moved = np.full_like(state, np.nan)
        for damping in 0.5 ** np.arange(30):
            trial = state * np.exp(damping * step) if per_capita else state + damping * step * scale
            after = _residual(system, trial, parameters) * (state / trial if per_capita else 1.0)
            shorter = np.abs(solve(jacobian * scale, after)).max(axis=0) <= (1 - damping / 4) * size
            moved = np.where(shorter & np.isnan(moved[0]), trial, moved)
            if np.all(done | ~np.isnan(moved[0]) | ~np.isfinite(size)):
                break
        going = np.flatnonzero(~done & np.isfinite(moved).all(axis=0))
        if not len(going):
            break
        state, parameters, unit, lanes = take((moved, parameters, unit, lanes), going)
    return result


def find_branch(
    system: System, guess: tuple[Node, ...], positive: bool, candidates: np.ndarray
) -> Branch | None:
    """The branch that `guess` leads to, at the first of `candidates` [p, lanes] where it leads to any."""
    for parameters in (candidates[:, :1], candidates):
        start = system.values(np, guess, parameters)
        state = newton(system, start, parameters)
        if positive:
            # A guess with every species present asks for an equilibrium with every species present.
            lost = np.all(start > 0, axis=0) & ~np.all(state > 1e-9 * start, axis=0)
            if lost.any():
                interior = newton(system, np.abs(start), parameters, per_capita=True)
                state = np.where(lost & np.isfinite(interior[0]), interior, state)
        for lane in np.flatnonzero(np.isfinite(state).all(axis=0))[:1]:
            found = state[:, [lane]]
            found[np.abs(found) < 1e-14 * _units(start[:, [lane]])] = 0.0
            unit = _units(np.where(found != 0, found, start[:, [lane]]))
            return Branch(system, guess, positive, parameters[:, [lane]], found, unit)
    return None


def follow(branch: Branch, parameters: np.ndarray) -> Equilibria:
    """The branch at `parameters` [p, lanes]."""
    lanes = parameters.shape[1]
    result = Equilibria(np.full((len(branch.state), lanes), np.nan), np.empty(lanes, np.int8))
    for start in range(0, lanes, _LANES):
        part = np.arange(start, min(start + _LANES, lanes))
        put(result, part, _Path(branch, parameters[:, part], geometric=True).follow())
        # One route can leave the region where the branch exists while another stays inside.
        again = part[result.status[part] != Status.OK]
        if len(again):
            second = _Path(branch, parameters[:, again], geometric=False).follow()
            reached = second.status == Status.OK
            put(result, again[reached], take(second, np.flatnonzero(reached)))
    if branch.positive:
        negative = np.any(result.state < -1e-12 * branch.unit, axis=0)
        result.status[negative] = Status.NO_EQUILIBRIUM
        result.state[:] = np.where(negative, np.nan, np.maximum(result.state, 0.0))
    return result


def _units(state: np.ndarray) -> np.ndarray:
    """|state|, with the smallest other entry, or 1, in place of a zero."""
    size = np.abs(state)
    smallest = np.where(size > 0, size, np.inf).min(axis=0)
    return np.where(size > 0, size, np.where(np.isfinite(smallest), smallest, 1.0))


def _residual(system: System, state: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    sides = system.rates(np, [state] * len(system.pattern), parameters)
    return np.stack([np.broadcast_to(side, state.shape[1:]) for side in sides])


class _Position(NamedTuple):
    lanes: np.ndarray
    target: np.ndarray  # [p, lanes]
    done: np.ndarray  # the share of the path behind it
    state: np.ndarray
    offset: np.ndarray  # state − guess
    tangent: np.ndarray  # d offset / d share


class _Path:
    """Continuation from the anchor to each lane's parameters.

    It follows the state's offset from the guess, so a guess that is an exact formula takes one step.
    """

    def __init__(self, branch: Branch, target: np.ndarray, geometric: bool) -> None:
        self.branch, self.system, self.target, self.geometric = (
            branch,
            branch.system,
            target,
            geometric,
        )
        used = self.system.coefficient_names.union(*(node.names() for node in branch.guess))
        changed = np.any(target != branch.parameters, axis=1)
        self.moving = [
            i for i, name in enumerate(self.system.parameters) if name in used and changed[i]
        ]

    def follow(self) -> Equilibria:
        count = self.target.shape[1]
        state = np.repeat(self.branch.state, count, axis=1)
        if not self.moving:
            return Equilibria(state, np.full(count, Status.OK, np.int8))
        result = Equilibria(np.full_like(state, np.nan), np.full(count, Status.UNRESOLVED, np.int8))
        jacobian = linearise(self.system)(self.branch.state, self.branch.parameters).matrices.sum(
            axis=0
        )
        here = self._position(
            np.arange(count),
            self.target,
            np.zeros(count),
            state,
            np.repeat(jacobian, count, axis=2),
        )
        length = np.ones(count)
        for _ in range(_MAX_STEPS):
            there, strain = self._step(here, np.minimum(here.done + length, 1.0))
            accepted = strain <= 1
            length = (there.done - here.done) * np.clip(
                np.nan_to_num(0.8 / strain, nan=0.0), 0.25, 3.0
            )
            here = _Position(
                *(np.where(accepted, new, old) for new, old in zip(there, here, strict=True))
            )
            arrived, stuck = here.done == 1, (length < _SHORTEST_STEP) & ~accepted
            result.state[:, here.lanes[arrived]] = here.state[:, arrived]
            result.status[here.lanes[arrived]] = Status.OK
            # Stuck at the anchor or at the very end, it is singular there, but has not ended.
            ended = stuck & (here.done < 1 - 1e-8) & ((here.done > 0) | np.isfinite(jacobian).all())
            result.status[here.lanes[ended]] = Status.NO_EQUILIBRIUM
            going = np.flatnonzero(~arrived & ~stuck)
            if not len(going):
                break
            here, length = take((here, length), going)
        return result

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

    def _scale(self, state: np.ndarray) -> np.ndarray:
        return np.abs(state) + 1e-3 * self.branch.unit

    def _position(
        self,
        lanes: np.ndarray,
        target: np.ndarray,
        share: np.ndarray,
        state: np.ndarray,
        jacobian: np.ndarray,
    ) -> _Position:
        """The tangent only steers, so a difference will do; it also has no trouble with √p at 0."""
        parameters = self._parameters(target, share)
        offset = state - self._guess(parameters)
        nudge = np.where(share < 0.5, 1e-7, -1e-7)
        nearby = self._parameters(target, share + nudge)
        change = _residual(self.system, offset + self._guess(nearby), nearby) - _residual(
            self.system, state, parameters
        )
        scale = self._scale(state)
        tangent = scale * solve(jacobian * scale, -change) / nudge
        return _Position(lanes, target, share, state, offset, tangent)

    def _step(self, here: _Position, share: np.ndarray) -> tuple[_Position, np.ndarray]:
        """The branch at `share`, and a strain that is at most 1 if the step can be trusted.

        Trust needs Newton's method to contract at once, and the tangents at both ends to agree
        with the chord in every state. A jump to another branch fails the second test.
        """
        length = share - here.done
        parameters = self._parameters(here.target, share)
        state = here.offset + length * here.tangent + self._guess(parameters)
        size, contracting = np.full(len(share), np.inf), np.ones(len(share), bool)
        for _ in range(8):
            residual, matrices = linearise(self.system)(state, parameters)
            jacobian, scale = matrices.sum(axis=0), self._scale(state)
            step = np.where(np.all(residual == 0, axis=0), 0.0, solve(jacobian * scale, -residual))
            state = state + scale * step
            before, size = size, np.abs(step).max(axis=0)
            converged = size < np.where(share == 1, _TOLERANCE, 1e-8)
            contracting &= converged | (size < 0.5 * before)
            if np.all(converged | ~contracting):
                break
        there = self._position(here.lanes, here.target, share, state, jacobian)
        chord = there.offset - here.offset
        allowed = (
            0.3 * np.abs(chord)
            + 1e-3 * np.minimum(np.abs(state), np.abs(here.state))
            + 1e-7 * self.branch.unit
        )
        mismatch = np.maximum(
            np.abs(length * here.tangent - chord), np.abs(length * there.tangent - chord)
        )
        return there, np.where(converged & contracting, (mismatch / allowed).max(axis=0), np.inf)
