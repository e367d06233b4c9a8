"""Carries a periodic solution from the points that have it to their neighbours, and so round any gap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.cycles.scheme import Orbit
from ddesweep.kernels.host.cycles.batches import by_mesh_size, corrected_together
from ddesweep.kernels.host.cycles.routes import Setting, corrected_alone, follow
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Status


class Known(NamedTuple):
    """Orbits of one lane each, and where on the grid they are."""

    places: np.ndarray  # [orbits, axes]
    orbits: list[Orbit]


def reached(
    setting: Setting, starts: Sequence[Orbit], targets: np.ndarray, together: bool = False
) -> list[Orbit | int]:
    """Each of `starts` at its own `targets` [p, starts], or the `Reason` why it does not get there."""
    results: list[Orbit | int] = [Reason.CYCLE_NOT_CONVERGED] * len(starts)
    for chosen, start in by_mesh_size(starts) if together else ():
        orbits, status = follow(setting, corrected_together, start, targets[:, chosen])
        for lane, i in enumerate(chosen):
            results[i] = Reason(status[lane]) or take(orbits, slice(lane, lane + 1))
    for i in (i for i, result in enumerate(results) if result is Reason.CYCLE_NOT_CONVERGED):
        orbit, status = follow(setting, corrected_alone, starts[i], targets[:, [i]])
        results[i] = Reason(status[0]) or orbit
    return results


class Spread:
    """Over the points at `places` [points, axes], with `parameters` [p, points]."""

    def __init__(
        self, setting: Setting, places: np.ndarray, parameters: np.ndarray, together: bool = False
    ) -> None:
        self.setting, self.places, self.parameters, self.together = (
            setting,
            places,
            parameters,
            together,
        )
        self.orbits: dict[int, Orbit] = {}
        self.status = np.full(len(places), Status.PENDING)
        self._tried: set[tuple[int, int]] = set()

    @property
    def known(self) -> Known:
        """The points that have been reached."""
        return Known(self.places[list(self.orbits)], list(self.orbits.values()))

    def attempt(self, points: Sequence[int], starts: Sequence[Orbit]) -> None:
        """From one start for each point. A solution that was seen to end outweighs a failure."""
        for point, result in zip(
            points,
            reached(self.setting, starts, self.parameters[:, points], self.together),
            strict=True,
        ):
            if isinstance(result, Orbit):
                self.orbits[point], self.status[point] = result, Status.OK
            elif self.status[point] != Status.NO_CYCLE:
                self.status[point] = result

    def from_nearest(self, known: Known, reach: float, rank: int = 1) -> bool:
        """Tries each point from the `rank`-th nearest of `known` within `reach`, once. Returns whether any was tried."""
        waiting = np.flatnonzero(self.status != Status.OK)
        if not len(waiting) or not known.orbits:
            return False
        _, nearest = KDTree(known.places).query(
            self.places[waiting], [rank], distance_upper_bound=reach
        )
        pairs = [
            (point, known.orbits[source])
            for point, source in zip(waiting.tolist(), nearest[:, 0], strict=True)
            if source < len(known.orbits) and (point, id(known.orbits[source])) not in self._tried
        ]
        self._tried |= {(point, id(orbit)) for point, orbit in pairs}
        if pairs:
            self.attempt(*map(list, zip(*pairs, strict=True)))
        return bool(pairs)

    def flood(self, reach: float, ranks: int) -> None:
        """Until each point that is left has been tried from its `ranks` nearest neighbours."""
        while any(self.from_nearest(self.known, reach, rank + 1) for rank in range(ranks)):
            pass
