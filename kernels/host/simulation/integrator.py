"""Takes points to their ends, by whichever method and with as much history as each turns out to need."""

from dataclasses import replace
from functools import partial

import numpy as np

from ddesweep.kernels.batching import widths
from ddesweep.kernels.batching.lanes import put, take
from ddesweep.kernels.compiled.integration.types import POWERS, Implicit, Phase, Segment, Setup
from ddesweep.kernels.host.simulation.audit import Audit
from ddesweep.kernels.host.simulation.flights import Flight, lengths_of
from ddesweep.kernels.host.simulation.pool import Pool
from ddesweep.kernels.host.simulation.spot_check import spot_check_kernel

_MAX_HISTORY_BYTES = 2**29
_GROWTH = 16  # of the history, for points that fill it
_NARROW = 8  # lanes: a step costs no less with fewer
_SHORTENINGS = 3  # of the longest step, for points whose steps passed over an instability


class Integrator:
    """It keeps its kernels' buffers from one run to the next.

    If it `narrows`, a run of a few points is worth the compilation of a kernel with fewer lanes.
    """

    def __init__(
        self,
        max_steps: float,
        *,
        may_switch: bool,
        keeps_history: bool = False,
        narrows: bool = False,
    ) -> None:
        self.max_steps, self.may_switch, self.keeps_history = max_steps, may_switch, keeps_history
        self.narrows = narrows
        self.pools: dict[Setup, Pool] = {}

    def run(self, setup: Setup, start: Flight, patience: float = np.inf) -> Flight:
        """Points that prove stiff go on from there by the implicit method. `patience` is as in `Pool.run`."""
        may_switch = self.may_switch and setup.can_be_implicit
        ended = take(start, np.arange(len(start.is_implicit)))
        ended.controls.stiff_step[:] *= may_switch
        if len(explicit := np.flatnonzero(~start.is_implicit)):
            put(ended, explicit, self._with_room(setup, take(ended, explicit), patience)[0])
        motion = ended.lanes.motion
        turned = may_switch & (motion.phase == Phase.STIFF)
        if len(stiff := np.flatnonzero(start.is_implicit | turned)):
            before = motion.attempts[stiff]
            motion.phase[turned], ended.is_implicit[stiff] = Phase.RUNNING, True
            motion.attempts[stiff] = motion.stiff_attempts[stiff] = motion.stiffness[stiff] = 0
            put(ended, stiff, self._implicitly(setup, take(ended, stiff)))
            motion.attempts[stiff] += before
        return ended

    def _implicitly(self, setup: Setup, start: Flight) -> Flight:
        """A run whose steps were too long for a growing mode is done again, with steps that follow it."""
        setup = replace(
            setup, implicit=True, lanes=widths.implicit(setup.lanes, len(setup.history))
        )
        motion = start.lanes.motion
        start = _ready_for(setup, start)
        ended, missed = self._with_room(setup, start)
        points = np.arange(len(missed))
        for tries_left in range(_SHORTENINGS, -1, -1):
            points, missed = points[missed > 0], missed[missed > 0]
            ended.lanes.motion.phase[points] = Phase.HIDES_GROWTH
            needed = (start.controls.t_end - motion.time)[points] * missed
            is_worth = (needed <= self.max_steps) & (missed < np.inf)
            if not tries_left or not len(points := points[is_worth]):
                break
            again = take(start, points)
            again.inputs.max_step[:] = np.minimum(again.inputs.max_step, 1 / missed[is_worth])
            again.lanes.motion.step[:] = np.minimum(again.lanes.motion.step, again.inputs.max_step)
            again, missed = self._with_room(setup, again)
            put(ended, points, again)
        return _carrying(ended, None)

    def _with_room(
        self, setup: Setup, start: Flight, patience: float = np.inf
    ) -> tuple[Flight, np.ndarray]:
        """Also `Audit.missed`. A point that fills its history is run again with more."""
        most_rows = 1 << (_MAX_HISTORY_BYTES // (8 * setup.row_length)).bit_length() >> 1
        capacity = max(min(setup.capacity * _GROWTH, most_rows), 2 * setup.capacity)
        count, roomier = len(start.is_implicit), replace(setup, capacity=capacity)
        # Whether there is room must not depend on the lanes, or the status would.
        room = _MAX_HISTORY_BYTES // (8 * roomier.capacity * setup.row_length)
        roomier = replace(roomier, lanes=min(widths.narrower(setup.lanes), room))
        is_few = roomier.lanes >= _NARROW and count <= 2 * roomier.lanes and not setup.looks_up
        if self.narrows and is_few and setup in self.pools and self.pools[setup].engine.idles:
            return self._with_room(roomier, start, patience)
        ended, missed = take(start, np.arange(count)), np.zeros(count)
        ended.lanes.motion.phase[:] = Phase.HISTORY_FULL
        if len(fitting := np.flatnonzero(lengths_of(start.kept.history) < setup.capacity)):
            if setup not in self.pools:
                self._add_pool(setup, start)
            part = take(start, fitting)
            audit = Audit(setup.stepped, part) if setup.implicit else None
            put(ended, fitting, self.pools[setup].run(part, audit, patience))
            missed[fitting] = audit.missed() if audit else 0
        full = np.flatnonzero(ended.lanes.motion.phase == Phase.HISTORY_FULL)
        if len(full) and room:
            again = take(start, full)
            if setup.looks_up:  # what the smaller ring had lost stays lost
                motion = again.lanes.motion
                motion.trail.floor[:] = motion.rows - lengths_of(again.kept.history)
            put((ended, missed), full, self._with_room(roomier, again, patience))
        return ended, missed

    def _add_pool(self, setup: Setup, example: Flight) -> None:
        """Make the lanes for `setup`, and spot-check its kernel unless only the room for history is new."""
        pool = Pool(setup, example, self.max_steps, self.keeps_history)
        if setup not in (
            replace(old, capacity=setup.capacity, lanes=setup.lanes) for old in self.pools
        ):
            spot_check_kernel(pool, example, partial(_ready_for, setup))
        self.pools[setup] = pool


def _ready_for(setup: Setup, flight: Flight) -> Flight:
    """`flight`, with a blank record for the implicit method if `setup` uses that."""
    if not setup.implicit:
        return flight
    motion = flight.lanes.motion
    forecast = Segment(motion.time, np.zeros((POWERS, *motion.state[:1].shape)))
    return _carrying(flight, Implicit(forecast, np.zeros_like(motion.attempts)))


def _carrying(flight: Flight, implicit: Implicit | None) -> Flight:
    motion = flight.lanes.motion._replace(implicit=implicit)
    return flight._replace(lanes=flight.lanes._replace(motion=motion))
