"""What a result holds, and how it is cut into chunks. A block owns whole chunks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cache, cached_property, partial
from importlib.metadata import version
from typing import Any, TypeVar

import numpy as np

from ddesweep.analysis.store.attributes import escaped
from ddesweep.analysis.store.blocks import Block, Blocks
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Status

FORMAT_VERSION = 1
_version = cache(version)  # each search reads the disk
_LIBRARIES = ("ddesweep", "jax", "numpy", "scipy", "zarr", "xarray", "dask")

Item = TypeVar("Item")


@dataclass(frozen=True)
class Variable:
    """One array of the result: over the grid's axes, then over its own `dimensions`."""

    meaning: str
    dtype: str = "float64"
    dimensions: Mapping[str, int] = field(default_factory=dict)
    axes: tuple[str, ...] | None = None  # if it depends on only some of the axes
    codes: type[IntEnum] | None = None
    padded: bool = False  # a list of varying length, most of which may be fill
    # The usual name of a variable that is newer than users' own names, and so gives way to them.
    role: str = ""

    @property
    def point_bytes(self) -> int:
        """Its size at one point."""
        return np.dtype(self.dtype).itemsize * math.prod(self.dimensions.values())

    @property
    def fill(self) -> Any:
        """What it holds where there is no answer."""
        if self.codes in (Status, Reason):
            return int(Status.PENDING)
        return {"f": np.nan, "c": complex(np.nan, np.nan), "i": -1, "b": False}[
            np.dtype(self.dtype).kind
        ]

    @property
    def attributes(self) -> dict[str, Any]:
        """Its attributes, in the CF convention."""
        described = {"long_name": self.meaning} | ({"role": self.role} if self.role else {})
        if self.codes is None:
            return described
        return {
            **described,
            "flag_values": [int(code) for code in self.codes],
            "flag_meanings": " ".join(code.name.lower() for code in self.codes),
        }


def in_lists(**room: int) -> Callable[..., Variable]:
    """Makes variables that hold a padded list at each point, as in `in_lists(peak=32)("maxima")`."""
    return partial(Variable, dimensions=room, padded=True)


STATUS = Variable("whether the point has a checked answer", "int8", codes=Status)
REASON = Variable("which check the point failed", "int8", codes=Reason, role="reason")


@dataclass(frozen=True)
class Layout:
    """All that storage knows of a run."""

    blocks: Blocks
    axes: Mapping[str, np.ndarray]
    labels: Mapping[str, np.ndarray]  # of the variables' own dimensions
    variables: Mapping[str, Variable]  # with `status` last
    config: dict[str, Any]  # resolved: as a run file it gives these results again
    identity: dict[str, Any]  # what a run must match to resume the store
    defaulted: frozenset[str]  # the task's settings that were left at their defaults

    @cached_property
    def _own_dimensions(self) -> set[str]:
        return {name for variable in self.variables.values() for name in variable.dimensions}

    @cached_property
    def axis_names(self) -> list[str]:
        """Each axis's own name, or with `_axis` added if a result has that name."""
        taken = {*self.variables, *self._own_dimensions}
        return [f"{axis}_axis" if axis in taken else axis for axis in self.axes]

    def coordinates(self) -> dict[str, np.ndarray]:
        """The values along each dimension that has any."""
        used = {name: self.labels[name] for name in self.labels if name in self._own_dimensions}
        return dict(zip(self.axis_names, self.axes.values(), strict=True)) | used

    def of_axes(self, name: str, items: Sequence[Item]) -> tuple[Item, ...]:
        """Of one item for each axis, those for the axes that a variable has."""
        axes, pairs = self.variables[name].axes, zip(self.axes, items, strict=True)
        return tuple(item for axis, item in pairs if axes is None or axis in axes)

    def dimensions(self, name: str) -> list[str]:
        """The dimensions of a variable."""
        return [*self.of_axes(name, self.axis_names), *self.variables[name].dimensions]

    def shape_over(self, name: str, lengths: tuple[int, ...]) -> tuple[int, ...]:
        """A variable's shape on a part of the grid with these lengths."""
        return (*self.of_axes(name, lengths), *self.variables[name].dimensions.values())

    def region(self, name: str, number: int) -> Block:
        """The part of a variable that a block covers."""
        return self.of_axes(name, self.blocks[number])

    def owned(self, number: int) -> list[str]:
        """The variables that a block writes. Of the blocks that share a chunk, the first owns it."""
        at = self.blocks.position(number)
        return [name for name in self.variables if sum(self.of_axes(name, at)) == sum(at)]

    def is_shared(self, name: str) -> bool:
        """Whether several blocks have the same chunk of a variable, which lacks some of the axes."""
        return math.prod(self.of_axes(name, self.blocks.counts)) < len(self.blocks)

    def bytes_of(self, name: str) -> int:
        """A whole variable's size, uncompressed."""
        return self.variables[name].point_bytes * math.prod(self.of_axes(name, self.blocks.shape))

    def attributes(self) -> dict[str, Any]:
        """The attributes of the store's root."""
        names = {"coordinates": list(self.coordinates()), "variables": list(self.variables)}
        return {
            "ddesweep": {"chunks": list(self.blocks.chunks), **names},
            "format_version": FORMAT_VERSION,
            "task": self.config["task"],
            "axes": self.axis_names,
            "model": self.config["model"],
            "config": escaped(self.config),
            "identity": self.identity,
            "versions": {name: _version(name) for name in _LIBRARIES},
        }

    def as_stored(self, attributes: Mapping[str, Any]) -> "Layout":
        """With a store's own blocks and variables, which are no part of what a run is."""
        stored = attributes["ddesweep"]
        kept = {name: each for name, each in self.variables.items() if name in stored["variables"]}
        return replace(
            self, blocks=Blocks(self.blocks.shape, tuple(stored["chunks"])), variables=kept
        )
