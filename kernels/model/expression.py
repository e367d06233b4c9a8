"""Expression trees, and their evaluation on NumPy or JAX arrays."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from types import ModuleType
from typing import Any

import numpy as np

from ddesweep.kernels.model.data import Data
from ddesweep.kernels.model.functions import CONDITIONS, function_named
from ddesweep.kernels.shapes import Array

TIME = "t"

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_LARGEST_REPEATED_PRODUCT = 64

Functions = Mapping[str, Callable[..., Array]] | None  # in place of built-in ones, where they move


@dataclass(frozen=True)
class Node:
    """One operation and its operands.

    | kind    | label                     | operands                        |
    |---------|---------------------------|---------------------------------|
    | number  | the value                 |                                 |
    | name    | the name                  |                                 |
    | call    | the function's name       | the arguments                   |
    | sum     | a + or - for each operand | the terms                       |
    | product | a * or / for each operand | the factors                     |
    | power   |                           | base, exponent                  |
    | state   | the state's name          | its delay; none for the present |
    | table   | the `Table`               | its argument                    |
    | integral| the `Integral`            | the same, as a sum by a rule    |
    | nth     | a rank, from 0 upwards    | the values to sort              |

    A state's slope, at a delay, is the state with a second operand 1.

    In a network a node has rows, and its value is [rows, lanes]. These hold `Data` with one entry a row:

    | array   | the values                |                                 |
    | state   | the states' numbers       | their delay                     |
    | take    | rows of the operand       | an expression with fewer rows   |
    | total   | [rows, k]: which count    | k terms for each row            |

    Only before binding: an `index` is name[operands], and `at` is its first operand, called with the rest.
    """

    kind: str
    label: Any = None
    operands: tuple[Node, ...] = ()

    @cached_property
    def size(self) -> int:
        """The number of rows; 0 for one value that stands for all."""
        if isinstance(self.label, Data):
            return len(self.label.values)
        return max((part.size for part in self.operands), default=0)

    @cached_property
    def has_state(self) -> bool:
        """Whether the value depends on a state."""
        return self.kind == "state" or any(part.has_state for part in self.operands)

    @cached_property
    def moves(self) -> bool:
        """Whether it depends on a state or on `t`."""
        is_time = self.kind == "name" and self.label == TIME
        return is_time or self.kind == "state" or any(part.moves for part in self.operands)

    @property
    def is_slope(self) -> bool:
        """Whether this is a state's derivative at a delay."""
        return self.kind == "state" and len(self.operands) == 2

    @property
    def is_plain(self) -> bool:
        """Whether all its delayed terms are values at constant delays."""
        return not any(
            node.kind == "integral"
            or node.is_slope
            or (node.kind == "state" and any(part.moves for part in node.operands))
            for node in self.walk()
        )

    def uses(self, name: str) -> bool:
        """Whether `name` stands anywhere in it, delays included."""
        is_it = self.kind == "name" and self.label == name
        return is_it or any(part.uses(name) for part in self.operands)

    def calls(self, names: Collection[str]) -> bool:
        """Whether one of those functions, or 'table', is applied to something that moves."""
        return any(node.moves and node.function in names for node in self.walk())

    @property
    def function(self) -> str | None:
        """The name of the function that this node applies, or 'table'."""
        return self.label if self.kind == "call" else "table" if self.kind == "table" else None

    def walk(self) -> Iterator[Node]:
        """This node and all below it, without entering the delays that are constant."""
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            if node.kind != "state" or (node.operands and node.operands[0].moves):
                waiting.extend(reversed(node.operands))

    def replaced(self, name: str, value: Node) -> Node:
        """The same expression with `value` in place of a name."""
        if self.kind == "name" and self.label == name:
            return value
        return Node(
            self.kind, self.label, tuple(part.replaced(name, value) for part in self.operands)
        )

    def names(self) -> set[str]:
        """The parameters, and `t`, that the value depends on."""
        return {node.label for node in self.walk() if node.kind == "name"}


def number(value: float) -> Node:
    """A constant."""
    return Node("number", float(value))


def evaluate(
    root: Node,
    values: Mapping[str, Array],
    xp: ModuleType,
    read_state: Callable[[Node], Array] | None = None,
    functions: Functions = None,
) -> Array:
    """The value of `root` in the array library `xp`."""

    def visit(node: Node) -> Array:
        if node.kind == "number":
            return xp.asarray(node.label)
        if node.kind == "name":
            return values[node.label]
        if node.kind == "array":
            return xp.asarray(node.label.values[:, None])
        if node.kind == "state":
            assert read_state is not None
            return read_state(node)
        if node.kind == "integral" and functions and "integral" in functions:
            return functions["integral"](node.label, visit)
        return apply(node, [visit(operand) for operand in node.operands], xp, functions)

    return visit(root)


