"""Points of codimension two, located on the curves."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ddesweep.kernels.batching.lanes import joined, take
from ddesweep.kernels.host.roots.lapack import log_derivative
from ddesweep.kernels.host.switching.normal_form import describe
from ddesweep.kernels.host.switching.plane import Path, Plane, between, is_inside
from ddesweep.kernels.host.switching.zeros import solve_brackets
from ddesweep.kernels.status import Special

_SAME_PLACE = 1e-7
_SMOOTH_END = 1e-5
_ESTIMATED = 10 * _SMOOTH_END


class Specials(NamedTuple):
    """Arrays end in [points]."""

    kind: np.ndarray
    place: np.ndarray  # [2, points]
    omega: np.ndarray  # the larger, where there are two
    other_omega: np.ndarray  # NaN where there is only one


def special_points(
    plane: Plane, points: Path, curve: np.ndarray, c1: np.ndarray, on_folds: list[Specials]
) -> Specials:
    """For all curves' `points`, with each one's `curve` number and normal form, and those `on_folds`."""
    chords = np.flatnonzero(curve[:-1] == curve[1:])
    parts = [
        _generalised(plane, points, chords, c1),
        _meetings(plane, points, chords, several_sheets=bool(on_folds)),
    ]
    for number in np.unique(curve):
        order = np.flatnonzero(curve == number)
        parts += [_dead_end(plane, take(points, end)) for end in (order, order[::-1])]
    found, exact = joined(parts), joined([_none(), *on_folds])
    # A Hopf curve that ends on a fold has only estimated the same point.
    gaps = np.abs(found.place[..., None] - exact.place[:, None]).max(axis=0)
    twice = (gaps < _ESTIMATED) & (found.kind[:, None] == exact.kind)
    found = joined([take(found, ~twice.any(axis=1)), exact])
    found = take(found, is_inside(found.place))
    repeats = [
        j
        for i, j in KDTree(found.place.T).query_pairs(_SAME_PLACE)
        if found.kind[i] == found.kind[j]
    ]
    found = take(found, np.setdiff1d(np.arange(len(found.kind)), repeats))
    return take(found, np.lexsort((*found.place[::-1], found.kind)))


def _none() -> Specials:
    return Specials(np.zeros(0, int), np.zeros((2, 0)), np.zeros(0), np.zeros(0))


def _generalised(plane: Plane, points: Path, chords: np.ndarray, c1: np.ndarray) -> Specials:
    # Where Re c1 is zero all along a curve, its sign is rounding noise.
    real = np.where(np.abs(c1.real) > 1e-11 * np.abs(c1), c1.real, np.nan)
    chords = chords[real[chords] * real[chords + 1] < 0]
    if not len(chords):
        return _none()

    def on_curve(which: np.ndarray, share: np.ndarray) -> Path:
        return plane.correct(
            between(take(points, chords[which]), take(points, chords[which] + 1), share)
        )[0]

    def real_part(which: np.ndarray, share: np.ndarray) -> np.ndarray:
        path = on_curve(which, share)
        return describe(plane.family, plane.at(path.place, path.state), path.root.imag).c1.real

    which, ends = np.arange(len(chords)), (real[chords], real[chords + 1])
    # The sign also changes through infinity, at a resonance. There the middle is not between the ends.
    middle = real_part(which, np.full(len(chords), 0.5))
    which = which[(middle - ends[0]) * (middle - ends[1]) < 0]
    if not len(which):
        return _none()
    share = solve_brackets(
        lambda i, x: real_part(which[i], x),
        0.0 * which,
        1.0 + 0 * which,
        ends[0][which],
        ends[1][which],
        1e-7,
    )
    vanishes = np.abs(real_part(which, share)) < 1e-3 * np.abs(ends[0] - ends[1])[which]
    path = take(on_curve(which, share), vanishes)
    return Specials(
        np.full(len(path.root), Special.GENERALISED_HOPF),
        path.place,
        path.root.imag,
        np.full(len(path.root), np.nan),
    )


def _meetings(plane: Plane, points: Path, chords: np.ndarray, several_sheets: bool) -> Specials:
    """Where two curves cross, two roots are on the axis: Newton's method on both real parts."""
    starts, steps = points.place[:, chords], points.place[:, chords + 1] - points.place[:, chords]
    pairs = KDTree((starts + steps / 2).T).query_pairs(
        1.2 * np.hypot(*steps).max(initial=0), output_type="ndarray"
    )
    i, j = pairs[np.abs(np.diff(chords[pairs], axis=1)[:, 0]) > 1].T
    gap, skew = starts[:, j] - starts[:, i], _cross(steps[:, i], steps[:, j])
    shares = np.stack([_cross(gap, steps[:, j]), _cross(gap, steps[:, i])]) / skew
    met = np.all(np.abs(shares - 0.5) <= 0.55, axis=0)
    if not met.any():
        return _none()
    both = [
        between(take(points, chords[k[met]]), take(points, chords[k[met]] + 1), share[met])
        for k, share in zip((i, j), shares, strict=True)
    ]
    for _ in range(7):
        (first, a, _), (second, b, _) = (
            plane.roots_near(path._replace(place=both[0].place)) for path in both
        )
        move = (
            (second.root.real * a.real[::-1] - first.root.real * b.real[::-1])
            * [[1], [-1]]
            / _cross(a.real, b.real)
        )
        both = [
            Path(path.place + move, 1j * (path.root + (slope * move).sum(axis=0)).imag, path.state)
            for path, slope in ((first, a), (second, b))
        ]
        if not np.any(np.abs(move) > 1e-10):
            break
    lower, upper = np.sort(np.abs([path.root for path in both]), axis=0)
    found = Specials(
        np.where(lower > 0, Special.DOUBLE_HOPF, Special.ZERO_HOPF), both[0].place, upper, lower
    )
    true = np.all(np.abs(move) < 1e-8, axis=0) & (upper - lower > 1e-6 * upper)
    if several_sheets:  # curves of two equilibria cross in the picture alone
        sizes = np.abs(both[0].state) + np.median(np.abs(points.state), axis=1, keepdims=True)
        slack = np.clip(
            1e-3 * np.ptp(points.state, axis=1, keepdims=True), 1e-9 * sizes, 1e-6 * sizes
        )
        true &= np.all(np.abs(both[0].state - both[1].state) <= slack, axis=0)
    return take(found, true)


