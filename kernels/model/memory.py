"""Distributed delays with gamma kernels, by the linear chain trick.

memory(g, mean, order) is ∫ g(t − s)·aᵏ·sᵏ⁻¹·exp(−as)/(k − 1)! ds over s > 0, with k = order and
a = k/mean. It is the last of k extra states, each of which relaxes to the one before at the rate a.
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

from ddesweep.kernels.model.expression import TIME, Node, number

MAX_ORDER = 50


class Chain(NamedTuple):
    """The extra states of one use of `memory`."""

    source: Node
    mean: Node
    states: tuple[str, ...]

    def equations(self) -> Iterator[Node]:
        """One for each of `states`."""
        links = [self.source, *(Node("state", name) for name in self.states)]
        for before, link in pairwise(links):
            gap = Node("sum", "+-", (before, link))
            yield Node("product", "**/", (number(len(self.states)), gap, self.mean))

    def values(self, known: Mapping[str, Node]) -> dict[str, Node]:
        """Each extra state, given the other states as expressions in the parameters and perhaps `t`.

        With `t` this is only the source at the mean age. A simulation integrates it properly.
        """
        source = _with_states(self.source, known)
        return dict.fromkeys(self.states, _earlier(source, self.mean))


def _earlier(node: Node, lag: Node) -> Node:
    return node.replaced(TIME, Node("sum", "+-", (Node("name", TIME), lag)))


def _with_states(node: Node, known: Mapping[str, Node]) -> Node:
    if node.kind == "state":
        return _earlier(known[node.label], node.operands[0]) if node.operands else known[node.label]
    return Node(node.kind, node.label, tuple(_with_states(part, known) for part in node.operands))
