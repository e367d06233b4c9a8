"""Decides that a solution repeats with a forcing whose period holds too many returns for a pattern.

Several frequencies can have a very long common period. The stroboscopic map over that period then
stands in for the returns: the solution is periodic if that map contracts, and leaves it where it was.
"""

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.host.attractors.fates import Fates, Question
from ddesweep.kernels.host.attractors.legs import Leg
from ddesweep.kernels.host.attractors.returns import MOST_RETURNS, Returns
from ddesweep.kernels.host.simulation.cycles import spread
from ddesweep.kernels.host.simulation.lasting import least_periods
from ddesweep.kernels.status import Regime

# The exponent times the period, at which the map forgets any transient in one step.
_CONTRACTS = -20
_BUDGETS = 10  # the most that one period may take
_SAME = 1e-4  # of each state's range: the accuracy that the manual gives a cycle's extremes


def judge_following(
    question: Question,
    parameters: np.ndarray,
    leg: Leg,
    origins: np.ndarray,
    returns: Returns,
    has_stretched: np.ndarray,
    fates: Fates,
) -> np.ndarray:
    """Judge the legs that lasted for one period of the forcing, from the `origins` [n + 1, solutions].

    Those that `has_stretched` names have looked chaotic, and are not tried until an exponent says otherwise.

    Returns:
        The period [solutions] that the next leg should last for, and NaN where it has no such aim.
    """
    turn, rate = spread(returns.times) / (returns.number - 1), leg.stretch[0, 0] / leg.length
    periods = leg.forcing.period
    is_long = (
        fates.is_open
        & leg.is_whole
        & (periods > MOST_RETURNS / 2 * turn)
        & (periods < _BUDGETS * question.budget * turn)
    )
    is_long &= ~leg.is_running.any(axis=0) & ~leg.has_stopped & (returns.number > MOST_RETURNS / 4)
    contracts = (rate + leg.bias / leg.length) * periods < _CONTRACTS
    is_long &= contracts | np.isnan(rate) & ~has_stretched
    periods = np.where(is_long, periods, np.nan)
    if len(lanes := np.flatnonzero(is_long)):
        seen = take((parameters, leg.forcing, leg.around, leg.began), lanes)
        periods[lanes] = least_periods(question.setup.system, *seen)
    low, high, _ = extent = leg.extent(4)
    is_same = (np.abs(leg.final - origins[:-1]) <= _SAME * (high - low)) | leg.is_gone
    is_same |= high - low <= _SAME**2 * leg.scale(leg.size)
    is_one_period = (leg.began == origins[-1]) & (np.abs(leg.length / periods - 1) < 1e-9)
    done = is_one_period & contracts & is_same.all(axis=0) & (periods >= leg.longest)
    fates.record(done, Regime.PERIODIC, *take((extent, rate, periods), done))
    return np.where(is_one_period & ~done & (leg.began > 4 * periods), np.nan, periods)
