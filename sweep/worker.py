"""What a worker does with one block."""

import errno
import traceback
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ddesweep.job import Job, this_process
from ddesweep.kernels.errors import DdesweepError
from ddesweep.storage.store import save_block

_TRIES = 3
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Outcome(NamedTuple):
    """What became of one block."""

    number: int
    chunks: dict[str, np.ndarray]  # empty if they went to the store
    error: str | None = None
    trace: str = ""
    fatal: bool = False  # every other block would fail the same way


def run_block(job: Job, out: str | None, number: int) -> Outcome:
    """Computes and saves one block. It is safe to do twice, and at the same time."""
    chunks = None
    for _ in range(_TRIES):
        try:
            chunks = chunks or job.compute(number)
            if out is None:
                return Outcome(number, chunks)
            save_block(job, out, number, chunks)
            return Outcome(number, {})
        except DdesweepError as error:
            return Outcome(number, {}, str(error).rstrip("."), fatal=True)
        except Exception as error:  # whatever it is, the other blocks go on
            if isinstance(error, OSError) and error.errno in _NO_ROOM:
                return Outcome(
                    number, {}, f"there is no room for {out} ({error.strerror})", fatal=True
                )
            failure = Outcome(
                number, {}, f"{type(error).__name__}: {error}", traceback.format_exc()
            )
    return failure


def run_remote_block(job: Job, out: str | None, number: int) -> Outcome:
    """`run_block`, in a process that may not have been set up for it."""
    _limit_for_good(job.driver)
    return run_block(job, out, number)


def one_blas_thread() -> Any:
    """The matrices are small, so BLAS threads would only fight the workers, and change the last bits."""
    import scipy.linalg  # noqa: F401  # its BLAS must be loaded to be limited

    return threadpool_limits(1, "blas")


@cache
def _limit_for_good(driver: str) -> None:
    if driver != this_process():
        one_blas_thread()
