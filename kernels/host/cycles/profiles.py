"""Reads, moves and measures the profiles of orbits."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ddesweep.kernels.compiled.cycles.delayed_terms import unlogged
from ddesweep.kernels.compiled.cycles.scheme import Orbit, node_phases, read, scheme, stencil
from ddesweep.kernels.compiled.elementary import horner

# In an interval. From the best of these, Newton's method finds a peak.
_PROBES = np.linspace(-1, 1, 13)


def values_at(orbit: Orbit, phases: np.ndarray) -> np.ndarray:
    """[n, ..., lanes] at `phases` [..., lanes], as logarithms where the orbit has those."""
    states = np.arange(len(orbit.values)).reshape(-1, *[1] * phases.ndim)
    return read(orbit.values, states, stencil(orbit.edges, orbit.degree, phases))


def as_states(orbit: Orbit, values: np.ndarray) -> np.ndarray:
    """`values` [n, ..., lanes] with no logarithms."""
    logs = orbit.logs.reshape(len(values), *[1] * (values.ndim - 2), -1)
    return unlogged(values, logs)


def constant_orbit(
    state: np.ndarray, period: np.ndarray, parameters: np.ndarray, edges: np.ndarray, degree: int
) -> Orbit:
    """At `state` [n, lanes], on `edges` [N + 1, lanes]."""
    values = state[:, None, None] + np.zeros((len(edges) - 1, degree, 1))
    return Orbit(edges, values, period, np.zeros(state.shape, bool), parameters)


def on_mesh(orbit: Orbit, edges: np.ndarray, degree: int) -> Orbit:
    """The same function on another mesh."""
    if not np.array_equal(edges, orbit.edges):
        return orbit._replace(edges=edges, values=values_at(orbit, node_phases(edges, degree)))
    if degree == orbit.degree:
        return orbit
    matrix = legendre.legvander(2 * scheme(degree).nodes[1:] - 1, orbit.degree)
    left = orbit.ends[:, :, :1]
    return orbit._replace(values=left + matrix @ scheme(orbit.degree).series @ (orbit.ends - left))


def with_logs(orbit: Orbit, logs: np.ndarray) -> Orbit:
    """The same function, with the states `logs` [n, lanes] as logarithms."""
    if np.array_equal(logs, orbit.logs):
        return orbit
    states = as_states(orbit, orbit.values)
    changed = np.where(logs[:, None, None], np.log(np.abs(states)), states)
    values = np.where((logs == orbit.logs)[:, None, None], orbit.values, changed)
    return orbit._replace(values=values, logs=logs)


def like(orbit: Orbit, model: Orbit) -> Orbit:
    """`orbit` on the mesh and in the variables of `model`."""
    return with_logs(on_mesh(orbit, model.edges, model.degree), model.logs)


def repeated(orbit: Orbit) -> Orbit:
    """Twice round the orbit."""
    return orbit._replace(
        edges=np.vstack([orbit.edges[:-1], 1 + orbit.edges]) / 2,
        values=np.tile(orbit.values, (1, 2, 1, 1)),
        period=2 * orbit.period,
    )


def asymmetry(orbit: Orbit) -> np.ndarray:
    """[n, N, d, lanes]: how the orbit differs from itself half a period later."""
    return orbit.values - values_at(orbit, node_phases(orbit.edges, orbit.degree) + 0.5)


def quadrature(orbit: Orbit) -> np.ndarray:
    """[N, d, lanes]: each node's share of the period."""
    return orbit.widths[:, None] * scheme(orbit.degree).quadrature[:, None]


def swings(orbit: Orbit) -> np.ndarray:
    """[n, lanes]: half of each value's range over the nodes."""
    return np.ptp(orbit.values, axis=(1, 2)) / 2


def sizes(orbit: Orbit) -> np.ndarray:
    """[n, lanes]: against which an error in each value is relative."""
    return np.where(orbit.logs, 1.0, np.abs(orbit.values).max(axis=(1, 2)))


def measured(change: np.ndarray, orbit: Orbit, scale: np.ndarray) -> np.ndarray:
    """A `change` of shape counts in swings, `scale` [n, lanes].

    A shift counts by the state's size, since a slow one swings little.
    """
    mean = (change * quadrature(orbit)).sum(axis=(1, 2), keepdims=True)
    level = np.maximum(np.where(orbit.logs, 3.0, 0.5 * sizes(orbit)), scale)
    return (change - mean) / scale[:, None, None] + mean / level[:, None, None]


def distances(
    change: np.ndarray, stretch: np.ndarray, orbit: Orbit, scale: np.ndarray
) -> np.ndarray:
    """[lanes]: the length of a `change` in the values, by the state that moves most, and of one in ln T."""
    squares = (measured(change, orbit, scale) ** 2 * quadrature(orbit)).sum(axis=(1, 2))
    return np.sqrt(squares.max(axis=0) + stretch**2)


def extremes(orbit: Orbit) -> np.ndarray:
    """[2, n, lanes]: each state's least and greatest value, between the nodes too."""
    left = orbit.ends[:, :, 0]
    powers = np.moveaxis(_to_powers(orbit.degree) @ (orbit.ends - left[:, :, None]), 2, 0)
    slope = np.polynomial.polynomial.polyder(powers)
    bend = np.polynomial.polynomial.polyder(slope)
    probed = np.tensordot(np.vander(_PROBES, len(powers), increasing=True), powers, 1)
    found = []
    for sign in (-1, 1):
        place = _PROBES[np.argmax(sign * probed, axis=0)]
        for _ in range(3):
            step = np.nan_to_num(horner(list(slope), place) / horner(list(bend), place))
            place = np.clip(place - step, -1, 1)
        best = np.maximum(sign * horner(list(powers), place), (sign * probed).max(axis=0))
        found.append(as_states(orbit, sign * (best + sign * left).max(axis=1)))
    return np.stack(found)


@cache
def _to_powers(degree: int) -> np.ndarray:
    return np.linalg.inv(np.vander(2 * scheme(degree).nodes - 1, increasing=True))


def samples(orbit: Orbit, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Times [count, lanes] from 0 to the period, as dense as the mesh, and the states there [count, n, lanes]."""
    places = np.linspace(0, len(orbit.widths), count)
    cell = np.minimum(places.astype(int), len(orbit.widths) - 1)
    phases = orbit.edges[cell] + (places - cell)[:, None] * orbit.widths[cell]
    return phases * orbit.period, as_states(orbit, values_at(orbit, phases)).swapaxes(0, 1)
