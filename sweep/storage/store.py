"""The life of a store: creating it, refusing another run's, and finding what is left to do."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ddesweep.analysis.opening import locate, read_attributes, zarr_location
from ddesweep.blocks import Blocks
from ddesweep.job import Job
from ddesweep.kernels.errors import IncompleteRunError, StoreError
from ddesweep.kernels.model.syntax import is_name
from ddesweep.storage.arrays import create_arrays, root_attributes, write_block
from ddesweep.storage.chunks import damaged_blocks, finished_blocks, forget_block
from ddesweep.storage.locks import FolderLock

_UNFINISHED_WRITE = ".partial"  # Zarr writes to such a file, and then renames it


def check_destination(job: Job, out: str) -> dict[str, Any] | None:
    """Refuses an `out` that this job may not write. Returns the attributes of a store that is there."""
    filesystem, root = locate(out)
    attributes = read_attributes(out)
    if attributes is None:
        if filesystem.isfile(root) or (
            filesystem.exists(root)
            and not all(
                name.endswith(_UNFINISHED_WRITE) for name in filesystem.ls(root, detail=False)
            )
        ):
            # Another run may have created it since the first look.
            attributes = read_attributes(out)
            if attributes is None:
                raise StoreError(
                    f"out: {out} exists and is not a ddesweep store, so it is left alone. Choose another path."
                )
        else:
            return None
    changes = _changes(attributes["identity"], job)
    if changes and not job.settings.overwrite:
        shown = "".join(f"\n  {change}" for change in changes[:8])
        raise StoreError(
            f"out: {out} holds another run. Choose another path, or add overwrite=true.{shown}"
        )
    return attributes


@contextmanager
def claimed(job: Job, out: str, only: Sequence[int] | None = None) -> Iterator[np.ndarray]:
    """Creates or reopens the store and holds it. Yields the blocks to do: of all, or of `only`."""
    check_destination(job, out)
    filesystem, root = locate(out)
    folder = _folder(out)
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        lock = FolderLock(folder)
    except OSError as error:
        raise StoreError(
            f"out: cannot create {out} ({error.strerror}). Choose another path."
        ) from None
    with lock:
        alone = lock.try_exclusive()
        if not alone:
            lock.share()
        existing = check_destination(job, out)
        fresh = existing is None or job.settings.overwrite
        if fresh or not filesystem.exists(f"{root}/status/zarr.json"):
            if not alone:
                raise StoreError(
                    f"out: another run is writing {out}. Wait for it, or choose another path."
                )
            _create(job, out, existing)
        if alone and folder:
            for leftover in [
                *folder.glob(f"zarr.*{_UNFINISHED_WRITE}"),
                *folder.glob(f"*/*{_UNFINISHED_WRITE}"),
            ]:
                leftover.unlink()
        lock.share()

        missing = _missing(job, out, only)
        for number in missing[finished_blocks(out, job.blocks)[missing]].tolist():
            forget_block(out, job.blocks, number)
        yield missing


def missing_blocks(job: Job, out: str) -> np.ndarray:
    """The blocks that a run would compute. It changes nothing."""
    filesystem, root = locate(out)
    resumed = check_destination(job, out) is not None and not job.settings.overwrite
    return (
        _missing(job, out, None)
        if resumed and filesystem.exists(f"{root}/status/zarr.json")
        else np.arange(len(job.blocks))
    )


def _missing(job: Job, out: str, only: Sequence[int] | None) -> np.ndarray:
    """The store's own blocks replace the job's, since `block_size` is no part of what a run is."""
    attributes: Any = read_attributes(out)
    job.blocks = Blocks(job.blocks.shape, tuple(attributes["ddesweep"]["chunks"]))
    numbers = (
        np.arange(len(job.blocks))
        if only is None
        else np.intersect1d(np.arange(len(job.blocks)), only).astype(int)
    )
    finished = finished_blocks(out, job.blocks)[numbers]
    return np.union1d(
        numbers[~finished], np.array(damaged_blocks(out, job.blocks, numbers[finished]), int)
    )


def save_block(job: Job, out: str, number: int, chunks: dict[str, np.ndarray]) -> None:
    """Writes a block, unless the store has become another run's since the block was begun."""
    with FolderLock(_folder(out)) as lock:
        lock.share()
        group = zarr.open_group(zarr_location(out), mode="r+", use_consolidated=False)
        stored: Any = group.attrs
        if (
            _changes(stored["identity"], job)
            or tuple(stored["ddesweep"]["chunks"]) != job.blocks.chunks
        ):
            raise IncompleteRunError(f"{out} was overwritten by another run.")
        write_block(job, group, number, chunks)


def _folder(out: str) -> Path | None:
    filesystem, root = locate(out)
    return Path(root) if "file" in filesystem.protocol else None


def _create(job: Job, out: str, existing: dict[str, Any] | None) -> None:
    """Killed at any moment, this leaves a store that is still known as ours, with no `status`."""
    filesystem, root = locate(out)
    try:
        if existing is not None:
            # Only our own arrays go: a user's notes in the folder stay.
            for name in (
                "status/zarr.json",
                *existing["ddesweep"]["variables"],
                *existing["ddesweep"]["coordinates"],
            ):
                ours = name == "status/zarr.json" or is_name(name)
                if ours and filesystem.exists(f"{root}/{name}"):
                    filesystem.rm(f"{root}/{name}", recursive=True)
        group = zarr.open_group(
            zarr_location(out), mode="a", attributes=root_attributes(job), use_consolidated=False
        )
        if existing is not None:
            group.attrs.put(root_attributes(job))
        create_arrays(job, group)
    except OSError as error:
        raise IncompleteRunError(
            f"cannot write {out} ({error.strerror or error}). Mend that, and run the same command again."
        ) from None


def _changes(identity: dict[str, Any], job: Job) -> list[str]:
    """How the job differs from the run that made a store."""
    system, model = job.task.system, identity["model"]
    # Version 0.1 also recorded a formula for the history of each state of memory(…).
    derived = system.states[system.own_states :]
    history = {state: text for state, text in model["history"].items() if state not in derived}
    stored = identity | {"model": model | {"history": history}}
    return list(_differences(stored, json.loads(json.dumps(job.identity()))))


def _differences(stored: Any, asked: Any, place: str = "") -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(asked, dict):
        for key in stored | asked:
            yield from _differences(
                stored.get(key), asked.get(key), f"{place}.{key}" if place else key
            )
    elif stored != asked:
        there, here = (
            "nothing" if value is None else f"{value!s:.100}" for value in (stored, asked)
        )
        yield f"{place}: the store has {there}; this run has {here}"
