"""Finds the instabilities that implicit steps have passed over.

Such a step damps every mode that is too fast for it, even one that should grow, and its error estimate
stays small. So wherever the kernel could not rule that out, the coefficients are frozen and their roots counted.
Only the rightmost matters: if the step follows that one, no error grows unseen faster than those in sight.
"""

import numpy as np

from ddesweep.kernels.compiled.integration.types import RESOLVED_TURN
from ddesweep.kernels.host.roots.grid import grid_spectrum, unstable_counts
from ddesweep.kernels.host.roots.points import Points
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.model.system import System

_HARMLESS = 1.0  # the logarithm of the growth that a run may miss in all
_TOO_SLOW = 0.1  # the same over the whole run, for a root that need not be counted
_BLUR = 1e-13  # of the fastest rate: rounding moves a root at zero this far
_ALIKE = 0.01  # steps whose Jacobians differ by less share a count
_WORTH_COMPILING = 20_000
_ENTRIES_AT_A_TIME = 2**22


class Audit:
    """Of the points of one run."""

    def __init__(self, system: System, start: Flight) -> None:
        self.system, self.delays = system, start.inputs.delays
        self.spans = start.controls.t_end - start.lanes.motion.time
        self.growth, self.fastest = np.zeros((2, len(self.spans)))
        self.waiting: list[tuple[int, np.ndarray]] = []
        self.entries = 0

    def note(self, point: int, steps: np.ndarray) -> None:
        """Each row of `steps` is a step's length and its Jacobian."""
        if self.fastest[point] < np.inf:
            self.waiting.append((point, steps))
            self.entries += steps.size
        if self.entries > _ENTRIES_AT_A_TIME:
            self._settle()

    def missed(self) -> np.ndarray:
        """[points]: |λ| of the fastest growing mode that was passed over; 0 if none was, and ∞ if that is unknown."""
        self._settle()
        return np.where(self.growth > _HARMLESS, self.fastest, 0.0)

    def _settle(self) -> None:
        if not self.waiting:
            return
        noted, self.waiting, self.entries = sorted(self.waiting, key=lambda each: each[0]), [], 0
        owners = np.repeat([point for point, _ in noted], [len(steps) for _, steps in noted])
        rows = np.concatenate([steps for _, steps in noted])
        firsts = _firsts_of_alike(owners, rows[:, 1:])
        lasts = np.append(firsts[1:], len(rows)) - 1
        durations, longest = (each.reduceat(rows[:, 0], firsts) for each in (np.add, np.maximum))
        owners, lanes = owners[lasts], np.arange(len(lasts))
        points = self._frozen(owners, rows[lasts, 1:])
        line = np.maximum(_TOO_SLOW / self.spans[owners], _BLUR * points.rate(lanes))
        counts = unstable_counts(
            points, lanes, len(lanes) > _WORTH_COMPILING, line / points.slow(lanes)
        )
        unknown = counts < 0
        if len(unstable := np.flatnonzero(counts > 0)):
            (root,), located = grid_spectrum(points, unstable, 1, compiled=False)
            unseen = np.abs(root) * longest[unstable] > RESOLVED_TURN
            np.add.at(self.growth, owners[unstable], unseen * root.real * durations[unstable])
            np.maximum.at(self.fastest, owners[unstable], unseen * np.abs(root))
            unknown[unstable[located < 0]] = True
        self.growth[owners[unknown]] = self.fastest[owners[unknown]] = np.inf

    def _frozen(self, owners: np.ndarray, jacobians: np.ndarray) -> Points:
        pattern, (delay, state) = self.system.pattern, self.system.reads.T
        size, matrices = pattern.shape[1], np.zeros((*pattern.shape, len(owners)))
        whole = jacobians.T.reshape(size, -1, len(owners))
        matrices[0], matrices[1 + delay, :, state] = whole[:, :size], whole[:, size:].swapaxes(0, 1)
        return Points(pattern, matrices, np.arange(len(owners)), self.delays[:, owners])


def _firsts_of_alike(owners: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
    """Where each run of one point's steps begins, in which no entry changes by `_ALIKE` of itself."""
    sizes = np.maximum(np.abs(jacobians[1:]), np.abs(jacobians[:-1])) + 1e-300
    travel = np.append(0, np.cumsum((np.abs(np.diff(jacobians, axis=0)) / sizes).max(axis=1)))
    travel -= travel[np.searchsorted(owners, owners)]
    changes = (np.diff(np.floor(travel / _ALIKE)) != 0) | (np.diff(owners) != 0)
    return np.flatnonzero(np.append(True, changes))
