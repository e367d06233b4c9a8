"""The collocation equations of one orbit on the host, and the units that they suggest."""

from functools import lru_cache, partial

import numpy as np

from ddesweep.kernels.batching import widths
from ddesweep.kernels.batching.compiling import Batched
from ddesweep.kernels.compiled.cycles.delayed_terms import lags_at, with_slopes
from ddesweep.kernels.compiled.cycles.equations import (
    Instants,
    Linear,
    field,
    flattened,
    input_states,
    linearised,
    rates,
)
from ddesweep.kernels.compiled.cycles.scheme import Orbit, node_phases, read, stencil
from ddesweep.kernels.compiled.switchboard import Reading
from ddesweep.kernels.host.cycles.profiles import as_states, sizes, swings, with_logs
from ddesweep.kernels.model.system import System

LEAST_SWING = 1e-5  # of a state's size, and of what its neighbours could drive or feel
_WORTH_LOGS = 0.5  # a state's least value over its greatest


@lru_cache(maxsize=64)
def _field(system: System) -> Batched:
    return Batched(partial(field, system), widths.nodes(len(system.states) + len(system.reads)))


@lru_cache(maxsize=64)
def gauged_rates(system: System) -> Batched[tuple[np.ndarray, Reading]]:
    """`rates`, compiled."""
    return Batched(partial(rates, system), widths.nodes(len(system.states) + len(system.reads)))


def field_at(system: System, at: Instants) -> tuple[np.ndarray, np.ndarray]:
    """`field`, with every switch free."""
    return _field(system)(at, at if system.has_switches else None)


def linear_at(system: System, orbit: Orbit) -> Linear:
    """`linearised`, with only the model compiled."""
    return linearised(system, orbit, _field(system))


def instants(
    system: System, orbit: Orbit, phases: np.ndarray, clock: np.ndarray | None = None
) -> Instants:
    """Return what the equations read at `phases` [k, lanes], with `t` at the phases `clock` if given."""
    clock = phases if clock is None else clock
    lags = np.pad(lags_at(system, orbit, phases, clock), ((len(orbit.values), 0), (0, 0), (0, 0)))
    where = with_slopes(
        orbit, stencil(orbit.edges, orbit.degree, phases - lags), system.slope_inputs
    )
    return flattened(orbit, read(orbit.values, input_states(system)[:, None, None], where), clock)


def couplings(system: System, orbit: Orbit, linear: Linear) -> np.ndarray:
    """[n, n], for one lane: about how far state i swings for a unit swing of state j."""
    terms = (np.abs(linear.jacobian) / orbit.widths[:, None]).max(axis=(2, 3, 4))
    terms *= np.where(system.slope_inputs, 2 * np.pi / orbit.period, 1.0)
    whole = terms @ np.eye(len(terms))[input_states(system)]
    own = np.diag(whole)
    return (whole - np.diag(own)) / (own + 2 * np.pi)[:, None]


def units(system: System, orbit: Orbit, linear: Linear) -> np.ndarray:
    """[n, 1]: each state's swing. One that hardly moves takes a unit from its size or its neighbours."""
    own = np.maximum(swings(orbit), LEAST_SWING * sizes(orbit))[:, 0]
    gains = couplings(system, orbit, linear)
    felt = np.where((gains > 0) & (own[:, None] > 0), own[:, None] / gains, np.inf).min(axis=0)
    driven = (gains * own).max(axis=1)
    borrowed = LEAST_SWING * np.where(driven > 0, driven, np.where(felt < np.inf, felt, 0.0))
    own = np.maximum(own, np.where(orbit.logs[:, 0], 0.0, borrowed))
    return np.where(own > 0, own, 1.0)[:, None]


def in_best_variables(system: System, orbit: Orbit) -> Orbit:
    """With logarithms for the states that dip low and cannot reach zero, since their rate there is not negative."""
    states = as_states(orbit, orbit.values)
    low, high = states.min(axis=(1, 2)), states.max(axis=(1, 2))
    logs = (low > 0) & (orbit.logs | (low < _WORTH_LOGS * high))
    logs[input_states(system)[system.slope_inputs]] = False
    if logs.any():
        at = instants(system, orbit, node_phases(orbit.edges, 3).reshape(-1, 1))
        for state in np.flatnonzero(logs):
            inputs = at.inputs.copy()
            inputs[state] = inputs[state] - 40 if orbit.logs[state] else inputs[state] * 1e-17
            usual, emptied = (
                field_at(system, each)[0][state] for each in (at, at._replace(inputs=inputs))
            )
            emptied = emptied * (np.exp(-40) if orbit.logs[state] else 1)
            logs[state] = not np.any(emptied < -1e-9 * np.abs(usual).max())
    return with_logs(orbit, logs)
