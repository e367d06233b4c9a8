"""Clocks, memory gauges and the report's format."""

import compileall
import os
import platform
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Collection, Sequence
from importlib.metadata import version
from io import BytesIO
from pathlib import Path
from typing import NamedTuple, TypeVar

Result = TypeVar("Result")

CORES = sorted(os.sched_getaffinity(0))


class Cost(NamedTuple):
    """Of a whole process."""

    seconds: float
    peak_gb: float  # of its largest process


def keep_to_one_core() -> None:
    """Pins this process and its children. Call it before NumPy or JAX starts a thread."""
    os.sched_setaffinity(0, CORES[:1])


def describe_machine() -> str:
    """The processor and the versions that matter."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    name = next((line.split(":")[1].strip() for line in lines if "model name" in line), "unknown")
    return f"One core of {name}; Python {platform.python_version()}, JAX {version('jax')}"


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    """The seconds that `work` takes, and its result."""
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def best_of(passes: int, work: Callable[[], Result]) -> tuple[float, Result]:
    """`timed`, at the quickest of several passes: a shared machine's speed comes and goes."""
    return min((timed(work) for _ in range(passes)), key=lambda outcome: outcome[0])


def whole_process(
    arguments: Sequence[str],
    cores: Collection[int] = CORES[:1],
    status: int = 0,
    path: str | None = None,
    cache: str | None = None,
) -> Cost:
    """Runs `ddesweep ARGUMENTS` from a cold start, with the package in `path` and that `cache` if they are given."""
    began = time.perf_counter()
    # Through a small launcher, since a child inherits its parent's peak memory.
    launcher = (
        "import os, resource, subprocess, sys\n"
        f"os.sched_setaffinity(0, {list(cores)})\n"
        "status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)\n"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)\n"
        "sys.exit(status)"
    )
    command = [sys.executable, "-c", launcher, sys.executable, "-m", "ddesweep", *arguments]
    done = subprocess.run(
        command,
        capture_output=True,
        text=True,
        check=False,
        env=os.environ
        | {name: each for name, each in (("PYTHONPATH", path), ("DDESWEEP_CACHE", cache)) if each},
    )
    if done.returncode != status:
        raise RuntimeError(done.stderr)
    return Cost(time.perf_counter() - began, int(done.stdout) * 1024 / 1e9)


def unpack_release(commit: str, folder: str) -> str:
    """Write the package as it was at `commit` into `folder`, and return the path to import it from."""
    root, package = Path(__file__).parents[2], Path(folder, "ddesweep")
    archive = subprocess.run(["git", "archive", commit], cwd=root, capture_output=True, check=True)
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(Path(folder, "source"), filter="data")
    Path(folder, "source", "sweep").rename(package)
    for name in ("kernels", "analysis", "conf"):
        Path(folder, "source", name).rename(package / name)
    compileall.compile_dir(package, quiet=1)  # as an installed package is
    return folder


def report(label: str, text: str) -> None:
    """Prints one line of results."""
    print(f"{label:44} {text}", flush=True)
