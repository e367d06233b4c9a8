"""How long each leg is, and at what tolerance it is run."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.loops import select
from ddesweep.kernels.compiled.integration.types import LARGEST_BOUND, Controls, Section, Setup
from ddesweep.kernels.compiled.roots.scales import fastest_rate, slowest_rate
from ddesweep.kernels.host.attractors import forcing
from ddesweep.kernels.host.attractors.fates import Notes, Question
from ddesweep.kernels.host.attractors.judging import Signs
from ddesweep.kernels.host.attractors.legs import FEWEST_STEPS, Leg, continued, section_for
from ddesweep.kernels.host.attractors.repeating import TIGHTER
from ddesweep.kernels.host.attractors.wandering import LASTING_CHAOS
from ddesweep.kernels.host.linearising import linearise
from ddesweep.kernels.host.simulation.cycles import spread
from ddesweep.kernels.host.simulation.flights import Flight
from ddesweep.kernels.host.simulation.forcing import history_pulse_widths, pulse_widths
from ddesweep.kernels.host.simulation.lasting import Forcing, forcing_of
from ddesweep.kernels.host.simulation.resting import has_few_roots
from ddesweep.kernels.host.simulation.starting import Histories, first_delays, starting

_FIRST_LEG = 12  # times the model's time scale
_WIDEST_SCALES = 1e6
_STEPS = 1200  # that a leg is meant to take, at least
_GROWTH = 0.6  # of the steps so far, at most
_GROWTH_OF_CHAOS = 0.15  # for the legs that are to show that it has lasted
_MOST_LENGTHENING = 16
_SPARE_STEPS = 3  # times those that are expected
_DELAYS = 4.2  # in a leg, so that each quarter holds one
_WORTH_SEASONS = 0.2  # a leg that would be this share of enough seasons is lengthened to them
_TURNS = 2.6
_PAST_A_RETURN = 0.02  # of the period
_RELAXATIONS, _CONFIRMING_STEPS = 2, 400
_LAST_LEG = 0.3  # of the time so far, at least
_CONFIRMING = 0.25  # of the time so far, in which what was slow to settle does so further
_FORCED_PERIODS = 60  # over which a forced cycle's exponent is averaged
_ALIGNING = 0.2  # of a leg, for new tangents
_STIFF = 3000  # explicit steps in a turn
_STEPS_A_TURN, _MOST_WIGGLES = 60, 5  # a turn that takes more steps counts as up to so many
_DELAYS_A_TURN = 0.1  # the budget also lasts for this many of the longest delay
_SEASONS_A_TURN = 0.01  # and for this many of the forcing's slowest period
_LONGEST, _MOST_LEGS = 1e15, 100  # times the model's time scale, and legs
_UNBOUNDED = (
    1e50  # in the model's units, and times a state's start: a smooth rise from zero has no scale
)
_FULL_SWING = 0.1  # of a state's size. Smaller ones get a tighter tolerance,
_LEAST_SHARE, _TIGHTEST = 1e-4, 1e-12  # up to these
_EXACT_TOTAL = 1e-3  # of the tolerance, where errors add up in a conserved total


class Starts(NamedTuple):
    """Arrays end in [solutions]."""

    parameters: np.ndarray
    histories: Histories | None = None  # or else the model's own


class Clock(NamedTuple):
    """Arrays are [solutions]."""

    scale: np.ndarray  # of time, at the start
    onset: np.ndarray  # from which the forcing has settled
    max_step: np.ndarray  # that cannot pass over a pulse of it
    effort: np.ndarray  # the steps so far, as they would have been at the usual tolerance
    legs: np.ndarray
    forcing: Forcing


def time_scales(question: Question, starts: Starts) -> tuple[np.ndarray, np.ndarray]:
    """[solutions]: the slowest at the start, with the delays and the forcing; and the forcing's onset."""
    setup, (parameters, histories) = question.setup, starts
    system, state = setup.system, _first_state(setup, starts)
    scale = first_delays(setup, parameters, histories).max(axis=0, initial=0.0)
    if question.period is not None:
        scale = np.maximum(scale, system.values(np, [question.period], parameters)[0])
    if has_few_roots(system):
        matrices = linearise(system.for_few_calls())(state, parameters).matrices
        strength = np.nan_to_num(np.abs(matrices), posinf=0).sum(axis=0)
        fastest = fastest_rate(strength)
        slowest = np.maximum(slowest_rate(strength, fastest), fastest / _WIDEST_SCALES)
        scale = np.where(strength.any(axis=(0, 1)), np.maximum(scale, 1 / slowest), scale)
    scale = np.where(scale > 0, scale, 1.0)
    if system.is_autonomous or question.period is not None:
        return scale, 0 * scale
    return scale, forcing.onsets(system, state, parameters, scale)


def _first_state(setup: Setup, starts: Starts) -> np.ndarray:
    if starts.histories is None:
        return setup.system.values(np, setup.history, starts.parameters)
    return starts.histories.final


