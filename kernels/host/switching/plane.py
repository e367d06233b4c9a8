"""Points on switching curves, in a plane scaled to the unit square."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import put, take
from ddesweep.kernels.host.switching.family import Family, Sample
from ddesweep.kernels.host.switching.modes import mode_near
from ddesweep.kernels.host.switching.stretching import Stretch
from ddesweep.kernels.reasons import Reason

_BUDGET = 20_000  # rounds of work on one plane
_CONVERGED = 1e-9  # of the last Newton step, after which the error is about its square


class UnresolvedError(Exception):
    """A plane's curves failed a check, for a `Reason`."""

    def __init__(self, reason: int = Reason.SEARCH_BUDGET) -> None:
        self.reason = reason


class OverBudgetError(UnresolvedError):
    """A plane has had its share of work."""


class Path(NamedTuple):
    """Points in order along a curve, or simply several points."""

    place: np.ndarray  # [2, points], in the unit square
    root: np.ndarray  # [points], iω
    state: np.ndarray  # [n, points]


def between(first: Path, second: Path, share: np.ndarray | float) -> Path:
    """The points a `share` of the way along the chords."""
    return Path(*(a + share * (b - a) for a, b in zip(first, second, strict=True)))


def is_inside(place: np.ndarray) -> np.ndarray:
    """[points]: whether each is in the square, edges included."""
    return np.all((place >= 0) & (place <= 1), axis=0)


class Plane:
    """One lane of a family with two free parameters. Its square is even in both until it is stretched."""

    def __init__(self, family: Family, lane: int) -> None:
        self.family, self.lane = family, lane
        self.low, self.width = family.ranges[:, :1], np.diff(family.ranges)
        self._limit = family.spent + _BUDGET
        self.stretches = [Stretch(np.zeros(0), 1)] * 2

    def shares(self, place: np.ndarray) -> np.ndarray:
        """[2, points]: how far through the two ranges each place is."""
        return np.stack([each.share(row) for each, row in zip(self.stretches, place, strict=True)])

    def values(self, place: np.ndarray) -> np.ndarray:
        """[2, points]: the two parameters at `place`."""
        return self.low + self.width * self.shares(place)

    def slopes(self, place: np.ndarray) -> np.ndarray:
        """[2, points]: the derivatives of `values`."""
        pairs = zip(self.stretches, place, strict=True)
        return self.width * np.stack([each.slope(row) for each, row in pairs])

    def place_of(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`."""
        pairs = zip(self.stretches, (values - self.low) / self.width, strict=True)
        return np.stack([each.place(row) for each, row in pairs])

    def spend(self) -> None:
        """Counts one round of work."""
        self.family.spend()
        if self.family.spent > self._limit:
            raise OverBudgetError

    def at(self, place: np.ndarray, near: np.ndarray | None = None) -> Sample:
        """The family at `place` [2, points]."""
        self.spend()
        return self.family.at(np.full(place.shape[1], self.lane), self.values(place), near)

    def roots_near(self, path: Path) -> tuple[Path, np.ndarray, np.ndarray]:
        """`path` after a Newton step on its roots, their gradients [2, points] in the square, and their scale."""
        sample = self.at(path.place, path.state)
        mode = mode_near(self.family, sample, path.root)
        root = np.where(path.root.imag == 0, mode.root.real, mode.root)
        gradient = np.where(path.root.imag == 0, mode.gradient.real, mode.gradient)
        return (
            Path(path.place, root, sample.state),
            gradient * self.slopes(path.place),
            np.maximum(np.abs(root), self.family.linearisation(sample).slow),
        )

    def correct(
        self, guess: Path, movable: np.ndarray | None = None, corrections: int = 10
    ) -> tuple[Path, np.ndarray]:
        """The nearest points where Re λ = 0, and the gradients of λ there; NaN where Newton's method fails.

        `movable` [2, points] is false for a coordinate that must stay, as on an edge.
        """
        count = len(guess.root)
        result = (
            Path(*(np.full_like(array, np.nan) for array in guess)),
            np.full((2, count), complex(np.nan, np.nan)),
        )
        lanes, mask = np.arange(count), np.ones((2, count)) if movable is None else movable
        for _ in range(corrections if count else 0):
            near, gradient, scale = self.roots_near(guess)
            normal = gradient.real * mask
            move = -near.root.real * normal / (normal**2).sum(axis=0)
            root = 1j * (near.root + (gradient * move).sum(axis=0)).imag
            # The root is known less well than the place where fast terms cancel.
            size = np.maximum(
                np.abs(move).max(axis=0), 0.01 * np.abs(near.root - guess.root) / scale
            )
            guess = Path(near.place + move, root, near.state)
            done = np.flatnonzero(size < _CONVERGED)
            going = np.flatnonzero((size >= _CONVERGED) & (size < 0.5))
            put(result, lanes[done], take((guess, gradient), done))
            if not len(going):
                break
            guess, lanes, mask = take((guess, lanes, mask), going)
        return result

    def onto_edge(self, inner: Path, outer: Path) -> Path:
        """Where the curves leave the square, between points inside it and points outside."""
        edge = np.clip(outer.place, 0, 1)
        shares = np.where(
            edge != outer.place, (edge - inner.place) / (outer.place - inner.place), np.inf
        )
        fixed = shares == shares.min(axis=0)
        guess = between(inner, outer, shares.min(axis=0))
        found, _ = self.correct(guess._replace(place=np.where(fixed, edge, guess.place)), ~fixed)
        return found
