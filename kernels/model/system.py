"""The equations of a model, apart from any values: what a kernel is compiled for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from ddesweep.kernels.model.expression import (
    KINKED_FUNCTIONS,
    TIME,
    Node,
    as_text,
    degree,
    evaluate,
)
from ddesweep.kernels.model.rounding import magnitude


@dataclass(frozen=True)
class System:
    """x′(t) = f(t, x(t), x(t − τ₁), …, x(t − τₘ); p), with n states and m distinct delays."""

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    equations: tuple[Node, ...]
    extra_states: int = 0  # the last ones, which belong to distributed delays
    compiles: bool = True  # false to differentiate in NumPy, which for a few calls is done sooner

    @property
    def own_states(self) -> int:
        """How many states the user wrote."""
        return len(self.states) - self.extra_states

    def texts(self) -> dict[str, str]:
        """Each state's equation, as it was understood."""
        return dict(zip(self.states, map(as_text, self.equations), strict=True))

    @cached_property
    def _nodes(self) -> list[Node]:
        return [node for equation in self.equations for node in equation.walk()]

    @cached_property
    def delays(self) -> tuple[Node, ...]:
        """The distinct delays, as expressions in the parameters."""
        reads = (node for node in self._nodes if node.kind == "state" and node.operands)
        return tuple(dict.fromkeys(node.operands[0] for node in reads))

    @cached_property
    def coefficient_names(self) -> frozenset[str]:
        """The names that stand outside delays. Only these move an equilibrium."""
        return frozenset(node.label for node in self._nodes if node.kind == "name")

    @property
    def is_autonomous(self) -> bool:
        """Whether the equations are free of explicit time."""
        return TIME not in self.coefficient_names

    @cached_property
    def has_kinks(self) -> bool:
        """Whether the equations use a function whose derivative jumps."""
        return any(node.kind == "call" and node.label in KINKED_FUNCTIONS for node in self._nodes)

    @cached_property
    def is_affine(self) -> bool:
        """Whether the equations are written as linear in the states, apart from terms free of them."""
        return bool(self.equations) and max(map(degree, self.equations)) <= 1

    @cached_property
    def has_radicals(self) -> bool:
        """Whether the equations may take a fractional power, which a negative state does not have."""
        exponents = (node.operands[1] for node in self._nodes if node.kind == "power")
        return any(node.kind == "call" and node.label == "sqrt" for node in self._nodes) or any(
            node.kind != "number" or not node.label.is_integer() for node in exponents
        )

    @cached_property
    def pattern(self) -> np.ndarray:
        """[1 + m, n, n]: whether equation i reads state j now (slot 0) or at a delay."""
        size = len(self.states)
        pattern = np.zeros((1 + len(self.delays), size, size), bool)
        for row, equation in enumerate(self.equations):
            for node in equation.walk():
                if node.kind == "state":
                    pattern[self._slot(node), row, self.states.index(node.label)] = True
        return pattern

    def _slot(self, read: Node) -> int:
        return 1 + self.delays.index(read.operands[0]) if read.operands else 0

    def rates(
        self,
        xp: ModuleType,
        slots: Any,
        parameters: Any,
        time: Any = 0.0,
        functions: Mapping[str, Callable[..., Any]] | None = None,
    ) -> list[Any]:
        """The n right sides. `slots[k][j]` is state j now (k = 0) or at delay k.

        `parameters` is [p, ...]; trailing axes are lanes, and broadcast.
        """

        def read(node: Node) -> Any:
            return slots[self._slot(node)][self.states.index(node.label)]

        values = self._named(parameters, time)
        return [evaluate(equation, values, xp, read, functions) for equation in self.equations]

    def magnitudes(self, xp: ModuleType, state: Any, parameters: Any, matrices: Any) -> list[Any]:
        """The size of each right side's terms at a constant state, which sets its rounding error."""
        values = self._named(parameters, 0.0)
        return [
            magnitude(equation, values, xp, lambda read: state[self.states.index(read.label)])
            for equation in self.equations
        ]

    @cached_property
    def _signals(self) -> tuple[Node, ...]:
        return tuple(
            dict.fromkeys(
                node
                for node in self._nodes
                if TIME in node.names() and all(part.kind != "state" for part in node.walk())
            )
        )

    def forcing(self, state: np.ndarray, parameters: np.ndarray, times: np.ndarray) -> np.ndarray:
        """[signals, times]: every part of the equations that depends on time alone, in one lane."""
        return np.asarray(self.values(np, self._signals, parameters, times))

    def forcing_inputs(self, state: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """[rows, lanes]: all that `forcing` depends on."""
        names = set().union(*(node.names() for node in self._signals))
        rows = [i for i, name in enumerate(self.parameters) if name in names]
        return np.vstack([np.zeros_like(state[0]), parameters[rows]])

    def values(
        self, xp: ModuleType, nodes: Sequence[Node], parameters: Any, time: Any = 0.0
    ) -> Any:
        """[len(nodes), ...]: expressions in `parameters` [p, ...] and `time`."""
        named = self._named(parameters, time)
        shape = np.broadcast_shapes(parameters.shape[1:], np.shape(time))
        rows = [xp.broadcast_to(evaluate(node, named, xp), shape) for node in nodes]
        return xp.stack(rows) if rows else xp.zeros((0, *shape))

    def delay_values(self, xp: ModuleType, parameters: Any) -> Any:
        """[m, ...]. A difference that rounding has left just under zero is zero."""
        delays = self.values(xp, self.delays, parameters)
        return xp.where(delays < 0, 0.0, delays)

    def _named(self, parameters: Any, time: Any) -> dict[str, Any]:
        return {TIME: time, **{name: parameters[i] for i, name in enumerate(self.parameters)}}