def _usual_rtol(question: Question) -> float:
    return question.rtol * (_EXACT_TOTAL if question.conserves else 1)


def first_leg(
    question: Question, starts: Starts, t_end: np.ndarray | None = None
) -> tuple[Clock, Flight]:
    """With a `t_end`, it has all the steps that a solution may take."""
    setup, parameters = question.setup, starts.parameters
    (scale, onset), count = time_scales(question, starts), parameters.shape[1]
    typical = np.abs(_first_state(setup, starts))
    typical, max_step = 0.93 * np.where(typical > 0, typical, 1.0), np.full(count, np.inf)
    spans = 10 ** np.ceil(np.log10(np.maximum(_FIRST_LEG * scale, np.nan_to_num(onset, posinf=0))))
    for span in [] if setup.system.is_autonomous else np.unique(spans):
        lanes = spans == span
        max_step[lanes] = pulse_widths(setup.system, typical[:, lanes], parameters[:, lanes], span)
    quota, t_end = (_STEPS, _FIRST_LEG * scale) if t_end is None else (question.max_steps, t_end)
    rtol, steps = max(_usual_rtol(question), _TIGHTEST), np.minimum(max_step, t_end / FEWEST_STEPS)
    controls = Controls(
        t_end, 0.0, np.inf, rtol, 0.0, steps, _UNBOUNDED, _UNBOUNDED, scale / _STIFF, quota
    )
    flight = starting(setup, controls, parameters, None, starts.histories)
    flight.is_implicit[:] = question.method == "implicit"
    given = setup.system.values(np, [question.period], parameters)[0] if question.period else None
    seasons = forcing_of(setup.system, parameters, given)
    # One season can bring any growth, so such a solution is followed as far as floats allow.
    flight.lanes.motion.bound[:, onset + seasons.slowest > 0] = LARGEST_BOUND
    longest = flight.inputs.delays.max(axis=0, initial=0.0)
    nowhere = Section(
        np.zeros(count, np.int32), np.zeros(count, bool), *np.full((2, count), np.nan)
    )
    early_step = history_pulse_widths(setup, parameters, longest)
    inputs = flight.inputs._replace(section=nowhere, early_step=early_step)
    clock = Clock(scale, onset, max_step, np.zeros(count), np.zeros(count), seasons)
    return clock, flight._replace(inputs=inputs)


def spent(
    question: Question, leg: Leg, notes: Notes, clock: Clock, steps: np.ndarray
) -> np.ndarray:
    """[solutions]: the share of the budget, which is infinite once one of the hard limits is reached."""
    now = leg.began + leg.length
    delays = (now - clock.onset) / (_DELAYS_A_TURN * leg.longest)
    seasons = (now - clock.onset) / (_SEASONS_A_TURN * _season(leg))
    is_over = (steps >= question.max_steps) | (clock.legs >= _MOST_LEGS)
    is_over |= (now > _LONGEST * clock.scale) | np.isinf(clock.onset)
    turns = np.clip(steps / _STEPS_A_TURN, notes.turns, _MOST_WIGGLES * notes.turns)
    return np.where(is_over, np.inf, np.fmin(turns, np.fmin(delays, seasons)) / question.budget)


def _season(leg: Leg) -> np.ndarray:
    """[solutions]: the forcing's slowest period, and 0 where there is none or it is unknown."""
    return np.nan_to_num(leg.forcing.slowest, posinf=0.0)


def next_leg(
    question: Question,
    setup: Setup,
    ended: Flight,
    leg: Leg,
    signs: Signs,
    notes: Notes,
    clock: Clock,
    has_new_tangents: bool,
) -> Flight:
    """Each is a share of all before it, by their steps, so that none runs far past the verdict. Updates `clock`."""
    motion, returns = ended.lanes.motion, signs.returns
    now, rtol = motion.time, _tolerance(question, leg, notes, motion.attempts)
    is_tight, is_probed = notes.tightenings > 0, notes.probes > 0
    # Steps go as the fifth root of the tolerance.
    dearness = (np.maximum(ended.controls.rtol, _usual_rtol(question)) / ended.controls.rtol) ** 0.2
    clock.effort[:] += motion.attempts / np.where(is_tight, dearness, 1)
    pace, turn = (
        np.maximum(leg.length, motion.step) / motion.attempts.clip(1),
        spread(returns.times) / (returns.number - 1),
    )

    is_chaos = notes.has_stretched & (has_new_tangents | (notes.stretch > LASTING_CHAOS / 3))
    growth = np.where(is_chaos, _GROWTH_OF_CHAOS, _GROWTH)
    length = np.minimum(pace * np.maximum(_STEPS, growth * clock.effort), _MOST_LENGTHENING * now)
    left = np.maximum(1 / spent(question, leg, notes, clock, clock.effort) - 1, _LAST_LEG) * now
    length = np.fmax(np.maximum(np.fmin(length, 1.05 * left), _DELAYS * leg.longest), _TURNS * turn)
    aligning, is_cycle = _ALIGNING * length * has_new_tangents, is_tight | is_probed
    # Whole seasons in each half of the window leave the least bias in the exponents.
    season = _season(leg)
    whole = 2 * season * np.ceil(np.maximum(length, _DELAYS * season) / (2 * season))
    is_due = (season > 0) & (setup.tangents > 0) & (length > _WORTH_SEASONS * whole)
    length = np.where(is_due, whole, length)
    is_strobed = signs.follows & ~is_cycle
    aligning, length = aligning * ~is_strobed, np.where(is_strobed, signs.long_period, length)
    aligning, length = np.where(
        is_cycle,
        _round_a_cycle(setup, leg, signs, notes, now - clock.onset, pace),
        (aligning, length),
    )
    length = np.where(
        is_cycle & ~leg.is_whole, np.maximum(length, ended.controls.t_end - leg.began), length
    )
    steps = (aligning + length) / pace * np.maximum(ended.controls.rtol / rtol, 1) ** 0.2
    is_early = now < clock.onset
    aligning, length = aligning * ~is_early, np.where(is_early, 1.001 * clock.onset - now, length)

    controls = ended.controls._replace(
        t_end=now + aligning + length,
        transient=now + aligning,
        rtol=rtol,
        stiff_step=np.fmax(np.where(returns.number > 1, turn, now), leg.longest) / _STIFF,
        quota=np.minimum(
            _SPARE_STEPS * np.maximum(steps, _STEPS) * (1 + setup.tangents), question.max_steps
        ),
    )
    section = select(is_cycle, ended.inputs.section, section_for(setup, leg, clock.legs))
    return continued(setup, ended, controls, section, clock.max_step)


