"""`task=branches` names an end only where it is shown, and steps over no change of stability."""

import numpy as np
import pytest
from helpers import at_zero, meanings, run
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

from ddesweep.kernels.host.branches import tracing
from ddesweep.kernels.host.branches.locating import Locator

slow = pytest.mark.slow
PEAKED_TABLE = {"g": [[0, 1], [36.8, 1], [37, 2], [37.2, 1], [100, 1]]}
# The cycles are the curves y²/2 − x²/2 + x³/3 = m, and the saddle's level is 0.
LOOP = at_zero({"x": "y", "y": "x - x^2 + y*(m - y^2/2 + x^2/2 - x^3/3)"}, m=-0.3) | {
    "equilibrium": {"x": 1, "y": 0}
}


def branches(model, along, start, stop, **settings):
    settings |= {"along": along, "start": start, "stop": stop, "samples": 0}
    return run(model, task="branches", branches=settings)


def near(value, rel=1e-7):
    return pytest.approx(value, rel=rel, abs=1e-9)


def specials(result, kind):
    table = result.dde.table(special=True)
    return sorted(table.special_value[table.special_kind == kind])


def ends(result):
    table = result.dde.table()
    return [(rows.end.iloc[0], rows.end.iloc[-1]) for _, rows in table.groupby("branch")]


def transverse(growth):
    """The cycle R = l has the multipliers exp(2π(g ± 0.37i)), where g is `growth`."""
    equations = {
        "x": "(l - R)*x - y",
        "y": "(l - R)*y + x",
        "u": "(g - u^2)*u - 0.37*v",
        "v": "g*v + 0.37*u",
    }
    return at_zero(equations, l=-1) | {"definitions": {"R": "x^2 + y^2", "g": growth}}


@pytest.mark.parametrize(
    ("growth", "centre", "half"),
    [
        ("-0.1 + 0.2/(1 + ((R - 0.6)/0.02)^2)", 0.6, 0.02),
        pytest.param("-0.1 + 0.101/(1 + ((R - 1.7)/0.02)^2)", 1.7, 0.002, marks=slow),
        pytest.param("-0.1 + 0.2*2^(-((R - 1.1)/0.003)^2)", 1.1, 0.003, marks=slow),
    ],
)
def test_two_torus_points_within_one_usual_step(growth, centre, half):
    result = branches(transverse(growth), "l", -1, 3)
    assert result.status == 0
    assert specials(result, "torus") == near([centre - half, centre + half])


@slow
def test_a_value_that_was_asked_for_reveals_what_the_steps_missed(monkeypatch):
    monkeypatch.setattr(tracing, "varies_slowly", lambda *_: True)
    model = transverse("-0.1 + 0.2*2^(-((R - 1.1)/0.003)^2)")
    assert specials(branches(model, "l", -1, 3), "torus") == []
    result = branches(model, "l", -1, 3, at=1.1)
    assert (result.status, specials(result, "torus")) == (0, near([1.097, 1.103]))


@slow
@pytest.mark.parametrize("offset", [1e-11, -1e-11])
def test_a_value_may_be_a_bifurcations_own(offset):
    result = branches(transverse("R - 0.5"), "l", -1, 0.7, at=[offset, 0.5 + offset])
    assert (result.status, specials(result, "torus")) == (0, near([0.5]))
    assert (result.value == 0.5 + offset).any()


@slow
def test_a_change_that_no_search_explains_is_flagged(monkeypatch):
    monkeypatch.setattr(Locator, "bifurcations", lambda *_: ([], True))
    result = branches(transverse("R - 0.5"), "l", -1, 1)
    assert meanings(result.reason) == "unexplained_change"


@slow
def test_hopf_points_between_a_tables_rows_and_the_cycle_that_joins_them():
    model = at_zero({"x": "g(T)*x*(1 - x(t - 1))"}, T=20) | {"equilibrium": {"x": 1}}
    result = branches(model | {"tables": PEAKED_TABLE}, "T", 0, 100, at=37)
    half = 0.2 * (2 - np.pi / 2)
    assert (result.status, specials(result, "hopf")) == (0, near([37 - half, 37 + half]))
    assert ends(result)[1:] == [("hopf", "hopf")]
    assert result.period[(result.value == 37) & (result.kind == 1)].values == near([4.4027436514])


