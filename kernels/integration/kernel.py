"""The compiled loop, and the state that a lane starts it with."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.integration.forcing import pulse_widths
from ddesweep.kernels.integration.history import remember
from ddesweep.kernels.integration.stepping import advance
from ddesweep.kernels.integration.summaries import gather
from ddesweep.kernels.integration.tangents import renormalise
from ddesweep.kernels.integration.types import (
    POWERS,
    STEPS_PER_ROUND,
    Buffers,
    Controls,
    Growth,
    Inputs,
    Lanes,
    Motion,
    Phase,
    Segment,
    Setup,
    Summary,
)

# The kink at t = 0 returns after each sum of delays, one derivative smoother for each term. After
# three terms it is beyond the method's order.
_KINK_TERMS = 3
_MAX_KINKS = 128
_DEFAULT_BOUND = 1e30


def integrate(
    setup: Setup,
    controls: Controls,
    rounds: Any,
    inputs: Inputs,
    lanes: Lanes,
    first_rows: Any,
    buffers: Buffers,
) -> tuple[Lanes, Buffers]:
    """Up to `rounds` rounds of steps. A lane that has made no attempt takes `first_rows` as its history."""
    old = buffers.history[:, : len(first_rows)]
    fresh = jnp.where(
        (lanes.motion.attempts == 0)[:, None, None], jnp.moveaxis(first_rows, -1, 0), old
    )
    buffers = buffers._replace(
        history=jax.lax.dynamic_update_slice(buffers.history, fresh, (0, 0, 0))
    )

    def step(_: Any, carry: tuple[Motion, Summary, Buffers]) -> tuple[Motion, Summary, Buffers]:
        motion, summary, buffers = carry
        # Written before it is read, never after, so that XLA has no reason to copy the ring.
        buffers = buffers._replace(history=remember(setup, buffers.history, motion))
        taken = advance(setup, controls, inputs, motion, buffers.history)
        return taken.after, *gather(setup, controls, motion, taken, summary, buffers)

    def round_(carry: tuple[Any, Lanes, Buffers]) -> tuple[Any, Lanes, Buffers]:
        done, (motion, summary, growth), buffers = carry
        motion, summary, buffers = jax.lax.fori_loop(
            0, STEPS_PER_ROUND, step, (motion, summary, buffers)
        )
        if setup.tangents:
            motion, growth, history = renormalise(
                setup, controls, motion, growth, remember(setup, buffers.history, motion)
            )
            buffers = buffers._replace(history=history)
        return done + 1, Lanes(motion, summary, growth), buffers

    def going(carry: tuple[Any, Lanes, Buffers]) -> Any:
        return (carry[0] < rounds) & jnp.any(carry[1].motion.phase == Phase.RUNNING)

    return jax.lax.while_loop(going, round_, (0, lanes, buffers))[1:]


def starting(
    setup: Setup, controls: Controls, parameters: np.ndarray, bound: float | None
) -> tuple[Inputs, Lanes, np.ndarray]:
    """The inputs, the state at t = 0 and the first rows [rows, row_length, lanes] for `parameters` [p, lanes]."""
    system, count, tangents = setup.system, parameters.shape[1], setup.tangents
    size, delays = len(system.states), system.delay_values(np, parameters)
    longest = delays.max(axis=0, initial=0.0)
    solution = system.values(np, setup.history, parameters)
    largest = np.abs(solution).max(axis=0)
    unit = np.where(solution != 0, np.abs(solution), np.where(largest > 0, largest, 1.0))

    # Tangents begin as broken lines through arbitrary values, the same ones in every lane.
    pieces = max(1, tangents)
    corners = (
        np.random.default_rng(0).normal(size=(pieces + 1, tangents, size, 1))
        * unit
        / math.sqrt(size)
    )
    corners = np.concatenate(
        [np.broadcast_to(solution, (pieces + 1, 1, size, count)), corners], axis=1
    )
    span = np.where(longest > 0, longest, 1.0) / pieces
    starts = -span * np.arange(pieces, 0, -1)[:, None]
    coefficients = np.zeros((pieces, POWERS, 1 + tangents, len(setup.stored), count))
    coefficients[:, 0], coefficients[:, 1] = (
        corners[:-1, :, setup.stored],
        np.diff(corners, axis=0)[:, :, setup.stored] / span,
    )

    def filled(value: float, *shape: int, dtype: Any = float) -> np.ndarray:
        return np.full((*shape, count), value, dtype)

    # At rest, steps would otherwise grow until the window held too few of them.
    max_step = (
        filled(controls.max_step)
        if controls.max_step
        else np.minimum(
            controls.t_end / 200, pulse_widths(system, 0.93 * unit, parameters, controls.t_end)
        )
    )
    motion = Motion(
        time=filled(0),
        step=np.minimum(1e-4 * controls.t_end, max_step),
        state=corners[-1].copy(),
        slope=filled(0, 1 + tangents, size),
        largest=np.abs(solution),
        recent=np.abs(solution),
        unit=unit,
        spans=longest > 0,
        floored=filled(0, size, dtype=bool),
        latest=Segment(starts[-1].copy(), coefficients[-1].copy()),
        newest=filled(pieces - 1, dtype=np.int32),
        rows=filled(pieces, dtype=np.int32),
        cursors=(starts[1:, None] + delays <= 0).sum(axis=0).astype(np.int32),
        attempts=filled(0, dtype=np.int32),
        stiff_attempts=filled(0, dtype=np.int32),
        phase=filled(Phase.RUNNING, dtype=np.int32),
    )
    summary = Summary(
        low=filled(np.inf, 4, size),
        high=filled(-np.inf, 4, size),
        integral=filled(0, size),
        peak_count=filled(0, dtype=np.int32),
        crest=filled(np.inf),
        trough=filled(np.inf),
        sample_count=filled(0, dtype=np.int32),
    )
    growth = Growth(
        filled(0), filled(0, 3, tangents), filled(0, 3), filled(1, tangents, dtype=bool)
    )
    kinks = np.vstack([_sums_of(delays), filled(controls.transient), filled(controls.t_end)])
    limit = _DEFAULT_BOUND * np.maximum(largest, 1.0) if bound is None else filled(bound)
    first_rows = np.concatenate([starts[:, None], coefficients.reshape(pieces, -1, count)], axis=1)
    return (
        Inputs(parameters.copy(), delays, kinks, max_step, limit),
        Lanes(motion, summary, growth),
        first_rows,
    )


def _sums_of(delays: np.ndarray) -> np.ndarray:
    """With very many delays, the longer sums are left to the error control."""
    sums = list(delays)
    for terms in range(2, _KINK_TERMS + 1):
        if math.comb(len(delays) + terms, terms) <= _MAX_KINKS:
            sums += [
                sum(chosen) for chosen in itertools.combinations_with_replacement(delays, terms)
            ]
    return np.reshape(sums, (len(sums), delays.shape[1]))
