"""What a task is: its settings, its output variables and one block function."""

from abc import ABC, abstractmethod
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np

from ddesweep.analysis.store.blocks import Block
from ddesweep.analysis.store.layout import Variable
from ddesweep.checking.problem import Problem

__all__ = ["Task", "Variable"]


class Task(ABC):
    """One question, asked at every point. The constructor refuses what it cannot answer."""

    Settings: ClassVar[type]

    def __init__(self, problem: Problem, settings: Any) -> None:
        self.problem, self.settings = problem, settings
        self.system = problem.model.system
        self.long_axis: int | None = None  # one that the task would rather have whole in a block
        self.fewest_timed = 1  # points in a patch whose cost says something of a block's
        self.finer: Task | None = (
            None  # the same with more nodes in its integrals, once that is needed
        )
        self.is_too_coarse = False  # even to be prepared

    def check(self) -> None:
        """Refuses parameter values that no task can use."""
        self.problem.check()

    def negative_delays(self, block: Block) -> np.ndarray | None:
        """[points]: those whose results the worker blanks, since a delay is negative. None for none."""
        return self.problem.negative_delays(block)

    def identity(self) -> dict[str, Any]:
        """The settings, as a store records them."""
        return asdict(self.settings)

    @abstractmethod
    def variables(self) -> dict[str, Variable]:
        """The results, apart from `status` and `reason`."""

    def labels(self) -> dict[str, np.ndarray]:
        """Coordinates for the variables' own dimensions."""
        return {"state": np.array(self.system.states, object)}

    @abstractmethod
    def block_points(self) -> tuple[int, int]:
        """The fewest points worth a block of their own, and the most that one should hold."""

    def prepare(self) -> None:  # noqa: B027
        """Work that all blocks share, done once before any of them and before the store is made."""

    @abstractmethod
    def compute(self, block: Block) -> dict[str, np.ndarray]:
        """Every variable and `status` on `block`, with the points flattened on the last axis.

        `status` holds a `Status`, or a `Reason` that says more. It must give the same bits each time.
        """
