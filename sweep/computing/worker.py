"""What a worker does with one block."""

import errno
import math
import os
import socket
import traceback
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ddesweep.analysis.store.blocks import Block, Blocks, shape_of
from ddesweep.analysis.store.layout import REASON, Layout
from ddesweep.clusters.feeding import Outcome
from ddesweep.kernels.batching.devices import keep_off_accelerators, using
from ddesweep.kernels.errors import CoarseRuleError, DdesweepError, SpotCheckError
from ddesweep.kernels.reasons import Reason, status_of
from ddesweep.kernels.status import Status
from ddesweep.rechecking.spot_checks import spot_check
from ddesweep.storage.saving import save_block
from ddesweep.tasks.base import Task

_TRIES = 3
_WORTH_CUTTING = 256  # points, of which only some need more nodes in their integrals
_CHEAP_NODES = 16  # twice as many cost less than a second try would
_LARGEST_KEPT_BYTES = 2**25 - 2**16
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _this_process() -> str:
    return f"{socket.gethostname()}:{os.getpid()}"


@dataclass(frozen=True)
class Work:
    """Everything that a worker needs to compute any block, and to save it if there is an `out`."""

    task: Task
    layout: Layout
    device: str
    out: str | None = None
    driver: str = field(default_factory=_this_process)
    spot_checks: bool = True

    def __call__(self, number: int) -> Outcome:
        """Computes and saves one block. It is safe to do twice, and at the same time."""
        _limit_for_good(self.driver, self.device)
        _keep_freed_memory()
        chunks, caution = None, ""
        for _ in range(_TRIES):
            try:
                if chunks is None:
                    chunks, caution = self._checked_chunks(number)
                if self.out is None:
                    return Outcome(number, chunks, caution=caution)
                save_block(self.layout, self.out, number, chunks)
                return Outcome(number, caution=caution)
            except DdesweepError as error:
                return Outcome(number, error=str(error).rstrip("."), fatal=True)
            except Exception as error:  # whatever it is, the other blocks go on
                if isinstance(error, OSError) and error.errno in _NO_ROOM:
                    cause = f"there is no room for {self.out} ({error.strerror})"
                    return Outcome(number, error=cause, fatal=True)
                cause, trace = f"{type(error).__name__}: {error}", traceback.format_exc()
        return Outcome(number, error=cause, trace=trace)

    def _checked_chunks(self, number: int) -> tuple[dict[str, np.ndarray], str]:
        """The block's chunks, and a caution if it failed its spot check, so that they hold no answers."""
        try:
            return self.chunks(number), ""
        except SpotCheckError as error:
            caution = f"block {number} is flagged, since {error}"
        layout, block = self.layout, self.layout.blocks[number]
        chunks = {
            name: np.full(layout.shape_over(name, shape_of(block)), variable.fill, variable.dtype)
            for name in layout.owned(number)
            for variable in [layout.variables[name]]
        }
        for name in chunks:
            if layout.variables[name] == REASON:
                chunks[name][...] = Reason.SPOT_CHECK
        chunks["status"][...] = status_of(Reason.SPOT_CHECK)
        # Other blocks rely on the variables that they share with this one, and check those themselves.
        if shared := [name for name in chunks if layout.is_shared(name)]:
            unchecked = replace(self, spot_checks=False)
            with suppress(SpotCheckError):  # of those variables themselves, which then stay blank
                chunks |= unchecked._in_parts(block, self.task.block_points()[1], shared)
        return chunks, caution

    def chunks(self, number: int) -> dict[str, np.ndarray]:
        """The chunks that a block owns. A large block is computed in parts."""
        block, most = self.layout.blocks[number], self.task.block_points()[1]
        return self._in_parts(block, most, self.layout.owned(number))

    def _in_parts(self, block: Block, points: int, names: Iterable[str]) -> dict[str, np.ndarray]:
        layout = self.layout
        chunks = {
            name: np.empty(layout.shape_over(name, shape_of(block)), layout.variables[name].dtype)
            for name in names
        }
        for part in Blocks.covering(shape_of(block), points, self.task.long_axis):
            cuts = zip(block, part, strict=True)
            results = self.results(
                tuple(slice(a.start + b.start, a.start + b.stop) for a, b in cuts)
            )
            for name, chunk in chunks.items():
                chunk[layout.of_axes(name, part)] = results[name]
        return chunks

    def results(self, part: Block) -> dict[str, np.ndarray]:
        """All variables on a part of the grid that the task can take at once, in the store's layout."""
        task, points = self.task, math.prod(shape_of(part))
        try:
            if task.is_too_coarse:
                raise CoarseRuleError
            # A failed lane is NaN until its status says so.
            with using(self.device), np.errstate(all="ignore"):
                flat = task.compute(part)
                if (negative := task.negative_delays(part)) is not None:
                    self._blank(flat, negative)
                if self.spot_checks:
                    spot_check(task, part, flat)
        except CoarseRuleError as error:
            if error.share < 0.5 and points >= _WORTH_CUTTING and task.system.nodes > _CHEAP_NODES:
                return self._in_parts(part, points // 4, self.layout.variables)
            finer = replace(self, task=_finer(task))
            return finer._in_parts(part, finer.task.block_points()[1], self.layout.variables)
        codes = flat["status"].astype(np.int8, copy=False)
        flat["status"] = status_of(codes) if codes.any() else codes
        return {
            name: np.moveaxis(codes if variable == REASON else flat[variable.role or name], -1, 0)
            .reshape(self.layout.shape_over(name, shape_of(part)))
            .astype(variable.dtype, copy=False)
            for name, variable in self.layout.variables.items()
        }

    def _blank(self, flat: dict[str, np.ndarray], negative: np.ndarray) -> None:
        """Leaves no result at the points with a `negative` delay, apart from those that others share."""
        for name, variable in self.layout.variables.items():
            key = variable.role or name
            if key in flat and variable.axes in (None, tuple(self.layout.axes)):
                fill = Status.NEGATIVE_DELAY if key == "status" else variable.fill
                flat[key] = np.where(negative, fill, flat[key])


def prepare(task: Task) -> None:
    """The task's shared work. It is small, and a login node has no GPU."""
    try:
        with using("cpu"), np.errstate(all="ignore"):
            task.prepare()
    except CoarseRuleError:
        task.is_too_coarse = True
        _finer(task)


def _finer(task: Task) -> Task:
    if task.finer is None:
        prepare(finer := type(task)(task.problem.refined(), task.settings))
        task.finer = finer
    return task.finer


def one_blas_thread() -> Any:
    """The matrices are small, so BLAS threads would only fight the workers, and change the last bits."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # its BLAS must be loaded to be limited

    return ThreadpoolController()


@cache
def _keep_freed_memory() -> None:
    """glibc hands each large array back to the system, and faults it in again, until it has freed a larger one."""
    np.empty(_LARGEST_KEPT_BYTES, np.uint8)


@cache
def _limit_for_good(driver: str, device: str) -> None:
    if driver != _this_process():
        one_blas_thread()
        keep_off_accelerators(device)
