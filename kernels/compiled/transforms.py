"""How well the rule that sums a model's integrals gives its characteristic matrix."""

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept
from ddesweep.kernels.compiled.elementary import Split, unit_circle
from ddesweep.kernels.model.system import System
from ddesweep.kernels.shapes import Array, Parameters, Reals, States


def rule_errors(
    system: System, state: States, parameters: Parameters, line: Reals, omega: Reals
) -> tuple[States, Array]:
    """How far a rule with twice the nodes moves the rates at a constant `state`, as a share of their terms, and each entry
    [n, n, lanes] of Δ at λ = `line` + i·`omega`."""
    (rates, *own), (finer_rates, *finer) = (
        _characteristic(each, state, parameters, line, omega) for each in (system, system.finer)
    )
    terms = jnp.asarray(system.magnitudes(jnp, state, parameters, None))
    return jnp.abs(rates - finer_rates) / (terms + 1e-300), jnp.hypot(
        own[0] - finer[0], own[1] - finer[1]
    )


def _characteristic(
    system: System, state: States, parameters: Parameters, line: Reals, omega: Reals
) -> tuple[States, Array, Array]:
    """The rates, and the real and imaginary parts of λI − Δ(λ), a column at a time."""
    size, (delay, states), is_slope = len(state), system.reads.T, system.slope_reads[:, None]
    lags = kept(system.delay_values(jnp, parameters, state)[delay])
    waves = kept(unit_circle(-omega * lags).scaled(kept(jnp.exp(-line * lags))))
    if is_slope.any():
        waves = waves.times(Split(jnp.where(is_slope, line, 1.0), is_slope * omega))
    rates, linear = jax.linearize(
        lambda present, past: system.rates_of(jnp, present, past, parameters),
        state,
        jnp.where(is_slope, 0.0, state[states]),
    )

    def column(j: Array) -> tuple[States, States]:
        now, then = (np.arange(size) == j)[:, None] + 0 * state, (states == j)[:, None]
        return linear(now, then * waves.real), linear(0 * now, then * waves.imag)

    real, imag = jax.lax.map(column, np.arange(size))
    return rates, real.swapaxes(0, 1), imag.swapaxes(0, 1)
