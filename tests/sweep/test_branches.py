"""`task=branches`, against closed forms and against values that two independent methods agree on."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import at_zero, load, meanings, run
from matplotlib.figure import Figure

import ddesweep
from ddesweep.tasks.branches import Branches

MACKEY_GLASS = {
    "equations": {"x": "-x + b*x(t - 2)/(1 + x(t - 2)^10)"},
    "parameters": {"b": 1.5},
    "equilibrium": {"x": 0.9},
    "positive": True,
}
HOPF, DOUBLING = 1.3368631085, 1.555449100
# With s = x² + y², the cycles have s² − a·s = m. They fold at s = a/2, and z leaves zero at s = 1.
RINGS = at_zero(
    {
        "x": "x*(m + a*(x^2 + y^2) - (x^2 + y^2)^2) - y",
        "y": "y*(m + a*(x^2 + y^2) - (x^2 + y^2)^2) + x",
        "z": "z*(x^2 + y^2 - 1 - z^2)",
    },
    m=-1,
    a=0.5,
)


def branches(model, along, start, stop, config=None, **settings):
    settings |= {"along": along, "start": start, "stop": stop}
    return run(model, task="branches", branches=settings, **config or {})


def near(value, rel=1e-8):
    return pytest.approx(value, rel=rel, abs=1e-9 * (not np.all(value)))


def specials(result):
    table = result.dde.table(special=True)
    return list(zip(table.special_kind, table.special_value, strict=True))


def ends(result):
    """Of each branch."""
    table = result.dde.table()
    return [(rows.end.iloc[0], rows.end.iloc[-1]) for _, rows in table.groupby("branch")]


def cycles_at(result, value):
    rows = np.flatnonzero((result.value == value) & (result.kind == 1))
    return [result.isel(point=row) for row in rows]


def extremes(cycle, state):
    return [float(cycle[name].sel(state=state)) for name in ("minimum", "maximum")]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    out = tmp_path_factory.mktemp("branches") / "blood.zarr"
    branches(MACKEY_GLASS, "b", 1.2, 1.6, {"out": out}, at=[1.555239, 1.559355])
    return out


def test_mackey_glass_as_in_knuts_manual(store):
    result = ddesweep.open(store).load()
    assert result.status == 0
    assert specials(result) == [("hopf", near(HOPF)), ("period_doubling", near(DOUBLING))]
    assert result.special_period[:2].values == near([5.4900639631, 5.506217108])
    assert ends(result) == [("edge", "edge"), ("hopf", "edge"), ("period_doubling", "edge")]
    (before,), (after, doubled) = cycles_at(result, 1.555239), cycles_at(result, 1.559355)
    assert [before.period, after.period] == near([5.5062904524, 5.5048239296])
    assert extremes(before, "x") == near([0.6968310972, 1.0662624333])
    assert before.multipliers[:2].values == near([-0.998944532, 0.150578442], 1e-7)
    assert after.multipliers[0] == near(-1.019440612)
    assert [each.n_unstable for each in (before, after, doubled)] == [0, 1, 0]
    assert doubled.period == near(2 * after.period.item(), 0.01)


def test_units_a_fast_step_and_an_absent_state_change_nothing():
    equations = {
        # The fast step delays by its own time, to first order.
        "x": "-g*x + b*v(t - 1.999999/g)/(1 + (v(t - 1.999999/g)/K)^10)",
        "v": "1e6*g*(x - v)",
        "idle": "-g*idle",
    }
    model = {
        "equations": equations,
        "parameters": {"b": 1.5e-6, "g": 1e-6, "K": 3e12},
        "equilibrium": {"x": 2.7e12, "v": 2.7e12, "idle": 0},
    }
    result = branches(model, "b", 1.1e-6, 1.56e-6, doublings=0)
    assert result.status == 0
    assert [value for _, value in specials(result)] == near([1e-6 * HOPF, 1e-6 * DOUBLING])


def test_hutchinsons_spikes_from_a_rate_of_zero_until_they_underflow():
    model = {"equations": {"x": "r*x*(1 - x(t - 1))"}, "parameters": {"r": 1}, "positive": True}
    result = branches(model, "r", 0, 6.5, at=[2, 3])
    assert result.status == 0
    assert specials(result) == [("hopf", near(np.pi / 2))]
    assert ends(result)[1] == ("hopf", "underflow")
    (mild,), (spiky,) = cycles_at(result, 2), cycles_at(result, 3)
    assert [mild.period, spiky.period] == near([4.4027436514, 7.066753838])
    assert extremes(mild, "x") == near([0.06852958930, 2.9018147826])
    assert extremes(spiky, "x") == near([1.72993339e-6, 7.581768645], 1e-7)
    assert mild.multipliers[0] == near(0.0887688908, 1e-7)
    assert abs(spiky.multipliers[0]) < 1e-9


def test_an_exact_cycle_stable_and_unstable_with_its_profile():
    model = at_zero({"x": "-x(t - pi/2) + c*(x^2 + x(t - pi/2)^2 - m)*x"}, c=-1, m=-0.1)
    result = branches(model, "m", -2, 0.25, {"axes": {"c": [-1, 1]}}, at=0.25)
    for c, multiplier in ((-1, 0.3905093284), (1, 2.394337109)):
        (cycle,) = cycles_at(result.sel(c=c), 0.25)
        assert (cycle.multipliers[0], cycle.n_unstable) == (near(multiplier), c > 0)
        profile = ddesweep.cycle(result, cycle.point, c=c).sel(state="x")
        assert profile.time[[0, -1]].values == near([0, 2 * np.pi])
        waves = np.stack([np.cos(profile.time), np.sin(profile.time)], axis=1)
        amplitudes = np.linalg.lstsq(waves, profile.values, rcond=None)[0]
        np.testing.assert_allclose(profile, waves @ amplitudes, atol=1e-8)
        assert np.hypot(*amplitudes) == near(0.5)
    with pytest.raises(ddesweep.InputError, match="pick one value on each axis"):
        ddesweep.cycle(result, 60)
    with pytest.raises(ddesweep.InputError, match="expected the number of a cycle"):
        ddesweep.cycle(result, 0, c=1)


def test_lis_doubling_and_both_its_cycles():
    result = branches("stage_structured", "tau2", 0, 0.6, {"parameters": {"tau1": 3.1}}, at=0.6)
    assert result.status == 0
    assert specials(result)[-1] == ("period_doubling", near(0.550545992))
    assert result.special_period.dropna("special")[-1] == near(2.673436118)
    plain, doubled = cycles_at(result, 0.6)
    assert [plain.period, doubled.period] == near([2.7803766197, 5.3602882453])
    assert plain.multipliers[0] == near(-1.935673548)
    assert doubled.multipliers[0] == near(-0.247460968 + 0.575573105j)


def test_lis_cycle_along_the_other_delay_and_his_torus():
    config = {"parameters": {"tau2": 0.52}}
    result = branches("stage_structured", "tau1", 1, 3, config, at=3)
    (cycle,) = cycles_at(result, 3)
    assert cycle.period == near(2.4926317882)
    assert extremes(cycle, "y") == near([0.1999305245, 3.600089526])
    assert cycle.multipliers[:2].values == near([0.900292942, -0.380187233 + 0.424444273j])
    result = branches("stage_structured", "tau1", 8.6, 8.88, config)
    assert specials(result)[1:] == [("torus", near(8.87069832))]
    torus = result.isel(point=int(result.special_point[1]))
    assert (torus.period, torus.multipliers[0]) == (
        near(24.8112292),
        near(np.exp(2.4285491j), 1e-7),
    )


def test_yang_and_lins_model_is_bistable():
    model, config = "hastings_powell_conversion", {"parameters": {"tau2": 3.4364}}
    result = branches(model, "tau1", 0, 3.52, config, at=[1.1, 3.5], past_extinction=True)
    assert result.status == 0
    assert specials(result)[1:] == [("cycle_fold", near(1.061809771))]
    assert result.special_period[1] == near(26.603627, 1e-7)
    assert ends(result)[1:] == [("hopf", "extinction"), ("extinction", "edge")]
    inner, outer = cycles_at(result, 1.1)
    small, without_z = cycles_at(result, 3.5)
    known = (inner, outer, small)
    assert [each.period for each in known] == near([24.423434493, 31.690473404, 30.305971386])
    assert [each.multipliers[0] for each in known] == near([1.121612589, 0.95155377, 1.017781203])
    assert [each.minimum[0] for each in known] == near([0.01190839852, 5.07545393e-5, 0.7741350812])
    assert (without_z.n_unstable, extremes(without_z, "z")) == (0, [0, 0])
    result = branches(model, "tau2", 0, 6.7, {"parameters": {"tau1": 2.9105}}, at=6.7)
    (cycle,) = cycles_at(result, 6.7)
    assert (cycle.period, cycle.multipliers[0]) == (near(38.884701411), near(0.993464603))
    assert extremes(cycle, "x") == near([0.7822815602, 0.8197795324])


def test_a_homoclinic_end_and_an_end_at_another_hopf_point():
    # The cycles are the curves y²/2 − x²/2 + x³/3 = m, or top − m². The saddle's level is 0.
    equations = {"x": "y", "y": "x - x^2 + y*(top + (1 - k)*m - k*m^2 - y^2/2 + x^2/2 - x^3/3)"}
    model = at_zero(equations, m=-0.3, k=0, top=0) | {"equilibrium": {"x": 1, "y": 0}}
    result = branches(model, "m", -0.3, 0.7)
    assert (result.status, specials(result)) == (0, [("hopf", near(-1 / 6))])
    assert ends(result)[1] == ("hopf", "homoclinic")
    assert -1e-6 < result.value.dropna("point")[-1] < 0
    result = branches(model, "m", -2, 2, {"parameters": {"k": 1, "top": -0.15}})
    width = (1 / 6 - 0.15) ** 0.5
    assert specials(result) == [("hopf", near(-width)), ("hopf", near(width))]
    assert (result.status, ends(result)[1:]) == (0, [("hopf", "hopf")])


def test_a_canard_is_passed_and_flagged_and_is_no_homoclinic_end():
    equations = {"x": "20*(x - x^3/3 - y)", "y": "x - a"}
    model = at_zero(equations, a=1.1) | {"equilibrium": {"x": 1.1, "y": 0.6}}
    result = branches(model, "a", 0.98, 2)
    assert (meanings(result.status), ends(result)[1]) == ("unresolved", ("hopf", "edge"))
    undecided = result.value[(result.kind == 1) & (result.n_unstable < 0)]
    # Its place is 1 − ε/8 − 3ε²/32 − 173ε³/1024 − ….
    np.testing.assert_allclose(undecided, 0.9934945, atol=1e-5)
    assert f"the stability of {len(undecided)} cycles" in result.dde.summarise()


def test_a_repeated_hopf_point_of_a_ring_gives_a_travelling_wave():
    equations = {
        "u[i]": "-u[i] + tanh(u[mod(i + 1, 3)](t - tau) + u[mod(i + 2, 3)](t - tau) - g*u[i](t - tau))"
    }
    model = at_zero(equations, g=1, tau=1) | {
        "indices": {"i": 3},
        "parameters": {"g": 1.5, "tau": 1},
    }
    result = branches(model, "tau", 0, 1)
    assert (result.status, specials(result)) == (0, [("hopf", near(np.arccos(-0.4) / 5.25**0.5))])
    (cycle,) = cycles_at(result, 1)
    assert cycle.maximum.values == near([cycle.maximum[0].item()] * 3)


@pytest.mark.parametrize(
    ("rate", "guess", "values", "reasons"),
    [
        ("r + x(t - 0.1) - x^3", 1.3, [2 / 27**0.5, -2 / 27**0.5], {"edge"}),
        ("r - x + 2*max(0, min(1, x(t - 0.1)))", 3, [-1, 0], {"edge", "kink"}),
    ],
)
def test_equilibria_round_smooth_and_sharp_folds(rate, guess, values, reasons):
    model = at_zero({"x": rate}, r=1) | {"equilibrium": {"x": guess}}
    middle = np.mean(values) + 0.1
    result = branches(model, "r", -100, 70, at=float(middle))
    assert (result.status, specials(result)) == (
        0,
        [("fold", pytest.approx(v, abs=1e-8)) for v in values],
    )
    assert {end for pair in ends(result) for end in pair} == reasons
    three = result.isel(point=(result.value == middle).values)
    assert three.n_unstable.values[np.argsort(three.minimum.values[:, 0])].tolist() == [0, 1, 0]


def test_a_branch_point_leads_to_zero_which_has_hopf_points_but_no_cycles():
    equations = {"N": "p*N(t - 15)*exp(-N(t - 15)/1000) - 0.2*N"}
    model = {
        "equations": equations,
        "parameters": {"p": 0.4},
        "equilibrium": {"N": 700},
        "positive": True,
    }
    result = branches(model, "p", 0, 0.5)
    (first, second) = specials(result)
    assert (result.status, first, second[0]) == (0, ("branch_point", near(0.2, 1e-10)), "hopf")
    assert ends(result) == [("extinction", "edge"), *[("branch_point", "edge")] * 2]


def test_a_sweep_resumes_and_joins_special_points_into_curves(tmp_path, monkeypatch):
    a, out = np.array([0.7, 0.8]), tmp_path / "rings.zarr"
    config = {"axes": {"a": a}, "out": out}
    first = branches(RINGS, "m", -3, 0.4, config)
    assert (first.status == 0).all()
    expected = np.stack([0 * a, -(a**2) / 4, 1 - a], axis=1)
    np.testing.assert_allclose(first.special_value[:, :3], expected, atol=1e-8)
    assert meanings(first.special_kind[0, :3]) == ["hopf", "cycle_fold", "branch_point"]
    (curves,) = first.dde.plot(Figure().add_subplot()).collections
    joined = [list(zip(a, values, strict=True)) for values in expected.T]
    np.testing.assert_allclose(curves.get_segments(), joined, atol=1e-8)

    computed, compute = [], Branches.compute
    monkeypatch.setattr(Branches, "compute", lambda *given: computed.append(1) or compute(*given))
    (out / "status" / "c.1").unlink()
    xr.testing.assert_equal(branches(RINGS, "m", -3, 0.4, config), first)
    assert len(computed) == 1


def test_a_fold_nearer_to_its_hopf_point_than_the_first_cycle():
    result = branches(RINGS, "m", -0.5, 0.001, {"parameters": {"a": 0.002}})
    assert specials(result) == [("hopf", near(0)), ("cycle_fold", near(-1e-6, 1e-5))]


def test_too_little_room_and_too_narrow_a_range_are_told():
    assert (
        meanings(
            branches(
                MACKEY_GLASS, "b", 1.3, 1.337, max_points=10, at=[*np.linspace(1.3, 1.33, 11)]
            ).status
        )
        == "overflow"
    )
    assert "widen it" in branches(MACKEY_GLASS, "b", 1.55, 1.56).dde.summarise()


def test_the_figure_is_solid_where_stable_and_labels_special_points(store):
    ax = ddesweep.open(store).dde.plot(Figure().add_subplot())
    spans = {
        (line.get_label(), line.get_linestyle(), *np.round(line.get_xdata()[[0, -1]], 5))
        for line in ax.lines
        if line.get_linestyle() != "None"
    }
    hopf, doubling = round(HOPF, 5), round(DOUBLING, 5)
    assert spans == {
        ("stable equilibrium", "-", 1.2, hopf),
        ("unstable equilibrium", "--", hopf, 1.6),
        ("stable cycle", "-", hopf, doubling),
        ("unstable cycle", "--", doubling, 1.6),
        ("stable cycle", "-", doubling, 1.6),
    }
    assert {text.get_text(): text.xy[0] for text in ax.texts} == near({"H": HOPF, "PD": DOUBLING})


def test_status_plot_and_export(cli, store, tmp_path):
    shutil.copytree(store, "a.zarr")
    summary = cli("status", "a.zarr")[1]
    assert (
        "b from 1.33686 (a Hopf point) to 1.6 (the range's edge); stable in [1.33686, 1.55545]"
        in summary
    )
    assert "period doubling at b=1.5554491, period 5.5062171, on branch 1" in summary
    for arguments in (
        ["plot", "state=x"],
        ["export"],
        ["export", "--special"],
        ["export", "-o", "a.nc"],
    ):
        assert cli(arguments[0], "a.zarr", *arguments[1:])[0] == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    points, special = pd.read_csv("a.csv").set_index("point"), pd.read_csv("a_special.csv")
    at_rest = points[points.kind == "equilibrium"]
    assert at_rest.minimum_x.values == near((at_rest.value.values - 1) ** 0.1)
    assert points.multipliers_0_real[special.special_point[1]] == near(-1)
    assert ddesweep.open("a.nc").dde.summarise() in summary


@pytest.mark.parametrize(
    ("rate", "settings", "message"),
    [
        ("-a*x(t - 1)", {"stop": None}, "give 'along' and 'stop'"),
        ("-a*x(t - 1)", {"along": "b"}, "no parameter 'b'"),
        ("-a*x(t - 1)", {"start": 3}, "is empty"),
        ("-a*x(t - 1)", {"at": [1, 5]}, "5 is outside the range"),
        ("-a*x(t - 1)", {"doublings": -1}, "branches.doublings"),
        ("-x(t - a)", {"start": -1}, "negative"),
        ("-a*x(t - 1) + sin(t)", {}, "use task=floquet"),
        ("-x - a*sign(x(t - 1))", {}, "switch on a state"),
    ],
)
def test_refusals(rate, settings, message):
    settings = {"along": "a", "stop": 2} | settings
    with pytest.raises(ddesweep.DdesweepError, match=message):
        load({"model": at_zero({"x": rate}, a=1), "task": "branches", "branches": settings})
