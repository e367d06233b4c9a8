"""A shift of a state, and the size of a block, change no answer."""

import numpy as np
import pytest
from helpers import meanings, run, span

import ddesweep

PLANE = {"a": span(-1, 1, 40), "b": span(-1, 2, 40)}


def cusp(offset, guess=True):
    model = {
        "equations": {"x": f"a + b*(x(t - 0.2) - {offset}) - (x - {offset})^3"},
        "parameters": {"a": 0.3, "b": -1},
    }
    return model | ({"equilibrium": {"x": offset + 0.3}} if guess else {})


@pytest.fixture(scope="module")
def unshifted():
    return run(cusp(0), axes=PLANE, block_size=100)


@pytest.mark.parametrize(
    "offset", [300, *(pytest.param(each, marks=pytest.mark.slow) for each in (20, -1e5))]
)
def test_a_chart_stays_on_its_sheet(unshifted, offset):
    for size in (100, 1600):
        chart = run(cusp(offset), axes=PLANE, block_size=size)
        np.testing.assert_array_equal(chart.status, unshifted.status)
        np.testing.assert_array_equal(chart.n_unstable, unshifted.n_unstable)
        np.testing.assert_allclose(chart.equilibrium - offset, unshifted.equilibrium, atol=1e-7)
    point = chart.sel(a=-1 / 3, b=0.923, method="nearest")
    lowest = np.roots([-1, 0, float(point.b), float(point.a)]).real.min()
    assert point.equilibrium.item() - offset == pytest.approx(lowest)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [300])
def test_folds_and_their_cusp_are_found_under_an_offset(offset):
    found = run(cusp(offset), task="curves", curves={"plane": {"a": [-1, 1], "b": [-1, 2]}})
    assert found.status == 0
    folds = found.isel(point=found.is_fold.values)
    np.testing.assert_allclose(27 * folds.a**2, 4 * folds.b**3, atol=1e-6)
    assert (folds.a.min(), folds.a.max()) == pytest.approx((-1, 1))
    assert meanings(found.special_kind[found.special_kind >= 0]) == ["cusp"]

    settings = {"along": "a", "start": -1, "stop": 1}
    diagram = run(cusp(offset), task="branches", branches=settings, parameters={"b": 1})
    values = np.sort(diagram.special_value.dropna("special"))
    np.testing.assert_allclose(values, np.array([-2, 2]) / 27**0.5, atol=1e-7)


@pytest.mark.slow
def test_close_equilibria_are_all_listed():
    found = ddesweep.equilibria(cusp(3000, guess=False), parameters={"a": 0, "b": 1})
    np.testing.assert_allclose(found.equilibrium.values.ravel(), [2999, 3000, 3001])


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 5000])
def test_flat_sheets_end_at_their_fold_and_kinks_are_passed(offset):
    def line(rate, values):
        equation = rate.replace("u", f"(x(t - 0.1) - {offset})")
        model = {"equations": {"x": equation}, "parameters": {"a": -2}}
        chart = run(model | {"equilibrium": {"x": offset - 2.5}}, axes={"a": values})
        return chart.equilibrium.values.ravel() - offset

    flat = line("a - u + 0.5*tanh(40*u)", [0, 0.3, 0.6, 2, 5])
    np.testing.assert_allclose(flat, [-0.5, -0.2, np.nan, np.nan, np.nan], atol=1e-6)
    kinked = line("a - u - 9*max(u, 0)", [-1, 1, 3])
    np.testing.assert_allclose(kinked, [-1, 0.1, 0.3], atol=1e-9)
