"""Opens stores. Nothing here imports JAX."""

import json
import os
from pathlib import Path
from typing import Any

import fsspec
import xarray as xr
from zarr.storage import LocalStore

import ddesweep.analysis.accessor  # noqa: F401  # whoever has a result has `result.dde`
from ddesweep.kernels.errors import StoreError

FORMAT_VERSION = 1


def locate(path: str | os.PathLike[str]) -> tuple[Any, str]:
    """The fsspec file system of a path or URL, and the path within it."""
    text = os.fspath(path)
    if "://" not in text:
        return fsspec.filesystem("file"), str(Path(text).expanduser().absolute())
    try:
        filesystem, root = fsspec.url_to_fs(text)
    except (ImportError, ValueError) as error:
        raise StoreError(f"{text}: {error}.") from None
    filesystem.invalidate_cache()
    return filesystem, root.rstrip("/")


def zarr_location(path: str | os.PathLike[str]) -> str | Path:
    """`path` as Zarr wants it: a `Path` is never taken for a URL, whatever is in its name."""
    return os.fspath(path) if "://" in os.fspath(path) else Path(locate(path)[1])


def beside(store: str, ending: str) -> str:
    """The path of a file that goes with a store: next to it, or here if the store is remote."""
    local = Path(store).name if "://" in store else store.rstrip("/")
    return local.removesuffix(".zarr") + ending


def read_attributes(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """The root attributes of a ddesweep store, or None if `path` is not one."""
    filesystem, root = locate(path)
    try:
        attributes = json.loads(filesystem.cat_file(f"{root}/zarr.json"))["attributes"]
        if "ddesweep" not in attributes:
            return None
        version = int(attributes["format_version"])
    except (
        FileNotFoundError,
        NotADirectoryError,
        IsADirectoryError,
        ValueError,
        KeyError,
        TypeError,
    ):
        return None
    except OSError as error:
        raise StoreError(f"{path}: cannot read it ({error}).") from None
    if version > FORMAT_VERSION:
        raise StoreError(
            f"{path} has format {version}, and this ddesweep reads up to {FORMAT_VERSION}. Upgrade ddesweep."
        )
    return dict(attributes)


def open_store(path: str | os.PathLike[str]) -> xr.Dataset:
    """Opens a store lazily. In one that is partly computed, the rest has the status `pending`."""
    filesystem, root = locate(path)
    if read_attributes(path) is None:
        problem = "is not a ddesweep store" if filesystem.exists(root) else "does not exist"
        raise StoreError(f"{path} {problem}. Give the 'out' of a run.")
    if not filesystem.exists(f"{root}/status/zarr.json"):
        raise StoreError(f"{path} holds no results yet. Run the command that began it again.")
    location = zarr_location(path)
    # xarray would turn a Path into text, which Zarr may cut at a ; or #.
    store: Any = LocalStore(location, read_only=True) if isinstance(location, Path) else location
    return xr.open_zarr(store, consolidated=False)
