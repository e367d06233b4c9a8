"""Chooses each lane's step, judges the attempt, and moves on."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching import kept, select
from ddesweep.kernels.integration.history import Window, pick, window
from ddesweep.kernels.integration.runge_kutta import Attempt, attempt
from ddesweep.kernels.integration.types import (
    FLOOR,
    NOISE_SHARE,
    Controls,
    Inputs,
    Motion,
    Phase,
    Segment,
    Setup,
)

# The share of rtol that one step may use: errors add up, and the quartic is less exact than the ends.
_SHARE_OF_TOLERANCE = 0.5
# A state that can change sign is controlled relative to no less than this share of its recent size.
_SMALLEST_SCALE = 1e-2
_FADING = 0.98  # of that size, in each step
_SAFETY = 0.8  # a shorter step than the error allows costs less than the rejections that it spares
# A step longer than a delay takes several passes, so it pays only from this many delays up.
_WORTH_OVERLAPPING = 3
_TIGHTEST_FOR_TANGENTS = 1e-8
_STABILITY_LIMIT = 3.3  # of the method, on the negative real axis


class Step(NamedTuple):
    """An attempt and its outcome."""

    after: Motion
    segment: Segment  # of all states
    moved: Any  # [lanes]
    tolerance: Any  # [lanes]: the error allowed in the observed state


def advance(setup: Setup, controls: Controls, inputs: Inputs, motion: Motion, history: Any) -> Step:
    """One attempt in every running lane."""
    running = motion.phase == Phase.RUNNING
    rows = window(setup, history, motion)
    end = kept(jnp.where(running, _step_end(inputs, motion, rows), motion.time))
    length = end - motion.time
    tried = attempt(setup, inputs, motion, rows, end)

    scale = kept(_error_scale(setup, controls, motion, tried))
    error = kept(_largest(jnp.abs(tried.error) / scale))
    mismatch = kept(_largest(jnp.abs(kept(tried.guess_error)) / pick(scale, setup.reads[:, 1])))
    accepted = running & (error <= 1) & ~(mismatch > 2)
    moved = accepted & (length > 0)

    factor = jnp.clip(
        _SAFETY * jnp.exp(-0.2 * jnp.log(jnp.clip(error, 1e-10, 1e10).astype(jnp.float32))),
        0.2,
        5.0,
    )
    # A poor guess inside the step spoils the error estimate too, and another pass mends both.
    factor = jnp.where(mismatch > 2, jnp.clip(factor, 0.5, 0.9), factor)
    step = length * jnp.where(jnp.isfinite(error), factor, 0.2)
    # A step that was cut short says little about how long the next can be.
    step = jnp.where(
        accepted & (length < 0.7 * motion.step), jnp.maximum(step, 0.9 * motion.step), step
    )
    step = jnp.where(accepted & (length == 0), motion.step, jnp.minimum(step, inputs.max_step))

    state, floored = tried.state, motion.floored
    if setup.positive:
        sunk = (motion.state[0] > 0) & (jnp.abs(state[0]) < FLOOR)
        state = jnp.where(sunk & (np.arange(len(state)) == 0)[:, None, None], FLOOR, state)
        floored = floored | (sunk & accepted)
    state = jnp.where(accepted, state, motion.state)
    time = jnp.where(accepted, end, motion.time)
    usable = (length > 0) & (error < 1e4)
    stored = Segment(motion.time, pick(tried.segment.coefficients, setup.stored))
    cursors = motion.cursors + sum(
        (start + inputs.delays <= time).astype(jnp.int32) for start in rows.starts[1:]
    )
    apart, slopes_apart = (_largest(jnp.abs(part) / scale[0]) for part in tried.probe)

    after = Motion(
        time=time,
        step=jnp.where(running, step, motion.step),
        state=state,
        slope=jnp.where(accepted, tried.slope, motion.slope),
        largest=jnp.maximum(motion.largest, jnp.abs(state[0])),
        recent=motion.recent
        if setup.positive
        else jnp.maximum(jnp.where(moved, _FADING, 1.0) * motion.recent, jnp.abs(state[0])),
        unit=motion.unit,
        spans=motion.spans,
        floored=floored,
        latest=select(usable, stored, motion.latest),
        newest=jnp.where(usable, motion.rows, motion.newest),
        rows=motion.rows + moved,
        cursors=cursors,
        attempts=motion.attempts + running,
        stiff_attempts=motion.stiff_attempts
        + (length * slopes_apart > 0.5 * _STABILITY_LIMIT * apart),
        phase=motion.phase,
    )
    after = kept(after)
    return Step(
        after._replace(
            phase=jnp.where(running, _phase(setup, controls, inputs, after), motion.phase)
        ),
        tried.segment,
        moved,
        scale[0, setup.observed],
    )


def _largest(values: Any, least: float = 0.0) -> Any:
    """[lanes]: the maximum over all other axes, unrolled so that it fuses. NaN wins."""
    rows = values.reshape(-1, values.shape[-1])
    return (
        reduce(jnp.maximum, rows, jnp.full(rows.shape[1], least))
        if len(rows) <= 12
        else rows.max(axis=0)
    )


def _step_end(inputs: Inputs, motion: Motion, rows: Window) -> Any:
    """The proposed end, or sooner a kink or the end of the rows that can be read."""
    end = motion.time + motion.step
    for delay in inputs.delays:
        end = jnp.where(
            motion.step < _WORTH_OVERLAPPING * delay, jnp.minimum(end, motion.time + delay), end
        )
    for limit in rows.starts[-1] + inputs.delays:
        end = jnp.minimum(end, jnp.maximum(limit, motion.time))
    end = jnp.minimum(
        end, -_largest(jnp.where(inputs.kinks > motion.time, -inputs.kinks, -jnp.inf), -jnp.inf)
    )
    # The first step has no length: it only finds the slope.
    return jnp.where(motion.attempts == 0, motion.time, end)


def _error_scale(setup: Setup, controls: Controls, motion: Motion, tried: Attempt) -> Any:
    """[v, n, lanes]: the error that the step may make."""
    sizes = jnp.maximum(jnp.abs(motion.state), jnp.abs(tried.state))
    size = sizes[0]
    if not setup.positive:
        noise = jnp.minimum(NOISE_SHARE / controls.rtol, _SMALLEST_SCALE) * motion.largest
        size = jnp.maximum(size, jnp.maximum(_SMALLEST_SCALE * motion.recent, noise))
    # No step that starts from zero has a small relative error, however short it is.
    size = jnp.where(motion.largest == 0, jnp.maximum(size, 1e-6 * _largest(sizes[0])), size)
    scale = (_SHARE_OF_TOLERANCE * (controls.rtol * size + controls.atol) + 1e-3 * FLOOR)[None]
    if not setup.tangents:
        return scale
    unit = motion.unit
    # Tangents are kept near length 1.
    lengths = jnp.stack([jnp.maximum(_largest(tangent / unit), 1e-3) for tangent in sizes[1:]])
    return jnp.concatenate(
        [scale, jnp.maximum(controls.rtol, _TIGHTEST_FOR_TANGENTS) * lengths[:, None] * unit]
    )


def _phase(setup: Setup, controls: Controls, inputs: Inputs, motion: Motion) -> Any:
    solution = jnp.abs(motion.state[0])
    outcomes = {
        Phase.HISTORY_FULL: _largest(motion.rows - motion.cursors) >= setup.capacity - 1,
        Phase.STEP_COLLAPSED: ~(motion.step > 4e-15 * motion.time + 1e-60 * controls.t_end),
        Phase.FINISHED: motion.time >= controls.t_end,
        Phase.UNDERFLOWED: _largest(jnp.where(motion.floored, solution, 0.0)) > 1e30 * FLOOR,
        Phase.OVER_BOUND: _largest(solution) > inputs.bound,
    }
    phase = motion.phase
    for outcome, reached in outcomes.items():
        phase = jnp.where(reached, int(outcome), phase)
    return phase
