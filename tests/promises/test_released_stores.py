"""Stores that an earlier release wrote must open, plot and resume."""

import tarfile
from dataclasses import make_dataclass
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

import ddesweep
from ddesweep.tasks import TASKS

ARCHIVE = ROOT / "tests" / "data" / "stores-0.1.tar.gz"
FINDINGS = {"stability": "abscissa", "simulate": "final", "crossings": "value", "curves": "chart"}


@pytest.mark.parametrize("task", FINDINGS)
def test_a_store_of_0_1_opens_resumes_and_carries_a_caution(task, cli):
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(filter="data")
    store, name = f"{task}.zarr", FINDINGS[task]
    old = ddesweep.open(store).load()
    assert (old.status == 0).all()
    assert cli("plot", store)[0] == 0

    Path(store, "status", "c.1").unlink()
    config = old.attrs["config"] | {"progress": False, "cluster": {"workers": 1}}
    resumed, fresh = ddesweep.run(config | {"out": store}), ddesweep.run(config)
    np.testing.assert_array_equal(resumed[name], [old[name][0], fresh[name][1]])
    # That simulation has a wavy history in a memory, which 0.1 got wrong.
    assert np.allclose(old[name], fresh[name], equal_nan=True) == (task != "simulate")
    assert resumed.status.flag_meanings == fresh.status.flag_meanings
    assert "ddesweep 0.1 began this store" in cli("status", store)[1]

    ddesweep.run(config | {"out": store, "overwrite": True})
    assert "caution" not in cli("status", store)[1]


@pytest.mark.parametrize("task", ["stability", "crossings"])
def test_a_store_resumes_after_a_release_adds_a_setting(task, cli, monkeypatch):
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(filter="data")
    old = TASKS[task].Settings
    later = make_dataclass("Later", [("depth", int, 3), ("hint", str | None, None)], bases=(old,))
    monkeypatch.setattr(TASKS[task], "Settings", later)
    config = ddesweep.open(store := f"{task}.zarr").attrs["config"] | {"out": store}
    Path(store, "status", "c.1").unlink()
    with pytest.raises(ddesweep.StoreError, match=f"{task}.depth: the store has nothing"):
        ddesweep.run(config, [f"{task}.depth=0"])
    assert (ddesweep.run(config, [f"{task}.depth=3"]).status == 0).all()


@pytest.fixture
def stores_of_0_2(cli):
    with tarfile.open(ROOT / "tests" / "data" / "stores-0.2.tar.gz") as archive:
        archive.extractall(filter="data")


SLOW_TASKS = ("simulate", "curves", "floquet", "attractors", "branches")


@pytest.mark.parametrize(
    "task",
    [
        "stability",
        "crossings",
        *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_TASKS),
    ],
)
def test_a_store_of_0_2_opens_resumes_and_passes_a_recheck(task, cli, stores_of_0_2):
    old = ddesweep.open(store := f"{task}.zarr").load()
    assert [cli(command, store)[0] for command in ("plot", "export")] == [0, 0]
    assert "ddesweep 0.2 began this store" in cli("status", store)[1]

    Path(store, "status", "c.1").unlink()
    config = old.attrs["config"] | {"progress": False, "cluster": {"workers": 1}, "out": store}
    resumed = ddesweep.run(config)
    assert set(resumed.data_vars) == set(old.data_vars)
    assert resumed.status.values.tolist() == [0, 0]
    assert cli("recheck", store)[:2] == (
        0,
        "the plain method agrees at all 2 of the points that were rechecked\n",
    )


@pytest.mark.slow
def test_a_recheck_finds_a_wrong_period_of_0_2(cli, stores_of_0_2):
    status, output, _ = cli("recheck", "wrong_period.zarr")
    assert status == 1
    assert output.startswith("r=5:\n  period: 7.16182019, where the plain method gives 29.885")
    assert "disagrees at 1 of 2 points" in output


def test_a_store_of_0_1_passes_a_recheck(cli):
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(filter="data")
    assert cli("recheck", "stability.zarr")[0] == 0
