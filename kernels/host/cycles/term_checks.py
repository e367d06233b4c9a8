"""What must hold along an orbit for its neutral, varying and distributed terms."""

import numpy as np

from ddesweep.kernels.compiled.cycles.delayed_terms import lags_at, lags_at_nodes
from ddesweep.kernels.compiled.cycles.equations import Linear
from ddesweep.kernels.compiled.cycles.scheme import COARSE, FINE, Orbit, node_phases
from ddesweep.kernels.host.cycles.linearising import gauged_rates, instants
from ddesweep.kernels.host.cycles.profiles import quadrature, sizes
from ddesweep.kernels.host.roots.essential import essential_abscissa
from ddesweep.kernels.model.integrals import require_fine_rule
from ddesweep.kernels.model.system import System

# Of a state's swing, in a period, by the degree. A profile's own error shows as the rule's too.
_RULE_TOLERANCES = {COARSE: 1e-5, FINE: 2e-8}
_ROUNDING = 1e-13
_VANISHED = 1e-7  # of a delay's greatest value: this far under zero it is still zero


def reads_the_future(system: System, orbit: Orbit) -> bool:
    """For one lane: whether a varying delay is negative, or not a number, at some node of the orbit."""
    if not system.has_varying_delays:
        return False
    lags = lags_at_nodes(system, orbit)
    return not np.all(lags.min(axis=(1, 2)) >= -_VANISHED * lags.max(axis=(1, 2)))


def terms_hold(system: System, orbit: Orbit, linear: Linear, scale: np.ndarray) -> bool:
    """For one lane: whether no delay is negative, and a rule with twice the nodes gives the same rates."""
    if reads_the_future(system, orbit):
        return False
    if not system.integrals:
        return True
    phases = node_phases(orbit.edges, orbit.degree).reshape(-1, 1)
    own, finer = (
        gauged_rates(each)(instants(each, orbit, phases))[0] for each in (system, system.finer)
    )
    gaps = np.abs(own - finer) @ quadrature(orbit).reshape(-1, 1) * orbit.period
    gain = np.abs(linear.jacobian).sum(axis=(1, 2)).max(axis=1)
    failed = ~(gaps <= _RULE_TOLERANCES[orbit.degree] * scale + _ROUNDING * gain * sizes(orbit))
    require_fine_rule(system.nodes, failed.any(axis=0))
    return not failed.any()


def essential_radius(system: System, orbit: Orbit, linear: Linear) -> float:
    """For one lane: about the circle on which a neutral equation's multipliers gather.

    It comes from the mean over the period of the essential abscissa, with the coefficients frozen.
    """
    size, phases = len(orbit.values), node_phases(orbit.edges, orbit.degree)
    reads = np.flatnonzero(system.slope_reads)
    gains = linear.jacobian[:, size + reads] / (orbit.widths * orbit.period)[:, None]
    (delay, state), lags = system.reads[reads].T, lags_at(system, orbit, phases)[reads] + 0 * phases
    _, first, slot = np.unique(delay, return_index=True, return_inverse=True)
    neutral = np.zeros((len(first), size, size, phases.size))
    neutral[slot, :, state] = gains.swapaxes(0, 1).reshape(len(reads), size, -1)
    growth = essential_abscissa(neutral, lags[first].reshape(len(first), -1))
    return float(np.exp(np.maximum(growth, -50.0) @ quadrature(orbit).ravel()))
