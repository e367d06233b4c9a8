"""Feeds points through the kernel's lanes. A lane that ends takes the next point at once."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddesweep.kernels.batching.compiling import Compiled
from ddesweep.kernels.batching.devices import on_device, on_host
from ddesweep.kernels.batching.lanes import put, take
from ddesweep.kernels.compiled.integration.kernel import integrate
from ddesweep.kernels.compiled.integration.types import Buffers, Controls, Lanes, Phase, Setup
from ddesweep.kernels.host.simulation.starting import starting

_MAX_HISTORY_BYTES = 2**29
_GROWTH = 16  # of the history, for points that fill it
_SCOUT_SPACING = 7
_STEPS_BEFORE_JUDGING = 20_000
_STIFF_SHARE_OF_STEPS = 0.1


class Ended(NamedTuple):
    """How each point's integration ended."""

    lanes: Lanes
    peaks: np.ndarray  # [peaks, peak_length, points], a ring
    trajectory: np.ndarray  # [samples, n, points]


def run_points(
    setup: Setup,
    controls: Controls,
    parameters: np.ndarray,
    max_steps: int,
    sizes: np.ndarray | None,
) -> Ended:
    """Integrates at `parameters` [p, points]. `sizes` is as in `starting`."""
    ended = _run(setup, controls, parameters, max_steps, sizes)
    full = np.flatnonzero(ended.lanes.motion.phase == Phase.HISTORY_FULL)
    roomier = replace(
        setup, capacity=setup.capacity * _GROWTH, lanes=max(min(2, setup.lanes), setup.lanes // 8)
    )
    if len(full) and 8 * roomier.lanes * roomier.capacity * setup.row_length <= _MAX_HISTORY_BYTES:
        put(
            ended,
            full,
            run_points(roomier, controls, parameters[:, full], max_steps, take(sizes, full)),
        )
    return ended


@lru_cache(maxsize=32)
def _kernel(setup: Setup) -> Compiled[tuple[Lanes, Buffers]]:
    return Compiled(partial(integrate, setup), donated=(5,))


def _run(
    setup: Setup,
    controls: Controls,
    parameters: np.ndarray,
    max_steps: int,
    sizes: np.ndarray | None,
) -> Ended:
    count, size = parameters.shape[1], len(setup.system.states)
    start = starting(setup, controls, parameters, sizes)
    ended = Ended(
        take(start[1], np.arange(count)),
        # Each point's peaks lie together in memory, as in the kernel, so they are copied quickly.
        np.moveaxis(np.zeros((count, setup.peaks, setup.peak_length)), 0, -1),
        np.zeros((setup.samples, size, count)),
    )
    # Scouts go first. What they cost orders the rest, so that no slow point starts last.
    scouts = np.arange(0, count, _SCOUT_SPACING)
    queue = np.concatenate([scouts, np.setdiff1d(np.arange(count), scouts)])
    cost, ordered = np.zeros(count), False
    points = np.append(queue, [-1] * setup.lanes)[: setup.lanes]
    inputs, lanes, first_rows = take(start, np.maximum(points, 0))
    lanes.motion.phase[points < 0] = Phase.FINISHED
    waiting = min(count, setup.lanes)
    shapes = (
        (setup.capacity, setup.row_length),
        (setup.peaks, setup.peak_length),
        (setup.samples, size),
        *[(setup.capacity, 2)] * setup.looks_up,
    )
    buffers = Buffers(*(on_device(np.zeros((setup.lanes, *shape))) for shape in shapes))
    while np.any(points >= 0):
        # Often enough that few lanes idle, and seldom enough that the host costs little.
        rounds = np.int32(np.clip(np.median(lanes.motion.attempts[points >= 0]) // 400, 6, 64))
        lanes, buffers = _kernel(setup)(controls, rounds, inputs, lanes, first_rows, buffers)
        lanes = on_host(lanes)
        _give_up_on_slow(lanes, controls, max_steps)
        busy = points >= 0
        cost[points[busy]] = (lanes.motion.attempts / lanes.motion.time)[busy]
        if not ordered and waiting >= len(scouts) + setup.lanes // 2 * (len(scouts) > setup.lanes):
            around = sliding_window_view(np.pad(cost, _SCOUT_SPACING - 1), 2 * _SCOUT_SPACING - 1)
            nearby = around.max(axis=1)[queue[waiting:]]
            queue[waiting:], ordered = queue[waiting:][np.argsort(-nearby, kind="stable")], True
        done = np.flatnonzero(busy & (lanes.motion.phase != Phase.RUNNING))
        if not len(done):
            continue
        kept = (
            np.moveaxis(np.asarray(buffer)[done], 0, -1)
            for buffer in (buffers.peaks, buffers.trajectory)
        )
        put(ended, points[done], Ended(take(lanes, done), *kept))
        points[done] = -1
        refilled = done[: count - waiting]
        points[refilled] = queue[waiting : waiting + len(refilled)]
        put((inputs, lanes, first_rows), refilled, take(start, points[refilled]))
        waiting += len(refilled)
    return ended


def _give_up_on_slow(lanes: Lanes, controls: Controls, max_steps: int) -> None:
    """Ends the lanes that have used their steps, and at once those that plainly will."""
    motion = lanes.motion
    stiff = motion.stiff_attempts > 0.5 * motion.attempts
    allowed = np.where(stiff, _STIFF_SHARE_OF_STEPS * max_steps, max_steps)
    hopeless = (motion.attempts > _STEPS_BEFORE_JUDGING) & (
        motion.attempts * controls.t_end > 3 * allowed * motion.time
    )
    slow = (motion.phase == Phase.RUNNING) & (hopeless | (motion.attempts > allowed))
    motion.phase[slow] = np.where(stiff, Phase.STIFF, Phase.TOO_MANY_STEPS)[slow]
