"""Problems at the limits of the integrator: each has its right value, or the reason why it has none."""

import numpy as np
import pytest
from helpers import meanings, run
from scipy.integrate import quad

DAY = 86400


def simulate(model, axes=None, **settings):
    return run(model, axes=axes, task="simulate", simulate={"lyapunov": 0} | settings)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("dose", "days"),
    [
        ("where(mod(t, day) < w, 100/w, 0)", range(30)),
        slow("where(mod(t, day) < w and 19.5*day < t < 22.5*day, 100/w, 0)", [20, 21, 22]),
        slow("where(t > 28*day and t < 28*day + w, 100/w, 0)", [28]),
        slow("100*(floor(t/day - 0.25) - floor((t - w)/day - 0.25))/w", np.arange(30) + 0.25),
        slow("where(mod(clock, day) < w, 100/w, 0)", range(30)),
    ],
)
def test_a_dose_is_right_or_too_brief(dose, days):
    model = {
        "equations": {"drug": f"{dose} - drug/day", "clock": 1},
        "parameters": {"w": 1, "day": DAY},
        "history": {"drug": 0, "clock": 0},
    }
    result = simulate(model, {"w": [0.1, 1e-3, 1e-6, 1e-9, 1e-13]}, t_end=29.5 * DAY)
    assert meanings(result.reason) == ["none"] * 2 + ["pulse_too_brief"] * 3
    exact = 100 * np.exp(np.array(days) - 29.5).sum()
    np.testing.assert_allclose(result.final[:2, 0], exact, atol=1e-2)


@pytest.mark.slow
def test_a_dose_whose_gauge_only_touches_its_edge_is_flagged_and_no_dose_is_not():
    model = {
        "equations": {"x": "(cos(2*pi*(t - 3)/7) > cos(pi*w/7))*rate - x"},
        "parameters": {"w": 1, "rate": 1},
        "history": {"x": 0},
    }
    result = simulate(model, {"w": [1e-10], "rate": [1e10]}, t_end=70)
    assert meanings(result.reason) == [["pulse_too_brief"]]
    model["equations"] = {"x": "(mod(t, 7) < w)*rate - x"}
    assert simulate(model, {"w": [0]}, t_end=700).final == 0


@pytest.mark.slow
@pytest.mark.parametrize("positive", [True, False])
def test_robertsons_kinetics_over_twenty_decades_of_time(positive):
    equations = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    model = {"equations": equations, "history": {"a": 1, "b": 0, "c": 0}, "positive": positive}
    # Late on b = 4e-6·a, and a′ = −3e7·b².
    late = simulate(model, t_end=4e10).final[0]
    assert late == pytest.approx(1 / (3e7 * 4e-6**2 * 4e10), rel=1e-3)


@pytest.mark.slow
def test_a_rise_from_zero_whose_rate_is_rounding_noise():
    model = {"equations": {"x": "-x + 0.2*x(t - 2000)"}, "history": {"x": "10*sin(pi*t/2000)^8"}}
    exact, _ = quad(lambda s: 0.4 * s * np.exp(-s) * np.cos(np.pi * s / 2000) ** 8, 0, 60)
    assert simulate(model, t_end=3000, rtol=1e-10).final == pytest.approx(exact, rel=1e-8)


@pytest.mark.slow
def test_a_neutral_sawtooth_has_its_solution_without_exponents():
    model = {"equations": {"y": "2*max(-3, min(9, 2*y'(t - 1))) - 0.8*y"}, "history": {"y": "t"}}
    result = simulate(model, t_end=200, lyapunov=2)
    assert result.period == pytest.approx(1, rel=1e-6)
    assert (result.minimum, result.maximum) == (
        pytest.approx(7.5247, abs=1e-3),
        pytest.approx(13.2204, abs=1e-3),
    )


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0, 1e-3])
def test_van_der_pols_relaxation_cycle_with_exponents(slope):
    model = {"equations": {"x''": "1000*(1 - x^2)*x' - x"}, "history": {"x": 2, "x'": slope}}
    result = simulate(model, t_end=20_000, lyapunov=2, max_steps=10**6)
    assert result.period == pytest.approx(1614.4, abs=0.05)


@pytest.mark.slow
def test_a_jump_in_a_network_with_many_delays():
    size, t_end = 14, 3.3
    model = {
        "indices": {"i": size, "j": size},
        "equations": {"u[i]": "0.1*sum(j, u[j](t - 0.9 - mod(7*sqrt(2.3 + i + 14*j), 1)))"},
        "history": {"u[i]": 0},
        "initial": {"u[i]": "cos(3*i)"},
    }
    nodes = np.arange(size)
    delays = 0.9 + np.mod(7 * np.sqrt(2.3 + nodes[:, None] + size * nodes), 1)
    # By steps, each path of k links adds (0.1·(t − its delays))ᵏ/k! of the jump at its start.
    exact, lags, factor = np.cos(3 * nodes), delays, 1.0
    for links in (1, 2, 3):
        factor *= 0.1 / links
        terms = factor * (t_end - lags).clip(0) ** links * np.cos(3 * nodes)
        exact, lags = exact + terms.reshape(size, -1).sum(axis=1), lags[..., None] + delays
    result = simulate(model, t_end=t_end, rtol=1e-8)
    np.testing.assert_allclose(result.final, exact, atol=1e-6)
    assert result.steps < 10_000


@pytest.mark.slow
def test_fast_feedback_with_thousands_of_growing_roots():
    """In the limit x(t) = 2·x(t − 1), which this history goes on satisfying."""
    model = {"equations": {"x": "1e7*(2*x(t - 1) - x)"}, "history": {"x": "2^t"}}
    assert simulate(model, t_end=10.5, rtol=1e-8).final == pytest.approx(2**10.5, rel=1e-5)


@pytest.mark.parametrize(
    ("equation", "settings", "reason"),
    [
        slow("0.3 - sign(x)", {}, "sliding"),
        slow("-1 + 0*sqrt(x)", {}, "steps_collapsed"),
        slow("-x - tanh(1e14*x(t - 1))", {"lyapunov": 1}, "steep_feedback"),
    ],
)
def test_a_failure_has_its_reason(equation, settings, reason):
    result = simulate({"equations": {"x": equation}, "history": {"x": 1}}, **settings)
    assert meanings(result.reason) == reason
