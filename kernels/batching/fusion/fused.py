"""A kernel that each lane takes turn after turn, at its own pace."""

import itertools
import logging
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ddesweep.kernels.batching import cache
from ddesweep.kernels.batching.fusion import machine
from ddesweep.kernels.batching.fusion.arithmetic import binary, converted
from ddesweep.kernels.batching.fusion.code import REAL, Code, UnfusableError, Value, cells
from ddesweep.kernels.batching.fusion.indexing import Buffer
from ddesweep.kernels.batching.fusion.lowering import lowered
from ddesweep.kernels.batching.keys import key_of
from ddesweep.kernels.batching.lanes import Tree

Turn = Callable[[Any, Any, Any], tuple[Any, Any, Any]]
# A user's function may hold any primitive, and a later JAX may describe one in another way.
_UNFORESEEN = (UnfusableError, LookupError, AttributeError, TypeError, ValueError, RuntimeError)


class Fused:
    """Lanes are the last axis of `fixed` and `state`, and the first of `buffers`.

    Integers in `fixed` and `state` travel as floats, and so must be under 2⁵³.
    """

    def __init__(self, image: bytes, shapes: list[tuple[int, ...]]) -> None:
        self._linked, self._shapes = machine.Linked(image), shapes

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
    leaves, structure = jax.tree.flatten(lane := (*small, jax.tree.map(lambda a: a[:1], buffers)))
    kinds = [(leaf.shape, leaf.dtype) for leaf in leaves]
    key = key_of(machine.description(), turn, repr(structure), kinds)
    if (image := cache.fetch(key) if key else None) is None:
        image = _image(turn, lane, by_its_text=not key)
        if key:
            cache.keep(key, image)
    return Fused(image, [shape for shape, _ in kinds]) if image else None


def _image(turn: Turn, lane: tuple[Any, Any, Any], by_its_text: bool) -> bytes:
    """The machine code, or nothing. It may be in the cache `by_its_text`."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        traced = jax.jit(turn).trace(*lane)
        fixed, _, large = (len(jax.tree.leaves(part)) for part in lane)
        try:
            text = _text(getattr(traced, "lojax", traced).jaxpr, fixed, large)
            key = key_of(machine.description(), text) if by_its_text else None
            if not (image := cache.fetch(key) if key else None):
                image = machine.object_code(text)
                if key:
                    cache.keep(key, image)
        except _UNFORESEEN as reason:
            logging.getLogger("ddesweep").debug("a kernel is left to XLA: %r", reason)
            return b""
    return image


def _text(traced: Any, fixed: int, large: int) -> str:
    """Of the module, where that many arguments come first and are `fixed`, and that many come last and are `large`."""
    code, kinds = Code(machine.width()), traced.in_avals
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
    going = code.typed(binary(code, "and", code.mask, going.item()))
    return machine.module_text(code, next(entries), going)


def _buffer(code: Code, number: int, shape: tuple[int, ...]) -> Buffer:
    place = code.once(f"getelementptr ptr, ptr %buffers, i32 {number}")
    origin = code.once(f"load ptr, ptr {place.name}").name
    addresses = [
        code.once(f"getelementptr [{math.prod(shape)} x double], ptr {origin}, {lane}").name
        for lane in code.split(Value("%lanes", np.dtype(np.int64)))
    ]
    return Buffer(addresses, shape, [None])
