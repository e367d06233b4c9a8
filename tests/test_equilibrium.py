import numpy as np
import pytest
from helpers import meanings, run, span

from ddesweep.kernels.linear import solve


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
        axes={"f": span(0.05, 4, 23), "E": span(0.005, 2, 21)},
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
