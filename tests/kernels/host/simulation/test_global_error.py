"""The estimate of a whole run's error, against closed forms, and what becomes of a run that does not hold up."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import WRIGHT, meanings, run

# x = offset + cos(w·t) solves this, and attracts every solution but for its phase.
CIRCLE = {
    "definitions": {"u": "x - offset", "v": "y - offset", "pull": "1 - u^2 - v^2"},
    "equations": {"x": "u*pull - w*v", "y": "v*pull + w*u"},
    "parameters": {"w": 1, "offset": 0},
    "history": {"x": "offset + 1", "y": "offset"},
}
HUTCHINSON_PERIODS = [13.909145, 29.885375]  # at r = 4 and 5, from the equation for ln N


def simulate(model, axes=None, **settings):
    return run(model, axes=axes, task="simulate", simulate={"lyapunov": 0} | settings)


def circle_error(result, t_end, offset=0.0):
    """As a share of the range, which is 2."""
    x, y = (result.final.sel(state=state) for state in "xy")
    angle = result.w * t_end
    return np.maximum(abs(x - offset - np.cos(angle)), abs(y - offset - np.sin(angle))) / 2


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-9])
def test_the_estimate_is_near_the_true_error(rtol):
    result = simulate(CIRCLE, {"w": [0.3, 1, 2.2, 5]}, t_end=200, rtol=rtol)
    ratios = circle_error(result, 200) / result.error
    assert ratios.min() > 0.03
    assert ratios.max() < 5


def test_without_the_check_the_answer_is_the_same_and_has_no_error():
    checked, plain = (simulate(CIRCLE, t_end=100, check=check) for check in (True, False))
    np.testing.assert_array_equal(checked.final, plain.final)
    assert np.isnan(plain.error)
    assert "of a state's variation" in checked.dde.summarise()
    assert "variation" not in plain.dde.summarise()


def test_an_offset_hides_no_error():
    axes = {"w": [1.0], "offset": [300, 1e5, 1e8]}
    plain, result = (simulate(CIRCLE, axes, t_end=500, check=check) for check in (False, True))
    assert not circle_error(plain, 500, plain.offset)[0, 1] < 1e-2
    assert meanings(result.status) == [["ok"] * 3]
    assert circle_error(result, 500, result.offset).max() < 2e-3


@pytest.mark.slow
def test_a_phase_that_slips_over_a_long_run_is_run_more_tightly():
    settings = {"t_end": 3e4, "rtol": 1e-4}
    plain, result = (simulate(CIRCLE, {"w": [5]}, check=c, **settings) for c in (False, True))
    assert circle_error(plain, 3e4) > 0.05
    assert meanings(result.regime) == ["periodic"]
    assert circle_error(result, 3e4) < 1e-2
    limited = simulate(CIRCLE, {"w": [5]}, max_steps=int(1.2 * plain.steps[0]), **settings)
    assert meanings(limited.reason) == ["tighter_run_failed"]
    assert np.isnan(limited.final).all()


@pytest.mark.slow
def test_a_running_phase_is_measured_against_a_radian():
    """Adler's equation for b − a has a closed form, and a + b grows evenly."""
    model = {
        "equations": {"a": "3 + 0.04*sin(b - a)", "b": "3.1 + 0.04*sin(a - b)"},
        "history": {"a": 0, "b": 0},
    }
    result = simulate(model, t_end=3e4)
    beat = np.sqrt(0.1**2 - 0.08**2)
    tangent = (0.08 + beat * np.tan(beat * 3e4 / 2 - np.arctan(0.08 / beat))) / 0.1
    a, b = result.final.values
    assert abs(np.exp(1j * (b - a)) - np.exp(2j * np.arctan(tangent))) < 5e-3
    assert (b - a) / 3e4 == pytest.approx(beat, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("lyapunov", [0, 1])
def test_chaos_stays_ok_and_its_error_is_large(lyapunov):
    result = simulate("mackey_glass", {"tau": [10, 23, 30]}, t_end=8000, lyapunov=lyapunov)
    assert meanings(result.status) == ["ok"] * 3
    assert result.error[0] < 1e-3
    assert (result.error[1:] > 0.1).all()
    assert "final means nothing at 2 of the points" in result.dde.summarise()


@pytest.mark.slow
def test_an_instability_that_errors_feed_is_right_or_flagged():
    """x = sin(t) is the solution, and its neighbours leave it at the rate g."""
    model = {
        "equations": {"x": "g*(x - sin(t)) + cos(t)"},
        "parameters": {"g": 1},
        "history": {"x": 0},
    }
    result = simulate(model, {"g": [0.1, 0.8, 2.5]}, t_end=20)
    assert meanings(result.status) == ["ok", "ok", "unresolved"]
    np.testing.assert_allclose(result.final[:2], np.sin(20), atol=2e-3)


@pytest.mark.slow
def test_a_state_that_is_all_error_is_measured_against_atol():
    model = {
        "equations": {"x''": "-x", "drift": "x^2 + x'^2 - 1"},
        "history": {"x": "cos(t)", "drift": 0},
    }
    result = simulate(model, t_end=100, atol=1e-6)
    assert abs(result.final.sel(state="drift")) < 10 * result.error < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("lyapunov", [0, 2])
def test_a_solution_that_rounding_absorbs_is_flagged(lyapunov):
    result = simulate(WRIGHT, {"a": [3, 4, 5, 7]}, lyapunov=lyapunov)
    assert meanings(result.status) == ["ok", *["unresolved"] * 3]
    assert result.period[0] == pytest.approx(7.06673, rel=1e-4)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "model",
    [
        {"equations": {"N": "r*N*(1 - N(t - 1))"}},
        slow({"equations": {"N": "r*N + r*N*N(t - 1)"}, "history": {"N": -0.5}}),
        slow(
            {
                "equations": {"N": "r*N*(1 - N(t - 1))", "y": "1 - N - y"},
                "history": {"N": 0.5, "y": 0},
            }
        ),
        slow({"equations": {"N": "r*N*(1 - N(t - 1)) + 1e-90"}}),
        slow({"equations": {"N": "r*N*(1 - min(N(t - 1), 1e3))"}}),
        slow(
            {
                "equations": lambda t, x, past, p: p["r"] * x * (1 - jnp.asarray(past(1))),
                "states": ["N"],
            }
        ),
        slow(
            {
                "indices": {"i": 2},
                "equations": {"N[i]": "r*N[i]*(1 - N[i](t - 1))"},
                "history": {"N[i]": 0.5},
            }
        ),
    ],
    ids=["plain", "negative", "beside another", "immigration", "switch", "function", "network"],
)
def test_a_deep_dip_has_its_period_without_positive(model):
    model = {"parameters": {"r": 4}, "history": {"N": 0.5}} | model
    result = simulate(model, {"r": [4, 5]}, t_end=600)
    np.testing.assert_allclose(result.period, HUTCHINSON_PERIODS, rtol=2e-4)


@pytest.mark.slow
def test_attractors_gain_from_the_models_structure():
    model = {
        "equations": {"N": "r*N*(1 - N(t - 1))"},
        "parameters": {"r": 4},
        "history": {"N": 0.5},
    }
    result = run(model, axes={"r": [4, 5]}, task="attractors")
    np.testing.assert_allclose(result.period, HUTCHINSON_PERIODS, rtol=1e-4)


@pytest.mark.slow
def test_a_population_that_dies_fast_does_not_hold_the_steps_back():
    model = {"equations": {"x": "1 - x", "y": "-1e6*x*y"}, "history": {"x": 2, "y": 1}}
    for sign in (1, -1):
        result = simulate(model | {"history": {"x": 2, "y": sign}}, t_end=100)
        np.testing.assert_allclose(result.final, [1, 0], atol=1e-6)
        assert result.steps < 20_000
