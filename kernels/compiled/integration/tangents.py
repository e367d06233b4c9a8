"""Lyapunov exponents: keeps the tangents orthonormal, and adds up how they stretch.

A tangent is a function over the longest delay. Its length is taken from its present value and a
few evenly spread rows of its history; the exponents do not depend on that choice.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept, select
from ddesweep.kernels.batching.widths import HISTORY_ROWS
from ddesweep.kernels.compiled.integration.history import columns_of, located, read_cells
from ddesweep.kernels.compiled.integration.logarithms import measured_tangents
from ddesweep.kernels.compiled.integration.lookup import oldest_kept
from ddesweep.kernels.compiled.integration.tolerances import tangent_units
from ddesweep.kernels.compiled.integration.types import (
    POWERS,
    STEPS_PER_ROUND,
    Controls,
    Growth,
    History,
    Motion,
    Segment,
    Setup,
)
from ddesweep.kernels.shapes import Array, Integers, Reals

_DRIFT = 30.0
_SECOND_START = 0.6  # of the transient
_FEWEST_IN_WINDOW = 400
# What is left of a tangent after the earlier ones are taken out is rounding noise below this share.
_INDEPENDENT = 1e-12
# Error control does not see the part of a tangent that has shrunk far under the rest. So steps are
# kept short enough that a round shrinks none by more than the first of these logarithms. A round
# that passes the second is doubtful.
_SHRINKAGE, _DOUBTFUL_SHRINKAGE = 10.0, 18.0
_ROWS_FOR_EACH_REACH = 512
_MOST_STEPS = 1e5  # an exponent so negative that it would take more is given up


def renormalise(
    setup: Setup, controls: Controls, motion: Motion, growth: Growth, history: History
) -> tuple[Motion, Growth, Array]:
    """Gram–Schmidt on the tangents and their histories."""
    oldest = jnp.min(motion.cursors, axis=0, initial=2**31 - 1).clip(max=motion.rows - 1)
    # Units follow the solution through the transient. After it, a change would pass for stretching.
    adapting = motion.time < controls.transient
    motion = motion._replace(
        unit=jnp.where(adapting, jnp.maximum(motion.unit, motion.largest), motion.unit)
    )
    unit = tangent_units(setup, motion, motion.state[0])
    vectors = motion.state[1:] / unit
    if len(setup.stored):
        count = 6 + 2 * setup.tangents
        shares = (np.arange(count, dtype=np.int32)[:, None] + 0.5) / count
        rows = oldest + (shares * (motion.rows - oldest)).astype(jnp.int32)
        cells = read_cells(setup, history, rows[:, None], columns_of(setup)[0, :, None])
        past = measured_tangents(setup, motion, cells[1:], cells[0])
        # With no delay the past is no part of the state.
        past = jnp.where(motion.spans, past / math.sqrt(count), 0.0)
        vectors = jnp.concatenate([vectors, past.reshape(setup.tangents, -1, setup.lanes)], axis=1)
    mixing, stretch, alive = _gram_schmidt(vectors, growth.alive)
    # Rewriting a long history is dear, so it waits until the lengths have drifted or time has passed.
    drifted = jnp.any(growth.alive & ~((stretch > 1 / _DRIFT) & (stretch < _DRIFT)), axis=0)
    waited = (motion.time - growth.since) / (controls.t_end - controls.transient)
    due = (waited > 0) & (drifted | (waited > 1 / _FEWEST_IN_WINDOW))
    mixing = kept(jnp.where(due, mixing, np.eye(setup.tangents)[..., None]))
    if setup.looks_up:
        # A delay may come to reach further back than it has. If it passes this, it is run again with more room.
        margin = setup.capacity / _ROWS_FOR_EACH_REACH if setup.system.has_varying_delays else 1.0
        floor = oldest_kept(setup, motion)
        earliest = motion.time - margin * motion.trail.reach
        oldest = jnp.minimum(
            oldest, located(setup, history, earliest, oldest, floor, motion.rows).number
        )
        oldest = jnp.maximum(oldest - 1, floor)
        motion = motion._replace(trail=motion.trail._replace(floor=oldest))
    if len(setup.stored):
        history = _mix_history(
            setup, history, mixing, oldest, jnp.where(due, motion.newest + 1 - oldest, 0)
        )
    latest = Segment(motion.latest.start, _mixed(mixing, motion.latest.coefficients))
    # A violent start can flatten a tangent that the attractor would not. It gets a second life.
    second_start = _SECOND_START * controls.transient
    revived = due & ~alive & (growth.since < second_start) & (motion.time >= second_start)
    seeds = np.random.default_rng(1).normal(size=(*motion.state[1:].shape[:2], 1)) * unit
    state = _mixed(mixing, motion.state).at[1:].add(jnp.where(revived[:, None], seeds, 0.0))
    motion = motion._replace(state=state, slope=_mixed(mixing, motion.slope), latest=latest)
    if setup.switched:
        shift = _mixed(mixing, motion.switching.shift)
        motion = motion._replace(switching=motion.switching._replace(shift=shift))
    logs = jnp.where(alive, jnp.log(stretch), 0.0)
    motion = motion._replace(step_cap=_step_cap(controls, motion, logs, growth.since, revived))
    return (
        motion,
        select(due, _accumulated(controls, growth, motion.time, logs, alive | revived), growth),
        history,
    )


def _step_cap(
    controls: Controls, motion: Motion, logs: Array, since: Reals, revived: Array
) -> Reals:
    """From the tangents' stretching `logs` [k, lanes] up to now."""
    caps = _SHRINKAGE / STEPS_PER_ROUND * (motion.time - since) / jnp.maximum(-logs, 1e-9)
    least = controls.t_end / _MOST_STEPS
    cap = jnp.min(jnp.where(caps > least, caps, jnp.inf), axis=0)
    cap = jnp.minimum(cap, jnp.minimum(8 * motion.step_cap, controls.t_end))
    return jnp.where(revived.any(axis=0), 3 * least, cap)


