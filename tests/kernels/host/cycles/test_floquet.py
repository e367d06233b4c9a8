"""Multipliers against closed forms, published values and plain twins, alone and in batches."""

import numpy as np
import pytest
from benchmarks.milling_peers import by_collocation
from helpers import SCALAR, at_zero, lambert_roots, meanings, run, span
from soaking.orbit_twin import Cycle, OrbitTwin

import ddesweep
from ddesweep.kernels.host.cycles.answers import Answers

HUTCHINSON = {
    "equations": {"x": "r*x*(1 - x(t - tau)/K)/tau"},
    "parameters": {"r": 2, "tau": 1, "K": 1},
    "equilibrium": {"x": "K"},
    "history": {"x": "K/2"},
    "positive": True,
}
MATHIEU = {
    "equations": {"x''": "-0.1*x' - (delta + eps*cos(2*pi*t/T))*x + b*x(t - 2*pi)"},
    "parameters": {"delta": 3, "eps": 0.2, "b": -0.15, "T": 2 * np.pi},
    "period": "T",
}
SEASONS = {
    "equations": {"x": "1.4*x*(1 - x(t - 1)/(1 + eps*cos(pi*t)))"},
    "parameters": {"eps": 0.2},
    "equilibrium": {"x": 1},
    "period": 2,
    "positive": True,
}


def floquet(model, **config):
    return run(model, task="floquet", **config)


def assert_close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.fixture
def alone(monkeypatch):
    """Sends even a small grid to the batched kernels, and lists the points that they leave."""
    points, solve = [], Answers.solve_alone

    def counted(answers, setting, point, guess):
        points.append(point)
        solve(answers, setting, point, guess)

    monkeypatch.setattr("ddesweep.tasks.floquet._WORTH_COMPILING", 0)
    monkeypatch.setattr("ddesweep.kernels.host.cycles.batches.WORTH_A_KERNEL", 1)
    monkeypatch.setattr(Answers, "solve_alone", counted)
    # The spot check solves a few more points alone.
    monkeypatch.setattr("ddesweep.computing.worker.spot_check", lambda *_: None)
    return points


def test_a_spiky_cycle_in_any_units_and_where_it_ends():
    axes = {"tau": [1e-9, 1e6], "K": [1e-12, 1e15], "r": [1.5, 2, 3]}
    result = floquet(HUTCHINSON, axes=axes).isel(state=0)
    assert meanings(result.status) == [[["no_cycle", "ok", "ok"]] * 2] * 2
    cycles = result.sel(r=[2, 3])
    for found, expected in (
        (cycles.period / cycles.tau, [4.4027436514, 7.066753838]),
        (cycles.minimum / cycles.K, [0.06852958930, 1.72993339e-6]),
        (cycles.maximum / cycles.K, [2.9018147826, 7.581768645]),
        (1 + cycles.spectral_radius, [1.0887688908, 1]),
    ):
        assert_close(found / expected, 1)


def test_an_unstable_cycle_is_found_from_its_hopf_point():
    model = at_zero({"x": "-x(t - pi/2) + c*(x^2 + x(t - pi/2)^2 - a)*x"}, c=1, a=0.25)
    result = floquet(model, axes={"a": [-0.1, 0.25]})
    assert meanings(result.status) == ["no_cycle", "ok"]
    cycle = result.isel(a=1, state=0)
    assert cycle.n_unstable == 1
    assert_close(
        [cycle.period, cycle.maximum, cycle.spectral_radius], [2 * np.pi, 0.5, 2.394337109]
    )


def test_the_cycle_is_kept_through_a_doubling():
    model = {
        "equations": {"x": "-x + b*x(t - 2)/(1 + x(t - 2)^10)"},
        "parameters": {"b": 1.5},
        "history": {"x": 0.5},
    }
    result = floquet(model, axes={"b": [1.555239, 1.559355]}, floquet={"multipliers": 2})
    assert_close(result.period, [5.5062904524, 5.5048239296])
    assert_close(result.multipliers[0], [-0.998944532, 0.150578442])
    assert_close(result.multipliers[1, 0], -1.019440612)
    assert result.n_unstable.values.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("model", "parameters", "radius", "unstable"),
    [
        (MATHIEU, {}, 0.351417260954, 0),
        (MATHIEU, {"delta": 2, "eps": 1, "b": 0.5}, 1.01532180764, 2),
        (MATHIEU, {"delta": 2, "eps": 1, "b": -0.3, "T": np.pi}, 1.13507055189, 2),
        (SEASONS, {}, 0.939329039, 0),
        (SEASONS, {"eps": 0.5}, 1.179711216, 1),
        ("milling", {"rpm": 5000, "depth": 5e-4}, 1.07397558668, 2),
        ("milling", {"rpm": 18000, "depth": 3e-3, "immersion": 0.05}, 1.17199023740, 1),
        ("milling", {"depth": 4.090710990e-3, "immersion": 0.05}, 1, None),
        (
            {"equations": {"x": "x/2 - 2*(mod(t, 1.5) > 1)*x(t - 1)"}, "period": 1.5},
            {},
            np.exp(0.75) - np.exp(0.25),
            0,
        ),
    ],
)
def test_time_periodic_equations(model, parameters, radius, unstable):
    result = floquet(model, parameters=parameters)
    assert_close(result.spectral_radius, radius)
    assert unstable in (None, result.n_unstable)


