"""Simulations that start from nothing, in any units, with steep feedback or long memories."""

import numpy as np
import pytest
from helpers import WRIGHT, lambert_roots, meanings, run
from scipy.integrate import quad, solve_ivp

import ddesweep


def simulate(model, axes=None, **settings):
    return run(model, axes=axes, task="simulate", simulate=settings)


def cascade(hill):
    def on(state):
        return f"({state}(t - tau)/u)^{hill}/(1 + ({state}(t - tau)/u)^{hill})"

    return {
        "equations": {
            "a": "u/(1 + (d(t - tau)/u)^4) - 0.2*a",
            **{state: f"u*{on(source)} - 0.2*{state}" for source, state in ("ab", "bc", "cd")},
        },
        "parameters": {"tau": 1, "u": 1},
        "history": dict.fromkeys("abcd", 0),
    }


@pytest.mark.parametrize(("hill", "positive"), [(2, True), (4.5, True), (2.5, False)])
def test_growth_from_nothing_is_no_blow_up_in_any_units(hill, positive):
    axes = {"tau": [0, 1 / 3, 2, 5], "u": [1, 1e35]}
    result = simulate(cascade(hill) | {"positive": positive}, axes, lyapunov=0)
    assert meanings(result.regime) == [["periodic"] * 2] * 4
    np.testing.assert_allclose(result.final[:, 1] / 1e35, result.final[:, 0], rtol=2e-3)

    def rates(_, x):
        return (
            np.append(1 / (1 + x[3] ** 4), abs(x[:3]) ** hill / (1 + abs(x[:3]) ** hill)) - 0.2 * x
        )

    true = solve_ivp(rates, (0, 1000), np.zeros(4), "DOP853", rtol=1e-9, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(result.final[0, 0], true, rtol=2e-3)


def test_a_square_root_of_a_state_that_starts_at_zero():
    model = {
        "equations": {"m": "1/(1 + p(t - 1)^0.5) - m", "p": "m - sqrt(p)"},
        "history": {"m": 0, "p": 0},
    }
    result = simulate(model, t_end=200)
    assert meanings(result.regime) == "equilibrium"
    np.testing.assert_allclose(result.final, ((5**0.5 - 1) / 2) ** np.array([1, 2]), rtol=1e-5)
    at_rest = run(model | {"equilibrium": {"m": 0.6, "p": 0.4}})
    assert result.lyapunov[0] == pytest.approx(float(at_rest.abscissa), abs=1e-3)


def test_a_late_ramp_from_zero_or_from_almost_nothing():
    model = {
        "equations": {"A": "max(0, min(1, t - 50)) - A", "C": "A(t - tau) - 0.2*C"},
        "parameters": {"tau": 1, "seed": 0},
        "history": {"A": "seed", "C": 0},
        "positive": True,
    }
    result = simulate(model, {"tau": [0, 10 / 7, 10], "seed": [0, 1e-3]})
    assert meanings(result.regime) == [["equilibrium"] * 2] * 3
    np.testing.assert_allclose(result.final, np.broadcast_to([1, 5], (3, 2, 2)), rtol=1e-5)
    np.testing.assert_allclose(result.lyapunov[..., 0], -0.2, atol=1e-4)


def test_the_bound_follows_each_states_own_size():
    model = {
        "equations": {"x": "r*x*(1 - c*x/u) + q*u", "big": "0"},
        "parameters": {"r": 1, "c": 0, "q": 0, "u": 1, "x0": 1},
        "history": {"x": "x0*u", "big": 1e20},
    }

    def outcome(**parameters):
        changed = model | {"parameters": model["parameters"] | parameters}
        return simulate(changed, {"u": [1e-20, 1, 1e20]}, lyapunov=0)

    np.testing.assert_allclose(outcome().blowup_time, np.log(1e30), rtol=1e-6)
    from_zero = outcome(q=1, x0=0).blowup_time
    np.testing.assert_allclose(from_zero, np.log(1e30) + 5, atol=0.5)
    np.testing.assert_allclose(from_zero, from_zero[0].item(), rtol=1e-6)
    assert meanings(outcome(c=1, x0=1e-40).regime) == ["equilibrium"] * 3


def test_a_growing_oscillation_passes_the_bound_at_one_time_whatever_the_steps():
    model = {"equations": {"x": "-b*x(t - 1)"}, "parameters": {"b": 2}, "history": {"x": 1}}
    axes = {"b": np.linspace(2, 4, 16)}
    loose, tight = (simulate(model, axes, rtol=rtol, lyapunov=0) for rtol in (1e-3, 1e-9))
    assert meanings(loose.regime) == ["unbounded"] * 16
    np.testing.assert_allclose(loose.blowup_time, tight.blowup_time, rtol=1e-5)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-10])