def _dead_end(plane: Plane, path: Path) -> Specials:
    """A Hopf curve can stop inside the square, at its first point here, in two ways: its frequency
    falls to zero, or its branch ends as a real root reaches zero. Either is found by extrapolation."""
    place, omega = path.place, path.root.imag
    if (
        len(omega) < 6
        or not omega[0]
        or not is_inside((place[:, :1] - 1e-9) / (1 - 2e-9))[0]
        or np.array_equal(place[:, 0], place[:, -1])
    ):
        return _none()
    tail = take(path, slice(120))
    if omega[0] < 0.1 * tail.root.imag.max():
        kind, vanishing = Special.BOGDANOV_TAKENS, tail.root.imag**2
    else:
        nearness = log_derivative(
            plane.family.linearisation(plane.at(tail.place, tail.state)), 0 * tail.root
        )
        kind, vanishing = Special.ZERO_HOPF, np.abs(1 / nearness)
    # Points very near the end are the least accurate, and add nothing.
    chosen = [int(np.argmax(vanishing > 1e-3 * np.nanmax(vanishing)))]
    while len(chosen) < 5 and np.any(vanishing[chosen[-1] :] > 1.6 * vanishing[chosen[-1]]):
        chosen.append(
            chosen[-1] + int(np.argmax(vanishing[chosen[-1] :] > 1.6 * vanishing[chosen[-1]]))
        )
    if len(chosen) < 5 or not vanishing[0] < 0.05 * np.nanmax(vanishing):
        return _none()
    values = np.vstack([tail.place, tail.root.imag])[:, chosen]
    rough, limit = (
        np.polynomial.polynomial.polyfit(
            vanishing[chosen[: degree + 1]] / vanishing[chosen[-1]], values.T[: degree + 1], degree
        )[0]
        for degree in (3, 4)
    )
    if (
        np.abs(limit - rough)[:2].max() > _SMOOTH_END
    ):  # the curve ends at a singularity of the equations
        return _none()
    return Specials(
        np.array([kind]), limit[:2, None], limit[2:] * (kind == Special.ZERO_HOPF), np.zeros(1)
    )


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[0] * second[1] - first[1] * second[0]
