"""Neutral, distributed and varying delays in every task, against closed forms and published values."""

import math

import numpy as np
import pytest
from helpers import at_zero, meanings, run, span
from matplotlib.figure import Figure
from scipy.optimize import brentq, newton
from scipy.special import gamma, gammainc

import ddesweep
from ddesweep.kernels.host.simulation import integrator

ENDLESS = 2**31 - 1
NEUTRAL = at_zero({"x": "-a*x - b*x(t - tau) - c*x'(t - tau)"}, a=1, b=2, c=0.5, tau=1)
WINDOW = {
    "equations": {"x": "r*x*(1 - integral(x(t - s), s, 1 - w, 1 + w)/(2*w))"},
    "parameters": {"r": 2, "w": 0.5},
    "equilibrium": {"x": 1},
    "positive": True,
}


def near(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=1e-10, nan_ok=True)


def rightmost(point):
    return complex(point.abscissa + 1j * point.frequency)


def crossings(model, along, start, stop, **config):
    return run(
        model, task="crossings", crossings={"along": along, "start": start, "stop": stop}, **config
    )


def simulated(equations, history, t_end, axes=None, model=None, **settings):
    parameters = dict.fromkeys(axes or (), 0)
    model = {"equations": equations, "history": history, "parameters": parameters} | (model or {})
    settings = {"t_end": t_end, "rtol": 1e-9, "lyapunov": 0} | settings
    return run(model, task="simulate", simulate=settings, axes=axes or {})


def test_a_neutral_root_its_chains_and_its_crossings():
    point = run(NEUTRAL)
    assert rightmost(point) == near(-0.1336459106 + 2.4770368193j)
    assert (point.essential_abscissa, point.n_unstable) == (near(-np.log(2)), 0)
    line = crossings(NEUTRAL, "tau", 0, 2).isel(crossing=0)
    assert (line.value, line.omega) == near(((np.pi - np.arctan(0.75)) / 2, 2))
    # On the axis, |iω + 1| = |2 + icω|.
    lines = crossings(NEUTRAL, "c", 0, 1.5)
    c, omega = lines.value[0].item(), lines.omega[0].item()
    assert (lines.status, lines.range_stop) == (0, near(0.99, 1e-6))
    assert 1j * omega + 1 == near(-(2 + 1j * c * omega) * np.exp(-1j * omega))
    assert meanings(crossings(NEUTRAL, "tau", 0, 2, parameters={"c": 1.2}).status) == "essential"


def test_chains_from_the_left_leave_no_rightmost_root():
    point = run(NEUTRAL, parameters={"a": 3, "b": 0})
    assert (point.status, point.abscissa, point.frequency) == (0, near(-np.log(2)), near(np.nan))
    assert point.dde.plot(Figure().add_subplot()).texts[0].get_text() == "no root is rightmost"


def test_the_least_change_of_a_delay_can_make_it_unstable():
    model = at_zero({"x": "x/4 - x(t - 1)/3 + 0.75*x'(t - 1) - 0.5*x'(t - 2)"})
    point = run(model, stability={"roots": 1})
    assert point.roots[0] == near(-0.1701180462 + 0.8238268620j)
    assert (point.abscissa, point.essential_abscissa) == near((0.1616004581,) * 2)
    assert (point.n_unstable, point.frequency) == (ENDLESS, near(np.nan))
    assert "infinitely many roots" in point.dde.summarise()


@pytest.mark.usefixtures("always_tracking")
def test_a_neutral_chart_through_zero_delay_and_strong_instability():
    axes = {"c": [-1.3, -1, -0.6, 0, 0.6, 0.95], "tau": span(0, 3, 5)}
    config = {"axes": axes, "parameters": {"a": 2.5, "b": 0.5}}
    tracked, dense, counted = (
        run(NEUTRAL, **config, stability=settings)
        for settings in ({}, {"method": "dense"}, {"count_only": True})
    )
    assert (tracked.status == 0).all()
    assert tracked.frequency.isnull().sum() > 10
    for name in ("abscissa", "frequency", "n_unstable"):
        np.testing.assert_allclose(tracked[name], dense[name], rtol=1e-9)
    assert (counted.n_unstable == tracked.n_unstable).all()
    assert ((tracked.n_unstable == ENDLESS) == (abs(tracked.c) >= 1)).all()
    assert tracked.abscissa[:, 0].values == near([np.inf, np.inf, -7.5, -3, -3 / 1.6, -3 / 1.95])
    for result in (tracked, counted):
        assert result.dde.plot(Figure().add_subplot()).collections


