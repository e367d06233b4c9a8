"""The ends of a branch of cycles that lie at a limit, and so are inferred from the last cycles.

Each needs the trend that defines it, and the parameter must be seen to converge. That it moves
little is not enough: it does so in a canard, and wherever the range is wide.
"""

import numpy as np

from ddesweep.kernels.host.branches.landings import Sheets
from ddesweep.kernels.host.cycles.checking import Checked
from ddesweep.kernels.host.cycles.newton import Change
from ddesweep.kernels.host.cycles.profiles import as_states

STALLED = 1e-6  # of the range for each e-fold of what diverges: the end is about this near
SLOWING = 1e-2  # the same, where the cycles near a saddle can be checked no further
_LONGER = 1.5  # the growth of the period over which a homoclinic trend is measured
# Towards a saddle-node, the pace falls as T⁻² and the least speed in a period as T⁻¹. Towards a
# saddle both fall exponentially. These orders leave room for the part of T that does not grow.
_PACE_ORDER, _SPEED_ORDER = 1.5, 0.5
_LINGERS, _AT_REST = 0.3, 1e-9  # swings a period: the most that it may be, and its rounding
_AT_THE_SADDLE = 0.1  # swings
_VANISHING = 1e-3  # of a population's greatest value on the branch
_FALL = 30  # over this fall of a population, the pace must fall by its cube root at least
_GROWN = 1e12  # times the first cycle


def heading_of(cycle: Checked) -> Change:
    """Return the branch's tangent at `cycle`, with length 1."""
    orbit, _, scale, _, tangent = cycle.solved
    return tangent.times(1 / tangent.length(orbit, scale))


def period_pace(cycle: Checked) -> float:
    """Return the change of place for each e-fold of the period; infinite unless that is growing."""
    tangent = cycle.solved.tangent
    return abs(tangent.place) / tangent.stretch if tangent.stretch > 0 else np.inf


def is_homoclinic(sheets: Sheets, cycles: list[Checked], most_pace: float) -> bool:
    """Test whether `cycles` tend to a loop through a saddle or a saddle-node, at a finite parameter.

    The period must grow while the parameter converges, at no more than `most_pace`. The cycle must
    come ever nearer to rest, and do so beside an equilibrium that is solved for on its own.
    """
    line, last, pace = sheets.line, cycles[-1], period_pace(cycles[-1])
    orbit, periods = last.solved.orbit, np.array([each.solved.orbit.period[0] for each in cycles])
    shorter = np.flatnonzero(periods * _LONGER <= periods[-1])
    if not (pace < most_pace and len(shorter)):
        return False
    recent, growth = cycles[shorter[-1] :], periods[-1] / periods[shorter[-1]]
    places = np.array([line.place_in(each.solved.orbit.parameters) for each in recent])
    # Chords too, since a branch that winds towards a saddle-focus has no pace at each of its folds.
    chords = np.abs(np.diff(places) / np.diff(np.log(periods[shorter[-1] :])))
    earlier = max(np.max(chords), period_pace(recent[0]))
    states = as_states(orbit, orbit.values).reshape(len(orbit.values), -1)
    swings = np.where(orbit.logs, np.ptp(states, axis=1, keepdims=True) / 2, last.solved.scale)
    speeds, before = (_speeds(each, swings) for each in (last, recent[0]))
    if not (
        pace * growth**_PACE_ORDER <= earlier
        and chords[-1] < 10 * most_pace
        and speeds.min() < min(_LINGERS, max(before.min() / growth**_SPEED_ORDER, _AT_REST))
    ):
        return False
    slowest = states[:, [np.argmin(speeds)]]
    # A saddle-node's equilibria exist only past the end, which is half the pace away.
    for beyond in (0.0, np.copysign(2 * pace, last.solved.tangent.place)):
        rest = sheets.equilibrium_near(slowest, float(line.value(places[-1] + beyond)))
        if np.all(np.abs(rest.state - slowest) <= _AT_THE_SADDLE * swings):
            return bool(beyond or sheets.family.counts(rest)[0] > 0)
    return False


def _speeds(cycle: Checked, swings: np.ndarray) -> np.ndarray:
    """Return the fastest state's speed at each node, in `swings` [n, 1] a period."""
    orbit, linear, *_ = cycle.solved
    factors = np.where(orbit.logs[:, None, None], as_states(orbit, orbit.values), 1)
    rates = (linear.motion * factors / orbit.widths[:, None]).reshape(len(swings), -1)
    return np.abs(rates / swings).max(axis=0)


def dying_states(cycles: list[Checked]) -> np.ndarray:
    """Return a mask [n] of the positive states that vanish all round the cycle at a finite parameter."""
    orbits = [cycle.solved.orbit for cycle in cycles]
    peaks = np.array([as_states(each, each.values.max(axis=(1, 2)))[:, 0] for each in orbits])

    def paces(number: int) -> np.ndarray:
        tangent, logs = cycles[number].solved.tangent, orbits[number].logs[:, 0]
        falling = -tangent.values.max(axis=(1, 2, 3)) / np.where(logs, 1, peaks[number])
        return np.where(falling > 0, abs(tangent.place) / falling, np.inf)

    is_positive = orbits[-1].logs[:, 0] | (orbits[-1].values.min(axis=(1, 2, 3)) > 0)
    dying = is_positive & (peaks[-1] < _VANISHING * peaks.max(axis=0)) & (paces(-1) < 10 * STALLED)
    for state in np.flatnonzero(dying):
        larger = np.flatnonzero(peaks[:, state] > _FALL * peaks[-1, state])[-1]
        dying[state] = paces(-1)[state] * _FALL ** (1 / 3) < paces(larger)[state]
    return dying


def is_unbounded(last: Checked, first_size: float) -> bool:
    """Test whether the cycle has grown without bound at a finite parameter.

    `first_size` is that of the branch's first cycle, as a share of the largest one's.
    """
    return bool(first_size < 1 / _GROWN and abs(heading_of(last).place) < STALLED)
