import numpy as np
import pytest
from helpers import NEURONS, at_zero, meanings, run

from ddesweep.analysis import save_figure
from ddesweep.analysis.regions import counts_from_curves

PLANES = {
    "li": ("stage_structured", {"tau1": [0, 10], "tau2": [0, 1.4]}),
    "li zoomed": ("stage_structured", {"tau2": [0.5, 0.55], "tau1": [8.4, 8.9]}),
    "yang": ("hastings_powell_conversion", {"tau1": [0, 60], "tau2": [0, 60]}),
    "sum only": ("lotka_volterra_chain", {"tau1": [0, 15], "tau2": [0, 15]}),
    "predation": ("hastings_powell_predation", {"tau1": [0, 10], "tau2": [0, 10]}),
    "product term": ("beddington_deangelis", {"tau1": [0, 40], "tau2": [0, 40]}),
    "crowley": ("crowley_martin", {"tau1": [0, 60], "tau2": [0, 30]}),
    "hassell": ("hassell_varley", {"tau1": [0, 60], "tau2": [0, 30]}),
    "a coefficient": ("stage_structured", {"f": [1, 3], "tau2": [0, 1.4]}),
    "decoupled": (
        at_zero({"x": "-x(t - p)", "y": "-2*y(t - q)"}, p=0, q=0),
        {"p": [0, 9], "q": [0, 5]},
    ),
    "neurons": (NEURONS, {"a": [0.05, 3], "s": [0, 10]}),
}


def curves(model, plane, **config):
    result = run(model, task="curves", curves={"plane": plane}, **config)
    assert result.status == 0
    return result.isel(point=result.curve.values >= 0, special=result.special_kind.values >= 0)


def specials(result, kind, names):
    chosen = result.isel(special=[name == kind for name in meanings(result.special_kind)])
    return np.stack([chosen[f"special_{name}"].values for name in names], axis=1)


@pytest.mark.slow
def test_regions_are_right_when_the_two_parameters_differ_in_scale():
    model = at_zero({"x": "y", "y": "-1e18*x - 2e8*y + 1e18*k*x(t - tau)"}, k=0, tau=0)
    result = curves(model, {"tau": [0, 5e-8], "k": [-0.6, 0.6]})
    counts = counts_from_curves(result, 600)
    # No root can cross while |k| is under the least of |1 − ω² + 0.2iω|, which is 0.199.
    assert (counts.sel(k=slice(-0.19, 0.19)) == 0).all()
    assert counts.max() > 0


@pytest.mark.parametrize("name", PLANES)
def test_curves_separate_exactly_the_cells_whose_counts_differ(name, tmp_path):
    model, plane = PLANES[name]
    result = curves(model, plane)
    cells = counts_from_curves(result, 45)
    chart = run(model, axes={axis: cells[axis] for axis in plane}, stability={"count_only": True})
    places = np.stack(
        [(result[axis].values - low) / (high - low) for axis, (low, high) in plane.items()]
    )
    centres = (np.argwhere((chart.n_unstable != cells).values) + 0.5) / 45
    assert len(centres) <= 2  # a centre can fall between a curve and its chord
    assert all(np.hypot(*(places - centre[:, None])).min() < 0.004 for centre in centres)
    assert np.hypot(*np.diff(places))[np.diff(result.curve) == 0].max() < 0.01

    for i in np.linspace(0, result.sizes["point"] - 1, 5).astype(int):
        point = result.isel(point=i)
        roots = run(
            model,
            parameters={axis: point[axis] for axis in plane},
            stability={"roots": int(point.n_unstable) + 2},
        ).roots
        assert np.nanmin(np.abs(roots - 1j * point.omega)) < 1e-9
        assert point.on_boundary == (roots[0].real < 1e-9)
    save_figure(result, tmp_path / "curves.png")


def test_yang_and_lins_frequencies_and_generalised_hopf_point():
    result = curves("hastings_powell_conversion", {"tau1": [0, 6], "tau2": [0, 12]})
    np.testing.assert_allclose(
        [result.omega_low[0], result.omega_high[0]], [0.073097, 0.237572], atol=1e-6
    )
    ((tau1, tau2),) = specials(result, "generalised_hopf", ("tau1", "tau2"))
    assert 3.4364 < tau2 < 6.678
    sides = run(
        "hastings_powell_conversion",
        axes={"tau2": [tau2 - 1e-6, tau2 + 1e-6]},
        task="crossings",
        crossings={"along": "tau1", "stop": 6},
    )
    np.testing.assert_allclose(sides.value[:, 0], tau1, atol=1e-5)
    assert sides.l1[0, 0] > 0 > sides.l1[1, 0]


