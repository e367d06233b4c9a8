import subprocess
import sys

import numpy as np
import psutil
import pytest
import xarray as xr
from helpers import SCALAR, at_zero, load, run, span
from hypothesis import given
from hypothesis import strategies as st

import ddesweep
from ddesweep.analysis.store.blocks import Blocks
from ddesweep.analysis.store.layout import Layout
from ddesweep.clusters.connection import client_for
from ddesweep.clusters.local import fitted

AXES = {"tau2": span(0, 1.4, 9), "f": [1.8, 1.2], "tau1": span(0, 10, 7)}


def python(code, folder):
    script = folder / "script.py"
    script.write_text(code)
    return subprocess.run(
        [sys.executable, script],
        cwd=folder,
        capture_output=True,
        text=True,
        check=True,
        timeout=200,
    ).stdout


@given(st.lists(st.integers(1, 30), max_size=3), st.integers(1, 500))
def test_blocks_cover_each_point_once(shape, points):
    covered = np.zeros(shape, int)
    for block in Blocks.covering(tuple(shape), points):
        covered[block] += 1
        assert covered[block].size <= points
    assert (covered == 1).all()


def test_a_store_from_many_blocks_and_workers_is_plain_xarray(tmp_path):
    config = {"axes": AXES, "stability": {"roots": 2}}
    run(
        "stage_structured", out=tmp_path / "a.zarr", block_size=40, cluster={"workers": 2}, **config
    )
    stored = xr.open_zarr(tmp_path / "a.zarr", consolidated=False)
    assert stored.roots.dims == ("tau2", "f", "tau1", "root")
    assert stored.equilibrium.dims == ("f", "state")
    assert (stored.status.dtype, stored.n_unstable.dtype) == (np.int8, np.int32)
    assert stored.status.flag_meanings.startswith("ok pending")
    assert stored.attrs["format_version"] == 1
    assert "jax" in stored.attrs["versions"]
    xr.testing.assert_allclose(stored, run("stage_structured", **config), atol=1e-11)
    xr.testing.assert_equal(stored, run(**stored.attrs["config"]))


def test_a_point_does_not_depend_on_its_neighbours_or_their_order():
    delays = np.linspace(0, 30, 60)
    ordered = run("stage_structured", axes={"tau1": delays})
    shuffled = run("stage_structured", axes={"tau1": np.random.default_rng(0).permutation(delays)})
    xr.testing.assert_allclose(ordered, shuffled.sortby("tau1"), atol=1e-11)


def test_an_axis_with_a_results_name_is_kept_apart():
    result = run(at_zero({"x": "-frequency*x"}, frequency=1), axes={"frequency": [1, 2]})
    np.testing.assert_allclose(result.abscissa, -result.frequency_axis)


def test_new_values_cause_no_new_compilation(monkeypatch, tmp_path):
    monkeypatch.setenv("DDESWEEP_CACHE", str(tmp_path))
    model = at_zero({"u": "-a*u(t - p) - u(t - q) - u(t - p - q) + u^3"}, a=1, p=1, q=1)
    run(model, axes={"p": span(0, 2, 128), "q": span(0, 1, 128)})
    first = set(tmp_path.rglob("*.kernel"))
    run(model, parameters={"a": 0.4}, axes={"p": span(1, 9, 150), "q": span(0, 3, 130)})
    assert set(tmp_path.rglob("*.kernel")) == first != set()


def test_a_store_is_kept_unless_the_user_asks(tmp_path):
    out = tmp_path / "a.zarr"
    first = run(SCALAR, axes={"tau": [1, 2]}, stability={"roots": 2}, out=out)
    (out / "notes.txt").write_text("mine")
    with pytest.raises(
        ddesweep.StoreError, match=r"parameters\.b: the store has -1; this run has -2"
    ):
        run(SCALAR, parameters={"b": -2}, axes={"tau": [1, 2]}, stability={"roots": 2}, out=out)
    assert (out / "notes.txt").read_text() == "mine"
    (out / "notes.txt").unlink()
    xr.testing.assert_identical(ddesweep.open(out), first)
    second = run(SCALAR, axes={"b": [-1, -2, -3]}, out=out, overwrite=True)
    assert set(second.variables) == {
        "b",
        "state",
        "equilibrium",
        "abscissa",
        "frequency",
        "n_unstable",
        "reason",
        "status",
    }


def test_a_folder_that_is_not_ours_is_never_touched(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    for out in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(ddesweep.StoreError, match="not a ddesweep store"):
            run(SCALAR, out=out, overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["years of work"]


def test_status_is_written_last(tmp_path, monkeypatch):
    region = Layout.region

    def failing(layout, name, number):
        if (name, number) == ("frequency", 1):
            raise OSError("disk trouble")
        return region(layout, name, number)

    config = {"axes": {"tau": span(1, 2, 6)}, "block_size": 2, "out": tmp_path / "a.zarr"}
    monkeypatch.setattr(Layout, "region", failing)
    with pytest.raises(ddesweep.IncompleteRunError, match=r"1 of 3 blocks.*disk trouble"):
        run(SCALAR, **config)
    assert ddesweep.open(config["out"]).status.values.tolist() == [0, 0, 1, 1, 0, 0]
    monkeypatch.undo()
    assert (run(SCALAR, **config).status == 0).all()


@pytest.mark.parametrize("processes", [False, True])
def test_a_local_cluster_listens_on_loopback_only(processes):
    job = load({"model": SCALAR, "cluster": {"workers": 2, "processes": processes}})
    with client_for(fitted(job.cluster, 2, "cpu", None)):
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [socket for process in family for socket in process.net_connections()]
    assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}


def test_a_script_needs_no_main_guard_and_keeps_its_jax_settings(tmp_path):
    code = f"""
import os, jax, ddesweep
print("once")
before = dict(jax.config.values), dict(os.environ)
result = ddesweep.run(dict(model={SCALAR}, axes=dict(tau=[1, 2]), block_size=1, cluster=dict(workers=2, processes=True)))
assert before[0] == dict(jax.config.values) and before[1].get("OMP_NUM_THREADS") == os.environ.get("OMP_NUM_THREADS")
print(result.n_unstable.values)
"""
    assert python(code, tmp_path) == "once\n[0 2]\n"


def test_opening_a_store_and_refusing_input_need_no_jax(tmp_path):
    run(SCALAR, out=tmp_path / "a.zarr")
    code = """
import sys, ddesweep, ddesweep.cli
print(ddesweep.cli.dispatch(["run", "model=stage_structured", "parameters.tau1=-1"]), "xarray" in sys.modules)
print(int(ddesweep.open("a.zarr").n_unstable), "jax" in sys.modules)
"""
    assert python(code, tmp_path) == "2 False\n0 False\n"
