"""Points that lack an equilibrium, a past or a sound quadrature, beside points that have them."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import at_zero, lambert_roots, meanings, run, span

import ddesweep

slow = pytest.mark.slow
LOOP = {
    "equations": {"y": "((1 - y(t - tau)) + ki*z(t - tau) - y)/2", "z": "1 - y"},
    "parameters": {"ki": 0.5, "tau": 1},
}
LAGGED = at_zero({"x": "-x(t - tau - delta)*(1 + x)"}, tau=1, delta=0) | {"history": {"x": 0.1}}


def loop(t, x, past, p):
    y, z = past("tau")
    return jnp.array([(1 - y + p["ki"] * z - x[0]) / 2, 1 - x[0]])


@pytest.mark.parametrize(
    "model",
    [
        LOOP,
        pytest.param(LOOP | {"parameters": {"ki": 0, "tau": 1}}, marks=slow),
        pytest.param(LOOP | {"equations": loop, "states": ["y", "z"]}, marks=slow),
    ],
)
def test_a_linear_loop_has_roots_without_an_equilibrium(model):
    chart = run(model, axes={"ki": [0, 0.5]}, stability={"roots": 2})
    assert meanings(chart.status) == ["ok", "ok"]
    proportional = max(lambert_roots(-0.5, -0.5, 1), key=lambda root: (root.real, root.imag))
    np.testing.assert_allclose(chart.roots[0], [0, proportional], atol=1e-10)
    np.testing.assert_allclose(chart.equilibrium, [[np.nan, np.nan], [1, 2]])


@slow
def test_a_linear_loop_that_never_has_an_equilibrium_has_crossings():
    model = {
        "equations": {"y": "1 - 2*y(t - tau)", "z": "1 - y"},
        "parameters": {"tau": 0.5},
    }
    assert run(model).equilibrium.isnull().all()
    line = run(model, task="crossings", crossings={"along": "tau", "stop": 1})
    np.testing.assert_allclose(line.value.dropna("crossing"), [np.pi / 4])


@pytest.mark.parametrize(
    ("task", "settings", "name"),
    [
        ("stability", {}, "abscissa"),
        pytest.param("simulate", {"t_end": 20}, "final", marks=slow),
        pytest.param("attractors", {}, "period", marks=slow),
        pytest.param("floquet", {}, "period", marks=slow),
        pytest.param(
            "branches", {"along": "tau", "start": 1, "stop": 1.2}, "special_value", marks=slow
        ),
    ],
)
def test_only_the_points_with_a_negative_delay_are_left_out(task, settings, name):
    whole, part = (
        run(LAGGED, task=task, axes={"delta": values}, **{task: settings})
        for values in ([-3, 0.5, 0.7], [0.5, 0.7])
    )
    assert meanings(whole.status) == ["negative_delay", *meanings(part.status)]
    assert whole[name][0].isnull().all()
    np.testing.assert_allclose(whole[name][1:], part[name], rtol=1e-5)


def test_a_grid_that_is_negative_everywhere_is_refused():
    model = at_zero({"x": "-x(t - a) - x(t + a)"}, a=0)
    with pytest.raises(ddesweep.InputError, match="reads the future"):
        run(model, axes={"a": [-1, 1]})


@slow
def test_searches_keep_to_the_part_with_a_past():
    settings = {"along": "delta", "start": -3, "stop": 1}
    line = run(LAGGED, task="crossings", crossings=settings, axes={"tau": [-5, 1]})
    assert meanings(line.status) == ["negative_delay", "ok"]
    assert line.range_start[1] == pytest.approx(-1, abs=1e-5)
    assert line.value[1, 0] == pytest.approx(np.pi / 2 - 1)
    plane = run(LAGGED, task="curves", curves={"plane": {"tau": [0, 2], "delta": [-1, 1]}})
    assert plane.status == 0
    assert plane.chart[0, 0] == -1
    np.testing.assert_allclose((plane.tau + plane.delta).dropna("point"), np.pi / 2)
    rows = run(
        LAGGED, axes={"tau": [0, 1], "delta": span(-1.001, 2, 300)}, stability={"count_only": True}
    )
    total = rows.tau + rows.delta
    expected = np.select([total < 0, total < np.pi / 2], [-1, 0], 2)
    np.testing.assert_array_equal(rows.n_unstable, expected)


@slow
def test_an_integral_that_reaches_into_the_future_is_left_out():
    model = at_zero({"x": "-integral(exp(-s)*x(t - s), s, 0, w)"}, w=1)
    assert meanings(run(model, axes={"w": [-1, 1]}).status) == ["negative_delay", "ok"]


@slow
@pytest.mark.parametrize(
    "kernel",
    ["exp(-((s - x)/0.005)^2)/(0.005*sqrt(pi))", "200*max(0, 1 - 200*abs(s - x))"],
)
def test_a_peak_that_the_state_moves_between_the_nodes_is_flagged(kernel):
    model = {
        "equations": {"x": f"6 - x - 2*integral({kernel}*x(t - s), s, 0, 10)"},
        "equilibrium": {"x": 12.0},
    }
    assert meanings(run(model).reason) == "narrow_kernel"


@slow
def test_a_wider_peak_that_the_state_moves_is_summed():
    kernel = "exp(-((s - x)/0.2)^2)/(0.2*sqrt(pi))"
    model = {
        "equations": {"x": f"6 - x - 2*integral({kernel}*x(t - s), s, 0, 10)"},
        "equilibrium": {"x": 16.0},
    }
    point = run(model)
    assert point.equilibrium.item() == pytest.approx(2)
    root = complex(point.abscissa, point.frequency)
    assert root + 1 + 2 * np.exp(-2 * root + 0.01 * root**2) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    ("equation", "guess", "reason"),
    [
        ("-abs(x(t - 1)) - a*x", 0, "not_differentiable"),
        pytest.param("-1e7*a*x(t - 1)", 0, "roots_not_counted", marks=slow),
        pytest.param("a - 1 - (x(t - 1) - 1)^3", 2, "singular_equilibrium", marks=slow),
        pytest.param("sin(3000*a) - x(t - 1) - x^3", 0, "equilibrium_not_reached", marks=slow),
    ],
)
def test_a_flag_says_which_check_failed(equation, guess, reason):
    model = {"equations": {"x": equation}, "parameters": {"a": 2}, "equilibrium": {"x": guess}}
    assert meanings(run(model, parameters={"a": 1}).reason) == reason
