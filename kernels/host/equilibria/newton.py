"""Newton's method for constant solutions, with tests that the states' units cannot affect."""

from functools import lru_cache, partial

import numpy as np

from ddesweep.kernels.batching import widths
from ddesweep.kernels.batching.compiling import Batched
from ddesweep.kernels.batching.devices import may_fuse
from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.equilibria import DETERMINED, Local, Refined, moved, refined
from ddesweep.kernels.compiled.roots.scales import fastest_rate, slowest_rate
from ddesweep.kernels.host.linearising import is_small, linearise
from ddesweep.kernels.host.strengths import strengths
from ddesweep.kernels.model.system import System

_ROUGHLY_DETERMINED = 1e-5  # of the slowest
_LINEAR = 0.1  # a Newton step across a fold or between sheets misses by half its length or more
_ROUNDING = 1e-13  # of a state


_step = Batched(Local.step, widths.POLYNOMIAL, fuses=True)


class _FusedLocal(Local):
    """NumPy takes several times as long to eliminate in small matrices."""

    def step(self, change: np.ndarray, state: np.ndarray) -> np.ndarray:
        return _step(Local(*self), change, state)


def local(system: System, state: np.ndarray, parameters: np.ndarray) -> Local:
    """At `state` [n, lanes] and `parameters` [p, lanes]."""
    kind = _FusedLocal if system.compiles and is_small(system) and may_fuse() else Local
    return kind.of(linearise(system)(state, parameters))


def residual_at(system: System, state: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """[n, lanes]: the right sides at a constant state."""
    sides = system.rates(np, [state] * len(system.pattern), parameters)
    return np.stack([np.broadcast_to(side, state.shape[1:]) for side in sides])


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


def is_on_one_sheet(
    system: System, state: np.ndarray, parameters: np.ndarray, near: Local, start: np.ndarray
) -> np.ndarray:
    """[lanes]: whether the equations are nearly linear from the equilibrium `state` to `start`.

    A Newton step from `start`, with the Jacobian of `near`, must land near `state`. A state that
    hardly moves may miss by the curvature of the others' terms: then it misses by a quarter as much
    from halfway. Two sheets fail both ways, and neither units nor offsets affect this.
    """
    probes = np.hstack([start, (start + state) / 2])  # both at once, since calls are what costs
    twice, at, near = take((state, parameters, near), np.tile(np.arange(state.shape[1]), 2))
    whole, half = np.hsplit(probes + near.step(residual_at(system, probes, at), twice) - twice, 2)
    is_linear = np.abs(whole) <= _LINEAR * np.abs(start - state) + _ROUNDING * np.abs(state)
    return np.all(is_linear | (np.abs(whole - 4 * half) <= _LINEAR * np.abs(whole)), axis=0)


def settled(
    system: System, guess: np.ndarray, parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The states to which a few steps take many good guesses, and whether each is a determined equilibrium."""
    if not (system.compiles and is_small(system)):
        state, near, _ = corrected(system, guess, parameters, 4)
        return state, near.solved & is_determined(system, state, parameters, near)
    state, solved, is_sharp = _refined(system)(guess, parameters)
    if len(lanes := np.flatnonzero(solved & ~is_sharp)):
        own = take((state, parameters), lanes)
        solved[lanes] = is_determined(system, *own, local(system, *own))
    return state, solved


@lru_cache(maxsize=64)
def _refined(system: System) -> Batched[Refined]:
    return Batched(partial(refined, system), widths.derivatives(len(system.states)), fuses=True)


def is_determined(
    system: System, state: np.ndarray, parameters: np.ndarray, here: Local
) -> np.ndarray:
    """[lanes]: whether rounding leaves the linearisation intact. At a multiple equilibrium it does not."""
    blur = here.blur(state)
    determined = np.all(blur <= DETERMINED * np.abs(state), axis=0)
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
            & (fastest_rate(strength + change / DETERMINED) <= 3 * fastest)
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
