"""A plain twin of `floquet`: Gauss collocation on an even mesh, with dense matrices and `eigvals`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

# The rates [n, k] from the times [k] and the states [1 + delays, n, k]. It must take complex numbers.
Rates = Callable[[np.ndarray, np.ndarray], np.ndarray]

_NUDGE = 1e-30j


class Cycle(NamedTuple):
    """`values` [nodes, n] are at the twin's `phases`."""

    values: np.ndarray
    period: float


class OrbitTwin:
    """With that many intervals and that degree. Unless it is `forced`, the period is an unknown."""

    def __init__(self, intervals: int, degree: int, forced: bool = False) -> None:
        self.intervals, self.degree, self.forced = intervals, degree, forced
        nodes, cells = (
            (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2,
            np.arange(intervals),
        )
        self.phases = (cells[:, None] + nodes[1:]).ravel() / intervals
        self.gauss = (cells[:, None] + (legendre.leggauss(degree)[0] + 1) / 2).ravel() / intervals
        series = np.linalg.inv(legendre.legvander(2 * nodes - 1, degree))
        slopes = np.vstack([legendre.legder(series), np.zeros(degree + 1)]) * 2 * intervals
        self.series = np.stack([series, slopes])

    def reading(self, phases: np.ndarray, depth: int) -> np.ndarray:
        """[2, phases, nodes]: values and slopes from the nodes of this period and `depth` before it."""
        cell = np.floor(phases * self.intervals).astype(int)
        weights = legendre.legvander(2 * (phases * self.intervals - cell) - 1, self.degree)
        columns = (cell + depth * self.intervals)[:, None] * self.degree + np.arange(
            self.degree + 1
        )
        matrices = np.zeros((2, len(phases), (depth + 1) * len(self.phases)))
        matrices[:, np.arange(len(phases))[:, None], columns - 1] = weights @ self.series
        return matrices

    def linearised(
        self, rates: Rates, delays: np.ndarray, cycle: Cycle
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The residual, its derivative in each period's values [rows, periods, rows] and in T, and the motion."""
        (count, size), period = cycle.values.shape, cycle.period
        lags = np.append(0, delays) / period
        depth = int(lags.max() + 1e-9) + 1
        reads = np.stack([self.reading(self.gauss - lag, depth) for lag in lags], axis=1)
        states, slopes = (reads @ np.tile(cycle.values, (depth + 1, 1))).swapaxes(2, 3)
        sides, stretch = rates(self.gauss * period, states), np.zeros((size, count))
        matrix = np.zeros((count, size, reads.shape[-1], size))
        for slot, state in np.ndindex(len(lags), size):
            moved = states.astype(complex)
            moved[slot, state] += _NUDGE
            column = rates(self.gauss * period, moved).imag / _NUDGE.imag
            for row in np.flatnonzero(column.any(axis=1)):
                matrix[:, row, :, state] -= period * column[row, :, None] * reads[0, slot]
            stretch -= column * slopes[slot, state] * lags[slot]
        for state in range(size):
            matrix[:, state, :, state] += reads[1, 0]
        residual, stretch, motion = (
            each.T.ravel() for each in (slopes[0] - period * sides, stretch - sides, slopes[0])
        )
        return residual, matrix.reshape(len(residual), depth + 1, -1), stretch, motion

    def solve(self, rates: Rates, delays: np.ndarray, cycle: Cycle) -> tuple[Cycle, np.ndarray]:
        """The solution near `cycle`, and its multipliers, largest first and without the trivial one."""
        for _ in range(20):
            residual, matrix, stretch, motion = self.linearised(rates, delays, cycle)
            below = np.append(motion * (not self.forced), self.forced)
            bordered = np.vstack([np.column_stack([matrix.sum(axis=1), stretch]), below])
            step = np.linalg.solve(bordered, np.append(-residual, 0))
            values = cycle.values + step[:-1].reshape(cycle.values.shape)
            cycle = Cycle(values, cycle.period + step[-1])
            if np.abs(step[:-1]).max() <= 1e-8 * np.abs(values).max():
                return cycle, self._multipliers(matrix)
        raise ArithmeticError("the twin's Newton steps did not converge")

    def _multipliers(self, matrix: np.ndarray) -> np.ndarray:
        rows, size = len(matrix), len(matrix) // len(self.phases)
        past = matrix[:, :-1].reshape(rows, -1)
        # A past value matters if it is read, now or once it has grown older.
        read = np.logical_or.accumulate(past.any(axis=0).reshape(-1, size)).ravel()
        later = np.eye(past.shape[1])[rows:, read]
        later = np.vstack([later, np.linalg.solve(matrix[:, -1], -past[:, read])])
        values = np.linalg.eigvals(later[read])
        if not self.forced:
            values = np.delete(values, np.abs(values - 1).argmin())
        return values[np.argsort(-np.abs(values))]
