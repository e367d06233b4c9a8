"""The part that the tasks about an equilibrium share: which one it is."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ddesweep.checking.problem import Problem
from ddesweep.kernels.errors import InputError, ModelError
from ddesweep.kernels.model.description import Model
from ddesweep.kernels.model.expression import number
from ddesweep.kernels.reasons import status_of
from ddesweep.kernels.status import Status
from ddesweep.tasks.base import Task

if TYPE_CHECKING:
    from ddesweep.kernels.host.at_rest import AtRest
    from ddesweep.kernels.host.equilibria.anchor import Branch

ANCHOR_SAMPLES = 256
MAX_MATRIX_ENTRIES = 2**22


def require_linearisable(model: Model) -> None:
    """Refuses a model whose matrices, one for each delay, are too large to find roots with."""
    states, delays = len(model.system.states), len(model.system.delays)
    if (1 + delays) * states**2 > MAX_MATRIX_ENTRIES:
        raise ModelError(
            f"'{model.name}' has {states:,} states and {delays:,} delays, and (1 + delays) × states² passes the limit of "
            f"{MAX_MATRIX_ENTRIES:,} for equilibria. Use task=simulate, or round the delays so that links share them."
        )


class EquilibriumTask(Task):
    """A task that follows one branch of equilibria."""

    roots_only = False  # it can do without an equilibrium where the equations are linear

    def __init__(self, problem: Problem, settings: Any) -> None:
        super().__init__(problem, settings)
        model = problem.model
        if not self.system.is_autonomous:
            raise ModelError(
                f"the equations of '{model.name}' contain the time t, so it has no equilibrium. "
                "Use task=simulate or, if they are periodic, task=floquet."
            )
        require_linearisable(model)
        self.guess = model.guess if problem.choice is None else None
        self.moving_names = self.system.coefficient_names.union(
            *(node.names() for node in self.guess or ())
        )
        self.branch: Branch | None = None

    def prepare(self) -> None:
        """Anchors the branch where the guess belongs, or failing that on the grid."""
        from ddesweep.checking.equilibria import chosen_guess, require_isolated
        from ddesweep.kernels.host.equilibria.anchor import find_branch

        problem, model = self.problem, self.problem.model
        samples = problem.vectors(self.anchor_samples())
        needs_none = self.roots_only and not model.positive and self.is_linear
        require_isolated(
            model, samples, exact_guess_will_do=self.guess is not None, needs_none=needs_none
        )
        try:
            home = (replace(problem, changes={}) if self.guess else problem).without_axes()
        except InputError:  # the defaults need not make sense without the run's own values
            home = samples[:, :1]
        origin = (number(0),) * len(self.system.states) if needs_none else None
        guess = self.guess or (None if problem.choice else origin)
        guess = guess or chosen_guess(model, home, problem.choice)
        self.branch = find_branch(self.system, guess, model.positive, np.hstack([home, samples]))

    @property
    def is_linear(self) -> bool:
        """Whether the equations are linear in the states."""
        from ddesweep.kernels.compiled.equilibria import is_linear

        return is_linear(self.system)

    def anchor_samples(self) -> dict[str, Any]:
        """Parameters at which to look for the branch if the model's own have none."""
        return self.problem.sample(ANCHOR_SAMPLES)

    def linearised(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The equilibrium [n, lanes], its matrices [1 + m, n, n, lanes] and a status."""
        rest = self.at_rest(parameters)
        return rest.state, rest.matrices, status_of(rest.status)

    def at_rest(self, parameters: np.ndarray) -> "AtRest":
        """The same, with any neutral terms."""
        from ddesweep.kernels.host.at_rest import at_rest
        from ddesweep.kernels.host.equilibria.continuation import follow

        lanes = parameters.shape[1]
        state = np.full((len(self.system.states), lanes), np.nan)
        status = np.full(lanes, Status.NO_EQUILIBRIUM, np.int8)
        if self.branch is not None:
            state, status = follow(self.branch, parameters)
        return at_rest(self.system, state, parameters, status)
