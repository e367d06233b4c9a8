"""Reads and writes at places that may be known only at run time. None can fall outside its array."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from ddesweep.kernels.batching.fusion.arithmetic import binary, chosen, clamped, converted
from ddesweep.kernels.batching.fusion.code import (
    INDEX,
    REAL,
    Code,
    Number,
    UnfusableError,
    Value,
    cells,
    scalar_type,
)


@dataclass(frozen=True)
class Buffer:
    """One lane's part of a large array of floats, which stays in memory and is changed in place."""

    addresses: list[str]  # for each slot
    shape: tuple[int, ...]
    latest: list[object]  # the one `version` that the memory holds
    version: object = None

    def require_latest(self) -> None:
        """To JAX an array that has been written over is still there, but here it is not."""
        if self.version is not self.latest[0]:
            raise UnfusableError("a buffer is used after it was changed")

    def require_same(self, later: object) -> None:
        """`later` must be this one's memory, as it is now."""
        if not isinstance(later, Buffer) or later.latest is not self.latest:
            raise UnfusableError("a buffer is replaced")
        later.require_latest()

    def renewed(self) -> "Buffer":
        """The version that follows, from now on the only one."""
        self.latest[0] = object()
        return replace(self, version=self.latest[0])


class _Window(NamedTuple):
    """A box within an array. Places count through the array as if it were flat."""

    first: Number  # the place of its corner, moved so that all of it is inside
    firsts: Callable[[], Iterator[int]]  # all that this can be
    fits: Number  # it did not have to be moved
    offsets: list[int]  # of its cells


def _window(
    code: Code, shape: Sequence[int], starts: Sequence[Number], box: Sequence[int]
) -> _Window:
    first, fits, choices = INDEX.type(0), np.True_, []
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    for length, stride, start, size in zip(shape, strides, starts, box, strict=True):
        inside = clamped(code, start, 0, length - size)
        if inside is not start:
            fits = binary(code, "and", fits, binary(code, "eq", inside, start))
        step = binary(code, "mul", converted(code, inside, INDEX), INDEX.type(stride))
        first = binary(code, "add", first, step)
        is_known = not isinstance(inside, Value)
        choices.append([int(step)] if is_known else range(0, (length - size + 1) * stride, stride))
    offsets = [sum(map(int.__mul__, cell, strides)) for cell in np.ndindex(*box)]
    return _Window(first, lambda: map(sum, itertools.product(*choices)), fits, offsets)


def _addresses(code: Code, origins: Sequence[str], first: Number, kind: str) -> list[str]:
    return [
        code.once(f"getelementptr {kind}, ptr {origin}, {place}").name
        for origin, place in zip(origins, code.split(first), strict=True)
    ]


def _loaded(code: Code, origins: Sequence[str], dtype: np.dtype, window: _Window) -> list[Number]:
    kind, (first, shift) = (
        scalar_type(dtype),
        getattr(window.first, "parts", None) or (window.first, 0),
    )
    corners, numbers = _addresses(code, origins, first, kind), []
    for offset in window.offsets:
        places = [
            code.once(f"getelementptr {kind}, ptr {at}, i32 {shift + offset}") for at in corners
        ]
        numbers.append(
            code.gathered([code.anew(f"load {kind}, ptr {at.name}") for at in places], dtype)
        )
    return numbers


def _read(code: Code, array: np.ndarray | Buffer, window: _Window) -> list[Number]:
    if isinstance(array, Buffer):
        array.require_latest()
        return _loaded(code, array.addresses, REAL, window)
    flat = array.ravel()
    if isinstance(window.first, Value) and (table := code.table(flat)):
        return _loaded(code, [table] * code.width, flat[0].dtype, window)
    numbers: list[Number] = []
    for first in window.firsts():
        own = [flat[first + offset] for offset in window.offsets]
        is_here = binary(code, "eq", window.first, INDEX.type(first))
        numbers = [chosen(code, is_here, *pair) for pair in zip(own, numbers or own, strict=True)]
    return numbers


