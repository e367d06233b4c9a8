"""Takes array expressions apart into their rows, and stacks like expressions into arrays."""

from collections.abc import Mapping, Sequence

import numpy as np

from ddesweep.kernels.model.data import Data
from ddesweep.kernels.model.expression import Node, number

_LONG_SUM = 8  # terms


def constant(values: np.ndarray) -> Node:
    """A number for each row, or one for all."""
    values = np.asarray(values, float).ravel()
    return number(values[0]) if np.all(values == values[0]) else Node("array", Data(values))


def picked(node: Node, rows: np.ndarray) -> Node:
    """The expression whose row k is row `rows[k]` of `node`."""
    if not node.size:
        return node
    if node.kind == "array":
        return constant(node.label.values[rows])
    if node.kind == "take":
        return Node("take", Data(node.label.values[rows]), node.operands)
    if node.kind == "integral":
        return Node("take", Data(rows), (node,))
    if node.kind == "total":
        used = node.label.values
        terms = rows[:, None] * used.shape[1] + np.arange(used.shape[1])
        return Node("total", Data(used[rows]), (picked(node.operands[0], terms.ravel()),))
    label = Data(node.label.values[rows]) if node.kind == "state" else node.label
    return Node(node.kind, label, tuple(picked(part, rows) for part in node.operands))


def element(node: Node, row: int, states: Sequence[str] = ()) -> Node:
    """One row, as an expression with no array in it."""
    if not node.size:
        return node
    if node.kind == "array":
        return number(node.label.values[row])
    if node.kind == "take":
        return element(node.operands[0], node.label.values[row], states)
    if node.kind == "integral":
        return element(node.operands[0], row, states)
    if node.kind == "total":
        used = node.label.values
        terms = row * used.shape[1] + np.flatnonzero(used[row])
        parts = tuple(element(node.operands[0], term, states) for term in terms)
        return Node("sum", "+" * len(parts), parts) if parts else number(0)
    label = states[node.label.values[row]] if node.kind == "state" else node.label
    return Node(node.kind, label, tuple(element(part, row, states) for part in node.operands))


def distinct_rows(node: Node) -> tuple[np.ndarray, np.ndarray]:
    """Rows that stand for all, and which of them each row is like."""
    leaves = [part for part in node.walk() if isinstance(part.label, Data)]
    if any(leaf.kind != "array" for leaf in leaves):
        return np.arange(node.size), np.arange(node.size)
    columns = np.stack([leaf.label.values for leaf in leaves], axis=1)
    _, first, which = np.unique(columns, axis=0, return_index=True, return_inverse=True)
    return first, which.ravel()


def alike(nodes: Sequence[Node], numbers: Mapping[str, int]) -> list[tuple[np.ndarray, Node]]:
    """Groups `nodes` that differ only in their numbers and states: each group's places, and its rows.

    `numbers` gives each state's place among all.
    """
    groups: dict[object, list[int]] = {}
    for place, node in enumerate(nodes):
        groups.setdefault(_outline(node), []).append(place)
    return [
        (np.array(places), _joined([nodes[place] for place in places], numbers))
        for places in groups.values()
    ]


def stacked(nodes: Sequence[Node], numbers: Mapping[str, int] | None = None) -> Node:
    """One expression whose rows are `nodes`. `numbers` is as in `alike`, if they hold states."""
    whole = None
    for places, node in alike(nodes, numbers or {}):
        own = np.isin(np.arange(len(nodes)), places)
        spread = picked(node, np.maximum(np.cumsum(own) - 1, 0))
        whole = spread if whole is None else Node("call", "where", (constant(own), spread, whole))
    return whole or number(0)


def _outline(node: Node) -> object:
    if isinstance(node.label, Data):
        return node
    if _is_long_sum(node):
        return "a long sum"
    if (
        node.kind == "power" and node.operands[1].kind == "number"
    ):  # a whole one must stay a product
        return node.kind, _outline(node.operands[0]), node.operands[1]
    label = None if node.kind in ("number", "state") else node.label
    return node.kind, label, *map(_outline, node.operands)


def _joined(nodes: Sequence[Node], numbers: Mapping[str, int]) -> Node:
    first = nodes[0]
    if all(node == first for node in nodes):
        return first
    if _is_long_sum(first):
        return _summed(nodes, numbers)
    if first.kind == "number":
        return constant(np.array([node.label for node in nodes]))
    parts = zip(*(node.operands for node in nodes), strict=True)
    label = first.label
    if first.kind == "state":
        label = Data(np.array([numbers[node.label] for node in nodes]))
    return Node(first.kind, label, tuple(_joined(part, numbers) for part in parts))


def _is_long_sum(node: Node) -> bool:
    return (
        node.kind == "sum" and len(node.operands) >= _LONG_SUM and node.has_state and not node.size
    )


def _summed(sums: Sequence[Node], numbers: Mapping[str, int]) -> Node:
    """One total for each kind of term in the `sums`, however many each has."""
    terms = [term for each in sums for term in each.operands]
    owners = np.repeat(np.arange(len(sums)), [len(each.operands) for each in sums])
    signs = np.array([1.0 - 2 * (sign == "-") for each in sums for sign in each.label])
    totals = []
    for places, group in alike(terms, numbers):
        counts = np.bincount(owners[places], minlength=len(sums))
        used = np.arange(counts.max()) < counts[:, None]
        rows = np.zeros(used.shape, int)
        rows[used] = np.arange(len(places))
        signed = Node("product", "**", (constant(signs[places]), group))
        totals.append(Node("total", Data(used), (picked(signed, rows.ravel()),)))
    return Node("sum", "+" * len(totals), tuple(totals))
