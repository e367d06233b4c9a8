"""Refuses integrals that make no sense on the grid, and chooses how many nodes their rule begins with."""

from itertools import pairwise

import numpy as np

from ddesweep.checking.problem import Problem
from ddesweep.kernels.errors import ModelError
from ddesweep.kernels.model.expression import Node, as_text, evaluate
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
        _require_past(problem, integral)
        with np.errstate(all="ignore"):
            samples = np.unique(problem.vectors(problem.sample(_SAMPLES)), axis=1)
            values = problem.model.system.named(samples, 0.0)
            for kernel in integral.kernels:
                for row in _rows(kernel, *integral.edges):
                    problem = _resolving(problem, integral, kernel, row, values)
    return problem


def _rows(*nodes: Node) -> list[int]:
    count = max(1, *(node.size for node in nodes))
    return np.linspace(0, count - 1, min(count, _MOST_ROWS)).astype(int).tolist()


def _require_past(problem: Problem, integral: Integral) -> None:
    for row in _rows(integral.body, *integral.edges):
        low, high = (element(integral.edges[end], row) for end in (0, -1))
        problem.require_not_negative(
            Node("sum", "+-", (high, low)),
            f"the limits {as_text(low)} and {as_text(high)} of integral(…) are in the wrong order",
            "Put the lower one first.",
        )
        for lag in integral.lags:
            for end in (low, high):
                problem.require_not_negative(
                    element(lag, row).replaced(AGE, end),
                    f"integral(…) reads the future at its limit {as_text(end)}",
                    "Keep to values where every delay in it is zero or more.",
                )


def _resolving(
    problem: Problem, integral: Integral, kernel: Node, row: int, values: dict
) -> Problem:
    def areas(nodes: int) -> np.ndarray:
        """[2, samples]: under the kernel, and under its size."""
        total = 0.0
        edges = (evaluate(element(edge, row), values, np) for edge in integral.edges)
        for panel, (low, high) in enumerate(pairwise(edges)):
            places, weights = integral.rule(panel, nodes)
            ages = {AGE: low + (high - low) * places[:, None]}
            heights = evaluate(element(kernel, row), values | ages, np) * (high - low)
            total = total + weights @ np.stack([heights, np.abs(heights)])
        return np.asarray(total)

    area, size = areas(_DENSE)
    while np.any(np.abs(areas(problem.model.system.nodes)[0] - area) > _SEEN * size):
        if problem.model.system.nodes >= MOST_NODES:
            text = as_text(element(kernel, row)).replace(AGE, "s")
            raise ModelError(
                f"the kernel {text:.60} is too narrow or too rough for the range of its integral(…). "
                "Bring the limits in, or split the integral at its peak or its jump."
            )
        problem = problem.refined()
    return problem
