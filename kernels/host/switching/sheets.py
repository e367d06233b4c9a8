"""The surface of equilibria over a plane, and two kinds of curve on it: sections and folds.

A point is the tamed states, and then the two parameters' places on their `Line`s.
"""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.elementary import EPSILON
from ddesweep.kernels.host.equilibria.arcs import Arc, Curve, Units
from ddesweep.kernels.host.equilibria.newton import local
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.host.linearising import sensitivities
from ddesweep.kernels.host.switching.family import Sample
from ddesweep.kernels.host.switching.plane import Plane
from ddesweep.kernels.status import End

_MOST_TURNS = 3  # of a section, each way: in a periodic state they never end
_SMALL_VALUES = 4  # singular values whose motion is followed: off the fold, any may be the least
_ROUNDINGS = 8
_BRANCHING = 1e-11, 1e-2  # a leverage under the first is none, and one over the second is ample


class Singularity(NamedTuple):
    """The Jacobian J in the states, where it is nearly singular. Arrays end in [lanes]."""

    size: np.ndarray  # det J, over all its singular values but the least
    noise: np.ndarray  # its rounding error
    gradient: np.ndarray  # [n + 2, lanes]: of det J, over the same
    left: np.ndarray  # [n, lanes]: with `right`, the null vectors, whose product is adj J likewise
    right: np.ndarray  # in the tamed states
    push: np.ndarray  # [2, lanes]: left · ∂f/∂place

    @property
    def leverage(self) -> np.ndarray:
        """How far along `right` the push would vanish. It does so where two branches cross."""
        return np.hypot(*self.push) / np.hypot(*self.gradient[-2:])


class _OnSheets(Curve):
    """The rates are zero, and one more equation picks the curve."""

    def __init__(self, plane: Plane, units: Units) -> None:
        family = plane.family
        super().__init__(family.branch, units)
        self.plane = plane
        self.lines = [
            Line(self.system, family.ties, name, low, high, family.base[:, [plane.lane]])
            for name, (low, high) in zip(family.free, family.ranges.tolist(), strict=True)
        ]
        self.kernels = [sensitivities(self.system, family.ties, name) for name in family.free]

    def points(self, sample: Sample) -> np.ndarray:
        """[n + 2, lanes]."""
        places = [line.place(row) for line, row in zip(self.lines, sample.values, strict=True)]
        return np.vstack([self.tamed(sample.state), *places])

    def values(self, points: np.ndarray) -> np.ndarray:
        """[2, lanes]: the plane's parameters."""
        return np.stack([line.value(points[i - 2]) for i, line in enumerate(self.lines)])

    def place(self, points: np.ndarray) -> np.ndarray:
        """[2, lanes]: in the plane's own square."""
        return self.plane.place_of(self.values(points))

    def sample(self, points: np.ndarray) -> Sample:
        """For the root finders."""
        lanes = np.full(points.shape[1], self.plane.lane)
        return self.plane.family.with_states(lanes, self.values(points), self.state(points))

    def _parameters(self, points: np.ndarray) -> np.ndarray:
        lanes = np.full(points.shape[1], self.plane.lane)
        return self.plane.family.parameters(lanes, self.values(points))

    def _rates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """f [n, lanes], its Jacobian [n, n + 2, lanes], and ∂J/∂place [2, n, n, lanes]."""
        state, parameters = self.state(points), self._parameters(points)
        here, columns, changes = local(self.system, state, parameters), [], []
        for line, kernel, place in zip(self.lines, self.kernels, points[-2:], strict=True):
            moved = kernel(state, 0 * state, parameters)[0]
            columns.append(_finite(moved.residual * line.slope(place))[:, None])
            changes.append(_finite(moved.matrices.sum(axis=0) * line.slope(place)))
        stretching = self.stretching(points)
        jacobian = np.hstack([here.jacobian * stretching, *columns])
        # A parameter near zero is far coarser as a place than as a value.
        noise = EPSILON * np.abs(jacobian * points).sum(axis=1)
        residual = np.where((np.abs(here.residual) <= noise) & (noise < np.inf), 0.0, here.residual)
        return residual, jacobian, np.stack(changes) * stretching

    def _step(self, here: Arc, length: float) -> tuple[Arc, float, End | None]:
        self.plane.spend()
        return super()._step(here, length)


