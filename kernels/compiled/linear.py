"""Many small linear systems at once."""

from contextlib import suppress

import numpy as np

from ddesweep.kernels.batching.loops import namespace

_SMALL = 16


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """x [n, lanes] with matrix·x = right, for `matrix` [n, n, lanes], by Gaussian elimination.

    For small n this is several times faster than LAPACK lane by lane, and a singular lane spoils
    no other: its x is zero where the right side allows that, and huge or NaN otherwise.
    """
    xp = namespace(matrix)
    largest = xp.max(xp.abs(matrix), axis=1, keepdims=True)
    whole = xp.concatenate([matrix, right[:, None]], axis=1) / xp.where(largest > 0, largest, 1.0)
    if len(whole) <= _SMALL:
        return _eliminated(list(whole))
    solution = np.full(right.shape, np.nan, whole.dtype)
    finite = np.isfinite(whole).all(axis=(0, 1))
    for lane in np.flatnonzero(finite):
        with suppress(np.linalg.LinAlgError):
            solution[:, lane] = np.linalg.solve(whole[:, :-1, lane], whole[:, -1, lane])
    if (singular := finite & np.isnan(solution[0])).any():
        solution[:, singular] = _eliminated(list(whole[..., singular]))
    return solution


def _eliminated(rows: list[np.ndarray]) -> np.ndarray:
    xp, triangle = namespace(rows[0]), []
    while len(rows):
        pivot, others = rows[0], []
        for row in rows[1:]:
            swap = xp.abs(row[0]) > xp.abs(pivot[0])
            others.append(xp.where(swap, pivot, row))
            pivot = xp.where(swap, row, pivot)
        pivot = pivot[1:] / xp.where(pivot[0] == 0, np.float64(1e-150), pivot[0])
        triangle.append(pivot)
        rows = [row[1:] - row[0] * pivot for row in others]
    solution: list[np.ndarray] = []
    for row in reversed(triangle):
        solution.insert(0, row[-1] - sum(row[j] * known for j, known in enumerate(solution)))
    return xp.stack(solution)
