"""Names a kernel by all that its machine code depends on, without tracing it where that can be done."""

import dataclasses
import hashlib
import os
import platform
import sys
from contextlib import suppress
from enum import Enum
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np

from ddesweep.kernels.model.data import Data

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype, Enum)
_OF_THE_PROCESSOR = (
    "vendor_id",
    "cpu family",
    "model",
    "flags",
    "Features",
    "CPU ",
    "cpu\t",
    "isa",
)
_VARIABLES = ("XLA_FLAGS", "PJRT_NPROC", "NPROC")


class _OpaqueError(Exception):
    """Only a trace can tell what it computes."""


def _source() -> str | None:
    """Of all the kernels' files; None where those cannot be read."""
    digest, root = hashlib.sha256(), Path(__file__).parents[1]
    try:
        for path in (paths := sorted(root.rglob("*.py"))):
            digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


_SOURCE = _source()  # now, since the files may be replaced while this runs


@cache
def _machine() -> str:
    features = [name for name, has in np._core._multiarray_umath.__cpu_features__.items() if has]  # type: ignore[attr-defined]
    with suppress(OSError), Path("/proc/cpuinfo").open(encoding="utf-8", errors="replace") as lines:
        while (line := lines.readline()).strip():
            features += [line] * line.startswith(_OF_THE_PROCESSOR)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return repr((sys.platform, platform.machine(), features, cores, versions))


def key_of(*parts: Any) -> str | None:
    """None if one of the `parts` is, or holds, a function that is not our own."""
    settings = {name: each for name, each in jax.config.values.items() if isinstance(each, _PLAIN)}
    variables = [os.environ.get(name) for name in _VARIABLES]
    try:
        return _SOURCE and _digest((_SOURCE, _machine(), repr(settings), variables, parts), {})
    except (_OpaqueError, RecursionError):
        return None


def _digest(part: Any, known: dict[int, tuple[Any, str]]) -> str:
    """`known` spares an expression's shared parts a second visit, and keeps their ids from being reused."""
    if isinstance(part, _PLAIN):
        return f"{type(part).__name__} {part!r}"
    if id(part) not in known:
        pieces = [_digest(each, known) for each in _contents(part)]
        text = repr((type(part).__module__, type(part).__qualname__, pieces))
        known[id(part)] = part, hashlib.sha256(text.encode()).hexdigest()
    return known[id(part)][1]


def _contents(part: Any) -> Any:
    if isinstance(part, tuple | list):
        return part
    if isinstance(part, frozenset):
        return sorted(_digest(each, {}) for each in part)
    if isinstance(part, partial):
        return part.func, part.args, sorted(part.keywords.items())
    if isinstance(part, Data):
        return (part.values,)
    if isinstance(part, np.ndarray) and part.dtype != object:
        return part.dtype, part.shape, hashlib.sha256(part.tobytes()).digest()
    if isinstance(part, FunctionType) and part.__module__.startswith("ddesweep.kernels."):
        if "<" not in part.__qualname__:  # so it has no closure
            return part.__module__, part.__qualname__
    elif dataclasses.is_dataclass(part) and not getattr(part, "is_opaque", False):
        return [getattr(part, field.name) for field in dataclasses.fields(part) if field.compare]
    raise _OpaqueError
