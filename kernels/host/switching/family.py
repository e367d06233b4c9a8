"""A model's linearisation as a function of one or two of its parameters."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.derivatives import Ties, tied
from ddesweep.kernels.compiled.equilibria import is_linear
from ddesweep.kernels.compiled.roots.types import AXIS_BAND, Linearisation
from ddesweep.kernels.host.at_rest import AtRest, at_rest, points_of, unsummed
from ddesweep.kernels.host.equilibria.anchor import Branch
from ddesweep.kernels.host.equilibria.continuation import follow
from ddesweep.kernels.host.equilibria.newton import corrected, local
from ddesweep.kernels.host.equilibria.route import Equilibria
from ddesweep.kernels.host.linearising import sensitivities, smooth_matrices
from ddesweep.kernels.host.roots.clusters import round_zero
from ddesweep.kernels.host.roots.essential import strongest
from ddesweep.kernels.host.roots.grid import grid_spectrum, unstable_counts
from ddesweep.kernels.host.roots.multiples import whole_multiples
from ddesweep.kernels.host.roots.points import Points
from ddesweep.kernels.model.expression import degree
from ddesweep.kernels.reasons import Reason, status_of
from ddesweep.kernels.status import Status

_PROBES = np.array(
    [[0.0213, 0.2771, 0.5309, 0.7867, 0.9791], [0.5171, 0.9629, 0.0367, 0.7243, 0.2617]]
)
_AT_A_POLE = 1e9  # times a neighbour's state: so far out that the linearisation has its limit
# The neutral terms' spectral radius. As it nears 1, ever more roots crowd the axis.
_STRONGEST_NEUTRAL = 0.99
_ROUNDED_DELAY = 1e-15  # of the longest: a difference of equal delays may round to just under zero
_WATCHED_DEPTH = 1.5  # over the longest delay


class Sample(NamedTuple):
    """The family at some points. Where there is no equilibrium, the matrices are NaN."""

    lanes: np.ndarray  # [points]
    values: np.ndarray  # [free, points]
    parameters: np.ndarray  # [p, points]
    state: np.ndarray  # [n, points]
    matrices: np.ndarray  # [1 + m, n, n, points]
    delays: np.ndarray  # [m, points]
    status: np.ndarray
    neutral: np.ndarray | None = None  # [m, n, n, points]

    @property
    def absent(self) -> np.ndarray:
        """[points]: where there is nothing to search, as opposed to a check that failed."""
        return (self.status != Status.OK) & (status_of(self.status) != Status.UNRESOLVED)


class Change(NamedTuple):
    """The derivatives of a `Sample` in one parameter. Matrices that are fixed have None."""

    matrices: np.ndarray | None
    delays: np.ndarray
    neutral: np.ndarray | None = None


class Family:
    """The parameters `free` vary over `ranges` [free, 2]; the rest are `base` [p, lanes] or in `ties`.

    With `roots_only`, a linear model's equilibrium is not solved, and need not exist. `signed_delays`
    lists the constant delays that are negative in part of the ranges, which is then not searched.
    """

    def __init__(
        self,
        branch: Branch,
        ties: Ties,
        free: tuple[str, ...],
        ranges: np.ndarray,
        base: np.ndarray,
        compiled: bool,
        *,
        roots_only: bool = False,
        signed_delays: tuple[int, ...] = (),
    ) -> None:
        self.roots_only, self.signed_delays = roots_only, list(signed_delays)
        self.branch = branch._replace(on_step=self.spend)
        self.system, self.ties = branch.system, ties
        self.free, self.ranges, self.base, self.compiled = free, ranges, base, compiled
        self.lanes = np.arange(base.shape[1])
        # A delay that is not linear in the free parameters can dip under zero between any samples.
        moving = {*free, *(name for name, _ in ties)}
        bent = {name for name, node in ties if degree(node, moving) > 1}
        self.signed_delays += [
            row
            for row, delay in enumerate(self.system.delays)
            if not delay.moves and (degree(delay, moving) > 1 or delay.names() & bent)
        ]
        self.spent = 0  # rounds of Newton's method and of continuation

    def spend(self) -> None:
        """Counts one round of work."""
        self.spent += 1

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
        if any(self.system.delays[row].names() & moving for row in self.signed_delays):
            return None
        nodes = (
            *(node for node in self.system.delays if not node.moves),
            *(node for _, node in self.ties),
        )
        if any(degree(node, moving) > 1 for node in nodes):
            return None
        low, width = self.ranges[:, :1], np.diff(self.ranges)

        def delays(place: np.ndarray) -> np.ndarray:
            parameters = self.parameters(self.lanes, low + width * place[:, None] + 0 * self.lanes)
            return self.system.unclipped_delays(np, parameters, self.branch.state)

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
        """`slopes` as whole numbers times units, if the free parameters are pure delays."""
        return None if self.slopes is None else whole_multiples(self.slopes)

    @cached_property
    def corner(self) -> Sample:
        """Each lane at the low end of the ranges."""
        return self._solved(self.lanes, self.ranges[:, :1] + 0.0 * self.lanes, None)

    @cached_property
    def corner_points(self) -> Points:
        """The same, for the root finders."""
        return self._points(self.corner)

    def at(self, lanes: np.ndarray, values: np.ndarray, near: np.ndarray | None = None) -> Sample:
        """At `values` [free, points]. States `near` the equilibria spare the way from the anchor."""
        if self.slopes is None:
            # On a line of equilibria, Newton's method would slide along it.
            return self._solved(
                lanes, values, None if near is None or self.forced[lanes].any() else near
            )
        shared = take(self.corner, lanes)
        # Not clipped at zero: a corrector may step just past the edge, and needs it smooth there.
        delays = shared.delays + self.slopes @ (values - self.ranges[:, :1])
        return shared._replace(
            values=values, parameters=self.parameters(lanes, values), delays=delays
        )

    def _solved(self, lanes: np.ndarray, values: np.ndarray, near: np.ndarray | None) -> Sample:
        parameters = self.parameters(lanes, values)
        if self._is_linear[lanes].all():
            state, status = self.branch.state + 0.0 * lanes, np.full(len(lanes), Status.OK)
        elif near is None:
            state, status = self._followed(lanes, values, parameters)
        else:
            state, here, _ = corrected(self.system, near, parameters)
            exists = here.solved & ~(
                self.branch.positive & np.any(state[: self.system.own_states] < 0, axis=0)
            )
            state = np.where(exists, state, np.nan)
            status = np.where(exists, Status.OK, Status.NO_EQUILIBRIUM)
        return self._sample(lanes, values, parameters, state, status)

    def with_states(self, lanes: np.ndarray, values: np.ndarray, state: np.ndarray) -> Sample:
        """At equilibria that are known, on any sheet."""
        status = np.where(np.isfinite(state).all(axis=0), Status.OK, Status.NO_EQUILIBRIUM)
        return self._sample(lanes, values, self.parameters(lanes, values), state, status)

    def _sample(
        self,
        lanes: np.ndarray,
        values: np.ndarray,
        parameters: np.ndarray,
        state: np.ndarray,
        status: np.ndarray,
    ) -> Sample:
        _, _, matrices, neutral, status = rest = at_rest(self.system, state, parameters, status)
        if neutral is not None:
            status[(status == Status.OK) & (strongest(neutral) > _STRONGEST_NEUTRAL)] = (
                Status.ESSENTIAL
            )
        delays = self.system.unclipped_delays(np, parameters, state)
        if self.signed_delays:
            rounding = _ROUNDED_DELAY * np.abs(delays).max(axis=0)
            status[np.any(delays[self.signed_delays] < -rounding, axis=0)] = Status.NEGATIVE_DELAY
        status[unsummed(self.system, rest)] = Reason.NARROW_KERNEL
        matrices[..., status != Status.OK] = np.nan
        return Sample(lanes, values, parameters, state, matrices, delays, status, neutral)

    @cached_property
    def _is_linear(self) -> np.ndarray:
        """[lanes]: whether one equilibrium exists but for poles, and the matrices do not depend on it."""
        if self.roots_only and not self.branch.positive and is_linear(self.system):
            return np.ones(len(self.lanes), bool)
        if not self.system.is_affine or self.branch.positive or self.slopes is not None:
            return np.zeros(len(self.lanes), bool)
        values = self.ranges[:, :1] + np.diff(self.ranges) * _PROBES[: len(self.free), 1:2]
        parameters = self.parameters(self.lanes, values + 0.0 * self.lanes)
        return follow(self.branch, parameters).status == Status.OK

    def _followed(
        self, lanes: np.ndarray, values: np.ndarray, parameters: np.ndarray
    ) -> Equilibria:
        """Where two branches cross, or at a pole, Newton's method is at a loss, but the neighbours are not."""
        state, status = follow(self.branch, parameters, at_pole=Reason.SINGULAR_EQUILIBRIUM)
        singular = np.flatnonzero(status_of(status) == Status.UNRESOLVED)
        if len(singular):
            (far, low, high, farther), _ = self._neighbours(lanes[singular], values[:, singular], 0)
            smooth = np.abs(far + farther - low - high) <= 0.01 * np.abs(high - low)
            pole = (np.abs(low) > 1.5 * np.abs(far)) & (np.abs(high) > 1.5 * np.abs(farther))
            between = (4 * (low + high) - far - farther) / 6
            state[:, singular] = np.where(pole, _AT_A_POLE * high, between)
            status[singular[np.all(smooth | pole, axis=0)]] = Status.OK
            poles = singular[pole.any(axis=0)]
            finite = self._has_limit(state[:, poles], parameters[:, poles])
            status[poles[~finite]] = Status.NO_EQUILIBRIUM
            state[:, status != Status.OK] = np.nan
        return Equilibria(state, status)

    def _has_limit(self, state: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """[points]: whether the linearisation stays finite at a pole, with `state` far out towards it."""
        nearer, further = (smooth_matrices(self.system, state * k, parameters) for k in (1, 1e3))
        finite = np.all(np.abs(further) <= 2 * np.abs(nearer), axis=(0, 1, 2))
        return finite & ~(self.branch.positive & np.any(state < 0, axis=0))

    def points(self, sample: Sample) -> Points:
        """`sample` for the root finders."""
        if self.slopes is None:
            return self._points(sample)
        return self.corner_points.moved(sample.lanes, np.maximum(sample.delays, 0.0))

    def _points(self, sample: Sample) -> Points:
        rest = AtRest(*(getattr(sample, name) for name in AtRest._fields))
        return points_of(self.system, rest, delays=np.maximum(sample.delays, 0.0))

    def linearisation(self, sample: Sample) -> Linearisation:
        """`sample` for the matrix kernels. At a real crossing a rate may vanish, so the scales have a floor."""
        system = self._unfloored(sample)
        least = 0.0 if self.slopes is not None else self._least_scale[sample.lanes]
        return system._replace(rate=np.fmax(system.rate, least), slow=np.fmax(system.slow, least))

    def _unfloored(self, sample: Sample) -> Linearisation:
        points, everyone = self.points(sample), np.arange(len(sample.lanes))
        return Linearisation(
            sample.matrices,
            sample.delays,
            points.rate(everyone),
            points.slow(everyone),
            sample.neutral,
        )

    @cached_property
    def _probed(self) -> Linearisation:
        """Each lane at a few arbitrary places in the ranges, and then at the one nearest the anchor."""
        home = self.branch.parameters[[self.system.parameters.index(name) for name in self.free]]
        low, high = self.ranges.T[..., None]
        values = np.hstack([low + (high - low) * _PROBES[: len(low)], home.clip(low, high)])
        lanes = np.tile(self.lanes, values.shape[1])
        return self._unfloored(self.at(lanes, np.repeat(values, len(self.lanes), axis=1)))

    def _least_of_probes(self, values: np.ndarray) -> np.ndarray:
        exists = np.isfinite(self._probed.matrices[0, 0, 0])
        return np.fmin.reduce(np.where(exists, values, np.nan).reshape(-1, len(self.lanes)))

    @cached_property
    def _least_scale(self) -> np.ndarray:
        return 1e-3 * self._least_of_probes(self._probed.slow)

    @cached_property
    def forced(self) -> np.ndarray:
        """[lanes]: how many roots stay at zero all over the ranges, as a conserved quantity's does."""
        inside = round_zero(self._probed)
        counts = np.where(inside.at_zero, inside.number, 0)
        return np.nan_to_num(self._least_of_probes(counts)).astype(int)

    def edge(self, sample: Sample) -> np.ndarray | None:
        """[points]: roots left of this are not watched. It is halfway to a neutral equation's chains,
        and short of where the sums that stand for integrals have roots of their own."""
        edge = None if sample.neutral is None else self.points(sample).essential / 2
        if not self.system.integrals:
            return edge
        shallow = -_WATCHED_DEPTH / sample.delays.max(axis=0, initial=0.0)
        return shallow if edge is None else np.maximum(edge, shallow)

    def free_roots(self, sample: Sample, grid: np.ndarray, wanted: int) -> np.ndarray:
        """[wanted, points]: the rightmost roots apart from the `forced` ones, with NaN for no answer
        and −∞ past the last root. `grid` holds the points with their neighbours, and −1 in gaps."""
        present, forced = grid[grid >= 0], self.forced[sample.lanes]
        points, rows = self.points(sample), wanted + forced.max(initial=0)
        points.edge = self.edge(sample)
        found = grid_spectrum(points, grid, rows, self.compiled)
        zero = found.roots == 0
        left_out = zero & (np.cumsum(zero, axis=0) <= forced[present])
        kept = np.take_along_axis(found.roots, np.argsort(left_out, 0, "stable")[:wanted], axis=0)
        roots = np.full((wanted, len(sample.lanes)), complex(np.nan, np.nan))
        roots[:, present] = np.where(np.isnan(kept) & (found.n_unstable >= 0), -np.inf, kept)
        return roots

    def counts(self, sample: Sample, band: float = AXIS_BAND) -> np.ndarray:
        """[points]: the roots further right than `band`·slow; -1 where there is no answer."""
        counts, lanes = np.full(len(sample.lanes), -1), np.flatnonzero(sample.status == Status.OK)
        counts[lanes] = unstable_counts(self.points(sample), lanes, self.compiled, band)
        return counts

    def derivatives(self, sample: Sample, singular: np.ndarray) -> list[Change]:
        """For each free parameter.

        Where the Jacobian is `singular` the equilibrium's own motion comes from its neighbours.
        """
        if self.slopes is not None:
            return [Change(None, column[:, None]) for column in self.slopes.T]
        # At a pole the matrices have their limit, and the state's motion no longer changes them.
        far_out = (
            np.any(
                (np.abs(sample.state) > 1e5 * np.abs(self.branch.state)) & (self.branch.state != 0),
                axis=0,
            )
            & singular
        )
        singular = ((singular & ~far_out) | (self.forced[sample.lanes] > 0)) & (
            sample.status == Status.OK
        )
        here, result = local(self.system, sample.state, sample.parameters), []
        for i, name in enumerate(self.free):
            kernel = sensitivities(self.system, self.ties, name)
            shift = here.step(
                kernel(sample.state, 0 * sample.state, sample.parameters)[0].residual, sample.state
            )
            shift[:, far_out] = 0.0
            if is_linear(self.system):  # the matrices do not depend on the state
                shift = np.zeros_like(shift)
            elif singular.any():
                shift[:, singular] = self._shift_by_differences(take(sample, singular), i)
            changes, delays = kernel(sample.state, shift, sample.parameters)
            result.append(Change(changes.matrices, delays, changes.neutral))
        return result

    def _shift_by_differences(self, sample: Sample, index: int) -> np.ndarray:
        states, step = self._neighbours(sample.lanes, sample.values, index)
        return (states[0] - 8 * states[1] + 8 * states[2] - states[3]) / (12 * step)

    def _neighbours(
        self, lanes: np.ndarray, values: np.ndarray, index: int
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The states two steps and one step to each side in one parameter, and that step."""
        width = np.diff(self.ranges)
        # In a range of many decades, the value itself is the better measure.
        low = self.ranges[:, :1]
        step = 2e-4 * np.clip(
            5 * np.abs(values), width * np.select([low > 0, low == 0], [0, 0.01], 1), width
        )
        step = step * np.eye(len(self.free))[:, [index]]
        branch = self.branch._replace(positive=False)
        parameters = np.hstack([self.parameters(lanes, values + k * step) for k in (-2, -1, 1, 2)])
        return np.hsplit(follow(branch, parameters).state, 4), step[index]
