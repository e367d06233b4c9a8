"""A plane's coordinates, stretched where the model has narrow features so that curves can be traced there."""

import numpy as np
from scipy.interpolate import PchipInterpolator

_GROWTH = 0.3  # of a cell over its neighbour, away from a feature
_ONE_SWITCH = 1e-7  # of the range: marks this close are the two sides of one jump
_NEWTON_STEPS = 5  # from linear interpolation, to rounding


class Stretch:
    """A smooth rising map from one side of the unit square to the shares of a parameter's range.

    The gaps between `marks` (shares) become about as wide as an ordinary one of `cells` cells.
    With no narrow gap it is the identity.
    """

    def __init__(self, marks: np.ndarray, cells: int) -> None:
        marks = np.union1d(marks, [0.0, 1.0])
        marks = marks[np.diff(marks, prepend=-1) > _ONE_SWITCH]
        gaps = np.diff(marks)
        is_narrow = gaps < 0.5 / cells
        middles, gaps = (marks[:-1] + gaps / 2)[is_narrow], gaps[is_narrow]
        self.is_even, self.greatest_slope = not len(gaps), 1.0
        if not self.is_even:
            self._knots = _graded(middles, gaps, 1 / cells)
            self._map = PchipInterpolator(np.linspace(0, 1, len(self._knots)), self._knots)
            self.greatest_slope = float(np.diff(self._knots).max() * (len(self._knots) - 1))
        self._marks = self.place(marks[1:-1])

    def room(self, place: np.ndarray, pace: np.ndarray) -> np.ndarray:
        """How long each step from `place` at `pace` can be before it has passed two marks."""
        marks = np.pad(self._marks, 2, constant_values=(-np.inf, np.inf))
        second = np.searchsorted(self._marks, place) + np.where(pace > 0, 3, 0)
        return np.abs((marks[second] - place) / pace)

    def share(self, place: np.ndarray) -> np.ndarray:
        """Map places, which may be a little outside the square, to shares."""
        if self.is_even:
            return place
        inside = place.clip(0, 1)
        return np.where(inside == 1, 1.0, self._map(inside)) + (place - inside) * self.slope(place)

    def slope(self, place: np.ndarray) -> np.ndarray:
        """The derivative of `share`."""
        return np.ones_like(place) if self.is_even else self._map(place.clip(0, 1), 1)

    def place(self, share: np.ndarray) -> np.ndarray:
        """The inverse of `share`."""
        if self.is_even:
            return share
        place = np.interp(share, self._knots, self._map.x)
        for _ in range(_NEWTON_STEPS):
            place = place - (self.share(place) - share) / self.slope(place)
        return place


def _graded(middles: np.ndarray, gaps: np.ndarray, widest: float) -> np.ndarray:
    """Edges from 0 to 1 of cells that are `gaps` wide at `middles`, and grow evenly away from there."""
    edges = [0.0]
    while edges[-1] < 1:
        widths = gaps + _GROWTH * np.abs(middles - edges[-1])
        edges.append(edges[-1] + widths.min(initial=widest))
    # The last few cells share what the last one has too much.
    excess = np.linspace(0, edges[-1] - 1, 5)[:-1]
    return np.concatenate([edges[:-5], edges[-5:-1] - excess, [1.0]])
