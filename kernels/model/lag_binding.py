"""Finds the delay in a time such as t − τ₁ − τ₂."""

from collections.abc import Callable, Iterator
from typing import NoReturn

from ddesweep.kernels.model.expression import TIME, Node, as_text
from ddesweep.kernels.model.names import Context, Term

_NOW = ("-", Node("name", TIME))


class LagBinder:
    """The part of a `Scope` that reads times."""

    def __init__(
        self, visit: Callable[[Node, Context], Node], fail: Callable[[str], NoReturn]
    ) -> None:
        self._visit, self._fail = visit, fail

    def is_past(self, time: Node, here: Context) -> bool:
        """Whether `time` is t less a constant."""
        terms = _terms(self._visit(time, here._replace(lag=())), "-")
        return [term for term in terms if term[1].moves] == [_NOW]

    def earlier(self, name: str, arguments: tuple[Node, ...], here: Context) -> Context:
        """`here`, at the time t − delay that is the one argument."""
        if len(arguments) != 1:
            self._fail(f"{name}(…) takes one time. Write decimals with a point, not a comma.")
        bound = self._visit(arguments[0], here._replace(lag=(), narrows=False))
        terms = list(_terms(bound, "-"))
        if _NOW not in terms:
            remedy = f"{name}(t - (t - …))" if bound.uses(TIME) else f"{name}*(…) for a product"
            self._fail(f"the time in {name}(…) must be t − delay. Write {remedy}.")
        terms.remove(_NOW)
        if here.lag and any(term.moves for _, term in terms):  # the delay itself is as it was then
            terms = list(_terms(self._visit(arguments[0], here._replace(narrows=False)), "-"))
            terms.remove(_NOW)
            return here._replace(lag=tuple(terms))
        fixed = all(term.kind == "number" for _, term in terms)
        if fixed and sum(term.label * (1 if sign == "+" else -1) for sign, term in terms) < -1e-15:
            self._fail(f"{name}({as_text(bound)}) reads the future. Write {name}(t - delay).")
        return here._replace(lag=here.lag + tuple(terms))


def _terms(node: Node, sign: str) -> Iterator[Term]:
    if node.kind != "sum":
        yield sign, node
        return
    for inner, operand in zip(node.label, node.operands, strict=True):
        yield from _terms(operand, "+" if inner == sign else "-")


def total_lag(terms: tuple[Term, ...]) -> Node:
    """As one expression."""
    # Sorted, so that tau1 + tau2 and tau2 + tau1 are one delay.
    signs, operands = zip(*sorted(terms, key=repr), strict=True)
    return operands[0] if signs == ("+",) else Node("sum", "".join(signs), operands)