def test_a_blow_up_whose_time_errors_set_is_flagged(rtol):
    model = {
        "equations": {
            "a": "-0.04*a + 1e4*b(t - 0.01)*c",
            "b": "0.04*a - 1e4*b(t - 0.01)*c - 3e7*b^2",
            "c": "3e7*b^2",
        },
        "history": {"a": 1, "b": 0, "c": 0},
    }
    result = simulate(model, t_end=10, lyapunov=0, rtol=rtol)
    assert meanings(result.status) == "unresolved"
    assert np.isnan(result.blowup_time)
    np.testing.assert_allclose(
        simulate(model, t_end=5, lyapunov=0, rtol=rtol).final,
        [0.8915530001, 2.084996669e-5, 0.1084261499],
        rtol=max(10 * rtol, 1e-9),
    )


def test_a_pole_in_time_is_not_stepped_over():
    model = {"equations": {"x": "1/(t - 0.7)"}, "history": {"x": 1}}
    assert meanings(simulate(model, t_end=2, lyapunov=0, max_step=0.1).status) == "unresolved"


def test_a_lasers_exponents_do_not_depend_on_its_units():
    model = {
        "definitions": {"g": "8.4e-13*(N*uN - 1.4e24)", "lag": "phi - phi(t - 1.5e-9)"},
        "equations": {
            "E": "(g - 1/1.927e-12)/2*E + 1e8*E(t - 1.5e-9)*cos(lag)",
            "phi": "3*(g - 1/1.927e-12)/2 - 1e8*E(t - 1.5e-9)/E*sin(lag)",
            "N": "(1.098e33 - N*uN/2.04e-9 - g*(E*uE)^2)/uN",
        },
        "parameters": {"uE": 1, "uN": 1},
        "history": {"E": "1.3e10/uE", "phi": 0, "N": "1.9e24/uN"},
    }
    result = simulate(model, {"uE": [1, 1e10], "uN": [1, 1e24]}, t_end=2e-7)
    np.testing.assert_allclose(result.lyapunov.values.reshape(4, 2), [[0, -3.262e8]] * 4, atol=2e5)


@pytest.mark.parametrize("t_end", [1000, 10_000])
def test_locked_phases_have_both_their_exponents(t_end):
    model = {
        "equations": {"a": "1 + 0.5*sin(b(t - 1) - a)", "b": "1.2 + 0.5*sin(a(t - 1) - b)"},
        "history": {"a": 0, "b": 1},
    }
    np.testing.assert_allclose(simulate(model, t_end=t_end).lyapunov, [0, -1.18713], atol=2e-4)


def test_a_very_negative_exponent_is_right_or_left_out():
    model = {"equations": {"x": "-0.2*x(t - tau)"}, "parameters": {"tau": 1}, "history": {"x": 1}}
    delays = [1e-3, 0.02, 0.1, 0.3, 1]
    result = simulate(model, {"tau": delays})
    true = np.array([lambert_roots(0, -0.2, tau)[:2].real for tau in delays])
    found = result.lyapunov.values
    assert np.isfinite(found[:, 0]).all()
    assert np.isfinite(found[-2:]).all()
    np.testing.assert_allclose(found, np.where(np.isnan(found), np.nan, true), rtol=1e-3)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_steep_feedback_has_a_zero_exponent_or_is_flagged(rtol):
    model = {
        "equations": {"x": "-x - tanh(k*x(t - 1))"},
        "parameters": {"k": 1},
        "history": {"x": 0.5},
    }
    result = simulate(model, {"k": [1e3, 3e4, 1e6, 1e14]}, rtol=rtol, lyapunov=1)
    assert meanings(result.status) == ["ok", "ok", "ok", "unresolved"]
    np.testing.assert_allclose(result.lyapunov[:3, 0], 0, atol=1e-3 + 10 * rtol)


