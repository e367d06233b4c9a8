"""Interval bounds on expressions over boxes of their inputs.

Each bound is the natural interval extension, cut down by the mean-value form (Moore, 1966), so
terms that cancel do not loosen it much. Rounding is not directed: the bounds steer a search for
features, and prove no result. NaN stands for a value that is undefined or unknown.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.model.data import Table
from ddesweep.kernels.model.expression import Node
from ddesweep.kernels.model.functions import COMPARISONS, function_named

Span = tuple[np.ndarray, np.ndarray]  # a lower and an upper bound

_MONOTONE = frozenset({"exp", "log", "log10", "sinh", "tanh", "asin", "acos", "atan", "erf"})
_DOMAINS = {"log": (0, np.inf), "log10": (0, np.inf), "asin": (-1, 1), "acos": (-1, 1)}
_CANCELLED = 1e-11  # of its terms: a sum of states that varies less is constant but for rounding


class Enclosure(NamedTuple):
    """What is known of an expression on each box. Arrays end in [rows or 1, boxes]."""

    samples: np.ndarray  # [points, …]: its values at the box's centre, and then at its corners
    span: Span
    slopes: Span  # [directions, …]: of the change over half of each side; infinite at a jump
    switches: np.ndarray | bool = False  # this operation itself may have a kink or a jump

    @classmethod
    def linear(cls, samples: np.ndarray, slopes: np.ndarray) -> "Enclosure":
        """Enclose an input that is linear on each box."""
        return cls(samples, (samples.min(axis=0), samples.max(axis=0)), (slopes, slopes))

    @classmethod
    def constant(cls, values: np.ndarray | float) -> "Enclosure":
        """Enclose one value, or one for each row."""
        samples = np.reshape(np.asarray(values, float), (1, -1, 1))
        return cls.linear(samples, np.zeros_like(samples))

    @property
    def width(self) -> np.ndarray:
        """The distance between the bounds."""
        return self.span[1] - self.span[0]

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Enclosure":
        """Apply an operation that keeps order, such as a choice or a sum of rows, to each array."""
        span, slopes = ((change(low), change(high)) for low, high in (self.span, self.slopes))
        return Enclosure(change(self.samples), span, slopes)


def add(first: Enclosure, second: Enclosure) -> Enclosure:
    """Enclose a sum."""
    return Enclosure(
        first.samples + second.samples,
        _plus(first.span, second.span),
        _plus(first.slopes, second.slopes),
    )


def negate(value: Enclosure) -> Enclosure:
    """Enclose the negative."""
    (low, high), (least, most) = value.span, value.slopes
    return Enclosure(-value.samples, (-high, -low), (-most, -least))


def multiply(first: Enclosure, second: Enclosure) -> Enclosure:
    """Enclose a product."""
    slopes = _plus(_times(first.slopes, second.span), _times(first.span, second.slopes))
    samples = first.samples * second.samples
    return tighten(Enclosure(samples, _times(first.span, second.span), slopes))


def enclose_sum(node: Node, terms: list[Enclosure]) -> Enclosure:
    """Enclose a node of the kind `sum`."""
    pairs = zip(node.label, terms, strict=True)
    total = tighten(reduce(add, (negate(term) if sign == "-" else term for sign, term in pairs)))
    if not node.has_state:
        return total
    noise = _CANCELLED * sum(np.abs(term.samples[0]) for term in terms)
    centre = np.where(np.abs(total.samples[0]) <= noise, 0.0, total.samples[0])
    flat = Enclosure.linear(centre[None], np.zeros((1, 1, 1)))
    return _choose(total.width <= noise, flat, total)


def tighten(value: Enclosure) -> Enclosure:
    """Cut the bounds down to those of the mean-value form."""
    reach = np.maximum(np.abs(value.slopes[0]), np.abs(value.slopes[1])).sum(axis=0)
    (low, high), centre = value.span, value.samples[0]
    low = np.where(centre - reach > low, centre - reach, low)
    return value._replace(span=(low, np.where(centre + reach < high, centre + reach, high)))


def raise_to(base: Enclosure, exponent: np.ndarray | float) -> Enclosure:
    """Enclose a power whose exponent is constant on each box."""
    slope = _times(_power(base.span, exponent - 1), (np.asarray(exponent),) * 2)
    return _chain(base, base.samples**exponent, _power(base.span, exponent), slope)


def enclose_table(table: Table, argument: Enclosure) -> Enclosure:
    """Enclose a table, which switches at each of its rows."""
    times, values = table.rows.values.T
    gradients = np.diff(values) / np.diff(times)
    low, high = (end.clip(times[0], times[-1]) for end in argument.span)
    first, last = (np.searchsorted(times[1:-1], end) for end in (low, high))
    slope, samples = _extremes(gradients, first, last + 1), table.at(np, argument.samples)
    if table.is_slope:
        return _stepped(samples, slope, first != last)
    ends = np.interp(low, times, values), np.interp(high, times, values)
    rows = _extremes(values, first + 1, last + 1)
    span = _hull(*ends, *(np.where(first < last, row, ends[0]) for row in rows))
    return _chain(argument, samples, span, slope)._replace(switches=first != last)


def enclose_call(name: str, operands: list[Enclosure]) -> Enclosure:
    """Enclose a built-in function or condition."""
    function, first = function_named(name, np), operands[0]
    if name in ("min", "max"):
        return reduce(lambda a, b: _extreme(function, a, b), operands)
    samples = function(*(operand.samples for operand in operands))
    if name == "where":
        return _branches(samples, *operands)
    if name in COMPARISONS:
        gap = tighten(add(first, negate(operands[1]))).span
        turns = _holds_zero(gap) & (name not in ("==", "!="))
        return _stepped(samples, _hull(function(gap[0], 0), function(gap[1], 0)), turns)
    if name in ("and", "or"):
        ends = [function(*(_truth(operand.span)[end] for operand in operands)) for end in (0, 1)]
        return _stepped(samples, (ends[0], ends[1]), ends[0] != ends[1])
    if name in ("step", "sign", "floor"):
        low, high = map(function, first.span)
        return _stepped(samples, (low, high), low < high)
    if name == "mod":
        periods = enclose_call("floor", [multiply(first, raise_to(operands[1], -1.0))])
        rest = add(first, negate(multiply(periods, operands[1])))
        return _choose(
            np.asarray(periods.switches),
            _stepped(samples, _hull(0 * first.span[0], *operands[1].span), True),
            tighten(rest),
        )._replace(switches=periods.switches)
    if name == "atan2":
        cut = _holds_zero(first.span) & (operands[1].span[0] <= 0)
        low, high = _hull(*(function(y, x) for y in first.span for x in operands[1].span))
        span = np.where(cut, -np.pi, low), np.where(cut, np.pi, high)
        return _stepped(samples, span, span[0] < span[1])._replace(switches=cut)
    if name == "sqrt":
        return raise_to(first, 0.5)
    span = _range(name, first.span)
    value = _chain(first, samples, span, _slope(name, first.span, span))
    return value._replace(switches=_holds_zero(first.span)) if name == "abs" else value


def _range(name: str, argument: Span) -> Span:
    function, (low, high) = function_named(name, np), argument
    if name in _MONOTONE:
        domain = _DOMAINS.get(name, (-np.inf, np.inf))
        return _hull(function(low.clip(*domain)), function(high.clip(*domain)))
    if name in ("abs", "cosh", "sech"):
        return _hull(*map(function, _magnitude(argument)))
    ends = _hull(function(low), function(high))

    def reaches(angle: float, period: float) -> np.ndarray:
        return np.ceil((low - angle) / period) <= np.floor((high - angle) / period)

    if name == "tan":
        pole = reaches(np.pi / 2, np.pi)
        return np.where(pole, -np.inf, ends[0]), np.where(pole, np.inf, ends[1])
    crest = np.pi / 2 * (name == "sin")
    trough = np.where(reaches(crest + np.pi, 2 * np.pi), -1.0, ends[0])
    return trough, np.where(reaches(crest, 2 * np.pi), 1.0, ends[1])


def _slope(name: str, argument: Span, value: Span) -> Span:
    """Bound a function's derivative. The rarer functions do without the mean-value form."""
    if name == "exp":
        return value
    if name == "log":
        return _power(argument, -1.0)
    if name == "abs":
        return np.sign(argument[0]), np.sign(argument[1])
    if name in ("sin", "cos"):
        return _range("cos", _plus(argument, (np.array(np.pi / 2 * (name == "cos")),) * 2))
    if name == "tanh":
        return _power(_range("sech", argument), 2.0)
    return np.array(-np.inf), np.array(np.inf)


