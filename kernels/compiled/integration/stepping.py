"""Chooses each lane's step, judges the attempt, and moves on."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept, select
from ddesweep.kernels.compiled.integration import logarithms, radau, runge_kutta
from ddesweep.kernels.compiled.integration.attempts import Attempt, Method
from ddesweep.kernels.compiled.integration.events import (
    cut_short,
    first_event,
    next_image,
    switched,
    with_implicit_slope,
)
from ddesweep.kernels.compiled.integration.history import Window, cursors_at, pick, window
from ddesweep.kernels.compiled.integration.lookup import THROUGH_INTEGRAL, Past, Visit, past_of
from ddesweep.kernels.compiled.integration.pulses import blur_after
from ddesweep.kernels.compiled.integration.tolerances import instant, largest, looseness, tolerance
from ddesweep.kernels.compiled.integration.types import (
    FLOOR,
    LARGEST_BOUND,
    UNROLLED,
    Buffers,
    Controls,
    Implicit,
    Inputs,
    Motion,
    Phase,
    Segment,
    Setup,
    Trail,
)
from ddesweep.kernels.shapes import Array, Integers, Mask, Reals, States

_FADING = 0.98  # of a recent size, in each step
_SAFETY = 0.8  # a shorter step than the error allows costs less than the rejections that it spares
_VANISHED = 100  # times rtol and the longest lag so far
_OVERSHOOT = 1.001  # of the bound
_YOUTH = 1 / 200  # of t_end: how long a state that rises from zero takes to show its size
_STEEPEST_RISE = 100  # the highest power of time that counts as such a rise
_STABILITY_LIMIT = 3.3  # of the method, on the negative real axis
_STIFF_MEMORY = 400  # attempts
_MOSTLY_STIFF = 0.7
_WELL_PAST = 1.6  # lags
_MOST_OVER_CAP = 1.5  # beyond this, a round would shrink the tangents until they are doubtful


class Step(NamedTuple):
    """An attempt and its outcome."""

    after: Motion
    segment: Segment  # of all states
    moved: Mask
    counts: Mask  # it moved, or it turned a corner
    tolerance: Reals  # the error allowed in the observed state, at no more than the usual stride
    doubt: Array  # of an implicit step: its row for `Buffers.doubts`


def _method(setup: Setup) -> Method:
    return radau if setup.implicit else runge_kutta


def advance(
    setup: Setup, controls: Controls, inputs: Inputs, motion: Motion, buffers: Buffers
) -> Step:
    """One attempt in every running lane."""
    running = motion.phase == Phase.RUNNING
    rows = (
        past_of(setup, controls, inputs, motion, buffers)
        if setup.looks_up
        else window(setup, buffers.history, motion)
    )
    end = kept(jnp.where(running, _step_end(setup, controls, inputs, motion, rows), motion.time))
    length = end - motion.time
    start = logarithms.before_attempt(setup, motion)
    tried = _method(setup).attempt(setup, controls, inputs, start, rows, end)
    tried = logarithms.after_attempt(setup, motion, tried)

    scale, waived, jumps = tolerance(setup, controls, inputs, motion, tried, length)
    scale, weight = kept((scale, 1 / scale))
    error = kept(largest(jnp.abs(tried.error) * weight))
    of_reads = weight if setup.looks_up else pick(weight, setup.reads[:, 1])
    mismatch = kept(largest(jnp.abs(kept(tried.guess_error)) * of_reads))
    sound = running & (error <= 1) & ~(mismatch > 2)
    if setup.switched:
        event = first_event(controls, motion, tried, length)
        tried, end = cut_short(motion, tried, end, event)
        sound &= ~event.unsure
    taken = end - motion.time
    bound = _bound(setup, controls, motion, tried, end)
    # Steps close in on the bound, so that the time of passing it does not depend on them.
    overshoots = kept(
        (taken > 0) & (largest(_reach(motion, tried, taken) - _OVERSHOOT * bound) > 0)
    )
    accepted, lowest = sound & ~overshoots, motion.lowest
    if setup.clips:
        # A state that truly turns negative is let go, and its step is taken again.
        negative = sound & (tried.state[0] < lowest - scale[0]) & (waived == 0)
        accepted, lowest = accepted & ~negative.any(axis=0), jnp.where(negative, -jnp.inf, lowest)
        tried = tried._replace(state=tried.state.at[0].max(lowest))
    accepted = kept(accepted)
    moved = accepted & (taken > 0)

    factor = jnp.clip(
        _SAFETY * jnp.exp(-0.2 * jnp.log(jnp.clip(error, 1e-10, 1e10).astype(jnp.float32))),
        0.2,
        _method(setup).MOST_GROWTH,
    )
    # A poor guess inside the step spoils the error estimate too, and another pass mends both.
    factor = jnp.where(mismatch > 2, jnp.clip(factor, 0.5, 0.9), factor)
    factor = jnp.where(overshoots, jnp.minimum(factor, 0.5), factor)
    if setup.switched:
        factor = jnp.minimum(
            factor, jnp.maximum(_SAFETY / jnp.sqrt(jnp.sqrt(event.coarseness)), 0.2)
        )
        sooner = jnp.minimum(factor, jnp.clip(1.5 * event.share, 0.25, 0.5))
        factor = jnp.where(event.unsure, sooner, factor)
    step = length * jnp.where(jnp.isfinite(error), factor, 0.2)
    # A step that was cut short says little about how long the next can be.
    step = jnp.where(
        accepted & (length < 0.7 * motion.step), jnp.maximum(step, 0.9 * motion.step), step
    )
    step = jnp.where(sound & (length == 0), motion.step, jnp.minimum(step, inputs.max_step))

    state, floored = tried.state, motion.floored
    if setup.positive or setup.one_signed:
        is_kept = motion.state[0] > 0 if setup.positive else inputs.noise == 0
        sunk = is_kept & (jnp.abs(state[0]) < FLOOR) & (motion.largest > 1e6 * FLOOR)
        floor = FLOOR if setup.positive else jnp.where(motion.most > 0, FLOOR, -FLOOR)
        state = jnp.where(sunk & (np.arange(len(state)) == 0)[:, None, None], floor, state)
        floored = floored | (sunk & accepted)
    state = jnp.where(accepted, state, motion.state)
    slope = jnp.where(accepted, tried.slope, motion.slope)
    if setup.logs:
        step = jnp.minimum(step, logarithms.longest_step(setup, controls, state[0], slope[0]))
    time = jnp.where(accepted, end, motion.time)
    usable = (length > 0) & (error < 1e4)
    stored = Segment(motion.time, pick(tried.segment.coefficients, setup.stored))
    cursors = motion.cursors
    if isinstance(rows, Window):
        cursors = cursors_at(setup, inputs, motion, rows, time)
    apart, slopes_apart = (largest(jnp.abs(part) * weight) for part in tried.probe)
    is_stiff = kept(running & (length * slopes_apart > 0.5 * _STABILITY_LIMIT * apart))

    after = motion._replace(
        time=time,
        step=jnp.where(running, step, motion.step),
        state=state,
        slope=slope,
        largest=jnp.maximum(motion.largest, jnp.abs(state[0])),
        recent=motion.recent
        if setup.positive
        else jnp.maximum(jnp.where(moved, _FADING, 1.0) * motion.recent, jnp.abs(state[0])),
        least=jnp.where(state[0] < motion.least, state[0], motion.least),
        most=jnp.where(state[0] > motion.most, state[0], motion.most),
        waived=jnp.where(accepted, jnp.maximum(motion.waived, waived), motion.waived),
        lowest=lowest,
        floored=floored,
        latest=select(usable, stored, motion.latest),
        newest=jnp.where(usable, motion.rows, motion.newest),
        rows=motion.rows + moved,
        cursors=cursors,
        attempts=motion.attempts + running,
        stiff_attempts=motion.stiff_attempts + is_stiff,
        stiffness=motion.stiffness + running * (is_stiff - motion.stiffness) / _STIFF_MEMORY,
    )
    doubt = None
    if setup.implicit:
        own = Segment(motion.time, tried.segment.coefficients[:, :1])
        forecast = select(usable, own, motion.implicit.forecast)
        doubts = motion.implicit.doubts + (moved & tried.is_doubtful)
        after = after._replace(implicit=Implicit(forecast, doubts))
        doubt = jnp.concatenate([taken[None], tried.jacobian.reshape(-1, setup.lanes)])
    if setup.starts_at_zero:
        after = after._replace(
            bound=jnp.where(accepted, bound, motion.bound),
            born=jnp.where(after.largest == 0, time, motion.born),
        )
    if setup.tangents:
        after = after._replace(
            usual_step=jnp.where(
                moved, jnp.maximum(_FADING * motion.usual_step, length), motion.usual_step
            ),
            jumped=jnp.where(accepted & jumps, time, motion.jumped),
        )
    if setup.switched:
        anew = switched(setup, inputs, motion, rows, tried, event, end, scale[0])
        if setup.neutral_delays:
            anew = with_implicit_slope(controls, motion, tried, anew, scale[0])
        if setup.has_switches:
            source = rows if isinstance(rows, Past) else None
            blur = blur_after(setup, inputs, motion, source, tried, event, accepted)
            anew = anew._replace(blur=blur)
        head = motion.switching.mark if isinstance(rows, Window) else rows.top
        mark = jnp.where(usable, head, motion.switching.latest_mark)
        switching = select(accepted, anew, motion.switching)._replace(latest_mark=mark)
        after = after._replace(switching=switching)
    if isinstance(rows, Past):
        trail = _trail(
            controls, motion, after, tried.reading, jnp.where(moved, rows.top, motion.trail.piece)
        )
        used = jnp.where(tried.reading.smoothing > 0, trail.cursors, motion.rows).min(
            axis=0, initial=2**31 - 1
        )
        trail, cursors = select(
            accepted, (trail, jnp.minimum(used, motion.rows)[None]), (motion.trail, cursors)
        )
        after = after._replace(trail=trail, cursors=cursors)
    changed = {
        name: new for name, new in after._asdict().items() if new is not getattr(motion, name)
    }
    after = after._replace(**kept(changed))
    return Step(
        after._replace(
            phase=jnp.where(running, _phase(setup, controls, after, is_stiff & moved), motion.phase)
        ),
        tried.segment,
        moved,
        accepted if setup.switched else moved,
        scale[0, setup.observed] / looseness(controls),
        doubt,
    )


def _trail(
    controls: Controls, motion: Motion, after: Motion, visit: Visit, piece: Integers
) -> Trail:
    """After an attempt that is accepted."""
    lags = after.time - after.switching.gauges
    reach = jnp.maximum(motion.trail.reach, largest(jnp.where(visit.smoothing > 0, lags, 0.0)))
    is_point = (visit.smoothing > 0) & (visit.smoothing < THROUGH_INTEGRAL)
    shortest = -largest(jnp.where(is_point, -lags, -jnp.inf), -jnp.inf)
    # A delay that only touches zero may pass it by the solution's error.
    slack = _VANISHED * controls.rtol * jnp.maximum(reach, after.time - motion.time)
    negative = shortest < -slack - instant(controls, after.time)
    fault = jnp.select([negative, visit.is_lost], [Phase.NEGATIVE_DELAY, Phase.HISTORY_FULL], 0)
    return Trail(visit.cursors, shortest, reach, piece, motion.trail.floor, fault.astype(np.int32))


def _bound(setup: Setup, controls: Controls, motion: Motion, tried: Attempt, end: Reals) -> States:
    """A state that starts at zero measures its growth from the end of its first rise."""
    if not setup.starts_at_zero:
        return motion.bound
    age, size = end - motion.born, jnp.maximum(motion.largest, jnp.abs(tried.state[0]))
    rising = (age < _YOUTH * controls.t_end) & (
        age * jnp.abs(tried.slope[0]) < _STEEPEST_RISE * size
    )
    unborn = motion.bound < 1e6 * FLOOR * controls.growth
    own = jnp.clip(controls.growth * size, controls.bound, LARGEST_BOUND)
    return jnp.where(rising | unborn | (motion.largest == 0), own, motion.bound)


def _reach(motion: Motion, tried: Attempt, length: Reals) -> States:
    """|x| at the step's end, or where it turns within the step, a little more than there."""
    first, last = motion.slope[0], tried.slope[0]
    turning = jnp.where((first > 0) != (last > 0), motion.state[0] + 0.5 * length * first, 0.0)
    return jnp.maximum(jnp.abs(tried.state[0]), jnp.abs(turning))