def test_only_the_sum_matters_in_the_chain():
    result = curves(*PLANES["sum only"])
    assert (result.tau1 + result.tau2).min() == pytest.approx(1.63672, abs=1e-5)
    assert np.nanmin(np.abs(result.omega_low - 0.57764)) < 1e-5
    np.testing.assert_allclose(result.dlambda_dtau1, result.dlambda_dtau2)


@pytest.mark.slow
def test_the_neurons_double_hopf_point():
    found = specials(curves(*PLANES["neurons"]), "double_hopf", "as")
    assert np.abs(found - [0.2072962661, 8.63407422]).max(axis=1).min() < 1e-7


def test_a_closed_loop():
    result = curves(
        at_zero({"x": "-(2 - p^2 - q^2)*x(t - 1)"}, p=0, q=0), {"p": [-0.9, 0.9], "q": [-0.9, 0.9]}
    )
    assert result.curve.max() == 0
    np.testing.assert_allclose(np.hypot(result.p, result.q), np.sqrt(2 - np.pi / 2), rtol=1e-10)
    assert abs(np.diff(np.unwrap(np.arctan2(result.p, result.q))).sum()) == pytest.approx(2 * np.pi)


@pytest.mark.parametrize(
    ("equation", "guess", "positive", "place"),
    [("y*(q - y)", 0, False, 0), ("y*(q - y)", 0.5, True, 0), ("q - 0.1 - y^2", 0.5, False, 0.1)],
    ids=["crossing", "turning negative", "fold"],
)
@pytest.mark.slow
def test_zero_hopf_points(equation, guess, positive, place):
    model = {
        "equations": {"x": "-(p + y/4)*x(t - 1)", "y": equation},
        "parameters": {"p": 1, "q": 0.5},
        "equilibrium": {"x": 0, "y": guess},
        "positive": positive,
    }
    result = curves(model, {"p": [1, 2], "q": [-0.5, 0.6]})
    np.testing.assert_allclose(specials(result, "zero_hopf", "pq"), [[np.pi / 2, place]], atol=1e-6)
    assert result.is_fold.any() == ("y^2" in equation)


def test_a_hopf_curve_that_ends_on_a_real_one():
    result = curves(at_zero({"x": "a*x + b*x(t - 1)"}, a=0, b=0), {"a": [-2, 2], "b": [-3, 1]})
    np.testing.assert_allclose(specials(result, "bogdanov_takens", "ab"), [[1, -1]], atol=1e-6)
    real = result.isel(point=result.omega.values == 0)
    np.testing.assert_allclose(real.a + real.b, 0, atol=1e-10)


def test_planes_are_swept_and_overflow_is_flagged():
    config = {"task": "curves", "axes": {"E": [0.001, 1.25]}}
    result = run("stage_structured", curves={"plane": PLANES["li"][1], "max_points": 50}, **config)
    assert meanings(result.status) == ["no_equilibrium", "overflow"]


def test_a_frequency_that_vanishes_with_the_model_is_no_special_point():
    model = {
        "equations": {"x": "a - (b + 1)*x + x^2*y", "y": "b*x - x^2*y"},
        "parameters": {"a": 1, "b": 1},
        "equilibrium": {"x": "a", "y": "b/a"},
    }
    result = curves(model, {"a": [0, 3], "b": [0, 8]})
    np.testing.assert_allclose(result.b, 1 + result.a**2, rtol=1e-9)
    assert result.sizes["special"] == 0


@pytest.mark.slow
def test_a_hopf_curve_that_ends_on_a_fold():
    model = {
        "equations": {"x": "p - x^2 - b*x(t - 1)"},
        "parameters": {"p": 1, "b": 1},
        "equilibrium": {"x": 1},
    }
    result = curves(model, {"p": [-2, 2], "b": [0, 3]})
    np.testing.assert_allclose(specials(result, "bogdanov_takens", "pb"), [[-0.25, 1]], atol=1e-10)
    fold = result.isel(point=result.is_fold.values)
    np.testing.assert_allclose(fold.p, -(fold.b**2) / 4, atol=1e-13)
    np.testing.assert_array_equal(fold.n_unstable, fold.b > 1)
