"""What the equations show of all later time, read from text and from JAX functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import load

from ddesweep.kernels.host.simulation.lasting import (
    forcing_of,
    is_continuous_symmetry,
    is_endless,
    is_symmetry,
)

TURN = 2 * np.pi
AT = np.array([[2.0]])  # the value of the one parameter, w


@pytest.fixture(autouse=True)
def _quietly():
    with np.errstate(all="ignore"):
        yield


def system_of(equations, states="x"):
    model = {"equations": equations, "parameters": {"w": 2}, "history": dict.fromkeys(states, 1)}
    model |= {"states": list(states)} if callable(equations) else {}
    return load({"model": model, "task": "simulate"}).task.system


@pytest.mark.parametrize(
    ("rate", "slowest", "period"),
    [
        ("sin(w*t) - x", np.pi, np.pi),
        ("-x*cos(2*pi*(t - 17)/365 + x(t - 1))", 365, 365),
        ("where(mod(t, 7) < 1e-6, 1, -x)", 7, 7),
        ("t/w - floor(t/w) - x", 2, 2),
        ("-x(t - 2 - sin(t/w))", 2 * TURN, 2 * TURN),
        ("sin(w*max(0, t - 50)) - x", np.pi, np.pi),
        ("sin(t) + sin(1.0001*t) - x", 1e4 * TURN, 1e4 * TURN),
        ("sin(t) + sin(sqrt(w)*t) - x", TURN / (3 - 8**0.5), np.inf),
        ("sin(t) + (w - 2)*sin(t/99) - x", TURN, TURN),
        ("sin(t) + exp(-t)*sin(t/99) + (t < 9)*cos(pi*t) - x", TURN, TURN),
        ("tanh(t - 100) - x", 0, 0),
        ("sin(t^2) - x", np.inf, np.nan),
        ("sin(x*t)", np.inf, np.nan),
    ],
)
def test_the_periods_of_a_forcing(rate, slowest, period):
    found = forcing_of(system_of({"x": rate}), AT)
    np.testing.assert_allclose(np.ravel(found), [slowest, period], rtol=1e-9)


def test_a_state_with_a_constant_rate_is_a_clock():
    system = system_of({"x": "x*cos(u/10)", "u": "w"}, "xu")
    assert forcing_of(system, AT).slowest == pytest.approx(5 * TURN)


def test_a_function_shows_its_periods_unless_a_loop_hides_them():
    def seasons(t, x, past, p):
        waves = jnp.sin(jnp.array([1, 1.5]) * p["w"] * t)
        return jnp.where(t % (4 * jnp.pi) < 1, jnp.ones(2) @ waves, -past(1)[0]) - x

    def looped(t, x, past, p):
        return jax.lax.fori_loop(0, 2, lambda _, u: jnp.sin(u), t) - x

    assert forcing_of(system_of(seasons), AT).period == pytest.approx(2 * TURN)
    assert forcing_of(system_of(looped), AT).slowest == np.inf


@pytest.mark.parametrize(
    ("rate", "endless", "symmetric"),
    [
        ("1 + sin(b(t - 1) - a)", True, True),
        ("tanh(w*b - 2*a(t - 3)) + max(a, b) - a + (a > b)", True, True),
        ("sin(b)*cos(a) - cos(b)*sin(a)", True, True),
        ("1 + (w - 2)*a", True, True),
        ("2 + sin(a)", True, False),
        ("2 + sin(a - b) + 1e-4*(mod(a, 5) < 1)", True, False),
        ("min(1, a)", False, False),
        ("1 + (abs(a - 1e6) < 1e-3)", False, False),
        ("1 - 1e-12*a", False, False),
        ("tanh(a - 2*b)", False, False),
        ("sin(a*b)", False, False),
    ],
)
def test_a_drift_is_endless_only_through_differences_and_periodic_terms(rate, endless, symmetric):
    system, drift = system_of({"a": rate, "b": "1"}, "ab"), np.ones((2, 1))
    around = np.stack([drift, 2 * drift])
    assert is_endless(system, AT, drift, 1e-9) == endless
    assert is_continuous_symmetry(system, AT, drift, around, 1e-9) == symmetric


def test_the_same_of_a_function():
    def ring(t, x, past, p):
        return 1 + jnp.sin(past(1)[None] - x[:, None]).mean(axis=1) + jnp.roll(x, 1) - x

    def reserve(t, x, past, p):
        return (-x).at[2].set(-jnp.minimum(1, x[2]) * x[0] ** 2)

    assert is_endless(system_of(ring, "abc"), AT, np.ones((3, 1)), 1e-9)
    assert not is_endless(system_of(ring, "abc"), AT, np.array([[1.0], [1], [2]]), 1e-9)
    assert not is_endless(system_of(reserve, "abc"), AT, np.array([[0], [0], [-1.0]]), 1e-9)


@pytest.mark.parametrize(
    ("rate", "turns", "repeats"),
    [
        ("sin(u) + sin(1.5*u)", 2, True),
        ("sin(u) + sin(1.5*u)", 1, False),
        ("sin(u)^2", 0.5, True),
        ("sin(u) + sin(1.0001*u)", 0.99995, False),
        ("sin(u) + sin(1.0000001*u)", 1, False),
    ],
)
def test_a_phase_must_advance_by_whole_turns_of_every_term(rate, turns, repeats):
    system, around = (
        system_of({"x": f"{rate} - x", "u": "1"}, "xu"),
        np.arange(4.0).reshape(2, 2, 1),
    )
    assert is_symmetry(system, AT, np.array([[0], [turns * TURN]]), around, 3e-6) == repeats
