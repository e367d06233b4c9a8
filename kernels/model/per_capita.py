"""Equations x′ = x·g, which are ln(x)′ = g. In the logarithm, a crash over many decades is a straight line."""

from dataclasses import replace
from functools import lru_cache

from ddesweep.kernels.model.expression import Node, number
from ddesweep.kernels.model.system import System
from ddesweep.kernels.model.text_system import TextSystem


def per_capita_states(system: System, varying: bool = False) -> list[int]:
    """Find the states whose present value is written as a factor of every term of their own equation.

    With `varying`, those whose rate per head is constant are left out: they cannot fall and rise again.
    """
    if type(system) is not TextSystem:
        return []
    pairs = zip(system.states, system.equations, strict=True)
    rates = [_divided(equation, state) for state, equation in pairs]
    return [i for i, rate in enumerate(rates) if rate and (rate.moves or not varying)]


@lru_cache(maxsize=64)
def in_logarithms(system: System, states: tuple[int, ...]) -> System:
    """The equations for the logarithms of those `states`, with the same delays and reads."""
    if not states:
        return system
    assert isinstance(system, TextSystem)
    names = [system.states[state] for state in states]

    def rewritten(node: Node) -> Node:
        if node.kind == "state":
            return Node("call", "exp", (node,)) if node.label in names else node
        return replace(node, operands=tuple(map(rewritten, node.operands)))

    equations = (
        rewritten((state in names and _divided(equation, state)) or equation)
        for state, equation in zip(system.states, system.equations, strict=True)
    )
    return replace(system, equations=tuple(equations))


def _divided(node: Node, state: str) -> Node | None:
    if node == Node("state", state):
        return number(1)
    if node.kind == "power" and node.operands[0] == Node("state", state):
        base, exponent = node.operands
        if exponent.kind == "number" and exponent.label > 1:
            return replace(node, operands=(base, number(exponent.label - 1)))
    if node.kind not in ("sum", "product"):
        return None
    parts = [_divided(part, state) for part in node.operands]
    if node.kind == "sum":
        return replace(node, operands=tuple(filter(None, parts))) if all(parts) else None
    for place, part in enumerate(parts):
        if part and node.label[place] != "/":
            return replace(
                node, operands=(*node.operands[:place], part, *node.operands[place + 1 :])
            )
    return None
