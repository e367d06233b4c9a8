"""Models with indices, against the same models written out state by state."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import lambert_roots, meanings, run
from hypothesis import given, settings
from hypothesis import strategies as st

from ddesweep import ModelError
from ddesweep.kernels.model.description import build_model

SIZE = 5
RANDOM = np.random.default_rng(3)
WEIGHTS = (
    RANDOM.normal(size=(SIZE, SIZE))
    * (RANDOM.random((SIZE, SIZE)) < 0.6)
    * [[1], [1], [0], [1], [1]]
)
LENGTHS = RANDOM.choice([0.5, 1.25], (SIZE, SIZE))
NETWORK = {
    "indices": {"i": SIZE, "j": SIZE},
    "arrays": {"W": WEIGHTS, "D": LENGTHS},
    "equations": {
        "u[i]": f"0.1*i - u[i] + g*sum(j, W[i, j]*tanh(u[j](t - D[i, j]*tau))) + 0.2*u[mod(i + 1, {SIZE})]"
    },
    "parameters": {"g": 1, "tau": 1},
    "equilibrium": {"u[i]": 0},
    "history": {"u[i]": "cos(i*t)/2", "u[3]": "t"},
}
WRITTEN_OUT = {
    "equations": {
        f"u{i}": f"0.1*{i} - u{i} + 0.2*u{(i + 1) % SIZE}"
        + "".join(
            f" + g*{w:.17g}*tanh(u{j}(t - {LENGTHS[i, j]}*tau))" for j, w in enumerate(row) if w
        )
        for i, row in enumerate(WEIGHTS)
    },
    "parameters": NETWORK["parameters"],
    "equilibrium": {f"u{i}": 0 for i in range(SIZE)},
    "history": {f"u{i}": f"cos({i}*t)/2" for i in range(SIZE)} | {"u3": "t"},
}


@pytest.mark.parametrize(
    "config",
    [
        {"axes": {"g": [0.5, 1, 2], "tau": [0, 1, 9]}, "stability": {"roots": 3}},
        {
            "task": "simulate",
            "axes": {"g": [1, 3], "tau": [0, 1e-3, 2]},
            "simulate": {"t_end": 20, "rtol": 1e-10, "lyapunov": 1},
        },
        {
            "task": "crossings",
            "parameters": {"tau": 5},
            "crossings": {"along": "g", "start": 0.3, "stop": 1.5},
        },
        {"task": "curves", "curves": {"plane": {"g": [0.5, 1.2], "tau": [3, 6]}, "grid": 8}},
    ],
    ids=["stability", "simulate", "crossings", "curves"],
)
@pytest.mark.slow
def test_every_task_gives_what_the_written_out_model_does(config):
    network, twin = (run(model, **config) for model in (NETWORK, WRITTEN_OUT))
    assert (network.status == 0).all()
    assert any(network[name].count() for name in ("roots", "final", "l1") if name in network)
    loose = ["steps", "peaks", "state"]
    xr.testing.assert_allclose(
        *(each.drop_vars(loose, errors="ignore") for each in (network, twin)), rtol=1e-6, atol=1e-8
    )


def rates(model, state):
    system = build_model(model).system
    slots = np.array(
        [state * (1 + delay) for delay in (0, *system.delay_values(np, np.ones((0, 1)))[:, 0])]
    )
    return system, np.ravel(system.rates(np, slots[..., None], np.ones((0, 1))))


@settings(max_examples=30)
@given(st.integers(1, 6), st.integers(0, 99))
def test_the_forms_of_indexing(size, seed):
    random = np.random.default_rng(seed)
    u, w = random.normal(size=size), random.integers(-1, 2, (size, size))
    forms = {
        "sum(j, u[j])": u.sum() + 0 * u,
        "sum(j, 2)*u[0]": 2 * size * u[0] + 0 * u,
        "sum(j, W[j, i]*sin(u[j] - u[i]))": (w.T * np.sin(u - u[:, None])).sum(axis=1),
        "sum(j, W[i, j]*sum(i, W[j, i]*u[i]))": w @ w @ u,
        "sum(j, -W[i, j]*u[j](t - 1 - i))/(1 + sum(j, W[i, j]^2))": -(w @ u)
        * (2 + np.arange(size))
        / (1 + (w**2).sum(1)),
        "where(i > 0, u[i - 1], 7)": np.append(7, u[:-1]),
        "sum(j, where(i == j, 0, u[j]/(i - j)))": [
            sum(u[j] / (i - j) for j in range(size) if i != j) for i in range(size)
        ],
        "total(u[i]) + square[i](t - 1)": u * u.sum() + 4 * u**2,
        "sum(j, total(u[j]) + ago(square[j], i))": u.sum() ** 2
        + (u**2).sum() * (1 + np.arange(size)) ** 2,
    }
    definitions = {"total(a)": "sum(j, a*u[j])", "square[j]": "u[j]^2", "ago(a, lag)": "a(t - lag)"}
    for text, expected in forms.items():
        model = {
            "indices": {"i": size, "j": size},
            "arrays": {"W": w},
            "definitions": definitions,
            "equations": {"u[i]": text},
        }
        system, found = rates(model, u)
        np.testing.assert_allclose(found, expected, atol=1e-12, err_msg=text)
        for j in range(size):
            changed = rates(model, u + (np.arange(size) == j))[1] != found
            assert system.pattern.any(axis=0)[changed, j].all(), text


def test_lattices_exceptions_derivatives_and_memories():
    model = {
        "indices": {"i": 2, "j": 2},
        "equations": {
            "a[i, j]": "a[j, i]",
            "a[0, 0]": "5",
            "z[i]''": "memory(z[i]', 2) - z[1 - i]",
        },
    }
    system, found = rates(model, np.arange(10.0))
    assert system.states == (
        "a[0,0]",
        "a[0,1]",
        "a[1,0]",
        "a[1,1]",
        "z[0]",
        "z[1]",
        "z[0]'",
        "z[1]'",
        "memory1_1",
        "memory2_1",
    )
    np.testing.assert_allclose(found, [5, 2, 1, 3, 6, 7, 3, 5, -1, -1])


def ring(t, x, past, p):
    return -x + p["g"] * p["W"] @ jnp.tanh(past(1))


@pytest.mark.parametrize(
    "equations", [{"u[i]": "-u[i] + g*sum(j, W[i, j]*tanh(u[j](t - 1)))"}, ring]
)
def test_two_hundred_nodes(equations, tmp_path):
    size = 200
    model = {
        "indices": {"i": size, "j": size},
        "arrays": {"W": np.roll(np.eye(size), 1, axis=1) / 2 + 0.5 / size},
        "equations": equations,
        "parameters": {"g": -1.5},
        "history": {"u[i]": "1e-7*(1 + cos(2*pi*i/200))"},
    } | ({"states": ["u[i]"]} if callable(equations) else {})
    settings = {"t_end": 30, "samples": 50, "observe": "u[ 3 ]", "lyapunov": 0}
    result = run(model, task="simulate", simulate=settings)
    assert meanings(result.status) == "ok"
    # The mean obeys a scalar equation.
    scalar = {"equations": {"x": "-x - 1.5*x(t - 1)"}, "history": {"x": 1e-7}}
    mean = run(scalar, task="simulate", simulate=settings | {"observe": "x"}).trajectory[:, 0]
    np.testing.assert_allclose(result.trajectory.mean("state"), mean, atol=1e-12)
    assert max(map(len, result.dde.summarise().splitlines())) < 200
    result.dde.save_figure(tmp_path / "raster.png")


def test_a_symmetric_ring_has_the_roots_of_its_modes():
    model = {
        "indices": {"i": 20},
        "equations": {"u[i]": "-u[i] + 1.2*tanh(u[mod(i - 1, 20)](t - 1))"},
        "equilibrium": {"u[i]": 0},
    }
    roots = np.concatenate(
        [lambert_roots(-1, 1.2 * np.exp(2j * np.pi * k / 20), 1, 3) for k in range(20)]
    )
    result = run(model)
    assert (result.n_unstable, result.abscissa) == (
        (roots.real > 0).sum(),
        pytest.approx(roots.real.max()),
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"equations": {"u[i]": "u[i + 1]"}}, "out of range: it reaches 5"),
        ({"equations": {"u[i]": "u[i - 1]"}}, "out of range: it reaches -1"),
        ({"equations": {"u[i]": "u[i/2]"}}, "whole number"),
        ({"equations": {"u[i]": "u[g]"}}, "cannot depend on a parameter"),
        ({"equations": {"u[i]": "u[j]"}}, r"sum\(j"),
        ({"equations": {"u[i]": "u"}}, "needs an index"),
        ({"equations": {"u[k]": "1"}}, "not under 'indices'"),
        ({"equations": {"u[i]": "1", "u[j]": "2"}}, "given twice"),
        ({"equations": {"u[i]": "sum(g, 1)"}}, r"sum\(j"),
        ({"equations": {"u[i]": "1/i"}}, "1/0 is not finite"),
        ({"equations": {"u[i]": "u[i](t - D[i, 0] + 1)"}}, "negative"),
        ({"history": {"u[5]": 1}}, r"unknown state 'u\[5\]'"),
        ({"indices": {"i": 4, "j": 5}}, "5 × 5 entries, and its indices need 4 × 5"),
        ({"indices": {"i": 10**6, "j": 5}}, "limit of 10,000 states"),
        ({"indices": {"i": 2.5, "j": 5}}, "whole number"),
        ({"arrays": {"W": [[1, 2], [3]], "D": LENGTHS}}, "row 2 has 1"),
        (
            {"indices": {"i": 5000, "j": 5000}, "equations": {"u[i]": "sum(j, u[i]*u[j])"}},
            "limit of 2,000,000 terms",
        ),
        ({"indices": {"i": 5000}, "equations": {"u[i]": "u[i]"}}, "task=simulate"),
    ],
)
def test_bad_networks(change, message):
    with pytest.raises(ValueError, match=message) as caught:
        run(NETWORK | change)
    assert isinstance(caught.value, ModelError) or message == "negative"
