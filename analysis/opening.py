"""Opens results: a run's store, a copy of one in Zarr, or a netCDF file. Nothing here imports JAX."""

from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from zarr.storage import LocalStore

import ddesweep.analysis.accessor  # noqa: F401  # whoever has a result has `result.dde`
from ddesweep.analysis.store.attributes import with_attributes
from ddesweep.analysis.store.chunks import CheckedFolder, lost_blocks, lost_coordinates
from ddesweep.analysis.store.layout import FORMAT_VERSION, REASON, STATUS, Variable
from ddesweep.analysis.store.metadata import is_begun, is_copy, is_result, read_attributes
from ddesweep.analysis.store.netcdf import open_netcdf
from ddesweep.analysis.store.places import Place, absolute, locate
from ddesweep.kernels.errors import DamagedStoreError, StoreError, warn

__all__ = ["FORMAT_VERSION", "open_store"]

# Zarr takes only chunks of one size. In one piece, a small result can be sliced anyhow and saved.
_ONE_PIECE_BYTES = 2**25


def open_store(path: Place) -> xr.Dataset:
    """Opens a result lazily. In one that is partly computed, the rest has the status `pending`."""
    filesystem, root = locate(path)
    dataset = open_netcdf(path) if filesystem.isfile(root) else _open_zarr(path)
    if dataset is None or not is_result(dataset.attrs, path):
        problem = "is not a ddesweep store" if filesystem.exists(root) else "does not exist"
        raise StoreError(f"{path} {problem}. Give the 'out' of a run.")
    small = dataset.nbytes < _ONE_PIECE_BYTES
    lazy = {
        name: array.variable.chunk(-1 if small else array.encoding.get("preferred_chunks", "auto"))
        for name, array in dataset.items()
    }
    # The codecs of one format would be refused by another.
    result = with_attributes(dataset.assign(lazy).drop_encoding(), dataset.attrs)
    result.set_close(dataset.close)
    return result


def _open_zarr(path: Place) -> xr.Dataset | None:
    if (attributes := read_attributes(path)) is None:
        return None
    copied = is_copy(path, attributes)
    if not copied and not is_begun(path):
        raise StoreError(f"{path} holds no results yet. Run the command that began it again.")
    where = absolute(path)
    # xarray would turn a Path into text, which Zarr may cut at a ; or #.
    folder = LocalStore if copied else CheckedFolder
    store: Any = folder(where, read_only=True) if isinstance(where, Path) else where
    if copied:
        return xr.open_zarr(store, consolidated=False, chunks=None)
    if names := lost_coordinates(path, attributes):
        raise DamagedStoreError(
            f"{path} has lost the values of '{names[0]}'. Run the sweep again to mend it."
        )
    lost = lost_blocks(path, attributes)
    dataset = xr.open_zarr(store, consolidated=False, chunks=None)
    if lost.any():
        warn(
            f"{lost.sum():,} blocks of {path} have lost data, and are shown as pending. Run the sweep again to mend them"
        )
        lengths = dict(zip(dataset["status"].dims, attributes["ddesweep"]["chunks"], strict=True))
        for name, array in dataset.items():
            if lengths.keys() <= set(array.dims):
                is_coded = name == "status" or array.attrs.get("role") == REASON.role
                fill = (STATUS if is_coded else Variable("", array.dtype.name)).fill
                dataset[name] = _blanked(array.variable, lost, lengths, fill)
    return dataset


def _blanked(
    variable: xr.Variable, lost: np.ndarray, lengths: dict[Any, int], fill: Any
) -> xr.Variable:
    """With `fill` in the `lost` blocks, which have those `lengths`."""

    def masked(values: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        return np.full_like(values, fill) if lost[block_id[: lost.ndim]] else values

    lazy = dask.array.asarray(variable.chunk(lengths).data)
    return variable.copy(data=lazy.map_blocks(masked, meta=np.empty((0,) * lazy.ndim, lazy.dtype)))
