"""Estimates the global error of a simulation, and runs a point again more tightly until it holds up.

Local error control says nothing of the whole run. So each run is compared with one whose every
step is twice as long, which for a method of order five means a tolerance 32 times looser. Their
difference is nearly all the looser run's error, and a small share of it is the tighter run's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import put, take
from ddesweep.kernels.compiled.elementary import EPSILON
from ddesweep.kernels.compiled.integration.types import ORDER, Controls, Phase, Setup
from ddesweep.kernels.host.simulation.comparing import (
    Record,
    Scales,
    path_gaps,
    peak_gaps,
    record_of,
    scales_of,
    statistics_agree,
)
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.host.simulation.outcomes import (
    Results,
    stands_still,
    switching_errors,
    without_answers,
)
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Regime, Status

_RATIOS = (10, 32)  # of two tolerances: the larger, unless the looser would then pass `_LOOSEST`
_LOOSEST, _TIGHTEST = 1e-2, 4 * EPSILON
_MARGIN = 3  # errors follow the tolerance only to about this factor
_FINEST_GOAL = 1e-4  # a run must keep half the digits of its rtol, and never more than these
_PARTED = 0.1  # of a scale, or of a period: beyond this, a gap no longer grows with the error
_PROGRESS = 4  # a gap that a tighter pair of runs has not cut by this factor has stalled
_MOST_STALLS = 2
_VERDICT = ("regime", "period", "peaks_per_period")
_OFFSET = 30  # times its variation: a state so large loses a whole tightening's worth of accuracy
_MANY_PEAKS, _FEWEST_PEAKS = 128, 8  # in which a phase could slip by a whole turn; in a motion
_STRETCHING = 1  # exponent × the window's length: more than a zero exponent shows
_USUAL_SLIP = 0.1  # times rtol: about what a free oscillation's phase errs by in each turn

# Runs some points with steps that many times as long, given the record of their last run.
Rerun = Callable[[np.ndarray, float, Record], Flight]
Report = Callable[[Flight], Results]


class _Run(NamedTuple):
    """A run of the points that are still in doubt."""

    record: Record
    regime: np.ndarray
    period: np.ndarray


class _Progress(NamedTuple):
    """What earlier pairs of runs have shown of those points."""

    points: np.ndarray
    gaps: np.ndarray  # [n, points]: between the latest pair; infinite before the first
    stalls: np.ndarray


def check_results(
    setup: Setup, controls: Controls, ended: Flight, results: Results, rerun: Rerun, report: Report
) -> None:
    """Fill in `error` for the run that has `ended`, and replace the `results` that do not hold up.

    A point gets those of a tighter run that does hold up, or else a reason.
    """
    is_finished = ended.lanes.motion.phase == Phase.FINISHED
    points = np.flatnonzero((results["status"] == Status.OK) & is_finished)
    if not len(points):
        return
    parameters, ended = ended.inputs.parameters, take(ended, points)
    record = record_of(setup, controls, ended)
    fine = _Run(record, results["regime"][points], results["period"][points])
    ratio, rtol = float(np.clip(_LOOSEST / controls.rtol, *_RATIOS)), float(controls.rtol)
    looser = rerun(points, ratio ** (1 / ORDER), record)
    scales = scales_of(setup, controls, parameters[:, points], record, rtol)
    coarse = _with_regimes(setup, controls, scales, looser, fine, report)
    past = _Progress(points, np.full(record.final.shape, np.inf), np.zeros(len(points), int))
    earlier = take({name: results[name] for name in _VERDICT}, points)
    while True:
        error, holds, past = _judge(setup, controls, scales, coarse, fine, past, ratio, rtol)
        results["error"][past.points] = np.maximum(error, _rounding(setup, ended, scales))
        # A tighter run asks more of a cycle or a torus before it names one. Where it agrees, the name stands.
        is_named = np.isin(earlier["regime"], (Regime.PERIODIC, Regime.QUASI_PERIODIC))
        stands = holds & is_named & (fine.regime == Regime.UNDECIDED)
        put({name: results[name] for name in _VERDICT}, past.points[stands], take(earlier, stands))
        ratio = _RATIOS[1]
        is_hopeless = ~holds & (_is_last(rtol) | (past.stalls >= _MOST_STALLS))
        without_answers(results, past.points[is_hopeless], Reason.RUNS_DISAGREE)
        is_held = ~holds & _was_absorbed(scales, coarse, fine)
        without_answers(results, past.points[is_held], Reason.HELD_BY_ROUNDING)
        coarse, past = take((fine, past), ~holds & ~is_hopeless & ~is_held)
        if not len(past.points):
            return
        rtol /= ratio
        ended = rerun(past.points, (rtol / controls.rtol) ** (1 / ORDER), coarse.record)
        found, earlier = (
            report(ended),
            take({name: results[name] for name in _VERDICT}, past.points),
        )
        put(results, past.points, found)
        is_good = (found["status"] == Status.OK) & (ended.lanes.motion.phase == Phase.FINISHED)
        without_answers(results, past.points[~is_good], Reason.TIGHTER_RUN_FAILED)
        if not is_good.any():
            return
        ended, found, earlier, coarse, past = take((ended, found, earlier, coarse, past), is_good)
        fine = _Run(record_of(setup, controls, ended), found["regime"], found["period"])
        scales = scales_of(setup, controls, parameters[:, past.points], fine.record, rtol)


def _with_regimes(
    setup: Setup, controls: Controls, scales: Scales, looser: Flight, fine: _Run, report: Report
) -> _Run:
    """The `looser` run. Naming a regime is dear, and is left out where both runs have plainly kept together."""
    record = record_of(setup, controls, looser)
    record.final[:, looser.lanes.motion.phase != Phase.FINISHED] = np.nan
    run = _Run(record, *(np.full(len(fine.regime), each) for each in (Regime.UNDECIDED, np.nan)))
    gaps = path_gaps(controls, scales, record, fine.record)
    is_close = np.all(gaps <= _goal(controls) * scales.window, axis=0)
    could_slip = (fine.regime == Regime.PERIODIC) & (fine.record.peak_count >= _MANY_PEAKS)
    if len(lanes := np.flatnonzero(could_slip | ~is_close)):
        found = report(take(looser, lanes))
        run.regime[lanes], run.period[lanes] = found["regime"], found["period"]
    return run


def _goal(controls: Controls) -> float:
    """The largest error that a reported value may have, as a share of its scale."""
    return max(float(np.sqrt(controls.rtol)), _FINEST_GOAL)


def _is_last(rtol: float) -> bool:
    """Whether rounding leaves no room for a tighter run."""
    return bool(rtol / _RATIOS[1] < _TIGHTEST)


def _judge(
    setup: Setup,
    controls: Controls,
    scales: Scales,
    coarse: _Run,
    fine: _Run,
    past: _Progress,
    ratio: float,
    rtol: float,
) -> tuple[np.ndarray, np.ndarray, _Progress]:
    """Compare two runs whose tolerances are in that `ratio`. The finer one's is `rtol`.

    Returns:
        The estimated error [points] of the finer one's final state, whether that run holds up, and
        the progress with this pair included.
    """
    goal, gain, seen = _goal(controls), ratio / _MARGIN, setup.observed
    gaps = path_gaps(controls, scales, coarse.record, fine.record)
    gap = (gaps / scales.window).max(axis=0)
    final_gap = (np.abs(coarse.record.final - fine.record.final) / scales.window).max(axis=0)
    period_gap = np.abs(coarse.period / fine.period - 1)
    slip = np.nan_to_num(period_gap * controls.t_end / fine.period)  # in turns
    # Where the peaks are far further apart than all else, they are only flat and ill timed.
    parting, lanes = np.zeros(len(gap)), np.flatnonzero(gap > goal / _RATIOS[1])
    apart = peak_gaps(seen, *take((coarse.record, fine.record), lanes)) / scales.window[seen, lanes]
    parting[lanes] = np.minimum(_RATIOS[1] * gap[lanes], apart)
    parting = np.maximum(np.maximum(parting, final_gap), slip * (slip > _PARTED)).clip(max=1)

    # From the third run on, the rate of convergence is seen and need not be assumed.
    progress = np.nan_to_num((past.gaps / scales.window).max(axis=0) / gap, nan=np.inf)
    trusted = np.clip(progress / _MARGIN, 1, gain)
    # The square takes over from the linear estimate where the runs part, and reaches 1 as they forget each other.
    error = np.maximum(final_gap / trusted, parting**2)
    # The phase's error can change sign with the step, and then both runs may err alike.
    turns = fine.record.peak_count * controls.t_end / (controls.t_end - controls.transient)
    turns *= setup.system.is_autonomous & (fine.regime != Regime.EQUILIBRIUM)
    error = np.maximum(error, np.minimum(_MARGIN * final_gap, _USUAL_SLIP * rtol * turns))
    is_same = (coarse.regime == fine.regime) | (coarse.regime * fine.regime == Regime.UNDECIDED)
    is_same &= ~(period_gap > gain * goal)
    converged = (np.maximum(error, gap / trusted) <= goal) & is_same
    converged &= _exponents_agree(coarse.record, fine.record, gain * goal, 0.0)

    # A slip that the periods account for goes with the tolerance, even while the gap does not show it.
    is_explained = _PROGRESS * np.pi * slip > np.minimum(gap, 1)
    # So do the errors of a state that is far larger than its variation, since they are relative to its size.
    offset = np.where(scales.is_running, 0.0, np.abs(fine.record.mean) / scales.window).max(axis=0)
    is_explained |= (offset > _OFFSET) & (ratio * rtol * offset * np.maximum(turns, 1) > _PARTED**2)
    is_stalled = (progress < _PROGRESS) & ~is_explained
    is_chaotic = _is_chaotic(fine, scales, parting) & ~is_explained
    is_moving = (fine.record.peak_count >= _FEWEST_PEAKS) | scales.is_running.any(axis=0)
    # Chaos in the transient leaves a cycle's phase as undetermined as chaos in the window would.
    is_sensitive = is_chaotic | ((is_stalled | _is_last(rtol)) & is_moving)
    typical = is_sensitive & is_same & np.isfinite(gap)
    if len(lanes := np.flatnonzero(typical)):
        own, theirs, ours = take((scales, coarse.record, fine.record), lanes)
        typical[lanes] = statistics_agree(own, theirs, ours, gain * goal)
        typical[lanes] &= _exponents_agree(theirs, ours, gain * goal, 1.0)
    error = np.where(is_sensitive & ~converged, np.maximum(final_gap, parting), error)
    return error, converged | typical, past._replace(gaps=gaps, stalls=past.stalls + is_stalled)


def _is_chaotic(run: _Run, scales: Scales, parting: np.ndarray) -> np.ndarray:
    """[points]: whether errors grow exponentially from the window's start on, so that no tolerance would hold the path.

    With no exponent, the sign is an oscillation that never repeats and that two runs do not share.
    """
    stretch, is_open = run.record.stretch, run.regime == Regime.UNDECIDED
    leading = stretch[:, 0] if stretch.shape[1] else np.full((3, len(parting)), np.nan)
    has_parted = np.isnan(leading[0]) & (parting > _PARTED) & ~scales.is_running.any(axis=0)
    stretches = np.all(leading[:2] > _STRETCHING, axis=0) & (parting > _PARTED**2)
    oscillates = is_open & (run.record.peak_count >= _FEWEST_PEAKS)
    return (run.regime == Regime.CHAOTIC) | (oscillates & (stretches | has_parted))


def _was_absorbed(scales: Scales, coarse: _Run, fine: _Run) -> np.ndarray:
    """[points]: whether the finer run has stopped dead where nothing attracts it, while the coarser one went on.

    Still tighter runs would stop there too, and agree with it.
    """
    swings = (coarse.record.high - coarse.record.low)[-1] > _PARTED * scales.window
    has_stopped = stands_still(fine.record.low, fine.record.high) & swings
    return has_stopped.any(axis=0) & (fine.regime == Regime.UNDECIDED)


def _exponents_agree(coarse: Record, fine: Record, bias: float, chance: float) -> np.ndarray:
    """[points]: whether the exponents that the `fine` run reports are the `coarse` one's too.

    A finite window leaves each about as uncertain as its two halves differ. With a `chance` of 1 the
    runs took different paths, on which the stretching adds up as a random walk does.
    """
    ours, theirs = fine.stretch, coarse.stretch
    halves = sum(np.abs(each[1] - each[2]) for each in (ours, theirs))
    walk = _MARGIN * np.sqrt(np.abs(ours[0]) + fine.peak_count)
    slack = _STRETCHING + _MARGIN * bias * np.abs(ours[0]) + halves + chance * walk
    return np.all(np.isnan(ours[0]) | (np.abs(ours[0] - theirs[0]) <= slack), axis=0)


def _rounding(setup: Setup, ended: Flight, scales: Scales) -> np.ndarray:
    """[points]: the error that rounding leaves, which both runs may share."""
    motion = ended.lanes.motion
    errors = EPSILON * np.sqrt(motion.attempts) * np.abs(motion.state[0])
    return np.asarray((errors / scales.window).max(axis=0) + switching_errors(setup, ended))
