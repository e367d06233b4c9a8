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

_RANGE_SAMPLES = 9  # at which the parameters are checked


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
                **{
                    name: np.linspace(ends[0], ends[1], _RANGE_SAMPLES)
                    for name, ends in self.ranges.items()
                },
            },
            expressions=others,
        )
        self.spanned = with_fitting_rule(self.spanned)
        self.spanned.check()
        self._require_searchable_delays()
        lows = {name: number(ends[0]) for name, ends in self.ranges.items()}
        super().__init__(
            replace(problem, model=self.spanned.model, expressions=lows | others), settings
        )
        self.ties = self.spanned.followers(self.ranges)

    def _require_searchable_delays(self) -> None:
        """A delay's own range cannot start below zero, and only a search for roots skips part of a range."""
        spanned, is_single = self.spanned, len(self.spanned.axes) == len(self.ranges)
        for delay in (spanned.model.system.delays[row] for row in spanned.signed_delays):
            is_own = delay.kind == "name" and delay.label in self.ranges
            if is_own or (not self.roots_only and is_single):
                spanned.refuse_negative(delay)

    def negative_delays(self, block: Block) -> np.ndarray | None:
        """Those with one anywhere in the ranges, unless the search itself keeps clear of them."""
        whole = (*block, *[slice(0, _RANGE_SAMPLES)] * len(self.ranges))
        negative = None if self.roots_only else self.spanned.negative_delays(whole)
        if negative is None:
            return None
        return negative.reshape(-1, _RANGE_SAMPLES ** len(self.ranges)).max(axis=1)

    def check(self) -> None:
        """Done already, over the ranges."""

    def anchor_samples(self) -> dict[str, Any]:
        """From inside the ranges too."""
        return self.spanned.sample(ANCHOR_SAMPLES)

    def family(self, block: Block, compiled: bool) -> "Family | None":
        """The block's points as lanes, or None if there is no equilibrium at all."""
        from ddesweep.kernels.host.equilibria.anchor import Branch
        from ddesweep.kernels.host.switching.family import Family

        base, branch = self.problem.vectors(self.problem.values(block)), self.branch
        if (
            branch is None
            and self.roots_only
            and not self.problem.model.positive
            and self.is_linear
        ):
            zeros = np.zeros((len(self.system.states), 1))  # any state gives the same roots
            branch = Branch(self.system, (number(0),) * len(zeros), False, base[:, :1], zeros, True)
        if branch is None:
            return None
        ranges = np.array(list(self.ranges.values()))
        return Family(
            branch,
            self.ties,
            tuple(self.ranges),
            ranges,
            base,
            compiled,
            roots_only=self.roots_only,
            signed_delays=self.spanned.signed_delays,
        )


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
