"""What the tasks that find cycles share: the models that they take, and what they say of a cycle."""

from collections.abc import Callable
from typing import Any

from ddesweep.analysis.store.layout import Variable
from ddesweep.checking.periods import require_periodic
from ddesweep.kernels.errors import ModelError
from ddesweep.kernels.model.description import Model
from ddesweep.kernels.model.expression import as_text
from ddesweep.kernels.model.functions import JUMPS
from ddesweep.tasks.base import Task

MAX_STATES = 200
MAX_JACOBIAN_ENTRIES = 2**16  # at each node
MAX_MULTIPLIERS = 100


class WithPeriod(Task):
    """A task that uses the model's `period`."""

    def check(self) -> None:
        """Also refuses a period that the equations do not have."""
        super().check()
        if self.problem.model.period is not None:
            require_periodic(self.problem)

    def identity(self) -> dict[str, Any]:
        """With the period."""
        period = self.problem.model.period
        return super().identity() | {"period": period and as_text(period)}


def require_collocable(model: Model) -> None:
    """Refuses a model that is too large for a mesh of nodes, or whose corners no mesh can hold."""
    if model.system.slope_pattern is not None and model.system.has_switches:
        raise ModelError(
            f"'{model.name}' is a neutral equation with a switch, so its periodic solutions have corners that never "
            "smooth out. Write the switch with a smooth function, such as tanh, or use task=simulate."
        )
    states, reads = len(model.system.states), len(model.system.reads)
    if states > MAX_STATES or states * (states + reads) > MAX_JACOBIAN_ENTRIES:
        raise ModelError(
            f"'{model.name}' has {states:,} states and {reads:,} delayed values. Periodic solutions are limited to "
            f"{MAX_STATES} states, and to {MAX_JACOBIAN_ENTRIES:,} for states × (states + delayed values). "
            "Use task=simulate."
        )


def require_continuous(model: Model) -> None:
    """Refuses equations that jump at a time that the states decide. Collocation does not move that time."""
    for equation in getattr(model.system, "equations", ()):
        if any(node.has_state and node.function in JUMPS for node in equation.walk()):
            raise ModelError(
                f"the equations of '{model.name}' switch on a state, so their cycles cannot be followed. "
                "Write a kink with max, min or abs and a jump with a steep tanh, or use task=simulate."
            )


def cycle_variables(
    each: Callable[..., Variable], states: int, multipliers: int, samples: int
) -> dict[str, Variable]:
    """`each` makes a variable from its meaning, its type and its further dimensions."""
    variables = {
        "period": each("period of the solution", "float64", {}),
        "minimum": each("least value over the period", "float64", {"state": states}),
        "maximum": each("greatest value over the period", "float64", {"state": states}),
        "multipliers": each(
            "Floquet multipliers, largest first", "complex128", {"multiplier": multipliers}
        ),
    }
    profile = {
        "profile": each(
            "the solution over one period", "float64", {"sample": samples, "state": states}
        ),
        "profile_time": each("the times of its samples", "float64", {"sample": samples}),
    }
    return variables | (profile if samples else {})
