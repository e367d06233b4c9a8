"""Distributed delays over a finite range: where a kernel has corners, and the rules that sum it.

A simulation integrates over the past itself. Every other task sees a sum of delayed values at the
nodes of a rule, and checks that sum against a rule with twice as many.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from ddesweep.kernels.errors import CoarseRuleError
from ddesweep.kernels.model.expression import TIME, Node, degree, number
from ddesweep.kernels.model.functions import COMPARISONS, PARTIAL
from ddesweep.kernels.model.rows import distinct_rows, element
from ddesweep.kernels.model.slopes import slope_of

AGE = "∫"  # the variable of integration, under a name that no user's can be
FIRST_NODES, MOST_NODES = 16, 512
_MOST_BRANCHES = 8
_MOST_CORNERS = 64
# How near a rule comes to a panel's ends, as exp(−π·sinh(…)): 1e-100 of it at zero, and else 4e-15.
_REACH_AT_ZERO, _REACH = 4.99, 3.05


@dataclass(frozen=True)
class Integral:
    """Of `body` over `AGE`, from the first of `edges` to the last. Its kernel is smooth between them."""

    body: Node
    edges: tuple[Node, ...]

    @property
    def kernels(self) -> list[Node]:
        """The largest parts of the body that vary with the age, but not through a delay."""

        def parts(node: Node) -> Iterator[Node]:
            if not any(part.kind == "state" and part.uses(AGE) for part in node.walk()):
                yield from [node] * node.uses(AGE)
            elif node.kind != "state":
                for part in node.operands:
                    yield from parts(part)

        return list(parts(self.body))

    @property
    def lags(self) -> list[Node]:
        """The delays in the body that vary with the age."""
        reads = (node for node in self.body.walk() if node.kind == "state" and node.operands)
        return list(dict.fromkeys(read.operands[0] for read in reads if read.operands[0].uses(AGE)))

    @property
    def lags_at_limits(self) -> list[Node]:
        """Those delays at both limits, where they are least and greatest, for each row of a network."""
        ends = (lag.replaced(AGE, self.edges[end]) for lag in self.lags for end in (0, -1))
        return [
            element(end, row)
            for end in ends
            for row in (distinct_rows(end)[0] if end.size else [0])
        ]

    def rule(self, panel: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        """Places and weights on [0, 1] for one panel. Many panels have fewer than `nodes` each."""
        panels = len(self.edges) - 1
        count = nodes // (1 if panels == 1 else 2 if panels <= 4 else 4)
        if any(_has_branch_point(part) for kernel in self.kernels for part in kernel.walk()):
            at_zero = self.edges[panel] == number(0)
            return _double_exponential(2 * count, _REACH_AT_ZERO if at_zero else _REACH)
        return _gauss(count)


def _has_branch_point(node: Node) -> bool:
    if not node.operands or not node.operands[0].uses(AGE):
        return False
    exponent = node.operands[-1]
    fractional = node.kind == "power" and (exponent.kind != "number" or exponent.label % 1)
    return bool(fractional) or node.function in PARTIAL


@cache
def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """In parts, once there are more nodes than any model's own rule has."""
    parts = 1 if count <= 2 * MOST_NODES else count // FIRST_NODES
    places, weights = np.polynomial.legendre.leggauss(count // parts)
    places = (np.arange(parts)[:, None] + (places + 1) / 2) / parts
    return places.ravel(), np.tile(weights / (2 * parts), parts)


@cache
def _double_exponential(count: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The tanh-sinh rule, which a power of the distance from an end does not slow."""
    steps, width = np.linspace(-reach, _REACH, count, retstep=True)
    odds = np.exp(np.pi * np.sinh(steps))
    return odds / (1 + odds), width * np.pi * np.cosh(steps) * odds / (1 + odds) ** 2


def require_fine_rule(nodes: int, failed: np.ndarray) -> None:
    """Asks for more `nodes` if any point has `failed` its check of the rule, and more can be had."""
    if nodes < MOST_NODES and failed.any():
        raise CoarseRuleError(float(failed.mean()))


def edges_of(body: Node, low: Node, high: Node, folded: Callable[[Node], Node]) -> tuple[Node, ...]:
    """The limits, and between them in order every age at which a switch in the kernel may act."""

    def worked_out(node: Node) -> Node:
        parts = tuple(map(worked_out, node.operands))
        return folded(Node(node.kind, node.label, parts)) if parts else node

    gauges = (gauge for node in body.walk() for gauge in _gauges(node))
    zeros = (_zero_of(branch, worked_out) for gauge in gauges for branch in _branches(gauge))
    corners = tuple(dict.fromkeys(zero for zero in zeros if zero and zero not in (low, high)))
    inner = [
        Node("call", "min", (Node("call", "max", (Node("nth", place, corners), low)), high))
        for place in range(len(corners) * (len(corners) <= _MOST_CORNERS))
    ]
    distinct = [edge for edge, _ in itertools.groupby([low, *map(worked_out, inner), high])]
    return tuple(distinct) if len(distinct) > 1 else (low, high)


def _gauges(node: Node) -> list[Node]:
    """What is zero where `node` switches."""
    if node.moves or node.size or not node.uses(AGE):
        return []
    pairs = itertools.combinations(node.operands, 2)
    if node.kind == "table":
        return [Node("sum", "+-", (*node.operands, number(at))) for at in node.label.edges[2:-2]]
    if node.function in ("min", "max", *COMPARISONS):
        return [Node("sum", "+-", pair) for pair in pairs]
    return list(node.operands) if node.function in ("abs", "step", "sign") else []


def _branches(node: Node) -> list[Node]:
    """Expressions without kinks, one of which `node` equals at each age."""
    if not node.operands or not node.uses(AGE):
        return [node]
    if node.function in ("abs", "min", "max", "where"):
        parts = [
            each for part in node.operands[node.label == "where" :] for each in _branches(part)
        ]
        return parts + [Node("sum", "-", (part,)) for part in parts] * (node.label == "abs")
    choices = itertools.islice(itertools.product(*map(_branches, node.operands)), _MOST_BRANCHES)
    return [Node(node.kind, node.label, parts) for parts in choices]


def _zero_of(gauge: Node, worked_out: Callable[[Node], Node]) -> Node | None:
    """Of one that is linear in the age."""
    if degree(gauge, [AGE]) != 1:
        return None
    slope = worked_out(slope_of(gauge.replaced(AGE, Node("name", TIME))))
    if slope == number(0):
        return None
    start = Node("sum", "-", (gauge.replaced(AGE, number(0)),))
    if slope.kind != "number":  # any age will do where it vanishes
        slope = Node("call", "where", (slope, slope, number(1)))
    return worked_out(start if slope == number(1) else Node("product", "*/", (start, slope)))
