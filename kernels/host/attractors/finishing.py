"""Finishes a cycle by Newton's method on its collocation equations, and checks it by its multipliers."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.host.attractors.fates import Question
from ddesweep.kernels.host.cycles.anchors import from_samples
from ddesweep.kernels.host.cycles.checking import checked, remeshed
from ddesweep.kernels.host.cycles.profiles import as_states, extremes, quadrature
from ddesweep.kernels.host.cycles.routes import Setting


class Cycle(NamedTuple):
    """One that two degrees of collocation agree on."""

    period: float
    extent: tuple[np.ndarray, ...]  # [n, 1]: the minimum, the maximum and the mean
    rate: float  # of the slowest disturbance, other than a shift in time


def cycle_near(
    question: Question, samples: np.ndarray, period: float, parameters: np.ndarray
) -> Cycle | None:
    """Beside `samples` [n, k], which are evenly spread over a `period`, with both its ends."""
    system = question.setup.system
    forcing = None if system.is_autonomous else question.period
    setting = Setting(system, forcing, (), question.setup.positive)
    orbit = from_samples(setting, samples, period, parameters)
    meshed = orbit and remeshed(system, orbit)
    if not (found := meshed and checked(system, setting.forced, meshed, 1, required=0)):
        return None
    orbit, largest = found.solved.orbit, np.abs(found.multipliers.values).max(initial=1e-300)
    mean = (as_states(orbit, orbit.values) * quadrature(orbit)).sum(axis=(1, 2))
    period = float(orbit.period[0])
    return Cycle(period, (*extremes(orbit), mean), float(np.log(largest)) / period)
