"""A distributed delay in a simulation: the integral over the polynomials that the steps have left.

It is summed anew at every stage, so nothing can drift. A panel ends with each step of the past and at
each corner of the kernel, and is shortened until its own error is small.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import select
from ddesweep.kernels.compiled.elementary import EPSILON, combination
from ddesweep.kernels.compiled.integration.lookup import THROUGH_INTEGRAL, Lookup, Row
from ddesweep.kernels.model.expression import Node, evaluate
from ddesweep.kernels.model.integrals import AGE, Integral
from ddesweep.kernels.model.rounding import magnitude
from ddesweep.kernels.shapes import Array, Reals

# Gauss's five nodes give the value. With two just inside the ends, the sixth difference shows a
# corner anywhere in the panel.
_GAUSS, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_PLACES = np.concatenate([[1e-9], (_GAUSS + 1) / 2, [1 - 1e-9]])
_DIFFERENCE = 1 / (_PLACES[:, None] - _PLACES + np.eye(len(_PLACES))).prod(axis=1)
_DIFFERENCE *= 0.05 / _DIFFERENCE[0]
_SHARE_OF_RTOL = 0.1  # of the integral of the size, for each panel
_ROUNDINGS = 64
_NARROWEST = 1e-40  # of the range
_NODES_A_PANEL = 8  # of the rule that was fine enough to show all of the kernel
_MOST_REJECTIONS = 10_000


class _Sum(NamedTuple):
    done: Reals  # the share of the range
    width: Reals  # the next one to try
    total: Array  # [rows, lanes]
    mass: Array  # the same for the size, so far
    seen: Array  # the largest panel that was tried
    rejections: Reals
    cursors: list[Array]


def integrated(lookup: Lookup, integral: Integral, visit: Callable[[Node], Array]) -> Array:
    """[rows, lanes]. `visit` evaluates what does not vary with the age."""
    setup, past = lookup.setup, lookup.past
    names: dict[Node, str] = {}
    values: dict[str, Array] = {}

    def hoisted(node: Node) -> Node:
        if node.kind == "number" or node == Node("name", AGE):
            return node
        if node.uses(AGE):
            return Node(node.kind, node.label, tuple(map(hoisted, node.operands)))
        name = names.setdefault(node, f"#{len(names)}")
        values[name] = values[name] if name in values else visit(node)
        return Node("name", name)

    body, lags = hoisted(integral.body), list(map(hoisted, integral.lags))
    low, *inner, high = map(visit, integral.edges)
    span, lanes = high - low, jnp.zeros(setup.lanes)

    def named(share: Array) -> dict[str, Array]:
        return values | {AGE: low + share * span}

    def lag_at(lag: Node, share: Array) -> Array:
        return jnp.atleast_2d(evaluate(lag, named(share), jnp) + lanes)

    ends = [[lookup.follow(lag_at(lag, end), THROUGH_INTEGRAL) for end in (0, 1)] for lag in lags]
    for _, _, is_ahead, _ in (end for pair in ends for end in pair):
        lookup.ahead[0] |= is_ahead.any(axis=0)
    rises = [lag_at(lag, 1) - lag_at(lag, 0) for lag in lags]
    longest = _NODES_A_PANEL / setup.system.nodes
    count = max(1, integral.body.size, integral.edges[0].size, integral.edges[-1].size)
    # Rows with lags of their own each go at their own pace. Others share their panels.
    has_sum = any(node.kind == "total" for node in body.walk())
    is_apart = not has_sum and all(lag.size == count for lag in integral.lags)

    def shared(values: Array, pick: Callable = jnp.max) -> Array:
        return values if is_apart else pick(jnp.atleast_2d(values), axis=0, keepdims=True)

    def panel(state: _Sum) -> _Sum:
        room, rows = [1 - state.done], {}
        for edge in inner:
            gap = (edge - low) / span - state.done
            room.append(jnp.where(gap > 4 * EPSILON, gap, jnp.inf))
        for lag, rise, cursor in zip(lags, rises, state.cursors, strict=True):
            *rows[lag], distance = _stretch(lookup, lag_at(lag, state.done), rise, cursor)
            room.append(distance)
        limit = reduce(jnp.minimum, (shared(each, jnp.min) for each in room))
        width = jnp.minimum(jnp.minimum(state.width, longest), limit)
        terms = dict.fromkeys(node for node in body.walk() if node.kind == "state")
        stored = {term: lookup.coefficients(term, *rows[term.operands[0]][:2]) for term in terms}

        def at(measure: Callable, place: Array) -> Array:
            share = state.done + place * width

            def read(term: Node) -> Array:
                time = lookup.time - lag_at(term.operands[0], share)
                return lookup.value(term, stored[term], time, rows[term.operands[0]][2])

            return measure(body, named(share), jnp, read) + 0 * jax.lax.stop_gradient(state.mass)

        heights = jax.vmap(lambda place: at(evaluate, place))(_PLACES)
        area = width / 2 * combination(_WEIGHTS, heights[1:-1])
        heights, terms_size = jax.lax.stop_gradient((heights, at(magnitude, 0.5)))
        size = width / 2 * combination(_WEIGHTS, jnp.abs(heights[1:-1]))
        seen = jnp.fmax(state.seen, size)
        allowed = _SHARE_OF_RTOL * past.rtol * (state.mass + seen)
        allowed += _ROUNDINGS * EPSILON * width * terms_size + 1e-300
        strain = shared(width * jnp.abs(combination(_DIFFERENCE, heights)) / allowed)
        narrowest = 8 * EPSILON * state.done + _NARROWEST
        # Rounding can put an end of so narrow a panel on a singularity. Then its area is the error.
        is_last_resort = (width <= narrowest) | shared(~jnp.isfinite(size))
        failed = (is_last_resort & ~(strain <= 1) & shared(~(size <= allowed))) | (
            state.rejections > _MOST_REJECTIONS
        )
        accepted = (strain <= 1) | is_last_resort
        factor = jnp.clip(jnp.nan_to_num(0.7 * strain**-0.2, nan=0.0), 0.1, 4.0)
        trial = jnp.maximum(width * factor, jnp.where(accepted, state.width, 0.0))
        after = _Sum(
            jnp.where(failed, 1.0, state.done + accepted * width),
            jnp.maximum(trial, narrowest),
            state.total + jnp.where(failed, jnp.nan, jnp.where(accepted, area, 0.0)),
            state.mass + jnp.where(accepted, size, 0.0),
            seen,
            state.rejections + ~accepted,
            [rows[lag][0].number for lag in lags],
        )
        return select(going(state), after, state)

    def going(state: _Sum) -> Array:
        return state.done < 1 - 4 * EPSILON

    nothing, cursors = jnp.zeros((count, setup.lanes)), [near[1].number for near, _ in ends]
    none = shared(nothing)
    first = _Sum(none, none + 1, nothing, nothing, nothing, none, cursors)
    return span * jax.lax.while_loop(lambda state: going(state).any(), panel, first).total


def _stretch(
    lookup: Lookup, lag: Array, rise: Array, cursor: Array
) -> tuple[Row, Array, Array, Array]:
    """For a `lag` that grows by `rise` over the range: the row that it enters, whether that is the
    guess, and the history, and the share of the range that it stays there."""
    past, time = lookup.past, lookup.time - lag
    probe = time - jnp.sign(rise) * 8 * EPSILON * (lookup.time + jnp.abs(lag) + jnp.abs(rise))
    row, is_ahead, in_history = lookup.located(probe, cursor), probe >= past.now, probe < 0
    start = jnp.where(is_ahead, past.now, jnp.where(row.start > probe, -jnp.inf, row.start))
    end = jnp.where(is_ahead, jnp.inf, jnp.minimum(row.end, past.now))
    room = jnp.where(rise > 0, time - start, end - time)
    room = jnp.where(in_history, jnp.minimum(room, past.early_step), room)
    return row, is_ahead, in_history, jnp.where(room > 0, room / jnp.abs(rise), jnp.inf)
