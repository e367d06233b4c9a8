"""The further histories from which coexisting attractors are sought."""

import numpy as np
from scipy.stats import qmc

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.integration.types import Setup
from ddesweep.kernels.host.at_rest import at_rest, points_of
from ddesweep.kernels.host.attractors.fates import Fates
from ddesweep.kernels.host.attractors.pacing import Starts
from ddesweep.kernels.host.equilibria.newton import newton
from ddesweep.kernels.host.equilibria.search import all_equilibria
from ddesweep.kernels.host.roots.grid import plain_spectrum
from ddesweep.kernels.host.simulation.cycles import spread
from ddesweep.kernels.host.simulation.starting import PIECES, Histories, first_delays
from ddesweep.kernels.model.description import Model
from ddesweep.kernels.model.system import System
from ddesweep.kernels.status import Status

_SHARE_AT_EQUILIBRIA = 2 / 3  # of the further starts, at most
_ASIDE = 0.01  # of a state's scale
_SAME = 1e-10  # of its size: how near two solutions for one equilibrium come
_OFFSET = 10  # a state whose size is this many times the spread of its known values has an offset
_BELOW, _ABOVE, _DEEPEST = 30, 3, 1e-3  # a population's starts, beyond its known values
_WIDENING = 2  # another state's, in widths of its known values
_MOST_WAVES = 3  # in the longest delay
_MOST_HINTS = 24


def further_starts(
    setup: Setup, parameters: np.ndarray, own: Fates, hints: np.ndarray, count: int, seed: int
) -> Starts:
    """`count` for each point of `parameters` [p, points], in that order.

    `own` is what became of the model's own history there, and `hints` [n, k] are equilibria from elsewhere on the grid.
    """
    system, points = setup.system, parameters.shape[1]
    history = system.values(np, setup.history, parameters)
    equilibria = _equilibria(system, parameters, hints, own.mean, setup.positive)
    landmarks = np.concatenate([equilibria, [history, own.minimum, own.maximum]])
    longest = first_delays(setup, parameters).max(axis=0, initial=0.0)
    values = _scattered(landmarks, count, seed, setup.positive, system.own_states)
    scale = np.fmax.reduce(np.abs(landmarks))
    scale = np.fmin(np.where(scale > 0, scale, 1.0), _spread_at_an_offset(landmarks))
    room = max(min(count, 2), int(_SHARE_AT_EQUILIBRIA * count))
    for point, probes in enumerate(_probes(setup, parameters, equilibria, scale, longest)):
        for number, probe in enumerate(probes[:room]):
            values[..., point, number] = probe
    flat = values.reshape(*values.shape[:2], points * count)
    return Starts(np.repeat(parameters, count, axis=1), Histories(flat))


def _spread_at_an_offset(landmarks: np.ndarray) -> np.ndarray:
    """[n, points]: the range of the `landmarks` [k, n, points] where it is small beside their size, and otherwise NaN."""
    width, size = spread(landmarks), np.fmax.reduce(np.abs(landmarks))
    return np.where((width > _SAME * size) & (_OFFSET * width < size), width, np.nan)


def _equilibria(
    system: System, parameters: np.ndarray, hints: np.ndarray, own: np.ndarray, positive: bool
) -> np.ndarray:
    """[k, n, points], each only once and otherwise NaN."""
    points = parameters.shape[1]
    if not system.is_autonomous or not hints.size:
        return np.zeros((0, *own.shape))
    guesses = np.concatenate([hints.T[..., None] + np.zeros(points), np.nan_to_num(own)[None]])
    flat = newton(
        system.for_few_calls(), np.hstack(list(guesses)), np.tile(parameters, len(guesses))
    )
    found = np.stack(np.split(flat, len(guesses), axis=1))
    for number, each in enumerate(found):
        is_known = np.all(np.abs(found[:number] - each) <= _SAME * np.abs(each), axis=1).any(axis=0)
        each[:, is_known | positive & np.any(each[: system.own_states] < 0, axis=0)] = np.nan
    return found


