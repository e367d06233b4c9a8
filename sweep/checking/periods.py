"""Refuses a `period` that the equations do not have."""

import numpy as np

from ddesweep.checking.problem import Problem
from ddesweep.kernels.errors import ModelError
from ddesweep.kernels.model.description import Model
from ddesweep.kernels.model.expression import as_text
from ddesweep.kernels.model.system import System

_POINTS, _TIMES = 64, 509
_MOST_VALUES = 2**22
_ROUNDING = 1e-7  # of a rate's range over the period


def require_periodic(problem: Problem) -> None:
    """At scattered points of the grid, and at arbitrary states."""
    model, system, period = problem.model, problem.model.system, problem.model.period
    assert period is not None
    where = f"the period {as_text(period)} of '{model.name}'"
    problem.require_finite(period, where)
    if any(np.any(part <= 0) for part, _ in problem.scan(period)):
        raise ModelError(f"{where} is not positive at every point. Keep to values where it is.")
    if system.is_autonomous:
        return
    slots, size, random = 1 + len(system.delays), len(system.states), np.random.default_rng(0)
    points = np.unique(problem.vectors(problem.sample(_POINTS)), axis=1)
    for parameters in points.T[: max(1, _MOST_VALUES // (_TIMES * slots * size)), :, None]:
        length = float(system.values(np, [period], parameters)[0, 0])
        times = length * (np.arange(_TIMES) + random.random(_TIMES)) / _TIMES
        typical = system.values(np, model.guess, parameters) if model.guess else np.ones((size, 1))
        with np.errstate(all="ignore"):
            states = (
                np.where(typical != 0, typical, 1.0) * random.uniform(0.5, 1.5, (slots, size, 1))
                + 0 * times
            )
            now, later = (
                _rates(system, states, parameters, times + shift) for shift in (0, length)
            )
            slack = _ROUNDING * np.ptp(now, axis=1, keepdims=True) + 1e-12 * np.abs(now)
            differs = (np.abs(later - now) > slack) | (np.isnan(later) != np.isnan(now))
        if differs.any():
            state, time = np.argwhere(differs)[0]
            at = "".join(
                f", {name}={parameters[system.parameters.index(name), 0]:g}"
                for name in problem.axes
            )
            remedy = (
                "Read a table at mod(t, the period)"
                if model.names.tables
                else "Give the forcing's period exactly, as in 2*pi/w"
            )
            what = f"the rate of {system.states[state]}" if state < size else "a delay"
            raise ModelError(
                f"{where} is not a period of its equations: {what} differs a period after "
                f"t={times[time]:.4g}{at}. {remedy}, or use task=simulate."
            )


def _rates(
    system: System, slots: np.ndarray, parameters: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """[rows, times]: the right sides, and after them any delays that may vary."""
    parameters = parameters + 0 * times
    if system.is_plain:
        return np.stack(
            np.broadcast_arrays(*system.rates(np, slots, parameters, times), times)[:-1]
        )
    past = slots[1 + system.reads[:, 0], system.reads[:, 1]]
    delays = system.unclipped_delays(np, parameters, slots[0], times)
    return np.vstack([system.rates_of(np, slots[0], past, parameters, times), delays])


def shaping_names(model: Model) -> set[str]:
    """The names that can move a switch, or a delay's image of one, within the period."""
    system = model.system
    if system.is_opaque:
        return set(system.parameters)
    nodes = (node for equation in getattr(system, "equations", ()) for node in equation.walk())
    calls = (node for node in nodes if node.moves and node.function not in (None, "where"))
    return set().union(*(node.names() for node in (*calls, *system.delays, model.period) if node))
