"""All the equilibria that many starts of Newton's method can find."""

import numpy as np

from ddesweep.kernels.host.equilibria.anchor import is_regular
from ddesweep.kernels.host.equilibria.newton import local, newton
from ddesweep.kernels.model.system import System

_STARTS = 1500
_FEWEST_STARTS = 12
_MOST_ENTRIES = 2**18  # of a network's matrices, at all starts
_DECADES = 3  # on each side of a typical size
_MOST_SINGULAR = 4


def scattered_states(system: System, sizes: np.ndarray, count: int) -> np.ndarray:
    """[n, count]: positive states round 1, round the model's own numbers, and round their inverses."""
    random = np.random.default_rng(0)
    sizes = np.abs(sizes[np.isfinite(sizes) & (sizes != 0)])
    typical = random.choice(np.concatenate([[1.0], sizes, 1 / sizes]), (len(system.states), count))
    typical = np.where(random.random(count) < 0.4, typical[0], typical)
    return typical * 10 ** (
        random.uniform(-1, 1, typical.shape) * random.uniform(0.3, _DECADES, count)
    )


def _around(found: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """[n, count]: states that differ from the `found` ones in any of their first seven digits."""
    shares = random.normal(size=(len(found), count)) * 10 ** random.uniform(-7, 0, count)
    return random.choice(found, count, axis=1) * (1 + shares)


def _between(found: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """[n, count]: states on the chords between `found` ones, however often each was found."""
    first = np.unique(found.astype(np.float32), axis=1, return_index=True)[1]
    start, end = (found[:, random.choice(first, count)] for _ in range(2))
    return start + random.random(count) * (end - start)


def all_equilibria(
    system: System, parameters: np.ndarray, positive: bool, hints: np.ndarray
) -> np.ndarray:
    """[n, equilibria] at `parameters` [p, 1], those with most zeros first. `hints` [n, k] are likely states.

    For a `positive` model only the non-negative ones count, and many starts leave species out.
    """
    random = np.random.default_rng(1)
    network, count = system.in_arrays and not system.is_opaque, _STARTS
    if network:
        count = int(np.clip(_MOST_ENTRIES // system.pattern.size, _FEWEST_STARTS, _STARTS))
    starts = scattered_states(system, np.concatenate([parameters.ravel(), hints.ravel()]), count)
    if hints.size:
        near = hints[:, random.integers(hints.shape[1], size=count // 3)]
        starts[:, : near.shape[1]] = np.where(
            near != 0,
            np.abs(near) * 10 ** random.normal(0, 0.7, near.shape),
            starts[:, : near.shape[1]],
        )
    starts *= random.random(starts.shape) > random.choice([0, 0, 0.3, 0.7], count)
    if not positive:
        starts *= random.choice([-1, 1], starts.shape)
    if network:  # where all nodes agree, which chance would never find
        starts[:, 1::2] = starts[:1, 1::2]
    starts = np.hstack([np.zeros_like(starts[:, :1]), hints, starts])
    values = np.repeat(parameters, starts.shape[1], axis=1)
    found = np.hstack(
        [
            newton(system, starts, values, per_capita=by_head, logarithms=by_head)
            for by_head in (False, True)
        ]
    )
    found = found[:, np.isfinite(found).all(axis=0)]
    for scatter in (_around, _between) if found.size else ():
        # Equilibria that are close beside their size look like one from afar, and one of them takes
        # all starts. Its neighbours are reached from nearby, and the inner ones from between.
        more = newton(system, scatter(found, count // 4, random), values[:, : count // 4])
        found = np.hstack([found, more[:, np.isfinite(more).all(axis=0)]])
    if positive:
        found = found[:, np.all(found[: system.own_states] >= 0, axis=0)]

    values = np.repeat(parameters, found.shape[1], axis=1)
    regular, blur = is_regular(system, found, values), local(system, found, values).blur(found)
    # Far out, a saturating equation is zero only to rounding.
    plausible = regular | np.all(np.abs(found) < 1e4 * np.abs(starts).max(), axis=0)
    distinct: list[int] = []
    for lanes, most in ((regular, found.shape[1]), (plausible & ~regular, _MOST_SINGULAR)):
        left = np.flatnonzero(lanes)
        for _ in range(most):
            if not len(left):
                break
            distinct.append(left[0])
            slack = np.where(regular[left], 1e-9, 1e-6) * np.abs(found[:, left]) + 100 * np.where(
                regular[left], blur[:, left], 0.0
            )
            left = left[np.any(np.abs(found[:, left] - found[:, left[:1]]) > slack, axis=0)]
    found = found[:, distinct] + 0.0
    return found[:, np.lexsort((*found[::-1].astype(np.float32), (found != 0).sum(axis=0)))]
