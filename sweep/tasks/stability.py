"""`task=stability`: the rightmost characteristic roots of the equilibrium."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ddesweep.analysis.store.blocks import Block, shape_of
from ddesweep.analysis.store.layout import Variable
from ddesweep.checking.problem import Problem
from ddesweep.config.schema import require_choice, require_range
from ddesweep.kernels.errors import InputError
from ddesweep.kernels.model.expression import evaluate
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Status
from ddesweep.tasks.at_equilibrium import EquilibriumTask

if TYPE_CHECKING:
    from ddesweep.kernels.host.at_rest import AtRest
    from ddesweep.kernels.host.roots.points import Points
    from ddesweep.kernels.host.roots.spectrum import Spectrum

MAX_ROOTS = 500
# Below this many points, NumPy has finished before XLA has compiled.
_WORTH_COMPILING = 2**14
_WORTH_COMPILING_MATRICES = 2**11
_SHORTEST_ROW = 256  # that is cheaper to scan as a whole than to count point by point


@dataclass
class StabilitySettings:
    """The keys under `stability`."""

    roots: int = 0
    count_only: bool = False
    method: str = "auto"


class Stability(EquilibriumTask):
    """Whether the equilibrium is stable, and by how much."""

    Settings = StabilitySettings
    roots_only = True

    def __init__(self, problem: Problem, settings: StabilitySettings) -> None:
        super().__init__(problem, settings)
        require_choice(settings.method, ("auto", "dense"), "stability.method")
        require_range(settings.roots, 0, MAX_ROOTS, "stability.roots")
        if settings.count_only and settings.roots:
            raise InputError("stability.roots: count_only locates no roots. Drop one of the two.")
        self.equilibrium_axes = problem.axes_behind(self.moving_names)
        delay_axes = [
            i
            for i, axis in enumerate(problem.axes)
            if axis not in self.equilibrium_axes and problem.shape[i] >= _SHORTEST_ROW
        ]
        if (
            settings.count_only
            and settings.method == "auto"
            and delay_axes
            and self.system.is_plain
        ):
            self.long_axis = max(delay_axes, key=lambda i: problem.shape[i])

    def variables(self) -> dict[str, Variable]:
        """The equilibrium, the count and, unless only that is wanted, the roots."""
        variables = {
            "equilibrium": Variable(
                "equilibrium",
                dimensions={"state": len(self.system.states)},
                axes=self.equilibrium_axes,
            ),
            "n_unstable": Variable("roots with positive real part", "int32"),
        }
        if not self.settings.count_only:
            variables["abscissa"] = Variable("real part of the rightmost root")
            variables["frequency"] = Variable("absolute imaginary part of the rightmost root")
        if self.system.slope_pattern is not None:
            variables["essential_abscissa"] = Variable(
                "where the neutral terms' chains of roots can end"
            )
        if self.settings.roots:
            variables["roots"] = Variable(
                "rightmost roots", "complex128", {"root": self.settings.roots}
            )
        return variables

    def block_points(self) -> tuple[int, int]:
        """Fewer for the dense method, for many roots and for large systems."""
        size = len(self.system.states)
        if self.settings.method == "dense":
            return max(4, 2**9 // size), 2**12
        if self.long_axis is not None:
            rows = max(1, 2**14 // size**2)
            return (min(rows * self.problem.shape[self.long_axis], 2**22),) * 2
        cost = (
            max(1, size**2 // 9) * (1 + self.settings.roots // 8) * max(1, self.system.nodes // 4)
        )
        # A network's first roots cost as much as many points.
        least = 64 if self.system.nodes > 1 else min(max(2**24 // size**2, 64), 256)
        # Each block pays for its seeds, its routes and its spot check, so a large grid gets larger ones.
        fewest = min(max(2**16, self.problem.size // 16), 2**19)
        return max(least, fewest // cost), max(least, 2**19 // cost)

    def compute(self, block: Block) -> dict[str, np.ndarray]:
        """Solves each distinct equilibrium of the block once, then finds the roots at all points."""
        from ddesweep.kernels.batching.lanes import take
        from ddesweep.kernels.host.at_rest import points_of, unsummed

        problem, shape = self.problem, shape_of(block)
        parameters = problem.vectors(problem.values(block, self.equilibrium_axes))
        rest = self.at_rest(parameters)
        state = rest.state
        if rest.status.any() and self.is_linear:
            rest = self._without_equilibria(rest)
        status = rest.status
        shared = [
            n if axis in self.equilibrium_axes else 1
            for axis, n in zip(problem.axes, shape, strict=True)
        ]
        which = np.broadcast_to(np.arange(len(status)).reshape(shared), shape)
        status = np.full(shape, status.reshape(shared)).ravel()
        counts = self._counts_by_rows(block)
        results = {"equilibrium": state, "n_unstable": counts, "status": status}
        if (negative := self.negative_delays(block)) is not None:
            status[negative] = Status.NEGATIVE_DELAY
        todo = np.flatnonzero((status == Status.OK) & (counts < 0))

        def at_todo(array: np.ndarray) -> np.ndarray:
            whole = np.broadcast_to(array, shape)
            return whole.ravel() if len(todo) == whole.size else whole.flat[todo]

        values = problem.values(block)
        if self.system.is_plain:
            each = (np.maximum(evaluate(delay, values, np), 0.0) for delay in self.system.delays)
            delays = np.reshape(list(map(at_todo, each)), (len(self.system.delays), len(todo)))
        else:
            at_points = take(rest, at_todo(which))._replace(
                parameters=problem.vectors(values)[:, todo]
            )
            delays = self.system.delay_values(np, at_points.parameters, at_points.state)
        points = points_of(self.system, rest, at_todo(which), delays)
        is_whole = len(todo) == len(counts)
        grid = todo.reshape(shape or (1,)) if is_whole else np.full(shape or (1,), -1)
        if not is_whole:
            grid.ravel()[todo] = np.arange(len(todo))
        found, counts[slice(None) if is_whole else todo] = self._spectrum(points, grid)
        if self.system.integrals:
            # A root that is missing, or far to the left, may be only the rule's.
            line = np.fmax(found[-1].real, points.essential) if found.size else 0.0 * todo
            line = np.where(counts[todo] >= 0, np.nan_to_num(line, neginf=0), 0.0)
            endless = points.essential >= 0
            # Where the chains are unstable, the count needs no rule, and the axis does not matter.
            at_points.status[endless & ((counts[todo] < 0) | self.settings.count_only)] = (
                Status.ESSENTIAL
            )
            failed = unsummed(self.system, at_points, np.where(endless, line, line.clip(max=0)))
            counts[todo[failed]], status[todo[failed]] = -1, Reason.NARROW_KERNEL
        failed, roots = np.flatnonzero(counts < 0), found
        status[failed[status[failed] == Status.OK]] = Reason.ROOTS_NOT_COUNTED
        if not is_whole:
            roots = np.empty((len(found), len(counts)), complex)
            roots[:, todo] = found
        roots[:, failed] = complex(np.nan, np.nan)
        if not self.settings.count_only:
            results |= {"abscissa": roots[0].real, "frequency": roots[0].imag, "roots": roots}
        if points.neutral is not None:
            results["essential_abscissa"] = essential = np.full(len(counts), np.nan)
            essential[todo] = points.essential
            if not self.settings.count_only:
                attained = (roots[0].real >= essential) | (counts < 0)
                results["abscissa"] = np.where(attained, roots[0].real, essential)
                results["frequency"] = np.where(attained, roots[0].imag, np.nan)
        return results

    def _without_equilibria(self, rest: "AtRest") -> "AtRest":
        """Linearise at zero where a linear model has no single equilibrium: any state would do."""
        from ddesweep.kernels.host.at_rest import at_rest
        from ddesweep.kernels.host.equilibria.continuation import follow
        from ddesweep.kernels.host.equilibria.newton import residual_at

        parameters, state, status = rest.parameters, rest.state.copy(), rest.status.copy()
        lanes = np.flatnonzero(np.isnan(state[0]))
        if self.branch is not None and self.branch.positive and len(lanes):
            # One that exists and is negative is still no population's.
            signed = follow(self.branch._replace(positive=False), parameters[:, lanes])
            lanes = lanes[signed.status != Status.OK]
        if not len(lanes):
            return rest
        state[:, lanes] = 0.0
        rates = residual_at(self.system, state[:, lanes], parameters[:, lanes])
        status[lanes[np.isfinite(rates).all(axis=0)]] = Status.OK
        return at_rest(self.system, state, parameters, status)

    def _spectrum(self, points: "Points", grid: np.ndarray) -> "Spectrum":
        """By the method that the settings ask for. With `count_only` it lists no roots."""
        from ddesweep.kernels.host.roots import grid as finders
        from ddesweep.kernels.host.roots.spectrum import Spectrum

        settings, lanes = self.settings, np.arange(len(points.which))
        worth = _WORTH_COMPILING if points.expands_well else _WORTH_COMPILING_MATRICES
        compiled, wanted = self.problem.size >= worth, max(1, settings.roots)
        if settings.roots and points.neutral is not None and points.list_down_to_chains():
            return finders.plain_spectrum(points, lanes, wanted)
        if settings.method == "dense":
            roots, counts = finders.plain_spectrum(points, lanes, wanted)
            return Spectrum(roots[: 0 if settings.count_only else None], counts)
        if settings.count_only:
            counts = finders.unstable_counts(points, lanes, compiled)
            return Spectrum(np.zeros((0, len(lanes)), complex), counts)
        return finders.grid_spectrum(points, grid, wanted, compiled)

    def _counts_by_rows(self, block: Block) -> np.ndarray:
        """The counts that scans along a delay axis give, and -1 at all other points."""
        from ddesweep.kernels.host.switching.family import Family
        from ddesweep.kernels.host.switching.rows import row_counts

        problem, shape, long_axis = self.problem, shape_of(block), self.long_axis
        if long_axis is not None and self.branch is not None:
            name = list(problem.axes)[long_axis]
            values, places = np.unique(problem.axes[name][block[long_axis]], return_inverse=True)
            base = problem.vectors(
                problem.values(block, [axis for axis in problem.axes if axis != name])
            )
            family = Family(
                self.branch,
                problem.followers([name]),
                (name,),
                values[None, [0, -1]],
                base,
                problem.size >= _WORTH_COMPILING,
                signed_delays=problem.signed_delays,
            )
            if len(values) > 8 and family.multiples is not None:
                rows = row_counts(family, values)
                rows = rows if np.array_equal(places, np.arange(len(values))) else rows[:, places]
                return np.moveaxis(
                    rows.reshape(*shape[:long_axis], *shape[long_axis + 1 :], -1), -1, long_axis
                ).ravel()
        return np.full(math.prod(shape), -1, np.int32)
