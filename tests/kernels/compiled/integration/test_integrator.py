from fractions import Fraction
from itertools import pairwise
from math import factorial, floor

import numpy as np
import pytest
import xarray as xr
from helpers import lambert_roots, meanings, run
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import ddesweep

# One model for many cases, so that they share a compilation.
LINEAR = {
    "equations": {"x": "a*x + b*x(t - tau) + c*x(t - sigma) + q*x^2 + F*cos(t)"},
    "parameters": {
        "a": 0,
        "b": -1,
        "c": 0,
        "q": 0,
        "F": 0,
        "tau": 1,
        "sigma": 0,
        "x0": 1,
        "g": 0,
        "w": 0,
    },
    "history": {"x": "x0*exp(g*t)*cos(w*t)"},
}


def simulate(model=LINEAR, parameters=None, axes=None, **settings):
    settings = {"lyapunov": 0, "samples": 31, "transient": 0} | settings
    return run(model, task="simulate", parameters=parameters, axes=axes, simulate=settings)


def by_steps(time, tau):
    """x' = −x(t − τ) from the history 1, in exact arithmetic."""
    time, tau = Fraction(time), Fraction(tau)
    terms = range(min(floor(time / tau) + 2, 90))
    return float(sum((-(time - (k - 1) * tau)) ** k / factorial(k) for k in terms))


def test_the_method_of_steps():
    result = simulate(t_end=3)
    np.testing.assert_allclose(
        result.trajectory.sel(time=[1, 2, 3], state="x"), [0, -1 / 2, -1 / 6], atol=1e-12
    )
    assert result.minimum == pytest.approx(-0.5, abs=1e-12)
    assert result["mean"] == pytest.approx((1 / 2 - 1 / 3 - 3 / 8) / 3, abs=1e-12)


def hutchinson(times, delays):
    """x' = x(1 − ½x(t − τ₁) − ½x(t − τ₂)) from 1.2, by SciPy between the kinks."""
    kinks = sorted(
        {i * delays[0] + j * delays[1] for i in range(20) for j in range(20)} | {times[-1]}
    )
    pieces = []

    def past(time):
        return next((piece(time)[0] for piece in reversed(pieces) if piece.t_min <= time), 1.2)

    for start, stop in pairwise(kink for kink in kinks if kink <= times[-1]):
        pieces.append(
            solve_ivp(
                lambda t, x: x * (1 - past(t - delays[0]) / 2 - past(t - delays[1]) / 2),
                (start, stop),
                [past(start)],
                "DOP853",
                rtol=1e-13,
                atol=1e-15,
                dense_output=True,
            ).sol
        )
    return np.array([past(time) for time in times])


@pytest.mark.parametrize("delays", [(1, 1), (0.7310586, 1.9134277)])
def test_the_order_holds_through_the_kinks_and_the_error_follows_rtol(delays):
    model = {
        "equations": {"x": "x*(1 - x(t - p)/2 - x(t - q)/2)"},
        "parameters": dict(zip("pq", delays, strict=True)),
        "history": {"x": 1.2},
    }
    exact = hutchinson(np.linspace(0, 6, 31), delays)

    def error(**settings):
        return (
            np.abs(simulate(model, t_end=6, **settings).trajectory.sel(state="x") - exact)
            .max()
            .item()
        )

    steps = [0.13, 0.09, 0.061, 0.043, 0.029]
    assert (
        np.polyfit(np.log(steps), np.log([error(rtol=1e-2, max_step=step) for step in steps]), 1)[0]
        > 4.5
    )
    for rtol in (1e-4, 1e-7, 1e-10):
        assert error(rtol=rtol, max_step=6) < 10 * rtol


def test_delays_from_zero_to_longer_than_the_run_in_one_batch():
    delays = [0, 1e-12, 1e-9, 1e-5, 1e-3, 0.02, 0.1, 0.37, 1.4, 50]
    result = simulate(axes={"tau": delays}, t_end=4, rtol=1e-8, max_step=4)
    np.testing.assert_allclose(
        result.final.sel(state="x"),
        [np.exp(-4)] + [by_steps(4, tau) for tau in delays[1:]],
        rtol=3e-7,
    )
    assert result.steps.max() < 4 * result.steps.sel(tau=0)


def test_a_tiny_delay_beside_a_long_one():
    result = simulate(
        parameters={"c": -0.4, "sigma": 50}, axes={"tau": [0, 1e-9]}, t_end=200, rtol=1e-9
    )
    np.testing.assert_allclose(result.trajectory[1], result.trajectory[0], atol=2e-8)
    assert result.steps[1] < 1.5 * result.steps[0]


@settings(max_examples=20)
@given(a=st.floats(-1, 0.3), b=st.floats(-2, -0.4), tau=st.floats(0.003, 3))
def test_an_eigenfunction_as_history_continues_itself(a, b, tau):
    root = lambert_roots(a, b * 1.000123, tau)[0]
    result = simulate(
        parameters={"a": a, "b": b * 1.000123, "tau": tau, "g": root.real, "w": root.imag},
        t_end=8,
        rtol=1e-8,
        max_step=8,
    )
    exact = np.exp(root * result.time.values).real
    np.testing.assert_allclose(
        result.trajectory.sel(state="x"), exact, atol=2e-7 * np.abs(exact).max()
    )


