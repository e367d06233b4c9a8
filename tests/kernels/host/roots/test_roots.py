import numpy as np
import pytest
from helpers import (
    SCALAR,
    assert_spectrum,
    at_zero,
    lambert_roots,
    linear_model,
    meanings,
    run,
    span,
)
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ddesweep.kernels.compiled.elementary import Split, unit_circle
from ddesweep.kernels.compiled.roots import matrix, polynomial
from ddesweep.kernels.host.roots import dense, grid, survey
from ddesweep.kernels.host.roots.lapack import by_lapack
from ddesweep.kernels.host.roots.points import Points

both_methods = pytest.mark.parametrize("method", ["auto", "dense"])
pytestmark = pytest.mark.usefixtures("always_tracking")


def ring(size):
    return np.roll(np.eye(size), 1, axis=1) + np.roll(np.eye(size), -1, axis=1)


def network_roots(a, coupling, tau):
    return np.concatenate([lambert_roots(a, b, tau) for b in np.linalg.eigvalsh(coupling)])


@both_methods
@settings(max_examples=25)
@given(
    a=st.floats(-3, 1), b=st.floats(0.05, 3), sign=st.sampled_from([-1, 1]), tau=st.floats(0.01, 15)
)
@example(a=2.2250738585072014e-308, b=1.0, sign=-1, tau=1.0)
def test_scalar_roots_are_lambert_w(method, a, b, sign, tau):
    b = sign * b * 1.0001234  # off the branch point, where W itself is inexact
    result = run(
        SCALAR, parameters={"a": a, "b": b, "tau": tau}, stability={"roots": 4, "method": method}
    )
    assert_spectrum(result, lambert_roots(a, b, tau))


@both_methods
def test_zero_tiny_and_long_delays(method):
    delays = [0, 1e-9, 1e-4, 0.3, 20, 100, 320]
    result = run(SCALAR, axes={"tau": delays}, stability={"roots": 3, "method": method})
    assert result.n_unstable.values.tolist() == [0, 0, 0, 0, 6, 32, 102]
    for tau in delays:
        assert_spectrum(result.sel(tau=tau), lambert_roots(0, -1, tau))


def test_a_compiled_chart_is_lambert_w_everywhere():
    result = run(
        SCALAR, parameters={"a": -0.3}, axes={"b": span(-2, 2, 128), "tau": span(0.01, 30, 128)}
    )
    roots = np.array(
        [[lambert_roots(-0.3, b, tau, 12) for tau in result.tau.values] for b in result.b.values]
    )
    np.testing.assert_allclose(result.abscissa, roots[..., 0].real, atol=1e-10)
    np.testing.assert_allclose(result.frequency, abs(roots[..., 0].imag), atol=1e-10)
    np.testing.assert_array_equal(result.n_unstable, (roots.real > 0).sum(axis=-1))


@settings(max_examples=16)
@given(seed=st.integers(0, 10**6), size=st.sampled_from([2, 3, 5, 8]), delays=st.integers(1, 4))
@pytest.mark.slow
def test_random_systems_match_the_dense_twin(seed, size, delays):
    random = np.random.default_rng(seed)
    matrices = random.normal(size=(1 + delays, size, size)) * (
        random.random((1 + delays, size, size)) < 0.6
    )
    matrices[0] -= np.eye(size)
    config = {
        "parameters": {f"tau{k}": random.uniform(0, 2) for k in range(2, delays + 1)},
        "axes": {"tau1": span(0, 3, 7)},
    }
    fast, plain = (
        run(linear_model(matrices), stability={"roots": 3, "method": m}, **config)
        for m in ("auto", "dense")
    )
    counted = run(linear_model(matrices), stability={"count_only": True}, **config)
    assert (fast.status == 0).all()
    np.testing.assert_allclose(fast.roots, plain.roots, rtol=1e-9, atol=1e-9)
    np.testing.assert_array_equal(fast.n_unstable, plain.n_unstable)
    np.testing.assert_array_equal(counted.n_unstable, plain.n_unstable)


@both_methods
@pytest.mark.parametrize(
    "coupling",
    [
        -1.1 * ring(3),
        0.9 * ring(4),
        -0.8 * ring(11),
        -0.75 * ring(30),
        1.6 * (np.ones((8, 8)) - np.eye(8)),
    ],
    ids=["ring3", "ring4", "ring11", "ring30", "complete8"],
)
def test_symmetric_networks_keep_full_accuracy(method, coupling):
    model = linear_model([-np.eye(len(coupling)), coupling])
    result = run(model, axes={"tau1": [0, 0.7, 2.9]}, stability={"roots": 4, "method": method})
    for tau in result.tau1.values:
        assert_spectrum(result.sel(tau1=tau), network_roots(-1, coupling, tau))


def test_a_compiled_large_system():
    coupling = -0.8 * ring(7)
    model = linear_model([-np.eye(7), coupling])
    result = run(model, axes={"tau1": span(0.1, 6, 2**11)})
    for tau in result.tau1.values[::101]:
        assert_spectrum(result.sel(tau1=tau), network_roots(-1, coupling, tau))


