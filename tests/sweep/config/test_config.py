import os
from pathlib import Path

import hydra
import numpy as np
import pytest
from helpers import load
from processes import finish, start

import ddesweep
from ddesweep.config.yaml_text import parse_yaml, read_yaml

LOGISTIC = """\
name: logistic  # Hutchinson’s
equations:
  N: r·N×(1 – N(t - tau)/K)
parameters: {r: 5e-1, K: "10", tau: 1.0}
equilibrium: {N: K}
positive: yes
"""
LI = "model=stage_structured"


def job(*overrides, source=None, folders=()):
    return load(source or {}, *overrides, folders=folders)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["model=stage_structure"], "Did you mean 'stage_structured'"),
        (["experiment=li_chat"], "Did you mean 'li_chart'"),
        ([LI, "parameter_set=example3"], "Did you mean 'example2'"),
        ([LI, "cluster=locl"], "Did you mean 'local'"),
        ([LI, "task=stabilty"], "Did you mean 'stability'"),
        ([LI, "axis.tau1=[1]"], "Did you mean 'axes'"),
        ([LI, "stability.root=3"], "stability.root: unknown key. Did you mean 'roots'"),
        ([LI, "stability.roots=many"], "expected a whole number"),
        ([LI, "stability.roots=-1"], "at least 0"),
        ([LI, "stability.method=dence"], "Did you mean 'dense'"),
        ([LI, "stability=3"], "entries"),
        ([LI, "axes.tau3=[1,2]"], "no parameter 'tau3'. Did you mean 'tau"),
        ([LI, "parameters.Omgea=1"], "Did you mean 'Omega'"),
        ([LI, "parameters.f=2*(E"], "parameters.f: syntax error"),
        ([LI, "parameters.f=1,5"], "with a point"),
        ([LI, "parameters.f=nan"], "not finite"),
        ([LI, "parameters.f=1/tau1", "axes.tau1=[1,0]"], "not finite, at tau1=0"),
        ([LI, "parameters.f=E", "parameters.E=f"], "circle"),
        ([LI, "parameters.tau2=1-tau1", "axes.tau1=[1.5,2]"], "tau2 is negative"),
        ([LI, "parameters.f=1", "axes.f=[1,2]"], "both"),
        ([LI, "axes.tau1=[-1,-2]"], "tau1=-1"),
        ([LI, "axes.tau1=[]"], "empty"),
        ([LI, "axes.tau1=[1,inf]"], "not finite"),
        ([LI, "axes.tau1={start:0,stop:1,num:0}"], "empty"),
        ([LI, "axes.tau1={start:0,stop:1}"], "start, stop and num"),
        ([LI, "axes.tau1={start:0,stop:1,nun:3}"], "Did you mean 'num'"),
        ([LI, "axes.tau1={start:0,stop:1,num:3,scale:log}"], "zero"),
        ([LI, "model.equations.x2=-x2(t+1)"], "future"),
        ([LI, "model.equations.x2=sin(t)"], "task=simulate"),
        ([LI, "figure=chart.bmp"], ".png"),
        ([LI, "description=${nope}"], "nope"),
        ([LI, "--fast"], "--fast"),
        (["missing.yaml"], "cannot read"),
        (["-m", LI, "parameters.tau1=1,-1"], "negative"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_writes_nothing(cli, arguments, message):
    status, output, errors = cli("run", *arguments, "out=result.zarr")
    assert (status, output, list(Path().iterdir())) == (2, "", [])
    assert message in errors
    assert errors.count("\n") == 1


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_files_as_editors_save_them(tmp_path, encoding):
    path = tmp_path / "model.yaml"
    path.write_bytes(LOGISTIC.replace("\n", "\r\n").encode(encoding))
    assert read_yaml(path) == parse_yaml(LOGISTIC, "clean")


def test_a_stray_byte_does_not_change_the_other_letters(tmp_path, caplog):
    path = tmp_path / "model.yaml"
    path.write_bytes("β: τ\n".encode() + b"# caf\xe9\n")
    assert read_yaml(path) == {"β": "τ"}
    assert "line 2: this is not UTF-8" in caplog.text


def test_output_survives_a_terminal_with_only_ascii():
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    status, output, _ = finish(start("models", env=environment))
    assert status == 0
    assert "stage_structured" in output


def test_yaml_has_no_surprises():
    assert parse_yaml("NO: on\nw: 12:00:00\nr: 1e-3\nn: 010", "") == {
        "NO": "on",
        "w": "12:00:00",
        "r": 1e-3,
        "n": 10,
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\na: 2", "line 2: 'a' is given twice"),
        ("a:\n\tb: 1", "line 2: .*tabs"),
        ("a: {r: 0,5, K: 1}", "decimal comma"),
        ("a: [0,5, 1,5]", "decimal comma"),
        ("a: !!python/object/apply:os.system [true]", "tag"),
        ("a: &a [*a]", "limit"),
        ("[" * 10**4, "nest"),
        (
            "a0: &a0 [1]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(9)),
            "limit",
        ),
    ],
    ids=lambda item: item[:12],
)
def test_ambiguous_and_hostile_yaml_is_refused(text, message):
    with pytest.raises(ddesweep.InputError, match=message):
        parse_yaml(text, "file")