def test_a_jump_in_the_forcing_is_not_steep_feedback():
    model = {"equations": {"x": "sin(t + 1)/abs(sin(t + 1)) - x/2"}, "history": {"x": 0.1}}
    result = simulate(model, t_end=200, lyapunov=1)
    assert meanings(result.regime) == "periodic"
    assert result.lyapunov == pytest.approx(-0.5, abs=1e-5)


@pytest.mark.parametrize("lyapunov", [0, 2])
def test_a_plateau_of_a_long_delay_is_not_rest(lyapunov, caplog):
    model = {
        "equations": {"x": "-x - g*tanh(x(t - tau))"},
        "parameters": {"g": 3, "tau": 1},
        "history": {"x": 0.5},
    }
    result = simulate(model, {"tau": [10, 200, 280, 400, 800], "g": [3, 1e-3]}, lyapunov=lyapunov)
    assert meanings(result.regime.sel(g=3)) == ["periodic"] + ["undecided"] * 4
    assert meanings(result.regime.sel(g=1e-3, tau=[10, 200, 800])) == [
        "equilibrium",
        "equilibrium",
        "undecided",
    ]
    np.testing.assert_allclose((result.maximum - result.minimum)[:2, 0], 5.969, atol=1e-3)
    assert "Raise simulate.t_end to 16000" in caplog.text


def test_a_square_wave_is_periodic_once_the_window_is_long_enough():
    equations = {"x": "-x - 3*tanh(y(t - tau))", "y": "2*(x - y)"}
    model = {"equations": equations, "parameters": {"tau": 1}, "history": {"x": 0.5, "y": 0.5}}
    result = simulate(model, {"tau": [50, 200, 400]}, t_end=8000, lyapunov=0)
    assert meanings(result.regime) == ["periodic"] * 3
    # Each edge lags by the same time, whatever the delay.
    lags = result.period - 2 * result.tau
    np.testing.assert_allclose(lags, lags[0].item(), atol=1e-3)
    assert 1 < lags[0] < 4


def test_rest_is_not_said_of_an_equilibrium_that_the_solution_is_leaving():
    model = {
        "equations": {"x": "a*x(t - 1)*(1 - x)*(x - 0.5) + drift", "y": "y*(1 - y)"},
        "parameters": {"a": 1, "offset": 0, "drift": 0},
        "history": {"x": "0.5 + offset", "y": 0},
    }
    result = simulate(model, {"a": [0.02, -0.2], "offset": [1e-12]}, lyapunov=0)
    # y would invade, but there is none of it.
    assert meanings(result.regime) == [["undecided"], ["equilibrium"]]
    creeping = simulate(model, {"a": [1e-9], "offset": [0.2]}, lyapunov=0)
    assert meanings(creeping.regime) == [["undecided"]]


def test_an_epidemic_rests_on_a_line_of_equilibria():
    model = {
        "equations": {"S": "-S*I(t - 1)", "I": "S*I(t - 1) - 0.3*I", "R": "0.3*I"},
        "history": {"S": 0.99, "I": 0.01, "R": 0},
        "positive": True,
    }
    assert meanings(simulate(model, t_end=300, lyapunov=0).regime) == "equilibrium"


def test_a_second_frequency_in_another_state_is_a_torus():
    model = {
        "equations": {"x": "-2*x(t - 1)*(1 + x)", "y": "-0.6*y(t - 2.9)*(1 + y) + 0.01*x"},
        "history": {"x": 0.1, "y": 0.1},
    }
    assert meanings(simulate(model).regime) == "quasi_periodic"
    assert meanings(simulate(model, lyapunov=0).regime) == "undecided"


def test_a_state_that_repeats_twice_in_a_cycle_does_not_halve_the_period():
    model = {"equations": {"y": "x^2 - y", "x": "-2*tanh(x(t - 1))"}, "history": {"y": 0, "x": 1}}
    result = simulate(model, t_end=300)
    assert result.period == pytest.approx(4, rel=1e-5)
    assert result.peaks_per_period == 2


def remembering(history, equation="0.5*N*(1 - memory(N, 5))", **model):
    return {"equations": {"N": equation}, "history": {"N": history}, "positive": True} | model


