"""Switches, doses, jumps at the start and tables, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import meanings, run
from scipy.integrate import solve_ivp

import ddesweep

RELAYS = {
    "where": {"equations": {"x": "where(1 < x(t - 1) < 2, 3.52, 0) - 0.88*x"}},
    "abs": {
        "definitions": {
            "above": "(1 + (x - 1)/abs(x - 1))/2",
            "below": "(1 + (2 - x)/abs(2 - x))/2",
        },
        "equations": {"x": "3.52*above(t - 1)*below(t - 1) - 0.88*x"},
    },
    "function": {
        "equations": lambda t, x, past, p: (
            jnp.where((past(1) > 1) & (past(1) < 2), 3.52, 0) - 0.88 * x
        ),
        "states": ["x"],
    },
}


def simulate(model, axes=None, **settings):
    return run(model, task="simulate", axes=axes, simulate=settings)


def relay_by_events(t_end):
    """x(t_end): between its events the relay relaxes to 0 or to 4."""
    time, x, inside, changes = 0.0, 1.5, True, []
    while time < t_end:
        goal = 4.0 * inside
        ahead = [level for level in (1, 2) if min(x, goal) < level < max(x, goal)]
        hits = [(time + np.log((x - goal) / (level - goal)) / 0.88, level) for level in ahead]
        end, level = min([*hits, *((when, 0) for when in (*changes[:1], t_end))])
        x = level or goal + (x - goal) * np.exp(-0.88 * (end - time))
        if level:
            changes.append(end + 1)
        elif end < t_end:
            inside, changes = not inside, changes[1:]
        time = end
    return x


@pytest.mark.parametrize("name", RELAYS)
def test_a_relay_follows_rtol_and_its_cycle_has_the_exponent_zero(name):
    model = RELAYS[name] | {"history": {"x": 1.5}}
    cycle = simulate(model)
    assert meanings(cycle.regime) == "periodic"
    assert cycle.period == pytest.approx(5.788, abs=1e-3)
    assert abs(cycle.lyapunov[0]) < 1e-4
    assert relay_by_events(20) == pytest.approx(0.938907, abs=1e-6)
    for rtol in (1e-5, 1e-8, 1e-11):
        assert simulate(model, t_end=20, rtol=rtol).final == pytest.approx(
            relay_by_events(20), rel=30 * rtol
        )


def test_a_bang_bang_cycle_in_any_units():
    model = {
        "equations": {"x": "-size/tau*sign(x(t - tau) - 300*size)"},
        "parameters": {"size": 1, "tau": 1},
        "history": {"x": "300.3*size"},
    }
    for tau in (1e-9, 1e5):
        result = simulate(
            model, {"size": [1e-20, 1, 1e12], "tau": [tau]}, t_end=200 * tau, rtol=1e-8
        )
        assert meanings(result.regime) == [["periodic"]] * 3
        np.testing.assert_allclose(result.period, 4 * tau, rtol=1e-9)
        np.testing.assert_allclose(result.maximum / result["size"], 301, rtol=1e-10)
        assert (abs(result.lyapunov[..., 0]) * tau < 1e-4).all()


@pytest.mark.parametrize(
    "dose",
    [
        "where(mod(t, 7) < w, 1/w, 0)",
        "(floor(t/7) - floor((t - w)/7))/w",
        "step(cos(2*pi*(t - w/2)/7) - cos(pi*w/7))/w",
    ],
)
def test_no_dose_is_stepped_over(dose):
    model = {
        "equations": {
            "drug": f"{dose} - 0.3*drug",
            "effect": "drug(t - 2.5) - effect",
        },
        "parameters": {"w": 0.01},
        "history": {"drug": 0, "effect": 0},
    }
    widths = np.array([1, 0.01, 1e-5 if "cos" not in dose else 1e-3])
    result = simulate(model, {"w": widths}, t_end=699, transient=349, rtol=1e-8, observe="drug")
    assert meanings(result.regime) == ["periodic"] * 3
    np.testing.assert_allclose(result["mean"], 1 / 2.1, rtol=1e-6)
    top = -np.expm1(-0.3 * widths) / (0.3 * widths) / -np.expm1(-2.1)
    np.testing.assert_allclose(result.maximum.sel(state="drug"), top, rtol=1e-6)
    assert (result.steps < 30_000).all()


def test_a_lone_pulse_and_a_brief_visit_are_found():
    equations = {
        "a": "where(abs(t - 612.3) < 1e-6, 5e5, 0)",
        "b": "where(t > 77 and t < 77.001 or t < 0, 1000, 0)",
        "x''": "-x",
        "c": "step(x - 0.999999)",
    }
    history = {"a": 0, "b": 0, "x": "sin(t)", "c": 0}
    result = simulate(
        {"equations": equations, "history": history}, t_end=200 * np.pi, rtol=1e-12, lyapunov=0
    )
    np.testing.assert_allclose(result.final.sel(state=["a", "b"]), 1, rtol=1e-5)
    assert result.final.sel(state="c") == pytest.approx(200 * np.arccos(0.999999), rel=1e-4)


def test_tangents_jump_at_a_switch_of_the_present_state():
    # A relaxation cycle with no delay in its switch. Its exponents add up to the mean divergence, with the jumps.
    model = {"equations": {"x''": "-x - 0.2*x' + 0.3*sign(x')"}, "history": {"x": 1, "x'": 1}}
    result = simulate(model, t_end=600)
    assert meanings(result.regime) == "periodic"
    assert result.period == pytest.approx(2 * np.pi / np.sqrt(0.99), rel=1e-6)
    np.testing.assert_allclose(
        result.lyapunov, [0, -0.1], atol=2e-4
    )  # each half turn shrinks by exp(−0.1·T/2)


@pytest.mark.parametrize("equation", ["0.3 - sign(x)", "where(x > 0, -1, 2)", "0.3 - x/abs(x)"])
def test_sliding_is_flagged_at_once(equation):
    result = simulate({"equations": {"x": equation}, "history": {"x": 1}})
    assert (meanings(result.status), result.steps < 500) == ("unresolved", True)


def test_a_branch_need_not_exist_past_its_switch_and_a_state_may_rest_on_a_kink():
    model = {
        "equations": {
            "x": "-1",
            "y": "where(x > 0, sqrt(x), 0)",
            "z": "1 - z + 0.5*abs(z(t - 1) - 1)",
            "tank": "-where(tank > 0, 1, 0)",
        },
        "history": {"x": 1, "y": 0, "z": 3, "tank": 2},
    }
    result = simulate(model, t_end=500, rtol=1e-8, lyapunov=0)
    np.testing.assert_allclose(result.final, [-499, 2 / 3, 1, 0], atol=1e-6)


def test_an_epidemic_starts_with_a_jump():
    model = {
        "definitions": {"g": "S*I/2000"},
        "equations": {"S": "-g", "I": "g - g(t - 4)"},
        "parameters": {"seed": 10},
        "history": {"S": 1000, "I": 0},
        "initial": {"S": "1000 - seed", "I": "seed"},
    }
    result = simulate(model, t_end=200, rtol=1e-9, samples=3)
    assert result.final.sel(state="S") == pytest.approx(56.3567, abs=1e-4)
    np.testing.assert_array_equal(result.trajectory[0], [990, 10])


def test_the_images_of_a_jump_are_met_exactly():
    # By steps, x = Σ (−1)ᵏ(t − k)ᵏ/k!, which a method of order five has exactly until t = 5.
    model = {"equations": {"x": "-x(t - 1)"}, "history": {"x": 0}, "initial": {"x": 1}}
    exact = 1 - 3.5 + 2.5**2 / 2 - 1.5**3 / 6 + 0.5**4 / 24
    assert simulate(model, t_end=4.5, rtol=1e-3, max_step=9, lyapunov=0).final == pytest.approx(
        exact, abs=1e-13
    )


def test_a_history_with_a_pulse_and_one_that_is_negative_before_a_zero_start():
    model = {
        "equations": {"x": "0*sqrt(1 + x)", "y": "0", "area": "x(t - 3) + y(t - 2)"},
        "history": {"x": "t", "y": "where(-1.3 < t < -1.2999, 1e4, 0)", "area": 0},
    }
    result = simulate(model, t_end=5, lyapunov=0)
    assert result.final.sel(state="area") == pytest.approx(1 - 4.5, rel=1e-9)


def forced_by_function(t, x, past, p):
    return p["rain"](t) - p["k"][0] * past(0.5)


@pytest.mark.parametrize("equations", [{"x": "rain(t) - k[0]*x(t - 0.5)"}, forced_by_function])
def test_tables_as_forcing_and_as_history(equations):
    random = np.random.default_rng(0)
    times = np.concatenate([[-0.5, 0.25, 0.250001, 0.250002, 1], random.uniform(-0.5, 1, 60)])
    rows = np.stack([np.sort(times), random.normal(size=len(times))], axis=1)
    rows[rows[:, 0] == 0.250001, 1] = 1e6
    model = {
        "equations": equations,
        "tables": {"rain": rows},
        "arrays": {"k": [2]},
        "history": {"x": "3*rain(t)"},
    }
    model |= {"states": ["x"]} if callable(equations) else {}
    result = simulate(model, t_end=0.5, rtol=1e-10, lyapunov=0)

    def area(low, high):
        edges = np.unique(rows[:, 0].tolist() + [low, high]).clip(low, high)  # noqa: RUF005
        return np.trapezoid(np.interp(edges, *rows.T), edges)

    exact = 3 * np.interp(0, *rows.T) + area(0, 0.5) - 6 * area(-0.5, 0)
    assert result.final == pytest.approx(exact, rel=1e-8)


def test_a_table_of_a_state_and_one_that_repeats():
    rows = [[0, 0], [1, 2], [1.5, 0.5], [3, 0]]
    model = {
        "equations": {"x": "f(mod(t, 3)) - f(x)/2 - x"},
        "tables": {"f": rows},
        "history": {"x": 0.1},
    }

    def rate(t, x):
        return np.interp(t % 3, *np.transpose(rows)) - np.interp(x, *np.transpose(rows)) / 2 - x

    exact = solve_ivp(rate, (0, 10), [0.1], rtol=1e-12, atol=1e-13, max_step=0.05).y[0, -1]
    assert simulate(model, t_end=10, rtol=1e-9).final == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize(
    "equations",
    [
        {"x": "p - x - sign(x(t - 1))"},
        {"x": "p - x + step(-x) - step(x(t - 1))"},
        lambda t, x, past, p: p["p"] - x - jnp.sign(past(1)),
    ],
)
def test_an_equilibrium_on_a_switch_is_flagged(equations):
    model = {"equations": equations, "parameters": {"p": 0}, "equilibrium": {"x": 0}}
    model |= {"states": ["x"]} if callable(equations) else {}
    assert meanings(run(model).status) == "unresolved"
    beside = run(model | {"parameters": {"p": 3}, "equilibrium": {"x": 1}})
    assert (beside.equilibrium, beside.abscissa) == (2, pytest.approx(-1))


def test_a_guarded_branch_has_its_hopf_point():
    model = {
        "equations": {"x": "where(x(t - tau) < 0, sqrt(-x(t - tau)), 1 - x(t - tau)^2)"},
        "parameters": {"tau": 1},
        "equilibrium": {"x": 1.1},
    }
    result = run(model, task="crossings", crossings={"along": "tau", "stop": 1})
    assert (result.value[0], result.l1[0] < 0) == (pytest.approx(np.pi / 4), True)
    assert ddesweep.equilibria(model).equilibrium.values.tolist()[-1] == [1]


@pytest.mark.slow
def test_switches_of_a_clock_a_wrapped_phase_and_a_cusp():
    shares = {
        "sin(2*pi*clock/P) > 0.5": 1000 / 3,
        "max(sin(2*pi*clock/P), 0)": 1000 / np.pi,
        "abs(atan2(sin(2*pi*clock/P), cos(2*pi*clock/P))) < 0.5": 500 / np.pi,
        "acos(cos(2*pi*clock/125)) < 0.05": 50 / np.pi,
    }
    for rate, exact in shares.items():
        model = {
            "equations": {"x": rate, "clock": 1},
            "parameters": {"P": 1},
            "history": {"x": 0, "clock": 0},
        }
        result = simulate(model, {"P": [0.5, 1, 1.25]}, rtol=1e-8, lyapunov=0)
        np.testing.assert_allclose(result.final.sel(state="x"), exact, rtol=1e-5, err_msg=rate)


@pytest.mark.parametrize(
    "nearest", [jnp.round, lambda u: jnp.astype(u + 0.5, int)], ids=["held", "unseen"]
)
def test_a_gauge_that_jumps(nearest):
    model = {
        "equations": lambda t, x, past, p: 100.0 * (jnp.abs(t - 7 * nearest(t / 7)) < 0.005),
        "states": ["x"],
        "history": {"x": 0},
    }
    assert simulate(model, t_end=69, lyapunov=0).final == pytest.approx(9.5, rel=1e-5)


def test_a_solution_that_rests_on_a_kink_has_no_exponents():
    model = {
        "equations": {"x": "-x - 3*max(x(t - 1), 0)"},
        "parameters": {"h": 0},
        "history": {"x": "h"},
    }
    result = simulate(model, {"h": [0, -1e-9]}, t_end=100)
    np.testing.assert_allclose(result.lyapunov[:, 0], [np.nan, -1], atol=1e-3)


def test_a_seasonal_harvest_with_delays_far_shorter_than_the_steps():
    model = {
        "equations": {"N": "N*(1 - N(t - tau)) - where(mod(t, 1) < 0.25, N, 0)"},
        "parameters": {"tau": 1},
        "history": {"N": 0.1},
        "positive": True,
    }
    result = simulate(model, {"tau": [0, *np.logspace(-15, 0, 11)]}, t_end=200)
    assert set(meanings(result.regime)) == {"periodic"}
    np.testing.assert_allclose(
        result["mean"], 0.75, atol=1e-6
    )  # log N returns, so its rate averages 0
    assert (result.steps < 15_000).all()
