"""`task=crossings`: every value of one parameter at which roots cross the imaginary axis."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddesweep.analysis.store.blocks import Block, shape_of
from ddesweep.analysis.store.layout import Variable, in_lists
from ddesweep.checking.problem import Problem
from ddesweep.config.schema import require_range
from ddesweep.kernels.errors import InputError
from ddesweep.kernels.status import Status
from ddesweep.tasks.free_parameters import FreeParameterTask, hopf_values, hopf_variables, unfolding

_WORTH_COMPILING = 512


@dataclass
class CrossingsSettings:
    """The keys under `crossings`."""

    along: str | None = None
    start: Any = 0.0
    stop: Any = None
    max_crossings: int = 64


class Crossings(FreeParameterTask):
    """The critical values of one parameter, with the Hopf direction at each."""

    Settings = CrossingsSettings
    roots_only = True

    def __init__(self, problem: Problem, settings: CrossingsSettings) -> None:
        if settings.along is None or settings.stop is None:
            raise InputError(
                "crossings: give 'along' and 'stop', such as {along: tau1, start: 0, stop: 10}."
            )
        require_range(settings.max_crossings, 1, 10**5, "crossings.max_crossings")
        super().__init__(
            problem, settings, {settings.along: (settings.start, settings.stop)}, "crossings"
        )
        ((settings.along, (settings.start, settings.stop)),) = self.ranges.items()

    def variables(self) -> dict[str, Variable]:
        """A list of crossings at each point, and what holds for the whole range."""
        each, along = in_lists(crossing=self.settings.max_crossings), self.settings.along
        return {
            "value": each(f"{along} at the crossing"),
            "dlambda": each(f"derivative of the root in {along}", "complex128"),
            "n_unstable_before": each("unstable roots just below the value", "int32"),
            "n_unstable_after": each("unstable roots just above the value", "int32"),
            **hopf_variables(each),
            "mu2": each("positive if the cycle exists above the value"),
            "T2": each("positive if the period grows with the amplitude"),
            "n_unstable_start": Variable("unstable roots before the first crossing", "int32"),
            "range_start": Variable("start of the part of the range that is covered"),
            "range_stop": Variable("end of the part of the range that is covered"),
            "stable_for_all_delays": Variable(
                "1 or 0 along a pure delay, and otherwise -1", "int8"
            ),
        }

    def block_points(self) -> tuple[int, int]:
        """Many along a pure delay, where a point is cheap."""
        moving = self.moving_names & {*self.ranges, *(name for name, _ in self.ties)}
        size = len(self.system.states)
        most = max(1, min(2**18 // self.settings.max_crossings, 2**15 // size**2, 2048))
        if moving and self.problem.model.names.tables:  # each row may be a sample of each point
            most = min(most, 128)
        return min(32 if moving or size > 6 else 1024, most), most

    def compute(self, block: Block) -> dict[str, np.ndarray]:
        """Searches the range at each of the block's points."""
        from ddesweep.kernels.host.switching.lines import Lines, find_crossings

        family = self.family(block, self.problem.size >= _WORTH_COMPILING)
        if family is None:
            lines = Lines.unknown(self.settings.max_crossings, math.prod(shape_of(block)))
            lines.status[:] = Status.NO_EQUILIBRIUM
        else:
            lines = find_crossings(family, self.settings.max_crossings)
        mu2, period_growth = unfolding(lines.omega, lines.c1, lines.dlambda)
        return hopf_values(lines.omega, lines.c1, lines.kind) | {
            "value": lines.value,
            "dlambda": lines.dlambda,
            "n_unstable_before": lines.before,
            "n_unstable_after": lines.after,
            "mu2": mu2,
            "T2": period_growth,
            "n_unstable_start": lines.at_start,
            "range_start": lines.ends[0],
            "range_stop": lines.ends[1],
            "stable_for_all_delays": lines.always_stable,
            "status": lines.status,
        }