def _written(
    code: Code, array: Any, window: _Window, numbers: Iterable[Number], combine: Callable | None
) -> Any:
    """`array` with the `numbers` in a `window` that fits, or with what `combine` makes of them and the old ones."""
    numbers = list(map(combine, _read(code, array, window), numbers) if combine else numbers)
    if not isinstance(array, Buffer):
        flat = array.flatten()
        for first in window.firsts():
            is_here = binary(code, "eq", window.first, INDEX.type(first))
            is_here = binary(code, "and", is_here, window.fits)
            for offset, number in zip(window.offsets, numbers, strict=True):
                flat[first + offset] = chosen(code, is_here, number, flat[first + offset])
        return flat.reshape(array.shape)
    array.require_latest()
    writes = binary(code, "and", code.mask, window.fits)
    with code.only(writes):
        corners = _addresses(code, array.addresses, window.first, "double")
        for slot, (corner, holds) in enumerate(zip(corners, code.split(writes), strict=True)):
            with code.provided(holds):
                for offset, number in zip(window.offsets, numbers, strict=True):
                    place = code.once(f"getelementptr double, ptr {corner}, i32 {offset}").name
                    entry = code.once(f"extractelement {code.typed(number)}, i32 {slot}").name
                    code.lines.append(f"store double {entry}, ptr {place}")
    return array.renewed()


def _starts(
    indices: np.ndarray, rank: int, axes: Sequence[int], own: Sequence[int], theirs: Sequence[int]
) -> Iterator[list[Number]]:
    """For each row of `indices`, the corner that it names along `axes`. The array's axes `own` go with `theirs`."""
    for row in np.ndindex(indices.shape[:-1]):
        given = dict(zip(axes, indices[row], strict=True))
        given |= {axis: INDEX.type(row[other]) for axis, other in zip(own, theirs, strict=True)}
        yield [given.get(axis, INDEX.type(0)) for axis in range(rank)]


def gather(code: Code, settings: dict[str, Any], array: Any, indices: np.ndarray) -> np.ndarray:
    """As `lax.gather`."""
    axes, box, numbers = settings["dimension_numbers"], settings["slice_sizes"], []
    batches = axes.operand_batching_dims, axes.start_indices_batching_dims
    for starts in _starts(indices, len(box), axes.start_index_map, *batches):
        own = _read(code, array, window := _window(code, array.shape, starts, box))
        if settings["mode"] == GatherScatterMode.FILL_OR_DROP:
            own = [
                chosen(code, window.fits, each, each.dtype.type(settings["fill_value"]))
                for each in own
            ]
        numbers += own
    gone = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
    kept = [size for axis, size in enumerate(box) if axis not in gone]
    result = cells(numbers, (*indices.shape[:-1], *kept))
    return np.moveaxis(result, range(-len(kept), 0), axes.offset_dims)


def scatter(
    code: Code,
    settings: dict[str, Any],
    combine: Callable | None,
    array: Any,
    *operands: np.ndarray,
) -> Any:
    """As `lax.scatter`, or with `combine` as its relatives."""
    (indices, updates), axes, rank = operands, settings["dimension_numbers"], len(array.shape)
    count = len(axes.update_window_dims)
    updates = np.moveaxis(updates, axes.update_window_dims, range(-count, 0))
    sizes = iter(updates.shape[updates.ndim - count :])
    gone = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    box = [1 if axis in gone else next(sizes) for axis in range(rank)]
    batches = axes.operand_batching_dims, axes.scatter_indices_batching_dims
    corners = _starts(indices, rank, axes.scatter_dims_to_operand_dims, *batches)
    for starts, numbers in zip(corners, updates.reshape(-1, math.prod(box)), strict=True):
        window = _window(code, array.shape, starts, box)
        if settings["mode"] == GatherScatterMode.CLIP:
            window = window._replace(fits=np.True_)
        array = _written(code, array, window, numbers, combine)
    return array


def dynamic_slice(code: Code, box: Sequence[int], array: Any, *starts: np.ndarray) -> np.ndarray:
    """As `lax.dynamic_slice`."""
    window = _window(code, array.shape, [start[()] for start in starts], box)
    return cells(_read(code, array, window), box)


def dynamic_update(code: Code, array: Any, update: np.ndarray, *starts: np.ndarray) -> Any:
    """As `lax.dynamic_update_slice`."""
    window = _window(code, array.shape, [start[()] for start in starts], update.shape)
    return _written(code, array, window._replace(fits=np.True_), update.flat, None)
