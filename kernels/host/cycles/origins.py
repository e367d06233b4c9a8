"""Where cycles begin: at Hopf points, and at the doublings of other cycles."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.cycles.scheme import COARSE, Orbit, node_phases
from ddesweep.kernels.compiled.linear import solve
from ddesweep.kernels.host.cycles.checking import Checked, checked, remeshed
from ddesweep.kernels.host.cycles.newton import Corrector, Heading, as_vector, solved
from ddesweep.kernels.host.cycles.profiles import asymmetry, constant_orbit, repeated
from ddesweep.kernels.host.line import Line
from ddesweep.kernels.host.linearising import linearise
from ddesweep.kernels.host.switching.family import Family, Sample
from ddesweep.kernels.host.switching.modes import characteristic, mode_near
from ddesweep.kernels.host.switching.normal_form import describe
from ddesweep.kernels.model.system import System

_FIRST_DETUNING = 1e-3  # of the root by the cubic term, as a share of its frequency or its travel
_FIRST_BENDING = 0.03  # of the matrices, across the first cycle
_AMPLITUDES = 2.0 ** np.arange(-100, 101)
_UNBALANCED = 1e-3
_FIRST_ASYMMETRY = 0.02
_RETRIES = (1, 0.2, 3, 0.03, 0.003)  # times the first size


class Origin(NamedTuple):
    """An orbit at a bifurcation, and the change in its values that leads onto the new branch."""

    orbit: Orbit
    offset: np.ndarray


class Hopf(NamedTuple):
    """A Hopf point. It has no `origin` if the equations are linear, so that every amplitude would do."""

    origin: Origin | None
    lane: int
    side: (
        float  # the sign of the free parameter's change towards the cycles; NaN if that is unknown
    )


def hopf_points(family: Family, sample: Sample, omega: np.ndarray) -> list[Hopf]:
    """From the crossings at `sample`, with the frequencies `omega`."""
    if not len(omega):
        return []
    crossing, mode = describe(family, sample, omega), mode_near(family, sample, 1j * omega)
    rate = np.minimum(omega, np.abs(crossing.gradient[0].real) * np.diff(family.ranges[0]))
    cubic = np.sqrt(_FIRST_DETUNING * rate / np.abs(crossing.c1))
    edges, found = np.linspace(0, 1, 5)[:, None], []
    wave = np.exp(2j * np.pi * node_phases(edges, COARSE))
    for i, side in enumerate(-np.sign(crossing.c1.real * crossing.gradient[0].real)):
        point, (right, left) = take(sample, [i]), take((mode.right, mode.left), [i])
        if crossing.multiplicity[i] > 1:
            right = _travelling(point, omega[[i]], right)
        right = _without_noise(point, omega[[i]], right)
        amplitude = np.fmin(cubic[i], _bending_amplitude(family.system, point, right, left))
        orbit = constant_orbit(point.state, 2 * np.pi / omega[[i]], point.parameters, edges, COARSE)
        origin = Origin(orbit, 2 * amplitude * (right[:, None, None] * wave).real)
        found.append(Hopf(origin if amplitude < np.inf else None, int(point.lanes[0]), side))
    return found


def _travelling(point: Sample, omega: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of the null vectors of a repeated root, one whose squares cancel, as a wave's do round a ring.

    Most other vectors lead to no cycle. `right` stays if it is the only one.
    """
    delta = characteristic(point, 1j * omega * (1 + 1e-9))
    other = solve(delta, solve(delta, np.random.default_rng(0).normal(size=right.shape) + 0j))
    other /= np.linalg.norm(other)
    other -= right * np.vdot(right, other)
    shares = np.roots(
        np.nan_to_num([np.sum(each) for each in (other**2, 2 * right * other, right**2)])
    )
    if not len(shares) or not np.linalg.norm(other) > 1e-5:
        return right
    wave = right + shares[0] * other
    return wave / np.linalg.norm(wave)


def _without_noise(point: Sample, omega: np.ndarray, right: np.ndarray) -> np.ndarray:
    """With zeros for the states that the mode does not reach. Their equations do not balance."""
    residual = np.abs(characteristic(point, 1j * omega)[..., 0] @ right)
    terms = np.abs(point.matrices).sum(axis=0)[..., 0] @ np.abs(right) + omega * np.abs(right)
    return np.where(residual > _UNBALANCED * terms, 0, right)


def _bending_amplitude(system: System, point: Sample, right: np.ndarray, left: np.ndarray) -> float:
    """At which the matrices, as the critical mode feels them, have changed by `_FIRST_BENDING`."""
    weights = (np.abs(left) * np.abs(right).T)[..., None]
    shifts = np.hstack([way * _AMPLITUDES for way in (right.real, right.imag, -right.real)])
    matrices = linearise(system)(
        point.state + 2 * shifts, point.parameters + 0 * shifts[0]
    ).matrices
    change = (np.abs(matrices - point.matrices) * weights).sum(axis=(0, 1, 2)).reshape(3, -1)
    bent = ~(change.max(axis=0) < _FIRST_BENDING * (np.abs(point.matrices) * weights).sum())
    return _AMPLITUDES[np.argmax(bent)] if bent.any() else np.inf


def doubling_origin(system: System, orbit: Orbit) -> Origin:
    """Twice round an orbit with a multiplier of −1, the equations have a null vector: its eigenfunction."""
    twice = repeated(orbit)
    corrector = Corrector(system, False, twice, None)
    factors, moves = corrector.factored(free=False), corrector.moves
    corrector.moves = np.ones_like(moves)  # the eigenfunction may stir a state that rests at zero
    values = np.random.default_rng(0).normal(size=twice.values.shape) * corrector.unit
    for _ in range(2):
        odd = as_vector(asymmetry(twice._replace(values=values)) / corrector.unit)
        values = corrector.as_change(factors.solve(np.append(odd, [0, 0]))).values
        values /= np.abs(values / corrector.unit).max()
    is_stirred = np.abs(values / corrector.unit).max(axis=(1, 2), keepdims=True) > _UNBALANCED
    return Origin(twice, _FIRST_ASYMMETRY * values * (moves | is_stirred))


def first_cycle(line: Line, origin: Origin, wanted: int) -> Checked | None:
    """A cycle on the new branch, near its origin and inside the line's range."""
    heading = Heading(line, origin.orbit)
    for factor in _RETRIES:
        guess = origin.orbit._replace(values=origin.orbit.values + factor * origin.offset)
        meshed = remeshed(line.system, guess)
        # Damped steps are cut to a share of the swings, which hardly moves a state that has none.
        rough = meshed and (
            solved(line.system, False, meshed, heading, from_afar=True)
            or solved(line.system, False, meshed, heading)
        )
        if not rough or abs(np.log(rough.orbit.period / guess.period)) > 0.05:
            continue
        place = line.place_in(rough.orbit.parameters)
        is_near = abs(place - line.place_in(guess.parameters)) < 0.01 and 0 <= place <= 1
        if is_near and (
            found := checked(line.system, False, rough.orbit, wanted, heading, required=1)
        ):
            return found
    return None
