import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ddesweep import ModelError
from ddesweep.kernels.model.description import build_model
from ddesweep.kernels.model.expression import as_text, evaluate
from ddesweep.kernels.model.syntax import parse


def model(equation, **more):
    return build_model(
        {"equations": {"x": equation}, "parameters": {"a": 2, "tau": 1, "τ1": 3}, **more}
    )


def value(text):
    return float(evaluate(model("x").expression(text, "test"), {"a": np.float64(2), "τ1": 3.0}, np))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2", -4), ("2^3^2", 512), ("2**-1", 0.5), ("3*a^2", 12), ("(-a)^3", -8), ("8/2/2", 2), ("1 - 2 - 3", -4),
        ("2 − 3·a×2", -10), ("a² + a⁻¹", 4.5), ("τ₁", 3), ("5e-1", 0.5), (".5", 0.5), ("min(3, a, 5)", 2),
        ("4*atan(1) - pi", 0), ("abs(-a)*exp(log(sqrt(9)))", 6),
    ],
)  # fmt: skip
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("equation", "delays"),
    [
        ("x(t)", []),
        ("x(t - tau - a) + x(t - (a + tau)) + x(-a + t - tau)", ["a + tau"]),
        ("x(t - 2*tau) + x(t - 0.2)", ["2*tau", "0.2"]),
        ("x(t - tau + a)", ["tau - a"]),
    ],
)
def test_delays(equation, delays):
    assert [as_text(delay) for delay in model(equation).system.delays] == delays


def test_a_delayed_definition_delays_all_that_is_in_it():
    system = model("g(t - tau)", definitions={"g": "a*x*x(t - 1)*t"}).system
    assert as_text(system.equations[0]) == "a*x(t - tau)*x(t - (tau + 1))*(t - tau)"


@pytest.mark.parametrize(
    "name", ["E", "I", "S", "N", "gamma", "lambda", "if", "None", "τ1", "pi", "exp"]
)
def test_only_t_is_reserved(name):
    system = build_model({"equations": {"x": f"{name}*x"}, "parameters": {name: 1}}).system
    assert system.rates(np, [[2.0]], np.array([3.0])) == [6]


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("2x", r"column 2.*2\*x"), ("x +", "found the end"), ("(x", r"expected '\)'"), ("0,5*x", "point, not a comma"),
        ("tua*x", "Did you mean 'tau'"), ("exq(x)", "Did you mean 'exp'"), ("a(1 - x)", r"a\*\("), ("x(1 - x)", r"x\*\("),
        ("x'", "only at a delay"), ("x''(t - 1)", "Remove a prime"), ("x(t/2)", r"x\(t - \(t"),
        ("integral(x(t - s), 0, 1)", "write integral"), ("integral(x(s), s, t - 1, t)", "over the lag"),
        ("integral(x(t - s^2), s, 0, 1)", "linear in it"), ("integral(x'(t - s), s, 0, 1)", "by parts"),
        ("integral(step(x(t - s)), s, 0, 1)", "steep tanh"), ("memory(x(t - x), 1)", "constant delays"),
        ("integral(integral(x(t - s - u), u, 0, 1), s, 0, 1)", "hold another"),
        ("x(2*t)", "t − delay"), ("1e999*x", "finite"), ("x/0", "finite"), ("9^9^9^9", "finite"), ("x(t + 1)", "future"),
        (math.nan, "finite"), ("exp(x, x)", "one argument"),
        ("__import__('os').system('true')", "not allowed"), ("x.real", "not allowed"), ("[x]", "not allowed"),
        ("(" * 500 + "x" + ")" * 500, "nested"), (["x"], "expected a number"),
    ],
    ids=lambda item: str(item)[:20],
)  # fmt: skip
def test_bad_equations_name_the_place_and_the_cause(equation, message):
    with pytest.raises(ModelError, match=f"equations.x: .*{message}"):
        model(equation)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"histroy": {}}, "Did you mean 'history'"),
        ({"history": {"y": 1}}, "unknown state 'y'"),
        ({"equilibrium": {"x": "x"}}, "a state cannot"),
        ({"equilibrium": {"x": "t"}}, "the time t cannot"),
        ({"definitions": {"a": 1}}, "more than one"),
        ({"definitions": {"t": 1}}, "reserved"),
        ({"definitions": {"g": "h", "h": "g"}}, "circle"),
        ({"definitions": {f"g{i}": f"g{i + 1}*g{i + 1}" for i in range(40)} | {"g40": 1}}, "limit"),
        ({"positive": "maybe"}, "true or false"),
    ],
)
def test_bad_models(more, message):
    with pytest.raises(ModelError, match=message):
        model("x", **more)


expressions = st.recursive(
    st.sampled_from(["a", "2", "0.5", "3"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "*-"]), inner).map("".join),
        inner.map("({})".format),
        inner.map("-({})^2".format),
        inner.map("sin({})".format),
    ),
    max_leaves=12,
)


@given(expressions)
def test_written_expressions_read_back_the_same(text):
    with np.errstate(all="ignore"):
        np.testing.assert_equal(value(as_text(parse(text, "test"))), value(text))


@settings(max_examples=500)
@given(st.one_of(st.text(max_size=30), st.text("xat u12.e+-*/^(),²−", max_size=20)))
def test_any_text_gives_a_model_or_a_message(text):
    try:
        system = model(text).system
    except ModelError:
        return
    assert model(as_text(system.equations[0])).system.pattern.shape[1:] == (1, 1)
