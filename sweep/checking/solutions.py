"""Which periodic solution a run is about, and where on its grid that can be picked up."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from ddesweep.analysis.store.blocks import Block
from ddesweep.checking.equilibria import require_isolated
from ddesweep.checking.hopf_seeds import hopf_seeds
from ddesweep.checking.periods import shaping_names
from ddesweep.checking.problem import Problem
from ddesweep.kernels.compiled.cycles.scheme import Orbit
from ddesweep.kernels.compiled.roots.scales import fastest_rate, slowest_rate
from ddesweep.kernels.errors import InputError, ModelError
from ddesweep.kernels.host.cycles.anchors import from_samples, settled
from ddesweep.kernels.host.cycles.atlas import Atlas, Lattice, seeds_from, survey
from ddesweep.kernels.host.cycles.batches import MOST_STATES
from ddesweep.kernels.host.cycles.checking import pulse_intervals
from ddesweep.kernels.host.cycles.direct import Direct, plain_orbit, probed
from ddesweep.kernels.host.cycles.routes import Setting
from ddesweep.kernels.host.linearising import linearise
from ddesweep.kernels.model.description import Model
from ddesweep.kernels.model.expression import TIME, Node, number
from ddesweep.kernels.status import Regime
from ddesweep.tasks.periodic import require_continuous
from ddesweep.tasks.simulate import Simulate, SimulateSettings

_SAMPLES = 32  # of the grid
_MOST_CORNERS = 256
_PHASES = 257
_SPANS = (300, 3000, 30_000)  # of a simulation, in the model's time scale
_MOST_STEPS = 300_000
_PROFILE = 4097


def rest_state(model: Model, parameters: np.ndarray) -> np.ndarray:
    """[n, lanes]: the model's guess, or zero."""
    if model.guess is None:
        return np.zeros((len(model.system.states), parameters.shape[1]))
    return model.system.values(np, model.guess, parameters)


def lattice_of(problem: Problem) -> Lattice:
    """A run with no axes is a grid of one point."""
    ordered = {name: np.sort(values) for name, values in problem.axes.items()}

    def parameters(places: np.ndarray) -> np.ndarray:
        given = {name: values[places[:, i]] for i, (name, values) in enumerate(ordered.items())}
        return problem.vectors(problem.completed(given)) + np.zeros(len(places))

    return Lattice(problem.shape or (1,), parameters)


def places_in(problem: Problem, block: Block) -> np.ndarray:
    """[points, axes]."""
    ranks = [
        np.argsort(np.argsort(values, kind="stable"))[cut]
        for values, cut in zip(problem.axes.values(), block, strict=True)
    ]
    grids = np.meshgrid(*(ranks or [np.zeros(1, np.intp)]), indexing="ij")
    return np.stack(grids, axis=-1).reshape(-1, len(grids))


def chosen_method(problem: Problem, setting: Setting, together: bool) -> Atlas | Direct:
    """With `together`, the grid is large enough for the batched kernels."""
    model, system, lattice = problem.model, setting.system, lattice_of(problem)
    samples = np.hstack(
        [lattice.parameters(lattice.nodes[[0, -1]]), problem.vectors(problem.sample(_SAMPLES))]
    )
    samples = np.unique(samples, axis=1)
    surveyed = partial(survey, setting, lattice, together=together)
    if not setting.forced:
        require_isolated(model, samples, exact_guess_will_do=False)
        if orbit := _simulated(problem, setting, _home(problem, samples)):
            return surveyed(list(seeds_from(lattice, orbit)), every_seed=False)
        return surveyed(hopf_seeds(problem, lattice), every_seed=True)
    resting = plain_orbit(setting, rest_state(model, samples), samples)
    at_rest = probed(system, resting, np.random.default_rng(0).random((_PHASES, samples.shape[1])))[
        0
    ].all()
    # With a history and no guess, a population that is at rest at zero is not what was meant.
    if system.is_affine or (
        at_rest and (model.guess or not model.history or _is_linear(setting, resting))
    ):
        shaping = np.isin(system.parameters, list(shaping_names(model)))
        least = _pulse_intervals(model, setting, lattice, samples) if together else 0.0
        return Direct(together and len(system.states) <= MOST_STATES, shaping, least)
    require_continuous(model)
    for parameters in (_home(problem, samples), lattice.parameters(lattice.nodes[:1])):
        if orbit := next(filter(None, _forced_solutions(problem, setting, parameters)), None):
            return surveyed(list(seeds_from(lattice, orbit)), every_seed=False)
    raise ModelError(
        f"no solution of '{model.name}' with its period was found at its own parameters. "
        "Give a guess at its mean under 'equilibrium', or a 'history' that settles on it."
    )