def test_paths_in_a_file_are_relative_to_it_and_overrides_are_not(tmp_path):
    (tmp_path / "logistic.yaml").write_text(LOGISTIC)
    (tmp_path / "run.yaml").write_text(
        "model: logistic.yaml\nout: r${parameters.r}.zarr\nparameters: {r: 2}"
    )
    assert job(source=tmp_path / "run.yaml").settings.out == str(tmp_path / "r2.zarr")
    assert job("out=here.zarr", source=tmp_path / "run.yaml").settings.out == "here.zarr"


def test_overrides_change_add_and_remove():
    changed = job(
        "experiment=li_chart",
        "axes.tau1.num=3",
        "~axes.tau2",
        "+axes.f=[1,2]",
        "parameters.tau2=(tau1/5)^2",
    )
    problem = changed.task.problem
    assert problem.shape == (3, 2)
    np.testing.assert_allclose(problem.values(changed.layout.blocks[0])["tau2"].ravel(), [0, 1, 4])


def test_a_file_keeps_only_its_own_axes():
    assert list(
        job(source={"model": "stage_structured", "axes": {"f": [1, 2]}}).task.problem.axes
    ) == ["f"]


def test_greek_names_in_overrides():
    model = {"equations": {"x": "-x(t - τ1)"}, "parameters": {"τ1": 1}, "equilibrium": {"x": 0}}
    assert job("axes.τ₁=[1,2*pi]", source={"model": model}).task.problem.axes["τ1"].tolist() == [
        1,
        2 * np.pi,
    ]


def test_users_own_groups_and_defaults_lists(tmp_path):
    files = {
        "model/stage_structured.yaml": LOGISTIC,
        "cluster/two.yaml": "workers: 2",
        "axes/coarse.yaml": "tau: [1, 2]",
        "axes/fine.yaml": "tau: [1, 2, 3]",
        "run.yaml": "defaults: [{model: stage_structured}, {axes: coarse}, {override /cluster: two}, _self_]",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    composed = job(source=tmp_path / "run.yaml")
    assert (
        composed.task.problem.model.name,
        composed.task.problem.shape,
        composed.cluster.workers,
    ) == ("logistic", (2,), 2)
    assert job("axes=fine", source=tmp_path / "run.yaml").task.problem.shape == (3,)
    assert job(LI, "+axes=fine", folders=[tmp_path]).task.problem.shape == (3,)


def test_it_works_inside_a_hydra_application(tmp_path):
    (tmp_path / "theirs.yaml").write_text("model: stage_structured")
    with hydra.initialize_config_dir(str(tmp_path), version_base=None):
        assert job(source=hydra.compose("theirs")).task.problem.size == 1
        assert hydra.compose("theirs").model == "stage_structured"


def test_multirun_gives_each_job_its_own_store(cli):
    assert cli("run", "-m", LI, "parameters.tau2=0.66,0.7", "out=point.zarr")[0] == 0
    assert [int(ddesweep.open(path).n_unstable) for path in sorted(Path().iterdir())] == [0, 2]


def test_models_lists_and_shows(cli):
    assert "li_chart" in cli("models")[1]
    assert "x2: Omega*x1" in cli("models", "stage_structured")[1]
    assert cli("models", "stage")[0] == 2
