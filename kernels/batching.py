"""Runs a kernel over any number of points with one compilation.

Throughout the kernels, points ("lanes") lie on the last axis of every array. A kernel
that is written against `namespace`, `once` and `iterate` also runs in plain NumPy, which for a few
points is done before a compilation would be.
"""

import math
import threading
from collections.abc import Callable
from functools import cache, partial
from types import ModuleType
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels import devices

Result = TypeVar("Result")

_MOST_GPU_LANES = 2**16
_CPU_OPTIONS: dict[str, Any] = {
    # XLA keeps to 256-bit vectors unless told; on a narrower CPU this changes nothing.
    "xla_cpu_prefer_vector_width": 512,
    # Before JAX 0.12 this pass removes the barriers of `kept` ahead of fusion, which they are for.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}


def namespace(tree: Any) -> ModuleType:
    """`jax.numpy` if `tree` holds any JAX array, and otherwise NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)) else np


def take(tree: Result, lanes: Any) -> Result:
    """The chosen lanes of every array in `tree`."""
    if isinstance(lanes, slice):
        return jax.tree.map(lambda leaf: leaf[..., lanes], tree)
    return jax.tree.map(lambda leaf: np.take(leaf, lanes, axis=-1), tree)


def put(tree: Result, lanes: np.ndarray, values: Result) -> None:
    """Overwrites the chosen lanes of every array in `tree`."""
    for leaf, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[..., lanes] = value


def select(mask: Any, chosen: Result, otherwise: Result) -> Result:
    """`chosen` in the lanes where `mask` holds, inside a kernel."""
    return jax.tree.map(
        lambda first, second: namespace(mask).where(mask, first, second), chosen, otherwise
    )


class Compiled(Generic[Result]):
    """A function compiled in float64, once for each set of shapes and for all threads."""

    def __init__(self, function: Callable[..., Result], donated: tuple[int, ...] = ()) -> None:
        self.function, self.jitted = function, jax.jit(function, donate_argnums=donated)
        self._executables: dict[Any, Any] = {}
        self._compiling = threading.Lock()

    def __call__(self, *arguments: Any) -> Result:
        """The function's result, as JAX arrays."""
        leaves, structure = jax.tree.flatten(arguments)
        device = devices.current()
        key = (device, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
        with jax.enable_x64(True):
            with self._compiling:
                if key not in self._executables:
                    options = _CPU_OPTIONS if device.platform == "cpu" else None
                    self._executables[key] = self.jitted.lower(*arguments).compile(options)
            return self._executables[key](*arguments)


class Batched(Generic[Result]):
    """A kernel compiled in float64 for `lanes` points at a time. NumPy goes in and comes out.

    `lanes` is small, so that the working set stays in cache and a loop ends when those few lanes
    are done. One call into XLA runs up to `groups` such batches, and skips the unused ones.
    """

    def __init__(self, kernel: Callable[..., Result], lanes: int, groups: int = 1) -> None:
        self.kernel, self.lanes, self.groups = kernel, lanes, groups
        self._compiled = Compiled(self._over_groups)
        self._wide = cache(partial(Batched, kernel))

    def __call__(self, *arguments: Any) -> Result:
        """The kernel's result for all lanes of `arguments`."""
        total = jax.tree.leaves(arguments)[0].shape[-1]
        if devices.gpu_memory() is not None:
            # A GPU wants one wide batch. Temporaries take some tens of times the room of the inputs.
            lane_bytes = 64 * sum(
                leaf.itemsize * math.prod(leaf.shape[:-1]) for leaf in jax.tree.leaves(arguments)
            )
            return self._wide(devices.fitted_lanes(self.lanes, lane_bytes, _MOST_GPU_LANES))._run(
                total, arguments
            )
        return self._run(total, arguments)

    def _run(self, total: int, arguments: Any) -> Result:
        capacity = self.lanes * self.groups
        parts = []
        for start in range(0, max(total, 1), capacity):
            count = min(capacity, total - start)
            padded = jax.tree.map(self._padded, take(arguments, slice(start, start + count)))
            result = self._compiled(np.int32(-(-count // self.lanes)), padded)
            parts.append(take(jax.tree.map(np.asarray, result), slice(count)))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *parts)

    def _padded(self, leaf: np.ndarray) -> np.ndarray:
        count, capacity = leaf.shape[-1], self.lanes * self.groups
        if count == capacity:
            return leaf
        padded = np.empty((*leaf.shape[:-1], capacity), leaf.dtype)
        padded[..., :count] = leaf
        # Copies of a real lane finish when it does; zeros might never converge.
        padded[..., count : count + self.lanes] = leaf[..., -1:] if count else 1
        return padded

    def _over_groups(self, used: jax.Array, arguments: Any) -> Result:
        if self.groups == 1:
            return self.kernel(*arguments)
        kernel = jax.jit(self.kernel)  # traced once for both uses below

        def group(index: Any) -> Any:
            return jax.tree.map(
                lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, index * self.lanes, self.lanes, -1),
                arguments,
            )

        def run(index: jax.Array, results: Result) -> Result:
            return jax.tree.map(
                lambda whole, part: jax.lax.dynamic_update_slice_in_dim(
                    whole, part, index * self.lanes, -1
                ),
                results,
                kernel(*group(index)),
            )

        empty = jax.tree.map(
            lambda leaf: jnp.zeros((*leaf.shape[:-1], self.lanes * self.groups), leaf.dtype),
            jax.eval_shape(kernel, *group(0)),
        )
        return jax.lax.fori_loop(0, used, run, empty)


def kept(tree: Result) -> Result:
    """`tree`, computed once and kept in memory.

    XLA on a CPU gives each array its own loop, and repeats in each all the cheap arithmetic that
    leads to it. This stops that, which shortens both the run and the compilation.
    """
    return tree if namespace(tree) is np else jax.lax.optimization_barrier(tree)


def once(tree: Result) -> Result:
    """As `kept`, for float arrays of one shape: stacked, they compile as a single kernel."""
    leaves, structure = jax.tree.flatten(tree)
    xp = namespace(tree)
    rows = xp.broadcast_arrays(*leaves)
    return jax.tree.unflatten(structure, rows if xp is np else list(kept(xp.stack(rows))))


def iterate(
    step: Callable[[Result], Result], going: Callable[[Result], Any], start: Result, limit: Any
) -> Result:
    """Applies `step` while any lane is `going`, at most `limit` times.

    The state's arrays are floats of one shape. They travel stacked, for the reason in `once`.
    """
    if namespace(start) is np:
        state = once(start)
        for _ in range(limit):
            if not np.any(going(state)):
                break
            state = step(state)
        return state
    structure = jax.tree.structure(start)

    def stacked(state: Result) -> jax.Array:
        return jnp.stack(jnp.broadcast_arrays(*jax.tree.leaves(state)))

    def unstacked(rows: jax.Array) -> Result:
        return jax.tree.unflatten(structure, [rows[row] for row in range(len(rows))])

    _, rows = jax.lax.while_loop(
        lambda carry: (carry[0] < limit) & jnp.any(going(unstacked(carry[1]))),
        lambda carry: (carry[0] + 1, stacked(step(unstacked(carry[1])))),
        (0, stacked(start)),
    )
    return unstacked(rows)
