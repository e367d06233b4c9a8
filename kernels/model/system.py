"""The equations of a model, apart from any values: what a kernel is compiled for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ddesweep.kernels.model.expression import TIME, Functions, Node, evaluate
from ddesweep.kernels.shapes import Array, Matrices, Parameters, Reals, Slots, States

if TYPE_CHECKING:
    from ddesweep.kernels.model.integrals import Integral

Fetch = Callable[[Node, Array], Array]  # the value of a delayed term, given the term and its lag


class System(Protocol):
    """x′(t) = f(t, x(t), x(t − τ₁), …, x(t − τₘ); p), with n states and m distinct delays.

    It is hashable, and two that are equal share their compiled kernels.
    """

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    extra_states: int  # the last ones, which belong to distributed delays
    compiles: bool  # false to differentiate in NumPy
    is_opaque: bool  # its terms, kinks and overflows cannot be read off
    in_arrays: bool  # its states are handled as one array, and not one by one

    # The rest of these differ only in a `TermSystem`.
    is_plain: bool = True  # every delayed term is a value at a constant delay
    integrals: tuple[Integral, ...] = ()
    nodes: int = 0  # of the rule that makes each of those a sum of delayed values
    slope_pattern: np.ndarray | None = None  # [m, n, n]: as `pattern`, for the neutral terms

    def __hash__(self) -> int:
        return hash(self.states)

    def for_few_calls(self) -> System:
        """The same equations, differentiated in whichever way a few calls are done soonest."""

    def texts(self) -> dict[str, str]:
        """Each state's equation, as it was understood."""

    @property
    def delays(self) -> tuple[Node, ...]:
        """The distinct delays, as expressions. One that varies holds `t` or states."""

    @property
    def coefficient_names(self) -> frozenset[str]:
        """The names that stand outside constant delays. Only these move an equilibrium."""

    @property
    def has_kinks(self) -> bool:
        """Whether the equations use a function whose derivative jumps."""

    @property
    def has_switches(self) -> bool:
        """Whether the equations have a jump or a kink that a solution can pass."""

    @property
    def is_partial(self) -> bool:
        """Whether one side of a switch may be undefined on the other."""

    @property
    def is_guarded(self) -> bool:
        """Whether `where` may hide a branch that is undefined."""

    def on_switch(self, state: np.ndarray, parameters: np.ndarray, kinks: bool) -> np.ndarray:
        """[lanes]: whether a constant state lies on a jump or a table's row, or with `kinks` on any switch."""

    @property
    def is_affine(self) -> bool:
        """Whether the equations are written as linear in the states, apart from terms free of them."""

    @property
    def has_radicals(self) -> bool:
        """Whether the equations may take a fractional power, which a negative state does not have."""

    @property
    def pattern(self) -> np.ndarray:
        """[1 + m, n, n]: whether equation i reads state j now (slot 0) or at a delay."""

    @property
    def reads(self) -> np.ndarray:
        """[reads, 2]: the delay and the state of each delayed value that the equations use."""
        return np.argwhere(self.pattern[1:].any(axis=1))

    @property
    def slope_reads(self) -> np.ndarray:
        """[reads]: which of them are the state's slope."""
        return np.zeros(len(self.reads), bool)

    @property
    def slope_inputs(self) -> np.ndarray:
        """[n + reads]: the same for all the rates' inputs, the present states first."""
        return np.append(np.zeros(len(self.states), bool), self.slope_reads)

    @property
    def has_varying_delays(self) -> bool:
        """Whether a delay depends on time or on the states."""
        return not self.is_plain and any(delay.moves for delay in self.delays)

    @property
    def finer(self) -> System:
        """The same equations, with twice the `nodes`."""
        return self

    def places_of(self, term: Node) -> np.ndarray:
        """Where the rows of a delayed term are among `reads`."""
        raise TypeError("a plain system reads its past by its delays")

    def states_of(self, term: Node) -> np.ndarray:
        """The state in each of a term's rows."""
        return term.label.values if term.size else np.array([self.states.index(term.label)])

    def rates_by(
        self,
        xp: ModuleType,
        present: States,
        fetch: Fetch,
        parameters: Parameters,
        time: Reals = 0.0,
        functions: Functions = None,
    ) -> Array:
        """As `rates_of` where the system is not plain, and so must say which past it needs."""
        raise TypeError("a plain system reads its past by its delays")

    def rates_of(
        self,
        xp: ModuleType,
        present: States,
        past: Array,
        parameters: Parameters,
        time: Reals = 0.0,
        functions: Functions = None,
    ) -> Array:
        """[n, lanes]: the right sides, from the states now and the `reads` [reads, lanes]."""
        table: list[list[Array]] = [list(present), *([None] * len(present) for _ in self.delays)]
        for value, (delay, state) in zip(past, self.reads, strict=True):
            table[1 + delay][state] = value
        sides = self.rates(xp, table, parameters, time, functions)
        return xp.stack([xp.broadcast_to(side, present.shape[1:]) for side in sides])

    def rates(
        self,
        xp: ModuleType,
        slots: Slots,
        parameters: Parameters,
        time: Reals = 0.0,
        functions: Functions = None,
    ) -> list[Reals]:
        """The n right sides. `slots[k][j]` is state j now (k = 0) or at delay k.

        `parameters` is [p, ...]; trailing axes are lanes, and broadcast. Delayed slopes are zero.
        """

    def magnitudes(
        self, xp: ModuleType, state: States, parameters: Parameters, matrices: Matrices
    ) -> list[Reals]:
        """The size of each right side's terms at a constant state, which sets its rounding error."""

    def forcing(self, state: np.ndarray, parameters: np.ndarray, times: np.ndarray) -> np.ndarray:
        """[signals, times]: every part of the equations that depends on time alone, in one lane."""

    def forcing_inputs(self, state: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """[rows, lanes]: all that `forcing` depends on."""

    @property
    def own_states(self) -> int:
        """How many states the user wrote."""
        return len(self.states) - self.extra_states

    @property
    def is_autonomous(self) -> bool:
        """Whether the equations are free of explicit time."""
        return TIME not in self.coefficient_names

    def values(
        self, xp: ModuleType, nodes: Sequence[Node], parameters: Parameters, time: Reals = 0.0
    ) -> Array:
        """[len(nodes), ...]: expressions in `parameters` [p, ...] and `time`."""
        names = self.named(parameters, time)
        shape = np.broadcast_shapes(parameters.shape[1:], np.shape(time))
        rows = [xp.broadcast_to(evaluate(node, names, xp), shape) for node in nodes]
        return xp.stack(rows) if rows else xp.zeros((0, *shape))

    def unclipped_delays(
        self, xp: ModuleType, parameters: Parameters, state: States = None, time: Reals = 0.0
    ) -> Array:
        """[m, ...], as they are written. Those that vary are frozen at a constant `state`, or at zero."""
        return self.values(xp, self.delays, parameters)

    def delay_values(self, xp: ModuleType, parameters: Parameters, state: States = None) -> Array:
        """[m, ...]. A difference that rounding has left just under zero is zero."""
        delays = self.unclipped_delays(xp, parameters, state)
        return xp.where(delays < 0, 0.0, delays)

    def named(self, parameters: Parameters, time: Reals) -> dict[str, Array]:
        """The value of each name in an expression."""
        return {TIME: time, **{name: parameters[i] for i, name in enumerate(self.parameters)}}
