"""Starts the Dask cluster that a run asks for."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from dask.system import CPU_COUNT

from ddesweep.job import Job

# A worker process imports and compiles for itself, which pays off only over many blocks.
_BLOCKS_WORTH_A_PROCESS = 16
# Threads share one interpreter, and beyond this many they mostly wait for it.
_MAX_USEFUL_THREADS = 4
_ONE_THREAD = dict.fromkeys(
    ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)


def worker_count(job: Job, blocks: int) -> int:
    """How many workers `blocks` blocks get."""
    return min(job.cluster.workers or CPU_COUNT, blocks)


@contextmanager
def client_for(job: Job, blocks: int) -> Iterator[Any]:
    """A client of a local cluster, which listens on loopback only and is closed on the way out."""
    from distributed import Client, LocalCluster

    workers = worker_count(job, blocks)
    processes = job.cluster.processes
    if processes is None:
        processes = workers > _MAX_USEFUL_THREADS or blocks > _BLOCKS_WORTH_A_PROCESS * workers
    settings = {
        # Dask's own default makes malloc hand memory back at once, which slows NumPy down.
        "distributed.nanny.pre-spawn-environ": _ONE_THREAD,
        "distributed.worker.profile.enabled": False,
        "distributed.admin.system-monitor.gil.enabled": False,
    }
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(settings))
        stack.enter_context(_quiet())
        if processes:
            stack.enter_context(_spawning_safely())
        cluster = LocalCluster(
            n_workers=workers if processes else 1,
            threads_per_worker=1 if processes else workers,
            processes=processes,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0" if not processes else None,
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
        yield stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))


@contextmanager
def _quiet() -> Iterator[None]:
    """The runner reports what matters; Dask's own log would bury it."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def _spawning_safely() -> Iterator[None]:
    """Keeps workers from running the caller's script again, and their settings from the caller.

    A spawned process imports `__main__` by its file or spec, if it has one.
    """
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {key: main[key] for key in ("__file__", "__spec__") if key in main}
    environment = {key: os.environ.get(key) for key in (*_ONE_THREAD, "PYTHONHASHSEED")}
    main.update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        main.update(hidden)
        for key, value in environment.items():
            os.environ.pop(key, None)
            if value is not None:
                os.environ[key] = value
