"""Refuses integrals that make no sense on the grid, and chooses how many nodes their rule begins with."""

from itertools import pairwise

import numpy as np

from ddesweep.checking.problem import Problem
from ddesweep.kernels.errors import ModelError
from ddesweep.kernels.model.expression import Node, as_text, evaluate, number
from ddesweep.kernels.model.integrals import AGE, MOST_NODES, Integral
from ddesweep.kernels.model.rows import element

_SAMPLES = 128  # of the grid
_MOST_ROWS = 8  # of a network's, that are looked at
_DENSE = 2**13
# Each point is checked far more closely. This only makes sure that no peak falls between all nodes.
_SEEN = 1e-3


def with_fitting_rule(problem: Problem) -> Problem:
    """`problem`, with the fewest nodes that show all of each kernel at scattered points of the grid."""
    for integral in problem.model.system.integrals:
        _require_ordered(problem, integral)
        with np.errstate(all="ignore"):
            samples = np.unique(problem.vectors(problem.sample(_SAMPLES)), axis=1)
            delays = problem.model.system.unclipped_delays(np, samples)[list(problem.signed_delays)]
            values = problem.model.system.named(samples[:, ~np.any(delays < 0, axis=0)], 0.0)
            for kernel in integral.kernels:
                for row in _rows(kernel, *integral.edges):
                    problem = _resolving(problem, integral, kernel, row, values)
    return problem


def _rows(*nodes: Node) -> list[int]:
    count = max(1, *(node.size for node in nodes))
    return np.linspace(0, count - 1, min(count, _MOST_ROWS)).astype(int).tolist()


def _require_ordered(problem: Problem, integral: Integral) -> None:
    for row in _rows(integral.body, *integral.edges):
        low, high = (element(integral.edges[end], row) for end in (0, -1))
        problem.require_not_negative(
            Node("sum", "+-", (high, low)),
            f"the limits {as_text(low)} and {as_text(high)} of integral(…) are in the wrong order",
            "Put the lower one first.",
        )
    problem.require_some_past()


def _resolving(
    problem: Problem, integral: Integral, kernel: Node, row: int, values: dict
) -> Problem:
    """A kernel that reads the states is looked at where the model says that they are."""
    model = problem.model
    kernel = element(kernel, row, model.system.states)
    edges = [evaluate(element(edge, row), values, np) for edge in integral.edges]

    def read(leaf: Node) -> np.ndarray:
        nodes = model.guess or model.history or (number(1),) * len(model.system.states)
        return evaluate(nodes[model.system.states.index(leaf.label)], values, np) * (
            not leaf.is_slope
        )

    def sampled(node: Node, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        """[nodes, samples]: its values at the rule's nodes, and their weights."""
        ages, weights = [], []
        for panel, (low, high) in enumerate(pairwise(edges)):
            places, shares = integral.rule(panel, nodes)
            ages.append(low + (high - low) * places[:, None] + lanes)
            weights.append((high - low) * shares[:, None] + lanes)
        return evaluate(node, values | {AGE: np.vstack(ages)}, np, read), np.vstack(weights)

    def refuse(where: np.ndarray, fault: str, remedy: str) -> None:
        if where.any():
            names = problem.sources(
                set().union(*(each.names() for each in (kernel, *integral.edges)))
            )
            at = "".join(
                f", at {name}={(values[name] + lanes)[where.argmax()]:g}"
                for name in problem.axes
                if name in names
            )
            raise ModelError(
                f"the kernel {as_text(kernel).replace(AGE, 's'):.60} {fault} of its integral(…){at}. {remedy}"
            )

    lanes = np.zeros(np.broadcast_shapes((1,), *map(np.shape, values.values())))
    heights, weights = sampled(kernel, _DENSE)
    area, size = (heights * weights).sum(axis=0), np.abs(heights * weights).sum(axis=0)
    has_range = weights.sum(axis=0) > 0
    if kernel.kind == "table":
        refuse(
            np.isnan(area) & has_range,
            "has no rows for part of the range",
            "Add rows, or bring the limits in.",
        )
    missed = np.zeros(len(lanes), bool)
    # Even this many nodes may see only underflow. Then the exponent still shows a peak.
    for node in (node for node in kernel.walk() if node.function == "exp" and node.uses(AGE)):
        peak = np.argmax(sampled(node.operands[0], _DENSE)[0], axis=0)
        at_ends = sum(evaluate(node, values | {AGE: edges[end]}, np, read) for end in (0, -1))
        missed |= (size == 0) & has_range & ((at_ends > 0) | (peak > 0) & (peak < len(heights) - 1))
    while True:
        rough = np.multiply(*sampled(kernel, problem.model.system.nodes)).sum(axis=0)
        unseen = missed | (np.abs(rough - area) > _SEEN * size)
        if not unseen.any():
            return problem
        if missed.any() or problem.model.system.nodes >= MOST_NODES:
            remedy = "Bring the limits in, or split the integral at its peak or its jump."
            refuse(unseen, "is too narrow or too rough for the range", remedy)
        problem = problem.refined()
