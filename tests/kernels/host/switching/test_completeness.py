"""Searches on models that hide their answers: by folds, poles, narrow branches and symmetry."""

import numpy as np
import pytest
from helpers import at_zero, lambert_roots, meanings, run, span

from ddesweep.analysis import boundary_lines, stable_intervals
from ddesweep.analysis.regions import counts_from_curves

SET_POINT = {"equations": {"x": "a*x + b*x(t - 1) + 1"}, "parameters": {"a": -1, "b": -1}}


def crossings(model, along, start, stop, **config):
    settings = {"along": along, "start": start, "stop": stop}
    result = run(model, task="crossings", crossings=settings, **config)
    assert result.status == 0
    return result.isel(crossing=np.isfinite(result.value.values))


def curves(model, **plane):
    """The curves, which must have no gap and must give the counts that `stability` does."""
    result = run(model, task="curves", curves={"plane": plane})
    assert result.status == 0
    found = result.isel(point=result.curve.values >= 0, special=result.special_kind.values >= 0)
    places = np.stack([np.interp(found[name], ends, (0, 1)) for name, ends in plane.items()])
    assert np.hypot(*np.diff(places))[np.diff(found.curve) == 0].max() < 0.0125
    cells = counts_from_curves(result, 21)
    chart = run(model, axes={name: cells[name] for name in plane}, stability={"count_only": True})
    centres = (
        np.argwhere(((chart.n_unstable != cells) & (chart.status == 0) & (cells >= 0)).values) + 0.5
    ) / 21
    assert all(np.hypot(*(places - centre[:, None])).min() < 0.004 for centre in centres)
    return found


def test_the_branch_is_followed_through_a_pole():
    result = run(SET_POINT, axes={"a": span(-15, 15, 40), "b": span(-15, 15, 41)})
    total = (result.a + result.b).values
    assert not result.status.any()  # the model is linear, so the pole itself has roots too
    np.testing.assert_array_equal(result.equilibrium.isnull()[..., 0], total == 0)
    np.testing.assert_allclose(result.equilibrium.values[total != 0, 0], -1 / total[total != 0])
    point = result.isel(a=25, b=30)
    assert point.abscissa == pytest.approx(lambert_roots(float(point.a), float(point.b), 1)[0].real)


@pytest.mark.parametrize(
    ("equations", "exact"),
    [
        ({"x": "1 - p^2*x(t - 1)", "y": "2 - y"}, lambda p: [p**-2, 2]),
        ({"x": "1 - p*x", "y": "x(t - 1) - p*y"}, lambda p: [1 / p, p**-2]),
        ({"x": "1 - p*(p + 1)*x", "y": "1/x - y(t - 1)"}, lambda p: [1 / (p * p + p), p * p + p]),
    ],
    ids=["even", "two orders", "two poles"],
)
def test_poles_of_other_kinds(equations, exact):
    equations = equations | {
        "y": f"({equations['y']})*(2 + tanh(x))"
    }  # not linear, so it takes the route
    model = {"equations": equations, "parameters": {"p": 1}, "equilibrium": {"x": 0.7, "y": 1}}
    values = [-2.5, -0.7, -1e-3, -1e-7, 1e-7, 3]
    np.testing.assert_allclose(run(model, axes={"p": values}).equilibrium, list(map(exact, values)))


@pytest.mark.slow
def test_crossings_and_curves_pass_through_a_pole():
    line = crossings(SET_POINT, "b", -3, 3)
    np.testing.assert_allclose(line.value, [-2.261826334, 1], rtol=1e-9)
    found = curves(SET_POINT, a=[-15, 15], b=[-15, 15])
    real = found.isel(point=found.omega.values == 0)
    np.testing.assert_allclose(real.a + real.b, 0, atol=1e-8)
    assert np.ptp(real.a.values) > 29.9
    watched = {"equations": SET_POINT["equations"] | {"y": "tanh(x) - y"}}
    line = crossings(SET_POINT | watched | {"equilibrium": {"x": 1, "y": 1}}, "b", -3, 3)
    np.testing.assert_allclose(line.value, [-2.261826334, 1], rtol=1e-9)


@pytest.mark.parametrize(
    "config",
    [
        {"task": "crossings", "crossings": {"along": "b", "stop": 3}},
        {"task": "curves", "curves": {"plane": {"b": [0, 3], "s": [0, 1]}}},
        {"task": "curves", "curves": {"plane": {"tau": [0, 1e6], "s": [0, 1e6]}}},
    ],
)
def test_a_search_beyond_its_budget_is_flagged(config):
    model = at_zero({"x": "-x - b*x(t - tau) - 0.1*x(t - s)"}, b=2, tau=1e6, s=1)
    assert meanings(run(model, **config).status) == "unresolved"


