"""What a method gives for one attempt at a step, and the parts of that which all methods share."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept
from ddesweep.kernels.compiled.integration.lookup import Past
from ddesweep.kernels.compiled.integration.sides import Moment, slopes
from ddesweep.kernels.compiled.integration.types import Controls, Inputs, Motion, Segment, Setup
from ddesweep.kernels.compiled.switchboard import Held
from ddesweep.kernels.shapes import Array, Float, Mask, Reals, States, Vectors

NODES = np.array([1 / 5, 3 / 10, 4 / 5, 8 / 9, 1])  # of a step, at which the gauges are sampled
NUDGE = 1e-9  # of the gauges' inputs, to see how far rounding can move them


class Attempt(NamedTuple):
    """A step, not yet judged."""

    state: Vectors
    slope: Vectors
    error: Vectors
    segment: Segment
    guess_error: Float[Array, "v reads lanes"]  # from reading inside the step; or [v, n, lanes]
    probe: tuple[
        Vectors, Vectors
    ]  # how two states at the step's end differ, and how their slopes do
    bulge: States  # the quartic term, as a slope. A jump J in the slope makes it at least 0.6·J
    singular: Mask  # a tangent's slope was infinite, as that of √x is at 0
    # With switches:
    reading: Any = None  # a `Reading` at the step's end
    samples: Float[Array, "7 v switches lanes"] = None
    jump: States = None  # of the slope, in an attempt of no length
    moment: Any = None  # the `Moment` at the step's end
    # From the implicit method:
    jacobian: Float[Array, "n n+reads lanes"] = None  # at the step's end
    is_doubtful: Mask = None  # a mode that is too fast for the step may be growing


class Method(Protocol):
    """A module that makes attempts."""

    MOST_GROWTH: float  # from one step to the next
    WORTH_OVERLAPPING: float  # a step that is longer than a delay pays from this many delays up

    def attempt(
        self,
        setup: Setup,
        controls: Controls,
        inputs: Inputs,
        motion: Motion,
        past: Any,
        end: Reals,
    ) -> Attempt:
        """Steps from `motion.time` to `end`."""


def held_in(motion: Motion, stage: Array) -> Held | None:
    """Right after a switch, stage 0 finds the old slope and stage 1 the new. Stage −1 only holds the modes."""
    if (now := motion.switching) is None:
        return None
    slack = jnp.where(now.is_due & (stage > 0), now.slack, jnp.inf)
    return Held(jnp.where(stage != 0, now.modes, now.before), now.gauges, slack)


def tangent_jumps(motion: Motion, old: Vectors, new: Vectors) -> Vectors:
    """Where a switch has changed the slope from `old` to `new`."""
    shift = motion.switching.shift
    return jnp.where(shift != 0, (old[0] - new[0]) * shift, 0.0)


def finite_tangents(setup: Setup, slope: Vectors) -> tuple[Vectors, Mask]:
    """`slope` with zeros for the tangents' infinities, and the lanes that had any."""
    if not (setup.clips and setup.tangents):
        return slope, jnp.zeros(setup.lanes, bool)
    finite = jnp.isfinite(slope[1:])
    return slope.at[1:].set(jnp.where(finite, slope[1:], 0.0)), ~finite.all(axis=(0, 1))


def at_each(compute: Callable[[Moment], Any], moments: Sequence[Moment]) -> Any:
    """Stacked, and traced only once."""
    return jax.vmap(compute)(jax.tree.map(lambda *parts: jnp.stack(parts), *moments))


def gauge_samples(
    setup: Setup, inputs: Inputs, motion: Motion, moments: Sequence[Moment], source: Past | None
) -> Array:
    """`Attempt.samples`, from the `moments` at the step's start and its `NODES`."""

    def gauges(each: Moment) -> Array:
        return slopes(setup, inputs.parameters, each, held_in(motion, -1), source)[1].gauges

    return kept(at_each(gauges, [*moments, _nudged(moments[-1])]))


def _nudged(moment: Moment) -> Moment:
    """By uneven amounts, so that a difference of two states moves too."""
    counter = itertools.count(1)

    def nudged(part: Array) -> Array:
        rows = np.arange(part.shape[-2])[:, None]
        return part * (1 + NUDGE * (2 + np.cos(next(counter) + 2.4 * rows)))

    state, reads = jax.tree.map(nudged, (moment.state, moment.reads))
    return moment._replace(state=state, reads=reads)
