"""A run's Zarr arrays. A block owns whole chunks, and is finished when its `status` chunk exists."""

from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from ddesweep.analysis.opening import FORMAT_VERSION
from ddesweep.job import Job

_ARRAY_OPTIONS: dict[str, Any] = {
    # The checksum exposes a chunk that was cut short.
    "compressors": (BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"), Crc32cCodec()),
    # No folders for chunks: clusters have quotas on the number of files.
    "chunk_key_encoding": {"name": "default", "separator": "."},
    "overwrite": True,
}
_COORDINATE_CHUNK = 2**22


def compressed_size(values: np.ndarray) -> int:
    """The bytes that `values` take as a chunk."""
    files: dict[str, Any] = {}
    if values.ndim:
        zarr.create_array(
            files,
            data=values,
            chunks=values.shape,
            config={"write_empty_chunks": True},
            **_ARRAY_OPTIONS,
        )
    return (
        sum(len(contents) for name, contents in files.items() if name != "zarr.json")
        or values.nbytes
    )


def root_attributes(job: Job) -> dict[str, Any]:
    """The attributes of the store's root."""
    return {
        "ddesweep": {
            "chunks": list(job.blocks.chunks),
            "coordinates": list(coordinates(job)),
            "variables": list(job.variables),
        },
        "format_version": FORMAT_VERSION,
        **job.attributes(),
    }


def coordinates(job: Job) -> dict[str, np.ndarray]:
    """The values along each dimension that has any."""
    used = {name for variable in job.variables.values() for name in variable.dimensions}
    return {job.dimensions[axis]: values for axis, values in job.task.problem.axes.items()} | {
        name: values for name, values in job.task.labels().items() if name in used
    }


def dimensions(job: Job, name: str) -> list[str]:
    """The dimensions of a variable."""
    variable, axes = job.variables[name], list(job.dimensions.values())
    return [*(axes[i] for i in job.axes_of(variable)), *variable.dimensions]


def region(job: Job, name: str, number: int) -> tuple[slice, ...]:
    """The part of a variable that a block covers."""
    block = job.blocks[number]
    return tuple(block[i] for i in job.axes_of(job.variables[name]))


def create_arrays(job: Job, group: zarr.Group) -> None:
    """Writes the coordinates and the empty variables. `status` is last, and marks the end of this."""
    for name, values in coordinates(job).items():
        text = values.dtype == object
        array = group.create_array(
            name,
            shape=values.shape,
            chunks=(min(len(values), _COORDINATE_CHUNK),),
            dtype=str if text else values.dtype,
            fill_value="" if text else np.nan,
            dimension_names=[name],
            **_ARRAY_OPTIONS,
        )
        array[:] = values
    for name, variable in job.variables.items():
        group.create_array(
            name,
            shape=job.shape_over(name, job.blocks.shape),
            chunks=job.shape_over(name, job.blocks.chunks),
            dtype=variable.dtype,
            fill_value=variable.fill,
            dimension_names=dimensions(job, name),
            attributes=variable.attributes,
            **_ARRAY_OPTIONS,
        )


def write_block(job: Job, group: zarr.Group, number: int, chunks: dict[str, np.ndarray]) -> None:
    """Writes a block's chunks in order, so `status` last."""
    for name, values in chunks.items():
        array = group[name]
        assert isinstance(array, zarr.Array)
        # Even a chunk of nothing but NaN is written, so that a missing chunk means damage.
        array.with_config({"write_empty_chunks": True})[region(job, name, number)] = values


def empty_dataset(job: Job) -> xr.Dataset:
    """The same arrays in memory, for a run with no store."""
    variables = {
        name: (
            dimensions(job, name),
            np.full(job.shape_over(name, job.blocks.shape), variable.fill, variable.dtype),
            variable.attributes,
        )
        for name, variable in job.variables.items()
    }
    return xr.Dataset(variables, coordinates(job), root_attributes(job))
