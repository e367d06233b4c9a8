"""Checks curves against root counts on a grid: they must separate just the cells that differ."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ddesweep.kernels.batching.lanes import joined, take
from ddesweep.kernels.host.switching.extent import Links, jumps, last_present
from ddesweep.kernels.host.switching.landmarks import (
    aligned_features,
    features_on_lines,
    isolated_peaks_in,
)
from ddesweep.kernels.host.switching.plane import OverBudgetError, Plane, UnresolvedError
from ddesweep.kernels.host.switching.stretching import Stretch
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Status

_SCOUTS = 6
_SINGULAR = 2e-4  # of the square: how far round a singular place the counts may fail
_MOST_NODES = 2**19  # at features
_MOST_UNSTABLE = 2000
_HALVINGS_TO_A_SEAM = 7  # more are dear, since the routes pass ever nearer to a cusp
_ROUNDS_TO_AN_EDGE = 4  # each comes twelve times nearer


class _Nodes(NamedTuple):
    """Counts along the grid's rows and columns, in order. Arrays end in [nodes]."""

    line: (
        np.ndarray
    )  # the columns' numbers follow the rows', and the lines through features follow both
    place: np.ndarray  # [2, nodes]
    unstable: np.ndarray
    absent: np.ndarray  # there is no equilibrium


class Ends(NamedTuple):
    """Places just inside the end of the branch."""

    place: np.ndarray  # [2, ends]
    along: np.ndarray  # the parameter in which each is beside it


