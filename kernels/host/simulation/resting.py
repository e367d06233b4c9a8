"""Whether a solution that has gone quiet is at an equilibrium, and at one that holds it."""

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.roots.types import AXIS_BAND
from ddesweep.kernels.errors import CoarseRuleError
from ddesweep.kernels.host.at_rest import AtRest, points_of, unsummed
from ddesweep.kernels.host.equilibria.anchor import is_regular
from ddesweep.kernels.host.equilibria.newton import corrected
from ddesweep.kernels.host.linearising import linearise
from ddesweep.kernels.host.roots.grid import unstable_counts
from ddesweep.kernels.model.system import System
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Status

# Beyond these, counting the roots would take far longer than the simulation did.
_MOST_STATES, _MOST_DELAYS = 64, 256


def has_few_roots(system: System) -> bool:
    """Whether its roots can be counted in the time of a simulation."""
    return len(system.states) <= _MOST_STATES and len(system.delays) <= _MOST_DELAYS


def holds(
    system: System,
    parameters: np.ndarray,
    final: np.ndarray,
    reach: np.ndarray,
    absent: np.ndarray,
    t_end: float,
) -> np.ndarray:
    """[points]: whether an equilibrium with no unstable root is within `reach` of `final` [n, points].

    States that are `absent` [n, points] have been zero all along, and cannot invade.
    """
    if not has_few_roots(system):
        return np.zeros(final.shape[1], bool)
    system = system.for_few_calls()
    state, near, _ = corrected(system, final, parameters)
    found = near.solved & np.all(np.abs(state - final) <= reach, axis=0)
    # On a line of equilibria Newton's method may slide away, and `final` must do.
    lost = np.flatnonzero(~found)
    usable = found.copy()
    usable[lost] = ~is_regular(system, final[:, lost], parameters[:, lost])
    state = np.where(found, state, final)
    # Just off such a line, its root at zero is just off zero.
    line, stable = np.where(found, np.nan, 0.01 / t_end), np.zeros(len(found), bool)
    lanes = np.flatnonzero(usable)
    stable[lanes] = _holds_at(system, *take((state, parameters, absent, line), lanes))
    return stable


def _holds_at(
    system: System, state: np.ndarray, parameters: np.ndarray, absent: np.ndarray, line: np.ndarray
) -> np.ndarray:
    _, _, matrices, neutral = linearise(system)(state, parameters)
    rest = without_absent(AtRest(parameters, state, matrices, neutral, 0 * line), absent)
    sound = np.isfinite(rest.matrices).all(axis=(0, 1, 2))
    try:
        status = np.where(sound, Status.OK, Reason.SINGULAR_EQUILIBRIUM)
        return is_stable(system, rest._replace(status=status), line)
    except CoarseRuleError:
        return _holds_at(system.finer, state, parameters, absent, line)


def without_absent(rest: AtRest, absent: np.ndarray) -> AtRest:
    """With no part for the states that are `absent` [n, points]."""
    idle = absent | absent[:, None]
    neutral = None if rest.neutral is None else np.where(idle, 0.0, rest.neutral)
    return rest._replace(matrices=np.where(idle, 0.0, rest.matrices), neutral=neutral)


def is_stable(system: System, rest: AtRest, line: np.ndarray) -> np.ndarray:
    """[points]: whether no root is right of `line`, or of the axis where that is NaN."""
    lanes = np.flatnonzero((rest.status == Status.OK) & ~unsummed(system, rest))
    points, stable = points_of(system, rest), np.zeros(len(line), bool)
    band = np.nan_to_num(line[lanes] / points.slow(lanes), nan=AXIS_BAND)
    stable[lanes] = unstable_counts(points, lanes, False, band) == 0
    return stable
