"""Equilibria along one parameter as a curve, and as a family in its arclength."""

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.host.branches.lookahead import BESIDE_A_FEATURE
from ddesweep.kernels.host.equilibria.anchor import Branch
from ddesweep.kernels.host.equilibria.arcs import Arc, Curve, Units
from ddesweep.kernels.host.equilibria.newton import local
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.host.linearising import sensitivities
from ddesweep.kernels.host.switching.family import Change, Family, Sample
from ddesweep.kernels.status import End, Status

_NUDGE, _AT_THE_JUNCTION, _JUNCTION_STEPS = 1e-7, 1e-12, 40
_SAME_POINT = 1e-8
_AT_A_POLE = 1e-7  # the change of place in a unit of length, which is five e-folds of the states


class RestCurve(Curve):
    """The rates are zero. There is a point on each side of the places `features`."""

    def __init__(self, branch: Branch, units: Units, line: Line, features: np.ndarray) -> None:
        super().__init__(branch, units)
        self.features = features
        # Not on a feature itself, where the equations may have two sides.
        self.stops = np.append(features - BESIDE_A_FEATURE, features + BESIDE_A_FEATURE)
        self.line, self.sensitivity = line, sensitivities(line.system, line.ties, line.name)

    def equations(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With exact derivatives, which a branch point needs."""
        state, parameters = self.state(points), self.line.parameters(self.line.value(points[-1]))
        here = local(self.system, state, parameters)
        slope = self.sensitivity(state, 0 * state, parameters)[0].residual
        # √p has no slope at the edge p = 0, where the parameter is held anyway.
        slope = np.nan_to_num(slope * self.line.slope(points[-1]), posinf=0, neginf=0)
        return here.residual, np.hstack([here.jacobian * self.stretching(points), slope[:, None]])

    def traced(self, start: Arc, *first_step: float) -> tuple[Arc, End]:
        """Follow the curve from one point. It is closed only if it is shown to pass through that again."""
        arc, end = super().traced(start, *first_step)
        if end == End.CLOSED:
            point, tangent = arc.points[:, [-2]], arc.tangents[:, [-2]]
            ahead = np.vdot(start.points - point, start.tangents) / np.vdot(tangent, start.tangents)
            again = self.corrected(point + ahead * tangent, start.tangents)
            if not np.abs(again.points - start.points).max() < _SAME_POINT:
                return take(arc, slice(-1)), End.UNRESOLVED
        return arc, end

    def _step(self, here: Arc, length: float) -> tuple[Arc, float, End | None]:
        place, pace = here.points[-1, 0], here.tangents[-1, 0]
        gaps = np.sign(pace) * (self.stops - place)
        room = np.min(gaps[gaps > BESIDE_A_FEATURE / 2], initial=np.inf) / abs(pace)
        there, strain, ending = super()._step(here, min(length, room))
        # A state that is merely large, as exp(p) soon is, has its pole at no finite parameter.
        if ending == End.UNBOUNDED and not abs(there.tangents[-1, 0]) < _AT_A_POLE:
            ending = None
        return there, strain, ending

    def junction(self, point: np.ndarray, sizes: np.ndarray) -> np.ndarray | None:
        """The branch point beside `point` [n + 1, 1], where the equations themselves are singular.

        Moore's system is regular there: F + μψ = 0, ψᵀF′ = 0 and |ψ| = 1, with F in its rows' `sizes`.
        """
        size, shift = self.size, 0.0
        nudges = _NUDGE * np.eye(size + 1, size + 2, 1)
        left = np.linalg.svd(self.equations(point)[1][..., 0] / sizes)[0][:, -1]
        for _ in range(_JUNCTION_STEPS):
            residual, jacobians = self.equations(point + nudges)
            jacobian = jacobians[..., 0] / sizes
            rows = np.tensordot(left / sizes[:, 0], jacobians, 1)
            matrix = np.block(
                [
                    [jacobian, shift * np.eye(size), left[:, None]],
                    [(rows[:, 1:] - rows[:, :1]) / _NUDGE, jacobian.T, 0 * point],
                    [0 * point.T, left, 0],
                ]
            )
            sides = [
                *residual[:, 0] / sizes[:, 0] + shift * left,
                *rows[:, 0],
                (left @ left - 1) / 2,
            ]
            if not np.isfinite(matrix + sides).all():
                break
            step = np.linalg.lstsq(matrix, sides, rcond=None)[0]
            point = point - step[: size + 1, None]
            left, shift = left - step[size + 1 : -1], shift - step[-1]
            if np.abs(step[: size + 1]).max() < _AT_THE_JUNCTION:
                return np.where(np.abs(point) < 1e-14, 0.0, point)
        return None

    def past_kink(self, arc: Arc) -> Arc | None:
        """A point of the curve that goes on at an angle from the last point of `arc`, if one does."""
        point, tangent = arc.points[:, -1:], arc.tangents[:, -1:]
        jacobian = self.equations(point + _NUDGE * tangent)[1][..., 0] / self.row_sizes(arc)
        onward = np.linalg.svd(np.nan_to_num(jacobian, posinf=0, neginf=0))[2][-1][:, None]
        for way in (onward, -onward):
            start = self.corrected(point + _NUDGE * way, way)
            is_straight = np.linalg.norm(start.points - point - _NUDGE * way) < 0.02 * _NUDGE
            if is_straight and abs(np.vdot(way, tangent)) < 0.9999:
                return start
        return None

    def row_sizes(self, arc: Arc) -> np.ndarray:
        """[n, 1]: of the Jacobian along an arc. At one point a whole row may vanish."""
        sizes = np.median(
            np.abs(self.equations(arc.spline()(np.linspace(0, arc.lengths[-1], 9)))[1]).max(axis=1),
            axis=1,
        )
        return np.where(sizes > 0, sizes, 1.0)[:, None]


class ArcFamily(Family):
    """One lane, whose free parameter is the length along an arc. So a fold is an ordinary crossing."""

    def __init__(self, family: Family, curve: RestCurve, arc: Arc) -> None:
        ranges = np.array([[0, arc.lengths[-1]]])
        super().__init__(family.branch, family.ties, family.free, ranges, family.base, False)
        self.curve, self.spline = curve, arc.spline()
        self.slopes = None

    def arc_at(self, lengths: np.ndarray) -> Arc:
        """The curve itself, which the spline is only near."""
        guess, normal = self.spline(lengths), self.spline(lengths, 1)
        at_edge = np.abs(guess[-1] - 0.5) > 0.5 - 1e-14
        guess[-1, at_edge], normal[:, at_edge] = (
            guess[-1, at_edge].round(),
            np.eye(len(guess))[:, -1:],
        )
        return self.curve.corrected(guess, normal, 30)

    def at_lengths(self, lengths: np.ndarray) -> Sample:
        """`at`, for the one lane."""
        return self.at(np.zeros(len(lengths), int), lengths[None])

    def at(self, lanes: np.ndarray, values: np.ndarray, near: np.ndarray | None = None) -> Sample:
        """At the lengths `values` [1, points]."""
        points, line = self.arc_at(values[0]).points, self.curve.line
        state, parameters = self.curve.state(points), line.parameters(line.value(points[-1]))
        sample = self._sample(lanes, values, parameters, state, np.full(len(lanes), Status.OK))
        return sample._replace(delays=np.maximum(sample.delays, 0.0))

    def derivatives(self, sample: Sample, singular: np.ndarray) -> list[Change]:
        """Along the spline, which is near enough to steer by."""
        points, tangents = (self.spline(sample.values[0], order) for order in (0, 1))
        pace = np.where(tangents[-1] == 0, 1e-30, tangents[-1]) * self.curve.line.slope(points[-1])
        shift = tangents[:-1] * self.curve.stretching(points) / pace
        changes, delays = self.curve.sensitivity(sample.state, shift, sample.parameters)
        neutral = None if changes.neutral is None else changes.neutral * pace
        return [Change(changes.matrices * pace, delays * pace, neutral)]
