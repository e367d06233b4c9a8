"""What names stand for: throughout a model, and at one place in an expression."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.model.data import Data, Table
from ddesweep.kernels.model.expression import Node
from ddesweep.kernels.model.keys import Key
from ddesweep.kernels.model.rows import picked

Term = tuple[str, Node]  # a sign and what it stands before


class Names(NamedTuple):
    """Those of one model."""

    states: Mapping[str, int]  # each one's number
    families: Mapping[str, np.ndarray]  # the numbers of indexed states; −1 where there is none
    parameters: Collection[str]
    definitions: Mapping[str, tuple[Key, Node]]
    indices: Mapping[str, int]
    arrays: Mapping[str, Data]
    tables: Mapping[str, Table]


class Context(NamedTuple):
    """A place in an expression, which is bound for `size` rows at once."""

    size: int
    rows: Mapping[
        int, np.ndarray
    ]  # the value in each row of every index that is open, by a serial number
    indices: Mapping[str, int]  # those that have a name here
    arguments: Mapping[str, tuple[Node, Context]]  # as the caller wrote them
    lag: tuple[Term, ...] = ()
    within: tuple[str, ...] = ()  # the definitions that lead here
    narrows: bool = True

    @staticmethod
    def over(indices: Mapping[str, np.ndarray]) -> Context:
        """The top of an expression, with the values of its key's indices."""
        size = max(map(len, indices.values()), default=1)
        return Context(size, {}, {}, {}).inside(indices, {})

    def with_index(self, name: str, values: np.ndarray) -> Context:
        """With one more index."""
        serial = max(self.rows, default=0) + 1
        return self._replace(
            rows={**self.rows, serial: values}, indices={**self.indices, name: serial}
        )

    def inside(self, indices: Mapping[str, np.ndarray], arguments: Mapping[str, Node]) -> Context:
        """The body of a definition, which sees only its own indices and arguments."""
        given = {name: (node, self) for name, node in arguments.items()}
        inner = self._replace(indices={}, arguments=given)
        for name, values in indices.items():
            inner = inner.with_index(name, values)
        return inner

    def with_variable(self, name: str, value: Node) -> Context:
        """Inside an integral, whose variable has the bound `value` with this context's rows."""
        marked = self.with_index("", np.arange(self.size))
        given = Node("bound", marked.indices[""], (value,))
        return marked._replace(
            indices={other: serial for other, serial in self.indices.items() if other != name},
            arguments={**self.arguments, name: (given, self)},
            narrows=False,
        )

    def argument(self, name: str) -> tuple[Node, Context]:
        """What the caller wrote, with the caller's names, in these rows and at this lag."""
        node, caller = self.arguments[name]
        return node, self._replace(
            indices=caller.indices, arguments=caller.arguments, within=caller.within
        )

    def at(self, rows: np.ndarray) -> Context:
        """With only those rows, or with some repeated."""
        return self._replace(
            size=len(rows),
            rows={serial: values[rows] for serial, values in self.rows.items()},
            lag=tuple((sign, picked(term, rows)) for sign, term in self.lag),
        )

    def narrowed(self, node: Node) -> tuple[Context, np.ndarray] | None:
        """If `node` is the same in many rows: one of each kind, and which kind each row is.

        So tanh(u[j]) is computed for each node of a network, and not for each link.
        """
        if self.size == 1 or not self.narrows or any(term.size for _, term in self.lag):
            return None
        codes = np.zeros(self.size, int)
        for serial in self._open_in(node):
            values = self.rows[serial]
            codes = np.unique(codes * (values.max() + 1) + values, return_inverse=True)[1]
        _, first, kinds = np.unique(codes, return_index=True, return_inverse=True)
        return (self.at(first), kinds) if 2 * len(first) <= self.size else None

    def _open_in(self, node: Node) -> set[int]:
        """The indices that `node` may depend on."""
        if node.kind == "call" and node.label == "sum" and node.operands[0].label in self.indices:
            others = {name: i for name, i in self.indices.items() if name != node.operands[0].label}
            return self._replace(indices=others)._open_in(node)
        found = set().union(*map(self._open_in, node.operands))
        if node.kind in ("name", "call") and node.label in self.indices:
            found.add(self.indices[node.label])
        elif node.kind in ("name", "call") and node.label in self.arguments:
            written, caller = self.arguments[node.label]
            found |= caller._open_in(written)
        return found
