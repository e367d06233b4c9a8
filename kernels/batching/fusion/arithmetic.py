"""JAX's operations on single numbers, with its rules for NaN. What is constant is worked out here."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ddesweep.kernels.batching.fusion.code import (
    BOOL,
    REAL,
    Code,
    Number,
    UnfusableError,
    Value,
    scalar_type,
)

# For constants, floats, and integers or conditions.
_BINARY: dict[str, tuple[Callable[[Any, Any], Any], str | None, str | None]] = {
    "add": (np.add, "fadd contract", "add"),
    "sub": (np.subtract, "fsub contract", "sub"),
    "mul": (np.multiply, "fmul contract", "mul"),
    "div": (np.divide, "fdiv", None),
    "and": (np.bitwise_and, None, "and"),
    "or": (np.bitwise_or, None, "or"),
    "xor": (np.bitwise_xor, None, "xor"),
    "eq": (operator.eq, "fcmp oeq", "icmp eq"),
    "ne": (operator.ne, "fcmp une", "icmp ne"),
    "lt": (operator.lt, "fcmp olt", "icmp slt"),
    "le": (operator.le, "fcmp ole", "icmp sle"),
    "gt": (operator.gt, "fcmp ogt", "icmp sgt"),
    "ge": (operator.ge, "fcmp oge", "icmp sge"),
}
# From one kind of number to another that is wider.
_CONVERSIONS = {
    "ff": "fpext",
    "fi": "fptosi",
    "fu": "fptoui",
    "if": "sitofp",
    "uf": "uitofp",
    "ii": "sext",
    "iu": "sext",
    "ui": "zext",
    "uu": "zext",
}
_NEUTRAL = {"add": 0, "mul": 1, "or": 0}
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "rint": "rint"}
_C_LIBRARY = {
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "erf", "erfc", "pow")},
    **{name: name for name in ("asin", "acos", "atan", "atan2", "log1p", "expm1", "cbrt")},
    "rem": "fmod",
}


def binary(code: Code, name: str, a: Number, b: Number) -> Number:
    """Of two numbers of one type."""
    folded, of_floats, of_integers = _BINARY[name]
    instruction = of_floats if a.dtype.kind == "f" else of_integers
    if instruction is None or (a.dtype == BOOL and name not in ("and", "or", "xor", "eq", "ne")):
        raise UnfusableError(f"{name} of {a.dtype}")
    if a.dtype.kind == "u":
        instruction = instruction.replace("icmp s", "icmp u")
    if not isinstance(a, Value):
        if not isinstance(b, Value):
            return folded(a, b)
        if name in ("add", "mul", "and", "or"):
            a, b = b, a
    if not isinstance(b, Value):
        if a.dtype == BOOL and name in ("and", "or"):
            return a if bool(b) == (name == "and") else b
        if b == _NEUTRAL.get(name):
            return a
    dtype = BOOL if "cmp" in instruction else a.dtype
    result = code.once(f"{instruction} {code.typed(a)}, {code.text(b)}", dtype)
    if dtype.kind == "i" and not isinstance(b, Value):
        _note_bounds(name, a, int(b), result)
    return result


def _note_bounds(name: str, a: Value, constant: int, result: Value) -> None:
    """They spare a ring's cells their clamps, and let those of one row share an address."""
    if name == "and" and constant >= 0:
        result.span = 0, constant
    elif name in ("add", "mul") and a.span and constant >= 0:
        low, high = (getattr(operator, name)(end, constant) for end in a.span)
        if high <= np.iinfo(a.dtype).max:
            result.span, result.parts = (low, high), (a, constant) if name == "add" else None


def chosen(code: Code, condition: Number, then: Number, otherwise: Number) -> Number:
    """`then` where `condition` holds."""
    if not isinstance(condition, Value) or then is otherwise:
        return otherwise if not isinstance(condition, Value) and not condition else then
    operands = ", ".join(map(code.typed, (condition, then, otherwise)))
    return code.once(f"select {operands}", then.dtype)


def extreme(code: Code, name: str, a: Number, b: Number) -> Number:
    """The `max` or the `min`. NaN wins."""
    if a.dtype == BOOL:
        return binary(code, "or" if name == "max" else "and", a, b)
    if not isinstance(b, Value):
        a, b = b, a
    first = chosen(code, binary(code, "gt" if name == "max" else "lt", a, b), a, b)
    return chosen(code, binary(code, "ne", a, a), a, first) if a.dtype.kind == "f" else first


def clamped(code: Code, number: Number, low: float, high: float) -> Number:
    """Between two constants."""
    if (
        isinstance(number, Value)
        and number.span
        and low <= number.span[0] <= number.span[1] <= high
    ):
        return number
    kind = number.dtype.type
    if low == high:
        return kind(low)
    return extreme(code, "min", extreme(code, "max", number, kind(low)), kind(high))