def _step_end(
    setup: Setup, controls: Controls, inputs: Inputs, motion: Motion, rows: Window | Past
) -> Reals:
    """The proposed end, or sooner a kink or the end of the rows that can be read."""
    cap = motion.step_cap * jnp.minimum(controls.stride, _MOST_OVER_CAP)
    end = motion.time + (jnp.minimum(motion.step, cap) if setup.tangents else motion.step)
    if setup.history_varies:
        reading = motion.time < (motion.trail.reach if setup.looks_up else largest(inputs.delays))
        end = jnp.where(reading, jnp.minimum(end, motion.time + inputs.early_step), end)
    lags = inputs.delays if isinstance(rows, Window) else motion.trail.shortest[None]
    # Only a step that is well past a lag stands for one that, at the usual stride, the lag cut short.
    is_past = motion.step > _WELL_PAST * lags
    reach = jnp.where(is_past, controls.stride, jnp.minimum(controls.stride, 1.0)) * lags
    overlaps = motion.step >= _method(setup).WORTH_OVERLAPPING * reach
    each = [jnp.where(overlaps, jnp.inf, motion.time + reach)]
    if isinstance(rows, Window) and not setup.searches:
        each.append(jnp.maximum(rows.starts[-1] + lags, motion.time))
    for limits in each:
        end = reduce(jnp.minimum, limits if len(limits) <= UNROLLED else [limits.min(axis=0)], end)
    end = jnp.minimum(
        end, -largest(jnp.where(inputs.kinks > motion.time, -inputs.kinks, -jnp.inf), -jnp.inf)
    )
    if setup.switched:
        if isinstance(rows, Window):
            end = jnp.minimum(end, next_image(inputs, motion, rows))
        return jnp.where(motion.switching.is_due, motion.time, end)
    # The first step has no length: it only finds the slope.
    return jnp.where(motion.attempts == 0, motion.time, end)


def _phase(setup: Setup, controls: Controls, motion: Motion, is_stiff: Mask) -> Integers:
    solution = jnp.abs(motion.state[0])
    outcomes = {
        Phase.PAUSED: motion.attempts >= controls.quota,
        Phase.STIFF: is_stiff
        & (motion.stiffness > _MOSTLY_STIFF)
        & (motion.step < controls.stiff_step),
        Phase.HISTORY_FULL: largest(motion.rows - motion.cursors) >= setup.capacity - 1,
        Phase.STEP_COLLAPSED: ~(motion.step > 4e-15 * motion.time + 1e-60 * controls.t_end),
        **({Phase.SLIDING: motion.switching.slides} if setup.switched else {}),
        Phase.FINISHED: motion.time >= controls.t_end,
        Phase.UNDERFLOWED: largest(jnp.where(motion.floored, solution, 0.0)) > 1e30 * FLOOR,
        Phase.OVER_BOUND: largest(solution - motion.bound) > 0,
    }
    phase = motion.phase
    for outcome, reached in outcomes.items():
        phase = jnp.where(reached, int(outcome), phase)
    return jnp.where(motion.trail.fault > 0, motion.trail.fault, phase) if setup.looks_up else phase
