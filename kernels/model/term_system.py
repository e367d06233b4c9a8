"""Equations with neutral, varying or distributed delays.

Each is a delayed term: a state's value or slope, at a lag that is an expression, perhaps under an
integral. To be evaluated, it asks a `Fetch` for that piece of the past. At an equilibrium it is a
constant delay like any other: its lag is frozen, an integral is a sum, and a slope carries a factor λ.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from types import ModuleType

import numpy as np

from ddesweep.kernels.model.expression import Functions, Node, evaluate
from ddesweep.kernels.model.integrals import Integral
from ddesweep.kernels.model.network_system import NetworkSystem
from ddesweep.kernels.model.rows import stacked
from ddesweep.kernels.model.system import Fetch, System
from ddesweep.kernels.shapes import Array, Parameters, Reals, States


@dataclass(frozen=True)
class TermSystem(NetworkSystem):
    """`rebuilt` gives the same equations with another number of `nodes` in their integrals."""

    nodes: int = 0
    rebuilt: Callable[[int], System] | None = field(default=None, compare=False)
    is_plain = False

    @cached_property
    def integrals(self) -> tuple[Integral, ...]:  # type: ignore[override]
        return tuple(dict.fromkeys(node.label for node in self._nodes if node.kind == "integral"))

    @cached_property
    def finer(self) -> System:
        assert self.rebuilt is not None
        return self.rebuilt(2 * self.nodes)

    @cached_property
    def slope_pattern(self) -> np.ndarray | None:  # type: ignore[override]
        return self._pattern_of(slopes=True)[1:] if self.slope_reads.any() else None

    @cached_property
    def is_affine(self) -> bool:
        return super().is_affine and not any(delay.has_state for delay in self.delays)

    @cached_property
    def _all_delays(self) -> Node:
        return stacked(self.delays, {name: place for place, name in enumerate(self.states)})

    def unclipped_delays(
        self, xp: ModuleType, parameters: Parameters, state: States = None, time: Reals = 0.0
    ) -> Array:
        state = xp.zeros((len(self.states), 1)) if state is None else state
        read = partial(self._at_rest, state)
        values = evaluate(self._all_delays, self.named(parameters, time), xp, read)
        lanes = np.broadcast_shapes(parameters.shape[1:], state.shape[1:], np.shape(time))
        return values + xp.zeros((len(self.delays), *lanes))

    def _at_rest(self, state: States, leaf: Node) -> Array:
        value = self.rows_of(state, leaf)
        return 0 * value if leaf.is_slope else value

    def rates_by(
        self,
        xp: ModuleType,
        present: States,
        fetch: Fetch,
        parameters: Parameters,
        time: Reals = 0.0,
        functions: Functions = None,
    ) -> Array:
        values, known = self.named(parameters, time), {}

        def once(node: Node, compute: Callable[[], Array]) -> Array:
            if node not in known:
                known[node] = compute()
            return known[node]

        def value(node: Node) -> Array:
            return evaluate(node, values, xp, read, functions)

        def read(leaf: Node) -> Array:
            if not leaf.operands:
                return self.rows_of(present, leaf)
            lag = once(leaf.operands[0], partial(value, leaf.operands[0]))
            return once(leaf, partial(fetch, leaf, lag))

        return self._in_order(xp, list(map(value, self.equations)), present.shape[1])