@both_methods
@pytest.mark.parametrize(
    "equations",
    [
        {"x": "-x + y(t - tau)", "y": "-y"},
        {"x": "-x + x(t - tau) - y(t - tau)", "y": "-y + x(t - tau) - y(t - tau)"},
        {"x": "y", "y": "-x - 2*y + 0*x(t - tau)"},
    ],
)
def test_a_finite_spectrum_has_no_spurious_roots(method, equations):
    result = run(
        at_zero(equations, tau=1),
        axes={"tau": [0, 1, 50]},
        stability={"roots": 4, "method": method},
    )
    for tau in result.tau.values:
        assert_spectrum(result.sel(tau=tau), np.array([-1.0 + 0j, -1.0]))


def test_a_cascade_of_equal_rates():
    result = run(linear_model([np.eye(12, k=-1) - np.eye(12)]), stability={"roots": 12})
    assert_spectrum(result, np.full(12, -1.0 + 0j))


@both_methods
@pytest.mark.parametrize(
    ("parameters", "expected", "unstable"),
    [
        ({"a": 1, "b": -1}, [0, 0], 0),
        ({"a": 0, "b": "-exp(-1)"}, [-1, -1], 0),
        ({"a": 1.5, "b": "-exp(0.5)"}, [0.5, 0.5], 2),
        ({"a": -1, "b": 1}, [0], 0),
        ({"b": "-pi/2"}, [0.5j * np.pi], 0),
    ],
)
def test_double_roots_and_roots_on_the_axis(method, parameters, expected, unstable):
    result = run(
        SCALAR, parameters=parameters, stability={"roots": len(expected), "method": method}
    )
    assert (result.status, result.n_unstable) == (0, unstable)
    np.testing.assert_allclose(result.roots, expected, atol=1e-9)
    assert (result.abscissa == 0) == (np.real(expected[0]) == 0)


@both_methods
def test_two_roots_are_followed_as_they_merge(method):
    gaps = [sign * 10.0**-power for power in range(2, 16) for sign in (1, -1)]
    model = at_zero({"x": "y", "y": "(gap - 1)*x - 2*y"}, gap=0)
    result = run(model, axes={"gap": gaps}, stability={"method": method})
    expected = -1 + np.sqrt((np.array(gaps) - 1) + 1 + 0j)
    error = abs(result.abscissa + 1j * result.frequency - expected).values
    assert np.all(error < np.where(np.abs(gaps) > 1e-11, 1e-9, 2e-7))


@both_methods
def test_a_triple_root_on_the_axis(method):
    model = at_zero({"x": "1.5*x - 2*x(t - 1) + 0.5*x(t - 2)"})
    result = run(model, stability={"roots": 3, "method": method})
    assert (result.status, result.n_unstable) == (0, 0)
    np.testing.assert_allclose(result.roots, 0, atol=1e-9)


@both_methods
def test_a_zero_root_beside_unstable_ones(method):
    result = run(at_zero({"x": "-3*x(t - 1)", "y": "y(t - 0.5) - y"}), stability={"method": method})
    assert_spectrum(result, lambert_roots(0, -3, 1))


@both_methods
@pytest.mark.parametrize(("first", "second"), [(0, 0), (2, 2), (0, 50), (1e-9, 50)])
def test_zero_equal_and_very_unequal_delays(method, first, second):
    model = at_zero({"x": "-0.5*x(t - p) - 0.7*x(t - q)"}, p=first, q=second)
    expected = (
        lambert_roots(0, -1.2, first) if first == second else lambert_roots(-0.5, -0.7, second)
    )
    assert_spectrum(run(model, stability={"method": method}), expected)


@both_methods
def test_delay_dependent_coefficients(method):
    model = at_zero({"x": "-0.1*x - 3*exp(-0.2*tau)*x(t - 2*tau)"}, tau=1)
    result = run(model, axes={"tau": span(0, 20, 21)}, stability={"method": method})
    for tau in result.tau.values:
        assert_spectrum(result.sel(tau=tau), lambert_roots(-0.1, -3 * np.exp(-0.2 * tau), 2 * tau))


@both_methods
def test_si_units_give_the_rescaled_answer(method):
    def model(rate, size):
        return {
            "equations": {"N": "r*N*(1 - N(t - tau)/K - 0.2*P)", "P": "r*(N/K - P)"},
            "parameters": {"r": rate, "K": size, "tau": 1.5 / rate},
            "equilibrium": {"N": 0.7 * size, "P": 1},
        }

    plain, si = (
        run(model(*units), stability={"roots": 3, "method": method})
        for units in [(1, 1), (1e9, 1e24)]
    )
    assert si.status == 0
    np.testing.assert_allclose(si.roots / 1e9, plain.roots, rtol=1e-11)
    np.testing.assert_allclose(si.equilibrium, [1e24 / 1.2, 1 / 1.2], rtol=1e-13)


