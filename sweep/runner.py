"""Runs a job's unfinished blocks, here or on a cluster."""

import itertools
import pickle
import queue
import sys
import traceback
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ddesweep.analysis.opening import zarr_location
from ddesweep.arrays import empty_dataset, region
from ddesweep.clusters import client_for, worker_count
from ddesweep.job import Job
from ddesweep.kernels.errors import IncompleteRunError
from ddesweep.store import check_destination, claimed, save_block

_TRIES = 3
_QUEUED_PER_WORKER = 3


class Outcome(NamedTuple):
    """What became of one block."""

    number: int
    chunks: dict[str, np.ndarray]  # empty if they went to the store
    error: str | None = None
    trace: str = ""


def run_in_memory(job: Job) -> xr.Dataset:
    """Computes every block into a new Dataset."""
    dataset = empty_dataset(job)
    for outcome in _run(job, None, np.zeros(len(job.blocks), bool)):
        for name, values in outcome.chunks.items():
            dataset[name].data[region(job, name, outcome.number)] = values
    return dataset


def run_to_store(job: Job, out: str) -> int:
    """Computes the blocks that the store lacks. Returns how many points that was."""
    check_destination(job, out)
    with claimed(job, out) as finished:
        # Workers may have another working directory.
        outcomes = _run(job, str(zarr_location(out)), finished)
        return sum(job.blocks.points(outcome.number) for outcome in outcomes)


def run_block(job: Job, out: str | None, number: int) -> Outcome:
    """Computes and saves one block. It is safe to do twice, and at the same time."""
    for _ in range(_TRIES):
        try:
            chunks = job.compute(number)
            if out is None:
                return Outcome(number, chunks)
            save_block(job, out, number, chunks)
            return Outcome(number, {})
        except Exception as error:  # whatever it is, the other blocks go on
            failure = Outcome(
                number, {}, f"{type(error).__name__}: {error}", traceback.format_exc()
            )
    return failure


def _run(job: Job, out: str | None, finished: np.ndarray) -> Iterator[Outcome]:
    """Yields each block that succeeds, and raises at the end if any did not."""
    todo = np.flatnonzero(~finished)
    if not len(todo):
        return
    failures = []
    bar = tqdm(
        total=job.task.problem.size,
        initial=sum(map(job.blocks.points, np.flatnonzero(finished).tolist())),
        unit=" points",
        unit_scale=True,
        disable=not job.settings.progress or len(job.blocks) == 1,
        mininterval=0.2 if sys.stderr.isatty() else 5.0,
    )
    with bar, np.errstate(all="ignore"):
        job.task.prepare()
        outcomes = (
            _here(job, out, todo)
            if worker_count(job, len(todo)) == 1
            else _on_cluster(job, out, todo)
        )
        # The matrices are small: BLAS threads would only fight the workers.
        with threadpool_limits(1, "blas"), closing(outcomes):
            for outcome in outcomes:
                if outcome.error:
                    failures.append(outcome)
                    continue
                bar.update(job.blocks.points(outcome.number))
                yield outcome
    if failures:
        numbers = ", ".join(str(failure.number) for failure in sorted(failures)[:10])
        kept = " The others are saved: run the same command again to retry." if out else ""
        error = IncompleteRunError(
            f"{len(failures)} of {len(job.blocks)} blocks failed (number {numbers}) with {failures[0].error}.{kept}"
        )
        error.add_note(failures[0].trace)
        raise error


def _here(job: Job, out: str | None, todo: np.ndarray) -> Generator[Outcome, None, None]:
    return (run_block(job, out, int(number)) for number in todo)


def _on_cluster(job: Job, out: str | None, todo: np.ndarray) -> Generator[Outcome, None, None]:
    """Keeps only a few blocks for each worker in Dask's hands."""
    with client_for(job, len(todo)) as client:
        # As a task, and not scattered, the job outlives the loss of every worker.
        shared = client.submit(pickle.loads, pickle.dumps(job))
        waiting = map(int, todo)
        running: dict[Any, int] = {}
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        window = _QUEUED_PER_WORKER * worker_count(job, len(todo))
        while True:
            for number in itertools.islice(waiting, window - len(running)):
                future = client.submit(run_block, shared, out, number, pure=False, priority=-number)
                running[future] = number
                future.add_done_callback(done.put)
            if not running:
                return
            future = done.get()
            number = running.pop(future)
            try:
                yield future.result()
            except Exception as error:  # the block kept killing its worker
                yield Outcome(number, {}, f"{type(error).__name__}: {error}")
