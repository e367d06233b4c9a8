"""Decides that a solution which neither rests nor repeats is chaotic or on a torus, by its exponents."""

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.host.attractors import forcing
from ddesweep.kernels.host.attractors.fates import Fates, Notes, Question
from ddesweep.kernels.host.attractors.legs import Leg
from ddesweep.kernels.host.attractors.returns import Returns, relative_swing, wandering_of
from ddesweep.kernels.status import Regime, Status

# A stretch is an exponent times the leg's length.
_CONTRACTS, _FLAT, _STRETCHES = -8, 0.5, 2
_FLAT_IN_ALL, _BALANCED = 0.08, 3e-4  # the sum of a torus's; the same in linear equations
_ALIKE, _BIAS = 0.5, 3e-3  # of a sum, between the halves; what the steps' errors can add to one
_CHAOTIC, _CHAOTIC_IN_EACH_HALF = 8, 3
LASTING_CHAOS = 50  # the stretch over its latest legs
OUTLASTED = 0.55  # of the budget. Chaos before that may well be a transient
_LOPSIDED = 4  # with no zero exponent, the second is this many times the first, and negative
_STEADY_TORUS, _NEARLY_STEADY = 0.03, 0.1
_IRREGULAR = 0.1  # of the swing
_RETURNS_OF_CHAOS, _RETURNS_OF_A_TORUS = 10, 48
_SWEEPS_OF_A_TORUS = 5  # with fewer, a slow decay or growth does not show in the exponents
_CHAOS_LASTS = 0.25  # the range in the first and the last quarter, as a share of the widest
_GROWN = 10


def judge_wandering(
    question: Question,
    parameters: np.ndarray,
    leg: Leg,
    returns: Returns,
    notes: Notes,
    fates: Fates,
    share: np.ndarray,
) -> np.ndarray:
    """Returns where the next leg is worth its tangents. Only legs that are whole are judged. `share` is of the budget."""
    system, (leading, second), ranges = question.setup.system, leg.stretch[0], leg.high - leg.low
    grows = (leading > _CHAOTIC) & np.all(leg.stretch[1:, 0] > _CHAOTIC_IN_EACH_HALF, axis=0)
    notes.span[:] = np.where(notes.stretch > 0, notes.span, 0.0) + leg.length
    notes.stretch[:] = np.where(leading > _STRETCHES, notes.stretch + leading, 0.0)
    has_grown = np.any(ranges[-1] > _GROWN * ranges[0], axis=0)
    # In linear equations nothing can fold what grows.
    fates.regime[fates.is_open & leg.is_whole & grows & has_grown & system.is_affine] = (
        Regime.UNBOUNDED
    )
    notes.has_stretched[:] |= grows
    is_coasting = notes.has_stretched & np.isnan(leading) & leg.is_whole
    notes.drift[:, is_coasting] = leg.drift[:, is_coasting]
    wanders, is_open = (notes.stretch > 0) | notes.has_stretched, fates.is_open & leg.is_whole
    wanders |= has_grown & system.is_affine
    if not len(lanes := np.flatnonzero(is_open & (returns.number >= _RETURNS_OF_CHAOS))):
        return wanders
    parameters, leg, returns, leading, second = take(
        (parameters, leg, returns, leading, second), lanes
    )
    unsteadiness, is_modulated, width, sweeps = wandering_of(returns)
    has_many = is_modulated & (returns.number >= _RETURNS_OF_A_TORUS / 2)
    wanders[lanes] |= has_many & (unsteadiness < _NEARLY_STEADY)
    is_irregular = width > _IRREGULAR * relative_swing(leg)
    wanders[lanes] |= is_irregular & (notes.turns[lanes] > _RETURNS_OF_A_TORUS)

    widest = ranges[:, leg.swing.argmax(axis=0), lanes]
    is_covered = leg.length >= 4 * leg.longest
    is_chaotic = (
        grows[lanes]
        & is_covered
        & (widest[[0, -1]].min(axis=0) > _CHAOS_LASTS * widest.max(axis=0))
    )
    is_chaotic &= share[lanes] >= OUTLASTED
    is_chaotic &= (notes.stretch[lanes] >= LASTING_CHAOS) | (share[lanes] >= 1) & is_modulated
    # A flow that keeps moving has a zero exponent. Errors that are amplified until they steer it hide that.
    is_steered = is_chaotic & system.is_autonomous & ~(second > -_LOPSIDED * leading)
    is_torus = is_covered & is_modulated & (unsteadiness < _STEADY_TORUS)
    is_torus &= (returns.number >= _RETURNS_OF_A_TORUS) & (sweeps >= _SWEEPS_OF_A_TORUS)
    is_flat = _are_zero(leg.stretch[:, : 1 + system.is_autonomous], system.is_affine)
    for lane in [] if system.is_autonomous else np.flatnonzero(is_torus & (leading < _CONTRACTS)):
        # It follows its forcing, which must then have no period.
        lags = returns.times[0, lane] - returns.times[1 : returns.number[lane], lane]
        here = take((leg.size, parameters), [lane])
        is_flat[lane] = not forcing.has_period(system, *here, leg.began[lane], lags).any()
    largest = np.where(is_chaotic, (notes.stretch / notes.span)[lanes], leading / leg.length)
    drifts = np.where(is_chaotic & (notes.drift[:, lanes] != 0), notes.drift[:, lanes], leg.drift)
    for regime, chosen in (
        (Regime.CHAOTIC, is_chaotic & ~is_steered),
        (Regime.QUASI_PERIODIC, is_torus & is_flat),
    ):
        extent, rate, drift = take((leg.extent(4), largest, drifts), chosen)
        fates.record(lanes[chosen], regime, extent, rate, drift=drift)
    fates.status[lanes[is_steered]] = Status.UNRESOLVED
    return wanders


def _are_zero(stretch: np.ndarray, is_affine: bool) -> np.ndarray:
    """[solutions], for a `Leg.stretch`. The sum is far surer than each of two that are equal.

    However small, one that is alike in both halves is a slow decay or growth.
    In linear equations only an exact balance makes a torus.
    """
    whole, first, second = stretch.sum(axis=1)
    is_trend = (np.abs(first - second) < _ALIKE * np.abs(whole)) & (np.abs(whole) > _BIAS)
    is_small = np.abs(whole) < (_BALANCED if is_affine else _FLAT_IN_ALL)
    return is_small & ~is_trend & np.all(np.abs(stretch[0]) < _FLAT, axis=0)
