"""Which check a point failed, and what the user can do about it.

Inside the kernels a point has one code, in an array called `status`. It is a `Status` where that
says all there is to say, and otherwise a `Reason`, which refines one. The first reasons have the
numbers of the statuses, so the two never clash. The worker stores the code as `reason`, and
`status_of` it as `status`.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from ddesweep.kernels.reasons import attractors, cycles, equilibria, general, integration
from ddesweep.kernels.status import REMEDIES, Status

_REFINEMENTS = (
    general.REASONS | equilibria.REASONS | cycles.REASONS | integration.REASONS | attractors.REASONS
)
_RENAMED = {Status.OK: "NONE", Status.UNRESOLVED: "UNSPECIFIED"}
_ALL = {
    _RENAMED.get(status, status.name): (status, REMEDIES.get(status, "")) for status in Status
} | _REFINEMENTS

Reason: Any = IntEnum("Reason", list(_ALL), start=0)  # type: ignore[misc]
_STATUSES = np.array([status for status, _ in _ALL.values()], np.int8)


def status_of(codes: Any) -> Any:
    """The `Status` that each code, of either kind, stands for."""
    return _STATUSES[codes]


def remedy_for(code: int, task: str) -> str:
    """What went wrong at a point with this code in a run of `task`, and what to try."""
    return _ALL[Reason(code).name][1].replace("{task}", task)