def _pulse_intervals(
    model: Model, setting: Setting, lattice: Lattice, samples: np.ndarray
) -> float:
    """Return the intervals that the grid's narrowest pulse needs. That is usually in a corner."""
    corners = np.array(list(product(*({0, length - 1} for length in lattice.shape))))
    points = np.hstack([samples, lattice.parameters(corners[:_MOST_CORNERS])])
    resting = plain_orbit(setting, rest_state(model, points), points)
    return float(pulse_intervals(setting.system, resting).max())


def _is_linear(setting: Setting, resting: Orbit) -> bool:
    """For a function, whose form cannot be read off."""
    phases = np.full((1, len(resting.period)), 0.37)
    usual, moved = (
        probed(setting.system, resting._replace(values=resting.values + shift), phases)[1]
        for shift in (0, 0.7)
    )
    return np.array_equal(usual, moved)


def _home(problem: Problem, samples: np.ndarray) -> np.ndarray:
    """[p, 1]: the model's own parameters, unless they make no sense without the run's."""
    try:
        home = replace(problem, changes={}).without_axes()
    except InputError:
        return samples[:, :1]
    period = problem.model.period
    sizes = problem.model.system.values(np, [period or number(1)], home)
    return home if np.isfinite(home).all() and 0 < sizes[0, 0] < np.inf else samples[:, :1]


def _forced_solutions(
    problem: Problem, setting: Setting, parameters: np.ndarray
) -> Iterator[Orbit | None]:
    """From the guess, from where the history leads, and from the history itself."""
    model = problem.model

    def from_constant(nodes: tuple[Node, ...]) -> Orbit | None:
        state = setting.system.values(
            np, [node.replaced(TIME, number(0)) for node in nodes], parameters
        )
        orbit = plain_orbit(setting, state, parameters, 8)
        logs = model.positive & (state > 0)  # which keeps a population from sliding to zero
        return settled(
            setting,
            orbit._replace(
                logs=logs, values=np.where(logs[:, None, None], np.log(orbit.values), orbit.values)
            ),
        )

    if model.guess:
        yield from_constant(model.guess)
    yield _simulated(problem, setting, parameters)
    yield from_constant(model.history or (number(0),) * len(model.system.states))


def _simulated(problem: Problem, setting: Setting, parameters: np.ndarray) -> Orbit | None:
    """The periodic solution that the history leads to at `parameters` [p, 1], if it leads to one."""
    model, system = problem.model, setting.system
    if model.history is None:
        return None
    point = Problem(
        model, {}, dict(zip(system.parameters, map(number, parameters[:, 0]), strict=True)), {}
    )
    run = partial(_simulation, point)
    if model.period:
        period = float(system.values(np, [model.period], parameters)[0, 0])
        found = run(_SPANS[0] * period, period)
    else:
        start = system.values(np, model.history, parameters)
        strength = np.abs(linearise(system)(start, parameters).matrices).sum(axis=0)
        slowest = slowest_rate(strength, fastest_rate(strength))[0]
        scale = np.fmax(
            1 / max(slowest, 1e-4 * fastest_rate(strength)[0]),
            system.delay_values(np, parameters, start).max(initial=0),
        )
        for span in _SPANS:
            found = run(span * scale, scale)
            if found["regime"] != Regime.UNDECIDED or found["status"]:
                break
        if found["regime"] != Regime.PERIODIC:
            return None
        found = run(span * scale, period := float(found["period"][0]))
    samples = found["trajectory"][..., 0].T
    return (
        from_samples(setting, samples, period, parameters) if np.isfinite(samples).all() else None
    )


def _simulation(point: Problem, t_end: float, last: float) -> dict[str, np.ndarray]:
    """With samples over the `last` stretch of time."""
    settings = SimulateSettings(
        t_end,
        samples=_PROFILE,
        samples_from=t_end - last,
        lyapunov=0,
        max_steps=_MOST_STEPS,
        check=False,  # it is only a guess, which collocation goes on to check
    )
    return Simulate(point, settings).compute(())
