"""`task=floquet`: the multipliers of a periodic solution at every point."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ddesweep.analysis.store.blocks import Block, shape_of
from ddesweep.analysis.store.layout import Variable
from ddesweep.checking.periods import shaping_names
from ddesweep.checking.problem import Problem
from ddesweep.config.schema import require_range
from ddesweep.kernels.errors import ModelError
from ddesweep.tasks.periodic import (
    MAX_MULTIPLIERS,
    WithPeriod,
    cycle_variables,
    require_collocable,
    require_continuous,
)

if TYPE_CHECKING:
    from ddesweep.kernels.host.cycles.atlas import Atlas
    from ddesweep.kernels.host.cycles.direct import Direct
    from ddesweep.kernels.host.cycles.routes import Setting

# Below this many points, they are solved one by one before XLA has compiled.
_WORTH_COMPILING = 400


@dataclass
class FloquetSettings:
    """The keys under `floquet`."""

    multipliers: int = 1
    samples: int = 0


class Floquet(WithPeriod):
    """Whether a forced solution, or the model's own cycle, is stable, and by how much."""

    Settings = FloquetSettings

    def __init__(self, problem: Problem, settings: FloquetSettings) -> None:
        super().__init__(problem, settings)
        model = problem.model
        require_range(settings.multipliers, 1, MAX_MULTIPLIERS, "floquet.multipliers")
        require_range(settings.samples, 0, 10**4, "floquet.samples")
        require_collocable(model)
        if model.period is None and not self.system.is_autonomous:
            raise ModelError(
                f"the equations of '{model.name}' contain the time t. "
                "Add the forcing's period to the model, as in 'period: 2*pi/w'."
            )
        if model.period is None:
            require_continuous(model)
        else:
            shaping = problem.axes_behind(shaping_names(model))
            free = [i for i, axis in enumerate(problem.axes) if axis not in shaping]
            self.long_axis = max(free, key=lambda i: problem.shape[i], default=None)
        self.together = problem.size >= _WORTH_COMPILING and self.system.is_plain
        self.fewest_timed = 2048 if self.together else 1
        self.method: Atlas | Direct | None = None

    def variables(self) -> dict[str, Variable]:
        """The multipliers, and the solution's period and range."""
        return {
            "spectral_radius": Variable("size of the largest multiplier; stable if under 1"),
            "n_unstable": Variable("multipliers outside the unit circle", "int32"),
            **cycle_variables(
                Variable, len(self.system.states), self.settings.multipliers, self.settings.samples
            ),
        }

    def block_points(self) -> tuple[int, int]:
        """Many where they are solved together."""
        size = len(self.system.states)
        if not self.together or size > 8:
            return max(1, 64 // size), 64
        most = max(64, min(2**15 // size**2, 2**22 // (1 + self.settings.samples * size)))
        return min(most, -(-self.problem.size // 2)), most

    @property
    def setting(self) -> "Setting":
        """What the kernels need to know of the run."""
        from ddesweep.kernels.host.cycles.routes import Setting

        problem = self.problem
        ties = tuple((name, node) for name, node in problem.expressions.items() if node.names())
        return Setting(
            self.system,
            problem.model.period,
            ties,
            problem.model.positive,
            self.settings.multipliers,
        )

    def prepare(self) -> None:
        """Finds which solution is meant, and unless every point has it by itself, carries it over a coarse lattice."""
        from ddesweep.checking.solutions import chosen_method

        self.method = chosen_method(self.problem, self.setting, self.together)

    def compute(self, block: Block) -> dict[str, np.ndarray]:
        """Solves and checks each of the block's points."""
        from ddesweep.checking.solutions import lattice_of, places_in, rest_state
        from ddesweep.kernels.host.cycles.answers import Answers
        from ddesweep.kernels.host.cycles.atlas import Atlas, solve_block
        from ddesweep.kernels.host.cycles.direct import solve_directly

        problem, settings, count = self.problem, self.settings, math.prod(shape_of(block))
        answers = Answers.unknown(
            settings.multipliers, len(self.system.states), settings.samples, count
        )
        if isinstance(self.method, Atlas):
            solve_block(
                self.setting, self.method, lattice_of(problem), places_in(problem, block), answers
            )
        else:
            assert self.method is not None
            parameters = problem.vectors(problem.values(block))
            solve_directly(
                self.setting,
                self.method,
                rest_state(problem.model, parameters),
                parameters,
                answers,
            )
        return answers._asdict() | {"spectral_radius": np.abs(answers.multipliers[0])}
