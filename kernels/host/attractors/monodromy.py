"""Shows that the Floquet multipliers of many cycles are inside the unit circle, with the integrator's tangents.

Carried round a cycle period by period, a random tangent v gives the Krylov sequence v, Mv, M²v, … of the monodromy
operator M. As in Arnoldi's method, the monic polynomial p that makes p(M)v least has the multipliers for its roots.
A multiplier μ whose mode has the weight c in v leaves c·p(μ) in that residual. So if all the roots are inside the
unit circle, and the residual is far under the least value of |p| on it, no multiplier lies on it or outside.
"""

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.integration.types import POWERS, Phase, Setup
from ddesweep.kernels.host.attractors.legs import Leg, continued
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.host.simulation.integrator import Integrator

# Bounds on the number of Arnoldi steps, which is otherwise a quarter of the sampled vector's length.
_PERIODS = (16, 40)
# At which the past is sampled. They are far more than p has coefficients, so that no fit is an accident,
# and uneven, so that no wave hides between them.
_LAGS = (np.arange(40) + np.random.default_rng(0).uniform(0.2, 0.8, 40)) / 40
_LEAST_WEIGHT = 3e-3  # of a mode in a random tangent. It is less about once in 300 tangents
_MARGIN = 1e-4  # from the unit circle: a hundred times the error of a step
_SWAMPED = 1e4  # times its first size, a tangent has errors that would hide such a weight
_SPARE_STEPS = 20  # times those of the whole leg that confirmed the cycle


def are_stable(
    integrator: Integrator,
    setup: Setup,
    ended: Flight,
    leg: Leg,
    periods: np.ndarray,
    rtol: np.ndarray,
) -> np.ndarray:
    """Test the cycles with those `periods` [solutions], on which the solutions have `ended` a `leg`.

    Args:
        setup: A kernel with tangents, which `ended` must have too.
        rtol: [solutions], the tolerance for it.

    Returns:
        A mask [solutions] of those whose multipliers, other than the trivial one, are all inside the unit circle.
        The others are unstable, too near that to tell, or have too many multipliers near the circle.
    """
    quota = _SPARE_STEPS * ended.lanes.motion.attempts.astype(float)
    flight = ended._replace(controls=ended.controls._replace(rtol=rtol, quota=quota))
    lanes, is_stable = np.arange(len(periods)), np.zeros(len(periods), bool)
    units = flight.lanes.motion.unit
    sequence = _across_the_flow(setup, flight, leg.longest, units)[None]
    first = np.abs(sequence[0]).max(axis=1, keepdims=True)
    for _ in range(int(np.clip(sequence[0, ..., 0].size / 4, *_PERIODS))):
        flight = integrator.run(setup, _next_period(setup, flight, periods[lanes]))
        latest = _across_the_flow(setup, flight, *take((leg.longest, units), lanes))
        sequence, motion = np.concatenate([sequence, latest[None]]), flight.lanes.motion
        began = flight.controls.transient
        is_sound = (motion.phase == Phase.FINISHED) & (motion.jumped <= began)
        is_sound &= np.all(np.abs(latest) < _SWAMPED * first[..., lanes], axis=(0, 1))
        if setup.switched:
            is_sound &= motion.switching.blinded <= began
        is_stable[lanes[is_sound]] = _is_contraction((sequence / first[..., lanes])[..., is_sound])
        if not (goes_on := is_sound & ~is_stable[lanes]).any():
            break
        lanes, flight, sequence = take((lanes, flight, sequence), goes_on)
    return is_stable


def _next_period(setup: Setup, ended: Flight, periods: np.ndarray) -> Flight:
    """A leg in which the tangents are not made orthonormal, since that is next due at infinity."""
    now = ended.lanes.motion.time
    controls = ended.controls._replace(t_end=now + periods, transient=now)
    flight = continued(setup, ended, controls, ended.inputs.section, ended.inputs.max_step)
    flight.lanes.growth.since[:] = np.inf
    return flight


def _across_the_flow(
    setup: Setup, flight: Flight, longest: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """[tangents, entries, solutions]: each tangent now and over the `longest` delay, in the states' `units`.

    Without forcing, its part along the flow is taken out, and with that goes the trivial multiplier.
    """
    motion, stored = flight.lanes.motion, setup.stored
    vectors = np.concatenate([motion.slope[:1], motion.state[1:]])
    vectors = vectors / np.where(motion.is_relative, motion.state[0], units)
    if len(stored):
        times = motion.time - _LAGS[:, None] * longest
        rows = np.stack(
            [
                own[(np.searchsorted(own[:, 0], at, "right") - 1).clip(0)].T
                for own, at in zip(flight.kept.history, times.T, strict=True)
            ],
            axis=-1,
        )
        ages, series = (
            times - rows[0],
            rows[setup.head :].reshape(POWERS, -1, len(stored), *times.shape),
        )
        past = np.polynomial.polynomial.polyval(ages, series, tensor=False)
        slopes = np.polynomial.polynomial.polyder(series[:, 0])
        # The history of a state that is stepped in its logarithm holds relative changes.
        factors = np.where(np.isin(stored, setup.logs)[:, None, None], np.exp(past[0]), 1.0)
        factors = np.where(motion.is_relative[stored, None], 1.0, factors / units[stored, None])
        past[0] = np.polynomial.polynomial.polyval(ages, slopes, tensor=False)
        vectors = np.hstack([vectors, (past * factors).reshape(len(past), -1, len(longest))])
    flow, tangents = vectors[0], vectors[1:]
    if not setup.system.is_autonomous:
        return tangents
    return tangents - flow * ((tangents * flow).sum(axis=1) / (flow * flow).sum(axis=0))[:, None]


def _is_contraction(sequence: np.ndarray) -> np.ndarray:
    """[solutions]: whether the Krylov `sequence` [1 + periods, tangents, entries, solutions] rules out growth."""
    length, tangents, entries, count = sequence.shape
    columns = sequence.reshape(length, tangents * entries, count).T
    # Directions under the steps' errors would give p arbitrary roots.
    weights = np.linalg.pinv(columns[..., :-1], _MARGIN / 100) @ columns[..., -1:]
    residuals = np.abs(columns[..., -1:] - columns[..., :-1] @ weights).max(axis=(1, 2))
    companion = np.eye(length - 1, k=-1) + np.zeros((count, 1, 1))
    companion[..., -1:] = weights
    roots = np.linalg.eigvals(companion)
    # |p| is least near a root.
    angles = np.hstack([np.angle(roots), np.linspace(0, np.pi, 33) + np.zeros((count, 1))])
    least = np.abs(np.exp(1j * angles)[:, None] - roots[..., None]).prod(axis=1).min(axis=1)
    return (np.abs(roots).max(axis=1) < 1 - _MARGIN) & (residuals < _LEAST_WEIGHT * least)
