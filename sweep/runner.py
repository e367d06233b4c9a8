"""Runs a job's unfinished blocks, here or on a cluster."""

import itertools
import queue
import sys
import time
from asyncio import CancelledError
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr
from tqdm import tqdm

from ddesweep.analysis.opening import zarr_location
from ddesweep.clusters.connection import client_for, patience, worker_count
from ddesweep.job import Job
from ddesweep.kernels.errors import IncompleteRunError
from ddesweep.storage.arrays import empty_dataset, region
from ddesweep.storage.store import claimed
from ddesweep.worker import Outcome, one_blas_thread, run_block, run_remote_block

_QUEUED_PER_WORKER = 3
_CHECK_EVERY = 2.0  # seconds


def run_in_memory(job: Job) -> xr.Dataset:
    """Computes every block into a new Dataset."""
    job.prepare()
    dataset = empty_dataset(job)
    for outcome in _run(job, None, np.arange(len(job.blocks)), 0):
        for name, values in outcome.chunks.items():
            dataset[name].data[region(job, name, outcome.number)] = values
    return dataset


def run_to_store(job: Job, out: str, only: Sequence[int] | None = None) -> int:
    """Computes the blocks that the store lacks, or `only` some. Returns how many points that was."""
    job.prepare()
    with claimed(job, out, only) as missing:
        kept = job.task.problem.size - sum(map(job.blocks.points, missing.tolist()))
        # Workers may have another working directory.
        outcomes = _run(job, str(zarr_location(out)), missing, kept)
        return sum(job.blocks.points(outcome.number) for outcome in outcomes)


def _run(job: Job, out: str | None, todo: np.ndarray, points_done: int) -> Iterator[Outcome]:
    """Yields each block that succeeds, and raises at the end if any did not."""
    if not len(todo):
        return
    failures = []
    bar = tqdm(
        total=job.task.problem.size,
        initial=points_done,
        unit=" points",
        unit_scale=True,
        disable=not job.settings.progress or len(job.blocks) == 1,
        mininterval=0.2 if sys.stderr.isatty() else 5.0,
    )
    with bar, one_blas_thread():
        here = job.cluster.kind == "local" and worker_count(job, len(todo)) == 1
        with closing((_here if here else _on_cluster)(job, out, todo)) as outcomes:
            for outcome in outcomes:
                if outcome.error is None:
                    bar.update(job.blocks.points(outcome.number))
                    yield outcome
                elif outcome.fatal:
                    raise IncompleteRunError(f"stopped: {outcome.error}.{_how_to_resume(out)}")
                else:
                    failures.append(outcome)
    if failures:
        numbers = ", ".join(
            str(number) for number in sorted(failure.number for failure in failures)[:10]
        )
        error = IncompleteRunError(
            f"{len(failures)} of {len(job.blocks)} blocks failed (number {numbers}) "
            f"with {failures[0].error}.{_how_to_resume(out)}"
        )
        error.add_note(failures[0].trace)
        raise error


def _how_to_resume(out: str | None) -> str:
    return " Finished blocks are saved: run the same command again to resume." if out else ""


def _here(job: Job, out: str | None, todo: np.ndarray) -> Generator[Outcome, None, None]:
    return (run_block(job, out, int(number)) for number in todo)


def _on_cluster(job: Job, out: str | None, todo: np.ndarray) -> Generator[Outcome, None, None]:
    """Keeps only a few blocks for each worker in Dask's hands."""
    with client_for(job, len(todo)) as client:
        # As a task, and not scattered, the job outlives the loss of every worker.
        shared = client.submit(cloudpickle.loads, cloudpickle.dumps(job), pure=False)
        waiting = map(int, todo)
        running: dict[Any, int] = {}
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threads, last_seen, last_checked = 0, time.monotonic(), 0.0
        while True:
            if time.monotonic() - last_checked > _CHECK_EVERY:
                threads, last_checked = _threads(client), time.monotonic()
                last_seen = last_checked if threads else last_seen
                if last_checked - last_seen > patience(job.cluster) or client.status != "running":
                    yield Outcome(
                        -1,
                        {},
                        "no worker is left, or none has started (see cluster.patience)",
                        fatal=True,
                    )
            window = _QUEUED_PER_WORKER * max(threads, worker_count(job, len(todo)))
            for number in itertools.islice(waiting, max(0, window - len(running))):
                future = client.submit(
                    run_remote_block, shared, out, number, pure=False, priority=-number
                )
                running[future] = number
                future.add_done_callback(done.put)
            if not running:
                return
            try:
                future = done.get(timeout=_CHECK_EVERY)
            except queue.Empty:
                continue
            yield _outcome(future, running.pop(future))


def _threads(client: Any) -> int:
    try:
        return int(sum(client.nthreads().values()))
    except Exception:  # the scheduler itself has gone
        return 0


def _outcome(future: Any, number: int) -> Outcome:
    try:
        return future.result()
    except (
        Exception,
        CancelledError,
    ) as error:  # the block kept killing its worker, or the scheduler has gone
        return Outcome(number, {}, f"{type(error).__name__}: {error}", fatal=future.cancelled())
