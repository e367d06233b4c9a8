"""Interval bounds hold, and the places that they lead to show a model's features."""

import numpy as np
import pytest

from ddesweep.kernels.model.description import build_model
from ddesweep.kernels.model.enclosures import Enclosure
from ddesweep.kernels.model.expression import evaluate
from ddesweep.kernels.model.features import find_features
from ddesweep.kernels.model.terms import Terms

GRID = np.linspace(0, 100, 33)[:, None]
ROWS = [[-9, 1], [-1, 3], [0.2, -2], [0.3, 5], [9, 0]]


def terms_in(text, rows=ROWS):
    model = {"equations": {"x": f"-({text})*x"}, "parameters": {"p": 1}, "tables": {"g": rows}}
    return Terms.moved_by(build_model(model, "model", None, None).system, (), ["p"], False)


def features(text, **table):
    return find_features(terms_in(text, **table), lambda _, places: places[None], GRID)


@pytest.mark.parametrize(
    "text",
    [
        "exp(sin(3*p)*cos(p^2) - p/(2 + p^2)) + tanh(tan(p)) + sech(p^3 - p) + erf(sinh(p))",
        "atan(g(p)*p - g(2*p)) + cosh(abs(p - 1) - p) + log(1 + p^2) + log10(sqrt(p^2 + 1)*p)",
        "exp(min(p, 1, p^2) - max(p, -2*p)) + exp(where(p > 1 or p < -1 and p > -2, p, -p^2))",
        "sin(mod(p, 0.7) + floor(p)*sign(p) - step(p - 1)*p) + exp(atan2(p, p^2 - 1))",
        "atan(1/p + p^(-2)) + (2 + p)^p + exp(asin(p/4) + acos(p/5)*p) + (p - 1)^11",
    ],
)
def test_bounds_enclose_the_values(text):
    random, terms = np.random.default_rng(0), terms_in(text)
    centres, radii = random.uniform(-3, 3, 400), 10 ** random.uniform(-3, 0, 400)
    samples = centres + radii * np.array([0, -1, 1])[:, None, None]
    inside = centres + radii * np.linspace(-1, 1, 41)[:, None]
    with np.errstate(all="ignore"):
        for node, value, _ in terms.enclose(Enclosure.linear(samples, radii[None, None])):
            exact = evaluate(node, {"p": inside}, np)
            slack, is_defined = 1e-9 * (1 + np.abs(exact)), np.isfinite(exact).all(axis=0)
            holds = (exact >= value.span[0] - slack) & (exact <= value.span[1] + slack)
            assert is_defined.any()
            assert holds[:, is_defined].all()


@pytest.mark.parametrize(
    "text",
    [
        "exp(-((p - 37)/1e-4)^2)",
        "1e-6/(p^2 - 74*p + 1369.000001)",
        "1/(1 + exp(-(p - 37)*1e4)) - 1/(1 + exp(-(p - 37.01)*1e4))",
        "where((p - 37)^2 < 1e-8, 1, 0)",
        "max(0, 1 - 1e3*abs(p - 37))",
        "(1 - ((p - 37)/100)^2)^1e9",
    ],
)
def test_the_top_of_a_narrow_peak_is_sampled(text):
    terms, found = terms_in(text), features(text)
    with np.errstate(all="ignore"):
        (rate,) = terms.system.rates(np, [[1.0]], found.place[None])
    assert np.nanmax(-rate) > 0.97
    assert len(found.place) < 400


def test_a_small_peak_in_a_table_with_an_offset_is_sampled():
    rows = [[0, 1e6], [36.9, 1e6], [37, 1e6 + 1], [37.1, 1e6], [100, 1e6 + 50]]
    assert np.abs(features("g(p)", rows=rows).place - 37).min() < 1e-3


def test_a_tame_model_adds_nothing_and_a_wild_one_is_incomplete():
    assert not len(features("p^2*exp(-p/50)/(100 + p)").place)
    assert not features("sin(1e4*p)").is_complete.any()
