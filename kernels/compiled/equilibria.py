"""A Newton step towards a constant solution, with tests that the states' units cannot affect."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from ddesweep.kernels.batching.loops import namespace, select
from ddesweep.kernels.compiled.derivatives import FirstOrder, first_order
from ddesweep.kernels.compiled.elementary import EPSILON
from ddesweep.kernels.compiled.linear import solve
from ddesweep.kernels.model.system import System
from ddesweep.kernels.shapes import Array, Mask, Parameters, States

DETERMINED = 1e-10  # of a state, or of the fastest rate
_ROUNDINGS = 4
_STEPS = 4


class Local(NamedTuple):
    """The equations near a state."""

    residual: np.ndarray  # [n, lanes]; exactly zero where it is only rounding noise
    jacobian: np.ndarray  # [n, n, lanes]
    noise: np.ndarray  # [n, lanes]

    @classmethod
    def of(cls, derivatives: FirstOrder) -> "Local":
        """From those at the state."""
        residual, magnitude, matrices, _ = derivatives
        noise = _ROUNDINGS * EPSILON * magnitude
        is_noise = (abs(residual) <= noise) & (noise < np.inf)
        return cls(namespace(noise).where(is_noise, 0.0, residual), matrices.sum(axis=0), noise)

    @property
    def solved(self) -> np.ndarray:
        """[lanes]: whether the state is an equilibrium, to rounding."""
        return (self.residual == 0).all(axis=0)

    def step(self, change: np.ndarray, state: np.ndarray) -> np.ndarray:
        """The move that cancels `change` in the equations. The state's sizes only guide pivoting."""
        scale = namespace(state).where(state != 0, abs(state), 1.0)
        return scale * solve(self.jacobian * scale, -change)

    def blur(self, state: np.ndarray) -> np.ndarray:
        """[n, lanes]: about how far rounding alone moves the equilibrium."""
        # Uneven weights, so that the equations' errors do not cancel by symmetry.
        return abs(self.step(self.noise * np.cos(np.arange(len(state)))[:, None], state))


def moved(state: np.ndarray, step: np.ndarray) -> np.ndarray:
    """state + step, with zero where they all but cancel. If that is wrong, the next step mends it."""
    after = state + step
    return namespace(after).where(abs(after) < 1e-8 * abs(state), 0.0, after)


class Refined(NamedTuple):
    """Where Newton's method took a good guess."""

    state: States
    solved: Mask
    is_sharp: Mask  # rounding hardly moves it


def refined(system: System, guess: States, parameters: Parameters) -> Refined:
    """By a few plain steps."""

    def step(carry: tuple[Array, States, Local, Mask]) -> tuple[Array, States, Local, Mask]:
        number, state, near, going = carry
        # The first turn only evaluates, so that the equations are compiled once.
        after = jnp.where(number > 0, moved(state, near.step(near.residual, state)), state)
        state, near = select(
            going, (after, Local.of(first_order(system, after, parameters))), (state, near)
        )
        return number + 1, state, near, ~near.solved

    zero: Array = jnp.zeros_like(guess)
    first = np.int32(0), guess, Local(zero, zero[:, None] + zero, zero), zero[0] == 0
    _, state, near, _ = jax.lax.while_loop(
        lambda carry: (carry[0] <= _STEPS) & carry[3].any(), step, first
    )
    return Refined(state, near.solved, (near.blur(state) <= DETERMINED * abs(state)).all(axis=0))


@lru_cache(maxsize=64)
def is_linear(system: System) -> bool:
    """Whether the equations are linear in the states, so that their roots need no equilibrium.

    A JAX function is if the trace of its derivative does not read the states.
    """
    if not system.is_opaque or system.has_switches:
        return system.is_affine

    def derivative(slots: Array, change: Array, parameters: Parameters) -> Array:
        return jax.jvp(lambda at: system.rates(jnp, at, parameters), (slots,), (change,))[1]

    slots = np.zeros((1 + len(system.delays), len(system.states), 1))
    with jax.enable_x64(True):
        trace = jax.make_jaxpr(derivative)(
            slots, slots, np.zeros((len(system.parameters), 1))
        ).jaxpr
    return not dce_jaxpr(trace, [True] * len(trace.outvars))[1][0]
