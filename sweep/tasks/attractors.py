"""`task=attractors`: what the solutions settle on, with each run for as long as that takes."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ddesweep.analysis.store.blocks import Block
from ddesweep.analysis.store.layout import Variable, in_lists
from ddesweep.checking.periods import require_periodic
from ddesweep.checking.problem import Problem
from ddesweep.config.schema import require_range
from ddesweep.kernels.batching import widths
from ddesweep.kernels.errors import InputError, ModelError
from ddesweep.kernels.model.expression import as_text, number
from ddesweep.kernels.status import Regime, Status
from ddesweep.tasks.from_history import HistoryTask
from ddesweep.tasks.periodic import require_collocable, require_continuous

if TYPE_CHECKING:
    from ddesweep.kernels.host.attractors.fates import Fates, Question

_RETURNS = 512  # to the section, that are kept of a leg
_SAMPLES = 1025  # of a cycle, for Newton's method
_CAPACITY = 2048
_FEW = 200  # solutions, all of whose cycles Newton's method can check in seconds
_BLOCK, _FEWEST_BLOCKS = 512, 4  # solutions
_SEARCHED = 5  # points of the grid, at which all equilibria are sought
_MOST_STARTS = 0.5  # must reach an attractor, or their number says little
_MOST_HINTS = 24
_ALIKE = 1e-6  # of a state's largest value on any attractor


@dataclass
class AttractorsSettings:
    """The keys under `attractors`."""

    histories: int = 1
    seed: int = 0
    max_attractors: int = 8
    budget: float = 1000.0
    max_steps: int = 2_000_000
    rtol: float = 1e-6
    newton: bool | None = None  # default: in runs of up to 200 solutions
    method: str = "auto"


class Attractors(HistoryTask):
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

    def check(self) -> None:
        """Also refuses a period that the equations do not have."""
        super().check()
        if self.problem.model.period is not None:
            require_periodic(self.problem)

    def identity(self) -> dict[str, Any]:
        """With the forcing's period."""
        period = self.problem.model.period
        return super().identity() | {"period": period and as_text(period)}

    def variables(self) -> dict[str, Variable]:
        """Those of the model's own history, and with more histories, a list of attractors."""
        per_state = {"state": len(self.system.states)}
        variables = {
            "regime": Variable("long-run behaviour", "int8", codes=Regime),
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
            collocates = (
                self.system.is_autonomous or model.period is not None
            ) and not self.conserves
        return Question(
            self.for_device(self.setup, settings.rtol),
            None if self.system.is_autonomous else model.period,
            settings.rtol,
            settings.budget,
            settings.max_steps,
            settings.method,
            self.conserves,
            collocates,
            self.solutions <= _FEW if settings.newton is None else settings.newton,
        )

    def prepare(self) -> None:
        """Refuses a forcing that never settles, and finds the equilibria that the further starts begin beside."""
        from ddesweep.kernels.host.attractors.pacing import Starts, time_scales
        from ddesweep.kernels.host.simulation.resting import has_few_roots

        problem, model, is_small = self.problem, self.problem.model, has_few_roots(self.system)
        if law := is_small and self.conserved():
            self.conserves, self.setup = True, replace(self.setup, logs=())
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
            self.hints = self._equilibria(samples)

    def _equilibria(self, samples: np.ndarray) -> np.ndarray:
        from ddesweep.kernels.host.equilibria.search import all_equilibria

        model, system, found = self.problem.model, self.system.for_few_calls(), []
        _, firsts = np.unique(
            samples[[name in system.coefficient_names for name in system.parameters]],
            axis=1,
            return_index=True,
        )
        for parameters in (samples[:, [first]] for first in firsts):
            given = np.hstack(
                [
                    system.values(np, nodes, parameters)
                    for nodes in (model.guess, model.history)
                    if nodes
                ]
            )
            states = all_equilibria(
                system, parameters, model.positive, given[:, np.isfinite(given).all(axis=0)]
            )
            # Of endless ones, such as a pendulum has, the nearest will do.
            order = np.argsort(np.abs(states - given[:, -1:]).sum(axis=0), kind="stable")
            found.append(states[:, order[:_MOST_HINTS]])
        return np.unique(np.hstack(found), axis=1)

    def compute(self, block: Block) -> dict[str, np.ndarray]:
        """Follows the block's own histories, and then the further ones."""
        from ddesweep.kernels.host.attractors.course import fates_of
        from ddesweep.kernels.host.attractors.pacing import Starts

        parameters = self.problem.vectors(self.problem.values(block))
        own = fates_of(self.question, Starts(parameters))
        return own._asdict() | (
            self._coexisting(parameters, own) if self.settings.histories > 1 else {}
        )

    def _coexisting(self, parameters: np.ndarray, own: "Fates") -> dict[str, np.ndarray]:
        from ddesweep.kernels.batching.lanes import joined, take
        from ddesweep.kernels.host.attractors.census import angle_states, census
        from ddesweep.kernels.host.attractors.course import fates_of
        from ddesweep.kernels.host.attractors.starts import further_starts

        question, count, points = self.question, self.settings.histories - 1, parameters.shape[1]
        setup = question.setup
        starts = further_starts(setup, parameters, own, self.hints, count, self.settings.seed)
        if setup.history_varies or setup.initial or setup.remembering:
            constant = (number(1),) * len(setup.history)
            question = question._replace(setup=replace(setup, history=constant, initial=()))
        others = fates_of(question._replace(always_newton=bool(self.settings.newton)), starts)
        history = self.system.values(np, setup.history, parameters)
        angles = angle_states(self.system, history[:, :1], parameters[:, :1])
        results = {
            name: np.full((*variable.dimensions.values(), points), variable.fill, variable.dtype)
            for name, variable in self.variables().items()
            if name not in own._fields
        }
        for point in range(points):
            fates = joined(
                [take(own, [point]), take(others, slice(point * count, (point + 1) * count))]
            )
            sizes = np.abs(np.hstack([fates.minimum, fates.maximum, history[:, [point]]]))
            firsts, shares = census(fates, angles, _ALIKE * np.fmax.reduce(sizes, axis=1))
            results["n_attractors"][point], results["undecided_share"][point] = (
                len(firsts),
                max(0, round(1 - sum(shares), 12)),
            )
            if (
                len(firsts) > (room := len(results["basin_share"]))
                and own.status[point] == Status.OK
            ):
                own.status[point] = Status.OVERFLOW
            if sum(shares) < _MOST_STARTS and own.status[point] == Status.OK:
                own.status[point] = Status.UNRESOLVED
            results["basin_share"][: len(firsts), point] = shares[:room]
            for name in ("regime", "period", "lyapunov", "minimum", "maximum"):
                results[f"attractor_{name}"][: len(firsts), ..., point] = getattr(fates, name)[
                    ..., firsts[:room]
                ].T
        return results