@slow
def test_a_smooth_peak_a_thousandth_of_the_range_wide():
    model = at_zero({"x": "-(1 + exp(-((T - 37)/0.05)^2))*tanh(x(t - 1))"}, T=20)
    result, half = branches(model, "T", 0, 100), 0.05 * np.sqrt(-np.log(np.pi / 2 - 1))
    assert (result.status, specials(result, "hopf")) == (0, near([37 - half, 37 + half]))
    assert ends(result)[1:] == [("hopf", "hopf")]


@slow
def test_a_peak_in_a_table_that_only_the_cycle_feels():
    table = {"k": [[-1, 0], [1.2999, 0], [1.3, 0.2], [1.3001, 0], [3, 0]]}
    result = branches(transverse("-0.1 + k(l)*R/1.3") | {"tables": table}, "l", -1, 1.5)
    assert (result.status, specials(result, "torus")) == (0, near([1.29995, 1.30005]))


@slow
@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (at_zero({"x": "-where(abs(l - 1.3) < 1e-4, 2, 1)*x(t - 1)"}, l=0), "equilibrium"),
        (transverse("-0.1 + where(abs(l - 1.3) < 1e-4, R, 0)"), "cycle"),
    ],
)
def test_a_window_in_which_stability_leaps_is_shown_and_flagged(model, kind):
    result = branches(model, "l", -1, 1.5)
    unstable = result.dde.table().query(f"kind == '{kind}' and n_unstable == 2")
    assert meanings(result.reason) == "unexplained_change"
    assert len(unstable)
    assert np.abs(unstable.value - 1.3).max() < 1e-4


@slow
def test_a_canard_beside_an_equilibrium_is_no_homoclinic_end():
    """The idle state makes that equilibrium a saddle."""
    rate = "(x*(1 - x) - f*z*(x - q)/(x + q))/0.1"
    model = at_zero({"x": rate, "z": "x - z", "idle": "x - idle"}, f=2.6, q=2e-4)
    model |= {"equilibrium": dict.fromkeys(model["equations"], 5e-4), "positive": True}
    result = branches(model, "f", 1, 3, at=[1.5, 2], doublings=0)
    assert ends(result)[1:] == [("hopf", "edge")]

    def rates(_, state, f):
        x, z = state
        return [(x * (1 - x) - f * z * (x - 2e-4) / (x + 2e-4)) / 0.1, x - z]

    def section(_, state, f):
        return state[1] - 0.1

    for f in (1.5, 2):
        orbit = solve_ivp(
            rates, (0, 40), [0.1, 0.1], "LSODA", events=section, args=(f,), rtol=1e-10, atol=1e-13
        )
        period = orbit.t_events[0][-1] - orbit.t_events[0][-3]
        assert result.period[(result.value == f) & (result.kind == 1)].values == near(
            [period], 1e-6
        )


def test_a_homoclinic_end_is_shown_as_inferred():
    result = branches(LOOP, "m", -0.3, 0.7)
    assert (result.status, ends(result)[1]) == (0, ("hopf", "homoclinic"))
    assert "inferred branch 1's end is not solved" in result.dde.summarise()
    ax = result.dde.plot(Figure().add_subplot())
    (ring,) = (line for line in ax.lines if line.get_label() == "inferred, not solved")
    assert ring.get_xdata() == pytest.approx([0, 0], abs=1e-6)


@slow
def test_a_saddle_node_on_the_cycle_is_a_homoclinic_end():
    equations = {"x": "x*(m - x^2 - y^2) - y*(1 - x)", "y": "y*(m - x^2 - y^2) + x*(1 - x)"}
    result = branches(at_zero(equations, m=-0.5), "m", -0.5, 2)
    assert (result.status, ends(result)[1]) == (0, ("hopf", "homoclinic"))
    assert result.value.dropna("point")[-1] == near(1, 1e-5)


