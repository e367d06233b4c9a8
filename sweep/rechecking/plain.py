"""Each task's plain method: the same question, asked of one point at a time with no fast path."""

from dataclasses import replace

from ddesweep.tasks.attractors import Attractors
from ddesweep.tasks.base import Task
from ddesweep.tasks.floquet import Floquet
from ddesweep.tasks.from_history import HistoryTask
from ddesweep.tasks.simulate import Simulate
from ddesweep.tasks.stability import Stability

# From here the dense method takes gigabytes. The roots are then tracked, and LAPACK checks each point.
_TOO_MANY_STATES_FOR_DENSE = 100
_LANES = 8  # a step costs no less with fewer


def plain_twin(task: Task) -> Task:
    """Make a task that answers the same problem by the plain method, and with every check turned on.

    It is not yet prepared. It must be run under `devices.plainly`, which keeps our own compiler out.
    """
    settings = replace(task.settings)
    if isinstance(task, Stability) and len(task.system.states) < _TOO_MANY_STATES_FOR_DENSE:
        settings.method = "dense"
    if isinstance(task, Simulate):
        settings.check = True
    if isinstance(task, Attractors):
        settings.newton = True
    twin = type(task)(task.problem, settings)
    if isinstance(twin, Floquet):
        twin.together = False
    if isinstance(twin, HistoryTask):
        twin.setup = replace(twin.setup, lanes=min(twin.setup.lanes, _LANES))
    return twin
