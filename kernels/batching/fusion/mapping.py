"""A kernel that each lane passes through once. It reads the caller's arrays where they are."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from ddesweep.kernels.batching.fusion import machine
from ddesweep.kernels.batching.fusion.arithmetic import converted
from ddesweep.kernels.batching.fusion.building import Built, build
from ddesweep.kernels.batching.fusion.code import BOOL, Code, Value, cells, scalar_type
from ddesweep.kernels.batching.fusion.lowering import lowered
from ddesweep.kernels.batching.lanes import Shared, take

_PLACE = np.dtype(np.int64)


class Mapped:
    """For arguments of one structure, with any number of lanes."""

    def __init__(self, built: Built) -> None:
        self._built, self._width = built, machine.width()

    def __call__(self, arguments: Any) -> Any:
        """The kernel's results in all lanes, of which there must be one."""
        leaves, (linked, structure, kinds) = jax.tree.leaves(arguments), self._built
        count = leaves[0].shape[-1]
        if not count or any(leaf.shape[-1] != count for leaf in leaves):
            raise ValueError("a kernel's arguments must all have the same lanes")
        if count < self._width:
            return take(self(take(arguments, np.arange(self._width) % count)), slice(count))
        results = [np.empty((*shape[:-1], count), dtype) for shape, dtype in kinds]
        held, table = [], []  # a copy must live until the call has ended
        for leaf in (*leaves, *results):
            rows = _as_rows(leaf.values if isinstance(leaf, Shared) else leaf)
            table += [rows.ctypes.data, rows.strides[0]]
            held.append(rows)
            if isinstance(leaf, Shared):
                held.append(np.ascontiguousarray(leaf.which, _PLACE))
                table += [held[-1].ctypes.data, rows.shape[1] - 1]
        numbers = np.array(table, _PLACE)
        linked.run(numbers.ctypes.data, 0, None, count, 0, None)
        return jax.tree.unflatten(structure, results)


def _as_rows(array: np.ndarray) -> np.ndarray:
    rows = array.reshape(math.prod(array.shape[:-1]), array.shape[-1])
    return rows if rows.strides[1] == rows.itemsize and rows.flags.aligned else rows.copy("C")


def mapped(kernel: Callable, arguments: tuple[Any, ...]) -> Mapped | None:
    """For `arguments` like these. None if the kernel is too large, or has an unknown operation."""
    shared = tuple(isinstance(leaf, Shared) for leaf in jax.tree.leaves(arguments))
    lane = jax.tree.map(lambda leaf: np.zeros((*leaf.shape[:-1], 1), leaf.dtype), arguments)
    built = build(kernel, lane, partial(_text, shared))
    return built and Mapped(built)


def _text(shared: tuple[bool, ...], traced: Any) -> str:
    """`%table` has each array's address and the bytes from row to row. For one that is `shared` it
    also has the address of its lanes' places, and the last place. The last lanes may be computed twice."""
    code, entries = Code(machine.width(), np.True_), itertools.count()
    code.entry += ["%next = alloca i64", "store i64 0, ptr %next"]

    def entry(kind: str) -> str:
        place = code.once(f"getelementptr i64, ptr %table, i32 {next(entries)}").name
        return code.anew(f"load {kind}, ptr {place}").name

    def rows(count: int) -> Iterator[str]:
        origin, stride = entry("ptr"), entry("i64")
        offsets = [code.once(f"mul i64 {stride}, {row}").name for row in range(count)]
        return (code.once(f"getelementptr i8, ptr {origin}, i64 {each}").name for each in offsets)

    def at(row: str, dtype: np.dtype, place: str) -> str:
        return code.once(f"getelementptr {scalar_type(dtype)}, ptr {row}, {place}").name

    def vector(row: str, dtype: np.dtype) -> Value:
        return code.anew(f"load {code.type(dtype)}, ptr {at(row, dtype, first)}, align 1", dtype)

    def argument(kind: Any, is_shared: bool) -> np.ndarray:
        own, dtype = rows(kind.size), _in_memory(kind.dtype)
        if is_shared:
            which, last = vector(entry("ptr"), _PLACE), f"i64 {entry('i64')}"
            places = [
                code.call("i64", "llvm.umin.i64", [each, last], _PLACE)
                for each in code.split(which)
            ]
            loads = (
                [
                    f"load {scalar_type(dtype)}, ptr {at(row, dtype, f'i64 {each.name}')}"
                    for each in places
                ]
                for row in own
            )
            numbers = [code.gathered(list(map(code.anew, each)), dtype) for each in loads]
        else:
            numbers = [vector(row, dtype) for row in own]
        return cells((converted(code, each, kind.dtype) for each in numbers), kind.shape)

    top = code.label()
    start = code.anew("load i64, ptr %next").name
    with code.provided(f"i1 {code.once(f'icmp slt i64 {start}, %count').name}", back_to=top):
        code.lines.append(
            f"store i64 {code.once(f'add i64 {start}, {code.width}').name}, ptr %next"
        )
        latest = code.once(f"sub i64 %count, {code.width}").name
        first = (
            "i64 "
            + code.call("i64", "llvm.smin.i64", [f"i64 {start}", f"i64 {latest}"], _PLACE).name
        )
        arguments = list(map(argument, traced.in_avals, shared))
        for result, kind in zip(lowered(code, traced, arguments), traced.out_avals, strict=True):
            dtype = _in_memory(kind.dtype)
            for row, number in zip(rows(kind.size), result.flat, strict=True):
                value, place = code.typed(converted(code, number, dtype)), at(row, dtype, first)
                code.lines.append(f"store {value}, ptr {place}, align 1")
    return machine.module_text(code, f"void @work({machine.PARAMETERS})", "void")


def _in_memory(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int8) if dtype == BOOL else dtype