@both_methods
def test_a_stiff_system(method):
    model = at_zero({"x": "-1e4*(x - y)", "y": "-x(t - 5)"})
    result = run(model, stability={"method": method})
    root = complex(result.abscissa + 1j * result.frequency)
    assert abs(root * (1 + root / 1e4) + np.exp(-5 * root)) < 1e-12
    assert_spectrum(result, lambert_roots(0, -1, 5), tolerance=1e-4)


def test_a_kink_at_the_equilibrium_is_unresolved():
    model = at_zero({"x": "-x + 2*max(x(t - 1), c) - 2*max(0, c) + x*abs(x)"}, c=0)
    assert meanings(run(model, axes={"c": [-1, 0, 1]}).status) == ["ok", "unresolved", "ok"]


def test_a_missed_root_is_never_ok(monkeypatch):
    """With every source of guesses blind to the rightmost root, the count must object."""
    true = dense.approximate_roots
    for module in (dense, grid):
        monkeypatch.setattr(module, "approximate_roots", lambda *arguments: true(*arguments)[1:])
    for module in (matrix, polynomial):
        monkeypatch.setattr(
            module, "better_hint", lambda hint, *_: hint._replace(real=hint.real * np.nan)
        )
    monkeypatch.setattr(survey, "_best", lambda *given: np.full(given[-2:], np.nan + 0j))
    result = run(SCALAR, parameters={"tau": 5})
    assert meanings(result.status) == "unresolved"
    assert np.isnan(result.abscissa)
    assert result.n_unstable == -1


@settings(max_examples=30)
@given(a=st.floats(-2, 2), b=st.floats(0.1, 3), tau=st.floats(0.1, 8), line=st.floats(-0.3, 1))
def test_all_counts_on_any_line(a, b, tau, line):
    roots = lambert_roots(a, -b * 1.0001234, tau)
    matrices = np.array([a, -b * 1.0001234]).reshape(2, 1, 1, 1)
    points = Points(np.ones((2, 1, 1), bool), matrices, np.zeros(1, int), np.array([[tau]]))
    lanes, rest = (
        np.zeros(1, int),
        (np.array([line]), np.array([np.inf]), Split(np.zeros((0, 1)), np.zeros((0, 1)))),
    )
    with np.errstate(all="ignore"):
        assert matrix.count(by_lapack, points.linearisation(lanes), *rest).roots == np.sum(
            roots.real > line
        )
        assert polynomial.count(
            points.terms, points.quasi_polynomial(lanes), *rest, 1000
        ).roots == np.sum(roots.real > line)
        found = survey.survey(points.linearisation(lanes), rest[0], 10_000, 0)
        assert found.roots == np.sum(roots.real > line)


def test_the_vectorised_sine_is_exact_to_rounding():
    angles = np.random.default_rng(0).normal(size=4000) * np.logspace(-3, 8, 4000)
    wave = unit_circle(angles)
    assert np.abs(wave.real + 1j * wave.imag - np.exp(1j * angles)).max() < 3e-15


@both_methods
def test_a_root_on_the_axis_stays_there_as_another_passes_through_it(method):
    offsets = np.array([-3e-6, -1e-6, -1e-9, 1e-9, 1e-6, 1e-3])
    result = run(
        SCALAR, parameters={"a": 1}, axes={"tau": 1 + offsets}, stability={"method": method}
    )
    assert result.n_unstable.values.tolist() == [0, 0, 0, 0, 1, 1]
    assert (result.abscissa[:4] == 0).all()


def test_a_lopsided_chain_has_the_roots_of_its_symmetric_twin():
    lopsided = 2 * np.eye(12, k=-1) + 0.01 * np.eye(12, k=1)
    result = run(linear_model([-np.eye(12), lopsided]))
    assert_spectrum(result, network_roots(-1, np.sqrt(lopsided * lopsided.T), 1))


@pytest.mark.parametrize(
    ("model", "config"),
    [
        ("stage_structured", {"axes": {"tau1": span(0, 30, 400), "tau2": span(0, 1.4, 9)}}),
        (
            "stage_structured",
            {
                "axes": {"E": [0.001, 1, 1.4], "tau2": span(3, 0, 300)},
                "parameters": {"tau1": "2*tau2"},
            },
        ),
        ("beddington_deangelis", {"axes": {"tau2": [0, 7], "tau1": span(0, 60, 300)}}),
        (SCALAR, {"axes": {"a": [-2, 0, 1], "tau": span(0, 8 * np.pi, 257)}}),
        (linear_model([-np.eye(4), 1.3 * ring(4)]), {"axes": {"tau1": span(0, 9, 256)}}),
    ],
    ids=["li", "tied", "product term", "crossings on the grid", "double roots"],
)
def test_counts_by_rows_are_the_full_methods(model, config):
    counted, full = run(model, stability={"count_only": True}, **config), run(model, **config)
    assert "abscissa" not in counted
    np.testing.assert_array_equal(counted.n_unstable, full.n_unstable)
    np.testing.assert_array_equal(counted.status, full.status)
