"""Reads a result, or any slice of one, without holding all of it in memory."""

import math
from collections import Counter
from collections.abc import Iterator

import dask
import numpy as np
import xarray as xr
from dask.local import get_sync  # naming it instead would import all of `distributed`

from ddesweep.kernels.errors import MOST_LISTED, InputError, abridged

_VALUES_AT_A_TIME = 2**23


def require_task(dataset: xr.Dataset, *tasks: str) -> None:
    """Refuses the results of any other task."""
    if dataset.attrs.get("task") not in tasks:
        raise InputError(
            f"this needs the results of task={' or '.join(tasks)}, and these are of task={dataset.attrs.get('task')}."
        )


def cut_short(dataset: xr.Dataset, dimension: str, setting: str) -> str:
    """A caution if a list is shorter than the task's `setting` made it, and otherwise no text."""
    kept, whole = dataset.sizes[dimension], dataset.attrs["config"][dataset.attrs["task"]][setting]
    text = f"this slice has {kept} of {whole} places along '{dimension}', so it shows stability only if the rest were empty"
    return text * (kept < whole)


def axes_of(dataset: xr.Dataset) -> list[str]:
    """The grid's axes that `dataset` still has, in their order."""
    return [str(name) for name in dataset["status"].dims]


def with_role(dataset: xr.Dataset, role: str) -> xr.DataArray | None:
    """The variable `reason`, `error` or `evidence`, under whatever name the user's own names left it.

    It is None for a store from a release that did not have it, and for a slice without it.
    """
    return next((array for array in dataset.values() if array.attrs.get("role") == role), None)


def pieces(array: xr.DataArray) -> Iterator[np.ndarray]:
    """The values of `array`, a few chunks at a time."""
    if array.chunks is None or not array.size:
        yield array.values
        return
    chunks = array.data.to_delayed().ravel()
    step = max(1, _VALUES_AT_A_TIME // math.prod(array.data.chunksize))
    for start in range(0, len(chunks), step):
        yield from dask.compute(
            *chunks[start : start + step], scheduler=get_sync, optimize_graph=False
        )


def tally(array: xr.DataArray) -> Counter[int]:
    """How often each value of an integer variable occurs."""
    counts: Counter[int] = Counter()
    for piece in pieces(array):
        # Neighbours mostly agree, so there are far fewer runs than values.
        flat = piece.ravel()
        starts = np.flatnonzero(np.append(True, flat[1:] != flat[:-1])[: len(flat)])
        values, which = np.unique(flat[starts], return_inverse=True)
        found = np.bincount(which, np.diff(starts, append=len(flat)))
        counts.update({int(value): int(each) for value, each in zip(values, found, strict=True)})
    return counts


def per_state(array: xr.DataArray) -> str:
    """A vector over the states, as text. Of many, a few and the range of all."""
    pairs = zip(array["state"].values.ravel(), values := array.values.ravel(), strict=True)
    text = abridged([f"{state}={value:.6g}" for state, value in pairs])
    return text + f", from {values.min():.6g} to {values.max():.6g}" * (len(values) > MOST_LISTED)
