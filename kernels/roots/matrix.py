"""Newton's method and the root count on the matrix Δ(λ) itself.

This is the path for large systems. It also keeps full accuracy at the multiple roots of symmetric
networks, where the expanded determinant loses most of its digits.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ddesweep.kernels.batching import iterate, namespace
from ddesweep.kernels.elementary import EPSILON, Split
from ddesweep.kernels.roots.hints import Hint, better_hint
from ddesweep.kernels.roots.types import (
    MAX_COUNT_STEPS,
    ROOT_TOLERANCE,
    Count,
    Linearisation,
    Polished,
)

_MAX_NEWTON_STEPS = 12
_PROBES = np.exp(1j * (0.4 + 2 * np.pi * np.arange(3) / 3))
# For ‖E‖ ≤ 0.9 in the Frobenius norm, |log det(I + E) − tr E| ≤ −log(0.1) − 0.9, well under π.
_LARGEST_CHANGE = 0.9


class _Resolvent(NamedTuple):
    """Δ(λ)⁻¹ and what follows from it. Here lanes come before the matrix axes."""

    phase: Any  # arg det Δ, in (−π, π]
    singular: Any
    inverse: Any  # Δ⁻¹
    delayed: list[Any]  # Δ⁻¹·Aₖ·exp(−λτₖ) for each delay
    slope: Any  # Δ⁻¹·Δ′, whose trace is f′/f


class _Newton(NamedTuple):
    root: Split
    change: Any


class _Scan(NamedTuple):
    omega: Any
    going: Any  # 1; then 0 once the lane is past all roots, or -1 if it is stuck
    phase: Any  # arg det Δ, unwrapped: as predicted for `omega`, or as found once ended
    start: Any  # the same at ω = 0
    hint: Hint


def log_derivative(system: Linearisation, point: Any) -> Any:
    """f′/f at the complex `point` [lanes], where f = det Δ; NaN where Δ is singular."""
    at = _resolvent(system, point)
    return namespace(point).where(at.singular, np.nan, _trace(at.slope))


def polish(system: Linearisation, guess: Split) -> Polished:
    """Newton's method on f/f′, which converges fast whatever the multiplicity.

    Round a root of multiplicity m, (λ − root)·f′/f is m. That is tested on a circle whose radius
    is the tolerance, and fails where rounding hides the root.
    """
    xp = namespace(system)
    longest = xp.max(system.delays, axis=0, initial=0.0)

    def step(state: _Newton) -> _Newton:
        at = _resolvent(system, state.root.real + 1j * state.root.imag)
        bend = xp.sum(at.slope * xp.swapaxes(at.slope, -1, -2), axis=(-1, -2))
        bend += sum(
            delay**2 * _trace(part) for delay, part in zip(system.delays, at.delayed, strict=True)
        )
        change = xp.where(at.singular | ~going(state), 0.0, _trace(at.slope) / bend)
        change = xp.where(xp.isfinite(change), change, 0.0)
        shrink = xp.minimum(1.0, 1.0 / (xp.abs(change) * longest))
        return _Newton(
            state.root.plus(Split(change.real, change.imag).scaled(-shrink)), xp.abs(change)
        )

    def going(state: _Newton) -> Any:
        return state.change > 1e-9 * state.root.size() + 1e-12 * system.rate

    root = iterate(step, going, _Newton(guess, xp.inf), _MAX_NEWTON_STEPS).root
    radius = ROOT_TOLERANCE * xp.maximum(root.size(), system.rate)
    imag = xp.where(xp.abs(root.imag) < 0.25 * radius, 0.0, xp.abs(root.imag))
    offsets = _PROBES[:, None] * radius
    probes = root.real + 1j * imag + offsets
    at = _resolvent(system, probes)
    orders = offsets * _trace(at.slope)
    noise = _noise(system, probes, _reach(system, root.real), _norm(at.inverse))
    clear = ~at.singular & (noise < 0.5)
    real = xp.where(xp.abs(root.real) <= radius * xp.min(noise, axis=0), 0.0, root.real)
    multiplicity = xp.round(xp.mean(orders.real, axis=0))
    proved = xp.all(clear & (xp.abs(orders - multiplicity) < 0.05), axis=0) & (multiplicity > 0)
    return Polished(real, imag, xp.where(proved, multiplicity, 0.0))


def count(
    system: Linearisation, line: Any, most: Any, known: Split, limit: int = MAX_COUNT_STEPS
) -> Count:
    """The roots with Re λ > `line` [lanes], by the argument principle along λ = line + iω.

    Write Δ(λ + ih) = Δ(λ)(I + E). Each step h keeps ‖E‖ small by a bound, so that tr E predicts
    the change in arg det Δ well enough to tell which turn the next value is on. The scan ends
    where Δ = λ(I + E) with E as small. `most` and `known` are as in the polynomial form.
    """
    xp = namespace(system)
    size = system.matrices.shape[1]
    reach = _reach(system, line)
    longest = xp.maximum(xp.max(system.delays, axis=0, initial=0.0), 1 / system.rate)

    def step(scan: _Scan) -> _Scan:
        point = line + 1j * scan.omega
        at = _resolvent(system, point)
        phase = at.phase + 2 * math.pi * xp.round((scan.phase - at.phase) / (2 * math.pi))

        inverse, slope = _norm(at.inverse), _norm(at.slope)
        delayed = list(zip(system.delays, map(_norm, at.delayed), strict=True))
        noise = _noise(system, point, reach, inverse)
        bend = sum(delay**2 * norm for delay, norm in delayed)
        taylor = 2 * _LARGEST_CHANGE / (slope + xp.sqrt(slope**2 + 2 * bend * _LARGEST_CHANGE))
        # However far the delayed terms turn, each changes by at most twice its size.
        dominated = (_LARGEST_CHANGE - 2 * sum(norm for _, norm in delayed)) / inverse
        length = xp.maximum(taylor, dominated)
        change = 1j * length * _trace(at.inverse)
        for delay, part in zip(system.delays, at.delayed, strict=True):
            change -= _trace(part) * xp.expm1(-1j * length * delay)

        moves = ~at.singular & (noise < 0.05) & (length > 0)
        moves &= (scan.omega == 0) | (scan.start - phase < math.pi * (most + size + 2))
        going = xp.where(_LARGEST_CHANGE * xp.abs(point) > reach, 0.0, xp.where(moves, 1.0, -1.0))
        newton = 1 / _trace(at.slope)
        return _Scan(
            omega=scan.omega + xp.where(going > 0, length, 0.0),
            going=going,
            phase=phase + xp.where(going > 0, change.imag, 0.0),
            start=xp.where(scan.omega == 0, phase, scan.start),
            hint=better_hint(
                scan.hint, Split(line, scan.omega), Split(newton.real, newton.imag), known, longest
            ),
        )

    first = _Scan(0.0, 1.0, 0.0, 0.0, Hint(line, 0.0, -xp.inf))
    scan = iterate(step, lambda scan: scan.going > 0, first, limit)

    end = line + 1j * scan.omega
    traces = xp.trace(system.matrices, axis1=1, axis2=2)
    tail = -(traces[0] + xp.sum(traces[1:] * xp.exp(-end * system.delays), axis=0)) / end
    roots = xp.round((size * xp.angle(end) + tail.imag - (scan.phase - scan.start)) / math.pi)
    return Count(
        xp.where((scan.going == 0) & (roots >= 0), roots, -1.0), scan.hint.real, scan.hint.imag
    )


def _reach(system: Linearisation, line: Any) -> Any:
    """A bound on ‖Δ(λ) − λI‖ where Re λ ≥ `line`."""
    xp = namespace(system)
    norms = xp.sqrt(xp.sum(system.matrices**2, axis=(1, 2)))
    return norms[0] + xp.sum(norms[1:] * xp.exp(-line * system.delays), axis=0)


def _noise(system: Linearisation, point: Any, reach: Any, inverse_norm: Any) -> Any:
    """The relative error that rounding can cause in Δ⁻¹ and det Δ."""
    xp = namespace(system)
    phase = xp.abs(point) * xp.max(system.delays, axis=0, initial=0.0)
    return 4 * EPSILON * inverse_norm * (xp.abs(point) + reach * (1 + phase))


def _resolvent(system: Linearisation, point: Any) -> _Resolvent:
    """At `point` [..., lanes]."""
    xp = namespace(system)
    present, *past = xp.moveaxis(system.matrices, -1, 1)
    identity = xp.eye(present.shape[-1])
    waves = [xp.exp(-point * delay)[..., None, None] for delay in system.delays]
    terms = [matrix * wave for matrix, wave in zip(past, waves, strict=True)]
    delta = point[..., None, None] * identity - present - sum(terms)
    sign, log_size = xp.linalg.slogdet(delta)
    singular = ~xp.isfinite(log_size)
    inverse = xp.linalg.inv(xp.where(singular[..., None, None], identity, delta))
    delayed = [inverse @ term for term in terms]
    slope = inverse + sum(
        delay[:, None, None] * part for delay, part in zip(system.delays, delayed, strict=True)
    )
    return _Resolvent(xp.angle(sign), singular, inverse, delayed, slope)


def _trace(matrices: Any) -> Any:
    return namespace(matrices).trace(matrices, axis1=-2, axis2=-1)


def _norm(matrices: Any) -> Any:
    xp = namespace(matrices)
    return xp.sqrt(xp.sum(matrices.real**2 + matrices.imag**2, axis=(-1, -2)))
