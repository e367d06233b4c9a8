"""Peaks in a plane of parameters that are narrow both ways, and so can lie between all lines of a grid."""

from collections.abc import Callable

import numpy as np

from ddesweep.kernels.model.enclosures import Enclosure
from ddesweep.kernels.model.terms import Terms

_HALVINGS = 14  # of a grid's cell: down to a millionth of the plane
_MOST_ENTRIES = 2**15  # rows × boxes in hand. Only a pole or a loose bound needs more
_NEW = 0.02  # of its variation, by which a term must pass the values that were seen
_CORNERS = np.array([[0, -1, -1, 1, 1], [0, -1, 1, -1, 1]])[..., None]  # after the centre


def find_isolated_peaks(
    terms: Terms, parameters: Callable[[np.ndarray], np.ndarray], ticks: np.ndarray
) -> np.ndarray:
    """Find where terms take values that the grid of even `ticks` does not show, by branch and bound.

    `parameters` maps places [2, points] linearly to the parameters [p, points]. Returns the places
    [2, spots] of each such term's least or greatest value.
    """
    stride = int(np.ceil(len(ticks) * np.sqrt(2 * terms.rows / _MOST_ENTRIES)))
    ticks = np.linspace(ticks[0], ticks[-1], max(2, len(ticks) // stride))
    middles, radius = (ticks[1:] + ticks[:-1]) / 2, (ticks[1] - ticks[0]) / 2
    centres = np.stack(np.meshgrid(middles, middles)).reshape(2, -1)
    seen: dict[int, np.ndarray] = {}  # [2, rows]: the greatest values of each term and its negative
    spots: dict[tuple[int, int, int], np.ndarray] = {}
    for _ in range(_HALVINGS if terms.nodes else 0):
        places = centres[:, None] + radius * _CORNERS
        samples = parameters(places.reshape(2, -1)).reshape(-1, *places.shape[1:]).swapaxes(0, 1)
        box = Enclosure.linear(samples, (samples[[3, 2]] - samples[1]) / 2)
        is_open = np.zeros(centres.shape[1], bool)
        for number, (_, value, is_curved) in enumerate(terms.enclose(box)):
            values = np.stack([value.samples, -value.samples]) + 0 * centres[0]
            values = np.where(np.isfinite(values), values, -np.inf)
            best = seen.setdefault(number, values[:, 1:].max(axis=(1, 3), initial=-np.inf))
            found = values[:, 0].max(axis=2)
            for side, row in np.argwhere(found > best + _NEW * best.sum(axis=0)):
                spots[number, side, row] = centres[:, values[side, 0, row].argmax()]
                best[side, row] = found[side, row]
            bounds = np.stack([value.span[1], -value.span[0]])
            may_pass = bounds > (best + _NEW * best.sum(axis=0))[..., None]
            is_open |= np.any(may_pass & (is_curved | value.switches), axis=(0, 1))
        if not 0 < 4 * is_open.sum() * terms.rows <= _MOST_ENTRIES:
            break
        radius /= 2
        centres = (centres[:, None, is_open] + radius * _CORNERS[:, 1:]).reshape(2, -1)
    return np.unique(np.reshape(list(spots.values()), (-1, 2)), axis=0).T
