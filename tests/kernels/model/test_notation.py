"""Equations as papers print them."""

import math

import numpy as np
import pytest
from helpers import load, run

from ddesweep import InputError, ModelError
from ddesweep.config.yaml_text import parse_yaml
from ddesweep.kernels.model.description import build_model
from ddesweep.kernels.model.expression import as_text, evaluate
from ddesweep.kernels.model.syntax import parse


def history(text, times, **more):
    """x and x' as the model has them."""
    model = build_model({"equations": {"x''": 0}, "history": {"x": text}, **more})
    return model.system.values(np, model.history, np.zeros((0, 1)), np.asarray(times))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("step(t - t) + heaviside(t)", 1), ("sign(t) + 3*sign(0*t)", -1), ("floor(t)", -1), ("mod(t, 3)", 2.6),
        ("ln(-t)*pow(t, 2)", 0.16 * math.log(0.4)), ("log10(-250*t)", 2),
        ("asin(t) + 2*acos(t)", math.pi - math.asin(-0.4)),
        ("atan2(t, -1 + t^2)", math.atan2(-0.4, -0.84)), ("sech(t) + sech(1e4*t)", 1 / math.cosh(0.4)),
        ("erf(t)", math.erf(-0.4)),
        ("where(t > 0 or t < 1 and t ≥ -1, t, 5)", -0.4), ("where((t < 0 or t < 1) and t > 0, t, 5)", 5),
        ("(-1 < t <= 0)*3 + (0 < t < 1)", 3), ("2^t*tan(t)/sqrt(1 - t)", 2**-0.4 * math.tan(-0.4) / 1.4**0.5),
        ("max(t, t^2, -1)*abs(t) - min(t, 1)", 0.464),
        ("tanh(t)*cosh(t) - sinh(t) + atan(exp(t))", math.atan(math.exp(-0.4))),
    ],
)  # fmt: skip
def test_functions_their_slopes_and_their_text(text, expected):
    (low, value, high), (_, slope, _) = history(text, -0.4 + np.array([-1e-6, 0, 1e-6]))
    assert value == pytest.approx(expected)
    assert slope == pytest.approx((high - low) / 2e-6, abs=1e-8)
    assert history(as_text(parse(text, "test")), [-0.4])[0] == value


@pytest.mark.parametrize("key", ["y", "y'", "y′", "dy/dt", "d y / dt", "d/dt y", "y'(t)"])
def test_the_keys_of_one_equation_give_one_run(key):
    def identity(key):
        return load({"model": {"equations": {key: "-y(t - 1)"}}}).layout.identity

    assert identity(key) == identity("y")


@pytest.mark.parametrize("key", ["x''", "x″", "d2x/dt2", "d^2x/dt^2", "d²x/dt²"])
def test_a_second_order_equation_is_its_two_states(key):
    common = {"parameters": {"d": 0.1, "b": 0.3, "tau": 2}, "equilibrium": {"x": 0}}
    printed = common | {"equations": {key: "-d*x'(t - 1) - x + b*x(t - tau)"}}
    split = common | {
        "equations": {"x": "v", "v": "-d*v(t - 1) - x + b*x(t - tau)"},
        "equilibrium": {"x": 0, "v": 0},
    }
    first, second = (run(model, stability={"roots": 3}) for model in (printed, split))
    assert first.state.values.tolist() == ["x", "x'"]
    np.testing.assert_array_equal(first.roots, second.roots)


def test_arguments_are_values_at_their_callers_time():
    definitions = {
        "hill(u, n)": "u^n/(1 + u^n)",
        "wave(t)": "sin(t)",
        "g(t)": "a*x",
        "twice(x)": "hill(hill(x, 1), a)",
    }
    equation = "twice(x(t - 1)) + wave(2*t) + wave(t - a) + g(t - 2)"
    system = build_model(
        {"equations": {"x": equation}, "definitions": definitions, "parameters": {"a": 2}}
    ).system
    (rate,) = system.rates(np, [[9.0], [3.0], [5.0]], np.array([2.0]), 0.7)
    assert rate == pytest.approx(0.36 + math.sin(1.4) + math.sin(-1.3) + 10)


