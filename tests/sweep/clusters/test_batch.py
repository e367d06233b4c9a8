import os
import re
import signal
import time
from pathlib import Path

import pytest
import stand_in
from helpers import load
from processes import SWEEP, contents, finish, start, wait_for

import ddesweep
from ddesweep.clusters import batch, fleet
from ddesweep.clusters.batch_workers import worker_script
from ddesweep.clusters.local import fitted
from ddesweep.clusters.settings import BATCH_SYSTEMS
from ddesweep.computing import wall_time

AWKWARD = 'it\'s a "store" $(touch pwned);.zarr'
QUEUE = Path("queue")


@pytest.fixture(params=BATCH_SYSTEMS)
def system(request, cli, monkeypatch):
    stand_in.install(request.param, folder := QUEUE.absolute())
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    yield request.param
    stand_in.cancel(folder, [str(job) for job, _, _ in stand_in.living(folder)])


@pytest.fixture
def untimed(monkeypatch):
    monkeypatch.setattr(wall_time, "_tried", lambda *_: 0.0)


def only(*systems):
    return pytest.mark.parametrize("system", systems, indirect=True)


def settings(system, device="cpu", **keys):
    run = load({"model": "stage_structured", "defaults": [{"cluster": system}], "cluster": keys})
    return fitted(run.cluster, 9, device, "a.zarr")


def test_an_array_waits_fails_in_part_and_is_submitted_again(cli, system, untimed, caplog):
    Path("random.py").touch()
    Path("mine.sh").write_text('[ "$ddesweep_task" = 2 ] || { echo no such module; exit 3; }')
    Path("run.yaml").write_text(
        f"model: stage_structured\naxes: {{tau2: [0, 0.5, 1, 1.4]}}\nblock_size: 1\n"
        f"out: {AWKWARD}\ncluster: {{logs: my logs, setup: [source mine.sh]}}"
    )
    arguments = ["submit", "run.yaml", f"cluster={system}", "cluster.workers=4"]
    script = cli(*arguments, "--dry-run")[1]
    assert not Path(AWKWARD).exists()

    (QUEUE / "hold").touch()
    assert "only 3 tasks" in cli(*arguments)[1]
    assert (QUEUE / "101.sh").read_text() == script
    assert re.search(
        r"array 101: 3 queued \(.*(no free node|qstat -j 101)", cli("status", AWKWARD)[1]
    )
    assert cli(*arguments)[0] == 0
    assert "an earlier array is still in the queue" in caplog.text
    batch.cancel(settings(system), ["101", "102"])

    (QUEUE / "hold").unlink()
    assert cli(*arguments)[0] == 0
    wait_for(lambda: not list(stand_in.living(QUEUE)))
    output = cli("status", AWKWARD)[1]
    assert "array 103: 2 failed, 1 finished\n  task 1: no such module\n" in output
    assert f"logs: {Path.cwd()}/my logs/task-103-*.log" in output
    assert ddesweep.open(AWKWARD).n_unstable.values.tolist() == [-1, 0, -1, -1]
    assert "--blocks=0-0,2-3 " in cli(*arguments, "--dry-run")[1]
    assert not list(Path().rglob("pwned"))


def test_a_script_asks_for_what_was_meant(system):
    cluster = settings(system, "gpu", walltime="72:00:30", cores=1, memory="3GB")
    script = worker_script(cluster, "tls://127.0.0.1:1", ["--tls-key=/a b/key.pem"])
    assert stand_in.checked_tasks(system, script) == 0
    for request in {
        "slurm": ("--gres=gpu:1", "--time=72:00:30", "--mem=3072M"),
        "pbs": ("select=1:ncpus=1:mem=3072mb:ngpus=1", "walltime=72:00:30"),
        "sge": ("-l gpu=1", "h_rt=72:00:30", "mem_free=3072M"),
        "lsf": ('-gpu "num=1"', "-W 72:01", "-M 3072MB"),
    }[system]:
        assert f"{request}\n" in script
    assert 71 * 3600 < int(re.search(r"--lifetime=(\d+)s", script)[1]) < 72 * 3600
    assert "'--tls-key=/a b/key.pem'" in script


def test_a_users_own_request_for_a_gpu_is_not_doubled():
    script = worker_script(settings("slurm", "gpu", directives=["--gpus=a100:1"]), "", [])
    assert re.findall("--g.*", script) == ["--gpus=a100:1"]


@pytest.mark.parametrize(
    ("key", "message"),
    [("queue=other", "refused the job: Unknown queue"), ("setup=[ls none]", "from: ls none")],
)
def test_a_job_that_is_refused_or_dies_ends_the_run(
    cli, system, untimed, monkeypatch, key, message
):
    monkeypatch.setattr("ddesweep.clusters.feeding._CHECK_EVERY", 0.05)
    monkeypatch.setattr(fleet, "_SOONEST", 0.05)
    keys = (f"cluster.{each}" for each in (key, "workers=1", "host=127.0.0.1", "tls=false"))
    status, _, errors = cli("run", *SWEEP, "out=a.zarr", f"cluster={system}", *keys)
    assert (status, message in errors) == (1, True), errors


@only("pbs")
def test_workers_fill_a_store_and_leave_the_queue(cli, system, untimed, undisturbed):
    keys = ["cluster=pbs", "cluster.workers=1", "cluster.host=127.0.0.1"]
    assert cli("run", *SWEEP, "out=a.zarr", *keys)[0] == 0
    assert contents("a.zarr") == undisturbed
    assert not list(stand_in.living(QUEUE))


@only("lsf")
def test_a_hang_up_cancels_the_jobs(cli, system):
    (QUEUE / "hold").touch()
    driver = start("run", *SWEEP, "cluster.kind=lsf", "cluster.cores=8", "cluster.host=127.0.0.1")
    wait_for(lambda: len(list(QUEUE.glob("*.task"))) == 2, driver)
    time.sleep(0.5)  # for the driver to read the second job's number
    driver.send_signal(signal.SIGHUP)
    assert finish(driver)[0] == 1
    assert not [*stand_in.living(QUEUE), *Path().glob("*.logs/keys-*")]


@only("sge")
def test_an_interface_that_is_not_here_is_refused_before_anything_is_written(cli, system):
    status, _, errors = cli("run", *SWEEP, "out=a.zarr", "cluster=sge", "cluster.interface=nope")
    assert (status, "no 'nope' here" in errors, list(Path().glob("a.*"))) == (2, True, [])


@only("slurm")
@pytest.mark.slow
def test_a_block_that_is_far_too_long_is_refused_beforehand(cli, system):
    axes = "axes={tau1:{start:0,stop:10,num:8192},tau2:{start:0,stop:1,num:8192}}"
    long = [
        "model=stage_structured",
        axes,
        "stability.method=dense",
        f"block_size={2**26}",
        "out=a.zarr",
    ]
    status, _, errors = cli("submit", *long, "cluster=slurm", "cluster.walltime=1m")
    assert (status, Path("a.zarr").exists()) == (2, False)
    assert re.search(r"a job has 60 s. Set cluster.walltime=\d+m, or block_size=\d+", errors)
