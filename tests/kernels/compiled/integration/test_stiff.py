import numpy as np
import pytest
from helpers import meanings, run

ROBERTSON = {
    "equations": {
        "a": "-0.04*a + 1e4*b(t - tau)*c",
        "b": "0.04*a - 1e4*b(t - tau)*c - 3e7*b^2",
        "c": "3e7*b^2",
    },
    "parameters": {"tau": 1e-4},
    "history": {"a": 1, "b": 0, "c": 0},
}
OREGONATOR = {
    "equations": {
        "u": "0.0804*v - 1.6e9*u*v(t - 0.15) + 480*u - 8e7*u^2",
        "v": "-0.0804*v - 1.6e9*u*v(t - 0.15) + 480*u",
    },
    "history": {"u": 1e-10, "v": 1e-5},
}


def simulate(model, axes=None, **settings):
    return run(model, axes=axes or {}, task="simulate", simulate={"lyapunov": 0} | settings)


def test_steps_far_longer_than_the_delay_but_never_over_an_instability():
    result = simulate(ROBERTSON, {"tau": [1e-4, 1e-2]}, t_end=1e5)
    assert meanings(result.status) == ["ok", "stiff"]
    assert result.final[0].values == pytest.approx(
        [0.017865921, 7.2747515e-8, 0.982134006], rel=1e-7
    )
    assert result.steps[0] < 2000
    before = simulate(ROBERTSON, {"tau": [1e-4, 1e-2]}, t_end=5, method="implicit").final[1]
    assert before.values == pytest.approx([0.8915530001, 2.084996669e-5, 0.1084261499], rel=1e-6)


def test_a_fast_filter_twenty_decades_away_changes_nothing_and_hides_no_growth():
    """Hutchinson's equation, in logarithms. From 1e-9 off its equilibrium, long steps would damp the growing mode."""
    model = {
        "equations": {"x": "r*x*(1 - 1e20*y(t - 1))", "y": "1e9*(1e-20*x - y)"},
        "parameters": {"r": 2, "start": 0.5},
        "history": {"x": "start", "y": "1e-20*(start > 1)"},
        "positive": True,
    }
    result = simulate(model, {"start": [0.5, 1 + 1e-9, 1 + 2e-9]}, t_end=1000)
    assert meanings(result.regime) == ["periodic"] * 3
    assert result.period.values == pytest.approx(4.4027436514, rel=1e-6)
    assert result.maximum.values == pytest.approx(
        np.array([[1, 1e-20]] * 3) * 2.9018147826, rel=1e-6
    )


def test_the_oregonator():
    result = simulate(OREGONATOR, t_end=100.5, rtol=1e-8)
    assert result.final.values == pytest.approx([2.7498530e-10, 3.5590490e-7], rel=3e-8)
    assert result.steps < 10_000


def test_doses_and_tangents_with_a_fast_exchange():
    """In the limit a = b, and a′ = 5·dose − a/20."""
    equations = {
        "a": "10*(mod(t, 24) < 1) - 1e7*(a - b) - 0.1*a",
        "b": "1e7*(a - b)",
        "e": "a(t - 3) - e",
    }
    model = {"equations": equations, "history": dict.fromkeys(equations, 0), "positive": True}
    result = simulate(model, t_end=1200, lyapunov=2)
    peak = 100 * (1 - np.exp(-0.05)) / (1 - np.exp(-1.2))
    assert result.maximum[0] == pytest.approx(peak, rel=1e-6)
    assert result.lyapunov.values == pytest.approx([-0.05, -1], rel=1e-4)


@pytest.mark.slow
def test_a_stiff_network_takes_the_library_solver():
    model = {
        "indices": {"i": 12},
        "equations": {
            "u[i]": "1e7*(u[mod(i + 1, 12)] - 2*u[i] + u[mod(i + 11, 12)]) - u[i](t - 1)"
        },
        "history": {"u[i]": "1 + cos(2*pi*i/12)"},
    }
    assert simulate(model, t_end=3).final.values == pytest.approx(-1 / 6, rel=1e-5)
