"""Peaks that fit between a search's samples, and the regions that a plane's figure shows.

x′ = −gain·x(t − 1) is stable just while its gain is under π/2.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import at_zero, meanings, run, span

from ddesweep.analysis.regions import counts_from_curves

slow = pytest.mark.slow
RISE = np.pi / 2 - 1
TABLE = {"tables": {"g": [[0, 1], [36.8, 1], [37, 2], [37.2, 1], [100, 1]]}}
LINE = {"task": "crossings", "crossings": {"along": "T", "stop": 100}}
PLANE = {"task": "curves", "curves": {"plane": {"T": [0, 100], "k": [0.5, 2]}}}
BELL, HALF_BELL = "exp(-((T - 37)/0.03)^2)", 0.03 * np.sqrt(-np.log(RISE))


def with_gain(text, **parameters):
    return at_zero({"x": f"-({text})*x(t - 1)"}, T=20, k=1, **parameters)


def bell(t, x, past, p):
    return -p["k"] * (1 + jnp.exp(-(((p["T"] - 37) / 0.03) ** 2))) * past(1)


FUNCTION = with_gain(1) | {"equations": bell, "states": ["x"]}
IN_STATE = with_gain(1) | {
    "equations": {"x": "-k*(1 + exp(-((x - 37)/0.03)^2))*(x(t - 1) - T)"},
    "equilibrium": {"x": 20},
}
IN_EQUILIBRIUM = with_gain(1) | {
    "equations": {"x": f"x*(1 + {BELL} - x(t - 1))"},
    "equilibrium": {"x": 1},
}


@pytest.mark.parametrize(
    ("model", "half"),
    [
        (with_gain("g(T)") | TABLE, 0.2 * (1 - RISE)),
        pytest.param(with_gain("1 + h", h=BELL), HALF_BELL, marks=slow),
        pytest.param(
            with_gain("1 + 1/(1 + ((T - 37)/0.01)^2)"), 0.01 * np.sqrt(1 / RISE - 1), marks=slow
        ),
        pytest.param(IN_STATE, HALF_BELL, marks=slow),
        pytest.param(IN_EQUILIBRIUM, HALF_BELL, marks=slow),
        pytest.param(FUNCTION, HALF_BELL, marks=slow),
    ],
)
def test_crossings_on_a_narrow_peak(model, half):
    line = run(model, **LINE)
    assert line.status == 0
    np.testing.assert_allclose(line.value.dropna("crossing"), [37 - half, 37 + half], rtol=1e-9)
    assert "l1=0" not in line.dde.summarise()


@slow
def test_a_peak_that_the_equilibrium_only_touches():
    model = IN_STATE | {
        "equations": {"x": "-(1 + exp(-(x/1e-6)^2))*(x(t - 1) + ((T - 37)/50)^2)"},
        "equilibrium": {"x": -0.1},
    }
    half = 0.05 * (-np.log(RISE)) ** 0.25
    np.testing.assert_allclose(run(model, **LINE).value.dropna("crossing"), [37 - half, 37 + half])


@slow
def test_a_jump_across_the_axis_is_listed_on_a_line_and_flags_a_plane():
    model = with_gain("k*where(abs(T - 37) < 0.05, 2, 1)")
    line = run(model, **LINE)
    np.testing.assert_allclose(line.dde.stable_intervals(), [(0, 36.95), (37.05, 100)])
    assert line.omega.isnull().all()
    assert meanings(run(model, **PLANE).reason) == "unexplained_count"


@slow
@pytest.mark.parametrize(
    ("model", "gain"),
    [
        (with_gain("k*g(T)") | TABLE, lambda T, k: k * np.interp(T, [36.8, 37, 37.2], [1, 2, 1])),
        (IN_STATE, lambda T, k: k * (1 + np.exp(-(((T - 37) / 0.03) ** 2)))),
        (FUNCTION, lambda T, k: k * (1 + np.exp(-(((T - 37) / 0.03) ** 2)))),
    ],
)
def test_a_curve_follows_a_narrow_notch(model, gain):
    plane = run(model, **PLANE)
    points = plane.isel(point=plane.curve.values >= 0)
    np.testing.assert_allclose(gain(points["T"].values, points.k.values), np.pi / 2)
    assert points.k.min() == pytest.approx(np.pi / 4, rel=1e-3)
    cells = counts_from_curves(plane, 600)
    unstable = gain(cells["T"].values[:, None], cells.k.values) > np.pi / 2
    np.testing.assert_array_equal(cells, 2 * unstable)


@slow
def test_a_spot_between_all_lines_of_the_grid():
    plane = run(with_gain("1 + exp(-((T - 37)/0.03)^2 - ((k - 1.2)/0.0005)^2)"), **PLANE)
    points = plane.isel(point=plane.curve.values >= 0)
    assert points.sizes["point"] > 20
    np.testing.assert_allclose(np.hypot(points["T"] - 37, 60 * (points.k - 1.2)), HALF_BELL)


@slow
@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (with_gain("1 + 0.1*sin(1e4*T)"), "too_many_features"),
        (with_gain("20*T"), "search_budget"),
        (
            at_zero({"x": "where(abs(T - 37) < 0.01, 1, -x(t - 1) - x^3)"}, T=20),
            "equilibrium_jumps",
        ),
    ],
)
def test_a_search_says_why_it_failed(model, reason):
    assert meanings(run(model, **LINE).reason) == reason


@slow
def test_regions_beside_special_points_have_the_counts_of_a_chart():
    model = {
        "equations": {
            "y''": "2*(kp*(1 - y(t - 1)) + ki*z(t - 1) - 0.2*y'(t - 1) - y) - 3*y'",
            "z": "1 - y",
        },
        "parameters": {"kp": 1, "ki": 0.5},
    }
    plane = run(model, task="curves", curves={"plane": {"kp": [-1.5, 4], "ki": [-0.5, 2.5]}})
    cells = counts_from_curves(plane, 600)
    assert (cells.sel(ki=slice(None, 0)) > 0).all()
    axes = {name: span(*cells[name].values[[0, -1]].tolist(), 600) for name in ("kp", "ki")}
    chart = run(model, axes=axes, stability={"count_only": True})
    assert (chart.n_unstable.values != cells.values).sum() < 10  # between a curve and its chords
    figure = plane.dde.plot().figure
    labels = [text.get_text() for legend in figure.legends for text in legend.get_texts()]
    assert "complex pair" in labels
    assert "no normal form" not in labels
