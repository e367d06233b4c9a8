"""The tasks by name. Their modules import JAX only once there is work to do."""

from ddesweep.tasks.base import Task
from ddesweep.tasks.crossings import Crossings
from ddesweep.tasks.curves import Curves
from ddesweep.tasks.simulate import Simulate
from ddesweep.tasks.stability import Stability

TASKS: dict[str, type[Task]] = {
    "stability": Stability,
    "simulate": Simulate,
    "crossings": Crossings,
    "curves": Curves,
}
