"""One periodic solution on a coarse lattice over the whole grid, from which every block sets out."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ddesweep.kernels.compiled.cycles.scheme import COARSE, Orbit
from ddesweep.kernels.host.cycles import batches
from ddesweep.kernels.host.cycles.answers import Answers
from ddesweep.kernels.host.cycles.checking import wanted_intervals
from ddesweep.kernels.host.cycles.fitting import solve_by_fits
from ddesweep.kernels.host.cycles.meshes import spread_over
from ddesweep.kernels.host.cycles.profiles import on_mesh
from ddesweep.kernels.host.cycles.routes import Setting
from ddesweep.kernels.host.cycles.spreading import Known, Spread
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Status

_TICKS = {1: 33, 2: 9, 3: 5, 4: 3}  # on each axis, by the number of axes
_TRIES_FROM_AFAR = 5
_SPARE_FINENESS = 1.25  # so that a node's mesh will do for the points round it
_MESH_SIZES = (6, 8, 12, 16, 24, 32, 48, 64)


class Lattice(NamedTuple):
    """A place on the grid is the rank of its value on each axis."""

    shape: tuple[int, ...]  # of the grid
    parameters: Callable[[np.ndarray], np.ndarray]  # [p, points] at places [points, axes]

    @property
    def ticks(self) -> list[np.ndarray]:
        """The ranks of the nodes on each axis."""
        most = _TICKS.get(sum(length > 1 for length in self.shape), 2)
        return [
            np.linspace(0, length - 1, min(length, most)).round().astype(int)
            for length in self.shape
        ]

    @property
    def nodes(self) -> np.ndarray:
        """[nodes, axes], the most central first."""
        places = np.stack(np.meshgrid(*self.ticks, indexing="ij"), axis=-1).reshape(
            -1, len(self.shape)
        )
        centre = self.in_cells(np.array(self.shape) - 1) / 2
        return places[
            np.argsort(np.linalg.norm(self.in_cells(places) - centre, axis=1), kind="stable")
        ]

    def in_cells(self, places: np.ndarray) -> np.ndarray:
        """`places` [..., axes], measured so that the nodes are one apart."""
        return np.stack(
            [
                np.interp(places[..., i], ticks, np.arange(len(ticks)))
                for i, ticks in enumerate(self.ticks)
            ],
            axis=-1,
        )


class Atlas(NamedTuple):
    """The solution wherever the lattice has it, and the nodes at which it could not be found nor seen to end."""

    known: Known
    doubtful: np.ndarray  # [nodes, axes]
    causes: np.ndarray  # [nodes]: their statuses
    together: bool  # its meshes suit the batched kernels
    has_started: bool  # there was a solution to set out from, if only off the grid


# A place, and a function that gives an orbit to go there from, or None.
Seed = tuple[np.ndarray, Callable[[], Orbit | None]]


def seeds_from(lattice: Lattice, orbit: Orbit) -> Iterator[Seed]:
    """An orbit that may lie off the grid goes to the nearest node, or failing that to a few others."""
    nodes = lattice.nodes
    parameters = lattice.parameters(nodes)
    gaps = np.nan_to_num(
        (parameters - orbit.parameters) / np.ptp(parameters, axis=1, keepdims=True),
        posinf=0,
        neginf=0,
    )
    order = np.argsort(np.linalg.norm(gaps, axis=0), kind="stable")
    for node in dict.fromkeys(
        [*order[:2], 0, *order[:: -max(1, len(order) // (_TRIES_FROM_AFAR - 3))]]
    ):
        yield nodes[node], lambda: orbit


def survey(
    setting: Setting, lattice: Lattice, seeds: Sequence[Seed], *, every_seed: bool, together: bool
) -> Atlas:
    """Spreads from the first of `seeds` that arrives. With `every_seed`, the others fill what that leaves."""
    nodes = lattice.nodes
    places = np.array(list(dict.fromkeys(map(tuple, [*nodes, *(place for place, _ in seeds)]))))
    spread = Spread(setting, lattice.in_cells(places), lattice.parameters(places))
    for place, start in seeds:
        point = int(np.flatnonzero((places == place).all(axis=1))[0])
        if point in spread.orbits or (spread.orbits and not every_seed):
            continue
        if (orbit := start()) is None:
            spread.status[point] = Reason.CYCLE_NOT_CONVERGED
            continue
        spread.attempt([point], [orbit])
        spread.flood(1.01, 2 * len(lattice.shape))
    # A node that no route came near shares the fate of the nearest one that was tried.
    failed = np.flatnonzero((spread.status != Status.OK) & (spread.status != Status.PENDING))
    untried = np.flatnonzero(spread.status == Status.PENDING)
    if len(failed) and len(untried):
        spread.status[untried] = spread.status[
            failed[KDTree(spread.places[failed]).query(spread.places[untried])[1]]
        ]
    doubtful = ~np.isin(spread.status, (Status.OK, Status.NO_CYCLE, Status.PENDING))
    known = spread.known
    system = setting.system
    together &= len(system.states) <= batches.MOST_STATES and not system.has_switches
    if together and known.orbits:
        totals = [_SPARE_FINENESS * wanted_intervals(system, orbit) for orbit in known.orbits]
        counts = _few_sizes(np.array([total[-1] for total in totals]))
        together = max(counts) <= _MESH_SIZES[-1]
        known.orbits[:] = [
            on_mesh(
                orbit,
                spread_over(orbit.edges[:, 0], total, np.array([0.0, 1.0]), count)[:, None],
                COARSE,
            )
            for orbit, total, count in zip(known.orbits, totals, counts, strict=True)
        ]
    return Atlas(known, spread.places[doubtful], spread.status[doubtful], together, bool(seeds))


def _few_sizes(wanted: np.ndarray) -> np.ndarray:
    """Each size costs a compilation, so they are the largest that is wanted, its half, and so on."""
    top = next((size for size in _MESH_SIZES if size >= wanted.max()), int(np.ceil(wanted.max())))
    halves = np.array(
        [top >> k for k in range(3, -1, -1) if not top % 2**k and (top >> k >= 8 or not k)]
    )
    return halves[np.searchsorted(halves, wanted)]


def solve_block(
    setting: Setting, atlas: Atlas, lattice: Lattice, places: np.ndarray, answers: Answers
) -> None:
    """Fills `answers` at `places` [points, axes]."""
    cells, parameters = lattice.in_cells(places), lattice.parameters(places)
    is_dense = lattice.nodes.size < np.prod(lattice.shape) * len(lattice.shape)
    if atlas.together and atlas.known.orbits and is_dense:
        solve_by_fits(setting, atlas.known, cells, parameters, answers)
    left = np.flatnonzero(answers.status != Status.OK)
    spread = Spread(setting, cells[left], parameters[:, left], atlas.together)
    if is_dense:
        for rank in (1, 2):
            spread.from_nearest(atlas.known, np.sqrt(len(lattice.shape)), rank)
        spread.flood(1.5 * lattice.in_cells(np.ones(len(lattice.shape))).max(), 1)
    else:  # the lattice is the grid, and every route has been tried
        spread.from_nearest(atlas.known, 1e-9)
    untried = spread.status == Status.PENDING
    absent = Status.NO_CYCLE if atlas.has_started else Reason.NO_FIRST_CYCLE
    answers.status[left] = np.where(untried, absent, spread.status)
    if len(atlas.doubtful):
        gaps, nearest = KDTree(atlas.doubtful).query(cells[left], p=np.inf)
        unsure = untried & (gaps < 1)
        answers.status[left[unsure]] = atlas.causes[nearest[unsure]]
    points, orbits = left[list(spread.orbits)], spread.known.orbits
    answers.status[points] = Reason.CYCLE_NOT_CONVERGED
    for chosen, orbit in batches.by_mesh_size(orbits) if atlas.together else ():
        if len(orbit.widths) in {len(each.widths) for each in atlas.known.orbits}:
            batches.solve_together(setting, answers, points[chosen], orbit)
    for point, orbit in zip(points, orbits, strict=True):
        if answers.status[point] != Status.OK:
            answers.solve_alone(setting, point, orbit)
