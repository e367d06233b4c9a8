"""The two usual ways to a milling chart, in NumPy. Both cross the free flight with one exponential."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import expm

_OMEGA, _ZETA, _MASS, _KT, _KN = 2 * np.pi * 922, 0.011, 0.03993, 6e8, 2e8
_FREE = np.array([[0, 1], [-1, -2 * _ZETA]])  # for x and x′/ω, with time in 1/ω


def _cut(rpm: float, depth: float, immersion: float, shares: np.ndarray) -> tuple:
    """The gain at `shares` of the cut, the cut's length, and the map over the flight."""
    entry, pace = np.arccos(2 * immersion - 1), _OMEGA * 30 / rpm / np.pi
    angle = entry + shares * (np.pi - entry)
    force = np.sin(angle) * (_KT * np.cos(angle) + _KN * np.sin(angle))
    return depth * force / _MASS / _OMEGA**2, pace * (np.pi - entry), expm(_FREE * pace * entry)


@cache
def _gauss(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(degree)
    series = np.linalg.inv(legendre.legvander(nodes, degree - 1))
    integrals = legendre.legval(nodes, legendre.legint(series, lbnd=-1)).T / 2
    return (nodes + 1) / 2, weights / 2, integrals


def by_collocation(
    rpm: float, depth: float, immersion: float, intervals: int, degree: int
) -> float:
    """The spectral radius of the map on x at every Gauss node, and the state at the end."""
    nodes, weights, integrals = _gauss(degree)
    shares = (np.arange(intervals)[:, None] + nodes) / intervals
    gains, length, flight = _cut(rpm, depth, immersion, shares)
    step, size = length / intervals, intervals * degree + 2
    whole, state = np.zeros((size, size)), np.hstack([np.zeros((2, size - 2)), flight])
    free = np.eye(2 * degree) - step * np.kron(_FREE, integrals)
    for number, gain in enumerate(gains):
        own = slice(number * degree, (number + 1) * degree)
        matrix, right = free.copy(), np.repeat(state, degree, axis=0)
        matrix[degree:, :degree] += step * integrals * gain
        right[degree:, own] += step * integrals * gain
        stages = np.linalg.solve(matrix, right).reshape(2, degree, size)
        state = state + step * _FREE @ (weights @ stages)
        state[1] -= step * (weights * gain) @ stages[0]
        state[1, own] += step * weights * gain
        whole[own] = stages[0]
    whole[-2:] = state
    return np.abs(np.linalg.eigvals(whole)).max()


def by_semi_discretisation(rpm: float, depth: float, immersion: float, steps: int) -> float:
    """Of the first order: in each step the gain is constant, and the delayed x is a straight line."""
    gains, length, flight = _cut(rpm, depth, immersion, (np.arange(steps) + 0.5) / steps)
    rates = np.zeros((steps, 4, 4))
    rates[:, :2, :2], rates[:, 2, 3] = _FREE, steps / length
    rates[:, 1, 0] -= gains
    rates[:, 1, 2] = gains
    whole, state = np.zeros((steps + 2,) * 2), np.hstack([np.zeros((2, steps)), flight])
    for number, carry in enumerate(expm(rates * length / steps)):
        whole[number], state = state[0], carry[:2, :2] @ state
        state[:, number] += carry[:2, 2] - carry[:2, 3]
        state[:, number + 1] += carry[:2, 3]
    whole[-2:] = state
    return np.abs(np.linalg.eigvals(whole)).max()
