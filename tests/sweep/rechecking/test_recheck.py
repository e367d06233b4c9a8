import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import SCALAR, run, span

import ddesweep
from ddesweep.rechecking.sampling import sample_points

CHART = {"axes": {"tau": span(1, 3, 8), "b": [-2, -0.5]}, "block_size": 8}


@pytest.fixture
def chart(cli):
    return run(SCALAR, **CHART, out="a.zarr")


def test_a_right_store_agrees_in_every_form(chart, cli):
    assert cli("export", "a.zarr", "-o", "a.nc")[0] == 0
    chart.sel(b=-2).isel(tau=slice(None, 1, -1)).to_netcdf("slice.nc")
    for path in ("a.zarr", "a.nc", "slice.nc"):
        status, output, _ = cli("recheck", path, "--points", 6)
        assert (status, output) == (
            0,
            "the plain method agrees at all 6 of the points that were rechecked\n",
        )


def test_a_wrong_point_is_named(chart, cli):
    zarr.open_array("a.zarr", path="n_unstable", mode="r+")[7, 0] = 0
    status, output, _ = cli("recheck", "a.zarr", "--points", 100)
    assert status == 1
    assert output.startswith("tau=3, b=-2:\n  n_unstable: 0, where the plain method gives 2\n")
    assert "disagrees at 1 of 16 points" in output


def test_an_answer_is_found_where_the_store_denies_one(chart):
    chart.status[0, 0] = 2
    ((place, differences),) = ddesweep.recheck(chart.isel(tau=[0], b=[0, 1])).disagreements
    assert place == {"tau": 1, "b": -2}
    assert differences == ["it is stored as no_equilibrium, but has an answer"]


def test_bad_input(chart, cli):
    assert "points: expected a whole number" in cli("recheck", "a.zarr", "--points", 0)[2]
    assert cli("recheck", "nothing.zarr")[0] == 2
    with pytest.raises(ddesweep.InputError, match="lacks all or part of 'abscissa'"):
        ddesweep.recheck(chart.drop_vars("abscissa"))
    with pytest.raises(ddesweep.StoreError, match=r"model\.equations\.x: the store has"):
        ddesweep.recheck(chart, model=SCALAR | {"equations": {"x": "a*x - b*x(t - tau)"}})


def test_a_function_must_be_given_again(cli):
    def rates(t, x, past, p):
        return -p["a"] * jnp.tanh(past(1))

    model = {"equations": rates, "states": ["x"], "parameters": {"a": 1}, "equilibrium": {"x": 0}}
    run(model, axes={"a": [1, 2]}, out="a.zarr")
    assert "ddesweep.recheck(store, model=MODEL)" in cli("recheck", "a.zarr")[2]
    assert ddesweep.recheck("a.zarr", model=model) == (2, [])


def test_half_the_sample_is_beside_a_change_and_none_is_flagged():
    status, counts = np.zeros((2, 1500, 1000), np.int8)
    status[:, :400], counts[:, 700:] = 3, 2
    dataset = xr.Dataset({"status": (("a", "b"), status), "n_unstable": (("a", "b"), counts)})
    points = np.array(sample_points(dataset, 40))
    assert len(np.unique(points, axis=0)) == 40
    assert points[:, 1].min() >= 400
    assert 20 <= np.isin(points[:, 1], (400, 699, 700)).sum() <= 22
    assert np.ptp(points[:, 0]) > 1000
