import numpy as np
import pytest
from helpers import meanings, run, span

from ddesweep.kernels.compiled.linear import solve


def scalar(equation, guess, positive=False, **parameters):
    return {
        "equations": {"x": equation},
        "parameters": parameters,
        "equilibrium": {"x": guess},
        "positive": positive,
    }


def test_a_fold_ends_the_branch_though_another_equilibrium_remains():
    result = run(scalar("p + x(t - 1) - x^3", 1, p=0), axes={"p": span(-3, 3, 241)})
    exists = result.p.values > -2 / 27**0.5
    assert meanings(result.status) == np.where(exists, "ok", "no_equilibrium").tolist()
    upper = [
        max(root.real for root in np.roots([-1, 0, 1, p]) if root.imag == 0)
        for p in result.p.values
    ]
    np.testing.assert_allclose(
        result.equilibrium.sel(state="x"), np.where(exists, upper, np.nan), rtol=1e-12
    )
    assert np.isnan(result.abscissa[~exists]).all()
    assert (result.n_unstable[~exists] == -1).all()


@pytest.mark.parametrize("positive", [False, True])
def test_the_branch_goes_straight_through_a_transcritical_point(positive):
    result = run(scalar("x*(r + r^3 - x(t - 1))", 1.5, positive, r=1), axes={"r": span(-2, 3, 100)})
    r = result.r.values
    expected = np.where((r > 0) | (not positive), r + r**3, np.nan)
    np.testing.assert_allclose(result.equilibrium.sel(state="x"), expected, rtol=1e-12)


def test_close_branches_are_not_confused():
    result = run(scalar("sin(x - p^2)", 0.1, p=0), axes={"p": [-4, 1, 2.5, 6]})
    np.testing.assert_allclose(result.equilibrium.sel(state="x"), result.p**2, rtol=1e-12)


def test_a_parameter_over_many_decades():
    result = run(
        scalar("1 - k*x^2", 1.2, k=1), axes={"k": span(1e-12, 1e12, 13) | {"scale": "log"}}
    )
    np.testing.assert_allclose(result.equilibrium.sel(state="x"), result.k**-0.5, rtol=1e-12)


def test_defaults_with_no_equilibrium_do_not_spoil_the_grid():
    result = run(scalar("p - x^2", 1, p=-1), axes={"p": [-2, 0.25, 9]})
    np.testing.assert_allclose(result.equilibrium.sel(state="x"), [np.nan, 0.5, 3])


def test_no_equilibrium_anywhere():
    assert meanings(run(scalar("1 + x^2", 1)).status) == "no_equilibrium"


def test_a_rough_positive_guess_finds_the_positive_equilibrium():
    assert run(scalar("x*(1 - x(t - 1)/10)", 1, positive=True)).equilibrium == pytest.approx(10)


def test_a_boundary_equilibrium_can_be_followed():
    model = {
        "equations": {"x": "x*(1 - x/K - y)", "y": "y*(x(t - 1) - 1)"},
        "parameters": {"K": 0.5},
        "equilibrium": {"x": 0.4, "y": 0},
        "positive": True,
    }
    result = run(model, axes={"K": [0.2, 1, 3]})
    np.testing.assert_allclose(result.equilibrium, [[0.2, 0], [1, 0], [3, 0]], rtol=1e-12)
    assert result.n_unstable.values.tolist() == [0, 0, 1]


def test_a_plane_of_parameters_matches_the_closed_form():
    result = run(
        "stage_structured",
        axes={"f": span(0.05, 4, 5), "E": span(0.005, 2, 900)},
        stability={"count_only": True},
    )
    f, e = np.meshgrid(result.f, result.E, indexing="ij")
    x1 = (2.5 * 0.9 / 0.7 - 1.05 + e * 0.1 / f) / (0.2 + 0.6 * e**2 / f)
    y = (0.6 * e * x1 - 0.1) / f
    assert (y < 0).any()
    np.testing.assert_allclose(
        result.equilibrium.sel(state="y"), np.where(y > 0, y, np.nan), rtol=1e-10
    )


def test_small_systems_are_solved_as_lapack_does():
    random = np.random.default_rng(0)
    matrix, right = random.normal(size=(50, 5, 5)), random.normal(size=(50, 5))
    matrix[:, 0, 0] = 0
    expected = np.linalg.solve(matrix, right[..., None])[..., 0]
    np.testing.assert_allclose(solve(np.moveaxis(matrix, 0, -1), right.T).T, expected, rtol=1e-9)


@pytest.mark.parametrize("other", [1e-20, 1, 2e24])
@pytest.mark.parametrize(("size", "guess"), [(1, 0), (1e-12, 0), (1e-12, 1), (1e15, 0)])
def test_no_state_borrows_a_scale_from_another_or_from_its_guess(other, size, guess):
    model = {
        "equations": {"N": "M - N", "c": "s - c(t - 3)^2/s - c"},
        "parameters": {"M": other, "s": size},
        "equilibrium": {"N": "M", "c": guess},
    }
    assert run(model).equilibrium.sel(state="c") / size == pytest.approx(
        (5**0.5 - 1) / 2, rel=1e-13
    )


def test_a_state_may_shrink_far_below_its_anchor():
    result = run(scalar("a - x(t - 1)^2", 1, a=1), axes={"a": 10.0 ** -np.arange(10, 41, 3)})
    np.testing.assert_allclose(result.equilibrium.sel(state="x"), result.a**0.5, rtol=1e-13)


def test_parallel_branches_far_from_the_anchor():
    result = run(scalar("sin(a^2 - x(t - 1))", 1, a=1), axes={"a": np.arange(10, 30)})
    np.testing.assert_allclose(result.equilibrium.sel(state="x"), result.a**2, rtol=1e-12)


@pytest.mark.parametrize("guess", ["sqrt(m)", 1])
def test_defaults_at_a_fold_do_not_spoil_the_grid(guess):
    result = run(scalar("m - x(t - 1)^2", guess, m=0), axes={"m": [0.25, 1, 4]})
    np.testing.assert_allclose(result.equilibrium.sel(state="x"), [0.5, 1, 2])


def test_a_positive_guess_means_the_endemic_branch_even_if_the_defaults_have_none():
    model = scalar("b*x*(1 - x(t - 1)) - x", 0.5, positive=True, b=0.5)
    np.testing.assert_allclose(
        run(model, axes={"b": [0.7, 2]}).equilibrium.sel(state="x"), [np.nan, 0.5]
    )
    assert meanings(run(model).status) == "no_equilibrium"


def test_an_exact_guess_is_followed_despite_a_conservation_law():
    model = {
        "equations": {"S": "g*I - b*S*I(t - 1)", "I": "b*S*I(t - 1) - g*I"},
        "parameters": {"b": 0.7, "g": 0.3},
        "equilibrium": {"S": "g/b", "I": "1 - g/b"},
    }
    result = run(model, axes={"b": span(0.4, 3, 12)})
    assert (result.status == 0).all()
    assert (result.abscissa == 0).all()


def test_a_route_that_grazes_a_fold_keeps_to_its_sheet():
    model = {
        "equations": {"x": "p - x^2 - b*x(t - 1)"},
        "parameters": {"p": 1, "b": 1},
        "equilibrium": {"x": 1},
    }
    result = run(
        model,
        axes={"p": span(-1.72, -1.6, 30), "b": span(2.63, 2.7, 20)},
        stability={"count_only": True},
    )
    upper_sheet = np.sqrt(result.p + result.b**2 / 4) - result.b / 2
    np.testing.assert_allclose(result.equilibrium.sel(state="x"), upper_sheet, rtol=1e-9)
