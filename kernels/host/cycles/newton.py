"""Newton's method for one orbit, with a sparse matrix."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ddesweep.kernels.compiled.cycles.equations import Linear, input_states
from ddesweep.kernels.compiled.cycles.scheme import Orbit, applied, scheme
from ddesweep.kernels.host.cycles.linearising import linear_at, units
from ddesweep.kernels.host.cycles.profiles import distances, like, measured, quadrature, sizes
from ddesweep.kernels.host.cycles.term_checks import terms_hold
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.model.system import System

CONVERGED = 1e-10  # of the swings
ROUNDING = 2e-8  # of the states' sizes: a step that no longer shrinks is noise if it is under this
PLACE_WEIGHT = 8.0  # in arclength, the whole range counts as this many swings
_NUDGE = 1e-7
_KEEPS_ITS_MATRIX = 0.03  # while steps shrink at least this fast


class Entries(NamedTuple):
    """Of ∂r/∂u. Unknowns run by node and then by state. A negative column is in an earlier period."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def entries(system: System, orbit: Orbit, linear: Linear, scale: np.ndarray) -> Entries:
    """For one lane, with each state in units of `scale` [n, 1]."""
    size, count, degree, _ = orbit.values.shape
    states, nodes = input_states(system), np.arange(count * degree).reshape(count, degree)
    jacobian = linear.jacobian[..., 0] * (scale[states, 0] / scale)[..., None, None]
    row, column = np.nonzero(jacobian.any(axis=(2, 3)))
    now, span = column < size, np.arange(degree + 1)[:, None, None, None]
    own, reads = np.arange(size)[:, None, None], column[~now] - size
    parts = [
        (
            nodes * size + own,
            (nodes[:, :1] - 1 + span) * size + own,
            scheme(degree).slopes.T[:, None, None],
        ),
        (
            nodes * size + row[now, None, None],
            nodes * size + column[now, None, None],
            -jacobian[row[now], column[now]],
        ),
        (
            nodes * size + row[~now, None, None],
            (linear.reads.first[reads, ..., 0] + span) * size + states[column[~now], None, None],
            -jacobian[row[~now], column[~now]] * linear.reads.weights[..., 0][:, reads],
        ),
    ]
    flat = [[each.ravel() for each in np.broadcast_arrays(*part)] for part in parts]
    return Entries(*map(np.concatenate, zip(*flat, strict=True)))


def as_vector(values: np.ndarray) -> np.ndarray:
    """`values` [n, N, d, 1] in the order of the unknowns."""
    return values.reshape(len(values), -1).T.ravel()


class Change(NamedTuple):
    """Of an orbit."""

    values: np.ndarray  # [n, N, d, 1]
    stretch: float  # of ln T
    place: float

    def length(self, orbit: Orbit, scale: np.ndarray) -> float:
        """Its arclength. `scale` [n, 1] holds the swings."""
        moved = distances(self.values, np.array([self.stretch]), orbit, scale)[0]
        return float(np.hypot(moved, PLACE_WEIGHT * self.place))

    def times(self, factor: float) -> "Change":
        """The same direction."""
        return Change(self.values * factor, self.stretch * factor, self.place * factor)


def changed(orbit: Orbit, change: Change, line: Line | None) -> Orbit:
    """`orbit` after `change`."""
    parameters = orbit.parameters
    if line and change.place:
        parameters = line.parameters(line.value(line.place_in(parameters) + change.place))
    period = orbit.period * np.exp(change.stretch)
    return orbit._replace(values=orbit.values + change.values, period=period, parameters=parameters)


def difference(orbit: Orbit, origin: Orbit, line: Line | None) -> Change:
    """From `origin` to `orbit`, on the mesh of the second."""
    moved = line.place_in(orbit.parameters) - line.place_in(origin.parameters) if line else 0.0
    stretch = float(np.log(orbit.period / origin.period)[0])
    return Change(orbit.values - like(origin, orbit).values, stretch, moved)


class Heading(NamedTuple):
    """Frees the parameter of `line`. The solution is sought at right angles to the way from `origin`."""

    line: Line
    origin: Orbit
    is_held: bool = False  # the parameter stays after all, and this only gives the tangent


class Solved(NamedTuple):
    """What Newton's method found, and how hard that was."""

    orbit: Orbit
    linear: Linear  # before the last step, which was negligible
    scale: np.ndarray  # [n, 1]
    contraction: float  # the second step over the first
    tangent: Change  # along the heading


