"""Follows one branch of cycles by pseudo-arclength, and tells why it stops."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.cycles.scheme import Orbit
from ddesweep.kernels.host.branches.doubts import unstable
from ddesweep.kernels.host.branches.ends import (
    SLOWING,
    STALLED,
    dying_states,
    heading_of,
    is_homoclinic,
    is_unbounded,
)
from ddesweep.kernels.host.branches.landings import (
    Landing,
    Sheets,
    known_landing,
    reach,
    solve_landing,
)
from ddesweep.kernels.host.branches.lookahead import BESIDE_A_FEATURE, varies_slowly
from ddesweep.kernels.host.branches.predicting import predicted
from ddesweep.kernels.host.cycles.checking import LEAST_LOG, Checked, checked, remeshed
from ddesweep.kernels.host.cycles.newton import Change, Heading, changed, difference
from ddesweep.kernels.host.cycles.origins import Origin
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.status import End

_LONGEST_STEP = 0.3  # in swings
_SHORTEST_STEP = 1e-6  # round the top of a peak a thousandth of the range wide, the radius is 1e-5
_SHORTEST_LOOK = 8e-4  # a ten-thousandth of the range: a jump is narrow on every scale
_LARGEST_TURN = 0.35  # radians in one step
_OVERLAP = (
    1.3  # the look ahead goes this far, since the corrector may go further than the predictor
)
_MAX_STEPS = 1500  # besides those at the parameter's features
_MOST_FAILURES = 8  # of the check, in as many points
_SHRUNK = 0.01  # of the greatest reach: so near, Newton's method finds the point where it is zero
_FROZEN = 1e-10  # of the range in a step: a cycle that still shrinks is going nowhere
_PAST_THE_END = 30 * STALLED
_PATIENCE = 3.0  # the fineness beyond which multipliers are taken to be ill-conditioned
_EASY_CONTRACTION = 0.25  # of Newton's method, which gives up at 0.5
_ROUGHLY = 1e-3  # of the range
_CONTINUOUS = 1e-3  # swings: a cycle that changes more across a feature has jumped


class Trail(NamedTuple):
    """The cycles in order, why they stop, and the point at which they land, if they do."""

    cycles: list[Checked]
    end: End
    landing: Landing | None = None


class Tracer:
    """Follows branches with `wanted` multipliers. No step passes one of the places `features`."""

    def __init__(self, sheets: Sheets, features: np.ndarray, wanted: int) -> None:
        self.sheets, self.line, self.features, self.wanted = sheets, sheets.line, features, wanted

    def trace(self, first: Checked, began: End, origins: Sequence[Origin]) -> Trail:
        """Go onwards from `first`. The branch may end at one of `origins`, whose kind is `began`."""
        cycles, step, failures = [first], 0.2 if began == End.HOPF else 0.03, []
        reaches = {end: [reach(first.solved.orbit, end)] for end in (End.HOPF, End.PERIOD_DOUBLING)}
        while len(cycles) < _MAX_STEPS + 2 * len(self.features):
            here = cycles[-1]
            step = self._clear_step(here, step)
            there, strain, at_edge = self._step(here, step)
            if not strain <= 1 and (across := self._across_feature(here, step)):
                there, strain, at_edge = across, 1.0, False
            if there is None:
                failures.append(len(cycles))
            hardship = np.sqrt(there.solved.contraction / _EASY_CONTRACTION) if there else 0
            step = min(step * np.clip(0.8 / (max(strain, hardship) + 1e-9), 0.3, 2), _LONGEST_STEP)
            if there is None or strain > 1:
                lately = sum(count > len(cycles) - _MOST_FAILURES for count in failures)
                if step < _SHORTEST_STEP or lately > _MOST_FAILURES:
                    is_shown = is_homoclinic(self.sheets, cycles, SLOWING)
                    return Trail(cycles, End.HOMOCLINIC if is_shown else End.UNRESOLVED)
                continue
            if unstable(there) < 0 and is_homoclinic(self.sheets, cycles, SLOWING):
                return Trail(cycles, End.HOMOCLINIC)
            cycles.append(there)
            orbit, sizes = there.solved.orbit, {}
            for end, known in reaches.items():
                known.append(reach(orbit, end))
                sizes[end] = np.max(np.divide(known, np.max(known, axis=0) + 1e-300), axis=1)
            if (
                ending := End.EDGE if at_edge else self._limit(cycles, sizes[End.HOPF][0])
            ) is not None:
                return Trail(cycles, ending)
            for end, (*_, before, now) in sizes.items():
                if not now < before:
                    continue
                landing = known_landing(self.line, cycles, end, origins if end == began else ())
                # A cycle that shrinks as a whole comes no nearer to repeating in half its period.
                if not landing and now < _SHRUNK * (1 if end == End.HOPF else sizes[End.HOPF][-1]):
                    landing = solve_landing(self.sheets, cycles, end, self.wanted)
                if landing:
                    return Trail(cycles, end, landing)
                chord = difference(orbit, here.solved.orbit, self.line)
                if now < _SHRUNK**2 and abs(chord.place) < _FROZEN:
                    return Trail(cycles, End.UNRESOLVED)
                # A step through zero would come out on the same branch, half a period on.
                step = min(
                    step, 0.5 * chord.length(orbit, there.solved.scale) * now / (before - now)
                )
        return Trail(cycles, End.OVERFLOW)

    def _limit(self, cycles: list[Checked], first_size: float) -> End | None:
        """Return the end that `cycles` have come as near to as they need or can, if any."""
        orbit = cycles[-1].solved.orbit
        if is_homoclinic(self.sheets, cycles, STALLED):
            return End.HOMOCLINIC
        if dying_states(cycles).any():
            return End.EXTINCTION
        if np.any(orbit.logs[:, 0] & (orbit.values.min(axis=(1, 2, 3)) < 0.9 * LEAST_LOG)):
            return End.UNDERFLOW
        return End.UNBOUNDED if is_unbounded(cycles[-1], first_size) else None

    def _bounds(self, here: Checked) -> tuple[float, float, float]:
        """Return the places that a step must keep between, and its length up to the one ahead.

        They lie just short of the next features, not counting one that `here` is beside.
        """
        place, pace = self.line.place_in(here.solved.orbit.parameters), heading_of(here).place
        apart = self.features[np.abs(self.features - place) > 1.5 * BESIDE_A_FEATURE]
        low = np.max(apart[apart < place] + BESIDE_A_FEATURE, initial=0.0)
        high = np.min(apart[apart > place] - BESIDE_A_FEATURE, initial=1.0)
        return low, high, ((high if pace > 0 else low) - place) / pace if pace else np.inf

    def _clear_step(self, here: Checked, step: float) -> float:
        """Halve `step` until the equations have no narrow feature along it."""
        tangent, room = heading_of(here), self._bounds(here)[2]
        while min(step, room) > _SHORTEST_LOOK:
            if varies_slowly(self.line, here, tangent.times(min(_OVERLAP * step, room))):
                break
            step = min(step, room) / 2
        return step

    def _step(self, here: Checked, step: float) -> tuple[Checked | None, float, bool]:
        """Return the next cycle, a strain that is at most 1 if it is on the same branch, and whether it is at the edge."""
        line, orbit, tangent = self.line, here.solved.orbit, heading_of(here)
        low, high, room = self._bounds(here)
        bound, is_held = high if tangent.place > 0 else low, room < 1.2 * step
        guess = predicted(here.solved, tangent.times(room if is_held else step), line)
        if is_held:
            guess = guess._replace(parameters=line.parameters(line.value(bound)))
        if not (there := self._corrected(here, guess, is_held)):
            return None, np.inf, False
        found, scale = there.solved.orbit, there.solved.scale
        if not low - 1e-12 <= line.place_in(found.parameters) <= high + 1e-12:
            return there, np.inf, False
        span = difference(found, orbit, line).length(found, scale) + 1e-7
        behind = predicted(there.solved, heading_of(there).times(-span), line)
        misses = (
            difference(found, guess, line).length(found, scale),
            difference(behind, orbit, line).length(behind, scale),
        )
        strain = np.max([2 * np.max(misses) / (span + 1e-5) / _LARGEST_TURN, span / (2 * step)])
        return there, float(np.nan_to_num(strain, nan=np.inf)), is_held and bound in (0, 1)

    def _across_feature(self, here: Checked, step: float) -> Checked | None:
        """Return the cycle just past the feature that `here` is just short of, if it is continuous there.

        At a kink in the parameter the branch has a corner, which no step along a tangent can take.
        A kink's place is listed only roughly, but the `step` shrinks to nothing before it.
        """
        orbit, way = here.solved.orbit, np.sign(here.solved.tangent.place)
        gaps = way * (self.features - self.line.place_in(orbit.parameters))
        is_beside = (gaps > 0) & (gaps <= 1.5 * BESIDE_A_FEATURE)
        if not np.any(is_beside | (np.abs(gaps) < _ROUGHLY) & (step < 4 * _SHORTEST_STEP)):
            return None
        onward = Change(0 * orbit.values, 0.0, 2 * way * BESIDE_A_FEATURE)
        if not (there := self._corrected(here, changed(orbit, onward, self.line), is_held=True)):
            return None
        found, _, scale, *_ = there.solved
        moved = difference(found, orbit, self.line).length(found, scale)
        return there if moved < _CONTINUOUS else None

    def _corrected(self, here: Checked, guess: Orbit, is_held: bool) -> Checked | None:
        system, heading = self.line.system, Heading(self.line, here.solved.orbit, is_held)
        meshed = remeshed(system, guess, here.fineness)
        return meshed and checked(
            system,
            False,
            meshed,
            self.wanted,
            heading,
            here.fineness,
            required=1,
            patience=_PATIENCE,
        )


def survivors(line: Line, cycles: list[Checked], wanted: int) -> Checked | None:
    """A cycle without the populations that die out at the end of `cycles`, just beyond that end."""
    orbit, gone = cycles[-1].solved.orbit, dying_states(cycles)[:, None]
    orbit = orbit._replace(
        values=np.where(gone[:, None, None], 0.0, orbit.values), logs=orbit.logs & ~gone
    )
    onward = Change(0 * orbit.values, 0.0, np.copysign(_PAST_THE_END, heading_of(cycles[-1]).place))
    guess = remeshed(line.system, changed(orbit, onward, line), cycles[-1].fineness)
    heading = Heading(line, orbit, is_held=True)
    return guess and checked(
        line.system, False, guess, wanted, heading, cycles[-1].fineness, required=1
    )