def test_a_window_of_lags_whose_limit_or_gain_varies():
    axes = {"r": [2, 60], "w": [0.5, 1]}
    chart = run(WINDOW, axes=axes)
    assert rightmost(chart[{"r": 0, "w": 0}]) == near(0.0860281308 + 1.6356268810j)
    # The corner needs a finer rule. There a pair crosses at r = ((2k + 1)π)²/2.
    root = rightmost(corner := chart[{"r": 1, "w": 1}])
    assert root**2 == near(30 * np.expm1(-2 * root))
    assert corner.n_unstable == 2 * np.sum(((2 * np.arange(9) + 1) * np.pi / 2) ** 2 < 60)
    line = crossings(WINDOW, "w", 0.1, 1).isel(crossing=0)
    width = brentq(lambda w: (np.pi / 2) ** 2 * w - 2 * np.sin(np.pi / 2 * w), 0.1, 1)
    assert (line.value, line.omega) == near((width, np.pi / 2))


def test_an_integral_invents_no_roots():
    rate = "-10*pi^2*x + 5*pi^2*integral(pi/2*sin(pi*s)*x(t - s), s, 0, 1)"
    roots = run({"equations": {"x''": rate}, "equilibrium": {"x": 0}}, stability={"roots": 2}).roots
    assert roots.values == near([-0.0734169758 + 9.9451848076j, -1.3379465878])


@pytest.mark.parametrize(
    ("kernel", "transform"),
    [
        ("max(0, 1 - abs(s - h))", lambda z: np.exp(-2 * z) * (2 * np.sinh(z / 2) / z) ** 2),
        ("s^(h - 2.5)*exp(-8*s)", lambda z: gamma(0.5) / np.sqrt(z + 8)),
    ],
)
def test_kernels_with_corners_and_with_a_pole(kernel, transform):
    point = run(at_zero({"x": f"-x + 2*integral({kernel}*x(t - s), s, 0, 5)"}, h=2))
    assert rightmost(point) == near(newton(lambda z: z + 1 - 2 * transform(z), 0.3, tol=1e-14))


@pytest.mark.parametrize(
    ("model", "along", "start", "stop", "hopf"),
    [
        (
            at_zero({"y": "-4.75*y - k*y(t - 1.3 - y) - 2.3*y(t - 6 - y)"}, k=4),
            "k",
            4.2,
            4.28,
            4.2736696624,
        ),
        (WINDOW, "r", 1.7, 1.75, (np.pi / 2) ** 2 / 2**0.5),
        (
            at_zero({"x": "-b*x(t - 1) + x^2 - (1 + x)*x'(t - 1 - x)/2"}, b=1),
            "b",
            1.8,
            1.83,
            np.pi / 3**0.5,
        ),
    ],
    ids=["varying", "distributed", "neutral"],
)
def test_the_normal_form_foretells_the_cycles(model, along, start, stop, hopf):
    line = crossings(model, along, start, stop).isel(crossing=0)
    assert line.value == near(hopf)
    value, square = hopf + 2e-4 * np.sign(line.mu2.item()), 2e-4 / abs(line.mu2.item())
    settings = {"along": along, "start": start, "stop": stop, "at": float(value)}
    diagram = run(model, task="branches", branches=settings)
    cycle = diagram.isel(point=np.flatnonzero((diagram.value == value) & (diagram.kind == 1))[0])
    assert diagram.status == 0
    assert (cycle.maximum - cycle.minimum).item() / 4 == near(square**0.5, 2e-3)
    assert cycle.period * line.omega / (2 * np.pi) - 1 == near(line.T2.item() * square, 5e-3)
    assert cycle.multipliers[0].real - 1 == near((line.beta2 * square * cycle.period).item(), 5e-3)


def test_a_delay_that_varies_in_time_has_multipliers_and_no_equilibrium():
    rate = "-0.1*x' - 1.2*x + 0.2*x(t - tau*(1 + 0.1*sin(2*pi*t/T)))"
    model = {
        "equations": {"x''": rate},
        "parameters": {"tau": "2*pi/0.3", "T": "10*tau"},
        "period": "T",
    }
    assert run(model, task="floquet").spectral_radius == near(4.47616838309, 1e-8)
    with pytest.raises(ddesweep.InputError, match="task=floquet"):
        run(model)
    with pytest.raises(ddesweep.InputError, match="a delay differs"):
        run(model | {"period": "T/3"}, task="floquet")


def test_jumps_in_a_neutral_slope_are_followed_for_good():
    e = math.e
    equations = {"x": "k*(x + x'(t - 1)) + (1 - k)*r*x*(1 - x(t - 1) - c*x'(t - 1))"}
    model = {"parameters": {"k": 0, "r": "pi/sqrt(3) + 0.05", "c": "sqrt(3)/(2*pi) - 0.04"}}
    result = simulated(
        equations, {"x": "k + (1 - k)*(2 + t)"}, 40, {"k": [0, 1]}, model, samples=11
    )
    assert result.final.sel(k=0) == near(0.80441383620, 3e-8)
    assert result.trajectory.sel(k=1, time=4) == near(e**4 + 3 * e**3 + 4 * e**2 + 13 * e / 6)


