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
from processes import BLOCKS, SWEEP, contents, finish, finished, start, wait_for

import ddesweep
from ddesweep.computing.worker import Work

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


def test_ctrl_c_leaves_no_process_and_says_how_to_resume(cli):
    driver = start(*ON_PROCESSES)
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
    for name, data in undisturbed.items():
        Path("a.zarr", name).parent.mkdir(parents=True, exist_ok=True)
        Path("a.zarr", name).write_bytes(
            data[: len(data) // 2] if name in ("abscissa/c.1.2", "status/c.3.3") else data
        )
    Path("a.zarr/equilibrium/c.0").unlink()
    status, _, errors = cli("status", "a.zarr", "--verify")
    assert (status, "3 blocks are damaged (number 0, 6, 15)" in errors) == (1, True)
    assert cli("plot", "a.zarr")[0] == 1
    assert f"{13 * 144:,} points were in the store" in cli(*HERE, "block_size=7")[1]
    assert contents("a.zarr") == undisturbed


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