def _chain(argument: Enclosure, samples: np.ndarray, span: Span, slope: Span) -> Enclosure:
    return Enclosure(samples, span, _times(slope, argument.slopes))


def _stepped(samples: np.ndarray, span: Span, jumps: np.ndarray | bool) -> Enclosure:
    steepness = np.where(jumps, np.inf, 0 * span[0])[None]
    return Enclosure(samples, span, (-steepness, steepness), jumps)


def _extreme(function: Callable, first: Enclosure, second: Enclosure) -> Enclosure:
    span = function(first.span[0], second.span[0]), function(first.span[1], second.span[1])
    samples = function(first.samples, second.samples)
    meet = _holds_zero(tighten(add(first, negate(second))).span)
    either = Enclosure(samples, span, _hull(*first.slopes, *second.slopes))
    chosen = _choose(meet, either, _choose(samples[0] == first.samples[0], first, second))
    return chosen._replace(samples=samples, switches=meet | first.switches)


def _branches(
    samples: np.ndarray, condition: Enclosure, then: Enclosure, otherwise: Enclosure
) -> Enclosure:
    always, ever = _truth(condition.span)
    either = _stepped(samples, _hull(*then.span, *otherwise.span), True)
    return _choose(always != ever, either, _choose(ever, then, otherwise))._replace(samples=samples)


