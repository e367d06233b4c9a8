"""A family's narrow features, at which a search must sample it."""

import numpy as np

from ddesweep.kernels.host.switching.family import Family
from ddesweep.kernels.model.enclosures import Enclosure
from ddesweep.kernels.model.features import Features, find_features
from ddesweep.kernels.model.terms import Terms

_WIDER = 1e3  # times an interval: a smooth change grows with it, and a jump does not


def terms_of(family: Family, with_states: bool) -> Terms:
    """The terms that the family's free parameters move. Pure delays move no equilibrium."""
    moves_states = with_states and family.slopes is None
    return Terms.moved_by(family.system, family.ties, family.free, moves_states)


def features_along(
    family: Family, lanes: np.ndarray, grid: np.ndarray, *, with_states: bool
) -> Features:
    """Find the values of one free parameter that `grid` [samples, lanes] lacks to show all features.

    Without states, no equilibrium is solved, and only terms in the parameters alone are watched.
    """

    def inputs(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not with_states:
            return family.parameters(lanes[columns], values[None])
        sample = family.at(lanes[columns], values[None])
        return np.vstack([sample.parameters, sample.state])

    return find_features(terms_of(family, with_states), inputs, grid)


def jumps_between(family: Family, lanes: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """[points]: whether the equations jump between two close values `sides` [2, points] of the parameter."""
    found, terms = np.zeros(len(lanes), bool), terms_of(family, with_states=False)
    if len(lanes) and terms.nodes:
        low, high = (family.parameters(lanes, side[None]) for side in sides)
        box = Enclosure.linear(np.stack([(low + high) / 2, low, high]), (high - low)[None] / 2)
        for term in terms.enclose(box):
            found |= np.any(term.value.switches & np.isinf(term.value.slopes[1][0]), axis=0)
    if len(lanes) and family.system.is_opaque:
        step = np.diff(sides, axis=0) * _WIDER
        near, far = (
            np.abs(np.subtract(*(family.at(lanes, side[None]).matrices for side in pair)))
            for pair in (sides, sides + np.vstack([-step, step]))
        )
        found |= near.sum(axis=(0, 1, 2)) > 0.5 * far.sum(axis=(0, 1, 2))
    return found
