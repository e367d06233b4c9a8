"""Compiles a kernel once, and runs it over any number of points."""

import math
import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from ddesweep.kernels.batching import cache as disk
from ddesweep.kernels.batching import devices, widths
from ddesweep.kernels.batching.keys import key_of
from ddesweep.kernels.batching.lanes import joined, take
from ddesweep.kernels.shapes import Array

Result = TypeVar("Result")

WORTH_FUSING = 2**14  # lanes, for a kernel that NumPy can run too
# The vector width is left alone: asked for 512 bits on a CPU with AVX2, XLA has compiled wrong code.
_CPU_OPTIONS: dict[str, Any] = {
    # Before JAX 0.12 this pass removes the barriers of `kept` ahead of fusion, which they are for.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
# These hand a sum across rows to a library, or cut it into windows. Either is slow for short rows.
_OWN_SUMS = {
    "xla_disable_hlo_passes": "cse_barrier_expander,dot-library-rewriter,tree_reduction_rewriter"
}


class Compiled(Generic[Result]):
    """A function compiled in float64, once for each set of shapes, for all threads and for later runs.

    `identity` is all that decides what it computes, if the function itself does not show that.
    """

    def __init__(
        self,
        function: Callable[..., Result],
        donated: tuple[int, ...] = (),
        own_sums: bool = False,
        identity: object = None,
    ) -> None:
        self.options = _CPU_OPTIONS | (_OWN_SUMS if own_sums else {})
        self.function, self.jitted = function, jax.jit(function, donate_argnums=donated)
        self._identity, self._manner = identity or function, (donated, repr(self.options))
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
                    self._executables[key] = self._executable(device, repr(key), arguments)
            return self._executables[key](*arguments)

    def _executable(self, device: Any, signature: str, arguments: Any) -> Any:
        if device.platform != "cpu":
            return self.jitted.lower(*arguments).compile()
        # In JAX 0.12 the result of a fetched kernel has a layout that equals no other, so it cannot be traced.
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)
        lowered = cache(lambda: self.jitted.lower(*shapes))
        key = key_of(self._manner, signature, self._identity)
        if key and (executable := _fetched(key, device)):
            return executable
        text = lowered().as_text()
        # Lowering is what makes a library such as LAPACK ready, so it cannot be skipped for such a kernel.
        if not key or "custom_call" in text:
            key = key_of(self._manner, signature, repr(lowered().out_tree), text)
            if key and (executable := _fetched(key, device)):
                return executable
        executable = lowered().compile(self.options)
        if key and "callback" not in text and disk.folder():
            with suppress(Exception):  # not every one can be saved
                disk.keep(key, pickle.dumps(serialize(executable)))
        return executable


def _fetched(key: str, device: Any) -> Any:
    if contents := disk.fetch(key):
        with suppress(Exception):  # whatever XLA has against it, it can be compiled again
            image, arguments, results = pickle.loads(contents)
            return deserialize_and_load(image, arguments, results, execution_devices=[device])
    return None


class Batched(Generic[Result]):
    """A kernel compiled in float64. NumPy goes in and comes out.

    One that `fuses` is small, has real numbers only and treats each lane by itself. Others are compiled for one `width`.
    """

    def __init__(
        self,
        kernel: Callable[..., Result],
        width: widths.Width,
        own_sums: bool = False,
        fuses: bool = False,
    ) -> None:
        self.kernel, (self.lanes, self.groups), self.fuses = kernel, width, fuses
        self._compiled = Compiled(self._over_groups, own_sums=own_sums, identity=(kernel, width))
        self._wide = cache(partial(Batched, kernel, own_sums=own_sums))
        self._fused: dict[Any, Callable[[Any], Result] | None] = {}
        self._fusing = threading.Lock()

    def __call__(self, *arguments: Any) -> Result:
        """The kernel's result for all lanes of `arguments`."""
        leaves, structure = jax.tree.flatten(arguments)
        total = leaves[0].shape[-1]
        if self.fuses and total and devices.may_fuse():
            key = structure, tuple((type(leaf), leaf.shape[:-1], leaf.dtype) for leaf in leaves)
            with self._fusing:
                if key not in self._fused:
                    from ddesweep.kernels.batching.fusion.mapping import mapped  # slow to import

                    self._fused[key] = mapped(self.kernel, arguments)
            if kernel := self._fused[key]:
                return kernel(arguments)
        lane_bytes = sum(leaf.dtype.itemsize * math.prod(leaf.shape[:-1]) for leaf in leaves)
        wide = widths.on_gpu(lane_bytes, total)
        return (self._wide(widths.Width(wide)) if wide else self)._run(total, arguments)

    def _run(self, total: int, arguments: Any) -> Result:
        capacity = self.lanes * self.groups
        parts = []
        for start in range(0, max(total, 1), capacity):
            count = min(capacity, total - start)
            padded = jax.tree.map(self._padded, take(arguments, slice(start, start + count)))
            result = self._compiled(np.int32(-(-count // self.lanes)), padded)
            parts.append(take(jax.tree.map(np.asarray, result), slice(count)))
        return joined(parts)

    def _padded(self, leaf: np.ndarray) -> np.ndarray:
        leaf = np.asarray(leaf)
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

        def group(index: Array) -> Any:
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
