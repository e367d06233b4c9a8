"""Equations with indices, which stay operations on arrays however many states there are."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from types import ModuleType

import numpy as np

from ddesweep.kernels.errors import ModelError
from ddesweep.kernels.model.data import Data
from ddesweep.kernels.model.expression import Functions, Node, evaluate
from ddesweep.kernels.model.rounding import magnitude
from ddesweep.kernels.model.rows import alike, distinct_rows, element, stacked
from ddesweep.kernels.model.system import System
from ddesweep.kernels.model.text_system import TextSystem
from ddesweep.kernels.shapes import Array, Matrices, Parameters, Reals, Slots, States

MAX_DELAYS = 100_000
_MANY_NODES, _WORTH_ARRAYS = 1000, 4
_SLOPES = MAX_DELAYS + 1  # added to the slot of a slope, so that those are the last reads


@dataclass(frozen=True)
class NetworkSystem(TextSystem):
    """The rows of each of `equations` are the rates of its `targets`."""

    targets: tuple[Data, ...] = ()
    written: tuple[tuple[str, str], ...] = field(default=(), compare=False)
    in_arrays = True

    def for_few_calls(self) -> System:
        return self

    def texts(self) -> dict[str, str]:
        return dict(self.written)

    @cached_property
    def _leaves(self) -> tuple[dict[Node, int], dict[Node, tuple[np.ndarray, np.ndarray]]]:
        """Each delay's slot, and the slots and states of the rows of each read."""
        slots: dict[Node, int] = {}
        leaves = {}
        for leaf in dict.fromkeys(node for node in self._nodes if node.kind == "state"):
            states, found = self.states_of(leaf), np.zeros(1, int)
            for delay in leaf.operands[:1]:
                first, which = distinct_rows(delay) if delay.size else (found, found)
                if len(slots) + len(first) > MAX_DELAYS:
                    raise ModelError(
                        f"the model passes the limit of {MAX_DELAYS:,} distinct delays. Round them to fewer values."
                    )
                each = (
                    slots.setdefault(element(delay, row, self.states), len(slots) + 1)
                    for row in first
                )
                found = np.array(list(each))[which]
            leaves[leaf] = (found + 0 * states, states)
        return slots, leaves

    @cached_property
    def delays(self) -> tuple[Node, ...]:
        return tuple(self._leaves[0])

    @cached_property
    def _all_delays(self) -> Node:
        return stacked(self.delays)

    def unclipped_delays(
        self, xp: ModuleType, parameters: Parameters, state: States = None, time: Reals = 0.0
    ) -> Array:
        values = evaluate(self._all_delays, self.named(parameters, 0.0), xp)
        return values + xp.zeros((len(self.delays), *parameters.shape[1:]))

    @cached_property
    def _codes(self) -> dict[Node, np.ndarray]:
        """A number for each row of each leaf, which sorts by slot and then by state."""
        return {
            leaf: (slots + _SLOPES * leaf.is_slope) * len(self.states) + states
            for leaf, (slots, states) in self._leaves[1].items()
        }

    @cached_property
    def _read_codes(self) -> np.ndarray:
        used = np.unique(np.concatenate([np.zeros(0, int), *self._codes.values()]))
        return used[used >= len(self.states)]

    @cached_property
    def reads(self) -> np.ndarray:
        slots, states = np.divmod(self._read_codes, len(self.states))
        return np.stack([slots % _SLOPES - 1, states], axis=1)

    @cached_property
    def slope_reads(self) -> np.ndarray:
        return self._read_codes >= _SLOPES * len(self.states)

    @cached_property
    def _places(self) -> dict[Node, np.ndarray]:
        """Where the rows of each read are, among the states or among `reads`."""
        return {
            leaf: np.searchsorted(self._read_codes, codes) if leaf.operands else codes
            for leaf, codes in self._codes.items()
        }

    def places_of(self, term: Node) -> np.ndarray:
        return self._places[term]

    @cached_property
    def pattern(self) -> np.ndarray:
        return self._pattern_of(slopes=False)

    def _pattern_of(self, slopes: bool) -> np.ndarray:
        pattern = np.zeros((1 + len(self.delays), *[len(self.states)] * 2), bool)
        for targets, equation in zip(self.targets, self.equations, strict=True):
            rows = np.arange(len(targets.values))
            for leaf, link in self._links(equation, targets.values, rows):
                pattern[link] |= leaf.is_slope == slopes
        return pattern

    def _links(self, node: Node, owners: np.ndarray, rows: np.ndarray) -> Iterator[tuple]:
        """Each leaf, with the slots, equations and states that `rows` of `node` join, in the equations `owners`."""
        if node.kind == "state":
            slots, states = (each[rows * bool(node.size)] for each in self._leaves[1][node])
            yield node, (slots, owners, states)
            return
        if node.kind == "take":
            rows = node.label.values[rows]
        elif node.kind == "total":
            which, term = np.nonzero(node.label.values[rows])
            owners, rows = owners[which], rows[which] * node.label.values.shape[1] + term
        for part in node.operands:
            yield from self._links(part, owners, rows)

    def rates(
        self,
        xp: ModuleType,
        slots: Slots,
        parameters: Parameters,
        time: Reals = 0.0,
        functions: Functions = None,
    ) -> list[Reals]:
        table = xp.asarray(slots)
        past = table[1 + self.reads[:, 0], self.reads[:, 1]]
        if self.slope_reads.any():
            past = xp.where(self.slope_reads[:, None], 0.0, past)
        return self.rates_of(xp, table[0], past, parameters, time, functions)

    def rates_of(
        self,
        xp: ModuleType,
        present: States,
        past: Array,
        parameters: Parameters,
        time: Reals = 0.0,
        functions: Functions = None,
    ) -> Array:
        past = xp.asarray(past)

        def read(leaf: Node) -> Array:
            return _rows(past if leaf.operands else present, self._places[leaf], leaf)

        values = self.named(parameters, time)
        sides = [evaluate(equation, values, xp, read, functions) for equation in self.equations]
        return self._in_order(xp, sides, present.shape[1])

    def magnitudes(
        self, xp: ModuleType, state: States, parameters: Parameters, matrices: Matrices
    ) -> list[Reals]:
        values, read = self.named(parameters, 0.0), partial(self._at_rest, state)
        sizes = [magnitude(equation, values, xp, read) for equation in self.equations]
        return self._in_order(xp, sizes, state.shape[1])

    def _at_rest(self, state: States, leaf: Node) -> Array:
        return self.rows_of(state, leaf)

    def rows_of(self, state: States, leaf: Node) -> Array:
        """The states that `leaf` names."""
        return _rows(state, self.states_of(leaf), leaf)

    def _in_order(self, xp: ModuleType, sides: list[Array], lanes: int) -> Array:
        shapes = [(len(targets.values), lanes) for targets in self.targets]
        whole = xp.concatenate(list(map(xp.broadcast_to, sides, shapes)))
        return _rows(whole, np.argsort(np.concatenate([each.values for each in self.targets])))


def in_arrays_if_large(system: TextSystem) -> TextSystem:
    """A network that is written term by term would take minutes to trace as it stands."""

    def count(nodes: Iterable[Node]) -> int:
        return sum(1 for node in nodes for _ in node.walk())

    if (before := count(system.equations)) < _MANY_NODES:
        return system
    places, equations = zip(
        *alike(system.equations, {name: k for k, name in enumerate(system.states)}), strict=True
    )
    if count(equations) * _WORTH_ARRAYS > before:
        return system
    targets, written = tuple(map(Data, places)), tuple(system.texts().items())
    return NetworkSystem(
        system.states,
        system.parameters,
        equations,
        system.extra_states,
        targets=targets,
        written=written,
    )


def _rows(array: Array, rows: np.ndarray, leaf: Node | None = None) -> Array:
    if leaf is not None and not leaf.size:
        return array[rows[0]]
    in_a_row = np.all(np.diff(rows) == 1)  # a slice is cheaper than a gather
    return array[rows[0] : rows[-1] + 1] if in_a_row else array[rows]
