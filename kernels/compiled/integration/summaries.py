"""Gathers ranges, means, peaks and samples from each step's polynomial, so no solution is kept."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept, only_if
from ddesweep.kernels.compiled.elementary import horner
from ddesweep.kernels.compiled.integration.history import write_rows
from ddesweep.kernels.compiled.integration.logarithms import area, per_capita, unlogged
from ddesweep.kernels.compiled.integration.sections import with_crossing
from ddesweep.kernels.compiled.integration.stepping import Step
from ddesweep.kernels.compiled.integration.types import (
    POWERS,
    Buffers,
    Controls,
    Inputs,
    Motion,
    Setup,
    Summary,
)
from ddesweep.kernels.shapes import Array, Bool, Integers, Mask, Reals, States

_WIGGLE = 20  # tolerances


class _Turns(NamedTuple):
    """Where each state's slope changes sign within a step."""

    happens: Bool[Array, "n lanes"]
    offset: States  # from the step's start
    extreme: States  # the value there, or else at the step's end


def gather(
    setup: Setup,
    controls: Controls,
    inputs: Inputs,
    before: Motion,
    step: Step,
    summary: Summary,
    buffers: Buffers,
) -> tuple[Summary, Buffers]:
    """Adds one step. The transient ends on a step's end, so a step is wholly in the window or not."""
    after, polynomial = step.after, step.segment.coefficients[:, 0]
    length = after.time - before.time
    counted = step.counts & (before.time >= controls.transient)

    happens = counted & ((before.slope[0] > 0) != (after.slope[0] > 0))

    def turning(_: object) -> tuple[States, States]:
        first, last = (per_capita(setup, each.slope[0], each.state[0]) for each in (before, after))
        offset = kept(_turning_point(list(polynomial), first, last, length))
        turned = unlogged(setup, horner(list(polynomial), offset))
        return offset, kept(jnp.where(happens, turned, after.state[0]))

    offset, extreme = only_if(setup.fused, happens, turning, (after.state[0],) * 2)
    if setup.on_section:
        summary, peaks = with_crossing(
            setup, inputs.section, before, step, counted, summary, buffers.peaks
        )
    else:
        trough = jnp.minimum(summary.trough, before.state[0, setup.observed])
        turns = _Turns(happens, offset, extreme)
        summary, peaks = only_if(
            setup.fused,
            happens[setup.observed],
            lambda old: _with_peak(setup, before, step, turns, *old),
            (summary._replace(trough=trough), buffers.peaks),
        )

    edges = (
        controls.transient + (controls.t_end - controls.transient) * np.linspace(0, 1, 5)[:, None]
    )
    inside = kept(counted & (before.time < edges[1:]) & (after.time > edges[:-1]))[:, None]
    # No NaN comes this far, and a comparison is cheaper than a minimum that must keep one.
    lowest = highest = before.state[0]
    for end in (extreme, after.state[0]):
        lowest, highest = (
            jnp.where(end < lowest, end, lowest),
            jnp.where(end > highest, end, highest),
        )
    sample_count, trajectory = summary.sample_count, buffers.trajectory
    if setup.samples:
        sample_count, trajectory = _sample(setup, controls, step, sample_count, trajectory)
    summary = summary._replace(
        low=jnp.where(inside & (lowest < summary.low), lowest, summary.low),
        high=jnp.where(inside & (highest > summary.high), highest, summary.high),
        integral=only_if(
            setup.fused,
            counted,
            lambda sum_: sum_ + jnp.where(counted, area(setup, polynomial, length), 0.0),
            summary.integral,
        ),
        sample_count=sample_count,
    )
    return summary, buffers._replace(peaks=peaks, trajectory=trajectory)


def _with_peak(
    setup: Setup, before: Motion, step: Step, turns: _Turns, summary: Summary, ring: Array
) -> tuple[Summary, Array]:
    """A wiggle within the tolerance is no peak. Without a real dip since the last one, it replaces that."""
    seen, polynomial = setup.observed, step.segment.coefficients[:, 0]
    happens, when, extreme = (each[seen] for each in turns)
    turned, wiggle = happens & (before.slope[0, seen] > 0), _WIGGLE * step.tolerance
    dipped = summary.crest - summary.trough > wiggle
    peaked = turned & dipped & (extreme - summary.trough > wiggle)
    written = peaked | (turned & ~dipped & (extreme > summary.crest))
    peaked, written = kept((peaked, written))
    peak_count = summary.peak_count + peaked
    row = jnp.where(written, (peak_count - 1) & (setup.peaks - 1), setup.peaks)
    time, states = before.time + when, unlogged(setup, horner(list(polynomial), when))
    integrals = kept(summary.integral + area(setup, polynomial, when))
    # On a plateau, errors set the time of the peak. The centre of the rise to it, ∫t dx/∫dx, is sure.
    here = kept(jnp.stack([extreme, extreme * time - integrals[seen]]))
    lower = happens & ~turned & (here[0] < summary.valley[0])
    foot = jnp.where(peaked, summary.valley, summary.foot)
    rise = here - foot
    columns = [time[None], rise[1:] / rise[:1], states, integrals][: 3 + (len(states) > 1)]
    summary = summary._replace(
        peak_count=peak_count,
        crest=jnp.where(written, extreme, summary.crest),
        trough=jnp.where(written, extreme, summary.trough),
        valley=jnp.where(written, jnp.inf, jnp.where(lower, here, summary.valley)),
        foot=foot,
    )
    return summary, write_rows(ring, row, jnp.concatenate(columns))


def _turning_point(polynomial: list[Array], first: Array, last: Array, length: Reals) -> Array:
    """Where the slope is zero, from the step's start: a secant step, then two of Newton's."""
    slope = [power * polynomial[power] for power in range(1, POWERS)]
    bend = [power * slope[power] for power in range(1, POWERS - 1)]
    offset = length * first / (first - last)
    for _ in range(2):
        better = offset - horner(slope, offset) / horner(bend, offset)
        offset = jnp.where((better >= 0) & (better <= length), better, offset)
    return offset


def _sample(
    setup: Setup, controls: Controls, step: Step, count: Integers, trajectory: Array
) -> tuple[Array, Array]:
    """Writes every sample that falls in the step. Samples never shorten a step."""
    spacing = (controls.t_end - controls.samples_from) / np.maximum(setup.samples - 1, 1)

    def time_of(count: Integers) -> Array:
        return jnp.where(
            count == setup.samples - 1, controls.t_end, controls.samples_from + count * spacing
        )

    def due(count: Integers) -> Mask:
        return step.moved & (count < setup.samples) & (time_of(count) <= step.after.time)

    def write(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, trajectory = carry
        values = horner(list(step.segment.coefficients[:, 0]), time_of(count) - step.segment.start)
        return count + due(count), write_rows(
            trajectory, jnp.where(due(count), count, setup.samples), unlogged(setup, values)
        )

    return jax.lax.while_loop(lambda carry: jnp.any(due(carry[0])), write, (count, trajectory))
