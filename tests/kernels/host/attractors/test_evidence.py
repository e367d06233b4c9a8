"""A regime is named only where its definition holds, and `evidence` says what stands behind it."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import meanings, run
from scipy.integrate import solve_ivp
from scipy.special import lambertw

from ddesweep.analysis import save_figure

slow = pytest.mark.slow
PAIR = {"x": "-x - 3*F(x(t - 1)) + k*(y - x)", "y": "-y - 3*F(y(t - 1)) + k*(x - y)"}


def attractors(equations, history, axes, model=None, **settings):
    parameters = {name: values[0] for name, values in axes.items()}
    given = {"equations": equations, "history": history, "parameters": parameters} | (model or {})
    given |= {"states": list(history)} if callable(equations) else {}
    return run(given, axes=axes, task="attractors", attractors=settings)


def test_an_offset_merges_no_attractors():
    result = attractors(
        {"x": "(x - o) - (x - o)^3 - 0.2*(x(t - 0.5) - o)"},
        {"x": "o + 0.1"},
        {"o": [0, 101325, -1e8]},
        {"equilibrium": {"x": "o"}},
        histories=12,
    )
    assert result.n_attractors.values.tolist() == [2] * 3
    levels = np.sort((result.attractor_maximum[:, :2, 0] - result.o).values)
    np.testing.assert_allclose(levels, [[-(0.8**0.5), 0.8**0.5]] * 3, atol=1e-6)
    assert set(result.dde.table().attractor_evidence) == {"checked"}
    assert "(checked)" in result.isel(o=1).dde.summarise()


@slow
def test_an_offset_hides_no_forced_cycle():
    result = attractors({"x": "sin(t) - (x - o)"}, {"x": "o + 0.1"}, {"o": [0, 1e7]})
    assert meanings(result.regime) == ["periodic"] * 2
    np.testing.assert_allclose(result.maximum[:, 0] - result.o, 0.5**0.5, rtol=1e-4)


@slow
def test_a_reserve_that_runs_out_is_no_drift():
    equations = {"x": "-x - 3*min(1, S)*tanh(x(t - 1))", "S": "-c*min(1, S)*x^2"}
    result = attractors(equations, {"x": 0.5, "S": 100}, {"c": [0.1, 1e-4, 1e-9]})
    assert meanings(result.regime) == ["equilibrium", "undecided", "undecided"]
    assert result.maximum[0].values == pytest.approx([0, 0.664], abs=1e-3)


@slow
@pytest.mark.parametrize(
    "equations",
    [
        {"x": "(r + 0.5*cos(2*pi*t/365))*x"},
        lambda t, x, past, p: (p["r"] + 0.5 * jnp.cos(2 * jnp.pi * t / 365)) * x,
    ],
    ids=["text", "function"],
)
def test_the_mean_over_the_seasons_decides(equations):
    """x = exp(rt + 29 sin(2πt/365)), which passes 1e150 in its first year if r = 2."""
    result = attractors(equations, {"x": 1}, {"r": [-0.01, 0.01, 2]})
    assert meanings(result.regime) == ["equilibrium", "unbounded", "undecided"]
    known = 1 if callable(equations) else 2  # a function is not known to be linear
    assert result.lyapunov[:known].values == pytest.approx([-0.01, 0.01][:known], rel=0.05)
    assert meanings(result.reason) == ["none", "none", "seasonal_overflow"]


@slow
def test_one_season_of_growth_is_not_unbounded():
    """The exponent is near the mean of the rightmost root over a period."""

    result = attractors({"x": "-(1.3 + 0.7*sin(w*t))*x(t - 1)"}, {"x": 1}, {"w": [0.003]})
    mean = lambertw(-1.3 - 0.7 * np.sin(np.linspace(0, 2 * np.pi, 200, endpoint=False))).real.mean()
    assert meanings(result.regime) == ["equilibrium"]
    assert result.lyapunov.item() == pytest.approx(mean, rel=0.01)


@slow
def test_two_frequencies_give_their_common_period_or_a_torus():
    result = attractors(
        {"x": "sin(t) + sin(w*t) - x"}, {"x": 0}, {"w": [1.5, 1.01, 1.0001, 2**0.5]}
    )
    assert meanings(result.regime) == ["periodic"] * 3 + ["quasi_periodic"]
    assert result.period[:3].values == pytest.approx(np.pi * np.array([4, 200, 20000]), rel=1e-12)
    assert result.maximum[2].item() == pytest.approx(2**0.5, rel=1e-4)


@slow
def test_a_beat_that_fades_is_no_torus():
    """The free mode decays under a = π/2, and beyond it grows until the cubic term holds it."""
    equations = {"x": "-a*x(t - 1) - 0.01*x^3 + sin(100*t)"}
    result = attractors(equations, {"x": 0.1}, {"a": [1.57, 1.5707, 1.6]})
    assert meanings(result.regime) == ["undecided", "undecided", "quasi_periodic"]


@slow
@pytest.mark.parametrize(("feedback", "newton"), [("tanh", False), ("tanh", True), ("sign", None)])
def test_a_multiplier_just_over_one_does_not_pass(feedback, newton):
    """In step, the pair has a multiplier of about 1 − k. With k = 0 the cycle is one of a family."""
    equations = {state: rate.replace("F", feedback) for state, rate in PAIR.items()}
    axes = {"k": [-9e-4, -1e-4, 1e-3, 0.1]}
    result = attractors(equations, {"x": 0.5, "y": 0.5}, axes, newton=newton, budget=1000)
    assert meanings(result.regime) == ["undecided"] * 2 + ["periodic"] * 2


@slow
def test_tangents_check_the_cycles_of_a_large_grid():
    """Beside Hutchinson's cycle, (u, v) has the multipliers exp((e ± 2.3i)·T), and no history excites them."""
    equations = {
        "x": "2*x*(1 - x(t - 1))",
        "u": "e*(u - 1) - 2.3*(v - 1)",
        "v": "e*(v - 1) + 2.3*(u - 1)",
    }
    rates = np.geomspace(2e-4, 1, 101)
    history = {"x": 0.5, "u": 1, "v": 1}
    result = attractors(equations, history, {"e": [*-rates, *rates[:100]]}, budget=300)
    assert set(meanings(result.regime[:101])) == {"periodic"}
    assert set(meanings(result.evidence[:101])) == {"checked"}
    assert "periodic" not in meanings(result.regime[101:])