class Corrector:
    """The equations, with one more that fixes the phase unless the period is `forced`, and one for a heading."""

    def __init__(self, system: System, forced: bool, guess: Orbit, heading: Heading | None) -> None:
        self.system, self.forced, self.heading = system, forced, heading
        self.orbit, self.linear = guess, linear_at(system, guess)
        self.scale = units(system, guess, self.linear)
        self.unit = self.scale[:, None, None]
        slopes = applied(scheme(guess.degree).slopes, guess.ends)
        self.phase = as_vector(slopes * quadrature(guess) / guess.widths[:, None] / self.unit)
        self.moves = ~_absent(system, guess, self.linear)[:, None, None, None]

    def factored(self, free: bool) -> SuperLU:
        """The bordered matrix at the present orbit. Unless it is `free`, the parameter stays."""
        orbit, linear, total = self.orbit, self.linear, self.orbit.values.size
        rows, columns, values = entries(self.system, orbit, linear, self.scale)
        right, below = np.zeros((2, total)), np.eye(2, total + 2, total)
        if not self.forced:
            right[0], below[0] = as_vector(linear.stretch / self.unit), [*self.phase, 0, 0]
        if self.heading:
            line = self.heading.line
            nudge = _NUDGE if line.place_in(orbit.parameters) < 0.5 else -_NUDGE
            nearby = changed(orbit, Change(0 * orbit.values, 0.0, nudge), line)
            slope = (linear_at(self.system, nearby).residual - linear.residual) / nudge
            right[1] = as_vector(slope / self.unit)
            if free:
                way = self.way
                twice = measured(measured(way.values, orbit, self.scale), orbit, self.scale)
                weighted = as_vector(twice * self.unit * quadrature(orbit)) / len(self.scale)
                below[1] = [*weighted, way.stretch, PLACE_WEIGHT**2 * way.place]
            elif self.way.place < 0:  # the tangent still points onwards
                below[1] *= -1
        (side, row), (bottom, column) = np.nonzero(right), np.nonzero(below)
        # Small borders are not chosen as pivots before they must be, which would fill the factors.
        below *= 1e-3 / np.abs(below).max(axis=1, keepdims=True)
        matrix = sparse.csc_array(
            (
                np.concatenate([values, right[side, row], below[bottom, column]]),
                (
                    np.concatenate([rows, row, total + bottom]),
                    np.concatenate([columns % total, total + side, column]),
                ),
            ),
            shape=(total + 2,) * 2,
        )
        if not np.isfinite(matrix.data).all():
            raise RuntimeError  # as SuperLU does for a singular matrix
        return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.05)

    def as_change(self, vector: np.ndarray) -> Change:
        """From the unknowns' order and units."""
        values = vector[:-2].reshape(-1, len(self.scale)).T.reshape(self.orbit.values.shape)
        return Change(values * self.unit * self.moves, float(vector[-2]), float(vector[-1]))

    def solve(self, steps: int, longest: float) -> Solved | None:
        """At most `steps`. With a finite `longest` they are cut to that, and need not shrink."""
        heading, lengths, factors = self.heading, [np.inf], None
        free, line = bool(heading and not heading.is_held), heading.line if heading else None
        if heading:
            self.way = difference(self.orbit, heading.origin, line)
        for _ in range(steps):
            is_fresh = factors is None
            factors = factors or self.factored(free)
            vector = factors.solve(np.append(-as_vector(self.linear.residual / self.unit), [0, 0]))
            vector[-2:] *= [not self.forced, free]
            step, length = self.as_change(vector), np.abs(vector).max()
            relative = np.abs(step.values).max(axis=(1, 2)) / np.maximum(
                sizes(self.orbit), self.scale
            )
            stalled = length > 0.5 * lengths[-1]
            noise = stalled and max(relative.max(), *np.abs(vector[-2:])) < ROUNDING
            if not length < np.inf or (stalled and is_fresh and not noise and longest == np.inf):
                return None
            self.orbit = changed(
                self.orbit, step.times(min(1.0, longest / (length + 1e-300))), line
            )
            if length < CONVERGED or noise:
                ratio = lengths[2] / lengths[1] if len(lengths) > 2 and lengths[1] > 1e-6 else 0.0
                tangent = self.as_change(factors.solve(np.eye(1, len(vector), len(vector) - 1)[0]))
                return Solved(self.orbit, self.linear, self.scale, ratio, tangent)
            if length > _KEEPS_ITS_MATRIX * min(lengths[-1], 1.0):
                factors = None
            lengths.append(length)
            self.linear = linear_at(self.system, self.orbit)
            if length > 0.5:  # a guess that was far off had other units
                self.scale[:] = units(self.system, self.orbit, self.linear)
        return None


def _absent(system: System, orbit: Orbit, linear: Linear) -> np.ndarray:
    """[n]: the states that are zero and that nothing moves. Rounding noise in one would pass for its swing."""
    absent = ~(
        orbit.values.any(axis=(1, 2, 3)) | linear.residual.any(axis=(1, 2, 3)) | orbit.logs[:, 0]
    )
    feels = linear.jacobian.any(axis=(2, 3, 4))
    for _ in np.flatnonzero(absent):
        absent &= ~feels[:, ~absent[input_states(system)]].any(axis=1)
    return absent


def solved(
    system: System,
    forced: bool,
    guess: Orbit,
    heading: Heading | None = None,
    *,
    from_afar: bool = False,
) -> Solved | None:
    """The solution near `guess` on its mesh, or None."""
    try:
        found = Corrector(system, forced, guess, heading).solve(
            *(60, 0.5) if from_afar else (12, np.inf)
        )
    except RuntimeError:
        return None
    return found if found and terms_hold(system, *found[:3]) else None
