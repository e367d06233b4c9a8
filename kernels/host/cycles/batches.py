"""Many orbits at once, on meshes of a few sizes. What fails here goes on to be solved alone."""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching import widths
from ddesweep.kernels.batching.compiling import Batched
from ddesweep.kernels.batching.lanes import joined, put, take
from ddesweep.kernels.compiled.cycles.delayed_terms import read_lags
from ddesweep.kernels.compiled.cycles.scheme import COARSE, FINE, Orbit
from ddesweep.kernels.compiled.cycles.solving import Projection, Shape, projected, ritz_pairs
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
_MOST_WORK = 3e6  # products in Arnoldi's method, beyond which the host is as quick
WORTH_A_KERNEL = 48  # points
_FIRST_STEPS, _MOST_STEPS = 16, 64  # of Arnoldi's method
_NEWTON_STEPS = 8
# The last of Newton's steps, in swings. The multipliers are those from before it.
_ON_THE_WAY, _ARRIVED, _EXACT = 1e-5, 2e-7, 2e-9
_RITZ_RESIDUAL = 3e-8
_PARALLEL = 1e-4
_WORST_TAIL = 1e-3

_ritz_pairs = Batched(ritz_pairs, widths.RITZ, own_sums=True)


@lru_cache(maxsize=256)
def _kernel(system: System, shape: Shape, entries: int) -> Batched:
    return Batched(partial(projected, system, shape), widths.orbits(entries), own_sums=True)


def shape_for(setting: Setting, orbit: Orbit, constant: bool = False) -> Shape:
    """The depth is rounded up to a power of two, since each costs a compilation."""
    longest = np.fmax.reduce(read_lags(setting.system, orbit), None, initial=1.0)
    depth = 1 << (int(np.ceil(min(longest, 1e6) - 1e-12)) - 1).bit_length()
    steps = _FIRST_STEPS + 4 * (setting.multipliers - 1 + max(depth - 2, 0))
    return Shape(depth, steps, setting.forced, constant)


def _basis_entries(system: System, shape: Shape, orbit: Orbit) -> int:
    nodes = len(orbit.widths) * FINE
    return len(set(system.reads[:, 1])) * shape.depth * nodes * shape.steps


def _is_affordable(system: System, shape: Shape, orbit: Orbit) -> bool:
    is_small = len(orbit.widths) <= MOST_INTERVALS and shape.steps <= _MOST_STEPS
    return is_small and _basis_entries(system, shape, orbit) * shape.steps <= _MOST_WORK


def scale_of(orbit: Orbit) -> np.ndarray:
    """[n, lanes]: the swings, with a floor."""
    scale = np.maximum(swings(orbit), LEAST_SWING * sizes(orbit))
    return np.where(scale > 0, scale, 1.0)


class Iterated(NamedTuple):
    """What Newton's method did in each lane. Its lengths are in swings."""

    orbit: Orbit
    scale: np.ndarray  # [n, lanes]: the swings
    projection: Projection  # before the last step
    first: np.ndarray
    last: np.ndarray  # infinite where it failed
    contraction: np.ndarray  # the second step over the first


def _stepped(system: System, shape: Shape, orbit: Orbit, scale: np.ndarray) -> Iterated:
    """A step counts as longer if Arnoldi's method has not settled on it."""
    projection, step = _kernel(system, shape, _basis_entries(system, shape, orbit))(orbit, scale)
    length = np.zeros(len(orbit.period))
    if step is not None:
        length = (np.abs(step.values).max(axis=(1, 2)) / scale).max(axis=0)
        length = np.maximum(length, np.abs(step.stretch)) * (1 + 1e3 * step.residual.clip(0, 0.01))
        period = orbit.period * np.exp(step.stretch)
        orbit = orbit._replace(values=orbit.values + step.values, period=period)
    return Iterated(orbit, scale, projection, length, length.copy(), 0 * length)


def _iterated(
    system: System, shape: Shape, guess: Orbit, scale: np.ndarray, settled: float
) -> Iterated:
    """Until a step is shorter than `settled`, on the meshes that the lanes have."""
    result = _stepped(system, shape, guess, scale)
    lanes = np.flatnonzero((result.last > settled) & (result.last < 2))
    for number in range(_NEWTON_STEPS - 1):
        if not len(lanes):
            break
        now = _stepped(system, shape, *take((result.orbit, scale), lanes))
        ratio = now.last / result.last[lanes]
        contraction = result.contraction[lanes] if number else ratio
        put(result, lanes, now._replace(first=result.first[lanes], contraction=contraction))
        lanes = lanes[(now.last > settled) & (ratio < 0.5)]
    return result._replace(last=np.where(result.last <= settled, result.last, np.inf))


def corrected_together(setting: Setting, guess: Orbit) -> Corrected:
    """Newton's method in every lane."""
    shape, scale = shape_for(setting, guess), scale_of(guess)
    if not _is_affordable(setting.system, shape, guess):
        return Corrected(guess, scale, np.full(len(guess.period), np.inf))
    found = _iterated(setting.system, shape, guess, scale, _ON_THE_WAY)
    scale = scale_of(found.orbit)
    good = (found.last < np.inf) & (tails(found.orbit, scale).max(axis=0) < _WORST_TAIL)
    return Corrected(found.orbit, scale, np.where(good, found.contraction, np.inf))


