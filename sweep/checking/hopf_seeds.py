"""The Hopf points on and beside a grid, from which its cycles can be picked up."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ddesweep.checking.problem import Problem
from ddesweep.kernels.compiled.cycles.scheme import Orbit
from ddesweep.kernels.host.cycles.atlas import Lattice, Seed
from ddesweep.kernels.host.cycles.origins import Origin, first_cycle, hopf_points
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.host.switching.family import Family
from ddesweep.kernels.host.switching.lines import find_crossings
from ddesweep.tasks.at_equilibrium import EquilibriumTask

_MOST_CROSSINGS = 128
_MOST_LINES = 9  # along each parameter
_MOST_PARAMETERS = 6
_WIDE = 4.0
_TRIES_AT_A_PLACE = 3


class _Equilibrium(EquilibriumTask):
    """Only its choice of a branch is wanted."""

    variables = block_points = compute = None  # type: ignore[assignment]


def hopf_seeds(problem: Problem, lattice: Lattice) -> list[Seed]:
    """The nearest to the grid's centre first. They are sought along what the run varies, or else along the delays."""
    system = problem.model.system
    task = _Equilibrium(problem, None)  # type: ignore[abstract]
    task.prepare()
    if task.branch is None:
        return []
    free = [
        name
        for name in system.parameters
        if name in problem.axes or not problem.expressions[name].names()
    ]
    in_delays = problem.sources(set().union(*(delay.names() for delay in system.delays)))
    found: list[tuple[float, Seed]] = []
    searched: set[tuple[str, float]] = set()
    homes, varied = replace(problem, changes={}).without_axes(), {*problem.axes, *problem.changes}
    zeroed = system.delay_values(np, homes * (1 - np.eye(len(homes))))
    in_delays -= set(np.array(system.parameters)[~np.isfinite(zeroed).all(axis=0)])  # as a speed is
    # A wide search is quick only along a delay, so the others wait until nothing nearer is found.
    for names, widening in ((varied, 1.0), (in_delays, _WIDE), (varied, _WIDE), (set(free), _WIDE)):
        wanted = [
            (name, _WIDE if name in in_delays else widening) for name in free if name in names
        ]
        for name, factor in [each for each in wanted if each not in searched][:_MOST_PARAMETERS]:
            searched.add((name, factor))
            home = homes[system.parameters.index(name), 0]
            found += _along(
                problem, lattice, task, name, partial(_widened, home, name in in_delays, factor)
            )
            if found and name not in varied:
                break
        if found:
            break
    found.sort(key=lambda each: each[0])
    places = [tuple(place) for _, (place, _) in found]
    return [
        seed for i, (_, seed) in enumerate(found) if places[:i].count(places[i]) < _TRIES_AT_A_PLACE
    ]


def _along(
    problem: Problem,
    lattice: Lattice,
    task: EquilibriumTask,
    name: str,
    widened: Callable[[np.ndarray], np.ndarray],
) -> Iterator[tuple[float, Seed]]:
    """On lines of the lattice in one parameter, each with its distance from the centre."""
    assert task.branch is not None
    system, nodes = task.system, lattice.nodes
    axis = list(problem.axes).index(name) if name in problem.axes else None
    starts = nodes if axis is None else nodes[nodes[:, axis] == nodes[0, axis]]
    starts = starts[:_MOST_LINES]
    base = lattice.parameters(starts)
    values = (
        np.sort(problem.axes[name])
        if name in problem.axes
        else base[system.parameters.index(name), :1]
    )
    ends = widened(values)
    if ends[0] == ends[1]:
        return
    ties = tuple(tie for tie in problem.followers([name]) if tie[0] != name)
    family = Family(task.branch, ties, (name,), ends[None], base, False)
    lines = find_crossings(family, _MOST_CROSSINGS)
    row, lane = np.nonzero(lines.omega > 0)
    hopfs = hopf_points(
        family, family.at(lane, lines.value[row, lane][None]), lines.omega[row, lane]
    )
    for value, hopf in zip(lines.value[row, lane], hopfs, strict=True):
        line = Line(system, family.ties, name, ends[0], ends[1], base[:, [hopf.lane]])
        for side in (-1, 1) if hopf.origin else ():
            ranks = np.flatnonzero(side * (values - value) > 0)[::side]
            if side == -hopf.side or not len(ranks):
                continue
            place = starts[hopf.lane].copy()
            if axis is not None:
                # The next node, unless another Hopf point comes first. Then the grid's point midway.
                others = side * (lines.value[:, hopf.lane] - value)
                before = ranks[
                    side * (values[ranks] - value) < others[others > 0].min(initial=np.inf)
                ]
                before = before if len(before) else ranks[:1]
                place[axis] = [
                    *before[np.isin(before, lattice.ticks[axis])],
                    before[len(before) // 2],
                ][0]
            aside = np.linalg.norm((starts[hopf.lane] - nodes[0]) / np.array(lattice.shape))
            middle = values[nodes[0, axis]] if axis is not None else values[0]
            yield (
                float(np.hypot(aside, (value - middle) / np.ptp(ends))),
                (place, partial(_first, line, hopf.origin)),
            )


def _widened(home: float, is_delay: bool, factor: float, values: np.ndarray) -> np.ndarray:
    """[2]: a range round `values` and the model's own value, which keeps their sign."""
    low, high = min(values[0], home), max(values[-1], home)
    if is_delay:
        return np.array([0.0, factor * high or 1.0])
    if low * high > 0:
        return np.array([low / factor, high * factor] if low > 0 else [low * factor, high / factor])
    return np.array([low, high]) * factor if low < high else np.array([-1.0, 1.0])


def _first(line: Line, origin: Origin | None) -> Orbit | None:
    found = origin and first_cycle(line, origin, 1)
    return found.solved.orbit if found else None
