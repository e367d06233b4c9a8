"""exp, log and tanh from arithmetic alone, good to a few roundings. The C library's take one number at a time."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.shapes import Array

# ln 2 = _HEAD + _TAIL, with so few bits in the head that its multiples are exact.
_HEAD, _TAIL = 0.693147180369123816490, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # a sum with this is whole, and has the other term in its last bits
_FRACTION_BITS, _BIAS = 52, 1023
_TINY, _HUGE = np.finfo(float).tiny, np.finfo(float).max


def _bits(number: Array) -> Array:
    return jax.lax.bitcast_convert_type(number, np.int64)


def _number(bits: Array) -> Array:
    return jax.lax.bitcast_convert_type(bits, np.float64)


def _polynomial(coefficients: Sequence[Array], x: Array) -> Array:
    """By pairs, which need not wait for each other as Horner's terms do."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [a + b * x for a, b in zip(coefficients[::2], coefficients[1::2], strict=False)]
    return _polynomial([*pairs, *coefficients[2 * len(pairs) :]], x * x)


def _reduced(x: Array) -> tuple[Array, Array]:
    """For x = k·ln 2 + r: exp(r) − 1, and k in the place of a float's exponent."""
    shifted = x * (1 / math.log(2)) + _ROUNDER
    twos = shifted - _ROUNDER
    rest = (x - twos * _HEAD) - twos * _TAIL
    series = _polynomial([1 / math.factorial(power) for power in range(2, 14)], rest)
    return rest + rest * rest * series, _bits(shifted) << _FRACTION_BITS


def _exp(x: Array) -> Array:
    less_one, twos = _reduced(x)
    value = jnp.where(x <= math.log(_HUGE), _number(_bits(1 + less_one) + twos), x + np.inf)
    return jnp.where(x <= math.log(_TINY), 0.0, value)


def _tanh(x: Array) -> Array:
    less_one, twos = _reduced(2 * jnp.minimum(jnp.abs(x), 20.0))
    scale = _number(twos + (_BIAS << _FRACTION_BITS))
    grown = scale * less_one + (scale - 1)
    return jnp.sign(x) * grown / (grown + 2)


def _log(x: Array) -> Array:
    """For x = 2ᵏ·m with m near 1, it is k·ln 2 + 2·artanh((m − 1)/(m + 1))."""
    one, least = (int(np.float64(each).view(np.int64)) for each in (1.0, math.sqrt(0.5)))
    biased = jax.lax.shift_right_logical(_bits(x) + (one - least), np.int64(_FRACTION_BITS))
    twos = _number(biased | _bits(_ROUNDER)) - (_ROUNDER + _BIAS)
    excess = _number(_bits(x) - (biased << _FRACTION_BITS) + one) - 1
    ratio = excess / (2 + excess)
    series = _polynomial([2 / (2 * power + 3) for power in range(10)], ratio * ratio)
    value = twos * _HEAD + (excess - (ratio * (excess - ratio * ratio * series) - twos * _TAIL))
    edge = jnp.where(x >= _TINY, x, jnp.where(x > -_TINY, -np.inf, np.nan))
    return jnp.where((x >= _TINY) & (x <= _HUGE), value, edge)


SERIES: dict[str, Callable[[Array], Array]] = {
    "exp": _exp,
    "log": _log,
    "tanh": _tanh,
    "logistic": lambda x: 1 / (1 + _exp(-x)),
}