def test_a_delay_that_bends_near_the_end_of_the_range_is_not_taken_for_a_pure_one():
    model = at_zero({"x": "-x(t - 0.1*p - 100*max(0, p - 9.99))"}, p=1)
    assert crossings(model, "p", 0, 10).value == pytest.approx((np.pi / 2 + 999) / 100.1)


@pytest.mark.parametrize(("gain", "stop"), [(4, 200), (np.e * 1.0001, 60)])
@pytest.mark.slow
def test_a_branch_far_narrower_than_the_range(gain, stop):
    model = {
        "equations": {"x": "x*(1 - x) - x*y", "y": "g*E*exp(-E)*x(t - 8)*y(t - 8) - y"},
        "parameters": {"E": 1.5, "g": 4},
        "equilibrium": {"x": 0.68, "y": 0.32},
        "positive": True,
    }
    (ends,) = np.array(stable_intervals(crossings(model, "E", 0, stop, parameters={"g": gain})))
    np.testing.assert_allclose(gain * ends * np.exp(-ends), 1, atol=1e-6)
    assert ends[0] < 1 < ends[1]


def test_crossings_in_the_first_thousandth_of_the_range():
    model = at_zero({"x": "-4*k/0.01/(1 + (k/0.01)^2)*x(t - 1)"}, k=1)
    found = crossings(model, "k", 0, 1000).value.values / 0.01
    np.testing.assert_allclose(4 * found / (1 + found**2), [np.pi / 2] * 2)


def test_a_fast_step_hides_no_crossing_at_any_delay():
    model = at_zero({"x": "-1e-4*(x + 2*y(t - tau))", "y": "1e6*(x - y)"}, tau=1)
    assert crossings(model, "tau", 0, 1).stable_for_all_delays == 0
    first = crossings(model, "tau", 0, 2e4).value
    np.testing.assert_allclose(first, [2 * np.pi / 3 / (3**0.5 * 1e-4)], rtol=1e-8)


@pytest.mark.slow
def test_a_curve_beside_a_fold():
    model = {
        "equations": {
            "x": "y - x^3 + 3*x(t - 5.768830919756718)^2 - z + I",
            "y": "1 - 5*x^2 - y",
            "z": "0.001*(S*(x + 1.6) - z)",
        },
        "parameters": {"I": -1.947934372, "S": -0.57452592},
        "equilibrium": {"x": 0.07, "y": 0.975, "z": -0.96},
    }
    found = curves(model, I=[-2.057934372224, -1.907934372224], S=[-0.62452592, -0.52452592])
    found = found.isel(point=~found.is_fold.values)
    order = np.argsort(found.S.values)
    assert np.interp(-0.62, found.S[order], found.I[order]) == pytest.approx(-2.036641, abs=1e-6)
    assert meanings(found.special_kind) == ["zero_hopf"]
    np.testing.assert_allclose(
        [found.special_I[0], found.special_S[0], found.special_omega[0]],
        [-1.957934372, -0.57452592, 1.007916144],
        atol=1e-6,
    )


@pytest.mark.slow
def test_a_curve_on_which_the_equilibrium_is_zero_has_no_gap():
    model = {
        "equations": {"x": "y", "y": "b1 + b2*x + x(t - 0.1)^2 - x*y"},
        "parameters": {"b1": -0.5, "b2": -0.5},
        "equilibrium": {"x": -0.5, "y": 0},
    }
    found = curves(model, b1=[-1, 0.5], b2=[-1.5, 1])
    found = found.isel(point=~found.is_fold.values)
    assert found.curve.max() == 0
    np.testing.assert_allclose(found.b1, 0, atol=1e-9)
    assert np.ptp(found.b2.values) > 1.49


@pytest.mark.slow
def test_a_plane_with_a_moving_equilibrium_and_many_curves():
    equations = {
        "x": "-x + a*tanh(x(t - 1)) + 1.2*tanh(y(t - 1) + 0.3)",
        "y": "-y + a*tanh(y(t - 1)) + c*tanh(x(t - 1))",
    }
    model = at_zero(equations, a=-1.5, c=-1)
    assert curves(model, a=[-3, 0.9], c=[-3, 1]).sizes["point"] > 400