def test_a_milling_chart_by_series(alone):
    axes = {"immersion": [0.05, 1], "rpm": [5000, 11000, 25000], "depth": span(0, 5e-3, 12)}
    result = floquet("milling", axes=axes)
    immersion, rpm, depth = np.meshgrid(*(result[name] for name in axes), indexing="ij")
    assert_close(result.spectral_radius, np.vectorize(by_collocation)(rpm, depth, immersion, 4, 20))
    assert not alone


@pytest.mark.parametrize("period", ["tau", "0.7*tau"])
def test_constant_coefficients_give_exponentials_of_the_roots(alone, period):
    model = SCALAR | {"equations": {"x": "(a*x + b*x(t - tau))/tau"}, "period": period}
    axes = {"tau": [1e-9, 1e5], "b": [-9, -np.pi / 2 - 1e-5, -np.pi / 2 + 1e-5, -0.5, 2]}
    result = floquet(model, axes=axes, floquet={"multipliers": 2})
    for column, b in enumerate(axes["b"]):
        roots, point = lambert_roots(0, b, 1), result.isel(b=column)
        sizes = np.exp(roots[roots.imag >= 0][:2].real * (1 if period == "tau" else 0.7))
        assert_close(abs(point.multipliers), [sizes] * 2)
        assert (point.n_unstable == np.sum(roots.real > 0)).all()
    assert len(alone) < result.status.size / 2


@pytest.mark.slow
def test_symmetry_repeats_a_multiplier_and_each_copy_counts(alone):
    model = at_zero({name: f"b*{name}(t - 1)" for name in "xy"}, b=-2) | {"period": 1.5}
    assert floquet(model, axes={"b": [-2, -1]}).n_unstable.values.tolist() == [4, 0]


@pytest.mark.slow
def test_a_dense_grid_of_cycles_agrees_with_the_twin(alone):
    axes = {"r": span(1.5, 2.1, 300)}
    result = floquet(HUTCHINSON, axes=axes, floquet={"samples": 100})
    assert ((result.status == 0) == (result.r > np.pi / 2)).all()
    assert len(alone) < 10
    twin = OrbitTwin(8, 10)
    for r in (1.575, 1.7, 1.93, 2.1):
        point = result.sel(r=r, method="nearest")
        guess = np.interp(
            twin.phases * float(point.period), point.profile_time, point.profile[:, 0]
        )
        cycle, multipliers = twin.solve(
            lambda _, x, r=float(point.r): r * x[0] * (1 - x[1]),
            np.ones(1),
            Cycle(guess[:, None], float(point.period)),
        )
        assert_close([point.period, point.spectral_radius], [cycle.period, abs(multipliers[0])])


def test_a_dense_grid_of_forced_solutions(alone):
    result = floquet(SEASONS, axes={"eps": span(0.2, 0.5, 200)}).isel(state=0)
    assert (result.status == 0).all()
    assert not alone
    assert_close(result.spectral_radius[[0, -1]], [0.939329039, 1.179711216])
    assert_close([result.minimum[0], result.maximum[0]], [0.9059917300, 1.068105004])


def test_workers_share_the_blocks_and_a_lost_one_is_made_again(tmp_path):
    config = {"axes": {"r": span(1.7, 2.2, 6)}, "block_size": 2, "out": tmp_path / "a.zarr"}
    shared = floquet(HUTCHINSON, **config, cluster={"workers": 2}).load()
    (tmp_path / "a.zarr" / "status" / "c.1").unlink()
    assert (ddesweep.open(config["out"]).status == 1).sum() == 2
    assert floquet(HUTCHINSON, **config).equals(shared)
    assert (shared.status == 0).all()


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"period": 3}, "not a period of its equations"),
        ({"period": "eps - 1"}, "not positive"),
        ({"period": None}, "Add the forcing's period"),
        ({"period": None, "equations": {"x": "-sign(x(t - 1) - eps)"}}, "switch on a state"),
    ],
)
def test_refusals_give_the_reason(change, reason):
    model = {key: value for key, value in (SEASONS | change).items() if value is not None}
    with pytest.raises(ddesweep.InputError, match=reason):
        floquet(model)
