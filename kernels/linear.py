"""Many small linear systems at once."""

from typing import Any

import numpy as np

from ddesweep.kernels.batching import namespace


def solve(matrix: Any, right: Any) -> Any:
    """x [n, lanes] with matrix·x = right, for `matrix` [n, n, lanes], by Gaussian elimination.

    For small n this is several times faster than LAPACK lane by lane, and a singular lane spoils
    no other: its x is zero where the right side allows that, and huge or NaN otherwise.
    """
    xp = namespace((matrix, right))
    rows = xp.concatenate([matrix, right[:, None]], axis=1)
    largest = xp.max(xp.abs(matrix), axis=1, keepdims=True)
    rows = rows / xp.where(largest > 0, largest, 1.0)
    triangle = []
    while len(rows):
        pivot, others = rows[0], []
        for row in rows[1:]:
            swap = xp.abs(row[0]) > xp.abs(pivot[0])
            others.append(xp.where(swap, pivot, row))
            pivot = xp.where(swap, row, pivot)
        pivot = pivot[1:] / xp.where(pivot[0] == 0, np.float64(1e-150), pivot[0])
        triangle.append(pivot)
        rows = [row[1:] - row[0] * pivot for row in others]
    solution: list[Any] = []
    for row in reversed(triangle):
        solution.insert(0, row[-1] - sum(row[j] * known for j, known in enumerate(solution)))
    return xp.stack(solution)
