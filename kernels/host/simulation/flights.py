"""Points on their way, with all that they need to go on in any lane of any kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import ranks
from ddesweep.kernels.compiled.integration.types import Buffers, Controls, Inputs, Lanes, Setup


class Flight(NamedTuple):
    """Every array ends in [points]."""

    controls: Controls
    inputs: Inputs
    lanes: Lanes
    kept: Buffers  # of each ring, each point's latest rows, as an array of its own
    is_implicit: np.ndarray


def ragged(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """[points], each of which is one of the `arrays`."""
    return np.fromiter(arrays, object, len(arrays))


def no_rows(count: int, length: int) -> np.ndarray:
    """For that many points, and rows of that `length`."""
    return ragged([np.zeros((0, length))] * count)


def lengths_of(rows: np.ndarray) -> np.ndarray:
    """[points]: how many `ragged` rows each has."""
    return np.fromiter(map(len, rows), int, len(rows))


def flat(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All the `ragged` rows as one array, after each one's point and its age: 0 for a point's last."""
    lengths = lengths_of(rows)
    points = np.repeat(np.arange(len(rows)), lengths)
    return points, lengths[points] - 1 - ranks(points), np.concatenate(rows.tolist())


def latest_first(rows: np.ndarray, fewest: int = 0) -> np.ndarray:
    """[rows, row_length, points], padded with NaN."""
    points, ages, values = flat(rows)
    table = np.full((max(fewest, ages.max(initial=-1) + 1), values.shape[1], len(rows)), np.nan)
    table[ages, :, points] = values
    return table


def row_ranges(setup: Setup, lanes: Lanes) -> Buffers:
    """For each ring: the number [points] of the first row that still matters, and of the one after the last."""
    motion, summary, _ = lanes
    oldest, corners = np.minimum(motion.cursors.min(0, initial=2**31 - 1), motion.rows - 1), None
    if setup.looks_up:
        oldest = np.maximum(motion.trail.floor, motion.rows - setup.capacity + 1)
        corners = (motion.trail.piece + 2 - setup.capacity).clip(0), motion.trail.piece + 2
    return Buffers(
        (oldest, motion.rows),
        ((summary.peak_count - setup.peaks).clip(0), summary.peak_count),
        (0 * summary.sample_count, summary.sample_count),
        corners,
    )
