"""A fault is put into each fast path, and the spot check must keep its results from standing."""

import numpy as np
import pytest
from helpers import SCALAR, WRIGHT, lambert_roots, meanings, run, span, upper
from processes import contents

import ddesweep
from ddesweep.kernels.errors import SpotCheckError
from ddesweep.kernels.host.roots import grid
from ddesweep.kernels.host.roots.spot_check import Claims, spot_check_roots
from ddesweep.kernels.model.description import build_model

CHART = {"axes": {"tau": span(1, 3, 20), "b": span(-2, -0.5, 20)}, "block_size": 200}


def assert_flagged(result):
    assert set(np.ravel(meanings(result.status))) == {"unresolved"}
    assert set(np.ravel(meanings(result.reason))) == {"spot_check"}


def claims_at(b, tau, **changes):
    roots = lambert_roots(0, b, tau)
    true = {
        "state": [[0.0]],
        "roots": upper(roots)[:2, None],
        "n_unstable": [np.sum(roots.real > 1e-12)],
        "abscissa": [roots[0].real],
    }
    given = {name: np.array(values) for name, values in true.items()}
    given |= {name: change(given[name], roots) for name, change in changes.items()}
    return Claims(np.array([[0.0], [b], [tau]]), **given)


@pytest.mark.parametrize(
    ("b", "tau"), [(-1, 1), (-3, 4), (0.5, 2), (-np.pi / 2, 1), (-1.5709, 1), (-2e6, 1e-6)]
)
def test_true_claims_pass(b, tau):
    assert spot_check_roots(build_model(SCALAR).system, claims_at(b, tau)) is None


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"state": lambda state, _: state + 1e-6}, "does not solve the equations"),
        ({"roots": lambda found, _: found * (1 + 1e-6)}, "characteristic equation"),
        ({"abscissa": lambda _, roots: upper(roots)[1:2].real}, "taken for the rightmost"),
        ({"n_unstable": lambda count, _: count - 2}, "more unstable roots"),
        ({"n_unstable": lambda count, _: count + 2}, "fewer unstable roots"),
    ],
)
def test_each_false_claim_is_named(change, words):
    with pytest.raises(SpotCheckError, match=words):
        spot_check_roots(build_model(SCALAR).system, claims_at(-3, 4, **change))


def test_only_the_block_with_wrong_roots_is_flagged(monkeypatch, caplog, tmp_path):
    right, fast = run(SCALAR, **CHART), grid.grid_spectrum

    def wrong_at_short_delays(points, *arguments):
        spectrum = fast(points, *arguments)
        spectrum.roots[:] += 1e-4 * (points.delays.max() < 2)
        return spectrum

    monkeypatch.setattr(grid, "grid_spectrum", wrong_at_short_delays)
    result = run(SCALAR, **CHART, out=str(tmp_path / "a.zarr"))
    assert_flagged(flagged := result.isel(tau=slice(10)))
    assert flagged.abscissa.isnull().all()
    assert (flagged.n_unstable == -1).all()
    # The flagged block owns the equilibrium, which the other one needs too.
    assert result.isel(tau=slice(10, None)).equals(right.isel(tau=slice(10, None)))
    assert "block 0 is flagged, since the plain method disagrees" in caplog.text
    assert "200 (spot_check: " in result.dde.summarise()


def test_the_check_changes_no_bit(monkeypatch, tmp_path):
    run(SCALAR, **CHART, out=str(tmp_path / "a.zarr"))
    monkeypatch.setattr("ddesweep.computing.worker.spot_check", lambda *_: None)
    run(SCALAR, **CHART, out=str(tmp_path / "b.zarr"))
    assert contents(tmp_path / "a.zarr") == contents(tmp_path / "b.zarr")


@pytest.mark.parametrize(
    ("task", "settings"),
    [
        ("crossings", {"along": "tau", "stop": 3}),
        ("curves", {"plane": {"tau": [1, 3], "b": [-2, -0.5]}, "resolution": 20, "grid": 8}),
    ],
)
def test_a_wrong_frequency_flags_a_search(task, settings, monkeypatch):
    module = getattr(ddesweep.tasks, task)
    right = module.hopf_values
    monkeypatch.setattr(module, "hopf_values", lambda omega, *rest: right(1.0001 * omega, *rest))
    assert_flagged(run(SCALAR, task=task, **{task: settings}))


@pytest.mark.slow
def test_wrong_batched_multipliers_flag_their_block(monkeypatch):
    from ddesweep.kernels.host.cycles import direct

    right = direct._solve_together

    def wrong(*arguments):
        right(*arguments)
        arguments[-1].multipliers[:] *= 1.001

    model = SCALAR | {"equations": {"x": "(a + cos(2*pi*t))*x + b*x(t - 1)"}, "period": 1}
    config = {"task": "floquet", "axes": {"a": span(-2, 1, 20), "b": span(-3, -1, 20)}}
    assert (run(model, **config).status == 0).all()
    monkeypatch.setattr(direct, "_solve_together", wrong)
    assert_flagged(run(model, **config))


@pytest.mark.parametrize("task", ["simulate", pytest.param("attractors", marks=pytest.mark.slow)])
def test_a_miscompiled_integrator_flags_its_block(task, monkeypatch):
    from ddesweep.kernels.host.simulation.engines import OwnPace

    right = OwnPace.advance

    def with_a_wrong_coefficient(self, fixed, *arguments):
        controls, inputs = fixed
        wrong = inputs._replace(parameters=1.002 * inputs.parameters)
        return right(self, (controls, wrong), *arguments)

    monkeypatch.setattr(OwnPace, "advance", with_a_wrong_coefficient)
    settings = {"simulate": {"t_end": 100, "lyapunov": 0}}
    result = run(WRIGHT, task=task, axes={"a": [1, 2]}, **settings)
    assert_flagged(result)
    assert result.maximum.isnull().all()
