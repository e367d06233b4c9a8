"""`simulate` names no regime that the forcing or a creeping state would end."""

import numpy as np
import pytest
from helpers import meanings, run

pytestmark = pytest.mark.slow


def simulate(equations, history, axes, **settings):
    parameters = {name: values[0] for name, values in axes.items()}
    model = {"equations": equations, "history": history, "parameters": parameters}
    return run(model, axes=axes, task="simulate", simulate=settings)


def test_a_population_between_its_seasons_is_not_at_rest():
    given = {"N": "N*(r + 0.5*cos(2*pi*t/365) - N(t - 1))"}, {"N": 0.1}, {"r": [0.05, -0.05]}
    assert meanings(simulate(*given).regime)[0] == "undecided"
    long = simulate(*given, t_end=8000)
    assert meanings(long.regime) == ["periodic", "equilibrium"]
    assert long.period[0] == pytest.approx(365, rel=1e-5)


def test_a_bound_that_is_passed_within_one_season_proves_nothing():
    given = {"x": "(r + 3*cos(2*pi*t/T))*x"}, {"x": 1}, {"r": [-0.01, 1], "T": [365, 1]}
    result = simulate(*given)
    assert meanings(result.reason) == [["seasonal_overflow", "none"]] * 2
    assert meanings(result.regime[1, 1]) == "unbounded"
    assert meanings(simulate(*given, bound=1e10).regime[0, 0]) == "unbounded"


def test_a_slow_beat_and_an_offset_are_not_mistaken():
    axes = {"w": [1, 1.0001, 1 + 1e-7], "o": [0, 1e7]}
    result = simulate({"x": "sin(t) + sin(w*t) - (x - o)"}, {"x": "o"}, axes)
    assert meanings(result.regime) == [["periodic", "undecided"], *[["undecided"] * 2] * 2]
    assert result.period[0, 0] == pytest.approx(2 * np.pi, rel=1e-5)


def test_a_beat_that_fades_is_no_torus():
    result = simulate({"x": "-a*x(t - 1) - 0.01*x^3 + sin(100*t)"}, {"x": 0.1}, {"a": [1.57]})
    assert meanings(result.regime) == ["undecided"]


def test_a_cycle_on_a_reserve_is_periodic_only_if_it_uses_none():
    equations = {"x": "-x - 3*min(1, S)*tanh(x(t - 1))", "S": "-c*min(1, S)*x^2"}
    result = simulate(equations, {"x": 0.5, "S": 100}, {"c": [0, 1e-8, 1e-5, 0.3]})
    assert meanings(result.regime) == ["periodic", "undecided", "undecided", "equilibrium"]


@pytest.mark.slow
def test_a_fading_transient_makes_no_multiple_of_the_period():
    """The equations are linear and stable, so the only periodic solution has the period of the doses."""
    model = {
        "equations": {
            "x": "where(mod(t, 1) < 1e-7, 1e7, 0) - d*x",
            "y": "d*(memory(x, 0.8354, 4) - y)",
        },
        "parameters": {"d": 1},
        "history": {"x": 0, "y": 0},
    }
    settings = {"lyapunov": 0, "t_end": 55.6}
    result = run(model, task="simulate", simulate=settings, axes={"d": [0.3, 0.33865, 0.38, 2]})
    np.testing.assert_allclose(result.period.fillna(1), 1)
    assert result.period[-1].notnull()
