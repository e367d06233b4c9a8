"""Reads from the equations how the rates depend on a variable that grows without end.

That variable is time, or a set of drifting states. No run can show what happens for ever, but the
expression trees can. Each node is classed as constant, as bounded, as growing linearly, or as none
of these, and every periodic function of a linearly growing argument contributes a frequency.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.model.expression import TIME, Node, apply, evaluate
from ddesweep.kernels.model.functions import COMPARISONS
from ddesweep.kernels.model.system import System

UNKNOWN = "unknown"  # the kind of a node whose operation could not be read off a JAX function

_PERIODS = {"sin": 2 * np.pi, "cos": 2 * np.pi, "tan": np.pi, "floor": 1.0, "mod": np.nan}
_LINEAR_KINDS = ("sum", "take", "total", "integral")
# Later than any time that a model names, and early enough that its tenth power is still a float.
_LATE_TIMES = 2.0 ** np.array([96, 97, 98])
_ROUNDING = 1e-13


class Dependence(NamedTuple):
    """How the rates and the delays depend on the growing variable."""

    frequencies: np.ndarray  # [k, lanes], in cycles per unit time: 0 for none, and NaN if unknown
    is_recurrent: np.ndarray  # [lanes]: only periodically, through differences, or not at all


class _Trend(NamedTuple):
    """The long-run form of one node. Its arrays are [rows, lanes]."""

    value: np.ndarray  # NaN unless the node is constant, or tends to a constant
    slope: np.ndarray  # 0 if it is bounded, and NaN if it is neither that nor linear
    terms: np.ndarray  # the sum of the sizes of the slopes that make up `slope`
    frequencies: np.ndarray  # [k, lanes]
    late: list[np.ndarray] | None = None  # at `_LATE_TIMES`, if it has no state and no oscillation


def dependence_on_time(system: System, parameters: np.ndarray) -> Dependence:
    """Find the frequencies that last in the forcing, at `parameters` [p, lanes].

    An oscillation that is switched off, fades away or has a zero amplitude is left out. A state whose
    rate is a constant is a clock, and counts as time does.
    """
    clocks, roots = np.zeros((len(system.states), parameters.shape[1])), _expressions(system) or ()
    targets = [each.values for each in getattr(system, "targets", ())] or range(len(roots))
    for rows, root in zip(targets, roots, strict=True):
        if not root.moves and all(node.kind != UNKNOWN for node in root.walk()):
            clocks[rows] = evaluate(root, system.named(parameters, 0.0), np)
    if system.is_autonomous and not clocks.any():
        return Dependence(clocks[:0], np.ones(parameters.shape[1], bool))
    return _Reader(system, parameters, clocks, _ROUNDING, time_runs=True).read()


def dependence_on_drift(
    system: System, parameters: np.ndarray, drift: np.ndarray, tolerance: float
) -> Dependence:
    """Find how the rates change as the states move on at the mean rates `drift` [n, lanes].

    A difference of states counts as bounded if their rates agree to that relative `tolerance`.
    """
    return _Reader(system, parameters, drift, tolerance, time_runs=False).read()


def _expressions(system: System) -> Sequence[Node] | None:
    if not system.is_opaque:
        return system.equations  # type: ignore[attr-defined]
    from ddesweep.kernels.compiled.function_trees import trees_of  # it imports JAX

    return trees_of(system)


class _Reader:
    """Classes each node once. The states move on at the rates `drift`, and time does too if it `time_runs`."""

    def __init__(
        self,
        system: System,
        parameters: np.ndarray,
        drift: np.ndarray,
        tolerance: float,
        *,
        time_runs: bool,
    ) -> None:
        self.system, self.drift, self.tolerance, self.time_runs = (
            system,
            drift,
            tolerance,
            time_runs,
        )
        self.names, self.lanes = system.named(parameters, np.nan), parameters.shape[1]
        self.known: dict[int, _Trend] = {}

    def read(self) -> Dependence:
        if (roots := _expressions(self.system)) is None:
            return Dependence(np.full((1, self.lanes), np.nan), np.zeros(self.lanes, bool))
        with np.errstate(all="ignore"):
            trends = [self._trend(root) for root in roots]
        is_recurrent = np.all([np.all(trend.slope == 0, axis=0) for trend in trends], axis=0)
        return Dependence(self._gathered(trends), is_recurrent)

    def _gathered(self, trends: Sequence[_Trend]) -> np.ndarray:
        return np.concatenate([np.zeros((0, self.lanes)), *(each.frequencies for each in trends)])

    def _trend(self, node: Node) -> _Trend:
        if id(node) not in self.known:
            shape = (node.size or 1, self.lanes)
            *arrays, frequencies, late = self._classify(node)
            value, slope, terms = (np.broadcast_to(array, shape) for array in arrays)
            is_constant = ~np.isnan(value)
            if len(frequencies):
                frequencies = np.where(is_constant.all(axis=0), 0.0, frequencies)
                frequencies = _distinct(frequencies[frequencies.any(axis=1)])
            is_bounded = is_constant | (np.abs(slope) <= self.tolerance * terms)
            slope, terms = (np.where(is_bounded, 0.0, each) for each in (slope, terms))
            late = late and [np.broadcast_to(each, shape) for each in late]
            self.known[id(node)] = _Trend(value, slope, terms, frequencies, late)
        return self.known[id(node)]

    def _classify(self, node: Node) -> _Trend:
        if node.kind == "state":
            return self._of_state(node)
        parts = [self._trend(operand) for operand in node.operands]
        frequencies, zero = self._gathered(parts), np.zeros(())
        if node.kind == "name" and node.label == TIME:
            if self.time_runs:
                return _Trend(zero + np.nan, zero + 1, zero + 1, frequencies, list(_LATE_TIMES))
            return _Trend(zero + np.nan, zero, zero, frequencies)
        if not parts:
            value = self._constant(node)
            return _Trend(value, zero, zero, frequencies, [value] * len(_LATE_TIMES))
        if node.kind == UNKNOWN:
            slope = _unless_bounded(parts)  # the operation may hide an oscillation
            return _Trend(zero + np.nan, slope, zero, np.vstack([frequencies, slope]))
        if all(part.late for part in parts) and not (node.function in _PERIODS and node.moves):
            columns = zip(*(part.late or () for part in parts), strict=True)
            return _from_late([apply(node, list(each), np) for each in columns], frequencies)
        value = _value_of(node, [part.value for part in parts])
        if node.function not in _PERIODS:
            return _Trend(value, *self._slope_of(node, parts), frequencies)
        argument = parts[0]
        period = parts[1].value if node.function == "mod" else _PERIODS[node.function]
        own = np.where(argument.slope == 0, 0.0, np.abs(argument.slope / period))
        own = own + _unless_bounded(parts[1:])
        slope = argument.slope if node.function == "floor" else 0 * own
        return _Trend(value, slope, np.abs(slope), np.vstack([frequencies, own]))

    def _constant(self, node: Node) -> np.ndarray:
        if node.kind == "array":
            return node.label.values[:, None]
        return np.asarray(self.names[node.label] if node.kind == "name" else node.label, float)

    def _of_state(self, node: Node) -> _Trend:
        """A delayed value grows as the state does, provided that its delay stays bounded."""
        lags = [self._trend(lag) for lag in node.operands[:1] if lag.moves]
        slope = _unless_bounded(lags)
        if not node.is_slope:
            slope = slope + self.drift[self.system.states_of(node)]
        return _Trend(np.array(np.nan), slope, np.abs(slope), self._gathered(lags))

    def _slope_of(self, node: Node, parts: list[_Trend]) -> tuple[np.ndarray, np.ndarray]:
        """The slope of any operation that is not periodic, and the size of its terms."""
        if node.kind in _LINEAR_KINDS:
            unsigned = Node("sum", "+" * len(parts), node.operands) if node.kind == "sum" else node
            slope = apply(node, [part.slope for part in parts], np)
            return slope, apply(unsigned, [part.terms for part in parts], np)
        if node.kind == "product":
            slope = np.zeros(())
            for place, part in enumerate(parts):
                factors = [each.value for each in parts]
                factors[place] = part.slope * (1.0 if node.label[place] != "/" else np.nan)
                slope = slope + np.where(part.slope == 0, 0.0, apply(node, factors, np))
        elif node.function == "where":
            condition, then, otherwise = parts
            chosen = np.where(condition.value != 0, then.slope, otherwise.slope)
            either = self._shared_slope(parts[1:]) + _unless_bounded([condition])
            slope = np.where(np.isnan(condition.value), either, chosen)
        elif node.function in ("min", "max", *COMPARISONS):
            slope = self._shared_slope(parts) * (node.function not in COMPARISONS)
        else:
            slope = _unless_bounded(parts)
        return slope, np.abs(slope)

    def _shared_slope(self, parts: Sequence[_Trend]) -> np.ndarray:
        """NaN unless all the `parts` grow alike, so that only their differences decide."""
        first = slope = parts[0].slope
        for part in parts[1:]:
            agrees = np.abs(part.slope - first) <= self.tolerance * (part.terms + parts[0].terms)
            slope = np.where(agrees, slope, np.nan)
        return slope


def _distinct(rows: np.ndarray) -> np.ndarray:
    return np.array(list({row.tobytes(): row for row in rows}.values())) if len(rows) > 1 else rows


def _unless_bounded(parts: Sequence[_Trend]) -> np.ndarray:
    """Zero where all the `parts` are bounded, and NaN elsewhere."""
    return sum((np.where(part.slope == 0, 0.0, np.nan) for part in parts), np.zeros(()))


def _value_of(node: Node, values: list[np.ndarray]) -> np.ndarray:
    """The constant value of an operation, from those of its operands. NaN stands for none."""
    result = apply(node, values, np)
    if node.kind in _LINEAR_KINDS:
        return result
    if node.function == "where":
        return np.where(np.isnan(values[0]), np.nan, result)
    for value in values:
        result = np.where(np.isnan(value), np.nan, result)
    if node.kind == "product" or node.function == "and":
        symbols = node.label if node.kind == "product" else "*" * len(values)
        for symbol, value in zip(symbols, values, strict=True):
            result = np.where(np.isinf(value) if symbol == "/" else value == 0, 0.0, result)
    return result


def _from_late(late: list[np.ndarray], frequencies: np.ndarray) -> _Trend:
    """Class a function of time that does not oscillate, by its values at three doubling times."""
    first, second, third = late
    early, later = second - first, third - second
    settles = (second == third) | (np.abs(later) < 0.99 * np.abs(early))
    vanishes = np.abs(third) < 0.99 * np.abs(second)
    value = np.where(settles, np.where(vanishes, 0.0, third), np.nan)
    is_linear = np.abs(later - 2 * early) <= _ROUNDING * np.abs(later)
    slope = np.where(is_linear, later / _LATE_TIMES[1], np.nan)
    return _Trend(value, slope, np.abs(slope), frequencies, late)
