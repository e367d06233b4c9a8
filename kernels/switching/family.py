"""A model's linearisation as a function of one or two of its parameters."""

from fractions import Fraction
from functools import cached_property
from math import lcm
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching import take
from ddesweep.kernels.derivatives import Ties, sensitivities, smooth_matrices, tied
from ddesweep.kernels.equilibria.anchor import Branch
from ddesweep.kernels.equilibria.continuation import follow
from ddesweep.kernels.equilibria.newton import local, moved
from ddesweep.kernels.roots.forms import Points
from ddesweep.kernels.roots.grid import unstable_counts
from ddesweep.kernels.roots.types import AXIS_BAND, Linearisation, fastest_rate
from ddesweep.kernels.status import Status

_LARGEST_MULTIPLE = 12


class Sample(NamedTuple):
    """The family at some points. Where there is no equilibrium, the matrices are NaN."""

    lanes: np.ndarray  # [points]
    values: np.ndarray  # [free, points]
    parameters: np.ndarray  # [p, points]
    state: np.ndarray  # [n, points]
    matrices: np.ndarray  # [1 + m, n, n, points]
    delays: np.ndarray  # [m, points]
    status: np.ndarray


class Family:
    """The parameters `free` vary over `ranges` [free, 2]; the rest are `base` [p, lanes] or in `ties`."""

    def __init__(
        self,
        branch: Branch,
        ties: Ties,
        free: tuple[str, ...],
        ranges: np.ndarray,
        base: np.ndarray,
        compiled: bool,
    ) -> None:
        self.branch, self.system, self.ties = branch, branch.system, ties
        self.free, self.ranges, self.base, self.compiled = free, ranges, base, compiled
        self.lanes = np.arange(base.shape[1])

    def parameters(self, lanes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """[p, points], with `values` [free, points]."""
        return np.stack(
            tied(
                self.system,
                self.ties,
                np,
                take(self.base, lanes),
                dict(zip(self.free, values, strict=True)),
            )
        )

    @cached_property
    def slopes(self) -> np.ndarray | None:
        """[m, free]: dτₖ/dpᵢ, if the free parameters move nothing but delays, and those evenly."""
        moving = {*self.free, *(name for name, _ in self.ties)}
        if moving & self.system.coefficient_names.union(
            *(node.names() for node in self.branch.guess)
        ):
            return None
        low, width = self.ranges[:, :1], np.diff(self.ranges)

        def delays(place: np.ndarray) -> np.ndarray:
            return self.system.values(
                np,
                self.system.delays,
                self.parameters(self.lanes, low + width * place[:, None] + 0 * self.lanes),
            )

        corner = delays(np.zeros(len(low)))
        slopes = np.stack([delays(unit)[:, 0] - corner[:, 0] for unit in np.eye(len(low))], axis=1)
        places = np.random.default_rng(0).random((16, len(low)))
        even = all(
            np.allclose(delays(place), corner + (slopes @ place)[:, None], rtol=1e-13, atol=0)
            for place in places
        )
        return slopes / width.T if even else None

    @cached_property
    def multiples(self) -> tuple[np.ndarray, np.ndarray] | None:
        """`slopes` as small whole numbers [m, free] times one unit for each parameter, if they are."""
        if self.slopes is None or np.any(self.slopes < 0):
            return None
        largest = np.where(self.slopes.any(axis=0), self.slopes.max(axis=0, initial=0.0), 1.0)
        units = largest / [
            lcm(
                *(
                    Fraction(share).limit_denominator(_LARGEST_MULTIPLE).denominator
                    for share in column
                )
            )
            for column in (self.slopes / largest).T
        ]
        whole = np.round(self.slopes / units)
        return (
            (whole.astype(int), units)
            if np.allclose(whole * units, self.slopes, rtol=1e-11, atol=0)
            and whole.max(initial=0) <= _LARGEST_MULTIPLE
            else None
        )

    @cached_property
    def corner(self) -> Sample:
        """Each lane at the low end of the ranges."""
        return self._solved(self.lanes, self.ranges[:, :1] + 0.0 * self.lanes, None)

    @cached_property
    def corner_points(self) -> Points:
        """The same, for the root finders."""
        return Points(self.system.pattern, self.corner.matrices, self.lanes, self.corner.delays)

    def at(self, lanes: np.ndarray, values: np.ndarray, near: np.ndarray | None = None) -> Sample:
        """At `values` [free, points]. States `near` the equilibria spare the way from the anchor."""
        if self.slopes is None:
            return self._solved(lanes, values, near)
        shared = take(self.corner, lanes)
        # Not clipped at zero: a corrector may step just past the edge, and needs it smooth there.
        delays = shared.delays + self.slopes @ (values - self.ranges[:, :1])
        return shared._replace(
            values=values, parameters=self.parameters(lanes, values), delays=delays
        )

    def _solved(self, lanes: np.ndarray, values: np.ndarray, near: np.ndarray | None) -> Sample:
        parameters = self.parameters(lanes, values)
        if near is None:
            state, status = follow(self.branch, parameters)
            # Where two branches cross, Newton's method is at a loss, but the neighbours are not.
            singular = np.flatnonzero(status == Status.UNRESOLVED)
            if len(singular):
                far, low, high, farther = self._neighbours(lanes[singular], values[:, singular], 0)[
                    0
                ]
                state[:, singular] = (4 * (low + high) - far - farther) / 6
                smooth = np.all(
                    np.abs(far + farther - low - high) <= 0.01 * np.abs(high - low), axis=0
                )
                status[singular[smooth]] = Status.OK
        else:
            state = near
            for _ in range(8):
                here = local(self.system, state, parameters)
                if np.all(here.solved | np.isnan(state[0])):
                    break
                state = moved(state, here.step(here.residual, state))
            exists = here.solved & ~(
                self.branch.positive & np.any(state[: self.system.own_states] < 0, axis=0)
            )
            state, status = (
                np.where(exists, state, np.nan),
                np.where(exists, Status.OK, Status.NO_EQUILIBRIUM),
            )
        matrices = smooth_matrices(self.system, state, parameters)
        status[(status == Status.OK) & ~np.isfinite(matrices).all(axis=(0, 1, 2))] = (
            Status.UNRESOLVED
        )
        matrices[..., status != Status.OK] = np.nan
        return Sample(
            lanes,
            values,
            parameters,
            state,
            matrices,
            self.system.values(np, self.system.delays, parameters),
            status,
        )

    def points(self, sample: Sample) -> Points:
        """`sample` for the root finders."""
        delays = np.maximum(sample.delays, 0.0)
        if self.slopes is None:
            return Points(
                self.system.pattern, sample.matrices, np.arange(len(sample.lanes)), delays
            )
        return self.corner_points.moved(sample.lanes, delays)

    def rate(self, sample: Sample) -> np.ndarray:
        """[points]: the problem's scale. At a real crossing all the matrices may vanish, so it has a floor."""
        if self.slopes is not None:
            return self.corner_points.rate(sample.lanes)
        return np.maximum(fastest_rate(sample.matrices), self._least_rate)

    @cached_property
    def _least_rate(self) -> float:
        return 1e-3 * float(
            fastest_rate(smooth_matrices(self.system, self.branch.state, self.branch.parameters))[0]
        )

    def linearisation(self, sample: Sample) -> Linearisation:
        """`sample` for the matrix kernels."""
        return Linearisation(sample.matrices, sample.delays, self.rate(sample))

    def counts(self, sample: Sample, band: float = AXIS_BAND) -> np.ndarray:
        """[points]: the roots further right than `band`·rate; -1 where there is no answer."""
        counts, lanes = np.full(len(sample.lanes), -1), np.flatnonzero(sample.status == Status.OK)
        counts[lanes] = unstable_counts(self.points(sample), lanes, self.compiled, band)
        return counts

    def derivatives(
        self, sample: Sample, singular: np.ndarray
    ) -> list[tuple[np.ndarray | None, np.ndarray]]:
        """For each free parameter, those of the matrices (None if they are fixed) and of the delays.

        Where the Jacobian is `singular` the equilibrium's own motion comes from its neighbours.
        """
        if self.slopes is not None:
            return [(None, column[:, None]) for column in self.slopes.T]
        singular = singular & (sample.status == Status.OK)
        here, result = local(self.system, sample.state, sample.parameters), []
        for i, name in enumerate(self.free):
            kernel = sensitivities(self.system, self.ties, name)
            shift = here.step(
                kernel(sample.state, 0 * sample.state, sample.parameters)[0].residual, sample.state
            )
            if singular.any():
                shift[:, singular] = self._shift_by_differences(
                    take(sample, np.flatnonzero(singular)), i
                )
            changes, delays = kernel(sample.state, shift, sample.parameters)
            result.append((changes.matrices, delays))
        return result

    def _shift_by_differences(self, sample: Sample, index: int) -> np.ndarray:
        states, step = self._neighbours(sample.lanes, sample.values, index)
        return (states[0] - 8 * states[1] + 8 * states[2] - states[3]) / (12 * step)

    def _neighbours(
        self, lanes: np.ndarray, values: np.ndarray, index: int
    ) -> tuple[list[np.ndarray], float]:
        """The states two steps and one step to each side in one parameter, and that step."""
        step = 2e-4 * np.diff(self.ranges) * np.eye(len(self.free))[:, [index]]
        branch = self.branch._replace(positive=False)
        parameters = np.hstack([self.parameters(lanes, values + k * step) for k in (-2, -1, 1, 2)])
        return np.hsplit(follow(branch, parameters).state, 4), step[index, 0]
