"""The two ways to run the integrator's rounds. Each holds the rings of its lanes."""

import threading
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from ddesweep.kernels.batching import widths
from ddesweep.kernels.batching.compiling import Compiled
from ddesweep.kernels.batching.devices import gpu_memory, may_fuse, on_host, zeros
from ddesweep.kernels.batching.fusion.turns import Fused, fused
from ddesweep.kernels.compiled.integration.kernel import integrate, loaded, one_round, rows_at
from ddesweep.kernels.compiled.integration.types import (
    Buffers,
    Controls,
    Inputs,
    Lanes,
    Phase,
    Setup,
)
from ddesweep.kernels.host.simulation.flights import Flight

_loaded, _rows_at = Compiled(loaded, donated=(0,)), Compiled(rows_at)
_FUSING = threading.Lock()


@lru_cache(maxsize=32)
def _in_lockstep(setup: Setup) -> Compiled[tuple[Lanes, Buffers]]:
    return Compiled(partial(integrate, setup), donated=(3,))


@lru_cache(maxsize=32)
def _fused(setup: Setup) -> list[Fused | None]:
    """Room for the kernel, which needs an example to be compiled."""
    return []


def _blank_rings(setup: Setup, lanes: int) -> Buffers:
    return Buffers(*(shape and np.zeros((lanes, *shape)) for shape in setup.ring_shapes))


class Lockstep:
    """XLA's loop, on any device. A step costs the same however many of its lanes are idle."""

    idles = True

    def __init__(self, setup: Setup) -> None:
        self.setup, self.lanes = setup, setup.lanes
        self.rings = [shape and zeros((setup.lanes, *shape)) for shape in setup.ring_shapes]

    def advance(self, fixed: tuple[Controls, Inputs], lanes: Lanes, rounds: int) -> Lanes:
        """By up to that many `rounds`."""
        kernel = _in_lockstep(self.setup)
        lanes, self.rings[:] = kernel(fixed, np.int32(rounds), lanes, Buffers(*self.rings))
        return on_host(lanes)

    def write(self, which: int, cells: np.ndarray, rows: np.ndarray) -> None:
        """Puts `rows` into one of the rings. Each of the `cells` [2, rows] is a lane and a row."""
        chunk = widths.moved_rows(*rows.shape)
        spare = -len(rows) % chunk
        cells = np.pad(cells, ((0, 0), (0, spare)), constant_values=self.lanes)
        rows = np.pad(rows, ((0, spare), (0, 0)))
        for first in range(0, len(rows), chunk):
            part = slice(first, first + chunk)
            self.rings[which] = _loaded(self.rings[which], cells[:, part], rows[part])

    def read(self, which: int, *spans: np.ndarray) -> list[np.ndarray]:
        """The rows of one ring in `spans`: the lanes, their first rows, and their ends. No others leave a GPU."""
        ring, (lanes, firsts, ends) = self.rings[which], spans
        if not gpu_memory():
            return _unwound(np.asarray(ring), *spans)
        counts, rows = (ends - firsts).clip(0), np.zeros((0, ring.shape[2]))
        if total := counts.sum():
            numbers = np.arange(total) + np.repeat(ends - np.cumsum(counts), counts)
            cells = np.stack([np.repeat(lanes, counts), numbers % ring.shape[1]])
            spare = widths.moved_rows(total, ring.shape[2]) - total
            rows = np.array(_rows_at(ring, np.pad(cells, ((0, 0), (0, spare)))))
        return np.split(rows, np.cumsum(counts))[:-1]


class OwnPace:
    """The fused loop, on a CPU. A lane that has ended costs nothing."""

    idles = False

    def __init__(self, setup: Setup, kernel: Fused) -> None:
        self.kernel, self.lanes = kernel, widths.queued(setup.ring_bytes)
        self.rings = list(_blank_rings(setup, self.lanes))

    def advance(self, fixed: tuple[Controls, Inputs], lanes: Lanes, rounds: int) -> Lanes:
        """As `Lockstep.advance`, for up to `self.lanes`."""
        running = np.flatnonzero(lanes.motion.phase == Phase.RUNNING)
        return self.kernel(fixed, lanes, Buffers(*self.rings), running, rounds)

    def write(self, which: int, cells: np.ndarray, rows: np.ndarray) -> None:
        """As `Lockstep.write`."""
        self.rings[which][*cells] = rows

    def read(self, which: int, *spans: np.ndarray) -> list[np.ndarray]:
        """As `Lockstep.read`."""
        return _unwound(self.rings[which], *spans)


def _unwound(rings: np.ndarray, *spans: np.ndarray) -> list[np.ndarray]:
    return [
        rings[lane, first:end].copy()
        if end <= rings.shape[1]
        else rings[lane].take(np.arange(first, end), axis=0, mode="wrap")
        for lane, first, end in zip(*(each.tolist() for each in spans), strict=True)
    ]


def engine_for(setup: Setup, example: Flight) -> Lockstep | OwnPace:
    """The fused loop wherever it can be had."""
    if not (may_fuse() and setup.is_small):
        # XLA keeps a second copy of a ring at times.
        lanes = widths.fitted(setup.lanes, 2 * setup.ring_bytes, len(example.is_implicit))
        return Lockstep(replace(setup, lanes=lanes))
    alone = replace(setup, lanes=1, fused=True)
    with _FUSING:
        if not (room := _fused(alone)):
            fixed, rings = (example.controls, example.inputs), _blank_rings(setup, 1)
            room.append(fused(partial(one_round, alone), fixed, example.lanes, rings))
    return OwnPace(setup, room[0]) if room[0] else Lockstep(setup)
