"""Solutions x + v·t, in which every state is constant or moves at a constant rate, as locked phases do.

They need equations that a shift along v leaves alone. With v = 0 they are equilibria, which need not be isolated.
"""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import put, take
from ddesweep.kernels.compiled.cycles.equations import Instants, input_states
from ddesweep.kernels.compiled.integration.types import Setup
from ddesweep.kernels.host.at_rest import AtRest
from ddesweep.kernels.host.cycles.linearising import field_at
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.host.simulation.lasting import is_continuous_symmetry, is_endless
from ddesweep.kernels.host.simulation.resting import has_few_roots, is_stable, without_absent
from ddesweep.kernels.model.system import System
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Status

_UNEVEN, _HEADWAY = 0.5, 0.4  # of a quarter's move, and of its range
_WOBBLE = 1e-2  # of the rate: what the steps' errors can do to the slope
_SAME_RATE = 1e-3
_ROUGH_RATE = 0.05  # of a mean rate: how well one window shows it, among wobbles or in chaos
_ROUNDING = 1e-12  # of a state's size
_CLEAR = 3
_NEWTON_STEPS = 6
_RANK = 1e-11  # of the largest singular value
_SOLVED = 1e-12  # of an equation's terms
_FAR = 1e3  # times the span: the equations must still hold that much later
_STILL_HOLDS = 1e-9
_TOO_SLOW = 1e-3  # over the span: a root nearer the axis than this is the symmetry's own


class Drift(NamedTuple):
    """Arrays end in [points]."""

    state: np.ndarray
    rate: np.ndarray
    is_found: np.ndarray
    is_stable: np.ndarray  # apart from its roots at zero


def running_states(flight: Flight) -> np.ndarray:
    """[n, points]: those that have moved on by as much in each quarter of the window, more or less."""
    low, high = flight.lanes.summary[:2]
    moves = np.diff(low + high, axis=0) / 2
    return np.all(np.abs(moves - moves[-1]) < _UNEVEN * np.abs(moves[-1]), axis=0) & (
        np.abs(moves[-1]) > _HEADWAY * (high - low).max(axis=0)
    )


