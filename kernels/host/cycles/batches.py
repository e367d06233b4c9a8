"""Many orbits at once, on meshes of a few sizes. What fails here goes on to be solved alone."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache, partial

import numpy as np

from ddesweep.kernels.batching import widths
from ddesweep.kernels.batching.compiling import Batched
from ddesweep.kernels.batching.lanes import joined, put, take
from ddesweep.kernels.compiled.cycles.equations import read_lags
from ddesweep.kernels.compiled.cycles.marching import Shape
from ddesweep.kernels.compiled.cycles.scheme import COARSE, FINE, Orbit
from ddesweep.kernels.compiled.cycles.solving import Ritz, newton_step, projection, ritz_pairs
from ddesweep.kernels.host.cycles.answers import Answers
from ddesweep.kernels.host.cycles.checking import profile_error
from ddesweep.kernels.host.cycles.comparing import TOLERANCE, Multipliers, compared
from ddesweep.kernels.host.cycles.linearising import LEAST_SWING
from ddesweep.kernels.host.cycles.meshes import tails
from ddesweep.kernels.host.cycles.profiles import on_mesh, sizes, swings
from ddesweep.kernels.host.cycles.routes import Corrected, Setting
from ddesweep.kernels.model.system import System

MOST_STATES = 8
MOST_INTERVALS = 128
MOST_DEPTH = 8
_FIRST_STEPS, _MOST_STEPS = 24, 54  # of Arnoldi's method
_NEWTON_STEPS = 8
_CONVERGED = 1e-5  # of the swings: the last step, whose square is left
_RITZ_RESIDUAL = 3e-8
_PARALLEL = 1e-4
_WORST_TAIL = 1e-3
WORTH_A_KERNEL = 48  # points


@lru_cache(maxsize=256)
def _kernel(function: Callable, entries: int, *fixed: object) -> Batched:
    return Batched(partial(function, *fixed), widths.orbits(entries), own_sums=True)


@cache
def _ritz_kernel() -> Batched[Ritz]:
    return Batched(ritz_pairs, widths.RITZ, own_sums=True)


def _call(function: Callable, fixed: tuple, orbit: Orbit, scale: np.ndarray) -> tuple:
    system, shape, *_ = fixed
    stored = len(set(system.reads[:, 1])) * shape.depth
    return _kernel(function, stored * orbit.values[0, ..., 0].size * shape.steps, *fixed)(
        orbit, scale
    )


def depth_of(system: System, orbit: Orbit) -> int:
    """The periods that the longest delay spans, rounded up to one of a few numbers."""
    longest = np.fmax.reduce(read_lags(system, orbit), None, initial=1.0)
    return 1 << (int(np.ceil(min(longest, 1e6) - 1e-12)) - 1).bit_length()


def scale_of(orbit: Orbit) -> np.ndarray:
    """[n, lanes]: the swings, with a floor."""
    scale = np.maximum(swings(orbit), LEAST_SWING * sizes(orbit))
    return np.where(scale > 0, scale, 1.0)


def _stepped(setting: Setting, orbit: Orbit, steps: int) -> tuple[Orbit, np.ndarray, np.ndarray]:
    """After one Newton step; that step's length, and the share of it that may be wrong."""
    depth, scale = depth_of(setting.system, orbit), scale_of(orbit)
    if depth > MOST_DEPTH:
        return orbit, np.nan * orbit.period, np.nan * orbit.period
    step = _call(newton_step, (setting.system, Shape(depth, steps), setting.forced), orbit, scale)
    length = np.maximum(
        (np.abs(step.values).max(axis=(1, 2)) / scale).max(axis=0), np.abs(step.stretch)
    )
    return (
        orbit._replace(
            values=orbit.values + step.values, period=orbit.period * np.exp(step.stretch)
        ),
        length,
        step.residual,
    )


def corrected_together(setting: Setting, guess: Orbit, steps: int = _FIRST_STEPS) -> Corrected:
    """Newton's method in every lane, on the meshes that they have."""
    lanes = np.arange(len(guess.period))
    result, contraction, previous = (
        take(guess, lanes),
        np.full(len(lanes), np.inf),
        np.full(len(lanes), np.inf),
    )
    ratio = np.zeros(len(lanes))
    for number in range(_NEWTON_STEPS):
        guess, length, doubt = _stepped(setting, guess, steps)
        ratio = length / previous if number == 1 else ratio
        done = (length < _CONVERGED) & (length * doubt < _CONVERGED**2 * 10)
        put((result, contraction), lanes[done], take((guess, ratio), done))
        guess, lanes, previous, ratio = take(
            (guess, lanes, length, ratio), ~done & (length < np.minimum(0.5 * previous, 2))
        )
        if not len(lanes):
            break
    scale = scale_of(result)
    return Corrected(
        result, scale, np.where(tails(result, scale).max(axis=0) < _WORST_TAIL, contraction, np.inf)
    )


