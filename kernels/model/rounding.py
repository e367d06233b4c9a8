"""How large an expression's terms are, so that a value can be told from rounding noise."""

from collections.abc import Callable, Mapping
from types import ModuleType

from ddesweep.kernels.model.expression import Node, apply, evaluate
from ddesweep.kernels.model.functions import CONDITIONS, LEVELS
from ddesweep.kernels.shapes import Array

_NUDGE = 1e-8


def magnitude(
    root: Node, values: Mapping[str, Array], xp: ModuleType, read_state: Callable[[Node], Array]
) -> Array:
    """M such that rounding the inputs and each operation moves the value by about ε·M at most."""

    def visit(node: Node) -> tuple[Array, Array]:
        if not node.operands or node.kind == "state":
            value = evaluate(node, values, xp, read_state)
            return value, xp.abs(value)
        operands, sizes = (list(part) for part in zip(*map(visit, node.operands), strict=True))
        value = apply(node, operands, xp)
        if node.kind == "sum":
            return value, sum(sizes)
        if node.kind in ("take", "total", "integral"):
            return value, apply(node, sizes, xp)
        if node.function == "where":
            return value, apply(node, [operands[0], *sizes[1:]], xp)
        if node.kind == "nth":
            return value, sum(sizes)
        if node.function == "mod":
            return value, sizes[0]
        if node.function in LEVELS | CONDITIONS:
            return value, xp.abs(value)
        if node.kind == "product":
            partial, size = xp.abs(operands[0]), sizes[0]
            for symbol, factor, own in zip(
                node.label[1:], map(xp.abs, operands[1:]), sizes[1:], strict=True
            ):
                if symbol == "/":
                    factor, own = 1 / factor, own / factor / factor
                partial, size = partial * factor, size * factor + partial * own
            return value, size
        change = (
            xp.abs(apply(node, [operands[0] + _NUDGE * sizes[0], *operands[1:]], xp) - value)
            / _NUDGE
        )
        return value, xp.abs(value) + xp.where(xp.isfinite(change), change, 0.0)

    return visit(root)[1]
