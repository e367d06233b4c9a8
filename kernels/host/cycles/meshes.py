"""Chooses an orbit's mesh: dense where its profile, its coefficients or a disturbance vary fast."""

import numpy as np

from ddesweep.kernels.compiled.cycles.equations import Linear, input_states
from ddesweep.kernels.compiled.cycles.scheme import AT_ITS_BREAK, COARSE, Orbit, scheme
from ddesweep.kernels.model.system import System

_USUAL_TURN = 3.4  # radians in an interval
_TAIL = 2e-6  # of a state's swing: the last Legendre coefficient at the coarse degree
_COEFFICIENT_TAIL = 1e-4
_FEWEST = 4
_DEAD = 20  # a disturbance that decays by this many e-folds in a period need not be resolved
_GRADING = 2.5  # the most that the density falls from one interval to the next


def tails(orbit: Orbit, units: np.ndarray) -> np.ndarray:
    """[N, lanes]: the profile's coefficient of the coarse degree in `units` [n, lanes], or what the one before implies."""
    series = scheme(orbit.degree).series[COARSE - 1 : COARSE + 1]
    sizes = np.abs(series @ (orbit.ends - orbit.ends[:, :, :1])) / units[:, None, None]
    return np.maximum(sizes[:, :, 1], 0.5 * sizes[:, :, 0] ** (COARSE / (COARSE - 1))).max(axis=0)


def turns(system: System, orbit: Orbit, linear: Linear) -> np.ndarray:
    """[N], for one lane: how far the fastest lasting disturbance turns or grows in each interval.

    The coefficients are frozen at a few nodes, and each delay stands for an arbitrary phase shift.
    """
    size = len(orbit.values)
    frozen = np.moveaxis(linear.jacobian[..., 1 :: orbit.degree // 2 + 1, 0], (0, 1), (-2, -1))
    spread = np.sqrt(np.arange(1, 2 + len(system.delays)))[system.reads[:, 0].astype(int)]
    shifts = np.exp(1j * np.pi * np.multiply.outer([0, 0.5, 1], spread))
    columns = (
        np.hstack([np.ones((3, size)), shifts])[..., None] * np.eye(size)[input_states(system)]
    )
    slopes, frozen = (
        system.slope_inputs[:, None],
        np.nan_to_num(frozen[:, :, None], posinf=0, neginf=0),
    )
    matrices = frozen @ (columns * ~slopes)
    if slopes.any():
        steps = (orbit.widths * orbit.period).reshape(-1, 1, 1, 1, 1)
        matrices = np.linalg.pinv(np.eye(size) - frozen @ (columns * slopes) / steps) @ matrices
    roots = np.linalg.eigvals(np.nan_to_num(matrices, posinf=0, neginf=0))
    lasting = roots.real > -0.05 * np.abs(roots.imag) - _DEAD * orbit.widths[..., None, None]
    return np.where(lasting, np.abs(roots), 0.0).max(axis=(1, 2, 3))


def demand(system: System, orbit: Orbit, linear: Linear, units: np.ndarray) -> np.ndarray:
    """[N], for one lane: into how many intervals each should be cut; under 1 where it is too short."""
    degree = orbit.degree
    nodes = 2 * scheme(degree).nodes[1:] - 1
    series = np.linalg.inv(np.polynomial.legendre.legvander(nodes, degree - 1))[COARSE - 2 : COARSE]
    tail = np.abs(series @ linear.jacobian).max(axis=(3, 4))
    # Against an entry's own greatest size, which no unit affects.
    greatest = np.abs(linear.jacobian / orbit.widths[:, None]).max(axis=(2, 3)) * orbit.widths[:, 0]
    felt = greatest.max(axis=2) * units[input_states(system), 0] / units > 1e-7
    relative = np.nan_to_num(tail / greatest)[felt].max(axis=0, initial=0.0)
    return np.maximum.reduce(
        [
            (tails(orbit, units)[:, 0] / _TAIL) ** (1 / COARSE),
            (relative / _COEFFICIENT_TAIL) ** (1 / (COARSE - 1)),
            turns(system, orbit, linear) / _USUAL_TURN,
        ]
    )


def cumulative(edges: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """[N + 1]: the intervals wanted before each of `edges`, for `wanted` [N] with its dips filled in."""
    widths = np.diff(edges)
    density = np.maximum(np.nan_to_num(wanted, nan=2.0).clip(0, 1e6) / widths, _FEWEST)
    # A short interval's tail is rounding noise, which must not keep it short.
    density = np.where(widths * _FEWEST < 1e-6, _FEWEST, density)
    neighbours = np.maximum(np.roll(density, 1), np.roll(density, -1)) / _GRADING
    density = np.maximum(density, np.minimum(neighbours, _GRADING * density))
    return np.append(0, np.cumsum(density * widths))


def staggered(edges: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Return edges that lie midway between `edges` [N + 1], and share only the `breaks` with them."""
    middles = (edges[:-1] + edges[1:]) / 2
    # An interval between two breaks is halved. No edge is put so near a break as to leave a sliver.
    gaps = np.abs(middles[:, None] - breaks).min(axis=1)
    return np.union1d(middles[gaps > np.maximum(np.diff(edges) / 4, AT_ITS_BREAK)], breaks)


def spread_over(
    edges: np.ndarray, total: np.ndarray, breaks: np.ndarray, count: int | None = None
) -> np.ndarray:
    """New edges, with all `breaks` among them, that share out the `cumulative` demand `total` evenly.

    There are `count` intervals, if that is at least the number that the demand comes to.
    """
    marks = np.interp(breaks, edges, total)
    shares = np.diff(marks)
    counts = np.maximum(np.ceil(shares - 1e-9), 1).astype(int)
    for _ in range((count or 0) - counts.sum()):
        counts[np.argmax(shares / counts)] += 1
    firsts = np.append(0, np.cumsum(counts))
    found = np.interp(np.interp(np.arange(firsts[-1] + 1), firsts, marks), total, edges)
    found[firsts] = breaks
    return found
