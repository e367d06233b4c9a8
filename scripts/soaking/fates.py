"""Compares a verdict of `task=attractors` with that of a long plain run, for the benchmarks."""

import numpy as np
import xarray as xr

from ddesweep.kernels.status import Regime


def disagreement(fate: xr.Dataset, plain: xr.Dataset, period_error: float = 3e-5) -> str:
    """Between one point of `attractors` and the same of `simulate`. Empty if either has no verdict."""
    ours, theirs = Regime(int(fate.regime)), Regime(int(plain.regime))
    if Regime.UNDECIDED in (ours, theirs):
        return ""
    if ours != theirs:
        return f"it is {ours.name}, but a long run is {theirs.name}"
    if ours == Regime.PERIODIC and abs(fate.period / plain.period - 1) > period_error:
        return f"the period is {float(fate.period)}, but {float(plain.period)} in a long run"
    size = np.maximum(abs(plain.minimum), abs(plain.maximum))
    gaps = np.maximum(abs(fate.minimum - plain.minimum), abs(fate.maximum - plain.maximum))
    allowed = {Regime.CHAOTIC: np.inf, Regime.QUASI_PERIODIC: 0.1}.get(ours, 3e-3)
    if np.any((gaps > allowed * size) & (fate.maximum != 0)):
        return f"its ranges are out by {gaps.values} against a long run"
    return ""
