"""Neutral, distributed and varying delays, against twins that know each term in closed form.

In natural units a model is x′ = Ax + B·x(t − τ(x)) + Σ Nₖ·x′(t − σₖ) + C·∫ exp(−cs)·x(t − s) ds over s from
a to b, with one or more of those kinds. Time and each state then get a unit of their own.
"""

from typing import Any, NamedTuple

import numpy as np

from soaking.models import Random, log_uniform
from soaking.report import Report, run

_KINDS = ("neutral", "integral", "varying", "neutral twice", "neutral integral varying")
_PHASES = 720
_RTOL = 1e-8
_MOST_TURNS = 400  # of the longest delay, over which the twin looks for roots


class Terms(NamedTuple):
    """In natural units. Absent terms are zero."""

    present: np.ndarray
    delayed: np.ndarray
    neutral: np.ndarray  # [2, n, n]
    spread: np.ndarray
    lags: np.ndarray  # τ at rest, σ₁, σ₂, a and b
    fading: float
    drift: float  # τ(x) = τ·(1 + drift·sin x₀)

    def characteristic(self, root: np.ndarray, gain: float) -> np.ndarray:
        """det Δ."""
        root, (tau, *sigmas, a, b) = root[..., None, None], self.lags
        rate = root + self.fading
        matrix = (
            root * np.eye(len(self.present))
            - self.present
            - gain * self.delayed * np.exp(-root * tau)
        )
        matrix += self.spread * np.exp(-rate * a) * np.expm1(-rate * (b - a)) / rate
        for neutral, sigma in zip(self.neutral, sigmas, strict=True):
            matrix -= root * neutral * np.exp(-root * sigma)
        return np.linalg.det(matrix)

    def chain_radius(self, line: float) -> float:
        """The difference part's largest spectral radius on a line."""
        first, second = self.neutral * np.exp(-line * self.lags[1:3, None, None])
        turns = np.exp(1j * np.linspace(0, np.pi, _PHASES))[:, None, None]
        turns = 1 if self.lags[1] == self.lags[2] else turns  # written alike, they are one delay
        return np.abs(np.linalg.eigvals(first + turns * second)).max()

    def roots(self, gain: float, line: float) -> np.ndarray:
        """Those with Im ≥ 0 that Newton's method reaches from a dense row of starts right of `line`."""
        longest = self.lags.max()
        heights = np.arange(0, _MOST_TURNS, 0.125) * 2 * np.pi / longest
        root = np.concatenate(
            [line + 0.05 / longest + 1j * heights, line + np.linspace(0, 8, 30) + 1e-3j]
        )
        for _ in range(40):
            value, beside = (self.characteristic(root + shift, gain) for shift in (0, 1e-7))
            step = np.nan_to_num(1e-7 * value / (beside - value), nan=1.0)
            root = root - step / np.maximum(1, 2 * np.abs(step) * longest)
        root = root[np.abs(step) < 1e-11 * (1 + np.abs(root))]
        root = np.sort_complex(root.real + 1j * np.abs(root.imag))[::-1]
        close = np.abs(root - root[:, None]) < 1e-7
        return root[~np.tril(close, -1).any(axis=1)]

    def model(self, unit: np.ndarray, second: float, wave: np.ndarray | None) -> dict[str, Any]:
        """With a `wave` [n], a forcing makes 1 + sin(wave·t) the solution."""
        size, (tau, first, other, a, b) = len(unit), map(float, self.lags)

        def rate(i: int, value: Any, slope: Any) -> str:
            lag = f"{tau!r}*(1 + {self.drift!r}*sin({value(0, '0')}))" if self.drift else repr(tau)
            parts = []
            for j in range(size):
                terms = (
                    (self.present, value(j, "0")),
                    (self.delayed, f"gain*{value(j, lag)}"),
                    (self.neutral[0], slope(j, repr(first))),
                    (self.neutral[1], slope(j, repr(other))),
                    (
                        self.spread,
                        f"integral(exp({-self.fading!r}*s)*{value(j, 's')}, s, {a!r}, {b!r})",
                    ),
                )
                parts += [
                    f"{float(matrix[i, j])!r}*{text}" for matrix, text in terms if matrix[i, j]
                ]
            return " + ".join(parts)

        def when(lag: str) -> str:
            return "" if lag == "0" else f"(t - second*({lag}))"

        def angle(j: int, lag: str) -> str:
            return f"w{j}*(t/second - ({lag}))"

        own = (
            lambda j, lag: f"x{j}{when(lag)}/u{j}",
            lambda j, lag: f"second*x{j}'{when(lag)}/u{j}",
        )
        exact = (
            lambda j, lag: f"(1 + sin({angle(j, lag)}))",
            lambda j, lag: f"w{j}*cos({angle(j, lag)})",
        )
        equations = {}
        for i in range(size):
            forcing = "" if wave is None else f" + {exact[1](i, '0')} - ({rate(i, *exact)})"
            equations[f"x{i}"] = f"u{i}/second*({rate(i, *own)}{forcing})"
        waves = dict(enumerate(np.ones(size) if wave is None else wave))
        parameters = {f"u{j}": float(unit[j]) for j in waves} | {
            f"w{j}": float(waves[j]) for j in waves
        }
        return {
            "equations": equations,
            "parameters": parameters | {"gain": 1.0, "second": second},
            "equilibrium": dict.fromkeys(equations, 0),
            "history": {f"x{j}": f"u{j}*{exact[0](j, '0')}" for j in range(size)},
        }


