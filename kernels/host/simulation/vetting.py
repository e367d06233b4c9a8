"""Takes back the regimes that one window of `simulate` suggests, but that the equations do not let last."""

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.integration.types import Controls, Motion
from ddesweep.kernels.host.simulation.cycles import REPEAT
from ddesweep.kernels.host.simulation.drifting import trends_of
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.host.simulation.lasting import (
    forcing_of,
    is_premature,
    is_unmoved,
    locked_periods,
)
from ddesweep.kernels.host.simulation.regimes import Verdict, WindowStatistics
from ddesweep.kernels.model.system import System
from ddesweep.kernels.status import Regime

# As for the last quarter: of a state's largest size, and of its earlier range.
_QUIET, _DECAYED = 1e-3, 0.1
_NOISE = 30  # times rtol
_GONE = 1e-7  # of a state's largest size: what is left of it then has no say in the regime
# The forcing is compared with its effect this many ranges away. An equilibrium within ten of them passes.
_RANGES_AWAY, _UNMOVED = 1e3, 0.01
_PHASES = (np.arange(257) + np.random.default_rng(0).random(257)) / 257


def passed_bound_early(
    system: System, controls: Controls, parameters: np.ndarray, motion: Motion
) -> np.ndarray:
    """[points]: whether the default bound was passed within one period of the forcing, and so proves nothing."""
    return is_premature(motion, forcing_of(system, parameters).slowest) & (controls.growth > 0)


def keep_lasting(
    system: System, ended: Flight, evidence: WindowStatistics, verdict: Verdict
) -> Verdict:
    """The `verdict`, but undecided where the window misses part of the forcing, or a state creeps on."""
    parameters, controls, regime = ended.inputs.parameters, ended.controls, verdict.regime
    heights = np.maximum(np.abs(evidence.low), np.abs(evidence.high)).max(axis=0)
    is_gone = (heights <= _GONE * evidence.largest) & (np.abs(evidence.final) < heights)
    moves = ~np.isin(regime, (Regime.UNDECIDED, Regime.EQUILIBRIUM))
    fails = trends_of(system, ended, is_gone | ~moves)[1]
    if (forcing := forcing_of(system, parameters)).slowest.any():
        seasons = (controls.t_end - controls.transient) / forcing.slowest
        fails |= seasons < np.where(regime == Regime.PERIODIC, 0, 1 + moves)
        if len(cycles := np.flatnonzero(regime == Regime.PERIODIC)):
            around = np.stack([evidence.low.min(axis=0), evidence.high.max(axis=0)])
            seen = take((parameters, forcing, around, controls.transient, verdict.period), cycles)
            fails[cycles] |= np.isnan(locked_periods(system, *seen, REPEAT))
        rests = (regime == Regime.EQUILIBRIUM) & (forcing.slowest > 0) & ~fails
        fails |= rests & ~_is_quiet_in_all_seasons(evidence, seasons, controls.rtol)
        for point in np.flatnonzero(rests & ~fails):
            here = take((parameters, controls, evidence, forcing.slowest), [point])
            fails[point] = not _is_left_alone(system, *here)
    return verdict._replace(
        regime=np.where(fails, Regime.UNDECIDED, regime),
        period=np.where(fails, np.nan, verdict.period),
        peaks_per_period=np.where(fails, -1, verdict.peaks_per_period),
    )


def _is_quiet_in_all_seasons(
    evidence: WindowStatistics, seasons: np.ndarray, rtol: np.ndarray
) -> np.ndarray:
    """[points]: whether every state is at rest over a whole period of the forcing, of which the window has `seasons`."""
    low, high = evidence.low, evidence.high
    early, late, whole = (
        high[part].max(axis=0) - low[part].min(axis=0) for part in np.s_[:2, 2:, :]
    )
    span = np.where(seasons >= 2, late, whole)
    # With under two periods the halves are in different seasons, and only the exponent shows the trend.
    stretch = evidence.stretch[:, 0] if evidence.stretch.shape[1] else np.nan + np.zeros((3, 1))
    decays = np.where(seasons >= 2, late <= _DECAYED * early, stretch.max(axis=0) < -1)
    is_quiet = (span <= _QUIET * evidence.largest) & decays
    is_quiet |= span <= _NOISE * rtol * np.abs(evidence.final)
    # From four periods on, the last quarter has already shown all this, unless a tiny state is growing.
    grows = np.all(np.diff(high - low, axis=0) > 0, axis=0) & (_DECAYED * late > early)
    return np.all(is_quiet | (seasons >= 4) & ~grows, axis=0)


def _is_left_alone(
    system: System,
    parameters: np.ndarray,
    controls: Controls,
    evidence: WindowStatistics,
    season: np.ndarray,
) -> bool:
    """Whether the forcing leaves one point's final state alone. Otherwise it oscillates, however little."""
    state = evidence.final
    late = evidence.high[2:].max(axis=0) - evidence.low[2:].min(axis=0)
    away = _RANGES_AWAY * (late + 1e-12 * evidence.largest)
    nearby = state + away * (1.5 + np.cos(2.4 * np.arange(len(state))))[:, None]
    times = controls.t_end - season * _PHASES
    return is_unmoved(system, state, nearby, parameters, times, _UNMOVED)
