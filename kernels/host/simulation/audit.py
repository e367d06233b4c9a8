"""Finds the instabilities that implicit steps have passed over.

Such a step damps every mode that is too fast for it, even one that should grow, and its error estimate
stays small. So wherever the kernel could not rule that out, the coefficients are frozen and their roots counted.
Only the rightmost matters: if the step follows that one, no error grows unseen faster than those in sight.
"""

import itertools

import numpy as np

from ddesweep.kernels.batching.lanes import ranks
from ddesweep.kernels.compiled.integration.types import RESOLVED_TURN
from ddesweep.kernels.host.roots.conditioning import conditioned
from ddesweep.kernels.host.roots.grid import grid_spectrum, unstable_counts
from ddesweep.kernels.host.roots.points import Points
from ddesweep.kernels.host.simulation.chains import hidden_rates
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.model.system import System

_HARMLESS = 1.0  # the logarithm of the growth that a run may miss in all
_TOO_SLOW = 0.1  # the same over the whole run, for a root that need not be counted
_BLUR = 1e-13  # of the fastest rate: rounding moves a root at zero this far
_ALIKE = 0.01  # steps whose Jacobians differ by less share a count
_WORTH_COMPILING = 2000
_TURNS = (0, 4, 32, np.inf)  # how many of each point's Jacobians have been looked at
# A count that needs more samples can take seconds. A point with more of those is given up.
_EASY_SAMPLES, _MOST_HARD = 4096, 4
_ENTRIES_AT_A_TIME = 2**22


class Audit:
    """Of the points of one run."""

    def __init__(self, system: System, start: Flight) -> None:
        self.system, self.delays = system, start.inputs.delays
        self.spans = start.controls.t_end - start.lanes.motion.time
        self.growth, self.fastest, self.hard = np.zeros((3, len(self.spans)))
        self.has_chains = np.zeros(len(self.spans), bool)
        self.waiting: list[tuple[int, np.ndarray]] = []
        self.entries = 0

    def note(self, point: int, steps: np.ndarray) -> None:
        """Each row of `steps` is a step's length and its Jacobian."""
        if self.growth[point] <= _HARMLESS:
            self.waiting.append((point, steps))
            self.entries += steps.size
        if self.entries > _ENTRIES_AT_A_TIME:
            self._settle()

    def missed(self) -> np.ndarray:
        """[points]: |λ| of the fastest growing mode that was passed over; 0 if none was, and ∞ if that is unknown."""
        self._settle()
        fastest = np.where(self.has_chains & (self.fastest == 0), np.inf, self.fastest)
        return np.where(self.growth > _HARMLESS, fastest, 0.0)

    def _settle(self) -> None:
        if not self.waiting:
            return
        noted, self.waiting, self.entries = self.waiting, [], 0
        owners = np.repeat([point for point, _ in noted], [len(steps) for _, steps in noted])
        rows = np.concatenate([steps for _, steps in noted])
        firsts, group = _alike(self.delays[:, owners].T, self.spans[owners], rows[:, 1:])
        lengths, compiled = rows[:, 0], len(firsts) > _WORTH_COMPILING
        longest = np.zeros(len(firsts))
        np.maximum.at(longest, group, lengths)
        # A point that has missed too much is run again anyway, so its longest stretches go first.
        order = np.lexsort((-np.bincount(group, lengths), owners[firsts]))
        places = np.empty_like(order)
        places[order] = ranks(owners[firsts[order]])
        for low, high in itertools.pairwise(_TURNS):
            is_open = self.growth[owners[firsts]] <= _HARMLESS
            if not len(chosen := np.flatnonzero((places >= low) & (places < high) & is_open)):
                break
            roots = np.zeros(len(firsts), complex)
            whose, jacobians = owners[firsts[chosen]], rows[firsts[chosen], 1:]
            rates = self._by_envelope(whose, jacobians, longest[chosen])
            is_chain = np.isfinite(rates)
            missed = (rates.clip(0) * np.bincount(group, lengths)[chosen])[is_chain]
            np.add.at(self.growth, whose[is_chain], missed)
            self.has_chains[whose[is_chain][missed > 0]] = True
            if not is_chain.all():
                rest = ~is_chain
                roots[chosen[rest]] = self._rightmost(whose[rest], jacobians[rest], compiled)
            roots = roots[group]
            unseen = np.abs(roots) * lengths > RESOLVED_TURN
            np.add.at(self.growth, owners[unseen], (roots.real * lengths)[unseen])
            np.maximum.at(self.fastest, owners[unseen], np.abs(roots[unseen]))

    def _by_envelope(
        self, owners: np.ndarray, jacobians: np.ndarray, lengths: np.ndarray
    ) -> np.ndarray:
        """[steps]: the `hidden_rates`, which spare a count where they are not NaN."""
        points = self._frozen(owners, jacobians)
        line = _TOO_SLOW / self.spans[owners]
        return hidden_rates(conditioned(points.matrices), points.delays, lengths, line)

    def _rightmost(self, owners: np.ndarray, jacobians: np.ndarray, compiled: bool) -> np.ndarray:
        """[steps]: the root, or 0 if none grows, or ∞ if that is unknown."""
        points, lanes = self._frozen(owners, jacobians), np.arange(len(owners))
        line = np.maximum(_TOO_SLOW / self.spans[owners], _BLUR * points.rate(lanes))
        band = line / points.slow(lanes)
        counts = unstable_counts(points, lanes, compiled, band, _EASY_SAMPLES)
        hard = np.flatnonzero(counts < 0)
        np.add.at(self.hard, owners[hard], 1)
        hard = hard[self.hard[owners[hard]] <= _MOST_HARD]
        counts[hard] = unstable_counts(points, hard, compiled, band[hard])
        roots = np.where(counts < 0, np.nan, 0j)
        if len(unstable := np.flatnonzero(counts > 0)):
            (roots[unstable],), _ = grid_spectrum(points, unstable, 1, compiled=compiled)
        return np.where(np.isnan(roots), np.inf, roots)

    def _frozen(self, owners: np.ndarray, jacobians: np.ndarray) -> Points:
        pattern, (delay, state) = self.system.pattern, self.system.reads.T
        size, matrices = pattern.shape[1], np.zeros((*pattern.shape, len(owners)))
        whole = jacobians.T.reshape(size, -1, len(owners))
        matrices[0], matrices[1 + delay, :, state] = whole[:, :size], whole[:, size:].swapaxes(0, 1)
        return Points(pattern, matrices, np.arange(len(owners)), self.delays[:, owners])


def _alike(
    delays: np.ndarray, spans: np.ndarray, jacobians: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first of each group of steps whose `jacobians` [steps, entries] agree to `_ALIKE`, and each step's group."""
    cells = np.sign(jacobians) * np.round(np.log(np.abs(jacobians) + 1e-300) / _ALIKE + 1e5)
    keys = np.ascontiguousarray(np.hstack([delays, spans[:, None], cells + 0.0]))
    whole = keys.view(np.dtype((np.void, keys.strides[0]))).ravel()
    return np.unique(whole, return_index=True, return_inverse=True)[1:]
