"""Random pieces of a model, each as text for the product and as a function for the known answer.

Text is in natural units. `T` is the natural time, and `second` is how long its unit lasts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import i0e

from soaking.models import Random

Tables = dict[str, list[list[float]]]

POINT_LAGS = ("point", "two points", "memory")
CONSTANT_LAGS = (*POINT_LAGS, "point", "window", "triangle")
ALL_LAGS = (*CONSTANT_LAGS, "varying")


def pick(random: Random, choices: Sequence[Any]) -> Any:
    """Return one of the choices, as the object that it is and not as a NumPy scalar."""
    return choices[random.integers(len(choices))]


def even(random: Random, low: float, high: float) -> float:
    """Draw a number evenly, to four digits so that a run file stays readable."""
    return float(f"{random.uniform(low, high):.4g}")


def decades(random: Random, low: float, high: float) -> float:
    """Draw a number evenly over the decades, to four digits."""
    return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.4g}")


@dataclass(frozen=True)
class Lag:
    """A weighted mean over the past, whose mean delay is the parameter `tau`.

    `transform` is the kernel's Laplace transform at λ·tau.
    """

    kind: str
    template: str
    transform: Callable[[Any], Any]

    @property
    def is_cheap(self) -> bool:
        """Whether it has only constant point delays, which all the batched kernels take."""
        return self.kind in POINT_LAGS

    def read(self, name: str, steer: str | None = None) -> str:
        """Return the text for the past of `name`. A varying kernel has its mean where `steer` is 0."""
        return f"({self.template.format(x=name, steer=steer or name)})"


def draw_lag(random: Random, kinds: Sequence[str] = ALL_LAGS) -> Lag:
    """Draw one of the model language's ways to read the past."""
    kind, half, order = pick(random, kinds), even(random, 0.1, 0.6), int(random.integers(2, 5))
    narrow, pull = decades(random, 3e-4, 0.1), even(random, 0.5, 3)
    past, ends = "{x}(t - second*tau*s)", f"s, 1 - {half}, 1 + {half}"
    template, transform = {
        "point": ("{x}(t - second*tau)", lambda z: np.exp(-z)),
        "two points": (
            f"({{x}}(t - second*tau*(1 - {half})) + {{x}}(t - second*tau*(1 + {half})))/2",
            lambda z: np.exp(-z) * np.cosh(half * z),
        ),
        "memory": (f"memory({{x}}, second*tau, {order})", lambda z: (1 + z / order) ** -order),
        "window": (
            f"integral({past}, {ends})/(2*{half})",
            lambda z: np.exp(-z) * np.sinc(1j * z * half / np.pi),
        ),
        "triangle": (
            f"integral(({half} - abs(s - 1))*{past}, {ends})/{half}^2",
            lambda z: np.exp(-z) * np.sinc(0.5j * z * half / np.pi) ** 2,
        ),
        "varying": (
            f"{{x}}(t - second*tau*(1 + {half}*tanh({{steer}})))",
            lambda z: np.exp(-z),
        ),
        "moving peak": (
            f"integral(exp(-((s - 1 - {pull}*{{steer}})/{narrow})^2)*{past}, s, 0, 2)/({narrow}*sqrt(pi))",
            lambda z: np.exp(-z + (narrow * z / 2) ** 2),
        ),
    }[kind]
    return Lag(kind, template, transform)


def find_critical_gains(response: Callable[[Any], Any], top: float) -> list[tuple[float, int]]:
    """Find the gains g at which a root of 1 + g·response(λ) is on the axis, by Nyquist's criterion.

    Returns:
        Each such gain for the frequencies from −`top` to `top`, with 1 if the root turns unstable
        there and −1 if it turns stable.
    """
    omega = np.linspace(-top, top, 4000)
    values, found = response(1j * omega), []
    for i in np.flatnonzero(np.diff(values.imag > 0)):
        value = response(1j * brentq(lambda w: response(1j * w).imag, *omega[i : i + 2]))
        if abs(value.imag) < -1e-6 * value.real:
            found.append((float(-1 / value.real), 1 if values[i + 1].imag > 0 else -1))
    return found


