"""Fold curves and cusps, against closed forms."""

import numpy as np
import pytest
from helpers import at_zero, lambert_roots, meanings, run

from ddesweep.analysis import save_figure
from ddesweep.analysis.regions import counts_from_curves
from ddesweep.analysis.tasks.curves import PRESENTER

# One set of equations for several tests, so that they share its compiled kernels.
POLYNOMIAL = {"x": "p + q*x - b*x(t - tau) + c*x^2 + d*x^3 + e*x^5"}


def polynomial(guess, **parameters):
    defaults = {"p": 0, "q": 0, "b": 0.5, "tau": 1, "c": 0, "d": 0, "e": 0}
    return at_zero(POLYNOMIAL, **defaults | parameters) | {"equilibrium": {"x": guess}}


def curves(model, **plane):
    result = run(model, task="curves", curves={"plane": plane, "grid": 8, "resolution": 60})
    assert result.status == 0
    return result.isel(point=result.curve.values >= 0, special=result.special_kind.values >= 0)


def special(result, kind, names):
    chosen = np.array(meanings(result.special_kind)) == kind
    return np.stack([result[f"special_{name}"].values[chosen] for name in names], axis=1)


@pytest.mark.slow
def test_a_cusp_inside_a_loop_of_hopf_points(tmp_path):
    found = curves(polynomial(0, q=-0.5, d=-1, tau=4), p=[-1, 1], q=[-0.5, 2])
    fold = found.isel(point=found.is_fold.values)
    np.testing.assert_allclose(27 * fold.p**2, 4 * (fold.q - 0.5) ** 3, atol=1e-12)
    np.testing.assert_allclose(np.sort(fold.p[[0, -1]]), [-(0.5**0.5), 0.5**0.5])
    assert np.hypot(np.diff(fold.p) / 2, np.diff(fold.q) / 2.5).max() < 1.5 / 60
    assert (fold.omega == 0).all()
    assert (fold.n_unstable == 1).all()  # since b·tau > 1
    np.testing.assert_allclose(special(found, "cusp", "pq"), [[0, 0.5]], atol=1e-10)
    # The Hopf curve crosses itself and both folds, but each time on another sheet.
    assert set(meanings(found.special_kind)) == {"cusp", "generalised_hopf"}

    hopf = found.isel(point=~found.is_fold.values)
    state = np.sqrt((hopf.q - 0.5 * np.cos(4 * hopf.omega)).clip(0) / 3)
    pull = state**3 - (hopf.q - 0.5) * state
    np.testing.assert_allclose(abs(hopf.p), abs(pull), atol=1e-7)
    np.testing.assert_array_equal(hopf.other_sheet, pull < 0)
    np.testing.assert_allclose(hopf.q[[0, -1]], 2)

    cells = counts_from_curves(found, 30)
    for p, q in ((p, q) for p in cells.p.values for q in cells.q.values):
        outermost = max(x.real for x in np.roots([1, 0, 0.5 - q, -abs(p)]) if not x.imag)
        roots = lambert_roots(q - 3 * outermost**2, -0.5, 4, branches=3)
        if abs(roots[0].real) > 1e-3:
            assert cells.sel(p=p, q=q) == np.sum(roots.real > 0)

    summary = dict(PRESENTER.findings(found))
    assert summary["folds"].startswith(f"{fold.sizes['point']} ")
    assert "cusp 1" in summary["special"]
    assert found.dde.table().is_fold.sum() == fold.sizes["point"]
    assert "cusp" in set(found.dde.table(special=True).special_kind)
    legend = {text.get_text() for text in found.dde.plot().figure.legends[0].get_texts()}
    assert {"fold", "cusp"} <= legend
    # A store from before folds, once resumed, has them without these two variables.
    save_figure(found.drop_vars(["is_fold", "other_sheet"]), tmp_path / "resumed.png")


@pytest.mark.slow
def test_a_gene_switch_in_units_of_many_decades_shows_the_far_sheets_fold():
    equations = {
        "m": "a + b*P(t - 1e3)^2/(1e12 + P(t - 1e3)^2) - 1e-3*m",
        "P": "1e12*m(t - 2e3) - 1e-3*P",
    }
    model = at_zero(equations, a=1e-14, b=2.5e-12) | {"equilibrium": {"m": 1e-11, "P": 1e4}}
    found = curves(model | {"positive": True}, a=[1e-18, 2e-13], b=[1.8e-12, 4e-12])
    assert found.is_fold.all()
    a, b = found.a.values * 1e12, found.b.values * 1e12
    # The discriminant of x³ − (a + b)x² + x − a.
    s = a + b
    np.testing.assert_allclose(18 * s * a - 4 * s**3 * a + s**2 - 27 * a**2, 4, rtol=1e-11)
    # The cusp is outside the plane, so the two arms are apart. One ends at b = 2 as a vanishes.
    assert found.curve.max() == 1
    assert b[a.argmin()] == pytest.approx(2, abs=1e-5)
    assert b.max() == pytest.approx(4)


@pytest.mark.slow
def test_a_line_of_pitchforks_is_no_fold_and_its_tip_is_no_cusp():
    found = curves(polynomial(1, q=1, d=0.5, e=-1, tau=0.1), q=[0, 1], d=[-1, 1])
    assert found.is_fold.all()
    np.testing.assert_allclose(found.q, 0.5 - found.d**2 / 4, atol=1e-12)
    # Once, though its mirror image is a fold too.
    steps = np.diff(found.d)
    assert np.all(steps > 0) or np.all(steps < 0)
    np.testing.assert_allclose([found.d.min(), found.d.max()], [0, 1], atol=1e-3)
    assert found.sizes["special"] == 0
