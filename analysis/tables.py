"""Crossings, curves, branches, multipliers and special points as tables."""

import itertools
import os
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from ddesweep.analysis.presenting import presented
from ddesweep.analysis.reading import axes_of, with_role
from ddesweep.analysis.store.places import writing
from ddesweep.kernels.errors import InputError

WITH_TABLES = "crossings, curves, branches, floquet or attractors"
_CELLS_AT_A_TIME = 2**20


def table(dataset: xr.Dataset, special: bool = False) -> pd.DataFrame:
    """A row for each crossing, each point of a curve, a branch or a floquet grid, each attractor, or each `special` point.

    A complex value takes two columns, a vector one for each entry, and a code is given by its name.
    """
    return pd.concat(_parts(dataset, special), ignore_index=True)


def to_csv(dataset: xr.Dataset, path: str | os.PathLike[str], special: bool = False) -> None:
    """Writes `table` a part at a time."""
    parts = _parts(dataset, special)
    first = next(parts)
    with writing(path) as file:
        for part in itertools.chain([first], parts):
            file.write(part.to_csv(index=False, header=part is first).encode())


def _parts(dataset: xr.Dataset, special: bool) -> Iterator[pd.DataFrame]:
    presenter, dataset = presented(dataset)
    if (rows := presenter.rows(dataset, special)) is None:
        raise InputError(
            f"this needs the results of task={'curves or branches' if special else WITH_TABLES}, "
            f"and these are of task={dataset.attrs['task']}."
        )
    (row, mark, leading, left_out), axes = rows, axes_of(dataset)
    if mark not in dataset or (row and row not in dataset[mark].dims):
        raise InputError(
            f"a table needs '{mark}' along '{row}', which this slice lacks. Keep it, as with isel({row}=[0])."
        )
    listed = (str(name) for name in dataset.data_vars if not row or row in dataset[name].dims)
    # Columns that a release adds go last, where they move no other.
    added = (with_role(dataset, role) for role in ("reason", "evidence"))
    last = ["status", *(str(array.name) for array in added if array is not None)]
    names = sorted(
        set(listed) - {*left_out, *last},
        key=lambda name: ([*leading, name].index(name), name),
    )
    labels = [name for name in dataset[mark].dims if name in dataset.coords]
    length = dataset.sizes[axes[0]] if axes else 1
    step = max(1, _CELLS_AT_A_TIME * length // max(1, dataset[mark].size))
    for start in range(0, length, step):
        part = (
            dataset[[*names, *last]]
            .isel({axis: slice(start, start + step) for axis in axes[:1]})
            .compute()
        )
        used, columns = part[mark] >= 0, {}
        for name in (*labels, *names, *last):
            for heading, array in _columns(str(name), part[name], used):
                columns[heading] = array.broadcast_like(used).values[used.values]
        yield pd.DataFrame(columns)


def _columns(
    name: str, array: xr.DataArray, used: xr.DataArray
) -> Iterator[tuple[str, xr.DataArray]]:
    """One variable as real numbers or words, with no dimension that `used` lacks."""
    if further := [dimension for dimension in array.dims if dimension not in used.dims]:
        for i, label in enumerate(array[further[0]].values):
            yield from _columns(f"{name}_{label}", array.isel({further[0]: i}), used)
    elif array.dtype.kind == "c":
        yield from ((f"{name}_real", array.real), (f"{name}_imag", array.imag))
    elif "flag_meanings" in array.attrs:
        words = np.array([*array.attrs["flag_meanings"].split(), ""], object)  # the last is for -1
        yield name, array.copy(data=words[array.values])
    else:
        yield name, array
