"""A plain integrator in NumPy, which shares only the model's equations with the compiled ones.

It solves x(t) = x(0) + ∫f by Picard iteration with the trapezoidal rule on an even grid, and reads
the past by linear interpolation. So it needs no breakpoints, events or step control, and takes every
kind of delay. It is of second order and slow, and serves only to check the opening stretch of a run.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.integration.types import Setup
from ddesweep.kernels.model.expression import Node, evaluate
from ddesweep.kernels.model.rows import picked, stacked
from ddesweep.kernels.model.slopes import slope_of

# The iteration converges from the left, so each sweep works on this many nodes past the last final one.
_WINDOW = 128
_SWEEPS = 96  # each evaluates the equations once, which bounds the cost at some 30 ms
_CONVERGED = 1e-6  # of how far a state has moved; less than the rule's own error
_ROUNDING = 1e-14


class PlainSolution(NamedTuple):
    """The solution at the times k·width, for as many nodes k as the iteration reached."""

    values: np.ndarray  # [n, nodes, points]
    error: np.ndarray  # [n, points]: the sum of the rule's local errors


def solve_by_picard(
    setup: Setup, parameters: np.ndarray, initial: np.ndarray, width: np.ndarray, intervals: int
) -> PlainSolution:
    """Integrate from the model's history and the `initial` state [n, points] at t = 0.

    The grid has up to that many `intervals`, each of the `width` [points] of its point.
    """
    grid, final = _Grid(setup, parameters, initial, width, intervals), 0
    for _ in range(_SWEEPS):
        window = slice(final, min(final + _WINDOW, intervals) + 1)
        grid.slopes[:, window] = slopes = grid.rates(window)
        known = grid.values[:, final, None]
        new = known + width * np.cumsum(slopes[:, 1:] + slopes[:, :-1], axis=1) / 2
        old = grid.values[:, final + 1 : window.stop]
        moved = np.maximum.accumulate(np.abs(new - initial[:, None]), axis=1)
        has_converged = np.abs(new - old) <= _CONVERGED * moved + _ROUNDING * np.abs(new)
        old[:] = np.where(np.isfinite(new), new, known)
        grid.values[:, window.stop :] = known
        final += int(np.argmin(np.append(has_converged.all(axis=(0, 2)), False)))
        if final == intervals:
            break
    # A twelfth of this is the error where the rates are smooth, and a quarter of it across a jump.
    roughness = np.abs(np.diff(grid.slopes[:, : final + 1], 2, axis=1)).sum(axis=1)
    return PlainSolution(grid.values[:, : final + 1], width * roughness / 4)


class _Grid:
    """The present iterate and its slopes, both [n, nodes, points]."""

    def __init__(
        self,
        setup: Setup,
        parameters: np.ndarray,
        initial: np.ndarray,
        width: np.ndarray,
        intervals: int,
    ) -> None:
        self.setup, self.parameters, self.width = setup, parameters, width
        self.values = np.repeat(initial[:, None], intervals + 1, axis=1)
        self.slopes = np.zeros_like(self.values)
        if setup.system.is_plain:
            self.lags = setup.system.delay_values(np, parameters)[setup.reads[:, 0]]

    def rates(self, window: slice) -> np.ndarray:
        """Evaluate the right sides [n, nodes, points] at the nodes of `window`."""
        system, present = self.setup.system, self.values[:, window]
        nodes, points = (index.ravel() for index in np.indices(present.shape[1:]))
        time, parameters = (window.start + nodes) * self.width[points], self.parameters[:, points]
        now = present.reshape(len(present), -1)

        def read(states: np.ndarray, lag: np.ndarray, is_slope: bool = False) -> np.ndarray:
            then = np.atleast_2d(time - lag)
            place = np.clip(
                np.nan_to_num(then / self.width[points]), 0, self.values.shape[1] - 1.001
            )
            source, left = self.slopes if is_slope else self.values, place.astype(int)
            low, high = (source[states[:, None], left + side, points] for side in (0, 1))
            found = low + (place - left) * (high - low)
            if not np.any(then < 0):
                return found
            formula = _history_of(self.setup.history, tuple(states.tolist()), is_slope)
            given = evaluate(formula, system.named(parameters, np.minimum(then, 0.0)), np)
            return np.where(then < 0, given, found)

        def fetch(term: Node, lag: np.ndarray) -> np.ndarray:
            rows = read(system.states_of(term), lag, term.is_slope)
            return rows if term.size else rows[0]

        if not system.is_plain:
            return system.rates_by(np, now, fetch, parameters, time).reshape(present.shape)
        (delays, states), slots = self.setup.reads.T, np.zeros((len(system.delays), *now.shape))
        slots[delays, states] = read(states, self.lags[:, points])
        sides = system.rates(np, [now, *slots], parameters, time)
        return np.stack(np.broadcast_arrays(*sides, time)[:-1]).reshape(present.shape)


@lru_cache(maxsize=64)
def _history_of(history: tuple[Node, ...], states: tuple[int, ...], is_slope: bool) -> Node:
    """One expression whose rows are the histories of the `states`, or their slopes."""
    distinct, rows = np.unique(states, return_inverse=True)
    nodes = [slope_of(history[state]) if is_slope else history[state] for state in distinct]
    return picked(stacked(nodes), rows)
