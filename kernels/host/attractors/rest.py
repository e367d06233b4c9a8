"""Finishes the solutions that are coming to rest, by Newton's method and the roots."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import put, take
from ddesweep.kernels.compiled.elementary import EPSILON
from ddesweep.kernels.host.at_rest import at_rest, points_of, unsummed
from ddesweep.kernels.host.attractors.approach import follows_normal_form, is_closing_in
from ddesweep.kernels.host.attractors.fates import Fates, Known
from ddesweep.kernels.host.attractors.legs import Leg
from ddesweep.kernels.host.equilibria.newton import corrected
from ddesweep.kernels.host.linearising import linearise
from ddesweep.kernels.host.roots.grid import grid_spectrum
from ddesweep.kernels.host.simulation.drifting import drift_near
from ddesweep.kernels.model.system import System
from ddesweep.kernels.status import Evidence, Regime, Status

_WEAKLY_NONLINEAR = 0.2  # of the linear terms
_LINEAR = 0.2  # of the decay rate: the most that the nonlinear terms may be worth
_REACHES = (2.0, 2.0, 1.0, 1.0, 1.0, 0.5, 0.25, 0.1)  # times the solution's distance
_SAME = 1e-9  # of a state's scale
_AT_ZERO = 1e-9  # of the slow scale: a root there belongs to a line of equilibria
_NEAR = 1e-5  # of a state's size
_CALMER = 0.95
_GROWN = 100


class Resting(NamedTuple):
    """Of those that are not finished. Both are [solutions]."""

    is_approaching: np.ndarray  # an equilibrium that is stable, for all that is known
    is_stuck: np.ndarray  # on one that is not


def judge_rest(
    system: System, parameters: np.ndarray, leg: Leg, known: Known, fates: Fates
) -> Resting:
    """Fills in `fates` and `known`."""
    resting = Resting(*np.zeros((2, len(leg.length)), bool))
    ranges, stopped = leg.high - leg.low, leg.has_stopped
    calms = np.all((ranges[-1] <= ranges[0]) | (ranges[-1] <= _NEAR * leg.size), axis=0)
    calms &= np.any(ranges[-1] < _CALMER * ranges[0], axis=0) | np.all(
        ranges[-1] <= _NEAR * leg.size, axis=0
    )
    hopeful = calms & (leg.length >= 4 * leg.longest) | stopped | system.is_affine
    if len(lanes := np.flatnonzero(hopeful)):
        parts = take((parameters, leg, known, fates), lanes)
        put((resting, known, fates), lanes, (_by_roots(system, *parts), *parts[2:]))
    for zeros in (leg.is_gone, leg.largest == 0):
        if len(
            lanes := np.flatnonzero(
                stopped & fates.is_open & (~resting.is_stuck | (leg.largest == 0).any(axis=0))
            )
        ):
            _among_many(system, parameters, leg, known, fates, lanes, zeros)
        stopped = stopped & np.any(leg.is_gone & (leg.largest > 0), axis=0)
    return Resting(resting.is_approaching, resting.is_stuck & fates.is_open)


def _by_roots(
    system: System, parameters: np.ndarray, leg: Leg, known: Known, fates: Fates
) -> Resting:
    """For isolated equilibria, which a solution need not have reached."""
    system, centre = system.for_few_calls(), (leg.low[-1] + leg.high[-1]) / 2
    # A solution that circles the equilibrium of an earlier leg needs no further steps of Newton's method.
    is_round = np.all((leg.low[-1] <= known.state) & (known.state <= leg.high[-1]), axis=0)
    state, near, _ = corrected(system, np.where(is_round, known.state, centre), parameters)
    reach = np.maximum(leg.high - state, state - leg.low)
    widest = reach.max(axis=0)
    is_near = (reach[-1] <= _NEAR * leg.scale(state)) | leg.is_gone & (state == 0)
    distances = np.where(is_near.all(axis=0) | ~is_near, reach / (widest + 1e-300), 0.0).max(axis=1)
    is_near = is_near.all(axis=0)
    has_grown = (reach[-1] > _GROWN * reach[0]).any(axis=0) | (leg.largest > 0).all(axis=0)
    has_grown &= system.is_affine
    is_closing = near.solved & is_closing_in(distances)
    bending, is_close = np.full(len(is_near), np.inf), is_closing | near.solved & is_near
    if is_close.any():
        bending[is_close] = _nonlinearity(system, *take((parameters, state, reach[-1]), is_close))
    worth = near.solved & (is_closing & (bending < _WEAKLY_NONLINEAR) | is_near | has_grown)
    is_same = np.all(np.abs(state - known.state) <= _SAME * leg.scale(state), axis=0)
    put(
        known,
        moved := np.flatnonzero(near.solved & ~is_same),
        Known(state[:, moved], *np.full((2, 1), np.nan)),
    )
    if len(new := np.flatnonzero(worth & np.isnan(known.pace))):
        put(known, new, _rightmost(system, *take((state, parameters), new)))
    rate = np.where(worth | is_same, known.abscissa, np.nan)
    is_bound = (bending * known.pace < -_LINEAR * rate) | follows_normal_form(
        distances, leg.length / 4, rate
    )
    if len(done := np.flatnonzero(worth & (rate < 0) & is_bound & (leg.length >= 4 * leg.longest))):
        extent = (state[:, done],) * 3
        fates.record(done, Regime.EQUILIBRIUM, extent, rate[done], evidence=Evidence.CHECKED)
    # In linear equations nothing can stop a mode that grows.
    grows = has_grown & (rate > 0)
    fates.record_growth(grows, rate[grows], Evidence.CHECKED)
    return Resting(is_closing & ~(rate >= 0), is_near & (rate > 0))


def _rightmost(system: System, state: np.ndarray, parameters: np.ndarray) -> Known:
    rest = at_rest(system, state, parameters)
    points, lanes = points_of(system, rest), np.flatnonzero(rest.status == Status.OK)
    found = Known(state, *np.full((2, state.shape[1]), np.nan))
    (root,), counts = grid_spectrum(points, lanes, 1, compiled=False)
    abscissa = np.where(counts >= 0, np.fmax(root.real, points.essential[lanes]), np.nan)
    found.abscissa[lanes] = np.where(np.abs(abscissa) < _AT_ZERO * points.slow(lanes), 0, abscissa)
    found.pace[lanes] = np.fmax(np.abs(root), points.slow(lanes))
    found.abscissa[unsummed(system, rest, np.nan_to_num(found.abscissa).clip(max=0))] = np.nan
    return found


def _nonlinearity(
    system: System, parameters: np.ndarray, state: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """[solutions]: what the linearisation leaves out within `reach` of `state`, as a share of its terms."""
    residual, magnitude, matrices, _ = linearise(system)(state, parameters)
    random, worst = np.random.default_rng(0), np.zeros(state.shape[1])
    for factor in _REACHES:
        shift = factor * reach * random.choice([-1.0, 1.0], (len(matrices), len(state), 1))
        terms = np.einsum("kijl,kjl->il", np.abs(matrices), np.abs(shift))
        for side in (shift, -shift):
            side = np.where((state == 0) & system.has_radicals, np.abs(side), side)
            rates = np.broadcast_arrays(*system.rates(np, state + side, parameters), worst)[:-1]
            left = np.abs(rates - residual - np.einsum("kijl,kjl->il", matrices, side))
            left = np.maximum(left - 16 * EPSILON * (magnitude + terms), 0.0)
            worst = np.maximum(worst, (left / (terms + 1e-300)).max(axis=0))
    return worst


def _among_many(
    system: System,
    parameters: np.ndarray,
    leg: Leg,
    known: Known,
    fates: Fates,
    lanes: np.ndarray,
    zeros: np.ndarray,
) -> None:
    """For solutions that have stopped on a line of equilibria, or without a species that could invade."""
    parameters, leg, known, zeros = take((parameters, leg, known, zeros), lanes)
    guess = np.where(zeros, 0.0, (leg.low[-1] + leg.high[-1]) / 2)
    found = drift_near(system, parameters, guess, 0 * guess, leg.largest == 0, leg.length)
    is_there = np.all(np.abs(found.state - guess) <= _NEAR * leg.scale(guess), axis=0)
    if len(done := np.flatnonzero(found.is_stable & is_there)):
        state = found.state[:, done]
        rate = _rightmost(system, state, parameters[:, done]).abscissa
        fates.record(lanes[done], Regime.EQUILIBRIUM, (state,) * 3, rate, evidence=Evidence.CHECKED)
