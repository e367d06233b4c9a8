"""Follows a branch of equilibria from its anchor to any parameters."""

import numpy as np

from ddesweep.kernels.batching.lanes import parts, put, take
from ddesweep.kernels.errors import SpotCheckError
from ddesweep.kernels.host.equilibria.anchor import Branch
from ddesweep.kernels.host.equilibria.newton import corrected, is_on_one_sheet, local, settled
from ddesweep.kernels.host.equilibria.route import Equilibria, Route
from ddesweep.kernels.reasons import status_of
from ddesweep.kernels.status import Status

_LANES = 8192
_WORTH_INTERPOLATING = 1024
_POST_SPACING = 48
_SPOTS = np.array([0.17, 0.53, 0.89])  # how far along the lanes those are that are spot-checked
_SAME_STATE = 1e-6  # of its size: more than rounding leaves of an ill-conditioned equilibrium


def follow(
    branch: Branch, parameters: np.ndarray, at_pole: int = Status.NO_EQUILIBRIUM
) -> Equilibria:
    """The branch at `parameters` [p, lanes]. A lane where it is infinite gets the status `at_pole`."""
    lanes = parameters.shape[1]
    result = Equilibria(
        np.full((len(branch.state), lanes), np.nan), np.full(lanes, Status.PENDING, np.int8)
    )
    if branch.by_formula:
        guess = branch.system.values(np, branch.guess, parameters)
        exact = local(branch.system, guess, parameters).solved
        result.state[:, exact], result.status[exact] = guess[:, exact], Status.OK
    elif branch.system.is_affine:  # there is no other branch to stray onto
        state, near, _ = corrected(
            branch.system, np.repeat(branch.state, lanes, axis=1), parameters
        )
        sharp = near.solved & np.all(
            (near.blur(state) <= 1e-3 * np.abs(state)) | (state == 0), axis=0
        )
        result.state[:, sharp], result.status[sharp] = state[:, sharp], Status.OK
    elif lanes > _WORTH_INTERPOLATING:
        _fill_from_neighbours(branch, parameters, result, at_pole)
    pending = np.flatnonzero(result.status == Status.PENDING)
    for part in parts(pending, _LANES):
        first = Route(branch, parameters[:, part], geometric=True)
        put(result, part, first.follow(at_pole))
        # One route can leave the region where the branch exists while another stays inside.
        status = status_of(result.status[part])
        again = part[(status == Status.UNRESOLVED) | ((status != Status.OK) & first.is_curved())]
        if len(again):
            second = Route(branch, parameters[:, again], geometric=False).follow(at_pole)
            reached = second.status == Status.OK
            put(result, again[reached], take(second, reached))
    negative = np.flatnonzero(np.any(result.state[: branch.system.own_states] < 0, axis=0))
    if branch.positive and len(negative):
        state = result.state[:, negative]
        blur = local(branch.system, state, parameters[:, negative]).blur(state)
        # On a line of equilibria the blur is boundless, and zero would be another of them.
        blur = np.fmin(blur, np.where(branch.state != 0, 1e-7 * np.abs(branch.state), np.inf))
        truly = np.any(state < -blur, axis=0)
        truly |= ~local(branch.system, np.maximum(state, 0.0), parameters[:, negative]).solved
        result.status[negative[truly]] = Status.NO_EQUILIBRIUM
        result.state[:, negative] = np.where(truly, np.nan, np.maximum(state, 0.0))
    return result


def _fill_from_neighbours(
    branch: Branch, parameters: np.ndarray, result: Equilibria, at_pole: int
) -> None:
    """Follows a few lanes. One that lies on a short, nearly straight stretch of the branch between two
    of those needs only Newton's method, and gets the state that its own path would have.

    A few lanes are reached both ways, and `SpotCheckError` is raised if they get two equilibria.
    """
    count = parameters.shape[1]
    moving = np.flatnonzero(np.ptp(parameters, axis=1) > 0)
    steps = np.diff(parameters[moving], axis=1) != 0
    row_ends = np.flatnonzero(np.any(steps[:, 1:] != steps[:, :-1], axis=0)) + 1
    posts = np.unique(np.concatenate([np.arange(0, count, _POST_SPACING), row_ends, [count - 1]]))
    if not len(moving) or len(posts) > count // 2:
        return
    spots = np.setdiff1d((_SPOTS * count).astype(int), posts)
    followed = follow(branch, take(parameters, np.append(posts, spots)), at_pole)
    put(result, posts, take(followed, slice(len(posts))))
    at, ends = take((parameters, result.state), posts)
    behind = np.roll(ends, 1, axis=1)
    # Posts on two sheets are close in size if the state has an offset.
    is_joined = is_on_one_sheet(branch.system, ends, at, local(branch.system, ends, at), behind)
    variation = np.fmax.reduce(ends, axis=1) - np.fmin.reduce(ends, axis=1)
    sizes = np.fmax.reduce(np.abs(ends), axis=1)
    slight = (1e-3 * variation + 1e-12 * sizes)[:, None]
    between = np.flatnonzero(result.status == Status.PENDING)
    for lanes in np.array_split(between, 1 + len(between) // _LANES):
        right = np.searchsorted(posts, lanes)
        (low, first), (high, last) = (
            take((parameters, result.state), ends) for ends in (posts[right - 1], posts[right])
        )
        here = take(parameters, lanes)
        span = high[moving] - low[moving]
        share = ((here[moving] - low[moving]) * span).sum(axis=0) / (span**2).sum(axis=0)
        chord = last - first
        guess = first + share * chord
        state, solved = settled(branch.system, guess, here)
        size = np.abs(state)
        straight = np.all(
            (np.abs(chord) <= 0.05 * size)
            & (np.abs(state - guess) <= 0.03 * np.abs(chord) + np.minimum(1e-6 * size, slight)),
            axis=0,
        )
        good = np.flatnonzero(solved & straight & is_joined[right] & (share > 0) & (share < 1))
        put(result, lanes[good], Equilibria(take(state, good), np.zeros(len(good), np.int8)))
    state, plain = result.state[:, spots], followed.state[:, len(posts) :]
    allowed = slight + _SAME_STATE * np.abs(plain)
    # A route can fail on its way to a point that has an equilibrium, so only two states can disagree.
    if np.any(np.abs(state - plain) > allowed):
        raise SpotCheckError("an interpolated equilibrium is not the one that continuation reaches")
