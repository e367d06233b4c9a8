"""What `floquet` says of each point."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import put
from ddesweep.kernels.compiled.cycles.scheme import Orbit
from ddesweep.kernels.host.cycles.checking import Checked, check_orbit, remeshed
from ddesweep.kernels.host.cycles.comparing import Multipliers
from ddesweep.kernels.host.cycles.profiles import extremes, samples
from ddesweep.kernels.host.cycles.routes import Setting
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Status


class Answers(NamedTuple):
    """Arrays end in [points]. `status` holds a `Reason` wherever no check has passed."""

    multipliers: np.ndarray
    n_unstable: np.ndarray
    period: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    profile_time: np.ndarray
    profile: np.ndarray
    status: np.ndarray

    @classmethod
    def unknown(cls, wanted: int, states: int, samples: int, points: int) -> "Answers":
        """With `wanted` multipliers and that many `samples` of each profile."""
        shapes = ((), (states,), (states,), (samples,), (samples, states))
        return cls(
            np.full((wanted, points), complex(np.nan, np.nan)),
            np.full(points, -1),
            *(np.full((*shape, points), np.nan) for shape in shapes),  # type: ignore[call-arg]
            np.full(points, Reason.CYCLE_NOT_CONVERGED),
        )

    def record(
        self, points: np.ndarray, orbit: Orbit, found: Multipliers, constant: bool = False
    ) -> None:
        """Checked orbits at the chosen points."""
        if not len(points):
            return
        self.multipliers[:, points] = found.listed(len(self.multipliers))
        self.n_unstable[points], self.period[points] = found.n_unstable, orbit.period
        low, high = (orbit.values[:, 0, 0],) * 2 if constant else extremes(orbit)
        self.minimum[:, points], self.maximum[:, points] = low, high
        if len(self.profile):
            put((self.profile_time, self.profile), points, samples(orbit, len(self.profile)))
        self.status[points] = Status.OK

    def solve_alone(self, setting: Setting, point: int, guess: Orbit) -> None:
        """One point from a good `guess`, with sparse matrices."""
        found: Checked | int = Reason.MESH_LIMIT
        if meshed := remeshed(setting.system, guess):
            found = check_orbit(setting.system, setting.forced, meshed, len(self.multipliers))
        if isinstance(found, Checked):
            self.record(np.array([point]), found.solved.orbit, found.multipliers)
        else:
            self.status[point] = found
