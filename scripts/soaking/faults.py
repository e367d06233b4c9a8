"""Kills drivers and workers at random moments. The store must end as that of an undisturbed run, bit for bit."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

from soaking.models import Random
from soaking.report import Report

_MOST_KILLS = 12  # in one case
_WORKER_KILLS = 3  # under one driver. Dask blames a block for its fourth
_LONGEST_RUN = 600  # seconds
_WRIGHT = {
    "equations": {"x": "-a*x(t - tau)*(1 + x)"},
    "parameters": {"a": 1.8, "tau": 1},
    "equilibrium": {"x": 0},
    "history": {"x": 0.1},
}


def _span(start: float, stop: float, num: int) -> dict[str, float]:
    return {"start": start, "stop": stop, "num": num}


_ROW, _PLANE = {"tau": _span(1, 1.3, 12)}, {"tau": _span(0.5, 1.3, 8), "a": _span(1, 2, 8)}
_RUNS: dict[str, dict[str, Any]] = {
    "stability": {
        "model": "stage_structured",
        "axes": {"tau1": _span(0, 10, 96), "f": _span(1, 3, 96)},
        "block_size": 256,
    },
    "simulate": {"axes": _PLANE, "block_size": 4, "simulate": {"t_end": 200, "samples": 50}},
    "attractors": {"axes": _PLANE, "block_size": 4},
    "floquet": {"axes": {"tau": _span(1, 1.3, 8), "a": _span(1.7, 2, 8)}, "block_size": 4},
    "crossings": {
        "axes": _ROW,
        "block_size": 1,
        "crossings": {"along": "a", "start": 0.5, "stop": 9},
    },
    "curves": {
        "model": "stage_structured",
        "axes": {"f": _span(1.5, 2.5, 12)},
        "block_size": 1,
        "curves": {"plane": {"tau1": [0, 3], "tau2": [0, 1]}, "grid": 8, "max_points": 2000},
    },
    "branches": {
        "axes": _ROW,
        "block_size": 1,
        "branches": {"along": "a", "start": 1, "stop": 1.7},
    },
}


def check_faults(seed: int, random: Random, report: Report) -> None:
    """One task, run again and again on one store. A quarter of the kills fall as a block is being written."""
    task = list(_RUNS)[seed % len(_RUNS)]
    expected, starting = _undisturbed(task)
    with TemporaryDirectory() as folder:
        store, status, errors = Path(folder, "a.zarr"), None, ""
        while status is None:
            driver = _started(task, store, processes=bool(random.random() < 0.6))
            try:
                status = _harassed(driver, store, starting, random, report)
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(driver.pid, signal.SIGKILL)
                errors = driver.communicate()[1]
        found = _contents(store)
    report.tally["points"] += sum(name.startswith("status/c") for name in expected)
    differing = sorted(name for name in expected | found if expected.get(name) != found.get(name))
    if status or differing:
        report.add(
            "wrong",
            f"exit status {status}, {errors[-300:]!r}; {differing[:5]} differ",
            {"task": task},
            {},
        )


def _harassed(
    driver: subprocess.Popen, store: Path, starting: float, random: Random, report: Report
) -> int | None:
    """The driver's exit status, or None if it was killed."""
    for _ in range(_WORKER_KILLS):
        if report.tally["kills"] >= _MOST_KILLS:
            break
        moment, done, began = random.random(), _finished(store), time.monotonic()
        while driver.poll() is None and time.monotonic() - began < _LONGEST_RUN:
            if moment < 0.25 and time.monotonic() - began > 4 * moment * starting:
                break
            if moment > 0.25 and (
                _finished(store) > done or (moment > 0.75 and _is_writing(store, began))
            ):
                time.sleep(0.05 * random.random() * (moment < 0.75))
                break
            time.sleep(0.001)
        if driver.poll() is not None:
            break
        with suppress(psutil.Error):
            workers = [
                each
                for each in psutil.Process(driver.pid).children()
                if "spawn_main" in " ".join(each.cmdline())
            ]
            victim = (
                workers[random.integers(len(workers))]
                if workers and random.random() < 0.7
                else driver
            )
            victim.kill()
            report.tally["kills"] += 1
            if victim is driver:
                time.sleep(0.3 * bool(workers))  # its orphans write on for a moment
                return None
    return driver.wait(_LONGEST_RUN)


def _started(task: str, store: Path, processes: bool) -> subprocess.Popen:
    cluster = {"workers": 2, "processes": True} if processes else {"workers": 1}
    config = {"model": _WRIGHT, "task": task, "progress": False, "cluster": cluster} | _RUNS[task]
    store.with_name("run.yaml").write_text(json.dumps(config))
    return subprocess.Popen(
        [sys.executable, "-m", "ddesweep", "run", "run.yaml", f"out={store.name}"],
        cwd=store.parent,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def _undisturbed(task: str) -> tuple[dict[str, bytes], float]:
    """The store, and the seconds until its first block."""
    with TemporaryDirectory() as folder:
        began, store = time.time(), Path(folder, "a.zarr")
        errors = (driver := _started(task, store, processes=False)).communicate()[1]
        if driver.returncode:
            raise RuntimeError(errors)
        return _contents(store), min(
            path.stat().st_mtime for path in store.glob("status/c.*")
        ) - began


def _finished(store: Path) -> int:
    return sum(path.suffix != ".partial" for path in store.glob("status/c.*"))


def _is_writing(store: Path, since: float) -> bool:
    with suppress(OSError):
        age = time.monotonic() - since
        return any(time.time() - path.stat().st_mtime < age for path in store.glob("*/c.*.partial"))
    return False


def _contents(store: Path) -> dict[str, bytes]:
    return {
        str(path.relative_to(store)): path.read_bytes()
        for path in store.rglob("*")
        if path.is_file()
    }
