import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from helpers import load
from processes import BLOCKS, SWEEP, contents, finish, finished, start, wait_for

import ddesweep
from ddesweep.computing.worker import Work
from ddesweep.storage.store import claimed

RUN = ["run", *SWEEP, "out=a.zarr"]
HERE = [*RUN, "cluster.workers=1"]
ON_PROCESSES = [*RUN, "cluster.workers=2", "cluster.processes=true"]


def workers_of(driver):
    return [
        child
        for child in psutil.Process(driver.pid).children()
        if "spawn_main" in " ".join(child.cmdline())
    ]


def alive(processes):
    return [
        process
        for process in processes
        if process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    ]


@pytest.mark.slow
def test_the_driver_is_killed_again_and_again(cli, undisturbed):
    moments = [
        Path("a.zarr").exists,
        Path("a.zarr/tau2").exists,
        lambda: len(finished("a.zarr")) >= 2,
        lambda: len(finished("a.zarr")) >= 7,
    ]
    jitter = random.Random(0)
    for workers, moment in zip((1, 1, 1, 2), moments, strict=True):
        driver = start(*RUN, f"cluster.workers={workers}")
        wait_for(moment, driver)
        time.sleep(jitter.uniform(0, 0.01))
        driver.kill()
        finish(driver)
    kept = {path: path.stat().st_mtime_ns for path in finished("a.zarr")}
    assert 7 <= len(kept) < BLOCKS
    assert "pending" in cli("status", "a.zarr", "--verify")[1]
    assert cli("plot", "a.zarr")[0] == 0
    assert cli(*HERE)[0] == 0
    assert contents("a.zarr") == undisturbed
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


@pytest.mark.slow
def test_one_worker_is_killed_and_then_all(cli, undisturbed):
    driver = start(*ON_PROCESSES)
    for blocks, victims in ((1, slice(1)), (5, slice(None))):
        wait_for(lambda blocks=blocks: len(finished("a.zarr")) >= blocks, driver)
        for worker in workers_of(driver)[victims]:
            worker.kill()
    assert finish(driver)[0] == 0
    assert contents("a.zarr") == undisturbed


def test_a_worker_may_die_as_it_starts_and_ctrl_c_leaves_no_process(cli):
    driver = start(*ON_PROCESSES)
    wait_for(lambda: workers_of(driver), driver)[0].kill()
    wait_for(lambda: finished("a.zarr"), driver)
    children = psutil.Process(driver.pid).children(recursive=True)
    os.killpg(driver.pid, signal.SIGINT)
    status, _, errors = finish(driver)
    assert (status, "resume" in errors, "Traceback" in errors) == (130, True, False)
    assert children
    wait_for(lambda: not alive(children), seconds=5)


def test_two_runs_on_one_store(cli, undisturbed):
    drivers = [start(*HERE), start(*HERE)]
    wait_for(lambda: finished("a.zarr"))
    for driver in drivers:  # or they may finish before the third run has started
        driver.send_signal(signal.SIGSTOP)
    try:
        status, _, errors = cli(*HERE, "parameters.f=1", "overwrite=true")
    finally:
        for driver in drivers:
            driver.send_signal(signal.SIGCONT)
    assert (status, "another run is writing" in errors) == (2, True)
    assert [finish(driver)[0] for driver in drivers] == [0, 0]
    assert contents("a.zarr") == undisturbed


def test_a_full_disk(cli, undisturbed):
    script = 'mount -t tmpfs -o size=1m none disk; cd disk; ($0 -m ddesweep "$@"; echo $? >../status) & until [ -e a.zarr/status/c.0.1 ] || [ -e ../status ]; do sleep 0.01; done; cat /dev/zero >filler; wait; cp -r a.zarr ..'  # noqa: E501
    unshare = ["unshare", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*unshare, "true"], check=False).returncode:
        pytest.skip("a small disk needs a mount namespace")
    Path("disk").mkdir()
    done = subprocess.run(
        [*unshare, "sh", "-c", script, sys.executable, *HERE],
        capture_output=True,
        text=True,
        check=True,
        timeout=200,
    )
    assert Path("status").read_text() == "1\n"
    assert "there is no room" in done.stderr
    assert cli(*HERE)[0] == 0
    assert contents("a.zarr") == undisturbed


