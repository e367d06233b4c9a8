"""The part that `crossings` and `curves` share: parameters that vary inside each point."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ddesweep.analysis.store.blocks import Block
from ddesweep.analysis.store.layout import Variable
from ddesweep.checking.integrals import with_fitting_rule
from ddesweep.checking.problem import Problem, constant
from ddesweep.kernels.errors import InputError
from ddesweep.kernels.model.expression import number
from ddesweep.kernels.status import NormalForm
from ddesweep.tasks.at_equilibrium import ANCHOR_SAMPLES, EquilibriumTask

if TYPE_CHECKING:
    from ddesweep.kernels.host.switching.family import Family


class FreeParameterTask(EquilibriumTask):
    """A task that searches the `ranges` of some parameters."""

    def __init__(
        self, problem: Problem, settings: Any, ranges: Mapping[Any, Any], where: str
    ) -> None:
        self.ranges: dict[str, list[float]] = {}
        for written, ends in ranges.items():
            name = problem.model.parameter(written, where)
            if name in problem.axes:
                raise InputError(f"{where}: '{name}' is also an axis. Remove it from axes.")
            low, high = (constant(problem.model, end, where) for end in ends)
            if not low < high:
                raise InputError(
                    f"{where}: the range of '{name}' from {low:g} to {high:g} is empty. Put the lower end first."
                )
            self.ranges[name] = [low, high]
        others = {
            name: node for name, node in problem.expressions.items() if name not in self.ranges
        }
        # As extra axes, the ranges get the same checks for negative delays and non-finite values.
        self.spanned = replace(
            problem,
            axes={
                **problem.axes,
                **{name: np.linspace(ends[0], ends[1], 9) for name, ends in self.ranges.items()},
            },
            expressions=others,
        )
        self.spanned = with_fitting_rule(self.spanned)
        self.spanned.check()
        lows = {name: number(ends[0]) for name, ends in self.ranges.items()}
        super().__init__(
            replace(problem, model=self.spanned.model, expressions=lows | others), settings
        )
        self.ties = self.spanned.followers(self.ranges)

    def check(self) -> None:
        """Done already, over the ranges."""

    def anchor_samples(self) -> dict[str, Any]:
        """From inside the ranges too."""
        return self.spanned.sample(ANCHOR_SAMPLES)

    def family(self, block: Block, compiled: bool) -> "Family | None":
        """The block's points as lanes, or None if there is no equilibrium at all."""
        from ddesweep.kernels.host.switching.family import Family

        if self.branch is None:
            return None
        base = self.problem.vectors(self.problem.values(block))
        ranges = np.array(list(self.ranges.values()))
        return Family(self.branch, self.ties, tuple(self.ranges), ranges, base, compiled)


def hopf_variables(each: Callable[..., Variable]) -> dict[str, Variable]:
    """What both tasks report of each crossing."""
    return {
        "omega": each("frequency of the crossing root; 0 for a real one"),
        "c1": each("cubic coefficient of the normal form", "complex128"),
        "l1": each("first Lyapunov coefficient; negative is supercritical"),
        "beta2": each("2 Re c1; negative if the cycle attracts on the centre manifold"),
        "normal_form": each("whether the Hopf normal form applies", "int8", codes=NormalForm),
    }


def hopf_values(omega: np.ndarray, c1: np.ndarray, kind: np.ndarray) -> dict[str, np.ndarray]:
    """The values of `hopf_variables`."""
    return {
        "omega": omega,
        "c1": c1,
        "l1": c1.real / omega,
        "beta2": 2 * c1.real,
        "normal_form": kind,
    }


def unfolding(
    omega: np.ndarray, c1: np.ndarray, dlambda: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """mu2, whose sign is the side that the cycle is on, and T2, the growth of its period."""
    mu2 = -c1.real / dlambda.real
    return mu2, -(c1.imag + mu2 * dlambda.imag) / omega