def test_a_neutral_delay_that_opens_from_zero_solves_for_the_first_slope():
    gains = [-0.95, 0.99, -1.5]
    result = simulated({"x": "-x + x(t - t/2)/2 + c*x'(t - t/2)"}, {"x": 1}, 2, {"c": gains})
    n = np.arange(40)[:, None]
    terms = np.cumprod(
        2 * (0.5 ** (n + 1) - 1) / ((n + 1) * (1 - np.array(gains) / 2.0**n)), axis=0
    )
    assert result.final[:2, 0].values == near(1 + terms.sum(axis=0)[:2], 1e-6)
    assert result.status[2] != 0


def test_varying_delays_that_cross_a_jump_vanish_and_turn_negative(monkeypatch):
    equations = {
        "paul": "(t < 3.5)*paul(t - max(0, t + 2 - paul))",
        "log": "1 - log(t - T + exp(1 - 1/T))",
        "y": "-2*y(t - 1 - abs(y))*(1 - y^2)",
        "z": "-z(t - t/2) + 0*z(t - 1 + k*t)",
    }
    history = {"paul": 0.5, "log": "ln(T)", "y": 0.5, "z": 1}
    model = {"initial": {"paul": 1}, "definitions": {"T": "t + 0.1"}}
    result = simulated(equations, history, 10, {"k": [0, 0.2]}, model)
    series = sum((-10) ** n / 2 ** (n * (n - 1) / 2) / math.factorial(n) for n in range(30))
    exact = [4 - 2 * np.log(2 * np.log(2) - 0.5), np.log(10.1), -0.996329380, series]
    assert result.final[0].values == near(exact, 3e-9)
    assert meanings(result.status) == ["ok", "negative_delay"]
    monkeypatch.setattr(integrator, "_MAX_HISTORY_BYTES", 0)
    short = simulated(equations, history, 10, {"k": [0, 0]}, model, max_step=1e-3)
    assert meanings(short.status) == ["history_limit"] * 2


def test_a_negative_delay_at_the_equilibrium_is_flagged():
    model = at_zero({"x": "a - x(t - x)"}, a=1)
    result = run(model, axes={"a": [-0.5, 1, 2]})
    assert meanings(result.status) == ["negative_delay", "ok", "ok"]
    assert result.n_unstable.values.tolist() == [-1, 0, 2]


@pytest.mark.slow
def test_integrals_from_a_jump_and_over_a_pole():
    gain = 2 / (gamma(0.5) * gammainc(0.5, 1))
    equations = {
        "x": "-integral(x(t - s), s, 0, 9)",
        "y": f"-y + {gain}*integral(y(t - s)/sqrt(s), s, 0, 1)",
    }
    result = simulated(
        equations, {"x": 0, "y": "exp(t)"}, 6, model={"initial": {"x": 1}}, rtol=1e-8
    )
    assert result.final.values == near([np.cos(6), np.exp(6)], 1e-7)


def test_exponents_at_rest_are_the_roots():
    equations = {"x": "-x - 2*x(t - 1 - x/5) - x'(t - 1 - x/5)/2"}
    result = simulated(equations, {"x": 0.5}, 600, rtol=1e-6, lyapunov=1)
    assert (meanings(result.regime), result.lyapunov) == ("equilibrium", near(-0.13364591, 0.01))


@pytest.mark.parametrize(
    ("rate", "config", "message"),
    [
        ("-integral(x(t - s), s, a, 1)", {"axes": {"a": [0, 2]}}, "wrong order, at a=2"),
        ("-integral(x(t - s), s, -a, 1)", {}, "reads the future"),
        ("-integral(exp(-1e7*(s - 0.3)^2)*x(t - s), s, 0, a)", {}, "too narrow"),
        ("-integral(exp(-1e14*(s - 0.3)^2)*x(t - s), s, 0, a)", {}, "too narrow"),
        (
            "-integral(exp(-a*(s - 0.3 - x)^2)*x(t - s), s, 0, 1)",
            {"axes": {"a": [1, 1e7]}},
            "at a=1e.07",
        ),
        ("-abs(x) - x'(t - a)/2", {"task": "floquet"}, "neutral equation with a switch"),
    ],
)
def test_refusals(rate, config, message):
    with pytest.raises(ddesweep.InputError, match=message):
        run(at_zero({"x": rate}, a=1), **config)


def test_a_users_own_integral_wins():
    model = at_zero({"x": "-integral(x)"}) | {"definitions": {"integral(u)": "2*u"}}
    assert run(model).abscissa == near(-2)