@pytest.mark.parametrize(
    "distance", ["(p - 0.4071)^2 + (q - 0.6203)^2", "(p - 0.4071)^2"], ids=["loop", "strip"]
)
def test_curves_that_fit_between_the_nodes(distance):
    model = at_zero({"x": f"-(pi/2 + 1e-6 - ({distance}))*x(t - 1)"}, p=0, q=0)
    found = curves(model, p=[0, 1], q=[0, 1])
    away = np.hypot(found.p - 0.4071, (found.q - 0.6203) * ("q" in distance))
    np.testing.assert_allclose(away, 1e-3, rtol=1e-6)
    assert found.p.min() < 0.4062
    assert found.p.max() > 0.408


@pytest.mark.slow
def test_a_jump_between_two_sheets_flags_a_plane_that_has_no_fold():
    cusp = at_zero({"x": "p + q*x - x^3 - 0.5*x(t - 1)"}, p=0.01, q=0)
    inside_the_wedge = {"p": [-0.1, 0.1], "q": [1.2, 1.5]}
    result = run(cusp, task="curves", curves={"plane": inside_the_wedge, "grid": 8})
    assert meanings(result.status) == "unresolved"


def ring_road(reduced=False):
    """Five cars. `reduced` takes the last gap from the road's length."""
    speeds = {f"V{i}": f"(h{i} - 1)^3/(1 + (h{i} - 1)^3)" for i in range(5)}
    gaps = {f"h{i}": f"v{(i + 1) % 5} - v{i}" for i in range(5 - reduced)}
    cars = {f"v{i}": f"V{i}(t - tau) - v{i}" for i in range(5)}
    return {
        "definitions": speeds | ({"h4": "5*H - h0 - h1 - h2 - h3"} if reduced else {}),
        "equations": gaps | cars,
        "parameters": {"H": 2, "U": "(H - 1)^3/(1 + (H - 1)^3)", "tau": 1},
        "equilibrium": dict.fromkeys(gaps, "H") | dict.fromkeys(cars, "U"),
    }


@pytest.mark.slow
def test_a_conserved_total_changes_no_crossing_and_no_normal_form():
    whole, reduced = (crossings(ring_road(flag), "H", 1.05, 4) for flag in (False, True))
    np.testing.assert_allclose(whole.value[[0, -1]], [1.318206, 2.620766], atol=1e-6)
    np.testing.assert_array_equal(whole.n_unstable_after, reduced.n_unstable_after)
    np.testing.assert_allclose(whole.dlambda, reduced.dlambda, rtol=1e-7)
    # The two differ in the length of q, which this ratio does not depend on.
    np.testing.assert_allclose(whole.T2 / whole.mu2, reduced.T2 / reduced.mu2, rtol=1e-6)
    np.testing.assert_array_equal(np.sign(whole.l1), np.sign(reduced.l1))


@pytest.mark.slow
def test_a_conserved_total_has_its_chart_and_its_curves():
    chart = run(ring_road(), axes={"H": span(1.05, 4, 30), "tau": [0.99, 1, 1.01]})
    assert (chart.status == 0).all()
    ends = sorted(line[:, 0].mean() for line in boundary_lines(chart))
    np.testing.assert_allclose(ends, [1.318206, 2.620766], atol=0.11)
    found = curves(ring_road(), H=[2.2, 3], tau=[0.8, 1.2])
    edge = found.isel(point=found.on_boundary.values).sortby("tau")
    assert np.interp(1, edge.tau, edge.H) == pytest.approx(2.620766, abs=1e-5)


@pytest.mark.parametrize("along", ["a", "tau"])
def test_a_real_root_passes_through_a_forced_one(along):
    found = crossings(at_zero({"x": "a*(x - x(t - tau))"}, a=1, tau=1), along, 0.3, 2)
    np.testing.assert_allclose(
        [found.value, found.omega, found.dlambda], [[1], [0], [2]], atol=1e-8
    )
    assert (found.n_unstable_start, *found.n_unstable_after) == (0, 1)


@pytest.mark.slow
def test_the_double_roots_of_a_symmetric_network_have_their_curves():
    equations = {
        f"x{i}": f"-x{i} + b*(tanh(x{(i + 1) % 3}(t - tau)) + tanh(x{(i + 2) % 3}(t - tau)))"
        for i in range(3)
    }
    found = curves(at_zero(equations, b=0.1, tau=1), b=[-2, 2], tau=[0, 3])
    gain = np.where(found.multiplicity == 2, -1, 2) * found.b
    root = 1j * found.omega
    np.testing.assert_allclose(root + 1, gain * np.exp(-root * found.tau), atol=1e-9)
    assert {
        (int(m), bool(w))
        for m, w in zip(found.multiplicity.values, found.omega.values, strict=True)
    } == {(1, False), (1, True), (2, False), (2, True)}
