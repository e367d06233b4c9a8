import re

import numpy as np
import pytest
from helpers import ROOT, SCALAR, meanings, run

import ddesweep
from ddesweep.kernels.reasons import Reason, remedy_for, status_of
from ddesweep.kernels.status import Status

FOLD = {"equations": {"x": "a - x(t - 1)^2"}, "parameters": {"a": 1}, "equilibrium": {"x": 1}}


def test_the_first_reasons_are_the_statuses_and_all_have_advice():
    assert list(Reason) == list(range(len(Reason)))
    assert [status_of(status) for status in Status] == list(Status)
    assert [reason for reason in Reason if status_of(reason) == Status.OK] == [Reason.NONE]
    advice = [remedy_for(reason, "simulate") for reason in Reason if reason]
    assert len(set(advice)) == len(advice)
    assert all("; " in text and "{" not in text for text in advice)


def test_every_flag_in_the_source_names_its_check():
    files = [file for top in ("kernels", "sweep") for file in (ROOT / top).rglob("*.py")]
    source = "\n".join(
        file.read_text(encoding="utf-8") for file in files if file.name != "reasons.py"
    )
    assert not re.findall(r".*(?<![=!]= )Status\.UNRESOLVED.*", source)
    used = set(re.findall(r"Reason\.([A-Z_]+)", source))
    assert {reason.name for reason in Reason if reason >= len(Status)} <= used


def test_the_manual_lists_every_reason():
    page = (ROOT / "docs" / "reasons.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `(?!reason`)(\w+)` \| `(\w+)` \|", page, re.MULTILINE)
    expected = [(each.name.lower(), Status(status_of(each)).name.lower()) for each in Reason]
    assert sorted(listed) == sorted(expected)


def test_reason_is_none_exactly_where_the_point_is_ok(tmp_path):
    result = run(FOLD, axes={"a": [-1, 1]}, out=str(tmp_path / "a.zarr"))
    assert meanings(result.status) == ["no_equilibrium", "ok"]
    assert meanings(result.reason)[1] == "none"
    assert status_of(result.reason.values).tolist() == result.status.values.tolist()
    assert remedy_for(result.reason.values[0], "stability") in result.dde.summarise()


@pytest.mark.parametrize(
    ("name", "task"), [("reason", "stability"), ("error", "simulate"), ("evidence", "attractors")]
)
def test_an_axis_keeps_its_name_and_the_new_variable_gives_way(name, task, cli):
    model = SCALAR | {"equations": {"x": f"-{name}*x(t - 1)"}, "parameters": {name: 1}}
    settings = {"simulate": {"t_end": 100, "lyapunov": 0}}
    run(model, task=task, axes={name: [0.5, 1]}, out="a.zarr", **settings)
    result = ddesweep.open("a.zarr")
    assert result.status.dims == (name,)
    np.testing.assert_array_equal(result[name], [0.5, 1])
    assert result[f"{name}_result"].dims == (name,)
    assert "  ok       1\n" in result.sel({name: 1}).dde.summarise()
    assert [cli(command, "a.zarr")[0] for command in ("status", "plot", "export")] == [0, 0, 0]