def test_memory_of_a_wavy_history():
    result = simulate(
        remembering("1 + 0.5*sin(2*pi*t)"), t_end=10, samples=2, lyapunov=0, rtol=1e-9
    )
    start, end = result.trajectory.sel(state="memory1_1")
    assert start == pytest.approx(1 + (0.5 / (1 + 10j * np.pi)).imag, rel=1e-10)
    assert end == pytest.approx(1.00604, abs=5e-6)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("1 + abs(t + 1.3)", lambda t: 1 + abs(t + 1.3)),
        ("max(0.1, 1 + t/2)", lambda t: max(0.1, 1 + t / 2)),
        ("1 + 9*exp(-((t + 1.3)/0.01)^2)", lambda t: 1 + 9 * np.exp(-(((t + 1.3) / 0.01) ** 2))),
    ],
    ids=["kink", "ramp", "pulse"],
)
def test_memory_of_a_history_with_corners(text, function):
    model = remembering(text, "N*(1 - memory(N^2, 5, 2))")
    found = simulate(model, t_end=1, samples=2, lyapunov=0, rtol=1e-9).trajectory[0, 1:]
    for power, value in enumerate(found):
        true, _ = quad(
            lambda s, k=power: function(-s) ** 2 * 0.4 * (0.4 * s) ** k * np.exp(-0.4 * s),
            0,
            150,
            points=[1.2, 1.3, 1.4, 1.8],
            epsabs=1e-13,
            epsrel=1e-13,
            limit=200,
        )
        assert value == pytest.approx(true, rel=1e-9)


def test_memories_that_are_nested_or_read_at_a_delay():
    model = {
        "definitions": {"m": "memory(N, 2)"},
        "equations": {"N": "cos(3*t)*3", "y": "m(t - 1.5)", "z": "memory(m, 1)"},
        "history": {"N": "sin(3*t)", "y": 0, "z": 0},
    }
    result = simulate(model, t_end=4, lyapunov=0, rtol=1e-9)
    area = (np.exp(12j) - 1) / 3j / (1 + 6j)
    np.testing.assert_allclose(
        result.final[1:3], np.imag([area * np.exp(-4.5j), area / (1 + 3j)]), atol=1e-8
    )


def test_no_step_passes_over_a_pulse_in_the_history():
    model = {"equations": {"x": "x(t - 9)"}, "history": {"x": "exp(-((t + 3.3)/0.003)^2)"}}
    result = simulate(model, t_end=9, lyapunov=0, max_steps=10**5)
    assert result.final == pytest.approx(0.003 * np.sqrt(np.pi), rel=1e-4)


@pytest.mark.parametrize("name", ["inf", "NaN", "Infinity", "pi", "exp"])
def test_only_t_is_reserved(name):
    model = WRIGHT | {"definitions": {name: "2*x"}, "equations": {"x": f"-{name}"}}
    assert run(model).abscissa == -2
    tied = WRIGHT | {"parameters": {"a": 1, name: 0.25}}
    assert (
        ddesweep.run({"model": tied}, [f"parameters.a={name}"]).abscissa
        == run(WRIGHT, parameters={"a": 0.25}).abscissa
    )


def test_locked_phases_are_drifting_and_a_slow_decay_is_not():
    equations = {"a": "1 + sin(b(t - 1) - a)/2 - leak*a", "b": "1.2 + sin(a(t - 1) - b)/2 - leak*b"}
    model = {"equations": equations, "parameters": {"leak": 0}, "history": {"a": 0, "b": 1}}
    result = simulate(model, {"leak": [0, 1e-7]}, lyapunov=0)
    assert meanings(result.regime) == ["drifting", "undecided"]


def test_a_population_that_dies_out_has_its_rate_as_an_exponent():
    """It is stepped in its logarithm, where that exponent would be zero."""
    equations = {"x": "x*(1 - x(t - 0.2) - y)", "y": "y*(x - d)"}
    model = {"equations": equations, "parameters": {"d": 2}, "history": {"x": 1, "y": 0.1}}
    result = simulate(model | {"positive": True}, {"d": [1.05, 2]})
    assert result.lyapunov[:, 0].values == pytest.approx([-0.05, -1], rel=2e-3)
    assert result["mean"][0, 1] == pytest.approx(result.maximum[0, 1].item() / 25, rel=1e-6)
