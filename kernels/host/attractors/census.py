"""Tells the attractors that many starts have reached from one another."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.host.attractors.fates import Fates
from ddesweep.kernels.model.system import System
from ddesweep.kernels.status import Regime, Status

_SAME = 1e-4  # of the period, and of a state's size
# Chaos and tori show their ranges and means only roughly. These are shares of the range.
_SAME_RANGE, _SAME_MEAN = {Regime.CHAOTIC: 0.35, Regime.QUASI_PERIODIC: 0.05}, 0.15


class Census(NamedTuple):
    """At one point."""

    firsts: list[int]  # for each attractor, the first start that reached it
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


def census(fates: Fates, angles: np.ndarray, floor: np.ndarray) -> Census:
    """Of one point's starts, largest basin first. Differences under `floor` [n] are none.

    A start that lacks a species counts only if one that has them all comes to the same.
    """
    is_decided = (fates.status == Status.OK) & (fates.regime != Regime.UNDECIDED)
    is_decided &= ~((fates.regime == Regime.EQUILIBRIUM) & (fates.lyapunov > 0))
    groups = []
    while len(left := np.flatnonzero(is_decided)):
        members = left[_are_alike(take(fates, left), angles, floor)]
        is_decided[members] = False
        if not fates.has_absent[members].all():
            groups.append(members)
    groups.sort(key=lambda members: -len(members))
    return Census(
        [int(each[0]) for each in groups], [len(each) / len(is_decided) for each in groups]
    )


def _are_alike(fates: Fates, angles: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """[starts]: whether each has the first one's attractor."""
    regime, values = Regime(fates.regime[0]), np.stack([fates.minimum, fates.maximum, fates.mean])
    turns = 2 * np.pi * np.round((fates.mean - fates.mean[:, :1]) / (2 * np.pi))
    gaps = np.abs(values - values[..., :1] - np.where(angles[:, None], turns, 0.0))
    ranges = np.fmax(fates.maximum - fates.minimum, (fates.maximum - fates.minimum)[:, :1])
    slack = (
        _SAME * np.where(angles[:, None], 1.0, np.abs(values[..., :1]).max(axis=0)) + floor[:, None]
    )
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
