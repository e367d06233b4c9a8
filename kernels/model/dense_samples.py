"""The narrow features of a model that is a JAX function, which has no text to bound."""

import numpy as np

from ddesweep.kernels.model.system import System

DENSE = 2**12  # samples: four in a peak that is a thousandth of the range wide
_OF_CHANGE = 1 / 8  # of its change over a cell, by which a signal may stray from its chord
_OF_SIZE = 2e-3  # and of its greatest size
_PROBE = 1e-6  # of a state: the step of a difference quotient


def sample_features(system: System, grid: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Of dense samples along one line, choose those at which the model strays from its chords.

    `inputs` [p + n, places] holds the parameters and the equilibrium on the ascending `grid`, and is
    interpolated. Returns the places to add to the grid.
    """
    grid, first = np.unique(grid, return_index=True)
    if len(grid) < 2:
        return grid[:0]
    shares = (np.arange(DENSE) + 0.4871) / DENSE  # off round values, where a model may be singular
    places = np.union1d(grid, grid[0] + (grid[-1] - grid[0]) * shares)
    between = np.stack([np.interp(places, grid, row) for row in inputs[:, first]])
    signals, sizes = _signals(system, between, lag=DENSE // 8)
    kept = np.isin(places, grid)
    while True:
        ends = np.flatnonzero(kept)
        cell = (np.cumsum(kept) - 1).clip(max=len(ends) - 2)
        low, high = ends[cell], ends[cell + 1]
        change = signals[:, high] - signals[:, low]
        chord = signals[:, low] + change * (places - places[low]) / (places[high] - places[low])
        slack = _OF_CHANGE * np.abs(change) + _OF_SIZE * sizes
        strays = np.nan_to_num(np.abs(signals - chord) / slack).max(axis=0)
        worst = (strays > 1) & (strays == np.maximum.reduceat(strays, ends[:-1])[cell]) & ~kept
        if not worst.any():
            return places[kept & ~np.isin(places, grid)]
        kept |= worst


def _signals(system: System, inputs: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """[2n, points]: the rates, which show a peak in the equilibrium, and their response to a small
    change of the state and its past, which shows one in the matrices. Also their sizes [2n, 1].

    The rates are never quite zero at an interpolated state. So they are measured against those at
    the state of `lag` samples before.
    """
    parameters, state = np.split(inputs, [len(system.parameters)])
    slots = np.stack([state] * (1 + len(system.delays)))
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (*slots.shape[:2], 1))
    step = _PROBE * weights * np.where(_largest(state) > 0, _largest(state), 1.0)
    earlier = slots[..., (np.arange(state.shape[1]) - lag).clip(0)]
    rates, above, below, off = (
        np.stack(system.rates(np, each, parameters))
        for each in (slots, slots + step, slots - step, earlier)
    )
    response = _largest(above - below)
    return np.vstack([rates, above - below]), np.vstack([_largest(off) + response, response])


def _largest(rows: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(rows), np.abs(rows), 0.0).max(axis=1, keepdims=True)
