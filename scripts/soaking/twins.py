"""Plain, slow methods in natural units. They share only the parser with the product."""

import bisect
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853

from ddesweep.kernels.model.description import build_model
from soaking.models import Sketch

_MOST_SAMPLES = 3e5


class Linear(NamedTuple):
    """x′ = Σ matrices[k]·x(t − lags[k])."""

    matrices: np.ndarray
    lags: np.ndarray

    def determinant(self, points: np.ndarray, waves: np.ndarray | None = None) -> np.ndarray:
        """det Δ at `points`, over a positive factor that keeps it in range."""
        waves = np.exp(-points[:, None] * self.lags) if waves is None else waves
        delta = points[:, None, None] * np.eye(self.matrices.shape[1]) - np.tensordot(
            waves, self.matrices, 1
        )
        rows = np.abs(points)[:, None] + np.abs(self.matrices).sum(axis=(0, 2))
        return np.linalg.det(delta / rows[..., None])

    def frequencies(self) -> np.ndarray:
        """From far under the slowest rate to far over the fastest, with every resonance."""
        sizes = np.abs(self.matrices).sum(axis=(0, 2))
        low, top = 1e-7 * min(sizes.min(), 1 / self.lags.max(initial=1e-30)), 300 * sizes.max()
        own = np.abs(np.linalg.eigvals(self.matrices[0]).imag)
        return np.union1d(np.geomspace(low, top, int(12 * np.log10(top / low))), own[own > low])

    def bandwidths(self, line: float = 0.0) -> np.ndarray:
        """For each lag, the frequency above which its term changes det Δ by under a tenth."""
        omega = self.frequencies()
        points = line + 1j * omega
        waves, result = np.exp(-points[:, None] * self.lags), [0.0]
        plain = self.determinant(points, waves)
        for turn in 1 + (np.exp(2j) - 1) * np.eye(len(self.lags))[1:]:
            felt = ~(np.abs(self.determinant(points, waves * turn) / plain - 1) < 0.1)
            result.append(1.3 * omega[felt].max(initial=0.0))
        return np.array(result)

    def count(self, line: float, expected: int | None = None) -> int | None:
        """The roots right of `line`, from how det Δ turns along it; None if that is too much work.

        A whole turn can fit between two samples, so a surprise is counted again with far more.
        """
        first = self._count(line, 1)
        return first if first in (None, expected) else self._count(line, 100)

    def _count(self, line: float, density: int) -> int | None:
        size, widths = self.matrices.shape[1], self.bandwidths(line)
        samples = 1.5 * size * widths * self.lags
        if not samples.sum() < _MOST_SAMPLES:
            return None
        even = (np.linspace(0, width, int(n) + 1) for width, n in zip(widths, samples, strict=True))
        omega = np.unique(np.concatenate([self.frequencies(), *even]))
        density = min(density, int(5 * _MOST_SAMPLES / len(omega)) + 1)
        omega = np.interp(
            np.arange(density * (len(omega) - 1) + 1) / density, np.arange(len(omega)), omega
        )
        parts = np.array_split(line + 1j * omega, 1 + len(omega) // 50_000)
        values = np.concatenate([self.determinant(part) for part in parts])
        for _ in range(60):
            ratios = values[1:] / values[:-1]
            # A double root midway between two samples shows only beside them.
            coarse = np.flatnonzero(np.convolve(~(np.abs(np.log(ratios)) < 0.7), [1, 1, 1], "same"))
            if not len(coarse):
                turned = np.angle(ratios).sum() - size * np.angle(line + 1j * omega[-1])
                return round(-turned / np.pi)
            if len(omega) > 10 * _MOST_SAMPLES:
                break
            middle = 0.5 * (omega[coarse] + omega[coarse + 1])
            omega = np.insert(omega, coarse + 1, middle)
            values = np.insert(values, coarse + 1, self.determinant(line + 1j * middle))
        return None

    def roots_within(self, centre: complex, radius: float) -> int:
        """From how det Δ turns round a circle."""
        values = self.determinant(centre + radius * np.exp(2j * np.pi * np.arange(49) / 48))
        return round(np.nan_to_num(np.angle(values[1:] / values[:-1]).sum()) / (2 * np.pi))


class Twin:
    """A sketch's equations in natural units."""

    def __init__(self, sketch: Sketch) -> None:
        self.model = build_model(replace(sketch, units={}, split=False).model())
        self.system = self.model.system

    def parameters(self, **changes: float) -> np.ndarray:
        """In the system's order."""
        return np.array(list((self.model.mapping["parameters"] | changes).values()), float)

    def linearised(self, **changes: float) -> tuple[np.ndarray, Linear]:
        """The equilibrium by Newton's method, and the derivatives there by a complex step."""
        parameters = self.parameters(**changes)
        state = self.system.values(np, self.model.guess, parameters).copy()
        slots, size, _ = self.system.pattern.shape
        steps = 1e-40j * np.eye(slots * size).reshape(slots, size, -1)
        for attempt in range(50):
            rates = np.array(self.system.rates(np, state[:, None] + steps, parameters))
            matrices = 1e40 * rates.imag.reshape(size, slots, size).swapaxes(0, 1)
            terms = np.abs(matrices).sum(axis=0) @ np.abs(state)
            if np.all(np.abs(rates[:, 0].real) <= 1e-15 * (1 + attempt) * terms + 1e-60):
                break
            change = np.linalg.solve(matrices.sum(axis=0), rates[:, 0].real)
            state = np.maximum(state - change, 0.3 * state)
        return state, Linear(matrices, np.append(0.0, self.system.delay_values(np, parameters)))

    def final_state(self, t_end: float, most_steps: int, **changes: float) -> np.ndarray | None:
        """By SciPy's method of order 8, in steps shorter than every delay; None if it needs too many."""
        parameters = self.parameters(**changes)
        start = self.system.values(np, self.model.history, parameters)
        delays, ends, pieces = self.system.delay_values(np, parameters), [], []

        def past(time: float) -> np.ndarray:
            if time <= 0 or not ends:
                return start
            return pieces[min(bisect.bisect(ends, time), len(ends) - 1)](time)

        def rates(time: float, state: np.ndarray) -> np.ndarray:
            slots = np.array([state, *(past(time - delay) for delay in delays)])
            return np.array(
                self.system.rates(np, slots.clip(0) if self.model.positive else slots, parameters)
            )

        sizes = np.abs(self.system.values(np, self.model.guess, parameters))
        solver = DOP853(
            rates, 0, start, t_end, delays.min(), 1e-9, 1e-13 * np.where(sizes > 0, sizes, 1)
        )
        while solver.status == "running" and len(ends) < most_steps:
            solver.step()
            pieces.append(solver.dense_output())
            ends.append(solver.t)
        return solver.y if solver.status == "finished" else None
