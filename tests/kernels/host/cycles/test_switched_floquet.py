"""Multipliers where coefficients or delays jump in time, and checks that a spoilt mesh must fail."""

import numpy as np
import pytest
from helpers import at_zero, lambert_roots, meanings, run, span
from scipy.linalg import expm

from ddesweep.kernels.host.cycles import direct
from ddesweep.kernels.host.cycles.comparing import compared


def floquet(model, period, **config):
    return run(model | {"period": period}, task="floquet", **config)


def gated(gate):
    """With a gate whose mean is 1, the multipliers are the exponentials of the ungated roots."""
    return at_zero({"x": f"a*x + b*{gate}*x(t - 1)"}, a=-2, b=-3)


def assert_lambert(result):
    assert (result.status == 0).all()
    for a in result.a.values:
        for b in result.b.values:
            roots, point = lambert_roots(a, b, 1), result.sel(a=a, b=b)
            assert point.spectral_radius == pytest.approx(np.exp(roots[0].real), rel=1e-6)
            assert point.n_unstable == np.sum(roots.real > 1e-9)


WORKING_WEEK = gated("where(mod(52*t, 1) < 5/7, 7/5, 0)")


def test_a_large_grid_with_a_hundred_switches_in_a_period():
    axes = {"a": span(-2, 1, 20), "b": span(-3, 2, 20)}
    assert_lambert(floquet(WORKING_WEEK, 1, axes=axes))


@pytest.mark.slow
def test_a_switch_that_is_in_step_with_the_search_for_it():
    model = gated("where(sin(512*pi*t + 1) > 0, 2, 0)")
    assert_lambert(floquet(model, 1, axes={"a": [-2], "b": [-3]}))


@pytest.mark.slow
@pytest.mark.parametrize("spoil", [lambda edges: edges * np.nan, lambda edges: edges / 2])
def test_no_batched_answer_stands_on_a_mesh_that_misses_the_period(monkeypatch, spoil):
    edges = direct._Meshes.edges
    monkeypatch.setattr(direct._Meshes, "edges", lambda *given: spoil(edges(*given)))
    monkeypatch.setattr(direct, "_MESH_SIZES", (8,))  # each size costs a compilation
    monkeypatch.setattr("ddesweep.tasks.floquet._WORTH_COMPILING", 0)
    monkeypatch.setattr("ddesweep.kernels.host.cycles.batches.WORTH_A_KERNEL", 1)
    monkeypatch.setattr("ddesweep.kernels.host.cycles.batches.MOST_INTERVALS", 8)
    assert_lambert(floquet(gated("1"), 1, axes={"a": [-2, 1], "b": [-3, 2]}))


@pytest.mark.parametrize("spoilt", [(0, 0), (1, 0), (1, 2)])
def test_a_multiplier_that_is_nan_fails_the_comparison(spoilt):
    both = np.array([[0.5, 0.2, 0.1]] * 2, complex)[..., None]
    assert compared(*both, forced=True).error(1) == 0
    both[spoilt] = complex(np.nan, np.nan)
    assert compared(*both, forced=True).error(1) == np.inf


@pytest.mark.parametrize(
    ("age", "period", "samples"),
    [
        ("dt + mod(t, dt)", "dt", 1),
        pytest.param("t - dt*floor(t/dt - 0.3) + 0.7*dt", "3*dt", 3, marks=pytest.mark.slow),
    ],
)
def test_a_sampled_controller(age, period, samples):
    equations = {"gap": "-v", "v": f"0.6*a*gap(t - ({age})) - (a + b)*v(t - ({age}))"}
    axes = {"b": [-0.5, 0.5], "a": [0.4, -0.1]}
    result = floquet(at_zero(equations, dt=0.4, a=0, b=0), period, axes=axes)
    for b in axes["b"]:
        for a in axes["a"]:
            q, p = 0.4**2 * a * 0.6 / 2, 0.4 * (a + b)
            largest = np.abs(np.roots([1, -2, q + p + 1, q - p])).max()
            assert result.spectral_radius.sel(a=a, b=b) == pytest.approx(largest**samples, rel=1e-7)


@pytest.mark.slow
def test_a_zero_order_hold_in_a_forced_nonlinear_model():
    model = at_zero({"x": "0.7*(1 - x(t - mod(t, 1))^2) + sin(2*pi*t)/4"}) | {
        "equilibrium": {"x": 0.8}
    }
    # The samples follow x → x + 0.7(1 − x²), whose fixed point is 1.
    result = floquet(model, 1)
    assert result.multipliers[0] == pytest.approx(1 - 2 * 0.7, rel=1e-7)
    assert result.minimum[0] == pytest.approx(1, rel=1e-7)


@pytest.mark.slow
def test_a_delay_that_takes_two_values_in_turn():
    """Over whole tenths, the method of steps is one linear ordinary equation."""
    model = at_zero({"x": "-x/2 - 2*x(t - where(mod(t, 1) < 0.3, 0.4, 0.7))"})
    lags, pieces = [4] * 3 + [7] * 7, 400
    rates = -np.eye(pieces) / 2
    for piece in range(7, pieces):
        rates[piece, piece - lags[piece % 10]] = -2
    flow, starts = expm(rates / 10), np.ones(pieces)
    for piece in range(7, pieces):
        starts[piece] = flow[piece - 1, :piece] @ starts[:piece]
    # Late on, the values a period apart obey the recurrence of the leading pair.
    late = starts[-41::10]
    recurrence = np.linalg.solve([late[1::-1], late[2:0:-1]], late[2:4])
    expected = np.abs(np.roots([1, *-recurrence])).max()
    assert floquet(model, 1).spectral_radius == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "period", "reason"),
    [
        ("-x(t - 1)*(mod(5000*t, 1) < 0.5)", 1, "mesh_limit"),
        ("-x + max(x(t - 1), 0)/2", 1, "cycle_on_a_switch"),
        ("-x - 0.95*x'(t - 1)", 1, "crowded_multipliers"),
        ("40*x + x(t - 1)", 1, "uncertain_multipliers"),
        ("1 + sin(2*pi*t) + 0*x(t - 1)", 1, "cycle_not_converged"),
        ("-x - x(t - 1)/2", None, "no_first_cycle"),
    ],
)
def test_a_flag_names_the_check_that_failed(rate, period, reason):
    model = at_zero({"x": rate}) | ({"period": period} if period else {})
    assert meanings(run(model, task="floquet").reason) == reason
