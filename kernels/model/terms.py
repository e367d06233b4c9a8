"""The terms of a model that can hide a narrow feature, and their bounds over boxes of its inputs.

Sums, products and low powers of slowly varying things vary slowly. So only the other operations
are watched: functions, tables, conditions, divisors and high or fractional powers.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.model.enclosures import (
    Enclosure,
    enclose_call,
    enclose_sum,
    enclose_table,
    multiply,
    raise_to,
    tighten,
)
from ddesweep.kernels.model.expression import Node, number
from ddesweep.kernels.model.integrals import AGE, Integral
from ddesweep.kernels.model.system import System

_LOW_DEGREE = 8  # a peak of a polynomial of this degree is over a hundredth of the range wide
_INNER_AGES = (0.31, 0.72)  # shares of an integral's range. At its ends a kernel may be singular
_STRAIGHT = 0.05  # over this much of its argument's own scale, a function is nearly linear
_OF_RATIOS = frozenset({"log", "log10", "sqrt"})  # that scale is the argument itself, and else 1
_SMOOTH = frozenset({"exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sech", "erf"})
_SMOOTH |= _OF_RATIOS | {"asin", "acos", "atan", "atan2"}


class Term(NamedTuple):
    """One watched operation on some boxes."""

    node: Node
    value: Enclosure
    is_curved: np.ndarray  # [rows or 1, boxes]: it is smooth, but may be far from linear


class Terms:
    """The watched operations `nodes` of `system`. `ties` gives the names that follow others, in order."""

    def __init__(
        self,
        system: System,
        ties: Iterable[tuple[str, Node]],
        nodes: Iterable[Node],
        is_sampled: bool = False,
    ) -> None:
        self.system, self.ties, self.nodes = system, dict(ties), list(dict.fromkeys(nodes))
        self.is_sampled = is_sampled  # the equations have no text to bound
        self.reads_states = is_sampled or any(node.has_state for node in self.nodes)
        self.rows = max([1, *(part.size for node in self.nodes for part in node.walk())])

    @classmethod
    def moved_by(
        cls,
        system: System,
        ties: Collection[tuple[str, Node]],
        free: Collection[str],
        with_states: bool,
    ) -> "Terms":
        """Select those that the parameters `free` move, directly or, `with_states`, through the equilibrium."""
        moving = {*free, *(name for name, _ in ties)}
        roots = (*getattr(system, "equations", ()), *system.delays, *(node for _, node in ties))
        nodes = (
            node
            for root in roots
            for node in watched_in(root)
            if not node.uses(AGE)
            and (with_states if node.has_state else not moving.isdisjoint(node.names()))
        )
        return cls(system, ties, nodes, system.is_opaque and with_states)

    def enclose(
        self, inputs: Enclosure, others: Mapping[str, Enclosure] | None = None
    ) -> list[Term]:
        """Bound each term on some boxes.

        `inputs` has a row for each parameter, and then for each state if any is read. `others`
        gives any further names.
        """
        known = {Node("name", name): value for name, value in (others or {}).items()}
        names = self.system.parameters

        def read(rows: np.ndarray) -> Enclosure:
            return inputs.mapped(lambda array: array[..., rows, :])

        def visit(node: Node) -> Enclosure:
            if node not in known:
                if node.kind == "name" and node.label in self.ties:
                    known[node] = visit(self.ties[node.label])
                elif node.kind == "name":
                    known[node] = read(np.array([names.index(node.label)]))
                elif node.is_slope:
                    known[node] = Enclosure.constant(0.0)
                elif node.kind == "state":
                    known[node] = read(len(names) + self.system.states_of(node))
                else:
                    known[node] = _enclose(node, [visit(part) for part in _operands(node)])
            return known[node]

        return [
            Term(node, visit(node), _is_curved(node, [visit(part) for part in node.operands]))
            for node in self.nodes
        ]


def _operands(node: Node) -> list[Node]:
    """A product's divisors become reciprocals, so that they are terms of their own."""
    signs = node.label if node.kind == "product" else "*" * len(node.operands)
    return [
        Node("power", None, (part, number(-1))) if sign == "/" else part
        for sign, part in zip(signs, node.operands, strict=True)
    ]