def _choose(mask: np.ndarray, first: Enclosure, second: Enclosure) -> Enclosure:
    span, slopes = (
        (np.where(mask, a[0], b[0]), np.where(mask, a[1], b[1]))
        for a, b in ((first.span, second.span), (first.slopes, second.slopes))
    )
    return Enclosure(np.where(mask, first.samples, second.samples), span, slopes)


def _truth(span: Span) -> Span:
    """Whether a condition holds all over the box, and whether it holds anywhere."""
    return (span[0] > 0) | (span[1] < 0), (span[0] != 0) | (span[1] != 0)


def _holds_zero(span: Span) -> np.ndarray:
    return (span[0] <= 0) & (span[1] >= 0) & (span[0] < span[1])


def _hull(*values: np.ndarray) -> Span:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _magnitude(span: Span) -> Span:
    return np.maximum(np.maximum(span[0], -span[1]), 0.0), np.maximum(-span[0], span[1])


def _plus(first: Span, second: Span) -> Span:
    return first[0] + second[0], first[1] + second[1]


def _times(first: Span, second: Span) -> Span:
    """An infinite bound stands for a finite value, so its product with zero is zero."""
    return _hull(*(np.where((a == 0) | (b == 0), 0.0, a * b) for a in first for b in second))


def _power(base: Span, exponent: np.ndarray | float) -> Span:
    low, high = base
    low = np.where((np.asarray(exponent) % 1 != 0) & (high >= 0), np.maximum(low, 0.0), low)
    # Zero is approached from both sides, which differ for a negative odd power.
    zeros = np.where((low < 0) & (high >= 0), -0.0, low), np.where(low * high < 0, 0.0, high)
    return _hull(
        *(end**exponent for end in (low + 0.0, np.where(high == 0, zeros[0], high), *zeros))
    )


def _extremes(values: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Span:
    """The least and the greatest of each `values[start:stop]` that is not empty."""
    order = np.argsort(start, axis=None)  # `reduceat` also works through the gaps between slices
    cuts = np.stack([start.flat[order], stop.flat[order]], axis=1).ravel()
    padded, back = np.append(values, values[-1]), np.argsort(order).reshape(start.shape)
    return np.minimum.reduceat(padded, cuts)[::2][back], np.maximum.reduceat(padded, cuts)[::2][
        back
    ]
