"""Records the solution wherever one state, or its slope, rises through a level: a Poincaré section."""

import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept, only_if
from ddesweep.kernels.compiled.elementary import horner
from ddesweep.kernels.compiled.integration import logarithms
from ddesweep.kernels.compiled.integration.history import write_rows
from ddesweep.kernels.compiled.integration.stepping import Step
from ddesweep.kernels.compiled.integration.types import Motion, Section, Setup, Summary
from ddesweep.kernels.shapes import Array, Mask, Reals

_NEWTON_STEPS = 3


def with_crossing(
    setup: Setup,
    section: Section,
    before: Motion,
    step: Step,
    counted: Mask,
    summary: Summary,
    ring: Array,
) -> tuple[Summary, Array]:
    """A row of the `ring` is the time, the slope there, the states and their integrals."""
    polynomial, length = step.segment.coefficients[:, 0], step.after.time - before.time
    is_chosen = np.arange(polynomial.shape[1])[:, None] == section.state

    def chosen(rows: Array) -> Reals:
        return jnp.where(is_chosen, rows, 0.0).sum(axis=-2)

    first, last = kept(
        [
            chosen(jnp.where(section.of_slope, each.slope[0], each.state[0])) - section.level
            for each in (before, step.after)
        ]
    )
    crosses = kept(counted & (first < 0) & (last >= 0))

    def recorded(ring: Array) -> Array:
        own = list(kept(chosen(polynomial)))
        rate = [power * own[power] for power in range(1, len(own))]
        gauge = [jnp.where(section.of_slope, b, a) for a, b in zip(own, [*rate, 0.0], strict=True)]
        change = [power * gauge[power] for power in range(1, len(gauge))]
        when = kept(length * first / (first - last))
        for _ in range(_NEWTON_STEPS):
            better = when - (horner(gauge, when) - section.stepped_level) / horner(change, when)
            when = kept(jnp.where(jnp.isfinite(better), jnp.clip(better, 0, length), when))
        columns = [
            (before.time + when)[None],
            horner(change, when)[None],
            logarithms.unlogged(setup, horner(list(polynomial), when)),
            summary.integral + logarithms.area(setup, polynomial, when),
        ]
        row = jnp.where(crosses, summary.peak_count & (setup.peaks - 1), setup.peaks)
        return write_rows(ring, row, jnp.concatenate(columns))

    ring = only_if(setup.fused, crosses, recorded, ring)
    return summary._replace(peak_count=summary.peak_count + crosses), ring
