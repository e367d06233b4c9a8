"""Where a model has features along a searched parameter, so that a search cannot step over them.

A feature is a table's row, a switch such as `where` or `abs`, or a smooth peak or step. The cells
of a grid are halved until interval bounds on the model's terms show that none hides one. A model
that is a JAX function has no text to bound, and is sampled densely.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.model.dense_samples import sample_features
from ddesweep.kernels.model.enclosures import Enclosure
from ddesweep.kernels.model.system import System
from ddesweep.kernels.model.terms import Term, Terms

# inputs(lanes [points], places [points]) -> the parameters [p, points], with the equilibrium's
# states [n, points] below them if they are watched. A place is any coordinate along the search.
Inputs = Callable[[np.ndarray, np.ndarray], np.ndarray]

MOST_CELLS = 2**13  # that one lane may have in hand or add
_SHARE = 1 / 8  # of its largest value, by which a term may vary in one cell
_OVERSHOOT = 0.02  # by which a term may pass its values at a cell's ends
_BOWED = 0.05  # of its change in a cell, by which a term's second difference may depart from zero
# Of its variation: a term that keeps this near its chord is as good as straight.
_SLIGHT_KINK = 1e-5
_FINEST = 1e-10  # of the place itself, near where rounding would blur the two sides of a switch
_FINEST_AT_ZERO = 1e-3  # of the range: it stands in for a place that is nearer to zero
# Of the range. Narrower cells interpolate their inputs, and are not halved for a state's sake:
# they would close in on the poles and ends of the branch, where no root can be counted.
_FINEST_SOLVED = 1e-5
_ENTRIES = 2**18  # rows × cells that are bounded at a time


class Features(NamedTuple):
    """Places to sample besides the grid's own, in order along each lane."""

    lane: np.ndarray  # [places]: a column of the grid
    place: np.ndarray
    is_complete: np.ndarray  # [lanes]: false where they passed `MOST_CELLS`; none is listed there

    def added_to(self, grid: np.ndarray) -> np.ndarray:
        """Merge them into `grid` [samples, lanes]. Lanes with fewer repeat their first place."""
        rank = np.arange(len(self.lane)) - np.searchsorted(self.lane, self.lane)
        extra = np.tile(grid[0], (rank.max(initial=-1) + 1, 1))
        extra[rank, self.lane] = self.place
        return np.sort(np.vstack([grid, extra]), axis=0)


class _Cells(NamedTuple):
    lane: np.ndarray
    ends: np.ndarray  # [2, cells]
    inputs: np.ndarray  # [2, rows, cells]: at both ends
    bulge: np.ndarray  # [rows, cells]: how far an input that turns back may pass those values

    def chosen(self, which: np.ndarray | slice) -> "_Cells":
        return _Cells(*(array[..., which] for array in self))


def find_features(terms: Terms, inputs: Inputs, grid: np.ndarray) -> Features:
    """Find what an ascending `grid` [samples, lanes] lacks to show every feature of `terms`.

    A jump gets a place just before it and one just after, and a kink gets one beside it. A smooth
    peak or step gets enough places to show its shape. A grid that hides nothing gets none.
    """
    lanes = np.arange(grid.shape[1])
    found, is_complete = [(lanes[:0], np.zeros(0))], np.ones(len(lanes), bool)
    with np.errstate(all="ignore"):
        if terms.nodes and len(lanes):
            found += _by_bounds(terms, inputs, grid, is_complete)
        if terms.is_sampled and len(lanes):
            found += _by_samples(terms.system, inputs, grid)
    lane, place = np.unique(np.hstack(found), axis=1)
    kept = is_complete[lane.astype(int)]
    return Features(lane[kept].astype(int), place[kept], is_complete)


