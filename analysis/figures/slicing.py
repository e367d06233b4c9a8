"""Cuts a result down to what one figure can show, before any of it is read."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ddesweep.analysis.reading import axes_of
from ddesweep.kernels.errors import InputError, suggest
from ddesweep.kernels.model.syntax import normal_name

MAX_PANELS = 12


def sliced(dataset: xr.Dataset, slices: Mapping[str, Any]) -> xr.Dataset:
    """The nearest grid values to `slices`, with every axis of length one dropped. `state` picks states by name."""
    axes = axes_of(dataset)
    for written, wanted in slices.items():
        name = normal_name(written)
        name = f"{name}_axis" if f"{name}_axis" in axes else name
        if name == "state" and name in dataset.dims:
            dataset = _with_states(dataset, wanted)
            continue
        if name not in axes:
            raise InputError(f"the results have no axis '{written}'. {suggest(name, axes)}")
        try:
            values = np.atleast_1d(np.asarray(wanted, float))
        except ValueError:
            raise InputError(f"{written}: expected numbers, found {wanted!r:.60}.") from None
        grid = dataset[name].values
        low, high = grid.min(), grid.max()
        slack = max((high - low) / max(1, len(grid) - 1) / 2, 1e-6 * abs(high))
        if not np.all((values >= low - slack) & (values <= high + slack)):
            raise InputError(
                f"{written}: the axis runs from {low:g} to {high:g}. Pick a value in that range."
            )
        dataset = dataset.isel({name: [int(np.abs(grid - value).argmin()) for value in values]})
    return dataset.squeeze([axis for axis in axes if dataset.sizes[axis] == 1])


def _with_states(dataset: xr.Dataset, wanted: Any) -> xr.Dataset:
    states = list(dataset["state"].values)
    names = [normal_name(str(name)) for name in np.atleast_1d(wanted)]
    for name in set(names) - set(states):
        raise InputError(f"the results have no state '{name}'. {suggest(name, states)}")
    return dataset.isel(state=[states.index(name) for name in names])


def thinned(dataset: xr.Dataset, limit: int) -> xr.Dataset:
    """In ascending order, with at most `limit` evenly spread values on each axis."""
    for axis in axes_of(dataset):
        _, order = np.unique(dataset[axis].values, return_index=True)
        order = order[np.linspace(0, len(order) - 1, min(limit, len(order))).round().astype(int)]
        if not np.array_equal(order, np.arange(dataset.sizes[axis])):
            dataset = dataset.isel({axis: order})
    return dataset


def facets(dataset: xr.Dataset, kept: int) -> list[xr.Dataset]:
    """One Dataset for each panel: its `kept` longest axes, at values of the next longest.

    Any further axis is held at its first value, which the panel's title shows.
    """
    rest = sorted(axes_of(dataset), key=lambda axis: -dataset.sizes[axis])[kept:]
    if not rest:
        return [dataset]
    dataset = dataset.isel(dict.fromkeys(rest[1:], 0))
    length = dataset.sizes[rest[0]]
    return [
        dataset.isel({rest[0]: round(i)})
        for i in np.linspace(0, length - 1, min(MAX_PANELS, length))
    ]
