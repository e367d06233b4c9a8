"""Feeds points through one kernel's lanes. A lane that ends takes the next point at once."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddesweep.kernels.batching.lanes import put, take
from ddesweep.kernels.compiled.integration.types import (
    STEPS_PER_ROUND,
    Buffers,
    Lanes,
    Phase,
    Setup,
)
from ddesweep.kernels.host.simulation.audit import Audit
from ddesweep.kernels.host.simulation.engines import engine_for
from ddesweep.kernels.host.simulation.flights import Flight, flat, ragged, row_ranges

_SCOUT_SPACING = 7
_STEPS_BEFORE_JUDGING = 20_000
_STIFF_SHARE_OF_STEPS = 0.1
_ROUNDS = (6, 64)  # in one call
_UNWATCHED_ROUNDS = 512  # where no lane idles


class Pool:
    """The lanes of one `setup`. With `keeps_history`, a point that has ended can go on later.

    Points have either `max_steps` or quotas.
    """

    def __init__(
        self, setup: Setup, example: Flight, max_steps: float, keeps_history: bool
    ) -> None:
        self.setup, self.max_steps, self.keeps_history = setup, max_steps, keeps_history
        self.engine = engine_for(setup, example)

    def run(self, start: Flight, audit: Audit | None, patience: float) -> Flight:
        """Until every point has ended. The implicit method's doubtful steps go to `audit`.

        Once lanes have idled for `patience` steps while others had ended, the rest come back still running.
        """
        setup, engine, count = self.setup, self.engine, len(start.is_implicit)
        width = engine.lanes if engine.idles else min(engine.lanes, count)
        ended = take(start, np.arange(count))
        queue = _Queue(start.controls.quota - start.lanes.motion.attempts, width)
        first = queue.next(width)
        points = np.pad(first, (0, width - len(first)), constant_values=-1)
        controls, inputs, lanes = take(start[:3], np.maximum(points, 0))
        lanes.motion.phase[points < 0] = Phase.FINISHED
        self._load(np.arange(len(first)), take(start, first))
        is_limited = self.max_steps < np.inf
        most = _ROUNDS[1] if engine.idles else _UNWATCHED_ROUNDS
        most = setup.doubt_shape[0] // STEPS_PER_ROUND if setup.implicit else most
        while np.any(busy := points >= 0):
            # Often enough that few lanes idle, and seldom enough that the host costs little.
            is_hurried = engine.idles and queue.waits
            usual = np.median(lanes.motion.attempts[busy]) // 400 if is_hurried else most
            rounds = int(min(max(usual, _ROUNDS[0]), most))
            if is_limited:
                is_due = (lanes.motion.attempts >= controls.quota) | np.isinf(controls.quota)
                controls.quota[is_due] = _next_review(lanes.motion.attempts[is_due], self.max_steps)
            motion = (lanes := engine.advance((controls, inputs), lanes, rounds)).motion
            if audit:
                self._hand_over(motion.implicit.doubts, points, audit)
            began = start.lanes.motion.time[points]
            progress = (motion.time - began) / (controls.t_end - began)
            if is_limited:
                _review(lanes, progress, self.max_steps)
            queue.learn(points[busy], (motion.attempts / progress)[busy])
            patience -= (
                rounds * STEPS_PER_ROUND * (engine.idles and not queue.waits and busy.sum() < count)
            )
            stops = busy & ((motion.phase != Phase.RUNNING) | (patience < 0))
            if not len(done := np.flatnonzero(stops)):
                continue
            finished = take(lanes, done)
            put((ended.lanes, ended.kept), points[done], (finished, self._saved(done, finished)))
            points[done] = -1
            if len(following := queue.next(len(done))):
                refilled, fresh = done[: len(following)], take(start, following)
                points[refilled] = following
                put((controls, inputs, lanes), refilled, fresh[:3])
                self._load(refilled, fresh)
        return ended

    def _hand_over(self, doubts: np.ndarray, points: np.ndarray, audit: Audit) -> None:
        """Empties each lane's ring of its `doubts`."""
        lanes = np.flatnonzero(doubts)
        rows = self.engine.read(Buffers._fields.index("doubts"), lanes, 0 * lanes, doubts[lanes])
        for point, steps in zip(points[lanes], rows, strict=True):
            audit.note(point, steps)
        doubts[:] = 0

    def _load(self, places: np.ndarray, flight: Flight) -> None:
        """Writes the points' rows into the rings of the lanes at `places`."""
        for which, span in enumerate(row_ranges(self.setup, flight.lanes)):
            if span is None:
                continue
            points, ages, rows = flat(flight.kept[which])
            numbers = (span[1][points] - 1 - ages) % max(1, self.setup.ring_shapes[which][0])
            self.engine.write(which, np.stack([places[points], numbers]), rows)

    def _saved(self, places: np.ndarray, lanes: Lanes) -> Buffers:
        """The rows of the `lanes` that have ended at `places`."""
        goes_on = self.keeps_history | (lanes.motion.phase == Phase.STIFF)
        saved: list[np.ndarray | None] = []
        for which, span in enumerate(row_ranges(self.setup, lanes)):
            if span is None:
                saved.append(None)
                continue
            is_result = Buffers._fields[which] in ("peaks", "trajectory")
            firsts, ends = np.where(goes_on | is_result, *span), span[1]
            saved.append(ragged(self.engine.read(which, places, firsts, ends)))
        return Buffers(*saved)


