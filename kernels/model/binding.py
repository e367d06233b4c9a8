"""Looks up the names in a parsed expression, and inlines definitions.

Under an index, an expression is bound for all the index's values at once, each of them a row.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import NoReturn

import numpy as np

from ddesweep.kernels.errors import ModelError, suggest
from ddesweep.kernels.model.data import MAX_ENTRIES, Data
from ddesweep.kernels.model.expression import TIME, Node, as_text, evaluate, number
from ddesweep.kernels.model.functions import (
    ARGUMENTS,
    CONDITIONS,
    FUNCTIONS,
    OLDEST,
    SYNONYMS,
    hint_for,
)
from ddesweep.kernels.model.integral_binding import IntegralBinder
from ddesweep.kernels.model.integrals import FIRST_NODES
from ddesweep.kernels.model.lag_binding import LagBinder, total_lag
from ddesweep.kernels.model.memory_binding import MemoryBinder
from ddesweep.kernels.model.names import Context, Names
from ddesweep.kernels.model.rows import constant, element, picked

MAX_OPERATIONS = 200_000
MAX_DEPTH = 120

_CONSTANTS = {"pi": math.pi, "π": math.pi}
_NOT_FINITE = {"nan", "inf", "infinity"}


class Scope:
    """Binds expressions to the names of one model."""

    def __init__(self, names: Names, nodes: int = FIRST_NODES) -> None:
        self.names, self.states = names, list(names.states)  # `memory` adds states
        self.operations = self.depth = 0
        self.integrals = IntegralBinder(self._visit, self._folded, self._fail, nodes)
        self.lags = LagBinder(self._visit, self._fail)
        self.memories = MemoryBinder(self._visit, self._read, self._fail, names, self.states)
        self.where, self.offers_states = "", False

    def bind(
        self,
        node: Node,
        where: str,
        indices: Mapping[str, np.ndarray] | None = None,
        *,
        states: bool = False,
        time: bool = False,
    ) -> Node:
        """`node` in terms of parameters and, where they are allowed, states and `t`."""
        self.where, self.offers_states = where, states
        bound = self._visit(node, Context.over(indices or {}))
        if not states and any(part.kind == "integral" for part in bound.walk()):
            self._fail("integral(…) can stand only in equations and definitions. Give its value.")
        if not states and bound.has_state:
            self._fail("a state cannot stand here. Use numbers and parameters.")
        if not time and TIME in bound.names():
            self._fail("the time t cannot stand here. Use numbers and parameters.")
        return bound

    def _fail(self, problem: str) -> NoReturn:
        raise ModelError(f"{self.where}: {problem}")

    def _visit(self, node: Node, here: Context) -> Node:
        self.operations += 1
        self.depth += 1
        if self.operations > MAX_OPERATIONS or self.depth > MAX_DEPTH:
            self._fail(
                f"with its definitions written out, the model passes the limit of "
                f"{MAX_OPERATIONS:,} operations or {MAX_DEPTH} levels. Simplify it."
            )
        if node.kind in ("call", "power", "index", "at") and (fewer := here.narrowed(node)):
            bound = _spread(self._visit(node, fewer[0]), fewer[1])
        elif node.kind == "name":
            bound = self._name(node.label, here)
        elif node.kind == "bound":
            bound = picked(node.operands[0], here.rows[node.label])
        elif node.kind == "call":
            bound = self._call(node, here)
        elif node.kind in ("index", "at"):
            bound = self._indexed(node, here)
        else:
            bound = self._rebuild(node, here)
        self.depth -= 1
        return bound

    def _rebuild(self, node: Node, here: Context) -> Node:
        parts = tuple(self._visit(part, here) for part in node.operands)
        return self._folded(Node(node.kind, node.label, parts))

    def _folded(self, node: Node) -> Node:
        if node.kind == "product" and ("/", number(0)) in zip(
            node.label, node.operands, strict=True
        ):
            self._fail("a division by zero is not finite. Check the expression.")
        if any(part.kind not in ("number", "array") for part in node.operands):
            return node
        with np.errstate(all="ignore"):
            values = np.ravel(evaluate(node, {}, np))
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            self._fail(f"{as_text(element(node, row)):.60} is not finite. Give a finite number.")
        return constant(values)

    def _name(self, name: str, here: Context) -> Node:
        names = self.names
        if name in here.indices:
            return constant(here.rows[here.indices[name]])
        if name in here.arguments:
            return self._visit(*here.argument(name))
        if name in names.states:
            return self._read(np.array([names.states[name]]), here)
        if name in names.definitions:
            return self._inlined(name, (), (), here)
        if name == TIME and here.lag:
            return Node("sum", "+-", (Node("name", TIME), total_lag(here.lag)))
        if name == TIME or name in names.parameters:
            return Node("name", name)
        if name in names.families or name in names.arrays:
            self._fail(f"'{name}' needs an index. Write {name}[…].")
        if name in names.tables:
            return self._call(Node("call", name, (Node("name", TIME),)), here)
        if name in names.indices:
            self._fail(
                f"the index {name} has no value here. Put it in the key, or in sum({name}, …)."
            )
        if name in _CONSTANTS:
            return number(_CONSTANTS[name])
        if name in FUNCTIONS:
            self._fail(f"'{name}' is a function. Write {name}(…).")
        if name.lower() in _NOT_FINITE:
            self._fail(f"{name} is not finite. Give a finite number.")
        if self._is_slope(name, names.states):
            return self._slope(name, np.array([names.states[name[:-1]]]), here)
        known = [
            *(names.states if self.offers_states else ()),
            *names.parameters,
            *names.definitions,
        ]
        raise ModelError(f"{self.where}: unknown name '{name}'. {suggest(name, known)}")

    def _is_slope(self, name: str, states: Collection[str]) -> bool:
        """Whether `name`, which is no state, is the derivative of one of `states`."""
        if name.endswith("''") and name[:-1] not in states and name.rstrip("'") in states:
            self._fail(
                f"{name} is higher than the derivative that its equation gives. Remove a prime."
            )
        return name.endswith("'") and name[:-1] in states

    def _slope(self, name: str, numbers: np.ndarray, here: Context) -> Node:
        if not here.lag:
            self._fail(
                f"{name} is what an equation gives, so a right side can read it only at a delay (a neutral term). "
                f"Write {name}(t - tau), or write out its equation."
            )
        read = self._read(numbers, here)
        return Node("state", read.label, (*read.operands, number(1)))

    def _read(self, numbers: np.ndarray, here: Context) -> Node:
        """The states with those numbers, as they were the context's lag ago."""
        delay = (total_lag(here.lag),) if here.lag else ()
        if np.all(numbers == numbers[0]) and not any(part.size for part in delay):
            return Node("state", self.states[numbers[0]], delay)
        return Node("state", Data(np.broadcast_to(numbers, here.size)), delay)

    def _inlined(
        self, name: str, indices: tuple[Node, ...], arguments: tuple[Node, ...], here: Context
    ) -> Node:
        key, body = self.names.definitions[name]
        if len(indices) != len(key.indices):
            self._fail(f"'{name}' takes {len(key.indices) or 'no'} index. Write {key.label}.")
        formals = key.arguments
        if formals == (TIME,) and (not arguments or self.lags.is_past(arguments[0], here)):
            formals = ()  # g(t) is the same as g
        if arguments and not formals:
            here, arguments = self.lags.earlier(name, arguments, here), ()
        if len(arguments) != len(formals):
            self._fail(
                f"{name}({', '.join(formals)}) takes {len(formals)} arguments, not {len(arguments)}."
            )
        if name in here.within:
            self._fail(f"the definitions go in a circle: {' → '.join([*here.within, name])}.")
        sizes = tuple(self.names.indices[str(index)] for index in key.indices)
        places = self._places(name, sizes, indices, here)
        inside = here.inside(
            dict(zip(map(str, key.indices), places, strict=True)),
            dict(zip(formals, arguments, strict=True)),
        )
        return self._visit(body, inside._replace(within=(*here.within, name)))

    def _indexed(self, node: Node, here: Context) -> Node:
        """u[i], or u[i](t − τ)."""
        target, *times = node.operands if node.kind == "at" else (node,)
        name, indices, names = target.label, target.operands, self.names
        if name in names.definitions:
            return self._inlined(name, indices, tuple(times), here)
        if name in names.arrays:
            if times:
                self._fail(f"'{name}' is an array, not a state. For a product write {name}[…]*(…).")
            values = names.arrays[name].values
            return constant(values[self._places(name, values.shape, indices, here)])
        is_slope = name not in names.families and self._is_slope(name, names.families)
        name = name[:-1] if is_slope else name
        if name not in names.families:
            hint = suggest(name, [*names.families, *names.arrays])
            self._fail(f"'{name}' takes no index: it is no array or indexed state. {hint}")
        places = self._places(name, names.families[name].shape, indices, here)
        numbers = names.families[name][places]
        for row in np.flatnonzero(numbers < 0):
            self._fail(f"{name}{[int(place[row]) for place in places]} has no equation. Add one.")
        then = self.lags.earlier(name, tuple(times), here) if times else here
        return self._slope(target.label, numbers, then) if is_slope else self._read(numbers, then)

    def _places(
        self, name: str, shape: tuple[int, ...], indices: tuple[Node, ...], here: Context
    ) -> tuple[np.ndarray, ...]:
        """The value of each index in each row."""
        if len(indices) != len(shape):
            self._fail(
                f"'{name}' takes {len(shape)} in brackets, and has {len(indices)} indices here."
            )
        places = []
        for index, size in zip(indices, shape, strict=True):
            bound, text = self._visit(index, here), f"the index {as_text(index):.40} of '{name}'"
            if bound.kind not in ("number", "array"):
                self._fail(
                    f"{text} cannot depend on a parameter, a state or t. Use indices and numbers."
                )
            values = np.broadcast_to(np.ravel(evaluate(bound, {}, np)), here.size)
            for value in values[(values < 0) | (values >= size) | (values % 1 != 0)]:
                self._fail(
                    f"{text} is out of range: it reaches {value:g}, and must be a whole number from 0 to {size - 1}. "
                    "Wrap it with mod(…), or guard it with where(…)."
                )
            places.append(values.astype(int))
        return tuple(places)

    def _call(self, node: Node, here: Context) -> Node:
        name, operands, names = node.label, node.operands, self.names
        if name in here.arguments or name in names.states or self._is_slope(name, names.states):
            return self._name(name, self.lags.earlier(name, operands, here))
        if name in names.definitions:
            return self._inlined(name, (), operands, here)
        if name in names.tables:
            if len(operands) != 1:
                self._fail(f"the table {name}(…) takes one argument.")
            return self._rebuild(Node("table", names.tables[name], operands), here)
        if name in names.families or name in names.arrays:
            self._fail(f"'{name}' needs an index. Write {name}[…].")
        if name in names.parameters and name not in OLDEST:
            self._fail(f"'{name}' is a parameter, not a function. For a product write {name}*(…).")
        special = {
            "memory": self.memories.bound,
            "sum": self._sum,
            "integral": self.integrals.bound,
        }
        if name in special:
            return special[name](operands, here)
        if name not in FUNCTIONS and name not in CONDITIONS:
            hint = hint_for(name, [*names.states, *names.definitions, *names.tables])
            self._fail(
                f"unknown function '{name}': it has no equation or definition either. {hint}"
            )
        wanted = ARGUMENTS.get(name, 1)
        if name in ("min", "max"):
            if len(operands) < 2:
                self._fail(f"{name} takes two or more arguments.")
        elif len(operands) != wanted and name not in CONDITIONS:
            count = ("one argument", "two arguments", "three arguments")[wanted - 1]
            self._fail(f"{name} takes {count}. Write decimals with a point, not a comma.")
        if name == "where":
            return self._where(operands, here)
        kind, label = ("power", None) if name == "pow" else ("call", SYNONYMS.get(name, name))
        bound = self._rebuild(Node(kind, label, operands), here)
        if name in ("==", "!=") and bound.moves:
            self._fail(
                f"{name} is for indices and parameters. Compare states and times with < or >."
            )
        if name in ("and", "or"):
            self._require_conditions(*bound.operands)
        return bound

    def _require_conditions(self, *nodes: Node) -> None:
        for node in nodes:
            if node.kind == "take":
                self._require_conditions(*node.operands)
            elif node.moves and node.label not in CONDITIONS:
                self._fail(
                    f"{as_text(node):.60} is no condition. Write a comparison, such as x > 1."
                )

    def _where(self, operands: tuple[Node, ...], here: Context) -> Node:
        """A branch is bound only in the rows that take it, so `where(i > 0, u[i - 1], 0)` is in range."""
        condition, branches = self._visit(operands[0], here), operands[1:]
        self._require_conditions(condition)
        contexts = [here, here]
        if condition.kind in ("number", "array"):
            holds = np.ravel(evaluate(condition, {}, np)) != 0
            if holds.all() or not holds.any():
                return self._visit(branches[0 if holds[0] else 1], here)
            everyone = np.arange(here.size)
            contexts = [here.at(np.where(own, everyone, own.argmax())) for own in (holds, ~holds)]
        return self._folded(
            Node("call", "where", (condition, *map(self._visit, branches, contexts)))
        )

    def _sum(self, operands: tuple[Node, ...], here: Context) -> Node:
        """Each row gets as many terms as the one with most needs. Those with a weight of 0 are left out."""
        index, sizes = operands[0].label, self.names.indices
        if len(operands) != 2 or operands[0].kind != "name" or index not in sizes:
            self._fail("write sum(j, …), with the index j and its size under 'indices'.")
        body, size = operands[1], sizes[index]
        if here.size * size > MAX_ENTRIES:
            self._fail(
                f"sum({index}, …) passes the limit of {MAX_ENTRIES:,} terms in all. Use fewer."
            )
        owners, values = np.divmod(np.arange(here.size * size), size)
        inside, used = here.at(owners).with_index(index, values), np.ones(len(owners), bool)
        for weight in _weights(body, self.names):
            used &= np.ravel(evaluate(self._visit(weight, inside), {}, np)) != 0
        if not used.any():
            return number(0)
        grid = used.reshape(here.size, size)
        order = np.argsort(~grid, axis=1, kind="stable")[:, : grid.sum(axis=1).max()]
        kept = np.take_along_axis(grid, order, axis=1)
        rows = np.where(kept, np.arange(here.size)[:, None] * size + order, used.argmax())
        bound = self._visit(body, inside.at(rows.ravel()))
        return self._folded(Node("total", Data(kept), (bound,)))


def _spread(node: Node, rows: np.ndarray) -> Node:
    """As `picked`, but what takes any work is done once, before its rows are picked."""
    if node.size and node.kind not in ("array", "state", "take"):
        return Node("take", Data(rows), (node,))
    return picked(node, rows)


def _weights(node: Node, names: Names) -> Iterator[Node]:
    """The entries of arrays that multiply all of `node`."""
    if node.kind == "index" and node.label in names.arrays:
        yield node
    elif node.kind == "product" or (node.kind == "sum" and len(node.operands) == 1):
        for symbol, part in zip(node.label, node.operands, strict=True):
            yield from _weights(part, names) if symbol != "/" else ()
