"""Walks a traced kernel, with its calls, loops and branches, and writes its `Code`.

Each slot is a lane of its own, as under `vmap`: a loop goes on while any slot needs it, and the rest keep what they have.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from ddesweep.kernels.batching.fusion.arithmetic import binary, chosen, converted
from ddesweep.kernels.batching.fusion.arrays import constant, each_cell, operated
from ddesweep.kernels.batching.fusion.code import INDEX, REAL, Code, Number, UnfusableError, cells
from ddesweep.kernels.batching.fusion.indexing import Buffer
from ddesweep.kernels.batching.fusion.series import SERIES

_UNCHANGED = ("optimization_barrier", "stop_gradient", "copy")
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
_UNROLLED = (
    24  # turns of a loop. Its counter is then a constant, and so are the places that it picks
)


def lowered(code: Code, traced: Any, arguments: Sequence[Any]) -> list[Any]:
    """The results of a closed jaxpr. Each argument or result is an array of objects or a `Buffer`.

    An argument may be None, and then so is all that depends on it.
    """
    jaxpr = traced.jaxpr
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, array in zip(jaxpr.constvars, traced.consts, strict=True):
        values[variable] = constant(array, variable.aval.dtype)

    def value(of: Any) -> Any:
        kind = of.aval
        return constant(of.val, kind.dtype) if isinstance(of, Literal) else values[of]

    for equation in jaxpr.eqns:
        operands = [value(each) for each in equation.invars]
        if any(each is None for each in operands):
            values |= dict.fromkeys(equation.outvars)
            continue
        results = _results(code, equation, operands)
        for variable, result in zip(equation.outvars, results, strict=True):
            if result.shape != variable.aval.shape:
                raise UnfusableError(f"the shape of {equation.primitive.name}")
            values[variable] = result
    return [value(each) for each in jaxpr.outvars]


def _results(code: Code, equation: Any, operands: list[Any]) -> list[Any]:
    name, settings = equation.primitive.name, equation.params
    if name in _UNCHANGED:
        return operands
    if name in _CALLS:
        return lowered(code, settings[_CALLS[name]], operands)
    if name in _CONTROL:
        return _CONTROL[name](code, settings, operands)
    if not equation.outvars:
        raise UnfusableError(name)
    result = equation.outvars[0].aval
    if all(0 in each.aval.shape for each in equation.outvars):
        return [np.empty(each.aval.shape, object) for each in equation.outvars]
    if name in SERIES:
        return [each_cell(partial(_by_series, code, name), *operands)]
    if name == "reshape" and isinstance(operands[0], Buffer) and not settings["dimensions"]:
        return [replace(operands[0], shape=result.shape)]
    results = operated(code, name, settings, result, *operands)
    return results if equation.primitive.multiple_results else [results]


@cache
def _series(name: str) -> Any:
    return jax.make_jaxpr(SERIES[name])(REAL.type(0))


def _by_series(code: Code, name: str, number: Number) -> Number:
    (result,) = lowered(code, _series(name), [cells([converted(code, number, REAL)], ())])
    return converted(code, result[()], number.dtype)


class _Carried:
    """Arrays that a loop or a branch changes."""

    def __init__(self, code: Code, firsts: Sequence[Any]) -> None:
        self.code = code
        self.places: list[Any] = [
            each if isinstance(each, Buffer) else each_cell(code.variable, each) for each in firsts
        ]
        for each in firsts:
            if isinstance(each, Buffer):
                each.require_latest()

    def current(self) -> list[Any]:
        return [
            each.renewed() if isinstance(each, Buffer) else each_cell(self.code.current, each)
            for each in self.places
        ]

    def assign(self, arrays: Sequence[Any], masks: np.ndarray) -> None:
        """Where the `masks` hold. Their axes are each array's first."""
        code = self.code
        for places, array in zip(self.places, arrays, strict=True):
            if isinstance(places, Buffer):
                places.require_same(array)
                continue
            if isinstance(array, Buffer):
                raise UnfusableError("a buffer takes the place of a small array")
            for cell in np.ndindex(places.shape):
                mask, place = masks[cell[: masks.ndim]], places.item(cell)
                code.assign(place, chosen(code, mask, array[cell], code.current(place)))


def _while(code: Code, settings: dict[str, Any], operands: list[Any]) -> list[Any]:
    first, second = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]
    carried, top = _Carried(code, operands[second:]), code.label()
    now = carried.current()
    (holds,) = lowered(code, settings["cond_jaxpr"], [*operands[:first], *now])
    going = each_cell(partial(binary, code, "and", code.mask), holds)  # several, under `vmap`
    with code.only(reduce(partial(binary, code, "or"), going.flat), back_to=top):
        body = lowered(code, settings["body_jaxpr"], [*operands[first:second], *now])
        carried.assign(body, going)
    return carried.current()


def _scan(code: Code, settings: dict[str, Any], operands: list[Any]) -> list[Any]:
    """Only as `fori_loop` uses it."""
    body, length = settings["jaxpr"], settings["length"]
    count = len(body.jaxpr.outvars)
    fixed, now = operands[: len(operands) - count], operands[len(operands) - count :]
    if [each.shape for each in operands] != [each.shape for each in body.in_avals]:
        raise UnfusableError("a scan over arrays")
    if length <= _UNROLLED:
        for _ in range(length):
            now = lowered(code, body, [*fixed, *now])
        return now
    # What is the same in every turn is written first, and the loop finds it there.
    lowered(
        code,
        body,
        [*(None if isinstance(each, Buffer) else each for each in fixed), *[None] * count],
    )
    carried, left, top = _Carried(code, now), code.variable(INDEX.type(length)), code.label()
    turns = code.current(left)
    with code.only(binary(code, "and", code.mask, binary(code, "gt", turns, INDEX.type(0))), top):
        code.assign(left, binary(code, "sub", turns, INDEX.type(1)))
        carried.assign(lowered(code, body, [*fixed, *carried.current()]), constant(True, bool))
    return carried.current()


def _cond(code: Code, settings: dict[str, Any], operands: list[Any]) -> list[Any]:
    (index, *operands), branches = operands, settings["branches"]
    blanks = [constant(np.zeros(each.shape), each.dtype) for each in branches[0].out_avals]
    carried = _Carried(code, blanks)
    for number, branch in enumerate(branches):
        is_taken = binary(code, "eq", index[()], index[()].dtype.type(number))
        with code.only(mask := binary(code, "and", code.mask, is_taken)):
            carried.assign(lowered(code, branch, operands), cells([mask], ()))
    return carried.current()


_CONTROL = {"while": _while, "scan": _scan, "cond": _cond}
