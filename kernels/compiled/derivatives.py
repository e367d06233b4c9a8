"""The derivatives of a model at constant states, by automatic differentiation."""

import math
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.compiled.elementary import horner
from ddesweep.kernels.model.expression import Functions, Node, evaluate
from ddesweep.kernels.model.system import System
from ddesweep.kernels.shapes import Array, Delays, Matrices, Parameters, Reals, States

Ties = tuple[tuple[str, Node], ...]  # parameters that are expressions, each after those it uses


class FirstOrder(NamedTuple):
    """f at a constant state, and its derivative in each of the 1 + m slots."""

    residual: States
    magnitude: States  # the size of the terms in `residual`
    matrices: Matrices
    neutral: Matrices = (
        None  # [m, n, n, lanes]: its derivative in the delayed slopes, if it has any
    )


def kinked_functions(larger: Callable[[Reals, Reals], Reals]) -> dict[str, Callable]:
    """max, min and abs, from one rule for which of two values is the larger."""
    return {"max": larger, "min": lambda a, b: -larger(-a, -b), "abs": lambda a: larger(a, -a)}


def first_order(system: System, state: States, parameters: Parameters, tie: int = 0) -> FirstOrder:
    """f and its matrices at a constant state.

    A `tie` of ±1 takes the derivative of abs, min and max from one side or the other of a kink.
    """

    def larger(first: Reals, second: Reals) -> Reals:
        margin = 1e-12 * (jnp.abs(first) + jnp.abs(second))
        return jnp.where(
            (first - second >= -margin) if tie > 0 else (first - second > margin), first, second
        )

    one_sided = kinked_functions(larger)
    if system.in_arrays or system.is_guarded:
        return _forwards(system, state, parameters, one_sided if tie else None)
    slots, size, _ = system.pattern.shape
    used = [(int(slot), int(j)) for slot, j in np.argwhere(system.pattern.any(axis=1))]

    def rates(reads: list[Reals]) -> list[Reals]:
        values = dict(zip(used, reads, strict=True))
        table = [[values.get((slot, j)) for j in range(size)] for slot in range(slots)]
        sides = system.rates(jnp, table, parameters, functions=one_sided if tie else None)
        return [jnp.broadcast_to(side, state.shape[1:]) for side in sides]

    # Reverse mode, one equation at a time: a state that an equation does not read gives an exact zero.
    zero = jnp.zeros_like(state[0])
    residual, rows = [], []
    for row in range(size):
        side, pull_back = jax.vjp(
            lambda reads, row=row: rates(reads)[row], [state[j] for _, j in used]
        )
        entries = dict(zip(used, pull_back(zero + 1)[0], strict=True))
        residual.append(side)
        rows.append([[entries.get((slot, j), zero) for j in range(size)] for slot in range(slots)])
    flat = [rows[i][slot][j] for slot in range(slots) for i in range(size) for j in range(size)]
    matrices = jnp.stack(flat).reshape(slots, size, size, -1)
    magnitudes = [size + zero for size in system.magnitudes(jnp, state, parameters, matrices)]
    return FirstOrder(jnp.stack(residual), jnp.stack(magnitudes), matrices)


