"""A model on a grid: the value of every parameter at every point."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from ddesweep.analysis.store.blocks import Block, Blocks, shape_of
from ddesweep.config.schema import Range, require_choice, require_range, section, typed
from ddesweep.kernels.errors import InputError
from ddesweep.kernels.model.description import Model
from ddesweep.kernels.model.expression import Node, as_text, evaluate

MAX_AXIS_LENGTH = 10**8
MAX_POINTS = 10**12
_CHECKED_AT_A_TIME = 2**20


@dataclass(frozen=True)
class Problem:
    """`axes` gives some parameters' values, and `expressions` the rest, each after those it uses."""

    model: Model
    axes: Mapping[str, np.ndarray]
    expressions: Mapping[str, Node]
    changes: Mapping[str, Node]  # the run's own `parameters`
    choice: int | None = None  # the number of the equilibrium to follow

    def refined(self) -> "Problem":
        """With twice the nodes in the model's integrals."""
        return replace(self, model=replace(self.model, system=self.model.system.finer))

    def without_axes(self) -> np.ndarray:
        """[p, 1]: the run's parameters, with the model's defaults in place of the axes."""
        point = replace(
            self, axes={}, expressions=_in_order({**self.model.defaults, **self.changes})
        )
        return point.vectors(point.completed({}))

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(len(values) for values in self.axes.values())

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    def sources(self, names: Iterable[str]) -> set[str]:
        """`names`, and every parameter that goes into one of them."""
        used = set(names)
        for name in reversed(list(self.expressions)):
            if name in used:
                used |= self.expressions[name].names()
        return used

    def followers(self, names: Iterable[str]) -> tuple[tuple[str, Node], ...]:
        """The parameters whose expressions use any of `names`, in order."""
        leaders = set(names)
        return tuple(
            (name, node)
            for name, node in self.expressions.items()
            if self.sources([name]) & leaders
        )

    def axes_behind(self, names: Iterable[str]) -> tuple[str, ...]:
        """The axes along which any of the parameters `names` can change."""
        used = self.sources(names)
        return tuple(axis for axis in self.axes if axis in used)

    def values(self, block: Block, only: Sequence[str] | None = None) -> dict[str, Any]:
        """Each parameter over `block`, with length 1 where it is constant.

        With `only`, the other axes are held at the block's first value.
        """
        parts = [
            values[cut][: None if only is None or name in only else 1]
            for (name, values), cut in zip(self.axes.items(), block, strict=True)
        ]
        return self.completed(dict(zip(self.axes, np.ix_(*parts), strict=True)))

    def completed(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """`given`, which holds at least the axes, and all the other parameters."""
        values = dict(given)
        with np.errstate(all="ignore"):
            for name, node in self.expressions.items():
                if name not in given:
                    values[name] = evaluate(node, values, np)
        return values

    def vectors(self, values: Mapping[str, Any]) -> np.ndarray:
        """[p, lanes]: `values` in the model's order, broadcast together and flattened."""
        rows = np.broadcast_arrays(*(values[name] for name in self.model.system.parameters))
        return np.stack(rows).reshape(len(rows), -1) if rows else np.zeros((0, 1))

    def sample(self, count: int) -> dict[str, Any]:
        """The parameters at `count` points scattered over the grid, always the same ones."""
        random = np.random.default_rng(0)
        return self.completed(
            {name: random.choice(values, count) for name, values in self.axes.items()}
        )

    def scan(self, node: Node) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
        """`node`, and the parameters, over all the points where it can differ, a part at a time."""
        for block in self._blocks_along(self.axes_behind(node.names()), _CHECKED_AT_A_TIME):
            values = self.values(block)
            with np.errstate(all="ignore"):
                yield np.asarray(evaluate(node, values, np)), values

    def _blocks_along(self, axes: Sequence[str], points: int) -> Blocks:
        """The grid in parts of about `points`, with every other axis at its first value."""
        shape = tuple(len(values) if name in axes else 1 for name, values in self.axes.items())
        return Blocks.covering(shape, points)

    @cached_property
    def delay_ranges(self) -> np.ndarray:
        """[2, m]: each delay's least and greatest value, or 0 for one that varies."""
        system = self.model.system
        groups: dict[tuple[str, ...], list[int]] = {}
        behind = cache(self.axes_behind)
        for row, delay in enumerate(system.delays):
            if not delay.moves:
                groups.setdefault(behind(frozenset(delay.names())), []).append(row)
        ranges = np.where([delay.moves for delay in system.delays], 0.0, [[np.inf], [-np.inf]])
        for axes, rows in groups.items():
            for block in self._blocks_along(axes, 1 + _CHECKED_AT_A_TIME // len(system.delays)):
                with np.errstate(all="ignore"):
                    part = system.unclipped_delays(np, self.vectors(self.values(block)))[rows]
                ranges[0, rows] = np.minimum(ranges[0, rows], part.min(axis=1))
                ranges[1, rows] = np.maximum(ranges[1, rows], part.max(axis=1))
        return ranges

    def require_finite(self, node: Node, what: str) -> None:
        """Refuses an expression that is infinite or NaN at any point."""
        for result, values in self.scan(node):
            self._refuse(
                ~np.isfinite(result),
                node,
                values,
                f"{what} is not finite",
                "Keep to values where it is defined.",
            )

    def check(self) -> None:
        """Refuses parameters and delays that are not finite, and a grid with a negative delay at every point."""
        for name, node in self.expressions.items():
            self.require_finite(node, f"parameters.{name}: {as_text(node)}")
        for mean in (chain.mean for chain in self.model.chains):
            for result, values in self.scan(mean):
                problem = f"the mean {as_text(mean)} of memory(…) is not positive"
                self._refuse(~(result > 0), mean, values, problem, "Start it a little above zero.")
        delays = self.model.system.delays
        least, longest = self.delay_ranges
        for delay in itertools.compress(delays, ~((least >= 0) & (longest < np.inf))):
            self.require_finite(delay, f"the delay {as_text(delay)}")
        self.require_some_past()

    @cached_property
    def signed_delays(self) -> tuple[int, ...]:
        """The numbers of the constant delays that are negative somewhere on the grid."""
        delays = self.model.system.delays
        return tuple(
            row
            for row in np.flatnonzero(self.delay_ranges[0] < 0).tolist()
            if self.is_ever_negative(delays[row])
        )

    @cached_property
    def _signed_lags(self) -> list[Node]:
        """Those delays, and the lags at the limits of integrals that are negative somewhere."""
        system = self.model.system
        ends = (lag for integral in system.integrals for lag in integral.lags_at_limits)
        return [
            *filter(self.is_ever_negative, ends),
            *(system.delays[i] for i in self.signed_delays),
        ]

    def is_ever_negative(self, node: Node) -> bool:
        """Whether an expression in the parameters is negative at any point."""
        return any(_is_negative(node, values).any() for _, values in self.scan(node))

    def negative_delays(self, block: Block) -> np.ndarray | None:
        """[points]: where in `block` a constant delay is negative. None if that is nowhere on the grid."""
        if not self._signed_lags:
            return None
        return np.broadcast_to(self._reads_future(self.values(block)), shape_of(block)).ravel()

    def _reads_future(self, values: Mapping[str, Any]) -> np.ndarray:
        masks = (_is_negative(lag, values) for lag in self._signed_lags)
        return reduce(np.logical_or, masks, np.array(False))

    def require_some_past(self) -> None:
        """Refuses a grid that has a negative delay at every point."""
        axes = self.axes_behind(set().union(*(lag.names() for lag in self._signed_lags)))
        blocks = self._blocks_along(axes, _CHECKED_AT_A_TIME)
        if all(self._reads_future(self.values(block)).all() for block in blocks):
            self.refuse_negative(self._signed_lags[0])

    def refuse_negative(self, delay: Node) -> None:
        """Refuses a delay that is negative at any point."""
        for _, values in self.scan(delay):
            self._refuse(
                _is_negative(delay, values),
                delay,
                values,
                f"the delay {as_text(delay)} is negative, which reads the future",
                "Write x(t - delay) with a delay of zero or more.",
            )

    def require_not_negative(self, node: Node, problem: str, remedy: str) -> None:
        """Refuses an expression that is negative at any point whose delays are not."""
        axes = self.axes_behind(node.names().union(*(lag.names() for lag in self._signed_lags)))
        for values in map(self.values, self._blocks_along(axes, _CHECKED_AT_A_TIME)):
            bad = _is_negative(node, values) & ~self._reads_future(values)
            self._refuse(bad, node, values, problem, remedy)

    def _refuse(
        self, bad: np.ndarray, node: Node, values: Mapping[str, Any], problem: str, remedy: str
    ) -> None:
        if bad.any():
            place = ", ".join(
                f"{name}={np.broadcast_to(values[name], bad.shape or np.shape(values[name])).flat[np.argmax(bad)]:g}"
                for name in self.model.system.parameters
                if name in self.sources(node.names())
            )
            raise InputError(f"{problem}{', at ' if place else ''}{place}. {remedy}")


def _is_negative(node: Node, values: Mapping[str, Any]) -> np.ndarray:
    """A difference of equal delays may round to just under zero, and does not count."""
    terms = node.operands if node.kind == "sum" else ()
    with np.errstate(all="ignore"):
        slack = 1e-15 * sum(np.abs(evaluate(term, values, np)) for term in terms)
        return np.asarray(evaluate(node, values, np) < -slack)


def build_problem(
    model: Model, parameters: object, axes: object, choice: int | None = None
) -> Problem:
    """Checks a run's `parameters` and `axes` against `model`."""
    changes: dict[str, Node] = {}
    for name, value in section(parameters, "parameters").items():
        changes[model.parameter(name, f"parameters.{name}")] = model.expression(
            value, f"parameters.{name}"
        )
    grid = {
        model.parameter(name, f"axes.{name}"): _axis(model, axis, f"axes.{name}")
        for name, axis in section(axes, "axes").items()
    }
    for name in grid.keys() & changes.keys():
        raise InputError(
            f"'{name}' is under both axes and parameters. Remove one, as with the override ~axes.{name}."
        )
    nodes = {
        name: node for name, node in (dict(model.defaults) | changes).items() if name not in grid
    }
    problem = Problem(model, grid, _in_order(nodes), changes, choice)
    if problem.size > MAX_POINTS:
        raise InputError(
            f"axes: {problem.size:.3g} points are more than the limit of {MAX_POINTS:.0e}. Use fewer."
        )
    return problem


def _in_order(nodes: Mapping[str, Node]) -> dict[str, Node]:
    try:
        order = list(
            TopologicalSorter(
                {name: sorted(node.names()) for name, node in nodes.items()}
            ).static_order()
        )
    except CycleError as error:
        raise InputError(
            f"parameters: {' → '.join(error.args[1])} go in a circle. Give one of them a number."
        ) from None
    return {name: nodes[name] for name in order if name in nodes}


def constant(model: Model, value: object, where: str) -> float:
    """A finite number, from a number or from an expression such as 2*pi."""
    node = model.expression(value, where)
    if node.names():
        raise InputError(
            f"{where}: expected a number, found {value!r:.60}. To tie parameters, use 'parameters'."
        )
    with np.errstate(all="ignore"):
        result = float(evaluate(node, {}, np))
    if not math.isfinite(result):
        raise InputError(f"{where}: {value} is not finite. Give a finite number.")
    return result


def _axis(model: Model, axis: object, where: str) -> np.ndarray:
    if not isinstance(axis, dict):
        items = axis if isinstance(axis, list) else [] if axis is None else [axis]
        if not items:
            raise InputError(
                f"{where}: the axis is empty. Give a list of values, or start, stop and num."
            )
        return np.array([constant(model, item, where) for item in items])
    spec = typed(Range, axis, where)
    if spec.start is None or spec.stop is None or spec.num is None:
        raise InputError(f"{where}: give all of start, stop and num, or a list of values.")
    if spec.num < 1:
        raise InputError(f"{where}.num: {spec.num} makes the axis empty. Give 1 or more.")
    require_range(spec.num, 1, MAX_AXIS_LENGTH, f"{where}.num")
    require_choice(spec.scale, ("linear", "log"), f"{where}.scale")
    start = constant(model, spec.start, f"{where}.start")
    stop = constant(model, spec.stop, f"{where}.stop")
    if spec.scale == "linear":
        return np.linspace(start, stop, spec.num)
    if np.sign(start) * np.sign(stop) <= 0:
        raise InputError(
            f"{where}: a log axis cannot reach or cross zero. Move its ends, or use scale: linear."
        )
    return np.geomspace(start, stop, spec.num)
