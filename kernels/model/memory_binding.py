"""Turns each memory(…) into a chain of further states."""

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from ddesweep.kernels.model.data import MAX_STATES
from ddesweep.kernels.model.expression import Node, number
from ddesweep.kernels.model.integrals import AGE
from ddesweep.kernels.model.memory import MAX_ORDER, Chain
from ddesweep.kernels.model.names import Context, Names
from ddesweep.kernels.model.rows import element


class MemoryBinder:
    """The part of a `Scope` that does so. It adds to the scope's `states`."""

    def __init__(
        self,
        visit: Callable[[Node, Context], Node],
        read: Callable[[np.ndarray, Context], Node],
        fail: Callable[[str], NoReturn],
        names: Names,
        states: list[str],
    ) -> None:
        self._visit, self._read, self._fail = visit, read, fail
        self.names, self.states = names, states
        self.chains: dict[tuple[Node, Node, int], Chain] = {}

    def bound(self, operands: tuple[Node, ...], here: Context) -> Node:
        """The read of each row's last state."""
        if len(operands) not in (2, 3):
            self._fail(
                "write memory(x, mean, order), with order 1 for the weak kernel and 2 for the strong."
            )
        now = here._replace(lag=())
        source, mean, order = [*(self._visit(part, now) for part in operands), number(1)][:3]
        if not source.is_plain or source.uses(AGE) or mean.uses(AGE):
            self._fail(
                "memory(…) takes only constant delays, and no integral. Give that part an equation of its own."
            )
        if order.kind != "number" or order.label not in range(1, MAX_ORDER + 1):
            self._fail(
                f"the order of memory(…) must be written as a whole number from 1 to {MAX_ORDER}."
            )
        if mean.moves:
            self._fail(
                "the mean of memory(…) cannot depend on a state or on t. Use numbers and parameters."
            )
        lasts = [
            self._chain(element(source, row, self.states), element(mean, row), int(order.label))
            for row in range(max(1, source.size, mean.size))
        ]
        numbers = {name: place for place, name in enumerate(self.states)}
        return self._read(np.array([numbers[last] for last in lasts]), here)

    def _chain(self, source: Node, mean: Node, order: int) -> str:
        """The last state of that chain."""
        if (key := (source, mean, order)) not in self.chains:
            stem = f"memory{len(self.chains) + 1}_"
            while any(
                name.startswith(stem) for name in (*self.names.states, *self.names.parameters)
            ):
                stem += "_"
            self.chains[key] = Chain(source, mean, tuple(f"{stem}{k + 1}" for k in range(order)))
            self.states += self.chains[key].states
            if len(self.states) > MAX_STATES:
                self._fail(f"memory(…) passes the limit of {MAX_STATES:,} states. Lower its order.")
        return self.chains[key].states[-1]
