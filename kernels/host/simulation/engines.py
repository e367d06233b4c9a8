"""The two ways to run the integrator's rounds. Each holds the rings of its lanes."""

import threading
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from ddesweep.kernels.batching import widths
from ddesweep.kernels.batching.compiling import Compiled
from ddesweep.kernels.batching.devices import may_fuse, on_device, on_host
from ddesweep.kernels.batching.fusion.turns import Fused, fused
from ddesweep.kernels.compiled.integration.kernel import integrate, loaded, one_round
from ddesweep.kernels.compiled.integration.types import (
    Buffers,
    Controls,
    Inputs,
    Lanes,
    Phase,
    Setup,
)
from ddesweep.kernels.host.simulation.flights import Flight

_loaded = Compiled(loaded, donated=(0,))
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
        rings = _blank_rings(setup, setup.lanes)
        self.rings = [ring if ring is None else on_device(ring) for ring in rings]

    def advance(self, fixed: tuple[Controls, Inputs], lanes: Lanes, rounds: int) -> Lanes:
        """By up to that many `rounds`."""
        kernel = _in_lockstep(self.setup)
        lanes, self.rings[:] = kernel(fixed, np.int32(rounds), lanes, Buffers(*self.rings))
        return on_host(lanes)

    def write(self, which: int, cells: np.ndarray, rows: np.ndarray) -> None:
        """Puts `rows` into one of the rings. Each of the `cells` [2, rows] is a lane and a row."""
        chunk = widths.loaded_rows(rows.shape[1])
        spare = -len(rows) % chunk
        cells = np.pad(cells, ((0, 0), (0, spare)), constant_values=self.lanes)
        rows = np.pad(rows, ((0, spare), (0, 0)))
        for first in range(0, len(rows), chunk):
            part = slice(first, first + chunk)
            self.rings[which] = _loaded(self.rings[which], cells[:, part], rows[part])


class OwnPace:
    """The fused loop, on a CPU. A lane that has ended costs nothing."""

    idles = False

    def __init__(self, setup: Setup, kernel: Fused) -> None:
        entries = sum(np.prod(shape) for shape in setup.ring_shapes if shape)
        self.kernel, self.lanes = kernel, widths.queued(8 * int(entries))
        self.rings = list(_blank_rings(setup, self.lanes))

    def advance(self, fixed: tuple[Controls, Inputs], lanes: Lanes, rounds: int) -> Lanes:
        """As `Lockstep.advance`, for up to `self.lanes`."""
        running = np.flatnonzero(lanes.motion.phase == Phase.RUNNING)
        return self.kernel(fixed, lanes, Buffers(*self.rings), running, rounds)

    def write(self, which: int, cells: np.ndarray, rows: np.ndarray) -> None:
        """As `Lockstep.write`."""
        self.rings[which][*cells] = rows


def engine_for(setup: Setup, example: Flight) -> Lockstep | OwnPace:
    """The fused loop wherever it can be had."""
    if not (may_fuse() and setup.is_small):
        return Lockstep(setup)
    alone = replace(setup, lanes=1, fused=True)
    with _FUSING:
        if not (room := _fused(alone)):
            fixed, rings = (example.controls, example.inputs), _blank_rings(setup, 1)
            room.append(fused(partial(one_round, alone), fixed, example.lanes, rings))
    return OwnPace(setup, room[0]) if room[0] else Lockstep(setup)
