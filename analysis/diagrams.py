"""Reads the diagrams of `task=branches`: each branch's stable parts, and the curves that special points lie on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from ddesweep.kernels.status import Bifurcation, End, Solution

# The special point that a branch stops just short of, and the ratio of their periods.
ORIGINS = {
    End.HOPF: (Bifurcation.HOPF, 1),
    End.PERIOD_DOUBLING: (Bifurcation.PERIOD_DOUBLING, 2),
    End.BRANCH_POINT: (Bifurcation.BRANCH_POINT, 1),
}
# The ends that lie at a limit, with the trend of the last solved points from which each is inferred.
_TRENDS = {
    End.HOMOCLINIC: "the period grows as the cycle comes to rest",
    End.EXTINCTION: "a population falls towards zero",
    End.UNBOUNDED: "the states grow as the parameter converges",
}
_VERDICTS = ("undecided", "stable", "unstable")
_JUST_SHORT = 0.06  # in ranges of the parameter, and in ln T
_FURTHEST = 0.3  # between joined points, in ranges of the parameter and sizes of the states
_PERIOD_WEIGHT = 0.75  # of ln T: a doubled period is well beyond that
_STATE_WEIGHT = 0.5  # a new cycle grows as a square root, and so moves far
_CLEARER = 2.0  # every rival must be this much further


def special_rows(diagram: xr.Dataset) -> np.ndarray:
    """[special]: where each special point is along `point`, or -1 if it is not there."""
    return diagram.get_index("point").get_indexer(diagram["special_point"].values)


def _extremes(diagram: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """[points, 2n], and the greatest size of each."""
    bounds = [diagram[name].values for name in ("minimum", "maximum")]
    extremes = np.hstack([each.reshape(len(each), -1) for each in bounds])
    return extremes, np.fmax.reduce(np.abs(extremes), initial=np.finfo(float).tiny)


def true_end(diagram: xr.Dataset, row: int) -> int:
    """`row`, or if a branch stops there, the row of the special point that it leads to."""
    if (end := diagram["end"].values[row]) not in ORIGINS:
        return row
    (kind, factor), rows = ORIGINS[end], special_rows(diagram)
    settings, (extremes, sizes) = diagram.attrs["config"]["branches"], _extremes(diagram)
    value, period, kinds = (diagram[name].values for name in ("value", "period", "kind"))
    gaps = np.abs(value[rows] - value[row]) / (settings["stop"] - settings["start"])
    gaps += np.nan_to_num(np.abs(np.log(factor * diagram["special_period"].values / period[row])))
    fits = (diagram["special_kind"].values == kind) & (rows >= 0) & (gaps < _JUST_SHORT)
    fits &= (kinds[rows] == kinds[row]) | (kind == Bifurcation.HOPF)
    # Symmetry repeats a point at other states.
    gaps += 1e-3 * (np.abs(extremes[rows] - extremes[row]) / sizes).max(axis=1)
    return int(rows[fits][np.argmin(gaps[fits])]) if fits.any() else row


def inferred_ends(diagram: xr.Dataset) -> dict[int, str]:
    """Return the rows at which a branch stops short of a limit, each with the trend that points to that.

    Every other end is a solved point, as is an equilibrium's extinction.
    """
    ends, branch, kinds = (diagram[name].values for name in ("end", "branch", "kind"))
    is_inferred = np.isin(ends, list(_TRENDS))
    # A cycle that begins at an extinction carries on one that ended there.
    is_last = np.diff(branch, append=-1) != 0
    is_inferred &= (ends != End.EXTINCTION) | ((kinds == Solution.CYCLE) & is_last)
    return {int(row): _TRENDS[ends[row]] for row in np.flatnonzero(is_inferred)}


class Stretch(NamedTuple):
    """A part of a branch that has one verdict. Neighbouring parts share a row."""

    branch: int
    kind: Solution
    rows: list[int]
    verdict: str  # one of `_VERDICTS`


def stretches(diagram: xr.Dataset) -> Iterator[Stretch]:
    """Of one diagram, in order."""
    branch, counts = diagram["branch"].values, diagram["n_unstable"].values
    # At a special point a root is on the edge, so the step's other end decides.
    plain = np.where(np.isin(np.arange(len(counts)), special_rows(diagram)), -1, counts)
    either = np.maximum(plain[:-1], plain[1:])
    verdicts = 1 + np.sign(np.where(either < 0, np.maximum(counts[:-1], counts[1:]), either))
    unknown = (counts < 0) & (diagram["kind"].values == Solution.CYCLE)
    verdicts[unknown[:-1] | unknown[1:]] = 0
    linked = (np.diff(branch) == 0) & (branch[1:] >= 0) & (np.diff(diagram["point"].values) == 1)
    for steps in np.split(
        np.arange(len(linked)), 1 + np.flatnonzero(np.diff(linked * (1 + verdicts)))
    ):
        if len(steps) and linked[steps[0]]:
            first, last = steps[0], steps[-1] + 1
            rows = [true_end(diagram, first), *steps, last, true_end(diagram, last)]
            kind = Solution(diagram["kind"].values[first])
            yield Stretch(branch[first], kind, rows, _VERDICTS[verdicts[first]])


class Marks(NamedTuple):
    """The special points of one diagram, with what tells them apart."""

    kind: np.ndarray
    value: np.ndarray
    period: np.ndarray
    n_unstable: np.ndarray  # beside the critical ones
    side: np.ndarray  # the sign of the parameter's change towards the less stable solutions
    extremes: np.ndarray  # [marks, 2n]
    sizes: np.ndarray  # [2n]: the greatest in the whole diagram


def marks_of(diagram: xr.Dataset) -> Marks:
    """From one diagram. A point that is not on its branch has a side of NaN, and is joined to none."""
    used = diagram["special_kind"].values >= 0
    kind, value, period = (diagram[f"special_{name}"].values[used] for name in Marks._fields[:3])
    rows, counts = special_rows(diagram)[used], diagram["n_unstable"].values
    before, after = (np.clip(rows + step, 0, len(counts) - 1) for step in (-1, 1))
    worse = np.where(counts[after] > counts[before], after, before)
    side = np.where(rows < 0, np.nan, np.sign(diagram["value"].values[worse] - value))
    extremes, sizes = _extremes(diagram)
    return Marks(kind, value, period, counts[rows], side, extremes[rows], sizes)


def links(first: Marks, second: Marks, span: float) -> tuple[np.ndarray, np.ndarray]:
    """Which marks of two neighbouring diagrams are on one curve. In doubt, they stay apart."""
    if not len(first.kind) or not len(second.kind):
        return np.zeros(0, int), np.zeros(0, int)
    moves = np.abs(first.extremes[:, None] - second.extremes) / np.maximum(
        first.sizes, second.sizes
    )
    gaps = np.sqrt(
        ((first.value[:, None] - second.value) / span) ** 2
        + (_PERIOD_WEIGHT * np.nan_to_num(np.log(first.period[:, None] / second.period))) ** 2
        + (_STATE_WEIGHT * moves.max(axis=2)) ** 2
    )
    alike = (first.kind[:, None] == second.kind) & (first.side[:, None] == second.side)
    gaps = np.where(alike, gaps, np.inf)
    i, j = _clear_pairs(gaps)
    # A delay repeats each curve, and a coarse axis can put one where the next was. But the count
    # changes along a curve only where another crosses it.
    swapped = (first.value[i, None] - first.value[i]) * (
        second.value[j, None] - second.value[j]
    ) < 0
    same = first.n_unstable[:, None] == second.n_unstable
    sound = same[i, j] | swapped.any(axis=1)
    i, j = i[sound], j[sound]
    # So the count also tells apart curves that run side by side.
    gaps[i] = gaps[:, j] = gaps[~same] = np.inf
    more = _clear_pairs(gaps)
    return np.append(i, more[0]), np.append(j, more[1])


def _clear_pairs(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns that are near each other, and have no rival."""
    i, j = np.nonzero(gaps < _FURTHEST)
    reach = _CLEARER * gaps[i, j, None] + 1e-9
    alone = ((gaps[i] <= reach).sum(axis=1) == 1) & ((gaps.T[j] <= reach).sum(axis=1) == 1)
    return i[alone], j[alone]