def test_forcing():
    result = simulate(parameters={"F": 1, "tau": 0.5}, t_end=200, transient=100)
    assert meanings(result.regime) == "periodic"
    assert result.period == pytest.approx(2 * np.pi, rel=1e-6)
    np.testing.assert_allclose(result.peaks[:10], 1 / abs(1j + np.exp(-0.5j)), rtol=1e-5)


def test_samples_and_neighbours_do_not_change_a_solution():
    alone = simulate(parameters={"tau": 1.5}, t_end=30)
    among = simulate(axes={"tau": [40, 1.5, 1e-6]}, t_end=30).sel(tau=1.5, drop=True)
    xr.testing.assert_equal(alone, among)
    np.testing.assert_allclose(
        simulate(parameters={"tau": 1.5}, t_end=30, samples=4).trajectory,
        alone.trajectory[::10],
        atol=1e-12,
    )


def test_a_blow_up_has_its_time_and_spoils_no_other_lane():
    result = simulate(parameters={"b": 0, "q": 1}, axes={"x0": [-1, 0.5, 4, 0.01]}, t_end=10)
    assert meanings(result.status) == ["ok"] * 4
    assert [regime == "unbounded" for regime in meanings(result.regime)] == [
        False,
        True,
        True,
        False,
    ]
    np.testing.assert_allclose(result.blowup_time, [np.nan, 2, 0.25, np.nan], rtol=1e-5)
    np.testing.assert_allclose(
        result.final.sel(state="x"), [-1 / 11, np.nan, np.nan, 1 / 90], rtol=1e-5
    )


def test_exponential_growth_is_unbounded_at_the_bound():
    result = simulate(parameters={"a": 1, "b": 0}, t_end=100, bound=1e6)
    assert result.blowup_time == pytest.approx(np.log(1e6), abs=0.5)


def test_stiffness_and_too_many_steps_are_named():
    result = simulate(
        parameters={"F": 1}, axes={"a": [-1, -1e3, -1e8]}, t_end=20, method="explicit"
    )
    assert meanings(result.status) == ["ok", "ok", "stiff"]
    assert np.isnan(result.final[2]).all()
    assert meanings(simulate(parameters={"F": 1}, t_end=1e4, max_steps=1000).status) == "step_limit"


def test_leaving_a_functions_domain_is_unresolved():
    model = {"equations": {"x": "-1 + 0*sqrt(x)"}, "history": {"x": 1}}
    assert meanings(simulate(model, t_end=2).status) == "unresolved"


def test_a_history_longer_than_the_first_ring():
    result = simulate(parameters={"a": -1, "b": 0.5, "tau": 30}, t_end=45, max_step=0.01)
    assert result.steps > 4000
    assert result.final == pytest.approx(0.75 - 0.5 + (0.25 + 0.25 * 15) * np.exp(-15), rel=1e-9)


def test_si_units_and_states_that_start_at_zero():
    model = {
        "equations": {
            "N": "r*N*(1 - N(t - 1.5/r)/K)",
            "P": "r*(N(t - 1/r)/K - P)",
            "Q": "r*(P - Q)",
        },
        "parameters": {"r": 1, "K": 1},
        "history": {"N": "K/2", "P": 0, "Q": 0},
        "positive": True,
    }
    plain, si = simulate(model, t_end=30), simulate(model, {"r": 1e9, "K": 1e24}, t_end=30e-9)
    assert plain.status == 0
    np.testing.assert_allclose(si.trajectory / [1e24, 1, 1], plain.trajectory, rtol=2e-5)


def test_populations_dip_recover_and_die():
    model = {
        "equations": {"x": "x*(m - A*sin(t))"},
        "parameters": {"A": 1, "m": 0},
        "history": {"x": 1},
        "positive": True,
    }
    result = simulate(model, axes={"A": [15, 100, 400], "m": [0, -70]}, t_end=4 * np.pi)
    np.testing.assert_allclose(
        result.minimum.sel(m=0, state="x")[:2], np.exp([-30, -200]), rtol=1e-3
    )
    np.testing.assert_allclose(result.final.sel(m=0, state="x")[:2], 1, rtol=1e-3)
    assert meanings(result.status.sel(m=0)) == ["ok", "ok", "underflow"]
    assert result.extinct.sel(A=15, state="x").values.tolist() == [False, True]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"observe": "X"}, "Did you mean 'x'"),
        ({"t_end": 5, "transient": 5}, "not before"),
        ({"rtol": 0}, "at least"),
        ({"t_end": "inf"}, "finite"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ddesweep.InputError, match=message):
        simulate(**settings)


@pytest.mark.parametrize(
    ("forcing", "area"),
    [
        ("exp(-((t - 300.3)/0.01)^2)", 0.01 * np.sqrt(np.pi)),
        (
            "cos(pi*t/100) + max(0, sin(pi*t/100) - 0.999)",
            1e3 / np.pi * (np.sqrt(1 - 0.999**2) - 0.999 * np.arccos(0.999)),
        ),
    ],
    ids=["one pulse", "pulses on a wave"],
)
def test_no_step_passes_over_a_pulse(forcing, area):
    model = {"equations": {"x": forcing}, "history": {"x": 0.01}}
    assert simulate(model, t_end=1000, rtol=1e-9).final == pytest.approx(0.01 + area, rel=1e-3)
