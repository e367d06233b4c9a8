"""What a kernel is written with, so that it runs in plain NumPy as well as in JAX.

For a few points, NumPy is done before a compilation would be.
"""

from collections.abc import Callable, Iterable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.lanes import Tree
from ddesweep.kernels.shapes import Array, Mask


def namespace(tree: object) -> ModuleType:
    """`jax.numpy` if `tree` holds any JAX array, and otherwise NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)) else np


def select(mask: Mask, chosen: Tree, otherwise: Tree) -> Tree:
    """`chosen` in the lanes where `mask` holds, inside a kernel."""
    return jax.tree.map(
        lambda first, second: namespace(mask).where(mask, first, second), chosen, otherwise
    )


def kept(tree: Tree) -> Tree:
    """`tree`, computed once and kept in memory.

    XLA on a CPU gives each array its own loop, and repeats in each all the cheap arithmetic that
    leads to it. This stops that, which shortens both the run and the compilation.
    """
    return tree if namespace(tree) is np else jax.lax.optimization_barrier(tree)


def kept_sum(terms: Iterable[Array]) -> Array:
    """Their sum as one kernel, which reads each term's inputs once."""
    return kept(sum(terms))


def only_if(is_fused: bool, mask: Mask, update: Callable[[Tree], Tree], old: Tree) -> Tree:
    """`update(old)`, which must change nothing that matters outside `mask`.

    A fused kernel skips it when its few lanes allow. To XLA the test would cost more than it saves.
    """
    if not is_fused:
        return update(old)
    return jax.lax.while_loop(
        lambda carry: carry[0], lambda carry: (False, update(carry[1])), (mask.any(), old)
    )[1]


def row_of(array: jax.Array, number: Array, axis: int = 0) -> jax.Array:
    """Inside a loop. Indexing would spend several operations on the bounds."""
    return jax.lax.dynamic_index_in_dim(array, number, axis, False, allow_negative_indices=False)


def with_row(array: jax.Array, number: Array, row: jax.Array, axis: int = 0) -> jax.Array:
    """`array` with that row replaced, or several from there, as cheaply."""
    return jax.lax.dynamic_update_index_in_dim(
        array, row, number, axis, allow_negative_indices=False
    )


def once(tree: Tree) -> Tree:
    """As `kept`, for float arrays of one shape: stacked, they compile as a single kernel."""
    leaves, structure = jax.tree.flatten(tree)
    xp = namespace(tree)
    rows = xp.broadcast_arrays(*leaves)
    return jax.tree.unflatten(structure, rows if xp is np else list(kept(xp.stack(rows))))


def iterate(
    step: Callable[[Tree], Tree], going: Callable[[Tree], Mask], start: Tree, limit: int
) -> Tree:
    """Applies `step` to each lane while it is `going`, at most `limit` times. So no lane affects another.

    The state's arrays are floats of one shape. They travel stacked, for the reason in `once`.
    """
    if namespace(start) is np:
        state = once(start)
        for _ in range(limit):
            if not np.any(mask := going(state)):
                break
            state = step(state) if mask.all() else select(mask, step(state), state)
        return state
    structure = jax.tree.structure(start)

    def stacked(state: Tree) -> jax.Array:
        return jnp.stack(jnp.broadcast_arrays(*jax.tree.leaves(state)))

    def unstacked(rows: jax.Array) -> Tree:
        return jax.tree.unflatten(structure, [rows[row] for row in range(len(rows))])

    def stepped(rows: jax.Array) -> jax.Array:
        state = unstacked(rows)
        return jnp.where(going(state), stacked(step(state)), rows)

    _, rows = jax.lax.while_loop(
        lambda carry: (carry[0] < limit) & jnp.any(going(unstacked(carry[1]))),
        lambda carry: (carry[0] + 1, stepped(carry[1])),
        (0, stacked(start)),
    )
    return unstacked(rows)
