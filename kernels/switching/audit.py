"""Checks curves against root counts on a grid: they must separate just the cells that differ."""

import numpy as np
from scipy.spatial import KDTree

from ddesweep.kernels.status import Status
from ddesweep.kernels.switching.plane import Plane


class Audit:
    """Counts at `size` × `size` nodes, the outer ones just inside the square's edges."""

    def __init__(self, plane: Plane, size: int) -> None:
        self.ticks = np.linspace(1.37e-4, 1 - 1e-4, size)  # off round values
        self.nodes = np.stack(np.meshgrid(self.ticks, self.ticks, indexing="ij"))
        sample = plane.at(self.nodes.reshape(2, -1))
        self.counts = plane.family.counts(sample).reshape(size, size)
        self.is_empty = bool(np.all(sample.status == Status.NO_EQUILIBRIUM))

    def unexplained(self, starts: np.ndarray, ends: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """[2, places] where the count changes in a way that the chords do not account for.

        Chords run from `starts` to `ends` [2, chords], and have `gains` more roots on their left.
        """
        trusted = self.counts >= 0
        if len(gains):
            # A node beside a curve may be on the other side of its chord.
            dots = starts[..., None] + (ends - starts)[..., None] * np.linspace(0, 1, 9)
            distance, nearest = KDTree(dots.reshape(2, -1).T).query(self.nodes.reshape(2, -1).T)
            trusted &= (distance > 0.1 * np.hypot(*(ends - starts))[nearest // 9] + 1e-6).reshape(
                trusted.shape
            )
        places = []
        for along, across in ((0, 1), (1, 0)):
            counts, usable = (np.moveaxis(array, across, 0) for array in (self.counts, trusted))
            for level, row, good in zip(self.ticks, counts, usable, strict=True):
                cut = np.flatnonzero((starts[across] > level) != (ends[across] > level))
                rise = (ends - starts)[:, cut]
                where = (
                    starts[along, cut] + (level - starts[across, cut]) * rise[along] / rise[across]
                )
                jumps = gains[cut] * np.sign(rise[across]) * (1 if along else -1)
                left_over = (row - (self.ticks[:, None] > where) @ jumps)[good]
                # Nothing links two nodes that have a gap in the branch between them.
                linked = np.diff(np.cumsum(row < 0)[good]) == 0
                for i in np.flatnonzero(linked & (np.diff(left_over) != 0)):
                    places.append(np.roll([self.ticks[good][i : i + 2].mean(), level], along))
        return np.reshape(places, (-1, 2)).T
