"""The right sides as the integrator sees them: with tangents, and with each switch held in its mode."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.compiled.integration.lookup import Lookup, Past
from ddesweep.kernels.compiled.integration.quadrature import integrated
from ddesweep.kernels.compiled.integration.types import POWERS, Buffers, Gauges, Segment, Setup
from ddesweep.kernels.compiled.switchboard import Board, Held, Reading
from ddesweep.kernels.model.expression import evaluate
from ddesweep.kernels.shapes import Array, Bool, Float, Parameters, Reals, States, Vectors


class Moment(NamedTuple):
    """All that the right sides read, apart from the parameters."""

    time: Reals
    state: Vectors
    reads: Array  # [reads][v, lanes], as one array or as a list; or the amplitudes of a `Lookup`
    history_times: Float[Array, "reads lanes"] | None = (
        None  # of the reads; 0 once they have left it
    )
    in_history: Bool[Array, "reads lanes"] | None = None


def slopes(
    setup: Setup,
    parameters: Parameters,
    moment: Moment,
    held: Held | None = None,
    source: Past | None = None,
) -> tuple[Vectors, Any]:
    """The right sides, and by autodiff those of the tangents; and the `Reading` or `Visit`, if there is one."""

    def rates(present: States, past: Array) -> tuple[tuple[States, Gauges | None], Reading | None]:
        if not setup.switched:
            return (setup.stepped.rates_of(jnp, present, past, parameters, moment.time), None), None
        sides, reading = _switched(setup, parameters, moment, present, past, held, source)
        if held and setup.is_partial:  # as √x is, a branch may be undefined past its switch
            free, unheld = _switched(setup, parameters, moment, present, past, None, source)
            sides = jnp.where(jnp.isfinite(sides), sides, free)
            gauges = jnp.where(jnp.isnan(reading.gauges), unheld.gauges, reading.gauges)
            reading = reading._replace(gauges=gauges)
        return (sides, reading.gauges), reading

    def vectors(which: int | slice) -> tuple[Array, Array]:
        if isinstance(moment.reads, list):
            return moment.state[which], [read[which] for read in moment.reads]
        return moment.state[which], moment.reads[which]

    if setup.tangents:
        values, linear, reading = jax.linearize(rates, *vectors(0), has_aux=True)
        changes = jax.vmap(linear)(*vectors(slice(1, None)))
        sides, gauges = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), values, changes)
    else:
        values, reading = rates(*vectors(0))
        sides, gauges = jax.tree.map(lambda value: value[None], values)
    return sides, reading and reading._replace(gauges=gauges)


def _switched(
    setup: Setup,
    parameters: Parameters,
    moment: Moment,
    present: States,
    past: Array,
    held: Held | None,
    source: Past | None,
) -> tuple[States, Any]:
    board = Board(held, present.shape[-1])
    functions = board.functions()
    if source is not None:
        lookup = Lookup(setup, source, board, parameters, moment.time, past)
        functions["integral"] = partial(integrated, lookup)
        sides = setup.system.rates_by(
            jnp, present, lookup.fetch, parameters, moment.time, functions
        )
        return sides, lookup.visit()
    if setup.history_switches:
        # Its formula is evaluated here, so that its switches are found as the equations' are.
        past, values = jnp.asarray(past), setup.system.named(parameters, moment.history_times)
        given = evaluate(setup.read_history, values, jnp, functions=functions)
        with_tangents = given + (past - jax.lax.stop_gradient(past))
        by_formula = ~np.isin(setup.reads[:, 1:], setup.tabled)
        past = jnp.where(
            jnp.logical_and(cast(Array, moment.in_history), by_formula), with_tangents, past
        )
    sides = setup.system.rates_of(jnp, present, past, parameters, moment.time, functions)
    return sides, board.reading()


@lru_cache(maxsize=32)
def count_switches(setup: Setup) -> int:
    """How many the equations and the history have."""

    def modes() -> Array:
        sizes = (len(setup.system.parameters), len(setup.history), len(setup.reads))
        parameters, present, past = (jnp.ones((size, 1)) for size in sizes)
        moment, source = Moment(one := jnp.ones(1), present, past, past, past > 0), None
        if setup.looks_up:
            ring, row = jnp.ones((1, setup.capacity, setup.row_length)), jnp.ones(1, np.int32)
            ahead = Segment(one, jnp.ones((POWERS, 1, len(setup.stored), 1)))
            buffers = Buffers(ring, None, None, ring)
            past, source = (
                one[None],
                Past(buffers, one, row, row, row, one > 0, None, ahead, present, 1.0, one),
            )
        return _switched(setup, parameters, moment, present, past, None, source)[1].modes

    setup = replace(setup, lanes=1, tangents=0)
    with jax.enable_x64(True):
        return len(jax.eval_shape(modes))