@dataclass(frozen=True)
class Wave:
    """A forcing of least period 1 and mean 1, which is smooth between its `breaks`."""

    template: str
    value: Callable[[np.ndarray], np.ndarray]
    breaks: Sequence[float] = (0, 1)
    tables: Tables = field(default_factory=dict)

    def text(self, frequency: Any = 1) -> str:
        """Return the text of the wave at that many periods in a unit of time."""
        return f"({self.template.format(phase=f'({frequency})*T')})"

    def filtered(self, decay: float, end: float) -> float:
        """Return x(end), where x′ = wave − decay·x from x(0) = 0, by Gauss's rule on each piece."""
        nodes, weights = _GAUSS

        def within_a_period(stop: float) -> float:
            edges = np.minimum(np.union1d(self.breaks, np.linspace(0, 1, 9)), stop)
            halves = np.diff(edges)[:, None] / 2
            times = edges[:-1, None] + halves * (1 + nodes)
            return np.sum(halves * weights * self.value(times) * np.exp(decay * (times - stop)))

        whole, rest = divmod(end, 1)
        before = within_a_period(1) * np.expm1(-decay * whole) / np.expm1(-decay)
        return before * np.exp(-decay * rest) + within_a_period(rest)


_GAUSS = np.polynomial.legendre.leggauss(40)


def make_dose(width: float, text: Any) -> Wave:
    """Return a wave that is on for the share `width` of its period, which is written as `text`."""
    template = f"where(mod({{phase}}, 1) < {text}, 1/{text}, 0)"
    return Wave(template, lambda u: (u < width) / width, (0, width, 1))


def draw_wave(random: Random, name: str = "wave") -> Wave:
    """Draw a cosine, a gate, a rectified sine, a smooth pulse, or a table under that name."""
    duty, sharp, corner = even(random, 0.2, 0.9), decades(random, 1, 300), even(random, 0.1, 0.9)
    cosine = Wave("1 + cos(2*pi*{phase})", lambda u: 1 + np.cos(2 * np.pi * u))
    waves = (
        cosine,
        cosine,
        make_dose(duty, duty),
        Wave("pi*max(0, sin(2*pi*{phase}))", lambda u: np.pi * np.sin(2 * np.pi * u).clip(0)),
        Wave(
            f"exp({sharp}*(cos(2*pi*{{phase}}) - 1))/{float(i0e(sharp))!r}",
            lambda u: np.exp(sharp * (np.cos(2 * np.pi * u) - 1)) / i0e(sharp),
        ),
        Wave(
            f"{name}(mod({{phase}}, 1))",
            lambda u: np.interp(u, (0, corner, 1), (0, 2, 0)),
            (0, corner, 1),
            {name: [[0, 0], [corner, 2], [1, 0]]},
        ),
    )
    return pick(random, waves)


def draw_peak(
    random: Random, name: str, centre: float, width: float
) -> tuple[str, Callable[[float], float], Tables]:
    """Draw a continuous peak of height 1 in the parameter `name`: its text, function and tables."""
    u = f"(({name} - {centre})/{width})"
    text, shape = pick(
        random,
        (
            (f"exp(-{u}^2)", lambda v: np.exp(-(v**2))),
            (f"1/(1 + {u}^2)", lambda v: 1 / (1 + v**2)),
            (f"where(abs({u}) < 1, 1 - {u}^2, 0)", lambda v: max(0, 1 - v**2)),
            (f"max(0, 1 - abs({u}))", lambda v: max(0, 1 - abs(v))),
            (f"peak({u})", lambda v: max(0, 1 - abs(v))),
        ),
    )
    rows = [[-1e4, 0], [-1, 0], [0, 1], [1, 0], [1e4, 0]]
    return text, lambda p: shape((p - centre) / width), {"peak": rows} if "peak" in text else {}
