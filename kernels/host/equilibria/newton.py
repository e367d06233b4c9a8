"""Newton's method for constant solutions, with tests that the states' units cannot affect."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.elementary import EPSILON
from ddesweep.kernels.host.linear import solve
from ddesweep.kernels.host.linearising import linearise
from ddesweep.kernels.host.roots.scales import fastest_rate, slowest_rate
from ddesweep.kernels.host.strengths import strengths
from ddesweep.kernels.model.system import System

_ROUNDINGS = 4
_DETERMINED = 1e-10  # of the fastest rate
_ROUGHLY_DETERMINED = 1e-5  # of the slowest


class Local(NamedTuple):
    """The equations near a state."""

    residual: np.ndarray  # [n, lanes]; exactly zero where it is only rounding noise
    jacobian: np.ndarray  # [n, n, lanes]
    noise: np.ndarray  # [n, lanes]

    @property
    def solved(self) -> np.ndarray:
        """[lanes]: whether the state is an equilibrium, to rounding."""
        return np.all(self.residual == 0, axis=0)

    def step(self, change: np.ndarray, state: np.ndarray) -> np.ndarray:
        """The move that cancels `change` in the equations. The state's sizes only guide pivoting."""
        scale = np.where(state != 0, np.abs(state), 1.0)
        return scale * solve(self.jacobian * scale, -change)

    def blur(self, state: np.ndarray) -> np.ndarray:
        """[n, lanes]: about how far rounding alone moves the equilibrium."""
        # Uneven weights, so that the equations' errors do not cancel by symmetry.
        return np.abs(self.step(self.noise * np.cos(np.arange(len(state)))[:, None], state))


def local(system: System, state: np.ndarray, parameters: np.ndarray) -> Local:
    """At `state` [n, lanes] and `parameters` [p, lanes]."""
    residual, magnitude, matrices, _ = linearise(system)(state, parameters)
    noise = _ROUNDINGS * EPSILON * magnitude
    return Local(
        np.where((np.abs(residual) <= noise) & (noise < np.inf), 0.0, residual),
        matrices.sum(axis=0),
        noise,
    )


def residual_at(system: System, state: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """[n, lanes]: the right sides at a constant state."""
    sides = system.rates(np, [state] * len(system.pattern), parameters)
    return np.stack([np.broadcast_to(side, state.shape[1:]) for side in sides])


def moved(state: np.ndarray, step: np.ndarray) -> np.ndarray:
    """state + step, with zero where they all but cancel. If that is wrong, the next step mends it."""
    after = state + step
    return np.where(np.abs(after) < 1e-8 * np.abs(state), 0.0, after)


def corrected(
    system: System, state: np.ndarray, parameters: np.ndarray, steps: int = 7
) -> tuple[np.ndarray, Local, list[np.ndarray]]:
    """A good guess after plain Newton steps, the equations there, and the moves that were made."""
    near, moves = local(system, state, parameters), []
    for _ in range(steps):
        if np.all(near.solved | np.isnan(state[0])):
            break
        moves.append(near.step(near.residual, state))
        state = np.where(near.solved, state, moved(state, moves[-1]))
        near = local(system, state, parameters)
    return state, near, moves


def is_determined(
    system: System, state: np.ndarray, parameters: np.ndarray, here: Local
) -> np.ndarray:
    """[lanes]: whether rounding leaves the linearisation intact. At a multiple equilibrium it does not."""
    blur = here.blur(state)
    determined = np.all(blur <= _DETERMINED * np.abs(state), axis=0)
    doubtful = np.flatnonzero(~determined)
    if len(doubtful):
        state, blur, parameters = take((state, blur, parameters), doubtful)
        first, second = (linearise(system)(at, parameters).matrices for at in (state, state + blur))
        strength = strengths(system, state, parameters, first)
        change = np.abs(second - first).sum(0)
        fastest = fastest_rate(strength)
        blurred = slowest_rate(strength + change / _ROUGHLY_DETERMINED, fastest)
        determined[doubtful] = (
            np.isfinite(change).all(axis=(0, 1))
            & (fastest_rate(strength + change / _DETERMINED) <= 3 * fastest)
            & (blurred <= 3 * slowest_rate(strength, fastest))
        )
    return determined


def newton(
    system: System,
    start: np.ndarray,
    parameters: np.ndarray,
    per_capita: bool = False,
    logarithms: bool = False,
) -> np.ndarray:
    """Damped Newton's method from `start` [n, lanes]; NaN where it does not converge.

    A step is halved until it shortens the next Newton step. With `per_capita` it solves fᵢ/xᵢ = 0,
    which has no boundary equilibria. With `logarithms` the states keep their signs.
    """
    state, lanes = start.copy(), np.arange(start.shape[1])
    result = np.full_like(start, np.nan)
    for _ in range(120):
        here = local(system, state, parameters)
        result[:, lanes[here.solved]] = state[:, here.solved]
        if per_capita:
            here = here._replace(
                jacobian=here.jacobian
                - np.eye(len(state))[..., None]
                * np.nan_to_num(here.residual / state, posinf=0, neginf=0)
            )
        step = here.step(here.residual, state)
        scale = np.abs(state) + np.abs(step) + 1e-300
        size = np.abs(step / scale).max(axis=0)
        after = np.full_like(state, np.nan)
        for damping in 0.5 ** np.arange(30):
            trial = (
                np.where(state == 0, 0.0, state * np.exp(damping * step / state))
                if logarithms
                else moved(state, damping * step)
            )
            left = residual_at(system, trial, parameters) * (
                np.where(state == 0, 1.0, state / trial) if per_capita else 1.0
            )
            remaining = here.step(np.where(np.abs(left) <= 2 * here.noise, 0.0, left), state)
            # A state at zero that this step leaves there has no scale yet, and no say.
            shorter = (
                np.where(scale > 1e-300, np.abs(remaining / scale), 0.0).max(axis=0)
                <= (1 - damping / 4) * size
            )
            after = np.where(
                shorter & np.isfinite(left).all(axis=0) & np.isnan(after[0]), trial, after
            )
            if np.all(here.solved | ~np.isnan(after[0]) | ~np.isfinite(size)):
                break
        if not per_capita:  # a multiple equilibrium at zero is approached only slowly
            after[
                (np.abs(after) < 1e-13 * np.abs(start[:, lanes]))
                & (np.abs(state) >= 1e-13 * np.abs(start[:, lanes]))
            ] = 0.0
        # Products of such states underflow, and would pass as solved.
        after[np.abs(after) < 1e-150] = 0.0
        going = np.flatnonzero(~here.solved & np.isfinite(after).all(axis=0))
        if not len(going):
            break
        state, parameters, lanes = take((after, parameters, lanes), going)
    return result