def apply(node: Node, operands: list[Array], xp: ModuleType, functions: Functions = None) -> Array:
    """The operation at `node`, on the values of its operands."""
    if node.kind == "power":
        return operands[0] ** _exponent(node.operands[1], operands[1])
    if node.function:
        own = functions.get(node.function) if functions and node.moves else None
        if node.kind == "table":
            return own(node.label, *operands) if own else node.label.at(xp, *operands)
        function = own or function_named(node.label, xp)
        return reduce(function, operands) if node.label in ("min", "max") else function(*operands)
    if node.kind == "integral":
        return operands[0]
    if node.kind == "nth":
        return xp.sort(xp.stack(xp.broadcast_arrays(*operands)), axis=0)[node.label]
    if node.kind == "take":
        return operands[0][node.label.values]
    if node.kind == "total":
        used, lanes = node.label.values, np.shape(operands[0])[-1:] or (1,)
        terms = xp.broadcast_to(operands[0], (used.size, *lanes)).reshape(*used.shape, *lanes)
        return (terms if used.all() else xp.where(used[..., None], terms, 0.0)).sum(axis=1)
    if node.kind == "product" and node.moves and functions and "sign" in functions:
        node, operands = _with_signs(node, operands, functions["sign"])
    result = -operands[0] if node.label[0] == "-" else operands[0]
    for symbol, part, operand in zip(node.label[1:], node.operands[1:], operands[1:], strict=True):
        if symbol == "/" and xp is not np and part.has_state:
            from ddesweep.kernels.compiled.quotient import quotient

            result = quotient(result, operand)
        else:
            result = _OPERATORS[symbol](result, operand)
    return result


def _with_signs(node: Node, operands: list[Array], sign: Callable) -> tuple[Node, list[Array]]:
    """u/abs(u) is how a relay is written without `sign`. A step that ends on its switch would find 0/0."""
    symbols, values = list(node.label), list(operands)
    for i, j in itertools.permutations(range(len(values)), 2) if "/" in symbols else ():
        part = node.operands[j]
        if (
            part.function == "abs"
            and part.operands == (node.operands[i],)
            and symbols[i] != symbols[j]
        ):
            values[i], values[j], symbols[i], symbols[j] = sign(values[i]), 1.0, "*", "*"
            break
    return replace(node, label="".join(symbols)), values


def _exponent(node: Node, value: Array) -> Array:
    # A Python int makes JAX multiply: faster than pow, with every derivative finite at zero.
    whole = node.kind == "number" and node.label.is_integer()
    return int(node.label) if whole and abs(node.label) <= _LARGEST_REPEATED_PRODUCT else value


def degree(node: Node, names: Collection[str] = ()) -> float:
    """As a polynomial in the states and `names`; infinite if it is not written as a sum of their products."""
    degrees = [] if node.kind == "state" else [degree(part, names) for part in node.operands]
    if not any(degrees):
        return float(node.kind == "state" or (node.kind == "name" and node.label in names))
    if node.kind in ("sum", "take", "total", "integral"):
        return max(degrees)
    divides = node.kind != "product" or any(
        d and s == "/" for s, d in zip(node.label, degrees, strict=True)
    )
    return math.inf if divides else sum(degrees)


def _is_looser(part: Node, condition: Node) -> bool:
    """Whether `part` needs brackets inside a condition."""
    joins = ("and", "or")
    return part.function in joins or (part.function in CONDITIONS and condition.label not in joins)


def as_text(node: Node) -> str:
    """`node` written so that the parser reads it back."""

    def bracketed(part: Node, kinds: tuple[str, ...]) -> str:
        text = as_text(part)
        return (
            f"({text})"
            if part.kind in kinds or text.startswith("-") or part.function in CONDITIONS
            else text
        )

    if node.kind == "number":
        return repr(node.label).removesuffix(".0")
    if node.kind == "call" and node.label in CONDITIONS:
        parts = (
            bracketed(part, ()) if _is_looser(part, node) else as_text(part)
            for part in node.operands
        )
        return f" {node.label} ".join(parts)
    if node.kind in ("call", "table", "take", "total", "integral", "nth"):
        name = node.label if node.kind == "call" else getattr(node.label, "name", node.kind)
        slope = "'" * getattr(node.label, "is_slope", False)
        return f"{name}{slope}({', '.join(map(as_text, node.operands))})"
    if node.kind == "index":
        name = node.label.rstrip("'")
        return f"{name}[{', '.join(map(as_text, node.operands))}]{node.label[len(name) :]}"
    if node.kind == "at":
        return f"{as_text(node.operands[0])}({', '.join(map(as_text, node.operands[1:]))})"
    if node.kind == "power":
        return "^".join(bracketed(part, ("sum", "product", "power")) for part in node.operands)
    if node.kind == "state" and node.operands:
        name = str(node.label) + "'" * node.is_slope
        return f"{name}(t - {bracketed(node.operands[0], ('sum',))})"
    if node.kind in ("name", "state", "array"):
        return str(node.label)
    gap = " " if node.kind == "sum" else ""
    texts = [bracketed(part, ("sum", node.kind)) for part in node.operands]
    first = node.operands[0]
    if (
        node.label[0] != "-"
        and first.kind != node.kind
        and first.function not in CONDITIONS
        and (first.kind != "sum" or first.label == "-")
    ):
        texts[0] = as_text(first)  # a leading minus needs no brackets
    rest = (
        f"{gap}{symbol}{gap}{text}" for symbol, text in zip(node.label[1:], texts[1:], strict=True)
    )
    return ("-" if node.label[0] == "-" else "") + texts[0] + "".join(rest)
