"""A kernel that each lane takes turn after turn, at its own pace."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from ddesweep.kernels.batching.fusion import machine
from ddesweep.kernels.batching.fusion.arithmetic import binary, converted
from ddesweep.kernels.batching.fusion.building import build
from ddesweep.kernels.batching.fusion.code import BOOL, REAL, Code, Value, cells
from ddesweep.kernels.batching.fusion.indexing import Buffer
from ddesweep.kernels.batching.fusion.lowering import lowered
from ddesweep.kernels.batching.lanes import Tree

Turn = Callable[[Any, Any, Any], tuple[Any, Any, Any]]
# `table` is [entries, lanes], and `slots` is [entries, width]. A slot whose lane has ended, or has
# had its turns, gives it back and takes the next.
_DRIVER = """
define internal void @copy(ptr %from, i64 %stride, ptr %to, i64 %to_stride) noinline {{
start:
  br label %next
next:
  %entry = phi i64 [0, %start], [%later, %next]
  %from_place = mul i64 %entry, %stride
  %to_place = mul i64 %entry, %to_stride
  %source = getelementptr double, ptr %from, i64 %from_place
  %target = getelementptr double, ptr %to, i64 %to_place
  %number = load double, ptr %source
  store double %number, ptr %target
  %later = add i64 %entry, 1
  %more = icmp slt i64 %later, {entries}
  br i1 %more, label %next, label %end
end:
  ret void
}}

