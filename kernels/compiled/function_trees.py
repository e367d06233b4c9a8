"""Rewrites a model that is a JAX function as expression trees, so that its structure can be read.

The traced function is run on arrays of nodes. The trees serve analysis only, and never give rates.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from ddesweep.kernels.compiled.function_switches import TABLE_PREFIX
from ddesweep.kernels.model.expression import TIME, Node, number
from ddesweep.kernels.model.functions import FUNCTIONS
from ddesweep.kernels.model.recurrence import UNKNOWN
from ddesweep.kernels.model.syntax import parse
from ddesweep.kernels.model.system import System

# Reading more nodes, or deeper trees, would outlast a simulation or overflow Python's stack.
_MOST_NODES, _MOST_DEPTH = 50_000, 150
_FORMULAS = {
    "add": "u + v",
    "add_any": "u + v",
    "sub": "u - v",
    "mul": "u*v",
    "div": "u/v",
    "neg": "-u",
    "pow": "u^v",
    "square": "u^2",
    "rsqrt": "1/sqrt(u)",
    "cbrt": "u^(1/3)",
    "logistic": "1/(1 + exp(-u))",
    "log1p": "log(1 + u)",
    "expm1": "exp(u) - 1",
    "rem": "mod(u, v)",
    "ceil": "-floor(-u)",
    "round": "floor(u + 0.5)",
    "not": "1 - u",
    "lt": "u < v",
    "le": "u <= v",
    "gt": "u > v",
    "ge": "u >= v",
    "eq": "u == v",
    "ne": "u != v",
    "and": "u and v",
    "or": "u or v",
    "select_n": "where(u, w, v)",
}
_REARRANGING = (
    *("broadcast_in_dim", "concatenate", "copy", "copy_p", "pad", "reshape", "rev", "slice"),
    *("split", "squeeze", "stack", "tile", "transpose", "unstack"),
)
# For these, the places of the operands that are indices.
_INDEXING = {"gather": (1,), "scatter": (1,), "dynamic_slice": range(1, 33)}
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class _TooLargeError(Exception):
    pass


@lru_cache(maxsize=16)
def trees_of(system: System) -> tuple[Node, ...] | None:
    """Each state's rate as a tree whose nodes may be shared, or None if the function is too large.

    An operation that has no counterpart in the model language becomes an `UNKNOWN` node.
    """
    present = [Node("state", name) for name in system.states]
    past = [Node("state", system.states[j], (system.delays[k],)) for k, j in system.reads]
    parameters = [Node("name", name) for name in system.parameters]
    columns = [np.array(nodes, object).reshape(-1, 1) for nodes in (present, past, parameters)]
    arguments = [*columns, np.array([Node("name", TIME)], object)]
    with jax.enable_x64(True):
        traced = jax.make_jaxpr(lambda *given: system.rates_of(jnp, *given))(
            *(np.zeros(each.shape) for each in arguments)
        )
        try:
            (rates,) = _Rewriter(system).run(traced, arguments, 0)[0]
        except _TooLargeError:
            return None
    return tuple(_as_nodes(rates).ravel())


def _as_nodes(array: Any) -> np.ndarray:
    array = np.asarray(array)
    if array.dtype == object:
        return array
    if array.dtype.kind == "c":
        return np.full(array.shape, Node(UNKNOWN, None, (number(0),)), object)
    return np.array([number(value) for value in array.ravel()], object).reshape(array.shape)


def _filled(formula: Node, operands: Sequence[Node]) -> Node:
    if formula.kind == "name":
        return operands["uvw".index(formula.label)]
    parts = tuple(_filled(part, operands) for part in formula.operands)
    return Node(formula.kind, formula.label, parts)


def _total(terms: Sequence[Node]) -> Node:
    return Node("sum", "+" * len(terms), tuple(terms)) if len(terms) else number(0)


class _Rewriter:
    """An array holds numbers as long as it depends on no argument, and nodes from then on."""

    def __init__(self, system: System) -> None:
        self.tables, self.count = getattr(system, "tables", {}), 0

    def run(
        self, traced: ClosedJaxpr, arguments: Sequence[Any], depth: int
    ) -> tuple[list[np.ndarray], int]:
        """The results of `traced`, and the depth of their trees if the arguments have that `depth`."""
        names = (*traced.jaxpr.constvars, *traced.jaxpr.invars)
        known = {
            name: (np.asarray(value), depth)
            for name, value in zip(names, (*traced.consts, *arguments), strict=True)
        }

        def value_of(name: Any) -> tuple[np.ndarray, int]:
            aval = name.aval
            return (
                (np.asarray(name.val, aval.dtype), 0) if isinstance(name, Literal) else known[name]
            )

        def read(names: Sequence[Any]) -> tuple[list[np.ndarray], int]:
            pairs = list(map(value_of, names))
            return [value for value, _ in pairs], max((each for _, each in pairs), default=0)

        for step in traced.jaxpr.eqns:
            results, reached = self._step(step, *read(step.invars))
            if reached > _MOST_DEPTH:
                raise _TooLargeError
            known.update(zip(step.outvars, ((each, reached) for each in results), strict=True))
        return read(traced.jaxpr.outvars)

    def _step(
        self, step: Any, values: list[np.ndarray], depth: int
    ) -> tuple[list[np.ndarray], int]:
        name, called = step.primitive.name, step.params.get("name") or ""
        if name in _CALLS and not called.startswith(TABLE_PREFIX):
            return self.run(step.params[_CALLS[name]], values, depth)
        if all(value.dtype != object for value in values):
            return _bound(step, values), 0
        indices = [place for place in range(len(values)) if place in _INDEXING.get(name, ())]
        if name in (*_REARRANGING, *_INDEXING) and all(values[i].dtype != object for i in indices):
            return _rearranged(step, values, indices), depth
        if name == "convert_element_type" and step.outvars[0].aval.dtype.kind == "f":
            return values, depth
        nodes = list(map(_as_nodes, values))
        self._spend(sum(max(name.aval.size, 1) for name in step.outvars))
        if (result := self._computed(step, nodes)) is not None:
            return [np.asarray(result, object).reshape(step.outvars[0].aval.shape)], depth + 1
        unknown = Node(UNKNOWN, None, tuple(node for each in nodes for node in each.ravel()))
        return [np.full(name.aval.shape, unknown, object) for name in step.outvars], depth + 1

    def _spend(self, nodes: int) -> None:
        self.count += nodes
        if self.count > _MOST_NODES:
            raise _TooLargeError

    def _computed(self, step: Any, nodes: list[np.ndarray]) -> Any:
        """The nodes of an arithmetic operation, or None for one that the model language lacks."""
        name, called = step.primitive.name, step.params.get("name") or ""
        if called.startswith(TABLE_PREFIX):
            table = self.tables[called.removeprefix(TABLE_PREFIX)]
            return [Node("table", table, (node,)) for node in nodes[-1].ravel()]
        if name == "reduce_sum":
            axes = step.params["axes"]
            terms = np.moveaxis(nodes[0], axes, range(-len(axes), 0))
            return [_total(row) for row in terms.reshape(step.outvars[0].aval.size, -1)]
        if name == "dot_general":
            return self._product(*nodes, *step.params["dimension_numbers"])
        if name == "integer_pow":
            formula = parse(f"u^({step.params['y']})", name)
        elif name in _FORMULAS and len(nodes) <= 3:
            formula = parse(_FORMULAS[name], name)
        elif name in FUNCTIONS:
            formula = Node("call", name, tuple(Node("name", each) for each in "uv"[: len(nodes)]))
        else:
            return None
        return [_filled(formula, operands) for operands in np.broadcast(*nodes)]

    def _product(self, left: np.ndarray, right: np.ndarray, summed: Any, batch: Any) -> list[Node]:
        def as_matrices(array: np.ndarray, side: int) -> np.ndarray:
            free = [axis for axis in range(array.ndim) if axis not in (*summed[side], *batch[side])]
            groups = (batch[side], free, summed[side])
            shape = [np.prod([array.shape[axis] for axis in group], dtype=int) for group in groups]
            return array.transpose([axis for group in groups for axis in group]).reshape(shape)

        left, right = as_matrices(left, 0), as_matrices(right, 1)
        self._spend(left.size * right.shape[1])
        return [
            _total([Node("product", "**", pair) for pair in zip(row, column, strict=True)])
            for rows, columns in zip(left, right, strict=True)
            for row in rows
            for column in columns
        ]


def _bound(step: Any, values: Sequence[np.ndarray]) -> list[np.ndarray]:
    results = step.primitive.bind(*map(jnp.asarray, values), **step.params)
    return list(map(np.asarray, results if step.primitive.multiple_results else [results]))


def _rearranged(step: Any, values: list[np.ndarray], indices: list[int]) -> list[np.ndarray]:
    """Apply an operation that only moves entries, by applying it to their serial numbers."""
    pool, operands = [number(np.nan)], list(values)
    for place, value in enumerate(values):
        if place not in indices:
            operands[place] = len(pool) + np.arange(value.size, dtype=float).reshape(value.shape)
            pool += _as_nodes(value).ravel().tolist()
    entries = np.array(pool, object)
    return [
        np.asarray(entries[np.nan_to_num(result).astype(int)], object)
        for result in _bound(step, operands)
    ]
