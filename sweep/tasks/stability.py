"""`task=stability`: the rightmost characteristic roots of the equilibrium."""

import math
from dataclasses import dataclass

import numpy as np

from ddesweep.blocks import Block, shape_of
from ddesweep.config.schema import require_choice, require_range
from ddesweep.kernels.errors import InputError
from ddesweep.kernels.model.expression import evaluate
from ddesweep.kernels.status import Status
from ddesweep.problem import Problem
from ddesweep.tasks.at_equilibrium import EquilibriumTask
from ddesweep.tasks.base import Variable

MAX_ROOTS = 500
# Below this many points, NumPy has finished before XLA has compiled.
_WORTH_COMPILING = 2**14


@dataclass
class StabilitySettings:
    """The keys under `stability`."""

    roots: int = 0
    count_only: bool = False
    method: str = "auto"


class Stability(EquilibriumTask):
    """Whether the equilibrium is stable, and by how much."""

    Settings = StabilitySettings

    def __init__(self, problem: Problem, settings: StabilitySettings) -> None:
        super().__init__(problem, settings)
        require_choice(settings.method, ("auto", "dense"), "stability.method")
        require_range(settings.roots, 0, MAX_ROOTS, "stability.roots")
        if settings.count_only and settings.roots:
            raise InputError("stability.roots: count_only locates no roots. Drop one of the two.")
        self.equilibrium_axes = problem.axes_behind(self.moving_names)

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
        cost = max(1, size**2 // 9) * (1 + self.settings.roots // 8) * (4 if size > 6 else 1)
        return max(64, 2**16 // cost), max(64, 2**18 // cost)

    def compute(self, block: Block) -> dict[str, np.ndarray]:
        """Solves each distinct equilibrium of the block once, then finds the roots at all points."""
        from ddesweep.kernels.roots.forms import Points
        from ddesweep.kernels.roots.grid import grid_spectrum, plain_spectrum, unstable_counts

        problem, shape = self.problem, shape_of(block)
        state, matrices, status = self.linearised(
            problem.vectors(problem.values(block, self.equilibrium_axes))
        )
        shared = [
            n if axis in self.equilibrium_axes else 1
            for axis, n in zip(problem.axes, shape, strict=True)
        ]
        which = np.broadcast_to(np.arange(len(status)).reshape(shared), shape).ravel()
        status = status[which]
        lanes = np.flatnonzero(status == Status.OK)
        values = problem.values(block)
        delays = np.empty((len(self.system.delays), *shape))
        for row, delay in enumerate(self.system.delays):
            delays[row] = np.maximum(evaluate(delay, values, np), 0.0)

        points = Points(
            self.system.pattern, matrices, which, delays.reshape(len(delays), len(which))
        )
        compiled = problem.size >= _WORTH_COMPILING
        wanted = max(1, self.settings.roots)
        counts = np.full(math.prod(shape), -1, np.int32)
        results = {"equilibrium": state, "n_unstable": counts, "status": status}
        if self.settings.method == "dense":
            found, counts[lanes] = plain_spectrum(points, lanes, wanted)
        elif self.settings.count_only:
            counts[lanes] = unstable_counts(points, lanes, compiled)
        else:
            grid = np.where(status == Status.OK, np.arange(len(status)), -1).reshape(shape or (1,))
            found, counts[lanes] = grid_spectrum(points, grid, wanted, compiled)
        status[lanes[counts[lanes] < 0]] = Status.UNRESOLVED
        if self.settings.count_only:
            return results
        roots = np.full((wanted, len(counts)), complex(np.nan, np.nan))
        roots[:, lanes] = found
        return results | {"abscissa": roots[0].real, "frequency": roots[0].imag, "roots": roots}