@slow
def test_a_conservative_cycle_is_one_of_a_family():
    def lotka_volterra(_, z):
        return z[0] * (1 - z[1]), z[1] * (z[0] - 1)

    result = attractors({"x": "x*(1 - y)", "y": "c*y*(x - 1)"}, {"x": 2, "y": 1}, {"c": [1]})
    after = solve_ivp(lotka_volterra, (0, result.period.item()), [2, 1], rtol=1e-10, atol=1e-12)
    assert after.y[:, -1] == pytest.approx([2, 1], rel=1e-4)


@slow
def test_chaos_is_only_observed_and_the_summary_table_and_figures_say_so(tmp_path):
    """Lorenz's equilibria attract up to r = 24.74, and under 24.06 nothing else does."""
    equations = {"x": "s*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8/3*z"}
    result = attractors(equations, {"x": 1, "y": 5, "z": 20}, {"r": [5, 28, 350], "s": [10, 10.1]})
    line = result.isel(s=0)
    assert meanings(line.regime) == ["equilibrium", "chaotic", "periodic"]
    assert list(line.dde.table().evidence) == ["checked", "observed", "checked"]
    assert "checked 4, observed 2 (chaotic 2)" in result.dde.summarise()
    assert "observed (" in line.isel(r=1).dde.summarise()
    old = result.drop_vars("evidence")
    assert "observed" not in old.dde.summarise()
    for part, is_shown in ((result, True), (line, True), (line.isel(r=1), True), (old, False)):
        save_figure(part, tmp_path / "figure.svg")
        assert ("only observed" in (tmp_path / "figure.svg").read_text()) == is_shown


@slow
def test_a_count_from_few_starts_is_flagged():
    equations = {"x": "-a*x(t - 1)*(1 + x)"}
    result = attractors(equations, {"x": 0}, {"a": [np.pi / 2 - 1e-9]}, histories=8, budget=30)
    assert meanings(result.reason) == ["few_starts_decided"]


@slow
def test_a_perturbation_keeps_a_rare_infection_positive():
    """Between its outbreaks I is under 1e-6. The conserved total rules out the multipliers."""
    given = {"axes": {"immunity": [20, 30]}}
    result = run("delayed_sir", task="attractors", **given)
    plain = run("delayed_sir", task="simulate", simulate={"rtol": 1e-10, "lyapunov": 0}, **given)
    assert meanings(result.evidence) == ["observed"] * 2
    assert result.period.values == pytest.approx(plain.period.values, rel=1e-5)


@slow
def test_an_offset_does_not_let_a_weakly_unstable_cycle_pass():
    """Two circles in step have the multiplier exp(2kT). Only one state of each has the offset."""
    x1, y2 = "(a - o)", "(d - o)"
    first, second = f"(1 - {x1}^2 - b^2)", f"(1 - c^2 - {y2}^2)"
    equations = {
        "a": f"{first}*{x1} - w*b - k*(c - {x1})",
        "b": f"{first}*b + w*{x1} - k*({y2} - b)",
        "c": f"{second}*c - w*{y2} - k*({x1} - c)",
        "d": f"{second}*{y2} + w*c - k*(b - {y2})",
    }
    history = {"a": "o + 0.5", "b": 0, "c": 0.5, "d": "o"}
    axes = {"o": [-1226], "k": [4e-4, 1e-3], "w": [1, 1.1, 1.5, 2]}
    result = attractors(equations, history, axes, newton=False, budget=100)
    # The stable cycle has the two in opposite phases, on circles of the radius √(1 + 2k).
    is_cycle = np.array(meanings(result.regime)) == "periodic"
    errors = abs(result.maximum.sel(state="b") - np.sqrt(1 + 2 * result.k)).values
    assert np.all(errors[is_cycle] < 1e-4)
    assert (result.status == 0).all()