class Section(_OnSheets):
    """The equilibria as one parameter, `along`, varies and the other stays at `level`."""

    longest_step = 0.1

    def __init__(self, plane: Plane, units: Units, along: int, level: float) -> None:
        super().__init__(plane, units)
        self.free, self.held, self.level = self.size + along, self.size + 1 - along, level
        self._turns = 0

    def equations(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """See `Curve`."""
        residual, jacobian, _ = self._rates(points)
        gap = points[self.held] - self.level
        row = np.eye(len(points))[self.held, :, None] + 0 * gap
        return np.vstack([residual, gap * (np.abs(gap) > EPSILON)]), np.vstack([jacobian, [row]])

    def turns(self, start: np.ndarray, heading: np.ndarray) -> np.ndarray:
        """[n + 2, turns]: roughly where the section through `start` [n + 2, 1] turns back."""
        first, found = self.corrected(start, heading), []
        for way in (first, first.backwards()) if np.isfinite(first.points).all() else ():
            self._turns = 0
            arc, _ = self.traced(way)
            pace = arc.tangents[self.free]
            before = np.flatnonzero(pace[:-1] * pace[1:] < 0)
            share = pace[before] / (pace[before] - pace[before + 1])
            if len(before):
                found.append(arc.spline()(np.interp(before + share, range(len(pace)), arc.lengths)))
        return np.hstack([start[:, :0], *found])

    def _step(self, here: Arc, length: float) -> tuple[Arc, float, End | None]:
        there, strain, ending = super()._step(here, length)
        self._turns += bool(strain <= 1 and (here.tangents * there.tangents)[self.free, 0] < 0)
        return there, strain, End.OVERFLOW if self._turns >= _MOST_TURNS else ending


class FoldCurve(_OnSheets):
    """det J is zero. Delays play no part, since Δ(0) = −J."""

    def equations(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """See `Curve`."""
        residual, jacobian, singularity = self._all(points)
        return np.vstack([residual, singularity.size]), np.vstack(
            [jacobian, [singularity.gradient]]
        )

    def singularity(self, points: np.ndarray) -> Singularity:
        """At `points` [n + 2, lanes]."""
        return self._all(points)[2]

    def is_fold(self, points: np.ndarray) -> np.ndarray:
        """[lanes], for solutions of `equations`. A pitchfork or a transcritical point solves them too."""
        at = self.singularity(points)
        # Rounding blurs those widely, so J is tried where the push would vanish.
        shift = at.leverage * np.vstack([at.right, 0 * at.push])
        sides = self.singularity(np.hstack([points + shift, points - shift]))
        blurred = (np.abs(sides.size) <= 1e3 * sides.noise).reshape(2, -1).any(axis=0)
        least = np.where(blurred, _BRANCHING[1], _BRANCHING[0])
        negative = self.branch.positive & np.any(points[: self.system.own_states] < 0, axis=0)
        return (at.leverage > least) & ~negative & np.isfinite(points).all(axis=0)

    def _all(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, Singularity]:
        residual, jacobian, changes = self._rates(points)
        # At a fold a whole row of J may vanish, but not together with its slopes in the parameters.
        rows = np.abs(jacobian).max(axis=1)
        rows = np.where(rows > 0, rows, 1.0)
        scaled = np.moveaxis(jacobian[:, :-2] / rows[:, None], -1, 0)
        u, values, vt = np.linalg.svd(_finite(scaled))
        sign = np.sign(np.linalg.det(u) * np.linalg.det(vt))
        sign[~np.isfinite(scaled).all(axis=(1, 2))] = np.nan
        # [small, n, lanes], with the least last. adj J is the sum of their products.
        right, values = vt[:, -_SMALL_VALUES:].transpose(1, 2, 0), values[:, -_SMALL_VALUES:].T
        shares = np.where(values > values[-1], values[-1] / values, 1.0)
        left = u[..., -_SMALL_VALUES:].T * (sign * shares)[:, None] / rows

        in_places = np.einsum("sil,pijl,sjl->pl", left, changes, right)
        # Second derivatives are symmetric, so J's motion along `right` gives that along every state.
        in_states = np.einsum(
            "sil,ijsl->jl", left, self._bent(points, right) - changes[0, :, :, None]
        )
        gradient = np.vstack([in_states, in_places])
        slopes = [line.slope(points[i - 2]) + 0 * sign for i, line in enumerate(self.lines)]
        reach = np.vstack(
            [self.state(points) / self.stretching(points), self.values(points) / slopes]
        )
        reach = np.abs(reach) + np.abs(points)  # the coordinates are rounded too
        noise = np.abs(gradient * reach).sum(axis=0) + np.einsum(
            "il,ijl,jl->l", *map(np.abs, (left[-1], jacobian[:, :-2], right[-1]))
        )
        noise *= _ROUNDINGS * EPSILON
        size = np.where(values[-1] <= noise, 0.0, values[-1]) * sign
        push = np.einsum("il,ipl->pl", left[-1], jacobian[:, -2:])
        return residual, jacobian, Singularity(size, noise, gradient, left[-1], right[-1], push)

    def _bent(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """[n, n, directions, lanes]: J's motion as the first place grows and the states go each way."""
        tiled = np.tile(points, len(directions))
        stretching, slope = self.stretching(tiled), self.lines[0].slope(tiled[-2])
        shift = np.hstack(list(directions)) * stretching / slope
        moved = self.kernels[0](self.state(tiled), shift, self._parameters(tiled))[0].matrices
        bent = _finite(moved.sum(axis=0) * slope * stretching)
        return bent.reshape(self.size, self.size, len(directions), -1)

    def _step(self, here: Arc, length: float) -> tuple[Arc, float, End | None]:
        there, strain, ending = super()._step(here, length)
        # On a line of pitchforks it turns back, and goes on as its own mirror image.
        mirrored = here.sign != there.sign and (here.tangents * there.tangents)[-2:].sum() < 0
        return there, strain, End.BRANCH_POINT if mirrored else ending


def _finite(values: np.ndarray) -> np.ndarray:
    """√p has no slope at the edge p = 0, where the parameter is held anyway."""
    return np.where(np.isfinite(values), values, 0.0)