def _scattered(
    landmarks: np.ndarray, count: int, seed: int, positive: bool, own: int
) -> np.ndarray:
    """[PIECES + 1, n, points, count], round the `landmarks` [k, n, points]. Every other one is a wave."""
    size = landmarks.shape[1]
    draws = qmc.Halton(2 * size + 2, rng=seed).random(count).T
    first, second, (waves, phase) = draws[:size], draws[size:-2], draws[-2:]
    places = np.linspace(-1, 0, PIECES + 1)[:, None, None]
    angles = 2 * np.pi * (_MOST_WAVES * waves * places + phase * np.arange(size)[:, None])
    blend = (1 - np.cos(angles)) / 2 * (np.arange(count) % 2)
    shares = (first + (second - first) * blend)[:, :, None]
    low, high = (each.reduce(landmarks)[..., None] for each in (np.fmin, np.fmax))
    width = np.maximum(high - low, np.maximum(np.abs(low), np.abs(high)) / 2)
    width = _WIDENING * np.where(width > 0, width, 1.0)
    # Denser in the middle, where the landmarks are.
    places = 2 * shares - 1
    values = (low + high) / 2 + (0.5 * (high - low) + width) * places * (1 + places**2) / 2
    if positive:
        high = np.where(high > 0, high, 1.0)
        least = np.fmin.reduce(np.where(landmarks > 0, landmarks, np.nan))[..., None]
        least = np.fmax(least / _BELOW, _DEEPEST * high)
        values[:, :own] = (least * (_ABOVE * high / least) ** shares)[:, :own]
    # The offset may be arbitrary, so half of the starts keep to the spread round it.
    narrow = _spread_at_an_offset(landmarks)[..., None]
    near = np.fmin.reduce(landmarks)[..., None] + narrow * (
        0.5 + (0.5 + _WIDENING) * places * (1 + places**2) / 2
    )
    return np.where(np.isfinite(narrow) & (np.arange(count) % 4 < 2), near, values)


def _probes(
    setup: Setup,
    parameters: np.ndarray,
    equilibria: np.ndarray,
    scale: np.ndarray,
    longest: np.ndarray,
) -> list[list[np.ndarray]]:
    """For each point, histories [PIECES + 1, n] along the rightmost mode of each equilibrium.

    An unstable one has one on each side. Those with all their species come first.
    """
    system, probes = setup.system.for_few_calls(), list[list[np.ndarray]]([] for _ in longest)
    which, owners = np.nonzero(np.isfinite(equilibria).all(axis=1))
    if not len(owners):
        return probes
    rest = at_rest(system, equilibria[which, :, owners].T, parameters[:, owners])
    points, lanes = points_of(system, rest), np.flatnonzero(rest.status == Status.OK)
    roots = np.full(len(owners), complex(np.nan, np.nan))
    roots[lanes] = plain_spectrum(points, lanes, 1).roots[0]
    zeros = setup.positive * (rest.state == 0).sum(axis=0)
    for lane in np.lexsort((~(roots.real > 0), zeros)):
        point, state, root = owners[lane], rest.state[:, lane], roots[lane]
        unit = np.minimum(np.where(setup.positive & (state > 0), state, np.inf), scale[:, point])
        mode = np.ones((PIECES + 1, len(state))) * np.cos(1 + 2.4 * np.arange(len(state)))
        if np.isfinite(root):
            vector = _null_vector(*take((rest.matrices, points.delays), lane), root, unit)
            mode = np.real(
                np.exp(root * longest[point] * np.linspace(-1, 0, PIECES + 1))[:, None] * vector
            )
        mode *= _ASIDE * unit / np.abs(mode).max()
        for side in (1, -1)[: 1 + (not root.real < 0)]:
            probe = state + side * mode
            if setup.positive:
                if np.any(probe[-1] < -1e-3 * _ASIDE * unit):
                    continue
                probe = np.maximum(probe, 1e-3 * _ASIDE * unit)
            probes[point].append(probe)
    return probes


def _null_vector(
    matrices: np.ndarray, delays: np.ndarray, root: complex, unit: np.ndarray
) -> np.ndarray:
    """Of Δ(`root`), in the states' `unit`s, with its largest entry real and positive."""
    delta = root * np.eye(len(unit)) - np.tensordot(
        np.exp(-root * np.append(0, delays)), matrices, 1
    )
    vector = np.linalg.svd(np.nan_to_num(delta * unit / unit[:, None]))[2][-1].conj()
    return vector / vector[np.abs(vector).argmax()]


def equilibria_over(model: Model, samples: np.ndarray) -> np.ndarray:
    """[n, found]: all that there are at any of the `samples` [p, points] of the parameters."""
    system, found = model.system.for_few_calls(), []
    _, firsts = np.unique(
        samples[[name in system.coefficient_names for name in system.parameters]],
        axis=1,
        return_index=True,
    )
    for parameters in (samples[:, [first]] for first in firsts):
        given = np.hstack(
            [
                system.values(np, nodes, parameters)
                for nodes in (model.guess, model.history)
                if nodes
            ]
        )
        states = all_equilibria(
            system, parameters, model.positive, given[:, np.isfinite(given).all(axis=0)]
        )
        # Of endless ones, such as a pendulum has, the nearest will do.
        order = np.argsort(np.abs(states - given[:, -1:]).sum(axis=0), kind="stable")
        found.append(states[:, order[:_MOST_HINTS]])
    return np.unique(np.hstack(found), axis=1)