def watched_in(node: Node) -> Iterator[Node]:
    """Yield the operations in `node` that can make a narrow feature, leaving out its delays."""
    if node.kind == "integral":  # the peaks of its rule's single terms add up to nothing narrow
        for part in (*_at_inner_ages(node.label), *node.label.edges):
            yield from watched_in(part)
        return
    if node.kind == "power":
        exponent = node.operands[1]
        is_low = exponent.kind == "number" and exponent.label in range(_LOW_DEGREE + 1)
        if not is_low or _nested_degree(node) > _LOW_DEGREE**2:
            yield node
    elif node.function:
        yield node
    for part in _operands(node) if node.kind != "state" else ():
        yield from watched_in(part)


def _at_inner_ages(integral: Integral) -> list[Node]:
    """The integrand at two fixed ages, where it shows the features that a parameter or a state gives it.

    Limits that differ from row to row of a network have no one such age, so that integrand is left as it is.
    """
    low, high = integral.edges[0], integral.edges[-1]
    if low.size or high.size:
        return [integral.body]
    span = Node("sum", "+-", (high, low))
    ways = (Node("product", "**", (number(share), span)) for share in _INNER_AGES)
    return [integral.body.replaced(AGE, Node("sum", "++", (low, way))) for way in ways]


def _nested_degree(node: Node) -> float:
    """The largest product of the fixed exponents of powers that lie within one another."""
    inner = max(map(_nested_degree, node.operands), default=1.0) if node.kind != "state" else 1.0
    is_fixed = node.kind == "power" and node.operands[1].kind == "number"
    return inner * max(abs(node.operands[1].label), 1.0) if is_fixed else inner


def _enclose(node: Node, operands: list[Enclosure]) -> Enclosure:
    if node.kind in ("number", "array"):
        return Enclosure.constant(node.label if node.kind == "number" else node.label.values)
    if node.kind == "sum":
        return enclose_sum(node, operands)
    if node.kind == "product":
        return reduce(multiply, operands)
    if node.kind == "power":
        base, exponent = operands
        if np.any(exponent.width > 0):
            return enclose_call("exp", [multiply(exponent, enclose_call("log", [base]))])
        return raise_to(base, exponent.samples[0])
    if node.kind == "table":
        return enclose_table(node.label, *operands)
    if node.kind == "call":
        return enclose_call(node.label, operands)
    if node.kind == "take":
        return operands[0].mapped(lambda array: _rows(array, node.label.values))
    if node.kind == "total":
        used = node.label.values
        terms = np.arange(used.size).reshape(used.shape)
        return tighten(
            operands[0].mapped(
                lambda array: np.where(used[..., None], _rows(array, terms), 0.0).sum(axis=-2)
            )
        )
    if node.kind == "nth":
        lowest = enclose_call("min", operands)
        ranked = [
            np.sort(np.broadcast_arrays(*arrays), axis=0)[node.label]
            for arrays in zip(*((each.samples, *each.span) for each in operands), strict=True)
        ]
        steep = np.full_like(lowest.slopes[0], np.inf)
        return Enclosure(ranked[0], (ranked[1], ranked[2]), (-steep, steep))
    return operands[0]  # an integral is its rule's sum


def _rows(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return array[..., rows if array.shape[-2] > 1 else 0 * rows, :]


def _is_curved(node: Node, operands: list[Enclosure]) -> np.ndarray:
    first = operands[0]
    size = np.minimum(np.abs(first.span[0]), np.abs(first.span[1]))
    if node.kind == "power":
        order = np.maximum(np.abs(operands[1].samples[0]), 1.0)
        return (order * first.width > _STRAIGHT * size) | (operands[1].width > 0)
    if node.function == "atan2":
        distance = np.hypot(first.samples[0], operands[1].samples[0])
        return first.width + operands[1].width > _STRAIGHT * distance
    scale = size if node.function in _OF_RATIOS else 1.0
    return (first.width > _STRAIGHT * scale) & (node.function in _SMOOTH)