def _forwards(
    system: System, state: States, parameters: Parameters, functions: Functions
) -> FirstOrder:
    """In a loop over the columns. Unlike reverse mode, this ignores a branch that is not taken."""
    size = len(state)
    slots, states = np.vstack([[(-1, j) for j in range(size)], system.reads]).T

    def rates(inputs: Array) -> States:
        return system.rates_of(
            jnp, inputs[:size], inputs[size:], jnp.asarray(parameters), 0.0, functions
        )

    is_slope = system.slope_inputs
    residual, linear = jax.linearize(rates, jnp.where(is_slope[:, None], 0.0, state[states]))

    def each_unit(function: Callable, count: int) -> Array:
        units = np.arange(count)
        return jax.lax.map(
            lambda k: function((units == k)[:, None] + jnp.zeros_like(state[0])), units
        )

    if system.integrals and not system.is_guarded:  # far fewer rows than columns
        backwards = jax.linear_transpose(linear, state[states])
        columns = each_unit(lambda unit: backwards(unit)[0], size).swapaxes(0, 1)
    else:
        columns = each_unit(linear, len(states))

    def placed(pattern: np.ndarray, rows: np.ndarray, chosen: np.ndarray) -> Matrices:
        whole = jnp.zeros((*pattern.shape, state.shape[1]))
        whole = whole.at[rows[chosen], :, states[chosen]].set(columns[chosen])
        return jnp.where(pattern[..., None], whole, 0.0)

    matrices, slopes = placed(system.pattern, 1 + slots, ~is_slope), system.slope_pattern
    sizes: Array = system.magnitudes(jnp, state, parameters, matrices)
    if isinstance(sizes, list):
        sizes = jnp.stack([each + 0 * state[0] for each in sizes])
    return FirstOrder(
        residual, sizes, matrices, None if slopes is None else placed(slopes, slots, is_slope)
    )


def along_parameter(
    system: System, ties: Ties, name: str, state: States, shift: States, parameters: Parameters
) -> tuple[FirstOrder, Delays]:
    """The derivatives of `first_order` and of the delays as the parameter `name` grows.

    The parameters in `ties` follow it, and the state moves at the rate `shift`.
    """

    def at(value: Reals, state: States) -> tuple[FirstOrder, Delays]:
        rows = tied(system, ties, jnp, parameters, {name: value})
        delays = system.unclipped_delays(jnp, jnp.stack(jnp.broadcast_arrays(*rows)), state)
        return first_order(system, state, rows), delays

    value = parameters[system.parameters.index(name)]
    return jax.jvp(at, (value, state), (jnp.ones_like(value), shift))[1]


def tied(
    system: System, ties: Ties, xp: ModuleType, parameters: Parameters, changes: Mapping[str, Reals]
) -> list[Reals]:
    """The rows of `parameters` with `changes` made, and with the `ties` that depend on those."""
    values = dict(zip(system.parameters, parameters, strict=True)) | dict(changes)
    for follower, node in ties:
        values[follower] = evaluate(node, values, xp)
    return list(values.values())


def rates_nearby(
    system: System,
    present: States,
    jets: Sequence[Array],
    parameters: Parameters,
    time: Reals = 0.0,
    functions: Functions = None,
) -> States:
    """`rates_of`, with the derivatives that come from a delay's own motion.

    `jets` [reads, lanes] are the reads and their first few derivatives in time. A read whose lag grows
    by δ becomes x − x′δ + x″δ²/2 − ….
    """
    if not system.has_varying_delays:
        return system.rates_of(jnp, present, jets[0], parameters, time, functions)

    def fetch(term: Node, lag: Array) -> Array:
        places, shift = system.places_of(term), jax.lax.stop_gradient(lag) - lag
        series = [jet[places] / math.factorial(order) for order, jet in enumerate(jets)]
        return horner(series, shift) if term.operands[0].has_state else series[0]

    return system.rates_by(jnp, present, fetch, parameters, time, functions)


def orders_needed(system: System) -> int:
    """How many derivatives in time a direction of `higher_order` has, its value included."""
    return 1 + 2 * system.has_varying_delays + (system.slope_pattern is not None)


def higher_order(
    system: System, state: States, parameters: Parameters, first: Array, second: Array, third: Array
) -> tuple[States, States]:
    """f″(first, second) and f‴(first, second, third), for real directions [orders, slots, n, lanes]."""
    (delay, states), slopes = system.reads.T, system.slope_reads.astype(int)

    def rates(slots: Array) -> States:
        orders = range(len(slots) - slopes.max(initial=0))
        jets = [slots[order + slopes, 1 + delay, states] for order in orders]
        return rates_nearby(system, slots[0, 0], jets, parameters)

    def derivative(function: Callable, direction: Array) -> Callable:
        return lambda slots: jax.jvp(function, (slots,), (direction,))[1]

    at_rest = jnp.zeros_like(first).at[0].set(state)
    return jax.jvp(derivative(derivative(rates, first), second), (at_rest,), (third,))
