"""A kernel that each lane takes turn after turn, at its own pace."""

import logging
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ddesweep.kernels.batching.fusion import machine
from ddesweep.kernels.batching.fusion.arithmetic import binary, converted
from ddesweep.kernels.batching.fusion.code import REAL, Code, UnfusableError, Value, cells
from ddesweep.kernels.batching.fusion.indexing import Buffer
from ddesweep.kernels.batching.fusion.lowering import lowered
from ddesweep.kernels.batching.lanes import Tree

Turn = Callable[[Any, Any, Any], tuple[Any, Any, Any]]


class Fused:
    """`turn(fixed, state, buffers)` gives the next state, the buffers, and whether to go on. It is written for one lane.

    The other arguments are examples. Lanes are the last axis of `fixed` and `state`, and the first of `buffers`.
    """

    def __init__(self, turn: Turn, fixed: Any, state: Any, buffers: Any) -> None:
        small = jax.tree.map(lambda a: jax.ShapeDtypeStruct((*a.shape[:-1], 1), a.dtype), (fixed, state))
        large = jax.tree.map(lambda a: jax.ShapeDtypeStruct((1, *a.shape[1:]), a.dtype), buffers)
        with jax.enable_x64(True), np.errstate(all="ignore"):
            text = _text(jax.make_jaxpr(turn)(*small, large), len(jax.tree.leaves(fixed)), len(jax.tree.leaves(large)))
        self._linked = machine.Linked(machine.object_code(text))
        self._shapes = [each.shape[:-1] for each in jax.tree.leaves(small)], [each.shape[1:] for each in jax.tree.leaves(large)]

    def __call__(self, fixed: Any, state: Tree, buffers: Any, queue: np.ndarray, turns: int) -> Tree:
        """The state after the lanes in `queue` have had up to that many `turns`. `buffers` change in place."""
        small, large = jax.tree.leaves((fixed, state)), jax.tree.leaves(buffers)
        count, queue = small[0].shape[-1], np.ascontiguousarray(queue, np.int64)
        is_sound = self._shapes == ([each.shape[:-1] for each in small], [each.shape[1:] for each in large])
        is_sound &= all(each.flags.carray and each.dtype == REAL and len(each) >= count for each in large)
        if not is_sound or np.any((queue < 0) | (queue >= count)):
            raise ValueError("these are not the arrays that the kernel was compiled for")
        table = np.concatenate([each.reshape(-1, count) for each in small], dtype=REAL)
        table = np.ascontiguousarray(table)
        addresses = np.array([each.ctypes.data for each in large], np.uintp)
        self._linked.run(table.ctypes.data, count, queue.ctypes.data, len(queue), turns, addresses.ctypes.data)
        leaves, structure = jax.tree.flatten(state)
        results, end = [], len(table)
        for leaf in reversed(leaves):
            rows, end = table[end - leaf.size // count : end], end - leaf.size // count
            results.append(rows.reshape(leaf.shape).astype(leaf.dtype, copy=False))
        return jax.tree.unflatten(structure, results[::-1])


def fused(turn: Turn, fixed: Any, state: Any, buffers: Any) -> Fused | None:
    """None if the kernel is too large, or has an operation that is not known here."""
    try:
        return Fused(turn, fixed, state, buffers)
    except UnfusableError as reason:
        logging.getLogger("ddesweep").debug("left to XLA: %s", reason)
        __import__("os").system(f"echo {reason} $PYTEST_CURRENT_TEST | cut -c1-200 >> /tmp/w/unfused.log")
        return None


def _text(traced: Any, fixed: int, large: int) -> str:
    """Of the module, where that many arguments come first and are `fixed`, and that many come last and are `large`."""
    code, kinds = Code(machine.width()), traced.in_avals
    small, vector = kinds[: len(kinds) - large], code.type(REAL)
    places, arguments = [], []
    for kind in small:
        first = sum(map(len, places))
        own = [code.once(f"getelementptr {vector}, ptr %slots, i32 {first + cell}") for cell in range(kind.size)]
        places.append(own)
        arguments.append(cells((converted(code, code.current(at), kind.dtype) for at in own), kind.shape))
    buffers = [_buffer(code, number, kind.shape) for number, kind in enumerate(kinds[len(small) :])]
    *results, going = lowered(code, traced, [*arguments, *buffers])
    for own, result in zip([*places[fixed:], *buffers], results, strict=True):
        if isinstance(own, Buffer):
            if getattr(result, "latest", None) is not own.latest:
                raise UnfusableError("a buffer is replaced")
            result.require_latest()
            continue
        for place, number in zip(own, result.flat, strict=True):
            code.assign(place, converted(code, number, REAL))
    going = code.typed(binary(code, "and", code.mask, going.item()))
    return machine.module_text(code, sum(map(len, places)), going)


def _buffer(code: Code, number: int, shape: tuple[int, ...]) -> Buffer:
    place = code.once(f"getelementptr ptr, ptr %buffers, i32 {number}")
    origin = code.once(f"load ptr, ptr {place.name}").name
    addresses = [
        code.once(f"getelementptr [{math.prod(shape)} x double], ptr {origin}, {lane}").name
        for lane in code.split(Value("%lanes", np.dtype(np.int64)))
    ]
    return Buffer(addresses, shape, [None])
