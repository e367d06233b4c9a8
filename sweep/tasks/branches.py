"""`task=branches`: the bifurcation diagram along one parameter."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ddesweep.analysis.store.blocks import Block, shape_of
from ddesweep.analysis.store.layout import Variable, in_lists
from ddesweep.checking.problem import Problem, constant
from ddesweep.config.schema import require_range
from ddesweep.kernels.errors import InputError, ModelError
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Bifurcation, End, Solution, Status
from ddesweep.tasks.free_parameters import FreeParameterTask
from ddesweep.tasks.periodic import (
    MAX_MULTIPLIERS,
    cycle_variables,
    require_collocable,
    require_continuous,
)

if TYPE_CHECKING:
    from ddesweep.kernels.host.branches.records import Point, Strand

_MOST_THINNING = 8
_FAILED_ENDS = {End.UNRESOLVED: Reason.BRANCH_STALLED, End.OVERFLOW: Reason.BRANCH_LIMIT}
_GRAVEST_FIRST = (
    Reason.TOO_MANY_FEATURES,
    Reason.BRANCH_STALLED,
    Reason.BRANCH_NOT_STARTED,
    Reason.UNCERTAIN_MULTIPLIERS,
    Reason.UNEXPLAINED_CHANGE,
    Reason.MISSING_VALUE,
    Reason.BRANCH_LIMIT,
)


@dataclass
class BranchesSettings:
    """The keys under `branches`."""

    along: str | None = None
    start: Any = 0.0
    stop: Any = None
    at: Any = None
    doublings: int = 2
    multipliers: int = 4
    samples: int = 128
    switch: bool = True
    past_extinction: bool = False
    max_points: int = 1000
    max_special: int = 200


def _verdict(strands: "list[Strand]", has_fitted: bool) -> int:
    """Return the diagram's status, or the reason that tells most about what it lacks."""
    flaws = {flaw for strand in strands for flaw in strand.flaws}
    ends = {end for strand in strands if strand.points for end in strand.ends}
    flaws |= {reason for end, reason in _FAILED_ENDS.items() if end in ends}
    otherwise = (
        Status.OVERFLOW if not has_fitted else Status.OK if strands else Status.NO_EQUILIBRIUM
    )
    return min(flaws, key=_GRAVEST_FIRST.index, default=otherwise)