def test_damaged_chunks_are_found_and_mended(cli, undisturbed):
    cut = {name: undisturbed[name][:-20] for name in ("abscissa/c.1.2", "status/c.3.3")}
    restore(undisturbed | cut)
    Path("a.zarr/equilibrium/c.0").unlink()
    status, _, errors = cli("status", "a.zarr", "--verify")
    assert (status, "3 blocks are damaged (number 0, 6, 15)" in errors) == (1, True)
    assert cli("plot", "a.zarr")[0] == 1
    assert f"{13 * 144:,} points were in the store" in cli(*HERE, "block_size=7")[1]
    assert contents("a.zarr") == undisturbed


def restore(files):
    for name, data in files.items():
        Path("a.zarr", name).parent.mkdir(parents=True, exist_ok=True)
        Path("a.zarr", name).write_bytes(data)


def test_what_a_power_cut_has_lost_is_never_read_as_an_answer(cli, undisturbed, caplog):
    restore(undisturbed)
    Path("a.zarr/abscissa/c.1.2").unlink()
    result = ddesweep.open("a.zarr").load()
    assert ((result.status == 0) == result.abscissa.notnull()).all()
    assert int((result.status == 1).sum()) == int((result.n_unstable == -1).sum()) == 144
    assert "1 blocks of a.zarr have lost data" in caplog.text
    assert cli("status", "a.zarr")[1].startswith("15 of 16 blocks")
    for remains in (b"", bytes(4), bytes(len(undisturbed["n_unstable/c.0.0"]))):
        Path("a.zarr/n_unstable/c.0.0").write_bytes(remains)
        with pytest.raises(ddesweep.IncompleteRunError, match=r"n_unstable/c.0.0 .* damaged"):
            ddesweep.open("a.zarr").load()
    for damage in (Path("a.zarr/tau1/c.0").unlink, Path("a.zarr/tau1/c.0").touch):
        damage()
        with pytest.raises(ddesweep.IncompleteRunError, match="tau1"):
            ddesweep.open("a.zarr")
    assert cli(*HERE)[0] == 0
    assert contents("a.zarr") == undisturbed
    Path("a.zarr/abscissa/zarr.json").write_text("")
    assert "has lost its array 'abscissa'" in cli(*HERE)[2]


@pytest.fixture
def local_locks(monkeypatch):
    """As on NFS, where each node thinks that it is alone."""
    monkeypatch.setattr("fcntl.flock", lambda *_: None)


def test_a_task_leaves_alone_the_file_that_another_is_writing(cli, undisturbed, local_locks):
    restore(
        {name: data for name, data in undisturbed.items() if not name.startswith("status/c.0.")}
    )
    (theirs := Path("a.zarr/abscissa/c.0.3.1234.partial")).touch()
    assert cli("work", "--blocks=0-2", "a.zarr")[0] == 0
    assert theirs.exists()
    assert cli("work", "--blocks=3-3", "a.zarr")[0] == 0
    assert contents("a.zarr") == undisturbed


@pytest.mark.parametrize("step", ["write_bytes", "replace"])
def test_a_store_that_is_overwritten_in_the_middle_of_a_write_gets_none_of_it(
    cli, local_locks, monkeypatch, step
):
    other, usual = load({"model": "stage_structured", "parameters": {"f": 1}}), getattr(Path, step)

    def interrupted(path, argument):
        if path.parent.name == "equilibrium" and "/c." in str(path):
            monkeypatch.setattr(Path, step, usual)
            with claimed(other.layout, "a.zarr", True):
                pass
        return usual(path, argument)

    monkeypatch.setattr(Path, step, interrupted)
    status, _, errors = cli("run", "model=stage_structured", "out=a.zarr")
    assert (status, "overwritten by another run" in errors) == (1, True)
    assert not [*Path("a.zarr").glob("equilibrium/c*"), *Path("a.zarr").glob("status/c*")]


def test_a_block_that_keeps_failing_does_not_stop_the_others(cli, monkeypatch):
    compute = Work.chunks
    monkeypatch.setattr(
        Work, "chunks", lambda work, number: compute(work, number) if number != 3 else 1 / 0
    )
    status, _, errors = cli(*RUN, "cluster.workers=2", "cluster.processes=false")
    assert (status, "1 of 16 blocks failed (number 3) with ZeroDivisionError" in errors) == (
        1,
        True,
    )
    assert (ddesweep.open("a.zarr").status == 1).sum().compute() == 144
