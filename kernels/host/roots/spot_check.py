"""Recomputes what the fast root finders have said of a few points, in NumPy and LAPACK.

Those finders expand the determinant, prove tiles of points at once, scan whole rows, and run as
machine code from our own compiler. This check uses none of that. It differentiates the model by
complex steps, factorises Δ(λ) densely in double precision, and counts the roots along a line.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.devices import plainly
from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.equilibria import is_linear
from ddesweep.kernels.compiled.roots.types import Linearisation, axis_line
from ddesweep.kernels.errors import SpotCheckError
from ddesweep.kernels.host.at_rest import at_rest, points_of
from ddesweep.kernels.host.equilibria.newton import residual_at
from ddesweep.kernels.host.linearising import linearise
from ddesweep.kernels.host.roots.lapack import inverted, log_derivative
from ddesweep.kernels.host.roots.survey import survey
from ddesweep.kernels.model.system import System
from ddesweep.kernels.status import INFINITELY_MANY, Status

# An equilibrium's terms cancel to rounding. This share of their size leaves room for other rounding.
_RESIDUAL = 1e-11
# A root is promised to 1e-9 of its scale, and a point of a curve to about 1e-8.
_ROOT_ERROR = 1e-7
# Where rounding can change det Δ by this share, the point is as good a root as any.
_NEARLY_SINGULAR = 1e-4
# Rounding scatters m equal roots by 1e-16^(1/m) of their scale, so these radii hold up to eight.
_CIRCLES = np.outer([1e-5, 1e-3, 3e-2], np.exp(2j * np.pi * np.arange(16) / 16))[..., None]
# The counts keep this share of the slow scale away from a root, since a nearer line takes more samples.
_CLEARANCE = 1e-2
_SAMPLES = 4000  # for one count. One that needs more gives no verdict


class Claims(NamedTuple):
    """What a fast path has said of some points. Every array ends in [points]."""

    parameters: np.ndarray
    state: np.ndarray  # the equilibrium
    roots: np.ndarray  # [roots, points], padded with NaN
    n_unstable: np.ndarray  # without any root on the imaginary axis
    abscissa: np.ndarray  # no root lies right of this; NaN if that was not said


@np.errstate(all="ignore")  # a lane without an answer is NaN
def spot_check_roots(system: System, claims: Claims) -> None:
    """Raise `SpotCheckError` if the plain method contradicts any of the `claims`."""
    if _find_contradiction(_differentiated_in_numpy(system), claims):
        # Complex steps lose digits in a saturated quotient, so JAX's derivatives have the last word.
        with plainly():
            if contradiction := _find_contradiction(system, claims):
                raise SpotCheckError(contradiction)


@lru_cache(maxsize=64)
def _differentiated_in_numpy(system: System) -> System:
    return system.for_few_calls()


def _find_contradiction(system: System, claims: Claims) -> str:
    """Say which of the claims is false, or return no text if all hold."""
    # The linearisation of a linear model exists even where its equilibrium does not.
    exists = np.isfinite(claims.state).all(axis=0)
    if not exists.all() and not is_linear(system):
        return "an equilibrium is not finite"
    state = np.where(exists, claims.state, 0.0)
    residual = residual_at(system, state, claims.parameters)
    magnitude = linearise(system)(state, claims.parameters).magnitude
    if not np.all((np.abs(residual) <= _RESIDUAL * magnitude) | ~exists):
        return "an equilibrium does not solve the equations"
    rest = at_rest(system, state, claims.parameters)
    if np.any(rest.status != Status.OK):
        return "the equations have no derivative at an equilibrium"
    lanes = np.flatnonzero(claims.n_unstable != INFINITELY_MANY)
    if not len(lanes):
        return ""
    linear, claims = points_of(system, rest).linearisation(lanes), take(claims, lanes)
    if not _are_roots(linear, claims.roots):
        return "a root does not solve the characteristic equation"
    return _contradicted_count(linear, claims)


def _are_roots(linear: Linearisation, roots: np.ndarray) -> bool:
    """Whether Newton's method on det Δ stays at each of the `roots` [roots, points] that is not NaN."""
    listed = np.isfinite(roots)
    if not listed.any():
        return True
    linear, roots = take(linear, np.nonzero(listed)[1]), roots[listed]
    at = inverted(linear, roots)
    step = 1 / np.abs(np.einsum("...ii", at.slope))
    stays = step <= _ROOT_ERROR * np.maximum(np.abs(roots), linear.slow)
    doubtful = np.flatnonzero(~(stays | at.singular | (at.noise > _NEARLY_SINGULAR)))
    return not len(doubtful) or bool(_centre_clusters(*take((linear, roots), doubtful)).all())


def _centre_clusters(linear: Linearisation, points: np.ndarray) -> np.ndarray:
    """Whether each of the `points` is the mean of the roots in a small circle round it.

    Roots that all but coincide are reported as their mean, where Newton's step says nothing. The
    argument principle gives their number and their sum.
    """
    scale = np.maximum(np.abs(points), linear.slow)
    offsets = _CIRCLES * scale  # [circles, nodes, points]
    terms = offsets * log_derivative(linear, points + offsets)
    number, total = terms.mean(axis=1).real, (offsets * terms).mean(axis=1)
    return np.any((number > 0.5) & (np.abs(total) <= _ROOT_ERROR * scale * number), axis=0)


def _contradicted_count(linear: Linearisation, claims: Claims) -> str:
    """Count the roots just right of the axis and of the abscissa, and say if either belies the claims."""
    lanes, bounded = np.arange(len(linear.slow)), np.flatnonzero(np.isfinite(claims.abscissa))
    beyond = claims.abscissa + _CLEARANCE * np.maximum(linear.slow, np.abs(claims.abscissa))
    # Where nothing lies right of a negative abscissa, a count at the axis would add nothing.
    at_axis = lanes[~(beyond < 0) | (claims.n_unstable != 0)]
    lines = np.append(axis_line(linear, _CLEARANCE)[at_axis], beyond[bounded])
    counts = survey(take(linear, np.append(at_axis, bounded)), lines, _SAMPLES, 0).roots
    fewest, further_right = np.split(counts, [len(at_axis)])
    if np.any(further_right > 0):
        return "a root lies right of the one that was taken for the rightmost"
    claimed = claims.n_unstable[at_axis]
    if np.any(fewest > claimed):
        return "there are more unstable roots than were counted"
    # The roots that this count lacks may lie between its line and the axis.
    if len(short := at_axis[(fewest >= 0) & (fewest < claimed)]):
        linear = take(linear, short)
        most = survey(linear, axis_line(linear, -_CLEARANCE), _SAMPLES, 0).roots
        is_whole = True if linear.edge is None else linear.edge <= -_CLEARANCE * linear.slow
        if np.any((most >= 0) & (most < claims.n_unstable[short]) & is_whole):
            return "there are fewer unstable roots than were counted"
    return ""