def trends_of(system: System, ended: Flight, is_gone: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tell the states that move on for ever from those that are only on their way, by the equations.

    Returns:
        A mask [n, points] of the states that drift without end, and a mask [points] of the solutions in
        which a state creeps towards some change. States that are `is_gone` [n, points] count as neither.
    """
    low, high = ended.lanes.summary[:2]
    middles = (low + high) / 2
    moves = middles[-1] - middles[0]
    running = running_states(ended) & ~is_gone & (np.abs(moves) > _ROUNDING * np.abs(middles[-1]))
    endless = is_endless(
        system, ended.inputs.parameters, np.where(running, moves, 0.0), _ROUGH_RATE
    )
    return running & endless, ~endless


def drift_of(setup: Setup, ended: Flight, still: float) -> Drift:
    """The solution of this kind that each run has come to, if its other states stay within `still` of their sizes."""
    (motion, summary, _), controls = ended.lanes, ended.controls
    final, slope, span = motion.state[0], motion.slope[0], controls.t_end - controls.transient
    running, ranges = running_states(ended), summary.high - summary.low
    is_still = ranges[-1] <= still * np.maximum(np.abs(final), still * motion.largest)
    # For a straight line this is the slope, and it averages out the steps' errors.
    rate = np.where(running, 2 * (final - summary.integral / span) / span, 0.0)
    is_straight = np.abs(slope - rate) <= _WOBBLE * np.abs(rate)
    lanes = np.flatnonzero(
        running.any(axis=0) & np.where(running, is_straight, is_still).all(axis=0)
    )
    result = Drift(final.copy(), rate, *np.zeros((2, len(span)), bool))
    if len(lanes) and has_few_roots(setup.system):
        given = take((ended.inputs.parameters, final, rate, motion.largest == 0, span), lanes)
        found = drift_near(setup.system, *given)
        reach = _CLEAR * (ranges[-1] + still * np.abs(final))[:, lanes]
        is_near = (np.abs(found.state - given[1]) <= reach) & (
            np.abs(found.rate - given[2]) <= _SAME_RATE * np.abs(given[2])
        )
        put(result, lanes, found)
        result.is_found[lanes] &= is_near.all(axis=0)
        result.is_stable[:] &= result.is_found
    return result


def drift_near(
    system: System,
    parameters: np.ndarray,
    state: np.ndarray,
    rate: np.ndarray,
    absent: np.ndarray,
    span: np.ndarray,
) -> Drift:
    """Newton's method from `state` and `rate` [n, points]. A rate of zero stays so, as do `absent` states.

    It solves f = v and J·v = 0, with J the derivative of f along a shift, by the least change.
    `span` [points] is about how long the solution has been watched.
    """
    size, states = len(state), input_states(system)
    gather, eye = np.eye(size)[states], np.eye(size)[..., None]
    units = np.concatenate([np.abs(state), np.abs(rate)])
    moving = rate != 0
    for _ in range(_NEWTON_STEPS + 1):
        rates, jacobian, terms, lags = _along(system, parameters, state, rate)
        by_state = np.einsum("ikl,kj->ijl", jacobian * ~system.slope_inputs[:, None], gather)
        by_rate = np.einsum("ikl,kl,kj->ijl", jacobian, lags, gather) - eye
        # A moving state's size says nothing. Its unit is what it takes to change a rate.
        strengths = np.einsum("ikl,kj->ijl", np.abs(jacobian), gather)
        felt = (np.abs(rate).max(axis=0) / strengths.max(axis=0)).clip(max=np.abs(rate) * span)
        units[:size] = np.where(moving, np.nan_to_num(felt), units[:size])
        residual = np.concatenate([rates - rate, (by_state * rate).sum(axis=1)])
        sizes = np.concatenate([terms, (strengths * np.abs(rate)).sum(axis=1)]) + 1e-300
        is_found = np.all(np.abs(residual) <= _SOLVED * sizes, axis=0)
        if is_found.all():
            break
        matrix = np.concatenate(
            [np.hstack([by_state, by_rate]), np.hstack([0 * by_state, by_state])]
        )
        matrix = np.nan_to_num(matrix * units, posinf=0, neginf=0)
        rows = np.abs(matrix).max(axis=1) + 1e-300
        inverse = np.linalg.pinv(np.moveaxis(matrix / rows[:, None], -1, 0), _RANK)
        step = units * np.einsum("lij,jl->il", inverse, residual / rows) * ~is_found
        state, rate = state - step[:size], rate - step[size:]
    later, _, terms, _ = _along(system, parameters, state + _FAR * span * rate, rate)
    is_found &= np.all(np.abs(later - rate) <= _STILL_HOLDS * (terms + sizes[:size]), axis=0)
    # The roots mean something only if every shift along v is a symmetry of the equations.
    around = np.stack([state, state + 0.1 * np.where(units[:size] > 0, units[:size], 1.0)])
    found = np.where(is_found, rate, 0.0)
    is_found &= is_continuous_symmetry(system, parameters, found, around, _STILL_HOLDS)

    slots, is_slope = np.append([0] * size, 1 + system.reads[:, 0]).astype(int), system.slope_inputs
    matrices, neutral = np.zeros((2, *system.pattern.shape, len(span)))
    for whole, chosen in ((matrices, ~is_slope), (neutral, is_slope)):
        whole[slots[chosen], :, states[chosen]] = jacobian[:, chosen].swapaxes(0, 1)
    status = np.where(
        is_found & np.isfinite(jacobian).all(axis=(0, 1)), Status.OK, Reason.SINGULAR_EQUILIBRIUM
    )
    rest = AtRest(parameters, state, matrices, neutral[1:] if is_slope.any() else None, status)
    stable = np.zeros(len(span), bool)
    if len(lanes := np.flatnonzero(status == Status.OK)):
        rest, line = take((without_absent(rest, absent), _TOO_SLOW / span), lanes)
        stable[lanes] = is_stable(system, rest, line)
    return Drift(state, rate, is_found, stable)


def _along(
    system: System, parameters: np.ndarray, state: np.ndarray, rate: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """f, its Jacobian [n, inputs, points], the size of its terms, and how each input moves with its state's rate."""
    size, states, is_slope = len(state), input_states(system), system.slope_inputs[:, None]
    delays = system.delay_values(np, parameters, state)[system.reads[:, 0]]
    lags = np.where(is_slope, 1.0, -np.pad(delays, ((size, 0), (0, 0))))
    inputs = np.where(is_slope, 0.0, state[states]) + lags * rate[states]
    drifts = None if system.is_plain else (rate[states] * ~is_slope)[size:]
    at = Instants(inputs, 0 * state[0], np.zeros(state.shape, bool), parameters, drifts)
    rates, jacobian = field_at(system, at)
    return rates, jacobian, (np.abs(jacobian) * np.abs(inputs)).sum(axis=1) + np.abs(rate), lags
