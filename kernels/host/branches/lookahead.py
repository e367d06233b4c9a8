"""Limits a step of continuation, so that it cannot pass over a narrow feature of the model.

A multiplier can leave the unit circle and return within one step, and show nothing at either end.
But it moves only as the equations' coefficients do, and those can be read all along the step
without solving anything.
"""

import numpy as np
from numpy.polynomial import chebyshev

from ddesweep.kernels.compiled.cycles.equations import Instants, input_states
from ddesweep.kernels.host.cycles.checking import Checked
from ddesweep.kernels.host.cycles.linearising import field_at, instants
from ddesweep.kernels.host.cycles.newton import Change, changed
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.host.switching.family import Family
from ddesweep.kernels.host.switching.landmarks import features_along

# In place. A tangent comes from a difference over 1e-7, which must not straddle a kink.
BESIDE_A_FEATURE = 3e-7
_CELLS = 32  # of the grid that the search for features starts from
_FEWEST_SHARES = 64  # of a step
_SHARES_IN_THE_RANGE = 4000  # four in a peak that is a thousandth of the range wide
_PHASES = np.arange(1, 25) * (5**0.5 - 1) / 2 % 1  # in step with no symmetry of a cycle
_MOST_ENTRIES = 2**22  # of the Jacobians in one look, unless that leaves under three phases
_DEGREE = 5  # a polynomial of this degree has no peak that a step's neighbours do not show
# The misfit that a coefficient may have, as a share of its size. It is less where a multiplier is
# near the unit circle, since a coefficient of size c moves ln|μ| by about c times the period.
_MISFIT_A_MARGIN, _MISFITS = 0.02, (1e-4, 3e-3)
_NOISE = 1e-6  # in swings a period: a smaller coefficient may be all rounding
# A moving spike or kink is narrow too, but only for the few phases that it passes.
_MOST_PHASES = 2 / 3


def feature_places(family: Family, line: Line) -> np.ndarray | None:
    """Return the places inside the range at which the model's text has a feature of the parameter.

    These are tables' rows, switches, and samples of narrow peaks, in ascending order. The result
    is None if they are too many to list.
    """
    grid = line.value(np.linspace(0, 1, _CELLS + 1))[:, None]
    found = features_along(family, family.lanes, grid, with_states=False)
    places = line.place(found.place)
    places = places[np.abs(places - 0.5) < 0.5 - 2 * BESIDE_A_FEATURE]
    is_apart = np.diff(places, prepend=-1.0) > 3 * BESIDE_A_FEATURE
    return places[is_apart] if found.is_complete[0] else None


def varies_slowly(line: Line, cycle: Checked, change: Change) -> bool:
    """Test whether the rates, their Jacobian and the delays have no narrow feature along `change`.

    They are sampled at some phases of the predicted cycles, and compared with polynomials in the
    share of the step.
    """
    system, (orbit, _, scale, *_) = line.system, cycle.solved
    count = max(_FEWEST_SHARES, int(_SHARES_IN_THE_RANGE * abs(change.place)))
    shares, states = (np.arange(count) + 0.5) / count, input_states(system)
    phases = _PHASES[: max(3, _MOST_ENTRIES // (count * len(scale) * len(states))), None]
    first, last = (instants(system, at, phases) for at in (orbit, changed(orbit, change, line)))
    inputs = first.inputs[..., None] + (last.inputs - first.inputs)[..., None] * shares
    parameters = line.parameters(
        line.value(line.place_in(orbit.parameters) + change.place * shares)
    )
    rates, jacobian = field_at(
        system,
        Instants(
            inputs.reshape(len(inputs), -1),
            np.zeros(inputs[0].size),
            np.repeat(first.logs, count, axis=1),
            np.tile(parameters, len(phases)),
        ),
    )
    units, lags = scale / orbit.period, system.delay_values(np, parameters) / orbit.period
    rows = (rates / units, jacobian * scale[states] / units[:, None], np.tile(lags, len(phases)))
    signals = np.vstack([each.reshape(-1, len(phases), count) for each in rows])
    signals = signals[np.isfinite(signals).all(axis=(1, 2)) & signals.any(axis=(1, 2))]
    basis = np.linalg.qr(chebyshev.chebvander(2 * shares - 1, _DEGREE))[0]
    sizes = np.maximum(np.abs(signals).max(axis=(1, 2), keepdims=True), _NOISE)
    misfits = (np.abs(signals - signals @ basis @ basis.T) / sizes).max(axis=0, initial=0.0)
    margin = np.abs(np.log(np.abs(cycle.multipliers.values))).min()
    allowed = np.clip(_MISFIT_A_MARGIN * margin, *_MISFITS)
    return bool(np.mean(misfits <= allowed, axis=0).min() >= _MOST_PHASES)