def _by_bounds(
    terms: Terms, inputs: Inputs, grid: np.ndarray, is_complete: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Halve the cells that may hide something. Lanes that need too many lose `is_complete`."""
    count, span = grid.shape[1], grid[-1] - grid[0]
    lane = np.tile(np.arange(count), len(grid))
    values = inputs(lane, grid.ravel())
    ends, at_ends = (
        np.stack([each[..., :-count], each[..., count:]]) for each in (grid.ravel(), values)
    )
    bulges = _bulges(grid, values.reshape(-1, *grid.shape)).reshape(len(values), -1)
    cells = _Cells(lane[count:], ends, at_ends, bulges)
    extremes = [np.full((2, max(node.size, 1), count), np.nan) for node in terms.nodes]
    found, added, is_half = [], np.zeros(count, int), False
    while len(cells.lane):
        width, lane = cells.ends[1] - cells.ends[0], cells.lane
        is_solved = width > _FINEST_SOLVED * span[lane]
        step = max(1, _ENTRIES // terms.rows)
        parts = (slice(start, start + step) for start in range(0, len(lane), step))
        is_rough, jumps, kinks, slight_kinks = np.hstack(
            [_judge(terms, cells.chosen(part), is_solved[part], extremes) for part in parts]
        )
        size = np.maximum(np.abs(cells.ends).max(axis=0), _FINEST_AT_ZERO * span[lane])
        halved = (is_rough | jumps | kinks) & (width > _FINEST * size)
        middle = cells.ends.mean(axis=0)
        # The way down to a switch is not kept, but only the cell at which it ends.
        marks = (jumps & ~halved, cells.ends[0]), (jumps & ~halved, cells.ends[1])
        at_kink = (kinks | slight_kinks & is_half) & ~halved
        for marked, place in (*marks, (is_rough & halved | at_kink, middle)):
            found.append((lane[marked], place[marked]))
            added += np.bincount(lane[marked], minlength=count)
        is_complete &= added + np.bincount(lane[halved], minlength=count) <= MOST_CELLS
        halved &= is_complete[lane]
        cells, is_half = _halves(cells.chosen(halved), is_solved[halved], inputs), True
    return found


def _bulges(grid: np.ndarray, values: np.ndarray) -> np.ndarray:
    """[rows, cells, lanes]: twice the height of a parabola over its chord, beside each turning point."""
    widths = np.diff(grid, axis=0)
    slopes = np.diff(values, axis=1) / widths
    curvature = 2 * np.abs(np.diff(slopes, axis=1)) / (widths[1:] + widths[:-1])
    curvature = np.where(slopes[:, 1:] * slopes[:, :-1] < 0, curvature, 0.0)
    curvature = np.pad(curvature, ((0, 0), (1, 1), (0, 0)))
    return np.maximum(curvature[:, 1:], curvature[:, :-1]) * widths**2 / 4


def _halves(cells: _Cells, is_solved: np.ndarray, inputs: Inputs) -> _Cells:
    middle, between = cells.ends.mean(axis=0), cells.inputs.mean(axis=0)
    if is_solved.any():
        between[:, is_solved] = inputs(cells.lane[is_solved], middle[is_solved])
    ends, values = (
        np.concatenate([np.stack([pair[0], centre]), np.stack([centre, pair[1]])], axis=-1)
        for pair, centre in ((cells.ends, middle), (cells.inputs, between))
    )
    return _Cells(np.tile(cells.lane, 2), ends, values, np.tile(cells.bulge * is_solved / 4, 2))


def _judge(
    terms: Terms, cells: _Cells, is_solved: np.ndarray, extremes: list[np.ndarray]
) -> np.ndarray:
    """[4, cells]: whether each may hide a smooth feature, a jump, a kink and a slight kink.

    `extremes` holds each term's least and greatest value so far [2, rows, lanes], and is brought up to date.
    """
    first, last = cells.inputs
    samples = np.stack([(first + last) / 2, first, last])
    verdicts = np.zeros((4, len(cells.lane)), bool)
    span = np.minimum(first, last) - cells.bulge, np.maximum(first, last) + cells.bulge
    slope, doubt = (last - first)[None] / 2, 2 * cells.bulge
    bounded = terms.enclose(Enclosure(samples, span, (slope - doubt, slope + doubt)))
    for term, seen in zip(bounded, extremes, strict=True):
        shape = (seen.shape[1], len(cells.lane))
        for end in np.broadcast_to(term.value.samples[-2:], (2, *shape)):
            finite = np.where(np.isfinite(end), end, np.nan).T
            np.fmin.at(seen[0].T, cells.lane, finite)
            np.fmax.at(seen[1].T, cells.lane, finite)
        symptoms = _symptoms(term, seen[..., cells.lane])
        own = np.array([np.broadcast_to(each, shape).any(axis=0) for each in symptoms])
        if term.node.has_state:  # a place on its switch would have no linearisation
            verdicts[0] |= own[:3].any(axis=0) & is_solved
        else:
            verdicts |= own
    return verdicts


def _symptoms(term: Term, extremes: np.ndarray) -> list[np.ndarray]:
    value, largest = term.value, np.abs(extremes).max(axis=0)
    at_ends = np.abs(value.samples[-2:]).max(axis=0)
    peak = np.maximum(np.abs(value.span[0]), np.abs(value.span[1]))
    rough = term.is_curved & (
        (value.width > _SHARE * largest) | (peak > (1 + _OVERSHOOT) * at_ends)
    )
    # Rounded kinks, as in sqrt(u² + ε), keep near their neighbours' values, but a sum of them can be a peak.
    centre, first, last = value.samples[[0, -2, -1] if len(value.samples) > 1 else [0] * 3]
    bow, rise = np.abs(first + last - 2 * centre), np.abs(first - centre) + np.abs(last - centre)
    rough = rough | term.is_curved & (bow > _BOWED * rise) & (bow > _SLIGHT_KINK * largest)
    bend = (value.slopes[1] - value.slopes[0]).sum(axis=0) / 2
    jumps = value.switches & (bend == np.inf)
    # Neither an offset nor a far larger part elsewhere may make a kink look slight.
    scale = np.minimum(extremes[1] - extremes[0], np.maximum(at_ends, _OVERSHOOT * largest))
    kinks = value.switches & ~jumps & (bend > _SLIGHT_KINK * scale)
    # A term that is infinite at a sample is in plain sight.
    return [rough & (at_ends < np.inf), jumps, kinks, value.switches & ~jumps & (bend > 0)]


def _by_samples(
    system: System, inputs: Inputs, grid: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Sample each lane densely. The equilibrium is interpolated, so a second pass corrects it at the features."""
    lanes, found = np.arange(grid.shape[1]), []
    lines = list(grid.T)
    for _ in range(2):
        sizes = list(map(len, lines))
        values = np.split(
            inputs(np.repeat(lanes, sizes), np.hstack(lines)), np.cumsum(sizes)[:-1], 1
        )
        added = [sample_features(system, *each) for each in zip(lines, values, strict=True)]
        found.append((np.repeat(lanes, list(map(len, added))), np.hstack(added)))
        again = [i for i, places in enumerate(added) if len(places)]
        if not again:
            break
        lanes, lines = lanes[again], [np.union1d(lines[i], added[i]) for i in again]
    return found
