"""An offset, or a tiny size, must not hide what one state does beside the others."""

import numpy as np
import pytest
from helpers import meanings, run

pytestmark = pytest.mark.slow
SHORT = {"task": "attractors", "attractors": {"max_steps": 150_000}}


@pytest.mark.parametrize("task", [{"task": "simulate"}, SHORT], ids=["simulate", "attractors"])
def test_two_uncoupled_cycles_are_no_cycle_at_any_offset(task):
    """The periods are 4.7423 and 3.0892."""
    model = {
        "equations": {"x": "-x - 3*tanh(x(t - 1.7))", "y": "o - y - 3*a*tanh((y(t - 1) - o)/a)"},
        "parameters": {"a": 1, "o": 0},
        "history": {"x": 0.5, "y": "o + a/2"},
    }
    (plain, shifted), small = meanings(
        run(model, axes={"a": [1, 0.01], "o": [300, 1e5]}, **task).regime
    )
    assert plain == "quasi_periodic"
    assert {shifted, *small} <= {"quasi_periodic", "undecided"}


def test_two_cycles_that_differ_only_in_a_level_beside_an_offset():
    model = {
        "equations": {
            "x": "(x - o) - 1e4*(x - o)^3 - 0.2*(x(t - 0.5) - o)",
            "y": "-y - 3*tanh(y(t - 1))",
        },
        "parameters": {"o": 0},
        "history": {"x": "o + 0.001", "y": 0.5},
        "equilibrium": {"x": "o", "y": 0},
    }
    settings = {"max_steps": 100_000, "histories": 8}
    result = run(model, task="attractors", attractors=settings, axes={"o": [0, 1e5]})
    assert result.n_attractors.values.tolist() == [2, 2]


def test_an_invasion_is_not_chaos():
    model = {
        "equations": {"x": "-x - 0.5*x(t - 1) + sin(t)", "y": "(0.01 + x)*y - y^3"},
        "parameters": {"h": 0},
        "history": {"x": 0, "y": "h"},
    }
    rare, common = meanings(run(model, axes={"h": [1e-100, 1e-10]}, **SHORT).regime)
    assert common == "periodic"
    assert rare in ("periodic", "undecided")


def test_an_invader_in_simulate_is_neither_chaotic_nor_unbounded():
    model = {
        "equations": {"x": "-x - 0.5*x(t - 1) + sin(t) + sin(sqrt(2)*t)", "y": "r*y*(1 + x - y)"},
        "parameters": {"r": 0.1, "h": 0},
        "history": {"x": 0, "y": "h"},
    }
    result = run(model, task="simulate", axes={"r": [0.02, 0.1], "h": [1e-9, 1e-20, 1e-45]})
    assert set(np.ravel(meanings(result.regime))) <= {"quasi_periodic", "undecided"}

    settings = {"attractors": {"max_steps": 200_000}, "parameters": {"r": 0.008, "h": 1e-40}}
    torus = run(model, task="attractors", **settings)
    assert not torus.minimum.sel(state="y") < 0.9


def test_a_cycle_far_under_its_start_is_the_same_cycle():
    model = {
        "equations": {"x": "-x - 3*tanh(x(t - 1))"},
        "parameters": {"h": 1},
        "history": {"x": "h"},
    }
    result = run(model, task="simulate", simulate={"lyapunov": 0}, axes={"h": [1, 1e8, 1e10]})
    np.testing.assert_allclose(result.period, result.period[0].item(), rtol=1e-5)
    np.testing.assert_allclose(result.maximum, result.maximum[0].item(), rtol=1e-4)
