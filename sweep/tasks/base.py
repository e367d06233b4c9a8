"""What a task is: its settings, its output variables and one block function."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from enum import IntEnum
from typing import Any, ClassVar

import numpy as np

from ddesweep.blocks import Block
from ddesweep.kernels.status import Status
from ddesweep.problem import Problem


@dataclass(frozen=True)
class Variable:
    """One array of the result: over the grid's axes, then over its own `dimensions`."""

    meaning: str
    dtype: str = "float64"
    dimensions: Mapping[str, int] = field(default_factory=dict)
    axes: tuple[str, ...] | None = None  # if it depends on only some of the axes
    codes: type[IntEnum] | None = None

    @property
    def point_bytes(self) -> int:
        """Its size at one point."""
        return np.dtype(self.dtype).itemsize * math.prod(self.dimensions.values())

    @property
    def padded(self) -> bool:
        """Whether it is a list of varying length, most of which may be fill."""
        return bool(self.dimensions.keys() & {"crossing", "point", "special", "interval", "peak"})

    @property
    def fill(self) -> Any:
        """What it holds where there is no answer."""
        if self.codes is Status:
            return int(Status.PENDING)
        return {"f": np.nan, "c": complex(np.nan, np.nan), "i": -1, "b": False}[
            np.dtype(self.dtype).kind
        ]

    @property
    def attributes(self) -> dict[str, Any]:
        """Its attributes, in the CF convention."""
        if self.codes is None:
            return {"long_name": self.meaning}
        return {
            "long_name": self.meaning,
            "flag_values": [int(code) for code in self.codes],
            "flag_meanings": " ".join(code.name.lower() for code in self.codes),
        }


STATUS = Variable("whether the point has a checked answer", "int8", codes=Status)


class Task(ABC):
    """One question, asked at every point. The constructor refuses what it cannot answer."""

    Settings: ClassVar[type]

    def __init__(self, problem: Problem, settings: Any) -> None:
        self.problem, self.settings = problem, settings
        self.system = problem.model.system
        self.long_axis: int | None = None  # one that the task would rather have whole in a block

    def check(self) -> None:
        """Refuses parameter values that no task can use."""
        self.problem.check()

    def identity(self) -> dict[str, Any]:
        """The settings, as a store records them."""
        return asdict(self.settings)

    @abstractmethod
    def variables(self) -> dict[str, Variable]:
        """The results, apart from `status`."""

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

        It must give the same bits each time.
        """
