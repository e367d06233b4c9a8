"""A family's narrow features, at which a search must sample it."""

import numpy as np

from ddesweep.kernels.compiled.derivatives import Ties
from ddesweep.kernels.host.switching.family import Family
from ddesweep.kernels.host.switching.plane import Plane, UnresolvedError
from ddesweep.kernels.model.enclosures import Enclosure
from ddesweep.kernels.model.features import Features, find_features
from ddesweep.kernels.model.functions import JUMPS, KINKS
from ddesweep.kernels.model.isolated_peaks import find_isolated_peaks
from ddesweep.kernels.model.terms import Terms
from ddesweep.kernels.reasons import Reason

_SCOUTS = np.linspace(0.0213, 0.9791, 7)  # lines each way, on which features are first sought
_ALIGNED = 3  # of those: a feature that is at one place on so many runs along the other axis
_SWITCHES = KINKS | JUMPS | {"table"}
_WIDER = 1e3  # times an interval: a smooth change grows with it, and a jump does not


def terms_of(family: Family, with_states: bool) -> Terms:
    """The terms that the family's free parameters move. Pure delays move no equilibrium."""
    moves_states = with_states and family.slopes is None
    return Terms.moved_by(family.system, family.ties, family.free, moves_states)


def may_switch(family: Family) -> bool:
    """Whether the equations may have a kink or a jump that the free parameters can pass."""
    terms = terms_of(family, with_states=True)
    return terms.is_sampled or any(node.function in _SWITCHES for node in terms.nodes)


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


def features_on_lines(
    plane: Plane, along: np.ndarray, level: np.ndarray, ticks: np.ndarray
) -> Features:
    """Find the places that `ticks` lack, on lines that run `along` one parameter at a `level` of the other."""
    family, terms = plane.family, terms_of(plane.family, with_states=True)

    def inputs(lines: np.ndarray, places: np.ndarray) -> np.ndarray:
        place = np.where(along[lines] == [[0], [1]], places, level[lines])
        if not terms.reads_states:
            return family.parameters(np.full(len(lines), plane.lane), plane.values(place))
        sample = plane.at(place)
        return np.vstack([sample.parameters, sample.state])

    features = find_features(terms, inputs, ticks[:, None] + 0 * level)
    if not features.is_complete.all():
        raise UnresolvedError(Reason.TOO_MANY_FEATURES)
    return features


def aligned_features(plane: Plane, ticks: np.ndarray) -> list[np.ndarray]:
    """For each parameter, the places of the features that do not move with the other."""
    along = np.repeat([0, 1], len(_SCOUTS))
    lines, places, _ = features_on_lines(plane, along, np.tile(_SCOUTS, 2), ticks)
    tallies = (np.unique(places[along[lines] == axis], return_counts=True) for axis in (0, 1))
    return [place[count >= _ALIGNED] for place, count in tallies]


def isolated_peaks_in(plane: Plane, ticks: np.ndarray) -> np.ndarray:
    """[2, spots]: the places of peaks that are narrow in both parameters, in a plane that is still even."""
    family = plane.family
    first, second = (
        Terms.moved_by(family.system, _ties_to(family, name), [name], with_states=False).nodes
        for name in family.free
    )
    both = Terms(family.system, family.ties, [node for node in first if node in second])

    def parameters(place: np.ndarray) -> np.ndarray:
        return family.parameters(np.full(place.shape[1], plane.lane), plane.values(place))

    return find_isolated_peaks(both, parameters, ticks)


def _ties_to(family: Family, name: str) -> Ties:
    """The ties that follow one of the free parameters."""
    moving = {name}
    for tied, node in family.ties:
        moving |= {tied} if node.names() & moving else set()
    return tuple(tie for tie in family.ties if tie[0] in moving)
