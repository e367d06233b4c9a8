"""Holds each of the equations' switches in a mode, and reads its gauge.

A held switch stays on its branch even past the place where it would change, so the equations are
smooth all through a step or an interval. Its gauge says where that place is: the mode is right while
the gauge is between two edges.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.compiled.integration.types import Gauges
from ddesweep.kernels.model.data import Table
from ddesweep.kernels.shapes import Array, Float


class Held(NamedTuple):
    """A switch keeps its mode, unless that is NaN or its gauge is more than `slack` from `gauges`."""

    modes: Gauges
    gauges: Gauges
    slack: Gauges


class Reading(NamedTuple):
    """Of all switches, in the order in which the equations meet them."""

    gauges: Float[Array, "v switches lanes"]
    modes: Gauges  # that were used
    low: Gauges
    high: Gauges


class Board:
    """Hands each switch its mode, and notes its gauge. With no `held`, all are free."""

    def __init__(self, held: Held | None, lanes: int) -> None:
        self.held, self.lanes, self.count = held, lanes, 0
        self.notes = [Reading(*[jnp.zeros((0, lanes))] * 4)]

    def functions(self) -> dict[str, Callable[..., Array]]:
        """What stands in for the built-in switches."""

        def above(first: Array, second: Array = 0.0, strictly: bool = False) -> Array:
            gap = first - second
            free = 1.0 * (gap > 0 if strictly else gap >= 0)
            return self._mode(gap, free, lambda mode: _ends(np.array([-np.inf, 0, np.inf]), mode))

        def floor(value: Array) -> Array:
            return self._mode(value, jnp.floor(value), lambda mode: (mode, mode + 1)) + 0 * value

        def table(table: Table, time: Array) -> Array:
            cell = self._mode(time, 1.0 * table.cell(jnp, time), partial(_ends, table.edges))
            return table.at(jnp, time, cell.astype(np.int32))

        def larger(first: Array, second: Array, sign: int = 1) -> Array:
            both = jnp.where(above(sign * first, sign * second) > 0, first, second)
            return jnp.where(jnp.isnan(first), first, both)

        def angle(rise: Array, run: Array) -> Array:
            side, free = 2 * above(rise) - 1, jnp.arctan2(rise, run)
            return jnp.where(side * free < -np.pi / 2, free + 2 * np.pi * side, free)

        return {
            "atan2": angle,
            ">=": above,
            ">": partial(above, strictly=True),
            "<=": lambda a, b: above(b, a),
            "<": lambda a, b: above(b, a, True),
            "step": lambda u: above(u) + 0 * jnp.sign(u),
            "sign": lambda u: above(u) + above(u, strictly=True) - 1 + 0 * jnp.sign(u),
            "floor": floor,
            "mod": lambda a, b: a - b * floor(a / b),
            "abs": lambda u: (2 * above(u) - 1) * u,
            "max": larger,
            "min": partial(larger, sign=-1),
            "table": table,
        }

    def _mode(self, gauge: Array, free: Array, edges: Callable) -> Array:
        shape = (*gauge.shape[:-1], self.lanes)
        gauge, free = (
            jnp.broadcast_to(part, shape).reshape(-1, self.lanes) for part in (gauge, free)
        )
        mode = jnp.where(jnp.isnan(gauge), jnp.nan, free)
        if self.held:
            mode = jnp.where(jnp.isnan(held := self.held_mode(gauge)), mode, held)
        known = jax.lax.stop_gradient(jnp.where(jnp.isnan(mode), 0.0, mode))
        self.note(Reading(gauge, mode, *edges(known)))
        return known.reshape(shape)

    def held_mode(self, gauge: Gauges) -> Gauges:
        """Of the next switches, which have this `gauge`; NaN for those that are free."""
        if not self.held:
            return jnp.full(gauge.shape, jnp.nan)
        modes, before, slack = (part[self.count : self.count + len(gauge)] for part in self.held)
        return jnp.where(jnp.abs(gauge - before) <= slack, modes, jnp.nan)

    def note(self, reading: Reading) -> None:
        """Passes on from those switches."""
        self.count += len(reading.gauges)
        self.notes.append(reading)

    def reading(self) -> Reading:
        """Of the switches that have been met."""
        return Reading(*map(jnp.concatenate, zip(*self.notes, strict=True)))


def _ends(edges: np.ndarray, mode: Gauges) -> tuple[Gauges, Gauges]:
    if len(edges) == 3:  # no gather is needed
        return jnp.where(mode > 0, edges[1], edges[0]), jnp.where(mode > 0, edges[2], edges[1])
    cell = mode.astype(np.int32)
    return jnp.asarray(edges)[cell], jnp.asarray(edges)[cell + 1]