@slow
def test_a_cycle_that_stops_all_round_is_given_no_name():
    """Its period grows without bound at m = 1, but it comes near no single equilibrium."""
    equations = {"x": "x*(m - R) - y*(1 - R)", "y": "y*(m - R) + x*(1 - R)"}
    model = at_zero(equations, m=-0.5) | {"definitions": {"R": "x^2 + y^2"}}
    result = branches(model, "m", -0.5, 2)
    assert (meanings(result.reason), ends(result)[1]) == ("branch_stalled", ("hopf", "unresolved"))


def resonant(fast, slow, drive, **more):
    """Oscillators z and w of periods π and 2π, with |z|′ = fast·|z| + drive·|w|² and |w|′ = (slow + |z|)·|w|."""
    equations = {
        "x": f"({fast})*x - 2*y + {drive}*(u^2 - v^2)",
        "y": f"({fast})*y + 2*x + {drive}*2*u*v",
        "u": f"({slow})*u - v + x*u + y*v",
        "v": f"({slow})*v + u + y*u - x*v",
    }
    return at_zero(equations | more, p=-0.5) | {"definitions": {"Z": "x^2 + y^2", "W": "u^2 + v^2"}}


@slow
def test_a_doubled_cycle_ends_at_a_hopf_point_of_another_equilibrium():
    model = resonant("p - 2*s - Z", "s*p/1.5 - 1 - W", 1, s="W - s*(1 - s)")
    result = branches(model, "p", -1, 1.9, doublings=1)
    assert result.status == 0
    assert ends(result)[1:] == [("hopf", "edge"), ("period_doubling", "hopf")]
    last = result.isel(point=int((result.branch >= 0).sum()) - 1)
    assert [last.value, last.period, last.minimum[-1]] == near([1.5, 2 * np.pi, 1])
    assert "to 1.5 (a Hopf point)" in result.dde.summarise()


@slow
def test_a_cycle_from_a_hopf_point_ends_at_the_doubling_of_another():
    result = branches(resonant("0.25 - Z", "p - W", -1), "p", -2, 1)
    assert (result.status, ends(result)[1:]) == (0, [("hopf", "period_doubling")])
    assert specials(result, "period_doubling") == near([-0.5])


@slow
def test_a_branch_that_joins_two_points_of_the_diagram_is_listed_once():
    result = branches(resonant("p - Z", "p - 0.75 - W", -1), "p", -1, 1)
    assert (result.status, specials(result, "period_doubling")) == (0, near([0.25]))
    assert ends(result)[1:] == [("hopf", "edge"), ("hopf", "period_doubling")]


@slow
def test_a_cycle_that_only_becomes_small_goes_on():
    equations = {"x": "x*(m - R) - y", "y": "y*(m - R) + x"}
    model = at_zero(equations, m=-1) | {"definitions": {"R": "(x^2 + y^2)*exp(20*m)"}}
    result = branches(model, "m", -1, 1)
    assert (result.status, ends(result)[1:]) == (0, [("hopf", "edge")])
    assert result.maximum.dropna("point")[-1].values == near([np.exp(-10)] * 2)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("exp(50*p) - x(t - 0.1)", ("edge", "edge")),
        pytest.param("1 - p*x(t - 0.1)", ("unbounded", "edge"), marks=slow),
    ],
)
def test_an_equilibrium_is_unbounded_only_at_a_pole(rate, expected):
    result = branches(at_zero({"x": rate}, p=0.1) | {"equilibrium": {"x": 100}}, "p", -0.1, 1)
    assert (result.status, ends(result)[0]) == (0, expected)


@slow
@pytest.mark.parametrize(
    ("owner", "name", "value", "reason"),
    [
        (tracing, "_MAX_STEPS", 5, "branch_limit"),
        (Locator, "at_value", lambda *_: None, "missing_value"),
        ("diagram", "first_cycle", lambda *_: None, "branch_not_started"),
    ],
)
def test_an_incomplete_diagram_says_what_it_lacks(monkeypatch, owner, name, value, reason):
    if isinstance(owner, str):
        monkeypatch.setattr(f"ddesweep.kernels.host.branches.{owner}.{name}", value)
    else:
        monkeypatch.setattr(owner, name, value)
    assert meanings(branches(LOOP, "m", -0.3, -0.1, at=-0.12).reason) == reason
