"""The check of a few points that every block must pass before its results stand.

The points depend only on the block's place, and the check changes no result, so a store is the same
bit for bit with it as without. The integrator checks its own kernels, in
`kernels/host/simulation/spot_check.py`, and `branches` has no batched path to check.
"""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from ddesweep.analysis.store.blocks import Block, shape_of
from ddesweep.kernels.batching.devices import using
from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.errors import SpotCheckError
from ddesweep.kernels.status import Status
from ddesweep.rechecking.comparing import Point, describe_differences
from ddesweep.tasks.base import Task
from ddesweep.tasks.crossings import Crossings
from ddesweep.tasks.curves import Curves
from ddesweep.tasks.floquet import Floquet
from ddesweep.tasks.free_parameters import FreeParameterTask
from ddesweep.tasks.stability import Stability

Results = dict[str, np.ndarray]  # as `Task.compute` gives them, with the points on the last axis
# A point of the block, the values of the searched parameters, ω or NaN, and the count of unstable roots.
_AxisClaim = tuple[Any, list[Any], Any, Any]

_POINTS = 3
# From this many states a dense count costs as much as dozens of fast ones, so one point must do.
_MANY_STATES = 50
_CANDIDATES = 64  # that are drawn before the whole block is searched for points that are ok


def spot_check(task: Task, block: Block, results: Results) -> None:
    """Raise `SpotCheckError` if the plain method, on the CPU, disagrees at a few of the block's `ok` points."""
    if (check := _CHECKS.get(type(task))) is None:
        return
    random = np.random.default_rng([0, *(cut.start for cut in block)])
    wanted = 1 if len(task.system.states) >= _MANY_STATES else _POINTS
    points = np.unique(random.integers(len(status := results["status"]), size=_CANDIDATES))
    if np.count_nonzero(is_ok := status[points] == Status.OK) >= wanted:
        points = points[is_ok]
    else:
        points = np.flatnonzero(status == Status.OK)
    if len(points):
        with using("cpu"):
            check(task, block, results, random.permutation(points)[:wanted], random)


def _single_points(block: Block, points: np.ndarray) -> list[Block]:
    """Each of the numbered `points` of `block`, as a block of its own."""
    places = zip(*np.unravel_index(points, shape_of(block)), strict=True) if block else [()]
    return [
        tuple(slice(cut.start + i, cut.start + i + 1) for cut, i in zip(block, place, strict=True))
        for place in places
    ]


def _parameters(task: Task, block: Block, points: np.ndarray) -> np.ndarray:
    """The parameters [p, points] at the numbered `points` of `block`."""
    problem = task.problem
    return np.hstack(
        [problem.vectors(problem.values(one)) for one in _single_points(block, points)]
    )


def _check_stability(
    task: Stability, block: Block, results: Results, points: np.ndarray, _: Any
) -> None:
    from ddesweep.kernels.host.roots.spot_check import Claims, spot_check_roots

    # The equilibrium is given only over the axes that move it.
    shared = [
        length if axis in task.equilibrium_axes else 1
        for axis, length in zip(task.problem.axes, shape_of(block), strict=True)
    ]
    states = results["equilibrium"].reshape(len(task.system.states), *shared, 1)
    states = np.broadcast_to(states, (len(states), *shape_of(block), 1))
    places = np.unravel_index(points, states.shape[1:])
    state = np.stack([each[places] for each in states])
    roots, abscissa = np.zeros((0, len(points)), complex), np.full(len(points), np.nan)
    if "abscissa" in results:
        abscissa = results["abscissa"][points]
        if np.isnan(abscissa).any():
            raise SpotCheckError("a point that is ok has no abscissa")
        roots = results["roots"][:, points]
        roots[0] = abscissa + 1j * results["frequency"][points]
    counts = results["n_unstable"][points]
    spot_check_roots(
        task.system, Claims(_parameters(task, block, points), state, roots, counts, abscissa)
    )


def _check_crossings(
    task: Crossings, block: Block, results: Results, points: np.ndarray, random: np.random.Generator
) -> None:
    """Check a Hopf point of each line that has one, and the count at a random value of each line."""
    claims: list[_AxisClaim] = []
    for point in points:
        line = take(results, [point])
        value, omega = line["value"][:, 0], line["omega"][:, 0]
        counts = np.append(line["n_unstable_start"], line["n_unstable_after"])
        probe = random.uniform(line["range_start"][0], line["range_stop"][0])
        claims.append((point, [probe], np.nan, counts[np.count_nonzero(value < probe)]))
        if len(hopf := np.flatnonzero(omega > 0)):
            i = random.choice(hopf)
            claims.append((point, [value[i]], omega[i], min(counts[i], counts[i + 1])))
    _check_axis_roots(task, block, claims)


def _check_curves(
    task: Curves, block: Block, results: Results, points: np.ndarray, random: np.random.Generator
) -> None:
    """Check a few Hopf points on the curves of each plane."""
    claims: list[_AxisClaim] = []
    for point in points:
        omega = results["omega"][:, point]
        hopf = np.flatnonzero((omega > 0) & ~results["other_sheet"][:, point])
        for i in random.permutation(hopf)[:_POINTS]:
            place = [results[name][i, point] for name in task.stored.values()]
            claims.append((point, place, omega[i], results["n_unstable"][i, point]))
    _check_axis_roots(task, block, claims)


def _check_axis_roots(task: FreeParameterTask, block: Block, claims: list[_AxisClaim]) -> None:
    """Check claims that a root lies at iω, and that so many others are unstable."""
    from ddesweep.kernels.host.equilibria.continuation import follow
    from ddesweep.kernels.host.roots.spot_check import Claims, spot_check_roots

    if not claims or (family := task.family(block, compiled=False)) is None:
        return
    points, values, omega, counts = map(np.array, zip(*claims, strict=True))
    parameters = family.parameters(points, values.T)
    if task.is_linear:  # its roots need no equilibrium, and it may have none
        state = np.full((len(task.system.states), len(points)), np.nan)
        status = np.full(len(points), Status.OK)
    else:
        state, status = follow(family.branch, parameters)
    found = Claims(parameters, state, 1j * omega[None], counts, np.full(len(points), np.nan))
    if (exists := status == Status.OK).any():
        spot_check_roots(task.system, take(found, exists))


def _check_floquet(
    task: Floquet, block: Block, results: Results, points: np.ndarray, _: Any
) -> None:
    """Solve the points again one at a time, with sparse matrices, if a batched kernel solved them."""
    if task.method is None or not task.method.together:
        return
    alone = copy(task)
    alone.method = task.method._replace(together=False)
    for point, single in zip(points, _single_points(block, points), strict=True):
        fast, plain = _at(results, point), _at(alone.compute(single), 0)
        if plain["status"] == Status.OK and (phrases := describe_differences(task, fast, plain)):
            raise SpotCheckError(phrases[0])


def _at(results: Results, point: int) -> Point:
    return {name: values[..., point] for name, values in results.items()}


_CHECKS: dict[type, Callable[..., None]] = {
    Stability: _check_stability,
    Crossings: _check_crossings,
    Curves: _check_curves,
    Floquet: _check_floquet,
}
