"""The built-in functions, for NumPy and JAX alike. A condition is 1 where it holds, and otherwise 0."""

import operator
import re
from collections.abc import Callable
from importlib import import_module
from types import ModuleType

import numpy as np

from ddesweep.kernels.errors import suggest
from ddesweep.kernels.shapes import Array

# The name in equations -> the name in NumPy and jax.numpy.
_SAME = ["exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "abs"]
_LIBRARY = {
    **{name: name for name in (*_SAME, "sign", "floor", "mod")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2")},
    "min": "minimum",
    "max": "maximum",
}
COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
CONDITIONS = frozenset({*COMPARISONS, "and", "or"})
_WRITTEN_OUT: dict[str, Callable[..., Array]] = {
    "where": lambda xp, condition, then, otherwise: xp.where(condition != 0, then, otherwise),
    "and": lambda xp, a, b: 1.0 * ((a != 0) & (b != 0)),
    "or": lambda xp, a, b: 1.0 * ((a != 0) | (b != 0)),
    "step": lambda xp, u: xp.where(u >= 0, 1.0, 0 * xp.sign(u) + 0.0),
    # 1/cosh would overflow, and lose its derivative.
    "sech": lambda xp, u: 2 * (decay := xp.exp(xp.where(u > 0, -u, u))) / (1 + decay * decay),
    "erf": lambda xp, u: import_module("jax." * (xp is not np) + "scipy.special").erf(u),
}
SYNONYMS = {"ln": "log", "heaviside": "step"}
FUNCTIONS = (*_LIBRARY, "where", "step", "sech", "erf", "pow", *SYNONYMS)
ARGUMENTS = {"where": 3, "mod": 2, "pow": 2, "atan2": 2}  # min and max take more, and the rest one
KINKS = frozenset({"abs", "min", "max"})
LEVELS = frozenset({"<", "<=", ">", ">=", "step", "sign", "floor"})  # constant between their jumps
JUMPS = LEVELS | {"mod"}
PARTIAL = frozenset({"sqrt", "log", "log10", "asin", "acos"})  # NaN for some arguments
# These came first, and are functions even where a parameter has the same name.
OLDEST = frozenset({*_SAME, "atan", "min", "max", "memory"}) - {"log10"}

_ELSEWHERE = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")},
    **dict.fromkeys(("if", "ifelse", "piecewise"), "where"),
    "sgn": "sign",
    "signum": "sign",
    "fabs": "abs",
    "power": "pow",
    "unitstep": "step",
    "minimum": "min",
    "maximum": "max",
}
_OTHER_FUNCTIONS = re.compile(
    r".*\d.*|a?(cot|sec|csc|sin|cos|tan)[a-z]?|pos|neg|sig|sub|mid|mad|mix|lag|bin|stem"
)


def function_named(name: str, xp: ModuleType) -> Callable[..., Array]:
    """A built-in function or condition, in the array library `xp`."""
    if name in ("sin", "cos") and xp is not np:
        return getattr(import_module("ddesweep.kernels.compiled.sines"), name)
    if name in _LIBRARY:
        return getattr(xp, _LIBRARY[name])
    if name in COMPARISONS:
        return lambda a, b: 1.0 * COMPARISONS[name](a, b)
    return lambda *operands: _WRITTEN_OUT[name](xp, *operands)


def _is_slip(typed: str, function: str) -> bool:
    """Whether letters are swapped, or one is wrong and does not make another function's name."""
    if len(typed) != len(function) or _OTHER_FUNCTIONS.fullmatch(typed):
        return False
    wrong = sum(a != b for a, b in zip(typed, function, strict=True))
    return sorted(typed) == sorted(function) or (wrong == 1 and len(typed) > 2)


def hint_for(name: str, own: list[str]) -> str:
    """What an unknown function may have meant. Never another function, as sin is for sinc."""
    known, lower = (*FUNCTIONS, "memory", "sum", "integral"), name.lower()
    slips = (function for function in known if _is_slip(lower, function))
    if meant := _ELSEWHERE.get(lower) or next(slips, None):
        return f"Did you mean '{meant}'?"
    if (hint := suggest(name, own)).startswith("Did"):
        return hint
    return f"Define it under 'definitions', or use one of: {' '.join(sorted(known))}."