class Branches(FreeParameterTask):
    """Equilibria and cycles, stable or not, with the points at which they bifurcate."""

    Settings = BranchesSettings

    def __init__(self, problem: Problem, settings: BranchesSettings) -> None:
        model = problem.model
        if settings.along is None or settings.stop is None:
            raise InputError(
                "branches: give 'along' and 'stop', such as {along: tau2, start: 0, stop: 1}."
            )
        if not model.system.is_autonomous:
            raise ModelError(
                f"the equations of '{model.name}' contain the time t, so it has no equilibrium to start from. "
                "If they are periodic in it, use task=floquet."
            )
        limits = {
            "doublings": (0, 8),
            "multipliers": (1, MAX_MULTIPLIERS),
            "samples": (0, 10**4),
            "max_points": (10, 10**5),
            "max_special": (1, 10**5),
        }
        for name, (low, high) in limits.items():
            require_range(getattr(settings, name), low, high, f"branches.{name}")
        require_collocable(model)
        require_continuous(model)
        super().__init__(
            problem, settings, {settings.along: (settings.start, settings.stop)}, "branches"
        )
        ((settings.along, (settings.start, settings.stop)),) = self.ranges.items()
        given = settings.at if isinstance(settings.at, list | None) else [settings.at]
        settings.at = sorted({constant(model, value, "branches.at") for value in given or ()})
        for value in settings.at:
            if not settings.start <= value <= settings.stop:
                raise InputError(
                    f"branches.at: {value:g} is outside the range from {settings.start:g} to {settings.stop:g}. Widen it."
                )

    def variables(self) -> dict[str, Variable]:
        """Lists of the points on all branches, and of the special ones."""
        settings = self.settings
        each, special = in_lists(point=settings.max_points), in_lists(special=settings.max_special)

        def of_cycle(meaning: str, dtype: str, further: dict[str, int]) -> Variable:
            return in_lists(point=settings.max_points, **further)(meaning, dtype)

        return {
            "branch": each("number of the branch", "int32"),
            "kind": each("what the solution is", "int8", codes=Solution),
            "value": each(settings.along),
            "n_unstable": each("unstable roots or multipliers", "int32"),
            "end": each("why the branch stops, at its first and last points", "int8", codes=End),
            **cycle_variables(
                of_cycle, len(self.system.states), settings.multipliers, settings.samples
            ),
            "special_kind": special("kind of special point", "int8", codes=Bifurcation),
            "special_value": special(f"{settings.along} at the special point"),
            "special_period": special("period of the cycle there"),
            "special_point": special("its place among the points", "int32"),
        }

    def labels(self) -> dict[str, np.ndarray]:
        """The points are numbered, so that `special_point` still finds them in a slice."""
        return super().labels() | {"point": np.arange(self.settings.max_points)}

    def block_points(self) -> tuple[int, int]:
        """A diagram is enough work for a block."""
        return 1, 1

    def prepare(self) -> None:
        """With a conserved total, no equilibrium or cycle would be isolated."""
        from ddesweep.checking.equilibria import require_isolated

        samples = self.problem.vectors(self.anchor_samples())
        require_isolated(self.problem.model, samples, exact_guess_will_do=False)
        super().prepare()

    def compute(self, block: Block) -> dict[str, np.ndarray]:
        """The diagram at the block's one point."""
        from ddesweep.kernels.host.branches.diagram import diagram
        from ddesweep.kernels.host.branches.records import Request

        assert math.prod(shape_of(block)) == 1
        settings, family = self.settings, self.family(block, compiled=False)
        request = Request(
            tuple(settings.at),
            settings.doublings,
            settings.multipliers,
            settings.switch,
            settings.past_extinction,
        )
        strands = diagram(family, request) if family else []
        results = {
            name: np.full(tuple(variable.dimensions.values()), variable.fill, variable.dtype)
            for name, variable in self.variables().items()
        }
        status = _verdict(strands, has_fitted=self._fill(results, strands))
        return {
            name: values[..., None]
            for name, values in (results | {"status": np.array(status)}).items()
        }

    def _fill(self, results: dict[str, np.ndarray], strands: "list[Strand]") -> bool:
        """Returns whether all fitted. A few points too many cost some resolution, and not whole branches."""
        strands, room = [strand for strand in strands if strand.points], self.settings.max_points
        specials = [special for strand in strands for special in strand.specials]
        marked = {id(special.point) for special in specials}
        for stride in range(1, _MOST_THINNING + 1):
            kept = [
                (number, strand, point)
                for number, strand in enumerate(strands)
                for i, point in enumerate(strand.points)
                if not i % stride
                or point is strand.points[-1]
                or point.is_wanted
                or id(point) in marked
            ]
            if len(kept) <= room:
                break
        for row, (number, strand, point) in enumerate(kept[:room]):
            ends = [
                end
                for end, i in zip(strand.ends, (0, -1), strict=True)
                if point is strand.points[i]
            ]
            values = {"branch": number, "kind": strand.kind, "end": [-1, *ends][-1]}
            for name, value in (values | self._values(point)).items():
                results[name][row] = value
        rows = {id(point): row for row, (*_, point) in enumerate(kept[:room])}
        specials.sort(key=lambda special: rows.get(id(special.point), room))
        for row, (kind, value, period, point) in enumerate(specials[: self.settings.max_special]):
            entries = (kind, value, period, rows.get(id(point), -1))
            for name, entry in zip(("kind", "value", "period", "point"), entries, strict=True):
                results[f"special_{name}"][row] = entry
        return len(kept) <= room and len(specials) <= self.settings.max_special

    def _values(self, point: "Point") -> dict[str, Any]:
        from ddesweep.kernels.host.cycles.profiles import samples

        values: dict[str, Any] = {"value": point.value, "n_unstable": point.n_unstable}
        values |= dict(zip(("minimum", "maximum"), point.extremes, strict=True))
        if point.orbit:
            values |= {"period": point.orbit.period[0], "multipliers": point.multipliers}
        if point.orbit and self.settings.samples:
            times, states = samples(point.orbit, self.settings.samples)
            values |= {"profile_time": times[..., 0], "profile": states[..., 0]}
        return values
