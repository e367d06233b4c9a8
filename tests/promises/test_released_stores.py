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


def test_the_manuals_comparison(cli, capsys):
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(filter="data")
    Path("stability.zarr").rename("old.zarr")
    page = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    exec(page.split("```python\n")[1].split("```")[0], {})  # noqa: S102
    assert capsys.readouterr().out == "0 points changed\n"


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
