"""Tells the attractors that many starts have reached from one another."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.host.attractors.fates import Fates
from ddesweep.kernels.host.attractors.legs import Leg
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.model.system import System
from ddesweep.kernels.status import Evidence, Regime, Status

_SAME = 1e-4  # of the period and of a drift
_SAME_EXTREMES = 3e-4  # of a state's range on a cycle. Each cycle's are good to a third of this
_SOLVED = 1e-11  # of its size: the error in a solved equilibrium
_NOISE = 30  # times the tolerance, and a state's size: the error in any other level
_STILL_TO_COME = 10  # times what a level has moved in the last half of a leg
_AT_ZERO = 1e-6  # of a state's largest size: a level under this may be one that is dying out
# Chaos and tori show their ranges and means only roughly. These are shares of the range.
_SAME_RANGE, _SAME_MEAN = {Regime.CHAOTIC: 0.35, Regime.QUASI_PERIODIC: 0.05}, 0.15


class Census(NamedTuple):
    """At one point."""

    firsts: list[int]  # for each attractor, a start that reached it
    shares: list[float]


def angle_states(system: System, state: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """[n]: those to which the equations let 2π be added, by a trial near `state` [n, 1]."""
    size, random = len(state), np.random.default_rng(0)
    slots = np.where(state != 0, state, 1.0) * random.uniform(
        0.5, 1.5, (len(system.delays) + 1, size, 1)
    )
    shifts = np.hstack([np.zeros((size, 1)), 2 * np.pi * np.eye(size), np.eye(size)])
    lanes = np.zeros(shifts.shape[1])
    rates = np.stack(
        np.broadcast_arrays(
            *system.rates(np, slots + shifts, parameters + lanes, 0.37 + lanes), lanes
        )[:-1]
    )
    turned, moved = np.split(np.abs(rates[:, 1:] - rates[:, :1]), 2, axis=1)
    return np.all(turned <= 1e-9 * moved + 1e-13 * np.abs(rates[:, :1]), axis=0) & np.all(
        np.abs(slots) < 1e6, axis=(0, 2)
    )


def blur_of(fates: Fates, leg: Leg, ended: Flight) -> np.ndarray:
    """[n, solutions]: how far each state's level may be from the attractor's, if this `leg` gave the verdict."""
    is_solved = (fates.evidence == Evidence.CHECKED) & (fates.regime != Regime.PERIODIC)
    middles = [leg.low[half].min(axis=0) + leg.high[half].max(axis=0) for half in np.s_[:2, 2:]]
    moved = np.where(fates.regime == Regime.PERIODIC, np.abs(middles[1] - middles[0]) / 2, 0.0)
    moved = np.where(fates.regime == Regime.EQUILIBRIUM, leg.high[-1] - leg.low[-1], moved)
    noise = _NOISE * ended.controls.rtol
    # A level that hardly moves has not used the error that its offset allows.
    seen = _STILL_TO_COME * (leg.high.max(axis=0) - leg.low.min(axis=0))
    watched = np.clip(seen, noise * leg.scale(leg.size), noise * leg.size) + _STILL_TO_COME * moved
    watched += np.where(leg.size < _AT_ZERO * leg.largest, leg.size, 0.0)
    return np.where(is_solved, _SOLVED * np.maximum(np.abs(fates.mean), leg.size), watched)


def census(fates: Fates, angles: np.ndarray) -> Census:
    """Group one point's starts by their attractors, largest basin first.

    A start that lacks a species counts only if one that has them all comes to the same.
    """
    is_decided = (fates.status == Status.OK) & (fates.regime != Regime.UNDECIDED)
    is_decided &= ~((fates.regime == Regime.EQUILIBRIUM) & (fates.lyapunov > 0))
    groups = []
    while len(left := np.flatnonzero(is_decided)):
        members = left[_are_alike(take(fates, left), angles)]
        is_decided[members] = False
        if not fates.has_absent[members].all():
            # The start that stands for the rest is one that was checked, if any was.
            groups.append(members[np.argsort(-fates.evidence[members], kind="stable")])
    groups.sort(key=lambda members: -len(members))
    return Census(
        [int(each[0]) for each in groups], [len(each) / len(is_decided) for each in groups]
    )


def _are_alike(fates: Fates, angles: np.ndarray) -> np.ndarray:
    """[starts]: whether each has the first one's attractor."""
    regime, values = Regime(fates.regime[0]), np.stack([fates.minimum, fates.maximum, fates.mean])
    turns = 2 * np.pi * np.round((fates.mean - fates.mean[:, :1]) / (2 * np.pi))
    gaps = np.abs(values - values[..., :1] - np.where(angles[:, None], turns, 0.0))
    ranges = np.fmax(fates.maximum - fates.minimum, (fates.maximum - fates.minimum)[:, :1])
    slack = fates.blur + fates.blur[:, :1] + _SAME_EXTREMES * ranges
    slack = np.where(angles[:, None], np.maximum(slack, _SAME), slack)
    rates = np.abs(fates.drift - fates.drift[:, :1]) / np.abs(fates.drift[:, :1]).max().clip(1e-300)
    if regime in _SAME_RANGE:
        slack = (
            slack
            + ranges
            * np.array([_SAME_RANGE[regime]] * 2 + [min(_SAME_MEAN, _SAME_RANGE[regime])])[
                :, None, None
            ]
        )
        # A phase wanders at random there.
        gaps[:, angles] = rates[angles] = 0
    differs = np.any(gaps > slack, axis=(0, 1)) | (
        np.abs(fates.period / fates.period[0] - 1) > _SAME
    )
    differs |= np.any(rates > _SAME_RANGE.get(regime, _SAME), axis=0)
    return (fates.regime == regime) & ~differs
