"""The equilibria that a run can follow, and the choice between them."""

import logging

import numpy as np
import xarray as xr

from ddesweep.analysis.store.layout import REASON, STATUS
from ddesweep.checking.integrals import with_fitting_rule
from ddesweep.checking.problem import Problem
from ddesweep.kernels.batching.lanes import put
from ddesweep.kernels.errors import CoarseRuleError, ModelError, abridged
from ddesweep.kernels.host.at_rest import at_rest, points_of, unsummed
from ddesweep.kernels.host.equilibria.conservation import conservation_law
from ddesweep.kernels.host.equilibria.newton import local
from ddesweep.kernels.host.equilibria.search import all_equilibria
from ddesweep.kernels.host.roots.grid import plain_spectrum
from ddesweep.kernels.host.roots.spectrum import Spectrum
from ddesweep.kernels.model.description import Model
from ddesweep.kernels.model.expression import Node, number
from ddesweep.kernels.reasons import Reason, status_of
from ddesweep.kernels.status import Status

_MOST_LISTED = 12


def equilibria_of(model: Model, parameters: np.ndarray) -> np.ndarray:
    """[n, equilibria] at `parameters` [p, 1], in the order in which they are numbered from 0."""
    hints = [
        model.system.values(np, nodes, parameters)
        for nodes in (model.guess, model.history)
        if nodes
    ]
    known = np.hstack([np.zeros((len(model.system.states), 0)), *hints])
    return all_equilibria(
        model.system, parameters, model.positive, known[:, np.isfinite(known).all(axis=0)]
    )


def chosen_guess(model: Model, parameters: np.ndarray, choice: int | None) -> tuple[Node, ...]:
    """The equilibrium with that number or, with none given, the only one or the only positive one."""
    found = equilibria_of(model, parameters)
    count = found.shape[1]
    if not count:
        raise ModelError(
            f"no equilibrium of '{model.name}' was found. Give a guess for each state under 'equilibrium'."
        )
    inside = np.flatnonzero(np.all(found[: model.system.own_states] > 0, axis=0))
    if choice is None and (count == 1 or len(inside) == 1):
        choice = int(inside[0]) if len(inside) else 0
    if choice is None or not 0 <= choice < count:
        problem = (
            f"has {len(inside) or 'no'} positive equilibria and no guess"
            if choice is None
            else f"has no equilibrium {choice}"
        )
        listing = "".join(
            f"\n  equilibrium={i}  {state_text(model, found[:, i])}"
            for i in range(min(count, _MOST_LISTED))
        )
        raise ModelError(
            f"the model '{model.name}' {problem}. Add one of these to the run:{listing}"
        )
    return tuple(map(number, found[:, choice]))


def state_text(model: Model, state: np.ndarray) -> str:
    """A state with its names."""
    own = zip(model.system.states[: model.system.own_states], state, strict=False)
    return abridged([f"{name}={value:.6g}" for name, value in own])


def require_isolated(
    model: Model, parameters: np.ndarray, *, exact_guess_will_do: bool, needs_none: bool = False
) -> bool:
    """Refuses a model with a conservation law at all of `parameters` [p, k]. An exact guess gets a warning.

    A task that `needs_none` of the equilibria takes a sum that is constant at rest alone, as in a
    linear loop whose integrator is cut off. Returns whether there is no such law.
    """
    law = conservation_law(model.system, parameters)
    if law is None:
        return True
    if needs_none and not law.constant:
        return False
    cause, remedy = (
        (
            f"{law.text} is constant",
            "Drop one of those equations, and define that state from the total",
        )
        if law.constant
        else (
            f"the rate of {law.text} is zero at every constant state, though not in motion",
            "Give the one that you mean as an exact 'equilibrium', or use task=simulate",
        )
    )
    message = (
        f"the model '{model.name}' has a conservation law: {cause}, so its equilibria are not isolated "
        "and 0 is always a root."
    )
    exact = (
        model.guess
        and local(
            model.system, model.system.values(np, model.guess, parameters), parameters
        ).solved.all()
    )
    if not (exact and exact_guess_will_do):
        raise ModelError(f"{message} {remedy}.")
    logging.getLogger("ddesweep").warning(
        "ddesweep: %s That root is no instability, and the exact guess sets the total.", message
    )
    return False


def equilibria_for(
    problem: Problem, count: int, *, exact_guess_will_do: bool = False
) -> xr.Dataset:
    """Each one at the problem's own parameters, with its `count` rightmost roots."""
    problem = with_fitting_rule(problem)
    model, system = problem.model, problem.model.system
    with np.errstate(all="ignore"):
        parameters = problem.without_axes()
        if require_isolated(model, parameters, exact_guess_will_do=exact_guess_will_do):
            states = equilibria_of(model, parameters)
        else:
            states = system.values(np, model.guess or (), parameters)
        lanes = np.arange(states.shape[1])
        rest = at_rest(system, states, parameters[:, 0 * lanes])
        smooth, points = lanes[rest.status == Status.OK], points_of(system, rest)
        spectrum = Spectrum.unknown(count, len(lanes))
        spectrum.roots[:, smooth], spectrum.n_unstable[smooth] = plain_spectrum(
            points, smooth, count
        )
        line = np.nan_to_num(np.fmin.reduce(spectrum.roots.real))
        line = np.where(points.essential >= 0, line, line.clip(max=0))
        try:
            put(spectrum, unsummed(system, rest, line), Spectrum.unknown(count, 1))
        except CoarseRuleError:
            return equilibria_for(problem.refined(), count, exact_guess_will_do=exact_guess_will_do)
        answered = spectrum.n_unstable >= 0
        abscissa = np.where(answered, np.fmax(spectrum.roots[0].real, points.essential), np.nan)
    reason = np.where(answered | (rest.status != Status.OK), rest.status, Reason.ROOTS_NOT_COUNTED)
    variables = {
        "equilibrium": (("number", "state"), states.T),
        "n_unstable": ("number", spectrum.n_unstable),
        "abscissa": ("number", abscissa),
        "roots": (("number", "root"), spectrum.roots.T),
        "reason": ("number", reason, REASON.attributes),
        "status": ("number", status_of(reason).astype(int), STATUS.attributes),
    }
    return xr.Dataset(variables, {"number": lanes, "state": list(system.states)})
