"""Decides that a solution which neither rests nor repeats is chaotic or on a torus, by its exponents."""

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.host.attractors.fates import Fates, Notes, Question
from ddesweep.kernels.host.attractors.legs import Leg
from ddesweep.kernels.host.attractors.returns import Returns, relative_swing, wandering_of
from ddesweep.kernels.host.simulation.regimes import BIAS, has_gap, has_steady_trend, is_invaded
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Evidence, Regime

# A stretch is an exponent times the leg's length.
_CONTRACTS, _FLAT, _STRETCHES = -8, 0.5, 2
_FLAT_IN_ALL, _BALANCED = 0.08, 3e-4  # the sum of a torus's; the same in linear equations
_ALIKE = 0.5  # of a sum, between the halves
# Without a gap in the exponents, the depth must change by under this share in each of so many beats.
_STEADY_BEAT, _BEATS = 1e-5, 20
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
_SLIGHT = 1e-4  # of a state's size: a transient that is smaller spoils no range


def judge_wandering(
    question: Question,
    leg: Leg,
    returns: Returns,
    notes: Notes,
    fates: Fates,
    share: np.ndarray,
    tangents: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Judge the legs that are whole. `share` [solutions] of the budget is spent, and the legs had that many `tangents`.

    Returns:
        Two masks [solutions]: where the next leg is worth its tangents, and where it needs one more to show a torus.
    """
    system, (leading, second, _), ranges = question.setup.system, leg.stretch[0], leg.high - leg.low
    grows = (leading > _CHAOTIC) & np.all(leg.stretch[1:, 0] > _CHAOTIC_IN_EACH_HALF, axis=0)
    notes.span[:] = np.where(notes.stretch > 0, notes.span, 0.0) + leg.length
    notes.stretch[:] = np.where(leading > _STRETCHES, notes.stretch + leading, 0.0)
    has_grown = np.any(ranges[-1] > _GROWN * ranges[0], axis=0)
    # In linear equations nothing can fold what grows.
    escapes = fates.is_open & leg.is_whole & grows & has_grown & system.is_affine
    escapes &= (leg.length >= 4 * leg.forcing.slowest) & (leading - leg.bias > _CHAOTIC)
    fates.record_growth(escapes, (leading / leg.length)[escapes], Evidence.OBSERVED)
    notes.has_stretched[:] |= grows
    is_coasting = notes.has_stretched & np.isnan(leading) & leg.is_whole
    notes.drift[:, is_coasting] = leg.drift[:, is_coasting]
    wanders, is_open = (notes.stretch > 0) | notes.has_stretched, fates.is_open & leg.is_whole
    wanders |= has_grown & system.is_affine
    may_be_torus = np.zeros(len(wanders), bool)
    if not len(lanes := np.flatnonzero(is_open & (returns.number >= _RETURNS_OF_CHAOS))):
        return wanders, may_be_torus
    leg, returns, leading, second = take((leg, returns, leading, second), lanes)
    unsteadiness, is_modulated, width, sweeps = wandering_of(returns)
    has_many = is_modulated & (returns.number >= _RETURNS_OF_A_TORUS / 2)
    wanders[lanes] |= has_many & (unsteadiness < _NEARLY_STEADY)
    is_irregular = width > _IRREGULAR * relative_swing(leg)
    wanders[lanes] |= is_irregular & (notes.turns[lanes] > _RETURNS_OF_A_TORUS)

    widest = ranges[:, leg.swing.argmax(axis=0), lanes]
    is_covered = leg.is_covered
    is_chaotic = (
        grows[lanes]
        & is_covered
        & (widest[[0, -1]].min(axis=0) > _CHAOS_LASTS * widest.max(axis=0))
    )
    is_chaotic &= (share[lanes] >= OUTLASTED) & ~is_invaded(ranges)[lanes]
    is_chaotic &= (notes.stretch[lanes] >= LASTING_CHAOS) | (share[lanes] >= 1) & is_modulated
    # A flow that keeps moving has a zero exponent. Errors that are amplified until they steer it hide that.
    is_steered = is_chaotic & system.is_autonomous & ~(second > -_LOPSIDED * leading)
    is_torus = is_covered & is_modulated & (unsteadiness < _STEADY_TORUS)
    is_torus &= (returns.number >= _RETURNS_OF_A_TORUS) & (sweeps >= _SWEEPS_OF_A_TORUS)
    # The ranges that are reported must be the torus's, and not those of some state's transient.
    own = ranges[..., lanes]
    is_uneven = (own.max(axis=0) > _GROWN * own.min(axis=0)) & (leg.swing > _SLIGHT)
    is_torus &= ~np.any(is_uneven & ~leg.is_fading, axis=0)
    zeros = 1 + system.is_autonomous
    is_flat = _are_zero(leg.stretch[:, :zeros], system.is_affine) & (tangents > zeros)
    # A torus that attracts has a gap under its zero exponents. A beat that fades has a pair of equal ones.
    is_steady = (sweeps >= _BEATS) & (unsteadiness < _STEADY_BEAT * sweeps / 2)
    is_steady &= np.abs(leg.stretch[0, : zeros + 1].sum(axis=0)) < BIAS
    is_steady &= share[lanes] >= OUTLASTED
    # A drift adds a zero exponent of its own, so the gap is out of sight. Then a third must be zero.
    is_steady |= leg.is_running.any(axis=0) & _are_zero(leg.stretch[:, : zeros + 1], False)
    is_flat &= has_gap(leg.stretch[0], zeros) | is_steady
    # One that follows its forcing has no period only if the frequencies in that are incommensurate.
    is_flat |= (leading + leg.bias < _CONTRACTS) & (leg.forcing.period == np.inf)
    is_unmeasured = np.isnan(leading) & system.is_autonomous & ~notes.has_stretched[lanes]
    may_be_torus[lanes] = has_many & (unsteadiness < _NEARLY_STEADY)
    may_be_torus[lanes] &= is_unmeasured | (np.abs(leading) < _STRETCHES)
    largest = np.where(is_chaotic, (notes.stretch / notes.span)[lanes], leading / leg.length)
    drifts = np.where(is_chaotic & (notes.drift[:, lanes] != 0), notes.drift[:, lanes], leg.drift)
    for regime, chosen in (
        (Regime.CHAOTIC, is_chaotic & ~is_steered),
        (Regime.QUASI_PERIODIC, is_torus & is_flat),
    ):
        extent, rate, drift = take((leg.extent(4), largest, drifts), chosen)
        fates.record(lanes[chosen], regime, extent, rate, drift=drift)
    fates.status[lanes[is_steered]] = Reason.NO_ZERO_EXPONENT
    return wanders, may_be_torus


def _are_zero(stretch: np.ndarray, is_affine: bool) -> np.ndarray:
    """[solutions], for a `Leg.stretch`. The sum is far surer than each of two that are equal.

    However small, one that is alike in both halves is a slow decay or growth.
    In linear equations only an exact balance makes a torus.
    """
    is_trend = has_steady_trend(stretch.sum(axis=1), _ALIKE)
    is_small = np.abs(stretch[0].sum(axis=0)) < (_BALANCED if is_affine else _FLAT_IN_ALL)
    return is_small & ~is_trend & np.all(np.abs(stretch[0]) < _FLAT, axis=0)
