"""Which device a block runs on."""

import os
import queue
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

from ddesweep.kernels.batching.lanes import Tree
from ddesweep.kernels.errors import InputError

_FIRST_USE = threading.Lock()
_IS_PLAIN = ContextVar("is_plain", default=False)


def gpus(wanted: str) -> list[Any]:
    """The GPUs that `device=wanted` uses on this machine."""
    try:
        found = [] if wanted == "cpu" else jax.local_devices(backend="gpu")
    except RuntimeError:
        found = []
    if wanted == "gpu" and not found:
        raise InputError(
            "device=gpu, but JAX finds no GPU here. Install ddesweep[cuda] on a machine with one, or use device=cpu."
        )
    return list(found)


@cache
def _idle_gpus(wanted: str) -> "queue.SimpleQueue[Any] | None":
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for gpu in gpus(wanted):
        idle.put(gpu)
    return None if idle.empty() else idle


@contextmanager
def using(wanted: str) -> Iterator[None]:
    """Sends this thread's kernels to the CPU, or to a GPU that it has to itself."""
    with _FIRST_USE:
        idle = _idle_gpus(wanted)
    device = idle.get() if idle else jax.local_devices(backend="cpu")[0]
    try:
        with jax.default_device(device):
            yield
    finally:
        if idle:
            idle.put(device)


@contextmanager
def plainly() -> Iterator[None]:
    """Send this thread's kernels to the CPU, and have XLA compile them in place of our own compiler."""
    before = _IS_PLAIN.set(True)
    try:
        with using("cpu"):
            yield
    finally:
        _IS_PLAIN.reset(before)


def keep_off_accelerators(wanted: str) -> None:
    """With `device=cpu`, JAX then starts none in this process. It would claim most of a GPU's memory."""
    if wanted == "cpu":
        jax.config.update("jax_platforms", "cpu")


@contextmanager
def confined(wanted: str) -> Iterator[None]:
    """`keep_off_accelerators` for one run. Afterwards the caller's own JAX can have them."""
    before = jax.config.jax_platforms  # type: ignore[attr-defined]
    keep_off_accelerators(wanted)
    try:
        yield
    finally:
        if wanted == "cpu" and before != "cpu":
            jax.config.update("jax_platforms", before)
            if find_spec("jax_plugins"):
                from jax.extend import backend

                if list(backend.backends()) == ["cpu"]:
                    backend.clear_backends()


def current() -> Any:
    """The device that this thread's kernels run on."""
    device = jax.default_device.value
    return device if hasattr(device, "platform") else jax.local_devices(backend=device)[0]


def may_fuse() -> bool:
    """Whether this thread's kernels may be compiled by `fusion`, in place of XLA."""
    is_off = _IS_PLAIN.get() or os.environ.get("DDESWEEP_FUSE") == "off"
    return gpu_memory() is None and not is_off


def gpu_memory() -> int | None:
    """The bytes that the current device may use, if it is a GPU."""
    device = current()
    return (
        None
        if device.platform == "cpu"
        else int((device.memory_stats() or {}).get("bytes_limit", 2**32))
    )


def zeros(shape: tuple[int, ...]) -> jax.Array:
    """In float64. They are made on the device, and stay with the kernels."""
    with jax.enable_x64(True):
        return jax.numpy.zeros(shape) if gpu_memory() else jax.device_put(np.zeros(shape))


def on_host(tree: Tree) -> Tree:
    """A copy that NumPy may change."""
    return jax.tree.map(np.array, tree)
