"""JAX's operations on small arrays. Each is an array of objects here, so moving its cells costs nothing at run time."""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np

from ddesweep.kernels.batching.fusion import indexing
from ddesweep.kernels.batching.fusion.arithmetic import applied, binary, chosen, converted
from ddesweep.kernels.batching.fusion.code import Code, Number, UnfusableError, cells

_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_IDENTITIES = {"add": 0, "mul": 1, "and": 1, "or": 0, "min": np.inf, "max": -np.inf}


def constant(array: Any, dtype: Any) -> np.ndarray:
    """As an array of objects."""
    array = np.asarray(array, dtype)
    return cells(array.flat, array.shape)


def each_cell(function: Callable[..., Number], *arrays: np.ndarray) -> np.ndarray:
    """`function` of the `arrays`, broadcast together."""
    spread = np.broadcast_arrays(*arrays)
    return cells(map(function, *(each.flat for each in spread)), spread[0].shape)


def _reduced(code: Code, name: str, rows: np.ndarray, result: Any) -> np.ndarray:
    """Over the last axis."""
    if not rows.shape[-1]:
        identity = _IDENTITIES[name]
        if np.isinf(identity) and result.dtype.kind != "f":
            identity = getattr(np.iinfo(result.dtype), "max" if identity > 0 else "min")
        return constant(np.full(result.shape, identity), result.dtype)
    combine = partial(applied, code, name, {})
    return cells((reduce(combine, row) for row in rows.reshape(-1, rows.shape[-1])), result.shape)


def _best_place(code: Code, name: str, dtype: np.dtype, row: np.ndarray) -> Number:
    """Of the first NaN, or else of the first `max` or `min`."""
    best, place = reduce(partial(applied, code, name, {}), row), dtype.type(0)
    for number, entry in reversed(list(enumerate(row))):
        is_best = binary(
            code, "or", binary(code, "eq", entry, best), binary(code, "ne", entry, entry)
        )
        place = chosen(code, is_best, dtype.type(number), place)
    return place


def _product(code: Code, axes: Any, result: Any, *factors: np.ndarray) -> np.ndarray:
    """As `lax.dot_general`."""
    arranged = []
    for factor, summed, shared in zip(factors, *axes, strict=True):
        free = [axis for axis in range(factor.ndim) if axis not in (*summed, *shared)]
        sizes = [math.prod(factor.shape[axis] for axis in part) for part in (shared, free, summed)]
        factor = each_cell(lambda number: converted(code, number, result.dtype), factor)
        arranged.append(factor.transpose(*shared, *free, *summed).reshape(sizes))
    terms = each_cell(
        partial(applied, code, "mul", {}), arranged[0][:, :, None], arranged[1][:, None]
    )
    return _reduced(code, "add", terms, result)


def _padded(array: np.ndarray, filler: np.ndarray, edges: Any, shape: Any) -> np.ndarray:
    result = cells([filler[()]] * math.prod(shape), shape)
    for cell in np.ndindex(array.shape):
        place = [low + at * (1 + gap) for at, (low, _, gap) in zip(cell, edges, strict=True)]
        if all(0 <= at < length for at, length in zip(place, shape, strict=True)):
            result[tuple(place)] = array[cell]
    return result


def operated(code: Code, name: str, settings: dict[str, Any], result: Any, *operands: Any) -> Any:
    """The primitive of that `name`. `result` has the shape and the type of what it gives, or of the first of several."""
    first = operands[0] if operands else None
    match name.replace("-", "_").split("_"):
        case ["gather"]:
            return indexing.gather(code, settings, *operands)
        case ["scatter", *how] if how or settings["update_jaxpr"] is None:
            combine = partial(applied, code, how[0], {}) if how else None
            return indexing.scatter(code, settings, combine, *operands)
        case ["dynamic", "slice"]:
            return indexing.dynamic_slice(code, result.shape, *operands)
        case ["dynamic", "update", "slice"]:
            return indexing.dynamic_update(code, *operands)
        case ["iota"]:
            return constant(np.indices(result.shape)[settings["dimension"]], result.dtype)
    if not isinstance(first, np.ndarray) or not all(
        isinstance(each, np.ndarray) for each in operands
    ):
        raise UnfusableError(f"{name} of a buffer")
    match name:
        case "broadcast_in_dim":
            lengths = dict(zip(settings["broadcast_dimensions"], first.shape, strict=True))
            shape = [lengths.get(axis, 1) for axis in range(len(result.shape))]
            return np.broadcast_to(first.reshape(shape), result.shape)
        case "reshape":
            order = settings["dimensions"] or range(first.ndim)
            return first.transpose(*order).reshape(result.shape)
        case "squeeze":
            return first.reshape(result.shape)
        case "transpose":
            return first.transpose(settings["permutation"])
        case "rev":
            return np.flip(first, settings["dimensions"])
        case "slice":
            ends = settings["start_indices"], settings["limit_indices"]
            cuts: Any = ..., *map(slice, *ends, settings["strides"] or [1] * first.ndim)
            return first[cuts]
        case "concatenate":
            return np.concatenate(operands, settings["dimension"])
        case "stack":
            return np.stack(operands, settings["axis"])
        case "tile":
            return np.tile(first, settings["reps"])
        case "split":
            return np.split(first, np.cumsum(settings["sizes"])[:-1], settings["axis"])
        case "unstack":
            return [part[..., 0] for part in np.moveaxis(first, settings["axis"], 0)[..., None]]
        case "pad":
            return _padded(first, operands[1], settings["padding_config"], result.shape)
        case "dot_general":
            return _product(code, settings["dimension_numbers"], result, *operands)
        case "argmax" | "argmin":
            rows = np.moveaxis(first, settings["axes"][0], -1)
            best = partial(_best_place, code, name[3:], result.dtype)
            return cells(map(best, rows.reshape(-1, rows.shape[-1])), result.shape)
        case "cumsum" if not settings["reverse"]:
            rows = np.moveaxis(first, settings["axis"], -1)
            add = partial(applied, code, "add", {})
            sums = (
                each for row in rows.reshape(-1, rows.shape[-1]) for each in accumulate(row, add)
            )
            return np.moveaxis(cells(sums, rows.shape), -1, settings["axis"])
    if name.startswith("reduce_") and (kind := _REDUCTIONS.get(name.removeprefix("reduce_"))):
        axes = settings["axes"]
        rows = np.moveaxis(first, axes, range(-len(axes), 0))
        length = math.prod(first.shape[axis] for axis in axes)
        return _reduced(code, kind, rows.reshape(*result.shape, length), result)
    if any(each.shape != result.shape and each.ndim and 1 not in each.shape for each in operands):
        raise UnfusableError(name)
    return each_cell(partial(applied, code, name, settings), *operands)
