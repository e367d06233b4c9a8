"""`task=attractors`: what the solutions settle on, with each run for as long as that takes."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ddesweep.analysis.store.blocks import Block
from ddesweep.analysis.store.layout import Variable, in_lists
from ddesweep.checking.problem import Problem
from ddesweep.config.schema import require_range
from ddesweep.kernels.batching import widths
from ddesweep.kernels.errors import InputError, ModelError
from ddesweep.kernels.model.per_capita import per_capita_states
from ddesweep.kernels.model.text_system import TextSystem
from ddesweep.kernels.status import Evidence, Regime
from ddesweep.tasks.from_history import HistoryTask
from ddesweep.tasks.periodic import WithPeriod, require_collocable, require_continuous

if TYPE_CHECKING:
    from ddesweep.kernels.host.attractors.fates import Question

_RETURNS = 512  # to the section, that are kept of a leg
_SAMPLES = 1025  # of a cycle, for Newton's method
_CAPACITY = 2048
_FEW = 200  # solutions, all of whose cycles Newton's method can check in seconds
_BLOCK, _FEWEST_BLOCKS = 256, 4  # solutions
_SEARCHED = 5  # points of the grid, at which all equilibria are sought


@dataclass
class AttractorsSettings:
    """The keys under `attractors`."""

    histories: int = 1
    seed: int = 0
    max_attractors: int = 8
    budget: float = 3000.0
    max_steps: int = 2_000_000
    rtol: float = 1e-6
    newton: bool | None = (
        None  # default: in runs of up to 200 solutions, and tangents in larger ones
    )
    method: str = "auto"


class Attractors(HistoryTask, WithPeriod):
    """The fate of the model's own history, and with more `histories`, all the attractors that they reach."""

    Settings = AttractorsSettings

    def __init__(self, problem: Problem, settings: AttractorsSettings) -> None:
        super().__init__(problem, settings)
        limits = {
            "histories": (1, 4096),
            "seed": (0, 2**32),
            "max_attractors": (1, 4096),
            "budget": (20, 1e9),
            "max_steps": (1000, 2e9),
            "rtol": (1e-10, 1e-6),
        }
        for name, (low, high) in limits.items():
            require_range(getattr(settings, name), low, high, f"attractors.{name}")
        self.require_tables(0.0)
        self.solutions = problem.size * settings.histories
        lanes = widths.attractors(self.solutions, self.entries)
        self.setup = replace(
            self.setup,
            samples=_SAMPLES,
            peaks=_RETURNS,
            lanes=lanes,
            capacity=_CAPACITY,
            on_section=True,
        )
        self.conserves, self.hints = False, np.zeros((len(self.system.states), 0))

    def variables(self) -> dict[str, Variable]:
        """Those of the model's own history, and with more histories, a list of attractors."""
        per_state = {"state": len(self.system.states)}
        variables = {
            "regime": Variable("long-run behaviour", "int8", codes=Regime),
            "evidence": Variable(
                "what stands behind that", "int8", codes=Evidence, role="evidence"
            ),
            "period": Variable("least period of the cycle"),
            "minimum": Variable("least value on the attractor", dimensions=per_state),
            "maximum": Variable("greatest value on the attractor", dimensions=per_state),
            "mean": Variable("time average on the attractor", dimensions=per_state),
            "drift": Variable(
                "mean rate of a state that moves on without end", dimensions=per_state
            ),
            "lyapunov": Variable("largest Lyapunov exponent"),
            "settling_time": Variable("by when the solution had reached the attractor"),
            "steps": Variable("steps attempted", "int32"),
        }
        if self.settings.histories == 1:
            return variables
        room = min(self.settings.max_attractors, self.settings.histories)
        each, each_state = in_lists(attractor=room), in_lists(attractor=room, **per_state)
        return variables | {
            "n_attractors": Variable("distinct attractors that the starts reached", "int16"),
            "undecided_share": Variable("share of the starts that reached none of them"),
            "basin_share": each("share of the starts that reached it"),
            "attractor_regime": each("its kind", "int8", codes=Regime),
            "attractor_evidence": each(
                "what stands behind that", "int8", codes=Evidence, role="attractor_evidence"
            ),
            "attractor_period": each("its least period"),
            "attractor_lyapunov": each("its largest Lyapunov exponent"),
            "attractor_minimum": each_state("least value on it"),
            "attractor_maximum": each_state("greatest value on it"),
        }

    def block_points(self) -> tuple[int, int]:
        """Enough solutions that the few slow ones do not set the time, and few enough to take seconds."""
        solutions = min(_BLOCK, 16 * self.setup.lanes, 2**14 // self.entries)
        most = max(1, solutions // self.settings.histories)
        fewest = max(self.problem.size // _FEWEST_BLOCKS, _FEW // self.settings.histories, 1)
        return min(fewest, most), most

    @property
    def question(self) -> "Question":
        """What the kernels need to know of the run."""
        from ddesweep.kernels.host.attractors.fates import Question

        model, settings, collocates = self.problem.model, self.settings, False
        with suppress(ModelError):
            require_collocable(model)
            require_continuous(model)
            collocates = not self.conserves
        setup = self.at_tolerance(settings.rtol)
        # Forced rest is shown by an exponent, and in its logarithm a population dies out with the exponent 0.
        return Question(
            setup if self.system.is_autonomous else replace(setup, logs=()),
            None if self.system.is_autonomous else model.period,
            settings.rtol,
            settings.budget,
            settings.max_steps,
            settings.method,
            self.conserves,
            collocates,
            self.solutions <= _FEW if settings.newton is None else settings.newton,
            settings.newton is not False,
        )

    def prepare(self) -> None:
        """Refuses a forcing that never settles, and finds the equilibria that the further starts begin beside."""
        from ddesweep.kernels.host.attractors.pacing import Starts, time_scales
        from ddesweep.kernels.host.simulation.resting import has_few_roots

        super().prepare()
        problem, model, is_small = self.problem, self.problem.model, has_few_roots(self.system)
        if self.system.is_opaque and not self.system.is_autonomous and not self.setup.one_signed:
            self._keep_signs(self._seasonal_populations())
        if law := is_small and self.conserved:
            self.conserves = True
            if self.settings.histories > 1:
                raise InputError(
                    f"attractors.histories: '{model.name}' conserves {law:.60}, or that with what is on its way, so each "
                    "start would have an attractor of its own. Write one state as the total less the others, or use 1."
                )
        samples = np.unique(problem.vectors(problem.sample(_SEARCHED)), axis=1)
        if np.isinf(time_scales(self.question, Starts(samples))[1]).all():
            raise ModelError(
                f"the forcing of '{model.name}' never settles, so there is no attractor. "
                "Give the model's 'period' if it has one, or use task=simulate."
            )
        if self.settings.histories > 1 and is_small and self.system.is_autonomous:
            from ddesweep.kernels.host.attractors.starts import equilibria_over

            self.hints = equilibria_over(model, samples)

    def _seasonal_populations(self) -> list[int]:
        """The states of a forced JAX function that are a factor of their own rates, and may dip very low."""
        from ddesweep.kernels.compiled.function_trees import trees_of

        if (trees := trees_of(self.system)) is None:
            return []
        written = TextSystem(self.system.states, self.system.parameters, trees)
        return per_capita_states(written, varying=True)

    def compute(self, block: Block) -> dict[str, np.ndarray]:
        """Follows the block's own histories, and then the further ones."""
        from ddesweep.kernels.host.attractors.course import fates_of
        from ddesweep.kernels.host.attractors.pacing import Starts

        question, settings = self.question, self.settings
        parameters = self.problem.vectors(self.problem.values(block))
        own = fates_of(question, Starts(parameters))
        if settings.histories == 1:
            return own._asdict()
        from ddesweep.kernels.host.attractors.coexisting import Survey, coexisting  # slow to import

        room = min(settings.max_attractors, settings.histories)
        survey = Survey(settings.histories - 1, settings.seed, self.hints, room)
        question = question._replace(always_newton=bool(settings.newton))
        return own._asdict() | coexisting(question, survey, parameters, own)
