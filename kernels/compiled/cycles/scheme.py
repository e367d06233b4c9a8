"""Periodic piecewise polynomials, collocated at Radau points.

Time is in periods, and is called the phase. A mesh cuts (0, 1] into N intervals. Each holds d nodes,
the last of which is its right end, and takes its left end from the interval before. Unlike Gauss's,
these nodes damp a fast decay, which would otherwise show as a false multiplier beside the unit circle.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ddesweep.kernels.batching.loops import namespace
from ddesweep.kernels.shapes import Array, Bool, Float, Int, Parameters, Reals

COARSE, FINE = 8, 10  # the two degrees whose answers are compared
# The angle that a free oscillation may turn through in an interval. Far beyond it both degrees would
# damp the oscillation, and agree that it is harmless.
MOST_TURN = 5.5
AT_ITS_BREAK = 2e-9  # of the period: an edge this near a switch costs a hundredth of the tolerance


class Orbit(NamedTuple):
    """A periodic function in each lane, and the parameters at which it is meant to be a solution."""

    edges: Float[Array, "N+1 lanes"]
    values: Float[Array, "n N d lanes"]
    period: Reals
    logs: Bool[Array, "n lanes"]  # the states whose values are logarithms
    parameters: Parameters

    @property
    def degree(self) -> int:
        """d."""
        return self.values.shape[2]

    @property
    def widths(self) -> Float[Array, "N lanes"]:
        """Of the intervals."""
        return self.edges[1:] - self.edges[:-1]

    @property
    def covers_period(self) -> Bool[Array, " lanes"]:
        """Whether the edges ascend from 0 to 1. On any other mesh, a period map means nothing."""
        return (self.edges[0] == 0) & (self.edges[-1] == 1) & (self.widths >= 0).all(axis=0)

    @property
    def ends(self) -> Float[Array, "n N d+1 lanes"]:
        """The values, with each interval's left end in front."""
        return with_left_ends(self.values)


class Scheme(NamedTuple):
    """On the interval [0, 1]. The matrices act on the values at `nodes`."""

    nodes: np.ndarray  # [d + 1], from 0
    slopes: np.ndarray  # [d, d + 1]: the derivative at all nodes but the first
    quadrature: np.ndarray  # [d]
    series: np.ndarray  # [d + 1, d + 1]: the Legendre coefficients
    barycentric: np.ndarray  # [d + 1]
    derivative: np.ndarray  # [d + 1, d + 1]: at all nodes


@cache
def scheme(degree: int) -> Scheme:
    """Radau IIA, of order 2·degree − 1 at the edges."""
    inner = np.sort(legendre.legroots([*[0] * (degree - 1), -1, 1]).real)[:-1]
    nodes = np.concatenate([[0], (inner + 1) / 2, [1]])
    gaps = nodes[:, None] - nodes + np.eye(degree + 1)
    barycentric = 1 / gaps.prod(axis=1)
    slopes = barycentric / barycentric[:, None] / gaps
    slopes -= np.diag(slopes.sum(axis=1))
    series = np.linalg.inv(legendre.legvander(2 * nodes - 1, degree))
    return Scheme(nodes, slopes[1:], series[0, 1:], series, barycentric, slopes)


def with_left_ends(values: Array) -> Array:
    """[..., N, d + 1, lanes] from [..., N, d, lanes]."""
    xp = namespace(values)
    return xp.concatenate([xp.roll(values[..., -1:, :], 1, axis=-3), values], axis=-2)


def node_phases(edges: Array, degree: int) -> Float[Array, "N d lanes"]:
    """Where the nodes are."""
    return edges[1:, None] - (edges[1:] - edges[:-1])[:, None] * (
        1 - scheme(degree).nodes[1:, None]
    )


def applied(matrix: np.ndarray, ends: Array) -> Array:
    """[..., rows, lanes]: one of the scheme's matrices on `ends` [..., d + 1, lanes]."""
    if namespace(ends) is np:
        return matrix @ ends
    return sum(column[:, None] * ends[..., k : k + 1, :] for k, column in enumerate(matrix.T))


class Stencil(NamedTuple):
    """How to read a profile at some phases."""

    first: Int[Array, "... lanes"]  # the first of d + 1 nodes; negative in an earlier period
    weights: Float[Array, "d+1 ... lanes"]


def stencil(
    edges: Array, degree: int, phases: Array, cells: tuple[Array, Array] | None = None
) -> Stencil:
    """At any `phases` [..., lanes]. `cells` bound their intervals' numbers, which rounding could push out."""
    xp, count = namespace((edges, phases)), len(edges) - 1
    turns = xp.ceil(phases) - 1
    if xp is np and edges.shape[1] == 1:
        cell = np.searchsorted(edges[1:-1, 0], phases - turns)
    else:
        cell = (edges[1:-1] < (phases - turns)[..., None, :]).sum(axis=-2)
    cell = cell + count * xp.nan_to_num(turns).astype(np.int32)
    cell = cell if cells is None else xp.clip(cell, *cells)
    lanes = np.arange(edges.shape[1])
    left, right = edges[cell % count, lanes], edges[cell % count + 1, lanes]
    local, known = (phases - cell // count - left) / (right - left), scheme(degree)
    before, after = [1.0], [1.0]
    for low, high in zip(known.nodes[:-1], known.nodes[:0:-1], strict=True):
        before.append(before[-1] * (local - low))
        after.append(after[-1] * (local - high))
    parts = zip(known.barycentric, before, after[::-1], strict=True)
    return Stencil(cell * degree - 1, xp.stack([a * b * c for a, b, c in parts]))


def read(values: Array, states: np.ndarray, where: Stencil) -> Array:
    """`values` [n, N, d, lanes] by a stencil, for `states` that broadcast against it."""
    flat = values.reshape(len(values), -1, values.shape[-1])
    lanes = np.arange(flat.shape[-1])
    return sum(
        weight * flat[states, (where.first + k) % flat.shape[1], lanes]
        for k, weight in enumerate(where.weights)
    )
