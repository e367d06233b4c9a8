"""The fused loop against XLA, which shares only the trace with it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import run, span
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from ddesweep.kernels.batching.fusion import machine
from ddesweep.kernels.batching.fusion.turns import fused
from ddesweep.kernels.host.simulation import engines

EDGES = [0.0, 1.0, 0.5, 2.0, 3.0, 1e-300, 1e-9, 19.5, 708.0, 709.7, 709.9, 3e9, 1e300, np.inf]
NUMBERS = np.array([*EDGES, *np.negative(EDGES), np.nan])
TABLE = np.cumsum(np.random.default_rng(0).random(300))


def compiled(function, *examples):
    """`function` of arrays with lanes last, as one turn of a fused kernel."""
    with jax.enable_x64(True):
        shapes = jax.eval_shape(function, *(each[..., :1] for each in examples))

    def blank(count):
        return jax.tree.map(lambda kind: np.zeros((*kind.shape[:-1], count), kind.dtype), shapes)

    kernel = fused(lambda given, *_: (function(*given), (), False), examples, blank(1), ())
    assert kernel

    def call(*arguments):
        count = arguments[0].shape[-1]
        return kernel(arguments, blank(count), (), np.arange(count), 1)

    return call


def assert_as_xla(function, *arguments):
    ours = compiled(function, *arguments)(*arguments)
    with jax.enable_x64(True):
        alone = jax.vmap(lambda *each: function(*(part[..., None] for part in each)), -1, -2)
        theirs = jax.jit(alone)(*arguments)
    for name in ours:
        np.testing.assert_allclose(
            ours[name], np.asarray(theirs[name])[..., 0], rtol=1e-13, atol=1e-300, err_msg=name
        )


def test_operations_on_numbers_at_their_edges():
    def operations(x, y):
        unary = "exp log tanh sqrt abs sign floor ceil negative square isfinite arctan expm1 log10"
        binary = "add subtract multiply divide maximum minimum fmax less_equal not_equal power"
        whole, small = x.astype(np.int32), jnp.clip(y, -99, 99)
        return {
            **{name: getattr(jnp, name)(x) for name in unary.split()},
            **{name: getattr(jnp, name)(x, y) for name in binary.split()},
            "mod": jnp.mod(jnp.clip(x, -50, 50), small),
            "powers": small**3 + small**-2,
            "logistic": jax.nn.sigmoid(small),
            "whole": jnp.stack([whole, whole // 7, whole % 5, whole >> 2, ~whole & 12, abs(whole)]),
            "single": small.astype(np.float32),
            "conditions": jnp.stack([(x > 0) ^ (y > 0), ~(x > y), x.astype(bool)]),
            "select": jnp.select([x > 1, y > 1], [x, y], 3.0),
        }

    assert_as_xla(operations, *(each.ravel() for each in np.meshgrid(NUMBERS, NUMBERS)))


@pytest.fixture(scope="module")
def series():
    return compiled(lambda x: (jnp.exp(x), jnp.log(x), jnp.tanh(x)), np.zeros(1))


@given(st.integers(0, 2**32), st.floats(-300, 300), st.sampled_from([0.0, 1.0, -1.0]))
def test_series_are_good_to_a_few_roundings(series, seed, decade, centre):
    random = np.random.default_rng(seed)
    x = centre + np.append(10**decade * random.normal(size=99), random.uniform(-700, 700, 99))
    with np.errstate(all="ignore"):
        for ours, exact in zip(series(x), (np.exp(x), np.log(x), np.tanh(x)), strict=True):
            np.testing.assert_allclose(ours, exact, rtol=7e-16, atol=3e-308)


def test_operations_on_arrays_with_places_out_of_range():
    def operations(a, place):
        matrix, at = a[..., 0], place[0]
        results = {
            "moved": jnp.pad(jnp.tile(matrix.T[::-1, ::2], (1, 2)), ((1, 0), (0, 2))),
            "split": jnp.stack(jnp.split(matrix, 2, axis=1), axis=-1),
            "product": jnp.einsum("ij,kj,k->ki", matrix, matrix, matrix[:, 0]),
            "sums": jnp.cumsum(matrix, axis=1) + matrix.prod(axis=0) + matrix.max(axis=1)[:, None],
            "best": jnp.append(matrix.argmax(axis=0), matrix.argmin(axis=1)),
            "slice": lax.dynamic_slice(matrix, (at, at + 1), (2, 2)),
            "update": lax.dynamic_update_slice(matrix, matrix[:1, :2], (at, at)),
            "filled": matrix.at[:, at].get(mode="fill"),
            "along": jnp.take_along_axis(matrix, (np.arange(3)[:, None] + at), 1, mode="clip"),
            "set": matrix.at[at].set(7.0, mode="drop"),
            "added": matrix.at[jnp.array([at, 0, at]), 1].add(matrix[:, 0]),
            "table": jnp.interp(40 * matrix + 70, TABLE, TABLE**2),
            "loops": jax.vmap(lambda x: lax.while_loop(lambda y: y < at, lambda y: y + 1, x))(
                jnp.nan_to_num(matrix[0])
            ),
            "branch": lax.switch(at, [jnp.negative, jnp.exp, jnp.square], matrix),
            "counted": lax.fori_loop(0, 40, lambda k, x: x / 2 + matrix[k % 3], matrix[0]),
        }
        return {name: each[..., None] for name, each in results.items()}

    values = np.random.default_rng(0).normal(size=(3, 4, 11))
    values[1, 2, 3] = np.nan
    assert_as_xla(operations, values, np.arange(-5, 6, dtype=np.int32))


@pytest.mark.parametrize("width", [4, 8])
def test_lanes_go_at_their_own_pace_and_write_only_their_own_rows(monkeypatch, width):
    def turn(limit, count, ring):
        ring = ring.at[0, count[0]].set(ring[0, count[0] - 1] + limit, mode="drop")
        return count + 1, ring, count + 1 < limit

    monkeypatch.setattr(machine, "width", lambda: width)
    limits, rings = np.arange(1, 24, dtype=np.int32), np.zeros((23, 6, 1))
    kernel, queue = fused(turn, limits, 0 * limits, rings), np.arange(22, 2, -1)
    counts = kernel(limits, 0 * limits, rings, queue, 9)
    assert counts.tolist() == [0] * 3 + limits[3:].clip(max=9).tolist()
    rows = np.arange(1, 7)
    assert (rings[..., 0] == np.where(rows <= counts[:, None], rows * limits[:, None], 0)).all()
    with pytest.raises(ValueError, match="not the arrays"):
        kernel(limits, counts, rings[:, :5], queue, 1)


def reads_what_was_written_over(_, x, ring):
    place = x[0].astype(int)
    changed = ring.at[0, place].set(1.0)
    return x + ring[0, place], changed, False


@pytest.mark.parametrize(
    "turn",
    [
        reads_what_was_written_over,
        lambda _, x, ring: (jnp.sort(jnp.append(x, 1))[:1], ring, False),
        lambda _, x, ring: (jnp.abs(x + 1j), ring, False),
        lambda _, x, ring: (x, ring + 1, False),
    ],
)
def test_what_it_cannot_do_is_left_to_xla(turn):
    assert fused(turn, (), np.zeros(1), np.zeros((1, 4))) is None


@pytest.mark.parametrize(
    ("rate", "settings"),
    [
        ("x*(1 - x(t - tau)^1.5)", {"lyapunov": 2, "samples": 7}),
        ("x*(1 - x(t - tau)) + (x(t - 1) > 1)/9", {"method": "implicit"}),
        ("x*(1 - integral(x(t - s), s, 0, tau)) + x'(t - 1 - x/9)/9", {}),
    ],
)
def test_simulations_are_fused_and_agree_with_xla(monkeypatch, rate, settings):
    model = {"equations": {"x": rate}, "parameters": {"tau": 1}, "history": {"x": 0.5}}
    settings = {"t_end": 12, "lyapunov": 0, "rtol": 1e-9} | settings

    def simulated(taus):
        return run(
            model | {"positive": True}, axes={"tau": taus}, task="simulate", simulate=settings
        )

    with monkeypatch.context() as patch:
        patch.setattr(engines, "Lockstep", None)
        ours, few = simulated(span(0.5, 2, 7)), simulated([0.5, 2])
    assert (ours.status == 0).all()
    xr.testing.assert_equal(ours.isel(tau=[0, -1]), few)
    monkeypatch.setenv("DDESWEEP_FUSE", "off")
    theirs = simulated(span(0.5, 2, 7))
    xr.testing.assert_allclose(*(each.drop_vars("steps") for each in (ours, theirs)), rtol=1e-6)