def _round_a_cycle(
    setup: Setup, leg: Leg, signs: Signs, notes: Notes, age: np.ndarray, pace: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The transient and the window of a leg that confirms a cycle, or that follows a nudge. It ends just past a return."""
    returns, is_probed = signs.returns, notes.probes > 0
    period = np.where((signs.pattern.length > 0) & ~is_probed, signs.pattern.period, notes.period)
    periods = 2 * np.maximum(np.ceil(leg.longest / period / 2), 1)
    periods = np.maximum(periods, _FORCED_PERIODS * (setup.tangents > 0)) / (1 + is_probed)
    wait = np.nan_to_num(np.mod(returns.times[0] - leg.began - leg.length, period))
    wait = np.where(wait < _PAST_A_RETURN * period, wait + period, wait)
    settling = np.minimum(_CONFIRMING * age, _RELAXATIONS * notes.relaxation)
    settling = np.maximum(settling, _CONFIRMING_STEPS * pace)
    window = np.maximum(wait + (periods + _PAST_A_RETURN) * period, settling)
    if setup.tangents:
        return period * np.ceil(_ALIGNING * window / period), window
    # The fast modes that a nudge starts must be gone before the slow ones are watched.
    skipped = 0.9 * wait * is_probed
    transient = np.where(notes.probes == 1, period * np.floor(1.5 * settling / period), 0.0)
    window = np.where(notes.probes > 1, np.maximum(window, 2 * (leg.length + period)), window)
    return transient + skipped, window - skipped


def _tolerance(question: Question, leg: Leg, notes: Notes, steps: np.ndarray) -> np.ndarray:
    """[solutions]. Errors are relative to a state's size, but what is judged is its swing, or its advance."""
    late = np.where(
        leg.is_running | leg.is_gone, 0.0, (leg.high - leg.low)[2:].max(axis=0) / leg.size
    )
    late = np.where(leg.is_whole, np.nan_to_num(late).max(axis=0), 1.0)
    share = np.where(leg.is_running.any(axis=0) & (late == 0), 1.0, late / _FULL_SWING)
    advance = FEWEST_STEPS * np.abs(leg.drift) * leg.length / (steps * leg.size)
    share = np.minimum(share, np.where(leg.is_running, advance, 1.0).min(axis=0))
    # In steps of ten, so that it stays the same while a cycle is confirmed.
    share = 10 ** np.floor(np.log10(np.nan_to_num(share, nan=1.0).clip(_LEAST_SHARE, 1)))
    rtol = np.minimum(question.rtol * share, _usual_rtol(question)) / TIGHTER**notes.tightenings
    # What is left of a nudge is measured against the confirmed cycle, and a creep in that needs more digits still.
    probing = question.rtol * share / TIGHTER ** np.where(notes.is_displaced, 3, 1)
    return np.maximum(np.where(notes.probes > 0, np.minimum(rtol, probing), rtol), _TIGHTEST)


def one_period(setup: Setup, ended: Flight, period: np.ndarray) -> Flight:
    """A leg that is sampled over one `period`. Under forcing, that begins at a multiple of it."""
    now = ended.lanes.motion.time
    start = now if setup.system.is_autonomous else np.maximum(period * np.ceil(now / period), now)
    controls = ended.controls._replace(
        t_end=start + period, transient=start, samples_from=start, quota=np.inf + now
    )
    return continued(setup, ended, controls, ended.inputs.section, ended.inputs.max_step)
