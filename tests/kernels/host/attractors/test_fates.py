import numpy as np
import pytest
from helpers import lambert_roots, meanings, run
from hypothesis import given
from hypothesis import strategies as st

import ddesweep
from ddesweep.kernels.host.attractors.approach import follows_normal_form

BLOOD = {
    "equations": {"x": "-x + b*x(t - 2)/(1 + x(t - 2)^10)"},
    "parameters": {"b": 1.5},
    "history": {"x": 0.5},
    "positive": True,
}
PHASES = {
    "equations": {"a": "1 + k*sin(b(t - 1) - a)", "b": "1.2 + k*sin(a(t - 1) - b)"},
    "parameters": {"k": 0.5},
    "history": {"a": 0, "b": 1},
}


def attractors(model, axes=None, parameters=None, **settings):
    return run(
        model, axes=axes or {}, parameters=parameters or {}, task="attractors", attractors=settings
    )


@pytest.mark.parametrize("newton", [False, True])
def test_rest_cycles_and_chaos_right_beside_the_bifurcations(newton):
    """The Hopf point is at 1.33686, and the doubling at 1.55545."""
    result = attractors(BLOOD, {"b": [0.9, 1.336, 1.555239, 1.559355, 2]}, newton=newton)
    assert meanings(result.regime) == ["equilibrium"] * 2 + ["periodic"] * 2 + ["chaotic"]
    assert result.maximum[:2, 0].values == pytest.approx([0, 0.336**0.1], abs=1e-13)
    assert result.lyapunov[0] == pytest.approx(lambert_roots(-1, 0.9, 2)[0].real, rel=1e-9)
    assert result.period[2] == pytest.approx(5.5062904524, rel=1e-7)
    assert result.period[3] == pytest.approx(11.02751084, rel=1e-6)
    assert result.minimum[2, 0] == pytest.approx(0.6968310972, rel=1e-6)
    assert result.lyapunov[4] == pytest.approx(0.075, rel=0.3)
    assert result.settling_time[1] > 5 * result.settling_time[0] > 0


def test_a_spent_budget_is_undecided_and_says_what_to_raise():
    result = attractors(BLOOD, {"b": [1.2, 1.33687]}, budget=30)
    assert meanings(result.regime) == ["equilibrium", "undecided"]
    assert np.isnan(result.maximum[1]).all()
    assert "attractors.budget" in result.dde.summarise()


def test_coexisting_attractors_with_their_figures_and_table(tmp_path):
    """Zero is unstable, and with g < 0 a large start blows up."""
    model = {
        "equations": {"x": "x - x^3 - k*x(t - 1) - g*x^5"},
        "parameters": {"k": 0.19, "g": 0},
        "history": {"x": 0},
    }
    result = attractors(model, {"k": [0.19, 0.36], "g": [0, -0.2]}, histories=12, newton=False)
    assert result.n_attractors.values.tolist() == [[2, 3]] * 2
    for k, level in enumerate((0.9, 0.8)):
        assert sorted(result.attractor_maximum[k, 0, :2, 0].values) == pytest.approx(
            [-level, level]
        )
    assert "unbounded" in meanings(result.attractor_regime[0, 1, :3])
    assert (result.basin_share.sum("attractor") + result.undecided_share).values == pytest.approx(1)
    # The model's own history stays on the unstable equilibrium, which is no attractor.
    assert (result.lyapunov > 0).all()
    assert len(result.dde.table()) == 10
    for part, panels in ((result, 3), (result.isel(g=1), 3), (result.isel(g=1, k=0), 1)):
        assert np.size(part.dde.plot()) == panels
        assert "regime" in part.dde.summarise()
    crowded = attractors(model, {"k": [0.19, 0.36], "g": [0, -0.2]}, histories=12, max_attractors=2)
    assert meanings(crowded.status) == [["ok", "overflow"]] * 2


def test_locked_phases_drift_and_slipping_ones_repeat():
    result = attractors(PHASES, {"k": [0.5, 0.05]})
    assert meanings(result.regime) == ["drifting", "periodic"]
    rate = result.drift[0, 0].item()
    # With the lag ψ: rate = 1 + k·sin(ψ − rate) = 1.2 − k·sin(ψ + rate).
    assert np.arcsin(2 * (1.2 - rate)) - np.arcsin(2 * (rate - 1)) == pytest.approx(
        2 * rate, abs=1e-10
    )
    assert np.diff(result.drift[1]) * result.period[1].item() == pytest.approx(2 * np.pi, rel=1e-6)


@given(st.floats(1e-3, 1), st.floats(-0.8, 30), st.floats(0.3, 1))
def test_the_normal_form_accepts_its_own_decay_and_not_one_that_levels_off(rate, cubic, span):
    times = span / rate / (1 + cubic) * np.arange(4.0)[:, None] / 2
    squares = 1 / ((1 + cubic) * np.exp(2 * rate * times) - cubic)
    assert follows_normal_form(np.sqrt(squares), times[1], -rate)
    assert not follows_normal_form(np.sqrt(squares), times[1], rate)
    assert not follows_normal_form(1 + np.exp(-1.5 * np.arange(4.0))[:, None], times[1], -rate)


@pytest.mark.parametrize(
    ("equations", "settings", "message"),
    [
        ({"x": "t/1000 - x(t - 1)"}, {}, "never settles"),
        ({"x": "y - x*y", "y": "x*y - y"}, {"histories": 4}, "conserves x \\+ y"),
        ({"x": "-x(t - 1 - x^2)"}, {"method": "implicit"}, "only constant delays"),
        ({"x": "-x"}, {"histories": 0}, "attractors.histories"),
    ],
)
def test_refusals(equations, settings, message):
    with pytest.raises(ddesweep.DdesweepError, match=message):
        attractors({"equations": equations, "history": dict.fromkeys(equations, 0.5)}, **settings)


