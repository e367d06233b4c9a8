"""The first derivatives of a model at constant states, by automatic differentiation."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching import Batched
from ddesweep.kernels.model.system import System


class FirstOrder(NamedTuple):
    """f at a constant state, and its derivative in each of the 1 + m slots."""

    residual: Any  # [n, lanes]
    magnitude: Any  # [n, lanes]: the size of the terms in `residual`
    matrices: Any  # [1 + m, n, n, lanes]


def first_order(system: System, state: Any, parameters: Any, tie: int = 0) -> FirstOrder:
    """The kernel, for `state` [n, lanes] and `parameters` [p, lanes].

    A `tie` of ±1 takes the derivative of abs, min and max from one side or the other of a kink.
    """

    def larger(first: Any, second: Any) -> Any:
        margin = 1e-12 * (jnp.abs(first) + jnp.abs(second))
        return jnp.where(
            (first - second >= -margin) if tie > 0 else (first - second > margin), first, second
        )

    one_sided: dict[str, Any] = {
        "max": larger,
        "min": lambda a, b: -larger(-a, -b),
        "abs": lambda a: larger(a, -a),
    }
    slots, size, _ = system.pattern.shape
    used = [(int(slot), int(j)) for slot, j in np.argwhere(system.pattern.any(axis=1))]

    def rates(reads: list[Any]) -> list[Any]:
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
    magnitudes = [size + zero for size in system.magnitudes(jnp, state, parameters)]
    return FirstOrder(
        jnp.stack(residual), jnp.stack(magnitudes), jnp.stack(flat).reshape(slots, size, size, -1)
    )


@lru_cache(maxsize=64)
def linearise(system: System, tie: int = 0) -> Batched[FirstOrder]:
    """`first_order`, compiled."""
    return Batched(partial(first_order, system, tie=tie), 8 + 2**10 // len(system.states) ** 2 * 8)


def smooth_matrices(system: System, state: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """The matrices Aₖ [1 + m, n, n, lanes]; NaN where the state sits on a kink, and has none."""
    matrices = linearise(system)(state, parameters).matrices
    if system.has_kinks:
        left, right = (linearise(system, tie)(state, parameters).matrices for tie in (-1, 1))
        smooth = np.isclose(left, right, rtol=1e-10, atol=0).all(axis=(0, 1, 2))
        matrices[..., ~smooth] = np.nan
    return matrices
