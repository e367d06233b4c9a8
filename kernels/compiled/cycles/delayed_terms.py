"""Where on a periodic profile each delayed term lies. Terms that are not plain are read only in NumPy."""

import numpy as np

from ddesweep.kernels.batching.loops import namespace
from ddesweep.kernels.compiled.cycles.scheme import (
    AT_ITS_BREAK,
    Orbit,
    Stencil,
    node_phases,
    read,
    scheme,
    stencil,
)
from ddesweep.kernels.model.expression import Node
from ddesweep.kernels.model.system import System
from ddesweep.kernels.shapes import Array, Float


def read_lags(system: System, orbit: Orbit) -> Float[Array, "reads lanes"]:
    """The delay of each read, in periods. One that varies is frozen at the first node."""
    state = unlogged(orbit.values[:, 0, 0], orbit.logs) if system.has_varying_delays else None
    delays = system.delay_values(namespace(orbit), orbit.parameters, state)
    return delays[system.reads[:, 0].astype(int)] / orbit.period


def lags_at_nodes(system: System, orbit: Orbit) -> Array:
    """Return `lags_at` the collocation nodes.

    An interval's last node is its right edge, where a delay may jump, as a sampled controller's
    does. The equation there needs the limit from the left, so its clock is set back a little.
    """
    phases = node_phases(orbit.edges, orbit.degree)
    if not (system.has_varying_delays and system.has_switches):
        return lags_at(system, orbit, phases)
    clock = phases.copy()
    clock[:, -1] -= np.minimum(2 * AT_ITS_BREAK, orbit.widths / 100)
    return lags_at(system, orbit, phases, clock)


def lags_at(system: System, orbit: Orbit, phases: Array, clock: Array | None = None) -> Array:
    """Return the delays in periods, [reads, ..., lanes], at `phases` [..., lanes], or what broadcasts to that.

    The explicit time `t` is taken at the phases `clock`, where those are given.
    """
    inner = [1] * (phases.ndim - 1)
    if not system.has_varying_delays:
        return read_lags(system, orbit).reshape(-1, *inner, len(orbit.period))
    lags = np.zeros((len(system.reads), *phases.shape))

    def flat(rows: np.ndarray) -> np.ndarray:
        return np.broadcast_to(rows, (len(rows), *phases.shape)).reshape(len(rows), phases.size)

    def values(states: np.ndarray, where: Stencil) -> np.ndarray:
        found = read(orbit.values, states.reshape(-1, *inner, 1), where)
        return flat(unlogged(found, orbit.logs[states].reshape(len(states), *inner, -1)))

    def fetch(term: Node, lag: Array) -> np.ndarray:
        places = system.places_of(term)
        own = np.broadcast_to(lag, (len(places), phases.size)).reshape(-1, *phases.shape)
        lags[places] = own / orbit.period
        where = stencil(orbit.edges, orbit.degree, phases - lags[places])
        return values(system.states_of(term), in_time(orbit, where) if term.is_slope else where)

    present = values(np.arange(len(orbit.values)), stencil(orbit.edges, orbit.degree, phases))
    parameters = flat(orbit.parameters.reshape(-1, *inner, len(orbit.period)))
    times = (phases if clock is None else clock) * orbit.period
    system.rates_by(np, present, fetch, parameters, times.ravel())
    return lags


def unlogged(values: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """`values` with the exponential taken where `logs`."""
    return np.where(logs, np.exp(np.where(logs, values, 0.0)), values)


def in_time(orbit: Orbit, where: Stencil) -> Stencil:
    """Reads the derivative in time of what `where` reads."""
    cells = (where.first + 1) // orbit.degree % len(orbit.widths)
    steps = orbit.widths[cells, np.arange(len(orbit.period))] * orbit.period
    weights = np.tensordot(scheme(orbit.degree).derivative, where.weights, (0, 0))
    return Stencil(where.first, weights / steps)


def with_slopes(orbit: Orbit, where: Stencil, is_slope: np.ndarray) -> Stencil:
    """`where` [rows, ..., lanes], with the chosen rows in time."""
    if not is_slope.any():
        return where
    chosen = is_slope.reshape(-1, *[1] * (where.first.ndim - 1))
    return Stencil(where.first, np.where(chosen, in_time(orbit, where).weights, where.weights))
