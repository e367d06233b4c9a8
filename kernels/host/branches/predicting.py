"""Guesses the next cycle on a branch from the tangent.

A spike that moves by more than its width is not a sum of the old spike and a change. So the change
δu is split into a warp w of the phase, which moves the mesh, and the rest: δu = w·u′ + rest. To first
order every w gives the same guess. This one minimises ∫(δu′ − w·u″)² + ∫u′²·∫w′².
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ddesweep.kernels.compiled.cycles.scheme import (
    Orbit,
    applied,
    node_phases,
    scheme,
    with_left_ends,
)
from ddesweep.kernels.host.cycles.newton import Change, Solved, changed
from ddesweep.kernels.host.cycles.profiles import quadrature, values_at
from ddesweep.kernels.host.line import Line

_MOST_SQUEEZE = 0.6  # of an interval
_SLIVER = 1e-7  # of the period: an interval too short to keep


def predicted(here: Solved, change: Change, line: Line) -> Orbit:
    """The cycle `here` after a `change` along its branch."""
    orbit, unit = here.orbit, here.scale[:, None, None]
    slope = _slope(orbit, orbit.values)
    warp = _warp(orbit, slope / unit, _slope(orbit, change.values) / unit)
    warp /= max(1.0, np.abs(np.diff(warp) / orbit.widths[:, 0]).max() / _MOST_SQUEEZE)
    at_nodes = np.interp(node_phases(orbit.edges, orbit.degree), orbit.edges[:, 0], warp)
    moved = changed(orbit, change._replace(values=change.values - at_nodes * slope), line)
    # A mesh begins at 0, so the warp's value there is a shift of its own.
    moved = moved._replace(edges=orbit.edges - (warp - warp[0])[:, None])
    inner = np.sort((moved.edges[1:, 0] - warp[0]) % 1)
    edges = np.concatenate([[0], inner[np.abs(inner - 0.5) < 0.5 - _SLIVER], [1]])[:, None]
    values = values_at(moved, node_phases(edges, orbit.degree) + warp[0])
    return moved._replace(edges=edges, values=values)


def _slope(orbit: Orbit, values: np.ndarray) -> np.ndarray:
    return applied(scheme(orbit.degree).slopes, with_left_ends(values)) / orbit.widths[:, None]


def _warp(orbit: Orbit, slope: np.ndarray, change: np.ndarray) -> np.ndarray:
    """[N + 1] at the edges, from u′ and δu′."""
    bend, count = _slope(orbit, slope), len(orbit.widths)
    mass, load, speed = (
        (each * quadrature(orbit)).sum(axis=(0, 2, 3))
        for each in (bend**2, bend * change, slope**2)
    )
    left, stiffness = np.arange(count), 2 * speed.sum() / orbit.widths[:, 0]
    right = np.roll(left, -1)
    entries = np.concatenate([mass + stiffness, mass + stiffness, -stiffness, -stiffness])
    places = np.concatenate([[left, left], [right, right], [left, right], [right, left]], axis=1)
    warp = spsolve(sparse.csc_array((entries, tuple(places))), load + np.roll(load, 1))
    return np.append(warp, warp[0])
