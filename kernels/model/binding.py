"""Looks up the names in a parsed expression: inlines definitions and finds the delays."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import NoReturn

import numpy as np

from ddesweep.kernels.errors import ModelError, suggest
from ddesweep.kernels.model.expression import FUNCTIONS, TIME, Node, as_text, evaluate, number
from ddesweep.kernels.model.memory import MAX_ORDER, Chain
from ddesweep.kernels.model.syntax import parse

MAX_OPERATIONS = 200_000
MAX_DEPTH = 120

_CONSTANTS = {"pi": math.pi, "π": math.pi}
_NOT_FINITE = {"nan", "inf", "infinity"}
_YAML_NOT_FINITE = {".nan", ".inf"}

Term = tuple[str, Node]  # a sign and what it stands before


def read_expression(value: object, where: str) -> Node:
    """The unbound tree of a number or a text."""
    if isinstance(value, str):
        if value.strip().lstrip("+-").lower() in _YAML_NOT_FINITE:
            raise ModelError(f"{where}: {value} is not finite. Give a finite number.")
        return parse(value, where)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ModelError(f"{where}: expected a number or an expression, found {value!r:.60}.")
    if not abs(value) < 1e308:
        raise ModelError(f"{where}: {value!s:.20} is not finite. Give a finite number.")
    return number(float(value))


class Scope:
    """The names of one model."""

    def __init__(
        self, states: Collection[str], parameters: Collection[str], definitions: Mapping[str, Node]
    ) -> None:
        self.states, self.parameters, self.definitions = states, parameters, definitions
        self.chains: dict[tuple[Node, Node, int], Chain] = {}
        self.operations = 0
        self.depth = 0
        self.inlining: list[str] = []
        self.where = ""
        self.offered: Collection[str] = ()  # the states to suggest

    def bind(self, node: Node, where: str, *, states: bool = False, time: bool = False) -> Node:
        """`node` in terms of parameters and, where they are allowed, states and `t`."""
        self.where, self.offered = where, self.states if states else ()
        bound = self._visit(node, ())
        if not states and any(part.kind == "state" for part in bound.walk()):
            self._fail("a state cannot stand here. Use numbers and parameters.")
        if not time and TIME in bound.names():
            self._fail("the time t cannot stand here. Use numbers and parameters.")
        return bound

    def _fail(self, problem: str) -> NoReturn:
        raise ModelError(f"{self.where}: {problem}")

    def _visit(self, node: Node, lag: tuple[Term, ...]) -> Node:
        """Binds `node` as it was a time `lag` ago."""
        self.operations += 1
        self.depth += 1
        if self.operations > MAX_OPERATIONS or self.depth > MAX_DEPTH:
            self._fail(
                f"with its definitions written out, the model passes the limit of "
                f"{MAX_OPERATIONS:,} operations or {MAX_DEPTH} levels. Simplify it."
            )
        if node.kind == "name":
            bound = self._name(node.label, lag)
        elif node.kind == "call":
            bound = self._call(node, lag)
        else:
            bound = self._rebuild(node, lag)
        self.depth -= 1
        return bound

    def _rebuild(self, node: Node, lag: tuple[Term, ...]) -> Node:
        bound = Node(node.kind, node.label, tuple(self._visit(part, lag) for part in node.operands))
        if bound.kind == "product" and ("/", number(0)) in zip(
            bound.label, bound.operands, strict=True
        ):
            self._fail("a division by zero is not finite. Check the expression.")
        if any(part.kind != "number" for part in bound.operands):
            return bound
        with np.errstate(all="ignore"):
            value = float(evaluate(bound, {}, np))
        if not math.isfinite(value):
            self._fail(f"{as_text(bound):.60} is not finite. Give a finite number.")
        return number(value)

    def _name(self, name: str, lag: tuple[Term, ...]) -> Node:
        if name in self.states:
            return Node("state", name, (_total(lag),) if lag else ())
        if name in self.definitions:
            if name in self.inlining:
                circle = " → ".join([*self.inlining, name])
                self._fail(f"the definitions go in a circle: {circle}.")
            self.inlining.append(name)
            bound = self._visit(self.definitions[name], lag)
            self.inlining.pop()
            return bound
        if name == TIME and lag:
            return Node("sum", "+-", (Node("name", TIME), _total(lag)))
        if name == TIME or name in self.parameters:
            return Node("name", name)
        if name in _CONSTANTS:
            return number(_CONSTANTS[name])
        if name in FUNCTIONS:
            self._fail(f"'{name}' is a function. Write {name}(…).")
        if name.lower() in _NOT_FINITE:
            self._fail(f"{name} is not finite. Give a finite number.")
        known = [*self.offered, *self.parameters, *self.definitions]
        raise ModelError(f"{self.where}: unknown name '{name}'. {suggest(name, known)}")

    def _call(self, node: Node, lag: tuple[Term, ...]) -> Node:
        name, count = node.label, len(node.operands)
        if name in self.states or name in self.definitions:
            if count != 1:
                self._fail(f"{name}(…) takes one time. Write decimals with a point, not a comma.")
            return self._name(name, lag + self._delay(name, node.operands[0]))
        if name == "memory":
            return self._memory(node, lag)
        if name not in FUNCTIONS:
            if name in self.parameters:
                self._fail(
                    f"'{name}' is a parameter, not a function. For a product write {name}*(…)."
                )
            hint = (
                "Did you mean 'log'?"
                if name == "ln"
                else suggest(name, [*FUNCTIONS, "memory", *self.states])
            )
            self._fail(
                f"unknown function '{name}': it has no equation or definition either. {hint}"
            )
        if name in ("min", "max") and count < 2:
            self._fail(f"{name} takes two or more arguments.")
        if name not in ("min", "max") and count != 1:
            self._fail(f"{name} takes one argument. Write decimals with a point, not a comma.")
        return self._rebuild(node, lag)

    def _memory(self, node: Node, lag: tuple[Term, ...]) -> Node:
        if len(node.operands) not in (2, 3):
            self._fail(
                "write memory(x, mean, order), with order 1 for the weak kernel and 2 for the strong."
            )
        source, mean, order = [*(self._visit(part, ()) for part in node.operands), number(1)][:3]
        if order.kind != "number" or order.label not in range(1, MAX_ORDER + 1):
            self._fail(
                f"the order of memory(…) must be written as a whole number from 1 to {MAX_ORDER}."
            )
        if TIME in mean.names() or any(part.kind == "state" for part in mean.walk()):
            self._fail(
                "the mean of memory(…) cannot depend on a state or on t. Use numbers and parameters."
            )
        key = (source, mean, int(order.label))
        if key not in self.chains:
            stem = f"memory{len(self.chains) + 1}_"
            while any(name.startswith(stem) for name in (*self.states, *self.parameters)):
                stem += "_"
            self.chains[key] = Chain(
                source, mean, tuple(f"{stem}{link + 1}" for link in range(key[2]))
            )
        return Node("state", self.chains[key].states[-1], (_total(lag),) if lag else ())

    def _delay(self, name: str, argument: Node) -> tuple[Term, ...]:
        """The terms of t − `argument`."""
        bound = self._visit(argument, ())
        terms = list(_terms(bound, "-"))
        now = ("-", Node("name", TIME))
        if now not in terms:
            self._fail(f"the time in {name}(…) must be t − delay. For a product write {name}*(…).")
        if any(part.kind == "state" for part in bound.walk()):
            self._fail(f"{name}(…) has a state-dependent delay, which is not supported.")
        terms.remove(now)
        if any(TIME in term.names() for _, term in terms):
            self._fail(f"{name}(…) has a time-dependent delay, which is not supported.")
        constant = all(term.kind == "number" for _, term in terms)
        if (
            constant
            and sum(term.label * (1 if sign == "+" else -1) for sign, term in terms) < -1e-15
        ):
            self._fail(f"{name}({as_text(bound)}) reads the future. Write {name}(t - delay).")
        return tuple(terms)


def _terms(node: Node, sign: str) -> Iterator[Term]:
    if node.kind != "sum":
        yield sign, node
        return
    for inner, operand in zip(node.label, node.operands, strict=True):
        yield from _terms(operand, "+" if inner == sign else "-")


def _total(terms: tuple[Term, ...]) -> Node:
    # Sorted, so that tau1 + tau2 and tau2 + tau1 are one delay.
    signs, operands = zip(*sorted(terms, key=repr), strict=True)
    return operands[0] if signs == ("+",) else Node("sum", "".join(signs), operands)