def _mixed(mixing: Array, array: Array) -> Array:
    """`array` [..., v, states, lanes] with its tangents combined by `mixing` [k, k, lanes]."""
    tangents = sum(mixing[:, j, None] * array[..., 1 + j, None, :, :] for j in range(len(mixing)))
    return jnp.concatenate([array[..., :1, :, :], tangents], axis=-3)


def _mix_history(
    setup: Setup, history: History, mixing: Array, oldest: Integers, live: Integers
) -> History:
    """Mixes `live` rows of each lane. All lanes' rows form one list, so none waits for the longest."""
    ends, count = jnp.cumsum(live), 1 if setup.fused else HISTORY_ROWS

    def mix(carry: tuple[Array, History]) -> tuple[Array, History]:
        items, history = carry[0] + np.arange(count, dtype=np.int32), carry[1]
        lanes = np.zeros(1, int) if setup.fused else jnp.searchsorted(ends, items, side="right")
        rows = ((oldest + live - ends)[lanes] + items) & (setup.capacity - 1)
        old = kept(history[lanes, rows]).T
        new = _mixed(
            kept(mixing[..., lanes]),
            old[setup.head :].reshape(POWERS, -1, len(setup.stored), len(items)),
        )
        new = kept(jnp.concatenate([old[: setup.head], new.reshape(-1, len(items))]))
        return carry[0] + count, history.at[lanes, rows].set(new.T, mode="drop")

    return jax.lax.while_loop(lambda carry: carry[0] < ends[-1], mix, (np.int32(0), history))[1]


def _gram_schmidt(vectors: Array, alive: Array) -> tuple[Array, Array, Array]:
    """For `vectors` [k, entries, lanes]: the mixing [k, k, lanes] that makes them orthonormal, each one's
    length once the earlier ones are taken out, and whether that is more than noise."""
    count, entries, lanes = vectors.shape
    rows = jnp.concatenate(
        [vectors, jnp.broadcast_to(np.eye(count)[..., None], (count, count, lanes))], axis=1
    )
    lengths = jnp.sqrt(jnp.sum(vectors**2, axis=1))
    done, stretches, living = [], [], []
    for i in range(count):
        stretch = jnp.sqrt(jnp.sum(rows[0, :entries] ** 2, axis=0))
        living.append(alive[i] & (stretch > _INDEPENDENT * lengths[i]))
        done.append(jnp.where(living[-1], rows[0] / stretch, 0.0))
        stretches.append(stretch)
        rows = (
            rows[1:]
            - jnp.sum(rows[1:, :entries] * done[-1][:entries], axis=1, keepdims=True) * done[-1]
        )
    return jnp.stack(done)[:, entries:], jnp.stack(stretches), jnp.stack(living)


def _accumulated(
    controls: Controls, growth: Growth, time: Reals, logs: Array, alive: Array
) -> Growth:
    """Weights the round by a bump over the window. A plain mean errs by about 1/T even on a cycle;
    with weights that fade smoothly at both ends, that error all but vanishes."""
    place = (0.5 * (time + growth.since) - controls.transient) / (
        controls.t_end - controls.transient
    )
    places = jnp.stack([place, 2 * place, 2 * place - 1]).clip(0, 1)
    weights = (places * (1 - places)) ** 2
    return Growth(
        time,
        growth.logs + weights[:, None] * logs,
        growth.weights + weights * (time - growth.since),
        growth.doubtful + jnp.where(logs < -_DOUBTFUL_SHRINKAGE, weights[0] * logs, 0.0),
        alive,
    )