define internal void @work({parameters}) noinline {{
start:
  %slots = alloca [{entries} x <{width} x double>], align 64
  %lanes = alloca <{width} x i64>
  %left = alloca <{width} x i64>
  %taken = alloca i64
  store [{entries} x <{width} x double>] zeroinitializer, ptr %slots
  store <{width} x i64> splat (i64 -1), ptr %lanes
  store <{width} x i64> zeroinitializer, ptr %left
  store i64 0, ptr %taken
  br label %visit
visit:
  %slot = phi i64 [0, %start], [%next_slot, %visited], [0, %step]
  %column = getelementptr double, ptr %slots, i64 %slot
  %own_lane = getelementptr i64, ptr %lanes, i64 %slot
  %own_left = getelementptr i64, ptr %left, i64 %slot
  %old = load i64, ptr %own_lane
  %remaining = load i64, ptr %own_left
  %goes_on = icmp sgt i64 %remaining, 0
  br i1 %goes_on, label %visited, label %ended
ended:
  %was_busy = icmp sge i64 %old, 0
  br i1 %was_busy, label %give_back, label %free
give_back:
  %old_column = getelementptr double, ptr %table, i64 %old
  call void @copy(ptr %column, i64 {width}, ptr %old_column, i64 %stride)
  store i64 -1, ptr %own_lane
  br label %free
free:
  %place = load i64, ptr %taken
  %waits = icmp slt i64 %place, %count
  br i1 %waits, label %take, label %visited
take:
  %waiting = getelementptr i64, ptr %queue, i64 %place
  %new = load i64, ptr %waiting
  %new_column = getelementptr double, ptr %table, i64 %new
  call void @copy(ptr %new_column, i64 %stride, ptr %column, i64 {width})
  store i64 %new, ptr %own_lane
  store i64 %turns, ptr %own_left
  %next_place = add i64 %place, 1
  store i64 %next_place, ptr %taken
  br label %visited
visited:
  %next_slot = add i64 %slot, 1
  %more = icmp slt i64 %next_slot, {width}
  br i1 %more, label %visit, label %filled
filled:
  %all = load <{width} x i64>, ptr %lanes
  %busy = icmp sge <{width} x i64> %all, zeroinitializer
  %bits = bitcast <{width} x i1> %busy to i{width}
  %some = icmp ne i{width} %bits, 0
  br i1 %some, label %step, label %end
step:
  %readable = select <{width} x i1> %busy, <{width} x i64> %all, <{width} x i64> zeroinitializer
  %going = call <{width} x i1> @turn(ptr %slots, <{width} x i64> %readable, <{width} x i1> %busy, ptr %buffers)
  %before = load <{width} x i64>, ptr %left
  %fewer = sub <{width} x i64> %before, splat (i64 1)
  %after = select <{width} x i1> %going, <{width} x i64> %fewer, <{width} x i64> zeroinitializer
  store <{width} x i64> %after, ptr %left
  br label %visit
end:
  ret void
}}
"""


class Fused:
    """Lanes are the last axis of `fixed` and `state`, and the first of `buffers`.

    Integers in `fixed` and `state` travel as floats, and so must be under 2⁵³.
    """

    def __init__(self, linked: machine.Linked, shapes: list[tuple[int, ...]]) -> None:
        self._linked, self._shapes = linked, shapes

    def __call__(
        self, fixed: Any, state: Tree, buffers: Any, queue: np.ndarray, turns: int
    ) -> Tree:
        """The state after the lanes in `queue` have had up to that many `turns`. `buffers` change in place."""
        small, large = jax.tree.leaves((fixed, state)), jax.tree.leaves(buffers)
        count, queue = small[0].shape[-1], np.ascontiguousarray(queue, np.int64)
        shapes = [(*each.shape[:-1], 1) for each in small] + [
            (1, *each.shape[1:]) for each in large
        ]
        fits = all(
            each.flags.carray and each.dtype == REAL and len(each) >= count for each in large
        )
        if shapes != self._shapes or not fits or np.any((queue < 0) | (queue >= count)):
            raise ValueError("these are not the arrays that the kernel was compiled for")
        rows = [each.reshape(-1, count) for each in small]
        table = np.concatenate(rows, out=np.empty((sum(map(len, rows)), count)))
        addresses = np.array([each.ctypes.data for each in large], np.uintp)
        self._linked.run(
            table.ctypes.data, count, queue.ctypes.data, len(queue), turns, addresses.ctypes.data
        )
        leaves, structure = jax.tree.flatten(state)
        results, end = [], len(table)
        for leaf in reversed(leaves):
            own, end = table[end - leaf.size // count : end], end - leaf.size // count
            results.append(own.reshape(leaf.shape).astype(leaf.dtype, copy=False))
        return jax.tree.unflatten(structure, results[::-1])


def fused(turn: Turn, fixed: Any, state: Any, buffers: Any) -> Fused | None:
    """`turn(fixed, state, buffers)` gives one lane's next state, its buffers, and whether to go on.

    The other arguments are examples. The result is None if the kernel is too large, or has an unknown operation.
    """
    small = jax.tree.map(lambda each: each[..., :1], (fixed, state))
    lane = (*small, jax.tree.map(lambda each: each[:1], buffers))
    built = build(
        turn, lane, partial(_text, len(jax.tree.leaves(fixed)), len(jax.tree.leaves(buffers)))
    )
    return built and Fused(built.linked, [leaf.shape for leaf in jax.tree.leaves(lane)])


def _text(fixed: int, large: int, traced: Any) -> str:
    """Of the module, where that many arguments come first and are `fixed`, and that many come last and are `large`."""
    code, kinds = Code(machine.width(), Value("%busy", BOOL)), traced.in_avals
    small, entries = kinds[: len(kinds) - large], itertools.count()

    def next_place() -> Value:
        return code.once(f"getelementptr {code.type(REAL)}, ptr %slots, i32 {next(entries)}")

    places = [[next_place() for _ in range(kind.size)] for kind in small]
    arguments = [
        cells((converted(code, code.current(place), kind.dtype) for place in own), kind.shape)
        for own, kind in zip(places, small, strict=True)
    ]
    buffers = [_buffer(code, number, kind.shape) for number, kind in enumerate(kinds[len(small) :])]
    *results, going = lowered(code, traced, [*arguments, *buffers])
    for own, result in zip(places[fixed:], results[: len(small) - fixed], strict=True):
        for place, number in zip(own, result.flat, strict=True):
            code.assign(place, converted(code, number, REAL))
    for buffer, result in zip(buffers, results[len(small) - fixed :], strict=True):
        buffer.require_same(result)
    flags, going = code.type(BOOL), code.typed(binary(code, "and", code.mask, going.item()))
    head = f"{flags} @turn(ptr noalias %slots, <{code.width} x i64> %lanes, {flags} %busy, ptr %buffers)"
    driver = _DRIVER.format(entries=next(entries), width=code.width, parameters=machine.PARAMETERS)
    return machine.module_text(code, head, going, driver)


def _buffer(code: Code, number: int, shape: tuple[int, ...]) -> Buffer:
    place = code.once(f"getelementptr ptr, ptr %buffers, i32 {number}")
    origin = code.once(f"load ptr, ptr {place.name}").name
    addresses = [
        code.once(f"getelementptr [{math.prod(shape)} x double], ptr {origin}, {lane}").name
        for lane in code.split(Value("%lanes", np.dtype(np.int64)))
    ]
    return Buffer(addresses, shape, [None])
