"""Has a cluster call one function on many numbers."""

import itertools
import math
import operator
import queue
import threading
import time
from asyncio import CancelledError
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import cloudpickle

from ddesweep.clusters.connection import client_for, patience
from ddesweep.clusters.settings import ClusterSettings
from ddesweep.kernels.errors import IncompleteRunError

_QUEUED_PER_WORKER = 3
_CHECK_EVERY = 2.0  # seconds


class Outcome(NamedTuple):
    """What became of one call."""

    number: int
    value: Any = None
    error: str | None = None
    trace: str = ""
    fatal: bool = False  # every other call would fail the same way
    caution: str = ""  # for the user, of a call that succeeded


def outcomes(
    cluster: ClusterSettings, call: Callable[[int], Outcome], numbers: Sequence[int]
) -> Generator[Outcome, None, None]:
    """In any order, with only a few calls for each worker in Dask's hands. `cluster` has been `fitted`."""
    waiting, left = iter(numbers), len(numbers)
    if cluster.kind == "local" and cluster.workers == 1:
        yield from map(call, waiting)
        return
    with client_for(cluster) as (client, jobs):
        # As a task, and not scattered, the function outlives the loss of every worker.
        shared = client.submit(cloudpickle.loads, cloudpickle.dumps(call), pure=False)
        running: dict[int, Any] = {}
        done: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
        threads, last_seen, last_checked = 0, time.monotonic(), -math.inf
        while left:
            if time.monotonic() - last_checked > _CHECK_EVERY:
                threads, last_checked = _threads(client), time.monotonic()
                try:
                    if jobs:
                        jobs.tend(left)
                except IncompleteRunError as error:
                    yield Outcome(-1, error=str(error), fatal=True)
                if threads or (jobs and jobs.fleet.is_waiting and not cluster.patience):
                    last_seen = last_checked
                if last_checked - last_seen > patience(cluster) or client.status != "running":
                    cause = "no worker is left, or none has started (see cluster.patience)"
                    yield Outcome(-1, error=cause, fatal=True)
            window = _QUEUED_PER_WORKER * max(threads, cluster.workers or 1)
            for number in itertools.islice(waiting, max(0, window - len(running))):
                future = client.submit(operator.call, shared, number, pure=False, priority=-number)
                running[number] = future
                future.add_done_callback(partial(_fetch, number, done))
            with suppress(queue.Empty):
                outcome = done.get(timeout=_CHECK_EVERY)
                del running[outcome.number]
                left -= 1
                yield outcome


def _fetch(number: int, done: "queue.SimpleQueue[Outcome]", future: Any) -> None:
    """In a thread of its own. If the worker has just died, this lasts until another has done the call again."""
    threading.Thread(target=lambda: done.put(_outcome(future, number)), daemon=True).start()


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
    ) as error:  # it kept killing its worker, or the scheduler has gone
        return Outcome(number, error=f"{type(error).__name__}: {error}", fatal=future.cancelled())