def converted(code: Code, number: Number, dtype: np.dtype) -> Number:
    """A float that is too large for an integer gives the largest, and NaN gives 0."""
    old = number.dtype
    if old == dtype:
        return number
    if dtype == BOOL:
        return binary(code, "ne", number, old.type(0))
    if old == BOOL:
        return chosen(code, number, dtype.type(1), dtype.type(0))
    if old.kind == "f" and dtype.kind != "f":
        number, limits = converted(code, number, REAL), np.iinfo(dtype)
        number = chosen(code, binary(code, "eq", number, number), number, REAL.type(0))
        number = clamped(code, number, limits.min, min(limits.max, 2**63 - 2**10))
    if not isinstance(number, Value):
        return number.astype(dtype)
    way = _CONVERSIONS[old.kind + dtype.kind]
    if (old.kind == "f") == (dtype.kind == "f") and dtype.itemsize <= old.itemsize:
        way = (
            "fptrunc"
            if old.kind == "f"
            else "trunc"
            if dtype.itemsize < old.itemsize
            else "bitcast"
        )
    return code.once(f"{way} {code.typed(number)} to {code.type(dtype)}", dtype)


def _power(code: Code, base: Number, exponent: int) -> Number:
    if exponent < 0:
        return binary(code, "div", base.dtype.type(1), _power(code, base, -exponent))
    if exponent < 2:
        return base if exponent else base.dtype.type(1)
    half = _power(code, base, exponent // 2)
    square = binary(code, "mul", half, half)
    return binary(code, "mul", square, base) if exponent % 2 else square


def _of_floats(code: Code, name: str, operands: tuple[Number, ...]) -> Number:
    dtype = operands[0].dtype
    if name in _INTRINSICS:
        function = f"llvm.{_INTRINSICS[name]}.v{code.width}f{8 * dtype.itemsize}"
        return code.call(code.type(dtype), function, [code.typed(operands[0])], dtype)
    slots = zip(*(code.split(converted(code, each, REAL)) for each in operands), strict=True)
    results = [code.call(scalar_type(REAL), _C_LIBRARY[name], each, REAL) for each in slots]
    return converted(code, code.gathered(results, REAL), dtype)


def applied(code: Code, name: str, settings: dict[str, Any], *operands: Number) -> Number:
    """The primitive of that `name`."""
    first, last = operands[0], operands[-1]
    kind = first.dtype.type
    is_known, is_float = not isinstance(last, Value), first.dtype.kind == "f"
    if name in ("div", "rem") and not is_float and is_known and last > 0:
        sign = "u" if first.dtype.kind == "u" else "s"
        return code.once(f"{sign}{name} {code.typed(first)}, {code.text(last)}", first.dtype)
    if name in _BINARY:
        return binary(code, name, first, last)
    if is_float and (name in _INTRINSICS or name in _C_LIBRARY):
        return _of_floats(code, name, operands)
    if name in _SHIFTS and is_known and 0 <= last < 8 * first.dtype.itemsize:
        return code.once(f"{_SHIFTS[name]} {code.typed(first)}, {code.text(last)}", first.dtype)
    match name:
        case "add_any":
            return binary(code, "add", first, last)
        case "max" | "min":
            return extreme(code, name, first, last)
        case "clamp":
            return extreme(code, "min", extreme(code, "max", operands[1], first), last)
        case "neg":
            return binary(code, "sub", kind(-0.0), first)
        case "not":
            return binary(code, "xor", first, ~kind(0))
        case "lt_to" | "le_to":  # a search's order, in which NaN is last
            is_last = binary(code, "ne", last, last)
            if name == "lt_to":
                is_last = binary(code, "and", is_last, binary(code, "eq", first, first))
            return binary(code, "or", binary(code, name[:2], first, last), is_last)
        case "abs" if first.dtype.kind == "i":
            return extreme(code, "max", first, binary(code, "sub", kind(0), first))
        case "sign" if first.dtype.kind != "u":
            positive = chosen(code, binary(code, "gt", first, kind(0)), kind(1), first)
            return chosen(code, binary(code, "lt", first, kind(0)), kind(-1), positive)
        case "is_finite":
            return binary(code, "lt", _of_floats(code, "abs", operands), kind(np.inf))
        case "square" | "integer_pow":
            return _power(code, first, settings.get("y", 2))
        case "round" if settings["rounding_method"].name == "TO_NEAREST_EVEN":
            return _of_floats(code, "rint", operands)
        case "rsqrt":
            return _power(code, _of_floats(code, "sqrt", operands), -1)
        case "convert_element_type":
            return converted(code, first, np.dtype(settings["new_dtype"]))
        case "bitcast_convert_type" if settings["new_dtype"].itemsize == first.dtype.itemsize:
            dtype = settings["new_dtype"]
            return code.once(f"bitcast {code.typed(first)} to {code.type(dtype)}", dtype)
        case "select_n":
            result = operands[1]
            for place, case in enumerate(operands[2:], 1):
                holds = first if first.dtype == BOOL else binary(code, "ge", first, kind(place))
                result = chosen(code, holds, case, result)
            return result
    raise UnfusableError(f"{name} of {first.dtype}")