def test_a_symmetric_history_does_not_keep_an_unstable_cycle():
    """In step, each is Hutchinson's cycle, which this coupling makes unstable."""
    equations = {"x": "2*x*(1 - x(t - 1)) + c*x*(y - x)", "y": "2*y*(1 - y(t - 1)) + c*y*(x - y)"}
    model = {
        "equations": equations,
        "parameters": {"c": 0},
        "history": {"x": 0.5, "y": 0.5},
        "positive": True,
    }
    apart = model | {"history": {"x": 0.5, "y": 0.6}}
    for newton in (False, True):
        result, other = (attractors(each, {"c": [0.1]}, newton=newton) for each in (model, apart))
        assert abs(result.period.item() - 4.4027) > 0.1
        assert result.period.item() == pytest.approx(other.period.item(), rel=1e-6)


def test_forced_cycles_their_exponents_and_a_late_dose():
    model = {
        "equations": {"x": "1.4*x*(1 - x(t - 1)/(1 + e*cos(pi*t)))"},
        "parameters": {"e": 0},
        "history": {"x": 1.1},
        "positive": True,
    }
    for period in ({"period": 2}, {}):
        result = attractors(model | period, {"e": [0.2, 0.5]})
        assert result.period.values == pytest.approx([2, 4], rel=1e-6)
        assert result.lyapunov[0] == pytest.approx(np.log(0.939329039) / 2, rel=0.05)
    dosed = {
        "equations": {"x": "x(t - 1) - x^3 - 300*(t > 5000 and t < 5000.01)"},
        "history": {"x": 1},
    }
    assert attractors(dosed).maximum.item() == pytest.approx(-1, rel=1e-5)


def test_a_torus_whose_first_state_is_periodic():
    equations = {"x": "-2*x(t - 1)*(1 + x)", "y": "-0.6*y(t - 2.9)*(1 + y) + 0.01*x"}
    result = attractors({"equations": equations, "history": {"x": 0.1, "y": 0.1}})
    assert meanings(result.regime) == "quasi_periodic"


def test_yang_and_lins_model_is_bistable():
    result = attractors(
        "hastings_powell_conversion", {"tau1": [1.0, 1.1, 1.5]}, {"tau2": 3.4364}, histories=16
    )
    assert result.n_attractors.values.tolist() == [
        1,
        2,
        2,
    ]  # at 1.5 the top predator dies out slowly
    assert meanings(result.regime) == ["equilibrium"] * 3
    assert result.attractor_period[1].max() == pytest.approx(31.690473404, rel=1e-6)


def test_lis_doubled_cycle_and_a_conserved_total():
    result = attractors("stage_structured", {"tau1": [3.1]}, {"tau2": 0.6}, newton=False)
    assert result.period.item() == pytest.approx(5.3602882453, rel=1e-6)
    # S + I + the cases within the time of immunity is what the history made it.
    rest = attractors("delayed_sir", {"immunity": [3]})
    assert rest["mean"].values[0] == pytest.approx([1, 1.1, 4], rel=1e-5)


def test_a_smooth_rise_from_next_to_nothing_is_no_blow_up():
    bell = {"equations": {"x": "exp(-(t - c)^2) - x(t - 0.1)"}, "parameters": {"c": 1}}
    assert (
        meanings(attractors(bell | {"history": {"x": 0}}, {"c": [25, 50]}).regime)
        == ["equilibrium"] * 2
    )
    equations = {"u": "1", "y": "1/(1 + exp(-900*u(t - 1)))", "z": "u(t - 1)^9"}
    ramp = {"equations": equations, "history": {"u": "t - 0.8", "y": 0, "z": 0}}
    result = run(ramp, task="simulate", simulate={"t_end": 4.1, "lyapunov": 0})
    assert result.final[1] == pytest.approx(2.3, rel=1e-5)


def test_a_beat_that_slowly_fades_or_grows_is_no_torus():
    """The Hopf point is at π/2."""
    model = {
        "equations": {"x": "sin(30*t) - a*x(t - 1)"},
        "parameters": {"a": 1},
        "history": {"x": 0},
        "period": "pi/15",
    }
    result = attractors(model, {"a": [1.56, 1.57, 1.575, 1.58]})
    assert meanings(result.regime) == ["periodic", "undecided", "undecided", "unbounded"]
    assert result.maximum[0].item() == pytest.approx(1 / abs(30j + 1.56 * np.exp(-30j)), rel=1e-5)


def test_a_cycle_is_undecided_unless_a_nudge_or_its_multipliers_show_that_it_attracts():
    """Only a nudge starts (u, v), which then grows or fades by e. The conserved a + b rules out Newton's method."""
    equations = {"x": "2*x*(1 - x(t - 1))", "u": "e*(u - 1) + 1 - v", "v": "w*(u - 1)"}
    model = {
        "equations": equations | {"a": "b - a", "b": "a - b"},
        "parameters": {"e": 0, "w": 1},
        "history": {"x": 0.5} | dict.fromkeys("uvab", 1),
    }
    result = attractors(model, {"e": [-0.03, 1e-3], "w": [2.3, 4.2, 8.4]}, budget=300)
    assert meanings(result.regime) == [["periodic"] * 3, ["undecided"] * 3]