def by_mesh_size(orbits: Sequence[Orbit]) -> Iterator[tuple[np.ndarray, Orbit]]:
    """The numbers of those with each size of mesh, and those as lanes."""
    counts = np.array([len(orbit.edges) for orbit in orbits])
    for count in np.unique(counts):
        chosen = np.flatnonzero(counts == count)
        yield chosen, joined([orbits[i] for i in chosen])


def halved(orbit: Orbit) -> Orbit:
    """On intervals half as long."""
    edges = np.repeat(orbit.edges, 2, axis=0)
    return on_mesh(orbit, (edges[:-1] + edges[1:]) / 2, COARSE)


def solve_together(
    setting: Setting, answers: Answers, points: np.ndarray, orbit: Orbit, constant: bool = False
) -> None:
    """Checks and records solutions at the coarse degree. Those that fail get a finer mesh or a larger basis."""
    wanted = len(answers.multipliers)
    waiting = [(points, orbit, _FIRST_STEPS + 4 * (wanted - 1))]
    while waiting:
        points, orbit, steps = waiting.pop()
        depth = depth_of(setting.system, orbit)
        if steps > _MOST_STEPS or len(orbit.widths) > MOST_INTERVALS or depth > MOST_DEPTH:
            continue
        fine, error, doubt = on_mesh(orbit, orbit.edges, FINE), 0 * orbit.period, 0 * orbit.period
        if not constant:
            fine, _, doubt = _stepped(setting, fine, steps)
            error = profile_error(orbit, fine, scale_of(fine)) * (1 + 100 * doubt)
        found, converged, trusted = _multipliers(
            setting, Shape(depth, steps, constant), orbit, fine, wanted
        )
        good = trusted & (np.maximum(error, found.error(wanted)) <= TOLERANCE)
        answers.record(points[good], *take((fine, found), good), constant)
        for again, is_mesh in ((~good & converged, True), (~good & ~converged, False)):
            if again.sum() >= WORTH_A_KERNEL:
                retried = halved(take(orbit, again)) if is_mesh else take(orbit, again)
                if is_mesh and not constant:
                    retried = corrected_together(setting, retried, steps).orbit
                waiting.append((points[again], retried, steps if is_mesh else steps * 3 // 2))


def _multipliers(
    setting: Setting, shape: Shape, coarse: Orbit, fine: Orbit, wanted: int
) -> tuple[Multipliers, np.ndarray, np.ndarray]:
    """Also the lanes where Arnoldi's method converged, and those where nothing can have hidden from it."""
    rough, sharp = (
        _largest_first(
            _ritz_kernel()(*_call(projection, (setting.system, shape), orbit, scale_of(orbit)))
        )
        for orbit in (coarse, fine)
    )
    (first, *_), (second, *_) = rough, sharp
    rows = min(
        len(first), len(second), max(2 * wanted + 2, np.sum(np.abs(second) > 0.8, axis=0).max() + 1)
    )
    found = compared(first[: rows + 1], second[:rows], setting.forced)
    least = np.minimum(np.abs(found.listed(wanted, confirmed=False)).min(axis=0), 0.9) * (1 - 1e-3)
    matters = ~(np.abs(second[:rows]) < least)
    converged = ~np.any(
        matters
        & ~(
            np.maximum(rough[1], sharp[1])[:rows]
            < _RITZ_RESIDUAL * np.maximum(np.abs(second[:rows]), 1)
        ),
        axis=0,
    )
    # One vector shows a repeated multiplier only once, but two starts then find different eigenfunctions.
    partners = np.abs(second[:rows, None] - first[: rows + 1]).argmin(axis=1)
    one, other = np.take_along_axis(rough[2], partners[None], axis=1), sharp[2][:, :rows]
    unit = np.maximum(*(np.abs(each).max(axis=1, keepdims=True) for each in (one, other))) + 1e-300
    one, other = (each / unit / np.linalg.norm(each / unit, axis=0) for each in (one, other))
    skew = 1 - np.abs((one * other.conj()).sum(axis=0))
    simple = ~np.any(matters & (np.abs(second[:rows]) > 1e-3) & (skew > _PARALLEL**2), axis=0)
    return (
        found,
        converged,
        simple & sharp[3] & (np.abs(second[-1]) < 0.8 if len(second) == shape.steps else True),
    )


def _largest_first(ritz: Ritz) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    values, witness = (part.real + 1j * part.imag for part in (ritz.values, ritz.witness))
    order = np.argsort(-np.abs(values), axis=0)
    return *(
        np.take_along_axis(each, order[(None,) * (each.ndim - 2)], -2)
        for each in (values, ritz.residuals, witness)
    ), ritz.is_resolved  # type: ignore[return-value]