class _Queue:
    """The dearest points go first, so that none starts last. Without `quotas`, scouts find which those are."""

    def __init__(self, quotas: np.ndarray, lanes: int) -> None:
        count, self.taken = len(quotas), 0
        self.costs, self.order = np.zeros(count), np.argsort(-quotas, kind="stable")
        self.scouting = np.inf
        if np.isinf(quotas).all():
            scouts = np.arange(0, count, _SCOUT_SPACING)
            self.order = np.concatenate([scouts, np.setdiff1d(self.order, scouts)])
            self.scouting = len(scouts) + lanes // 2 * (len(scouts) > lanes)

    @property
    def waits(self) -> bool:
        return self.taken < len(self.order)

    def next(self, count: int) -> np.ndarray:
        points = self.order[self.taken : self.taken + count].copy()
        self.taken += len(points)
        return points

    def learn(self, points: np.ndarray, costs: np.ndarray) -> None:
        self.costs[points] = costs
        if self.taken >= self.scouting:
            padded, rest = np.pad(self.costs, _SCOUT_SPACING - 1), self.order[self.taken :]
            nearby = sliding_window_view(padded, 2 * _SCOUT_SPACING - 1).max(axis=1)[rest]
            rest[:], self.scouting = rest[np.argsort(-nearby, kind="stable")], np.inf


def _next_review(attempts: np.ndarray, max_steps: float) -> np.ndarray:
    """The attempts at which a lane is next judged. They are its own, so that its status does not depend on the others."""
    first = min(_STEPS_BEFORE_JUDGING, _STIFF_SHARE_OF_STEPS * max_steps)
    rounds = np.ceil(np.maximum(first, 2 * attempts) / STEPS_PER_ROUND)
    return np.minimum(STEPS_PER_ROUND * rounds, max_steps)


def _review(lanes: Lanes, progress: np.ndarray, max_steps: float) -> None:
    """Of the lanes that have paused, it ends those that have used their steps or plainly will. The rest go on."""
    motion = lanes.motion
    stiff = motion.stiff_attempts > 0.5 * motion.attempts
    allowed = np.where(stiff, _STIFF_SHARE_OF_STEPS * max_steps, max_steps)
    hopeless = (motion.attempts >= _STEPS_BEFORE_JUDGING) & (
        motion.attempts > 3 * allowed * progress
    )
    slow, is_due = hopeless | (motion.attempts >= allowed), motion.phase == Phase.PAUSED
    ending = np.where(stiff, Phase.STIFF, Phase.TOO_MANY_STEPS)
    motion.phase[is_due] = np.where(slow, ending, Phase.RUNNING)[is_due]