def _drawn(seed: int, random: Random) -> tuple[Terms, np.ndarray, float]:
    kind, size = _KINDS[seed % len(_KINDS)], int(random.integers(1, 4))

    def matrix(scale: float) -> np.ndarray:
        return scale * random.normal(size=(size, size)) / np.sqrt(size)

    lags = np.array([log_uniform(random, 0.1, 5) for _ in range(5)])
    if random.random() < 0.5:  # whole multiples of one delay, or equal ones
        lags[:3] = lags[0] * random.integers(1, 3, size=3)
    lags[3:] = np.cumsum(lags[3:] * [random.random() < 0.5, 1])
    single = np.zeros((size, size))
    single[tuple(random.integers(size, size=2))] = random.normal()
    terms = Terms(
        matrix(1) - np.diag([log_uniform(random, 0.3, 10) for _ in range(size)]),
        matrix(1.5),
        np.stack([matrix(0.4) * ("neutral" in kind), matrix(0.3) * ("twice" in kind)]),
        single * ("integral" in kind),
        lags,
        random.uniform(-0.3, 2),
        0.3 * ("varying" in kind),
    )
    unit = np.array([log_uniform(random, 1e-9, 1e9) for _ in range(size)])
    return terms, unit, float(log_uniform(random, 1e-9, 1e9))


def check_term_roots(seed: int, random: Random, report: Report) -> None:
    """A line of gains, every other one long enough to be tracked."""
    terms, unit, second = _drawn(seed, random)
    gains = np.linspace(-1.5, 1.5, (6, 240)[seed // len(_KINDS) % 2]).tolist()
    config = {"model": terms.model(unit, second, None), "axes": {"gain": gains}}
    result = run(config)
    for number in np.flatnonzero(result.status.values):
        report.add(
            "flagged", f"status {int(result.status[number])}", config, result.isel(gain=number)
        )
    for number in random.permutation(np.flatnonzero(result.status == 0))[:4]:
        point = result.isel(gain=number)
        report.tally["points"] += 1
        abscissa, essential = (
            float(point.get(name, -np.inf)) * second for name in ("abscissa", "essential_abscissa")
        )
        roots = terms.roots(gains[number], min(abscissa, 0.0) if essential < 0 else abscissa)
        unstable = np.sum((roots.real > 0) * (1 + (roots.imag > 1e-9)))
        root = abscissa + 1j * float(point.frequency) * second
        near, beside = np.abs(terms.characteristic(root + np.array([0, 1e-6]), gains[number]))
        faults = {
            "a root is further right": roots.real.max(initial=-np.inf)
            > abscissa + 1e-7 * (1 + 1 / terms.lags[1:3].min()),
            "it is no root": near > 0.01 * beside or (np.isnan(near) and abscissa != essential),
            f"{unstable} roots are unstable": point.n_unstable
            != (unstable if essential < 0 else 2**31 - 1),
            "the essential abscissa is off": terms.neutral.any()
            and abs(terms.chain_radius(essential) - 1) > 1e-5,
        }
        for reason in (reason for reason, holds in faults.items() if holds):
            report.add("wrong", reason, config, point)


def check_term_runs(seed: int, random: Random, report: Report) -> None:
    """A forced solution that is known, over a time in which no instability can magnify errors a hundredfold."""
    terms, unit, second = _drawn(seed, random)
    wave, gains = random.uniform(0.5, 3, len(unit)), [-1.0, 0.0, 0.5, 1.0]
    growth = max(terms.roots(gain, 0.0).real.max(initial=0.0) for gain in gains)
    t_end = float(min(20.0, 3 / (growth + 3 * terms.drift + 1e-9)))
    settings = {"t_end": t_end * second, "rtol": _RTOL, "lyapunov": 0, "samples": 1}
    config = {
        "model": terms.model(unit, second, wave),
        "axes": {"gain": gains},
        "task": "simulate",
        "simulate": settings,
    }
    result = run(config)
    for number in range(len(gains)):
        point = result.isel(gain=number)
        report.tally["points"] += 1
        error = np.abs(point.final.values / unit - 1 - np.sin(wave * t_end)).max()
        if point.status:
            report.add("flagged", f"status {int(point.status)}", config, point)
        elif not error < 1e3 * _RTOL:
            report.add("wrong", f"the end is off by {error:.1e}", config, point)
