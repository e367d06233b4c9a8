"""`task=curves`: all the curves in a plane on which a root is on the imaginary axis."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ddesweep.analysis.store.blocks import Block, shape_of
from ddesweep.analysis.store.layout import Variable, in_lists
from ddesweep.checking.problem import Problem
from ddesweep.config.schema import require_range
from ddesweep.kernels.errors import InputError
from ddesweep.kernels.status import Special, Status
from ddesweep.tasks.free_parameters import FreeParameterTask, hopf_values, hopf_variables, unfolding

if TYPE_CHECKING:
    from ddesweep.kernels.host.switching.curves import Curves as Found

_MAX_INTERVALS = 64
_WORTH_COMPILING = 16
_MOST_THINNING = 4
# A parameter of the plane cannot be stored under one of these.
_OTHER_NAMES = """curve on_boundary n_unstable status point special interval kind chart row column
multiplicity mu2 T2 omega2 is_fold other_sheet"""


@dataclass
class CurvesSettings:
    """The keys under `curves`."""

    plane: Any = None
    resolution: int = 200
    grid: int = 64
    max_points: int = 40_000
    max_special: int = 2000


class Curves(FreeParameterTask):
    """Switching curves as polylines, with the Hopf direction along them, and fold curves."""

    Settings = CurvesSettings
    roots_only = True

    def __init__(self, problem: Problem, settings: CurvesSettings) -> None:
        plane = settings.plane
        if not (
            isinstance(plane, dict)
            and len(plane) == 2
            and all(isinstance(ends, list) and len(ends) == 2 for ends in plane.values())
        ):
            raise InputError(
                "curves.plane: give two parameters with their ranges, such as {tau1: [0, 10], tau2: [0, 1.4]}."
            )
        limits = {
            "resolution": (20, 10**5),
            "grid": (8, 1024),
            "max_points": (10, 10**7),
            "max_special": (1, 10**6),
        }
        for name, (low, high) in limits.items():
            require_range(getattr(settings, name), low, high, f"curves.{name}")
        super().__init__(problem, settings, plane, "curves.plane")
        if len(self.ranges) < 2:
            raise InputError("curves.plane: the two names are one parameter. Give two.")
        settings.plane = self.ranges
        taken = {*hopf_variables(Variable), *_OTHER_NAMES.split()}
        self.stored = {name: f"{name}_axis" if name in taken else name for name in self.ranges}

    def identity(self) -> dict[str, Any]:
        """The order of the plane's parameters matters too."""
        return super().identity() | {"plane order": list(self.ranges)}

    def variables(self) -> dict[str, Variable]:
        """Lists of points on curves, of special points, and of frequency intervals."""
        each, interval = in_lists(point=self.settings.max_points), in_lists(interval=_MAX_INTERVALS)
        special = in_lists(special=self.settings.max_special)
        variables = {
            "curve": each("number of the curve", "int32"),
            **hopf_variables(each),
            "on_boundary": each("whether the point borders the stable region", "bool"),
            "n_unstable": each("unstable roots, apart from the crossing one", "int32"),
            "multiplicity": each("of the crossing root", "int16"),
            "is_fold": each("whether two equilibria meet and vanish here", "bool"),
            "other_sheet": each("whether a Hopf point's equilibrium is not the chart's", "bool"),
            "chart": Variable(
                "unstable roots on the grid that the curves were checked against",
                "int32",
                dict.fromkeys(("column", "row"), self.settings.grid),
            ),
            "special_kind": special("kind of special point", "int8", codes=Special),
            "special_omega": special("its frequency, or the larger of two"),
            "special_omega2": special("the smaller of its two frequencies"),
            "omega_low": interval("start of an interval of crossing frequencies"),
            "omega_high": interval("end of an interval of crossing frequencies"),
        }
        for name, stored in self.stored.items():
            variables |= {
                stored: each(name),
                f"dlambda_d{name}": each(f"derivative of the root in {name}", "complex128"),
                f"mu2_{name}": each(f"positive if the cycle exists at larger {name}"),
                f"T2_{name}": each(f"growth of the period, as {name} changes"),
                f"special_{stored}": special(f"{name} at the special point"),
            }
        return variables | {
            "mu2": each("mu2 in the plane's first parameter"),
            "T2": each("T2 in the plane's first parameter"),
        }

    def block_points(self) -> tuple[int, int]:
        """A plane is enough work for a block."""
        return 1, max(1, 2**19 // self.settings.max_points)

    def compute(self, block: Block) -> dict[str, np.ndarray]:
        """Finds the curves at each of the block's points in turn."""
        from ddesweep.kernels.host.switching.curves import find_curves
        from ddesweep.kernels.host.switching.plane import Plane

        count = math.prod(shape_of(block))
        family = self.family(block, self.problem.size >= _WORTH_COMPILING)
        results = {
            name: np.full((*variable.dimensions.values(), count), variable.fill, variable.dtype)
            for name, variable in self.variables().items()
        }
        status = np.full(count, Status.NO_EQUILIBRIUM)
        for lane in range(count if family else 0):
            assert family is not None
            plane = Plane(family, lane)
            status[lane], found = find_curves(plane, self.settings.resolution, self.settings.grid)
            for name, values in (self._values(found) if found else {}).items():
                room = len(results[name])
                results[name][: len(values), ..., lane] = values[:room]
                if len(values) > room:
                    status[lane] = Status.OVERFLOW
        return results | {"status": status}

    def _values(self, found: "Found") -> dict[str, np.ndarray]:
        omega, crossing, specials = found.points.root.imag, found.crossing, found.specials
        each = hopf_values(omega, crossing.c1, crossing.kind) | {
            "curve": found.curve,
            "on_boundary": found.n_unstable == 0,
            "n_unstable": found.n_unstable,
            "multiplicity": crossing.multiplicity,
            "is_fold": found.is_fold,
            "other_sheet": found.other_sheet,
        }
        rest = {
            "chart": found.chart,
            "special_kind": specials.kind,
            "special_omega": specials.omega,
            "special_omega2": specials.other_omega,
            "omega_low": found.intervals[0],
            "omega_high": found.intervals[1],
        }
        for i, (name, stored) in enumerate(self.stored.items()):
            each[stored], rest[f"special_{stored}"] = (
                np.interp(place[i], (0, 1), self.ranges[name])
                for place in (found.points.place, specials.place)
            )
            each[f"dlambda_d{name}"] = crossing.gradient[i]
            each[f"mu2_{name}"], each[f"T2_{name}"] = unfolding(
                omega, crossing.c1, crossing.gradient[i]
            )
        each["mu2"], each["T2"] = unfolding(omega, crossing.c1, crossing.gradient[0])
        # A few points too many cost some resolution, and not whole curves.
        ends = np.diff(found.curve, prepend=-1, append=-1) != 0
        for stride in range(1, _MOST_THINNING + 1):
            kept = (np.arange(len(omega)) % stride == 0) | ends[:-1] | ends[1:]
            if kept.sum() <= self.settings.max_points:
                break
        return {name: values[kept] for name, values in each.items()} | rest
