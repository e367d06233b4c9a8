"""When a solution had come to its equilibrium or its cycle."""

import numpy as np

from ddesweep.kernels.host.attractors.fates import Fates
from ddesweep.kernels.host.attractors.legs import Leg
from ddesweep.kernels.status import Regime

_NEAR = 0.01  # of all the range that a state has covered


class Trail:
    """Each solution's ranges in the quarters of all its legs."""

    def __init__(self) -> None:
        self.legs: list[tuple[np.ndarray, Leg]] = []

    def add(self, which: np.ndarray, leg: Leg) -> None:
        """For the solutions with those numbers."""
        self.legs.append((which, leg))

    def time(self, fates: Fates) -> None:
        """Sets `settling_time` to the end of the last quarter whose range was not the attractor's."""
        lowest, highest = fates.minimum.copy(), fates.maximum.copy()
        for which, leg in self.legs:
            lowest[:, which] = np.minimum(lowest[:, which], leg.low.min(axis=0))
            highest[:, which] = np.maximum(highest[:, which], leg.high.max(axis=0))
        near = _NEAR * (highest - lowest) + 1e-9 * np.abs(highest) + 1e-300
        times = np.zeros(len(fates.regime))
        for which, leg in self.legs:
            gaps = np.stack([fates.minimum[:, which] - leg.low, leg.high - fates.maximum[:, which]])
            # A quarter that is shorter than the period cannot show the whole range.
            gaps = np.where(leg.length > 4 * fates.period[which], np.abs(gaps), gaps)
            gaps = np.where(np.isfinite(gaps), gaps / near[:, which], 0.0).max(axis=(0, 2))
            ends = leg.began + leg.length * np.minimum(
                np.arange(1, 5)[:, None] / np.isfinite(leg.low[:, 0]).sum(axis=0), 1
            )
            # One that was finished early is still on its way, at the rate of its root.
            rate = np.where(fates.lyapunov[which] < 0, -fates.lyapunov[which], np.inf)
            ends[-1] = np.maximum(ends[-1], ends[-2] + np.log(gaps[-1].clip(1)) / rate)
            own = np.where(gaps > 1, ends, 0.0).max(axis=0)
            is_blind = leg.length <= 4 * fates.period[which]
            least = (times[which] == 0) * np.where(is_blind, ends[-1], ends[0])
            times[which] = np.maximum(
                np.where(own > 0, own, np.minimum(times[which], leg.began)), least
            )
        has_range = np.isin(fates.regime, (Regime.EQUILIBRIUM, Regime.PERIODIC))
        fates.settling_time[has_range] = times[has_range]
