"""The peers for characteristic roots, given the same linearisations as ddesweep."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import tdscontrol
import xarray as xr

from benchmarks.measuring import best_of
from ddesweep.checking.run import check_run
from ddesweep.kernels.host.roots.dense import dense_spectrum
from ddesweep.kernels.host.roots.points import Points


class Sample(NamedTuple):
    """Random points of a result, with what a peer needs and what the dense method finds."""

    matrices: np.ndarray  # [points, 1 + m, n, n]
    delays: np.ndarray  # [points, m]
    found: xr.Dataset
    abscissa: np.ndarray
    n_unstable: np.ndarray

    def agreement(self) -> str:
        """How the result compares with the dense method."""
        wrong = int((self.found.n_unstable.values != self.n_unstable).sum())
        text = f"{wrong} of {len(self.delays)} counts differ from dense"
        if "abscissa" in self.found:
            text += (
                f", abscissa within {np.abs(self.found.abscissa.values - self.abscissa).max():.0e}"
            )
        return text


def sample(result: xr.Dataset, count: int) -> Sample:
    """`count` points of `result` that have an equilibrium."""
    task = check_run(result.attrs["config"]).task
    random = np.random.default_rng(1)
    # Random rows and columns first: Dask's pointwise indexing takes memory for the whole grid.
    crossed = result.isel(
        {
            axis: np.sort(random.integers(result.sizes[axis], size=count))
            for axis in task.problem.axes
        }
    ).compute(scheduler="synchronous")
    found = crossed.isel(
        {axis: xr.DataArray(random.permutation(count)) for axis in task.problem.axes}
    )
    parameters = task.problem.vectors(
        task.problem.completed({axis: found[axis].values for axis in task.problem.axes})
    )
    with np.errstate(all="ignore"):
        task.prepare()
        _, matrices, _ = task.linearised(parameters)
        delays, lanes = task.system.delay_values(np, parameters), np.arange(count)
        roots, counts = dense_spectrum(
            Points(task.system.pattern, matrices, lanes, delays).linearisation(lanes), 1
        )
    return Sample(np.moveaxis(matrices, -1, 0), delays.T, found, roots[0].real, counts)


def tdscontrol_seconds(points: Sample) -> float:
    """Its time for a point. It is asked only for the unstable roots, which is its quickest,
    and gets the best of three passes."""
    systems = [
        tdscontrol.tds([np.asfortranarray(matrix) for matrix in matrices], [0.0, *delays])
        for matrices, delays in zip(points.matrices, points.delays, strict=True)
    ]
    return best_of(3, lambda: [tdscontrol.roots(system, 0.0) for system in systems])[0] / len(
        systems
    )


def eigvals_seconds(points: Sample, tolerance: float = 1e-9) -> tuple[float, int]:
    """The time of `vmap(eigvals)` for a point, at the lowest degree that is as accurate at all."""
    with jax.enable_x64(True):
        solve = jax.jit(jax.vmap(lambda matrix: jnp.linalg.eigvals(matrix).real.max()))
        for degree in range(6, 200, 2):
            generators = np.stack(
                [
                    chebyshev_matrix(*point, degree)
                    for point in zip(points.matrices, points.delays, strict=True)
                ]
            )
            if np.abs(np.asarray(solve(generators)) - points.abscissa).max() < tolerance:
                return best_of(2, lambda g=generators: solve(g).block_until_ready())[0] / len(
                    generators
                ), degree
    raise RuntimeError("no degree is accurate enough")


def chebyshev_matrix(matrices: np.ndarray, delays: np.ndarray, degree: int) -> np.ndarray:
    """The textbook Chebyshev matrix, with every state's history over the longest delay."""
    chebyshev, size, longest = np.polynomial.chebyshev, matrices.shape[1], delays.max()
    nodes = np.cos(np.pi * np.arange(degree + 1) / degree)
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    derivative = chebyshev.chebval(nodes, chebyshev.chebder(to_series)).T * 2 / longest
    generator = np.kron(derivative, np.eye(size))
    basis = chebyshev.chebvander(1 - 2 * np.append(0.0, delays) / longest, degree) @ to_series
    generator[:size] = sum(
        np.kron(row, matrix) for row, matrix in zip(basis, matrices, strict=True)
    )
    return generator