def by_mesh_size(orbits: Sequence[Orbit]) -> Iterator[tuple[np.ndarray, Orbit]]:
    """The numbers of those with each size of mesh, and those as lanes."""
    counts = np.array([len(orbit.edges) for orbit in orbits])
    for count in np.unique(counts):
        chosen = np.flatnonzero(counts == count)
        yield chosen, joined([orbits[i] for i in chosen.tolist()])


def halved(orbit: Orbit) -> Orbit:
    """On intervals half as long."""
    edges = np.repeat(orbit.edges, 2, axis=0)
    return on_mesh(orbit, (edges[:-1] + edges[1:]) / 2, orbit.degree)


def refined(setting: Setting, guess: Orbit, constant: bool = False) -> Iterated | None:
    """The solutions at the fine degree, unless the delays are too long for the kernel."""
    shape, fine = shape_for(setting, guess, constant), on_mesh(guess, guess.edges, FINE)
    if not _is_affordable(setting.system, shape, guess):
        return None
    return _iterated(setting.system, shape, fine, scale_of(fine), _ARRIVED)


def check_together(
    setting: Setting, answers: Answers, points: np.ndarray, found: Iterated, constant: bool = False
) -> None:
    """Records those that the coarse degree confirms. The others get a finer mesh or a larger basis."""
    system, waiting = setting.system, [(points, found, shape_for(setting, found.orbit, constant))]
    while waiting:
        points, fine, shape = waiting.pop()
        scale = fine.scale
        coarse = _stepped(system, shape, on_mesh(fine.orbit, fine.orbit.edges, COARSE), scale)
        values, converged, simple = _multipliers(setting, shape, coarse.projection, fine.projection)
        error = np.maximum(
            profile_error(coarse.orbit, fine.orbit, scale), values.error(setting.multipliers)
        )
        sharp = (error <= TOLERANCE) & fine.projection.is_resolved
        good = converged & simple & sharp & (fine.last < np.inf)
        answers.record(points[good], *take((fine.orbit, values), good), constant)
        early = ~good & (fine.last > _EXACT) & (fine.last < np.inf)
        late = fine.last <= _EXACT
        larger = shape._replace(steps=shape.steps * 3 // 2)
        for again, change, then, least in (
            (early, None, shape, 1),
            (late & converged & ~sharp, halved, shape, WORTH_A_KERNEL),
            (late & ~converged, None, larger, WORTH_A_KERNEL),
        ):
            if again.sum() >= least:
                guess = take(fine.orbit, again)
                if _is_affordable(system, then, guess := change(guess) if change else guess):
                    retried = _iterated(system, then, guess, scale[:, again], _EXACT)
                    waiting.append((points[again], retried, then))


def solve_together(
    setting: Setting, answers: Answers, points: np.ndarray, guess: Orbit, constant: bool = False
) -> None:
    """From good guesses at those `points`."""
    if found := refined(setting, guess, constant):
        check_together(setting, answers, points, found, constant)


def _multipliers(
    setting: Setting, shape: Shape, coarse: Projection, fine: Projection
) -> tuple[Multipliers, np.ndarray, np.ndarray]:
    """Also the lanes where Arnoldi's method converged, and those where no multiplier that matters is repeated."""
    wanted, (rough, sharp) = setting.multipliers, map(_largest_first, (coarse, fine))
    first, second = rough.values, sharp.values
    outer = int(np.sum(np.abs(second) > 0.8, axis=0).max())
    rows = min(len(first), len(second), max(2 * wanted + 1, outer + 1))
    found = compared(first[: rows + 1], second[:rows], forced=True)
    least = np.minimum(np.abs(found.listed(wanted, confirmed=False)).min(axis=0), 0.9) * (1 - 1e-3)
    matters = ~(np.abs(second[:rows]) < least)
    residuals = np.maximum(rough.residuals[:rows], sharp.residuals[:rows])
    settled = residuals < _RITZ_RESIDUAL * np.maximum(np.abs(second[:rows]), 1)
    converged = np.all(settled | ~matters, axis=0)
    if len(second) == shape.steps:
        converged &= np.abs(second[-1]) < 0.8
    # One vector shows a repeated multiplier only once, but two starts then find different eigenfunctions.
    partners = np.abs(second[:rows, None] - first[: rows + 1]).argmin(axis=1)
    one, other = np.take_along_axis(rough.witness, partners[None], axis=1), sharp.witness[:, :rows]
    unit = np.maximum(*(np.abs(each).max(axis=1, keepdims=True) for each in (one, other))) + 1e-300
    one, other = (each / unit / np.linalg.norm(each / unit, axis=0) for each in (one, other))
    skew = 1 - np.abs((one * other.conj()).sum(axis=0))
    simple = np.all(~matters | (np.abs(second[:rows]) <= 1e-3) | (skew <= _PARALLEL**2), axis=0)
    return found, converged, simple


class _Pairs(NamedTuple):
    """A `Ritz`, in order and with complex arrays."""

    values: np.ndarray
    residuals: np.ndarray
    witness: np.ndarray


def _largest_first(projection: Projection) -> _Pairs:
    ritz = _ritz_pairs(projection.columns, projection.entries)
    values, witness = (part.real + 1j * part.imag for part in (ritz.values, ritz.witness))
    order = np.argsort(-np.abs(values), axis=0)
    return _Pairs(
        np.take_along_axis(values, order, 0),
        np.take_along_axis(ritz.residuals, order, 0),
        np.take_along_axis(witness, order[None], 1),
    )