@pytest.mark.parametrize(
    "name", ["step", "sum", "sign", "where", "mod", "ln", "erf", "and", "or", "pow"]
)
def test_a_users_own_name_wins(name):
    def rate(**model):
        system = build_model(model).system
        return system.rates(np, np.full((2, 2), 2.0), np.array([3.0]))[0]

    assert rate(equations={"x": f"{name}*x"}, parameters={name: 3}) == 6
    assert (
        rate(equations={"x": f"{name}(t - 1)"}, definitions={name: "a*x"}, parameters={"a": 3}) == 6
    )
    assert rate(equations={"x": f"3*{name}(t - a)", name: 0}, parameters={"a": 3}) == 6
    with pytest.raises(ModelError, match="is a parameter"):
        rate(equations={"x": f"{name}(1 + x)"}, parameters={name: 3})


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("sgn", "sign"), ("arctan", "atan"), ("Exp", "exp"), ("tahn", "tanh"), ("hil", "hill")]
    + [
        (name, None)
        for name in (
            "sinc",
            "log2",
            "log1p",
            "cot",
            "coth",
            "asinh",
            "erfc",
            "ceil",
            "expm1",
            "sec",
            "cosd",
        )
    ],
)
def test_a_hint_never_names_another_function(typed, meant):
    with pytest.raises(ModelError) as caught:
        build_model({"equations": {"x": f"{typed}(x)"}, "definitions": {"hill(u)": "u"}})
    assert (
        f"Did you mean '{meant}'" in str(caught.value)
        if meant
        else "Did you" not in str(caught.value)
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"equations": {"x": 1, "dx/dt": 2}}, "given twice"),
        ({"equations": {"x'": 1, "x''": 2}}, "given twice"),
        ({"equations": {"x''": "x''(t)"}}, "neutral"),
        ({"equations": {"x": "where(x, 1, 0)"}}, "no condition"),
        ({"equations": {"x": "where(x == 1, 1, 0)"}}, "< or >"),
        ({"equations": {"x": "where(x > 1, 1)"}}, "three arguments"),
        ({"equations": {"x": "x > 1 & x < 2"}}, "write and"),
        ({"equations": {"x": "f(x)"}, "definitions": {"f(u, n)": "u"}}, "takes 2 arguments, not 1"),
        ({"equations": {"x": "f(x)"}, "definitions": {"f(u)": "f(u)"}}, "circle"),
        ({"equations": {"x": 1}, "initial": {"y": 1}}, "unknown state 'y'"),
        ({"equations": {"x": 1}, "initial": {"x": "t"}}, "the time t cannot"),
        ({"equations": {"x": 1}, "parameters": {"a[0]": 1}}, "under 'arrays'"),
    ],
)
def test_bad_notation(model, message):
    with pytest.raises(ModelError, match=message):
        build_model(model)


@pytest.mark.parametrize(
    "entry", ["u[i]: 0", "hill(u, n): u^n", "x: where(y > 1, 2, 0)", "x: u[0]"]
)
def test_braces_need_quotes_and_the_message_says_so(entry):
    with pytest.raises(InputError, match="needs quotes"):
        parse_yaml(f"equations: {{{entry}}}", "file")


def test_such_names_work_in_overrides():
    model = {
        "indices": {"i": 4},
        "definitions": {"hill(u, n)": "u"},
        "equations": {"x''": "-x", "dy/dt": "1", "u[i]": "hill(u[i], 2)"},
        "history": {"x": 0, "y": 0, "u[i]": 0},
    }
    changes = [
        "model.history.x'=1",
        "model.history.u[3]=2",
        "model.history.u[i]=5",
        "model.equations.y=7",
    ]
    changes += [
        "model.definitions.hill(u, n)=u^n",
        "model.initial={u[0]:4}",
        "simulate.observe=u[3]",
    ]
    task = load({"model": model, "task": "simulate"}, *changes).task
    assert [evaluate(node, {}, np) for node in task.setup.history] == [0, 1, 0, 5, 5, 5, 2]
    assert (task.setup.observed, task.setup.initial[0][0]) == (6, 3)
    assert task.system.rates(np, np.full((1, 7, 1), 3.0), np.zeros((0, 1))).ravel().tolist() == [
        3,
        -3,
        7,
        9,
        9,
        9,
        9,
    ]


def test_a_historys_slope_at_the_start_is_the_one_before_it():
    assert history("g(t)", [0.0], tables={"g": [[-1, 0], [0, 1], [1, -5]]}).tolist() == [[1], [1]]