class Audit:
    """Counts at `size` × `size` nodes, the outer ones just inside the square's edges.

    Where the branch ends between two nodes, one more stands just inside that end. More stand
    at the model's features on each line, and more lines run through those that lines could miss.
    The plane is stretched at its features first.
    """

    def __init__(self, plane: Plane, size: int) -> None:
        self.plane, self.size = plane, size
        ticks = np.linspace(1.37e-4, 1 - 1e-4, size)  # off round values
        self.places = np.stack(np.meshgrid(ticks, ticks, indexing="ij")).reshape(2, -1)
        marks, spots = aligned_features(plane, ticks), isolated_peaks_in(plane, ticks)
        plane.stretches = [Stretch(each, size) for each in marks]
        levels = [
            stretch.place(np.union1d(*own))
            for stretch, *own in zip(plane.stretches, marks, spots, strict=True)
        ][::-1]
        # For each line, the parameter that it runs along, and the place of the other.
        self.along = np.repeat([0, 1, 0, 1], [size, size, *map(len, levels)])
        self.level = np.concatenate([ticks, ticks, *levels])
        self.sample = plane.at(self.places)
        # Where counts are dear, a few show that before all are paid for.
        scouts = take(self.sample, np.linspace(0, size * size - 1, _SCOUTS).astype(int))
        counts = plane.family.counts(scouts)[scouts.status == Status.OK]
        if np.sum(counts < 0) > 1:
            raise UnresolvedError(Reason.ROOTS_NOT_COUNTED)
        if counts.max(initial=0) > _MOST_UNSTABLE:
            raise OverBudgetError
        self.counts = plane.family.counts(self.sample).reshape(size, size)
        self.absent = self.sample.absent
        numbers = np.arange(size * size).reshape(size, size)
        self.lines = np.vstack([numbers.T, numbers])  # [2·size, size]: the nodes of each
        self.ends = Ends(np.zeros((2, 0)), np.zeros(0, int))
        self.nodes = self._with_features(self._with_edges(), ticks)
        self.has_folds = False  # then the branch may jump between sheets

    @property
    def is_sound(self) -> bool:
        """Whether no whole cell lacks its counts."""
        failed = (self.counts < 0) & ~self.absent.reshape(self.counts.shape)
        return self.counts.max() >= 0 and not np.any(
            failed[1:, 1:] & failed[1:, :-1] & failed[:-1, 1:] & failed[:-1, :-1]
        )

    @property
    def even_counts(self) -> np.ndarray:
        """[size, size]: the counts on a grid that is even in the parameters themselves."""
        plane = self.plane
        if all(stretch.is_even for stretch in plane.stretches):
            return self.counts
        sample = plane.at(plane.place_of(plane.low + plane.width * self.places))
        return plane.family.counts(sample).reshape(self.counts.shape)

    @cached_property
    def seams(self) -> np.ndarray:
        """[2·size, size − 1]: whether the state jumps, or nearly so, after each node of `lines`."""
        every = np.full(self.lines[:, 1:].shape, self.plane.family.slopes is None)
        return self._jumps(every, halvings=_HALVINGS_TO_A_SEAM)

    @property
    def is_one_sheet(self) -> bool:
        """Whether the state is continuous from node to node."""
        # A gap narrower than a cell is the tip of a region with no equilibrium, if one is beside it.
        beside = KDTree(self.places[:, self.absent].T).query(
            self.places[:, self._links()[0][self._jumps(self.seams)]].T
        )[0]
        return not np.any(beside > 3 / self.size)

    def _jumps(self, chosen: np.ndarray, **depth: int) -> np.ndarray:
        broken = np.zeros_like(chosen)
        if chosen.any():
            first, last = (take(self.sample, ends[chosen]) for ends in self._links())
            links = Links(first.lanes, first.values, last.values)
            found = jumps(self.plane.family, links, first.state, last.state, **depth)
            broken.flat[np.flatnonzero(chosen)[found]] = True
        return broken

    def _links(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lines[:, :-1], self.lines[:, 1:]

    def _with_edges(self) -> _Nodes:
        plane, flat, (first, last) = self.plane, self.lines.ravel(), self._links()
        line = np.repeat(np.arange(len(self.lines)), self.size)
        nodes = _Nodes(line, self.places[:, flat], self.counts.ravel()[flat], self.absent[flat])
        line, step = np.nonzero(self.absent[first] != self.absent[last])
        if not len(line):
            return nodes
        pair = np.stack([first[line, step], last[line, step]])
        inside, outside = take(
            self.sample.values, np.where(self.absent[pair[0]], pair[::-1], pair)
        ).swapaxes(0, 1)
        links = Links(np.full(len(line), plane.lane), inside, outside)
        place = plane.place_of(last_present(plane.family, links, _ROUNDS_TO_AN_EDGE))
        self.ends = Ends(place, line // self.size)
        edges = _Nodes(line, place, plane.family.counts(plane.at(place)), np.zeros(len(line), bool))
        at = line * self.size + step + 1
        return _Nodes(*(np.insert(old, at, new, -1) for old, new in zip(nodes, edges, strict=True)))

    def _with_features(self, nodes: _Nodes, ticks: np.ndarray) -> _Nodes:
        """Add the lines through features, and on all lines the nodes at features."""
        plane, further = self.plane, np.arange(len(self.lines), len(self.along))
        line, at, _ = features_on_lines(plane, self.along, self.level, ticks)
        line = np.append(line, np.repeat(further, self.size))
        at = np.append(at, np.tile(ticks, len(further)))
        if not len(line):
            return nodes
        if len(line) > _MOST_NODES:
            raise UnresolvedError(Reason.TOO_MANY_FEATURES)
        place = np.where(self.along[line] == [[0], [1]], at, self.level[line])
        sample = plane.at(place)
        counts = plane.family.counts(sample)
        # One node may hit a singular place. A stretch of them on a line of the grid hides something.
        failed = (counts < 0) & ~sample.absent & (line < len(self.lines))
        is_stretch = (np.diff(line) == 0) & (np.diff(at) > _SINGULAR) & (np.diff(at) < 0.1)
        if np.any(failed[:-1] & failed[1:] & is_stretch):
            raise UnresolvedError(int(sample.status[failed].max()) or Reason.ROOTS_NOT_COUNTED)
        nodes = joined([nodes, _Nodes(line, place, counts, sample.absent)])
        at = np.choose(self.along[nodes.line], nodes.place)
        return take(nodes, np.lexsort((at, nodes.line)))

    def unexplained(self, starts: np.ndarray, ends: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """[2, 2, links]: pairs of places whose counts differ in a way that the chords do not explain.

        Chords run from `starts` to `ends` [2, chords], and have `gains` more roots on their left.
        A gain is NaN where the chord runs off the branch, so that it may or may not count.
        """
        nodes, trusted = self.nodes, self.nodes.unstable >= 0
        if len(gains):
            # A node beside a curve may be on the other side of its chord.
            dots = starts[..., None] + (ends - starts)[..., None] * np.linspace(0, 1, 9)
            distance, nearest = KDTree(dots.reshape(2, -1).T).query(nodes.place.T)
            trusted &= distance > 0.1 * np.hypot(*(ends - starts))[nearest // 9] + 1e-6
        links = []
        for along, (line, place, count, absent), good in self._by_line(trusted):
            across, level = 1 - along, place[1 - along, 0]
            cut = np.flatnonzero((starts[across] > level) != (ends[across] > level))
            rise = (ends - starts)[:, cut]
            where = starts[along, cut] + (level - starts[across, cut]) * rise[along] / rise[across]
            changes = gains[cut] * np.sign(rise[across]) * (1 if along else -1)
            left_over = (count - (place[along, :, None] > where) @ np.nan_to_num(changes))[good]
            # Nothing links two nodes that have a gap in the branch between them.
            linked = np.diff(np.cumsum(absent)[good]) == 0
            if self.has_folds:
                linked &= ~self._meets_a_seam(line[0], place[along, good])
                breaks = where[np.isnan(changes)]
                linked &= np.diff((place[along, good, None] > breaks).sum(axis=1)) == 0
            for i in np.flatnonzero(linked & (np.diff(left_over) != 0)):
                links.append(place[:, good][:, i : i + 2])
        return np.reshape(links, (-1, 2, 2)).T

    def _meets_a_seam(self, line: int, places: np.ndarray) -> np.ndarray:
        """[places − 1]: whether the state may jump between each of `places` on a line and the next."""
        along, cell = self.along[line], 1 / (self.size - 1)
        if line < len(self.lines):
            low, high = (self.places[along, ends[line, self.seams[line]]] for ends in self._links())
        else:  # the grid shows its seams only to within a cell
            near = self.places[:, self._links()[0][self.seams]]
            near = near[along, np.abs(near[1 - along] - self.level[line]) < 1.5 * cell]
            low, high = near - cell, near + 2 * cell
        return np.any((places[:-1, None] < high) & (places[1:, None] > low), axis=1)

    def _by_line(self, trusted: np.ndarray) -> Iterator[tuple[int, _Nodes, np.ndarray]]:
        bounds = np.searchsorted(self.nodes.line, np.arange(len(self.along) + 1))
        for line, along in enumerate(self.along):
            yield along, *take((self.nodes, trusted), slice(*bounds[line : line + 2]))
