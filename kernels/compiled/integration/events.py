"""Finds the first switch in a step, ends the step there, and keeps track of its delayed images.

Each gauge is a quintic through the step's nodes. At a switch the step is cut short on its own
polynomial, the mode changes, and an attempt of no length finds the new slope. If the slope jumps
from f⁻ to f⁺, a tangent jumps by (f⁻ − f⁺)·δt, where δt = −δg/g′ is its shift of the switch's time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import iterate, kept, select
from ddesweep.kernels.compiled.elementary import EPSILON, horner
from ddesweep.kernels.compiled.integration.attempts import NODES, NUDGE, Attempt
from ddesweep.kernels.compiled.integration.history import Window, value_at
from ddesweep.kernels.compiled.integration.lookup import Past, Visit
from ddesweep.kernels.compiled.integration.tolerances import instant, largest
from ddesweep.kernels.compiled.integration.types import (
    POWERS,
    Controls,
    Gauges,
    Inputs,
    Motion,
    Segment,
    Setup,
    Switching,
)
from ddesweep.kernels.shapes import Array, Bool, Float, Mask, Reals, States

_TO_POWERS = np.linalg.inv(NODES[:, None] ** np.arange(1, len(NODES) + 1))
_QUARTIC_ERROR = 0.006  # of the quintic's last coefficient: how far it is from a quartic
_CUBIC_ERROR = 0.01  # of its fourth about the middle: how far that is from a cubic
_RESOLVED = 4e-3  # of a gauge's change and its distance from an edge: the most that those may be
_GRID = 8
_ROUNDINGS = 16  # a gauge must pass its edge by this many, so that noise does not switch it
_TIME_ROUNDINGS = 4  # and a switch comes this many late, so that t/|t| is never 0/0
_CLEARANCE = 4  # times its doubt: a gauge that stays this far from an edge need not be exact
_SHARE_OF_RTOL = 1e-3  # times the step: the error in a switch's time. A brief dose magnifies it
_NEARLY = 0.7  # of the way to a switch: a step that must stop sooner is rejected
_FINEST = 1e-12  # of a gauge's change over a step
_STALLED = 1e-7  # of the step that was tried
_MOST_STALLS = 6
_SETTLED = 1e-4  # of the tolerance
_FELT_JUMP = 1e-3  # of a state's size in a step. Cutting a step short leaves smaller ones


class Event(NamedTuple):
    """What the gauges did in an attempt."""

    share: (
        Reals  # of the step, up to the first switch or just short of it; infinite if there is none
    )
    turns: Gauges  # by how much each mode changes there
    gauges: Gauges  # there
    slack: Gauges  # the most that those can be out
    shift: Float[Array, "v lanes"]  # δt
    unsure: Mask  # the quintics are too rough to tell
    coarseness: Reals  # over 1 if the step does not resolve them
    lost: Bool[Array, "switches lanes"]  # its mode cannot be trusted
    blinds: (
        Mask  # a tangent moves a gauge that rests on its edge or leaps, and so has no derivative
    )
    touches: Gauges  # ±1 for one that turns back within rounding of its upper or lower edge
    lateness: Reals  # how uncertain rounding leaves the time of a switch or a touch


def first_event(controls: Controls, motion: Motion, tried: Attempt, length: Reals) -> Event:
    """`tried.samples` are the gauges at the step's start and nodes, and at its end with nudged inputs."""
    start, *later, nudged = tried.samples
    changes = [sample - start for sample in later]
    powers = kept(
        jnp.stack([sum(w * c for w, c in zip(row, changes, strict=True)) for row in _TO_POWERS])
    )
    own, reading = list(powers[:, 0]), tried.reading
    rates = [(power + 1) * coefficient for power, coefficient in enumerate(own)]
    bends = [(power + 1) * coefficient for power, coefficient in enumerate(rates[1:])]
    variation = jnp.abs(jnp.stack(changes)[:, 0]).max(axis=0)
    terms = jnp.abs(later[-1][0]) + jnp.abs(nudged[0] - later[-1][0]) / NUDGE
    if isinstance(reading, Visit):  # t less a lag is rounded as t is
        terms += (reading.smoothing > 0) * (motion.time + length)
    band = _ROUNDINGS * EPSILON * jnp.nan_to_num(terms, posinf=0)
    noise = band + _TIME_ROUNDINGS * EPSILON * motion.time * variation / length
    watched = ~jnp.isnan(motion.switching.modes) & (length > 0)
    # A gauge may begin a little past its edge, by the error of the switch that it has just made.
    up, down = (
        jnp.where(watched, jnp.maximum(room, 0.0) + band, jnp.inf)
        for room in (reading.high - start[0], start[0] - reading.low)
    )
    variation, noise, up, down = kept((variation, noise, up, down))

    # Steps must follow a gauge's shape as they do a state's, or a fast one could pass for a slow one.
    roughness = _QUARTIC_ERROR * jnp.abs(own[-1])
    wiggle = roughness + _CUBIC_ERROR * jnp.abs(own[-2] + 2.5 * own[-1])
    distance = jnp.minimum(up, down)
    coarse = jnp.nan_to_num(wiggle / (_RESOLVED * (variation + distance) + 8 * noise), posinf=0)
    # One that no step resolves has a jump of its own. It is let go, and then read anew.
    brief = length < 1e3 * instant(controls, motion.time)
    leaps = kept(brief & (coarse > 1))

    def change(share: Array) -> Array:
        return share * horner(own, share)

    def excess(share: Array) -> Array:
        return jnp.maximum(change(share) - up, -change(share) - down)

    # A gauge can dip over its edge and back between two points of the grid.
    grid = np.arange(1, _GRID + 1)[:, None, None] / _GRID
    excesses = kept(excess(grid))
    nearest = top = (excesses.argmax(axis=0) + 1) / _GRID
    for _ in range(3):
        top = jnp.nan_to_num(top - horner(rates, top) / horner(bends, top))
        top = kept(jnp.clip(top, nearest - 1 / _GRID, jnp.minimum(nearest + 1 / _GRID, 1)))
    beyond = jnp.minimum(
        jnp.where(excesses > 0, grid, jnp.inf).min(axis=0), jnp.where(excess(top) > 0, top, jnp.inf)
    )
    crosses, closest = (beyond <= 1) & ~leaps, jnp.maximum(excesses.max(axis=0), excess(top))
    beyond = jnp.minimum(beyond, 1)
    way = jnp.sign(change(beyond))
    level = jnp.where(crosses, jnp.where(way > 0, up, -down), 0.0)
    crosses, closest, beyond, way, level = kept((crosses, closest, beyond, way, level))

    def miss(share: Array) -> Array:
        return way * (change(share) - level)

    def improved(bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        share, low, high = bracket
        low, high = jnp.where(miss(share) > 0, low, share), jnp.where(miss(share) > 0, share, high)
        newton = share - way * miss(share) / horner(rates, share)
        secant = low + (high - low) * miss(low) / (miss(low) - miss(high))
        return jnp.where((newton >= low) & (newton <= high), newton, secant), low, high

    def going(bracket: tuple[Array, ...]) -> Array:
        return crosses & (jnp.abs(miss(bracket[0])) > 0.25 * band + 4 * EPSILON * variation)

    within = (jnp.ceil(beyond * _GRID) - 1) / _GRID
    shares = jnp.where(crosses, iterate(improved, going, (beyond, within, beyond), 20)[0], jnp.inf)
    # Where the quintic cannot place a switch well enough, the step ends just short of it. From
    # there the next can, since a quintic is exact at its start.
    roots = jnp.minimum(shares, 1)
    speed = jnp.abs(horner(rates, roots))
    blur = roughness * jnp.minimum(1, roots / NODES[0]) + jnp.where(
        crosses, jnp.abs(miss(roots)), 0
    )
    placed = (blur <= _SHARE_OF_RTOL * controls.rtol * speed + 8 * noise) | brief
    stops = jnp.where(crosses & ~placed, shares - _CLEARANCE * blur / speed, shares)
    stops, placed, blur = kept((stops, placed, blur))
    share = kept(stops.min(axis=0, initial=jnp.inf).clip(0))
    at = jnp.minimum(share, 1)

    there = start + at * horner(list(powers), at)
    shifts = jnp.nan_to_num(-there * length / horner(rates, at), posinf=0, neginf=0).at[0].set(0)
    arrived = crosses & placed & ((stops == share) | (miss(at) > -4 * noise))
    is_first = arrived & (jnp.cumsum(arrived, axis=0) == 1)
    shift = jnp.where(is_first, shifts, 0.0).sum(axis=1)
    # Switches that a tangent would part, as in a symmetric network, are taken one after another.
    together = jnp.abs(shifts - shift[:, None]) <= 1e-6 * jnp.abs(shift[:, None])

    doubt = roughness * jnp.minimum(1, at / NODES[0])
    allowed = jnp.maximum(_SHARE_OF_RTOL * controls.rtol, _FINEST) * variation + 8 * noise
    grazes = (doubt > allowed) & (_CLEARANCE * doubt > jnp.abs(closest))
    unsure = watched & (grazes | (crosses & ~(stops >= _NEARLY * shares) & (stops <= share)))
    last = later[-1][0]
    astray = jnp.maximum(last - reading.high, reading.low - last) > variation + 1e3 * noise
    resting = (variation + distance <= 16 * noise) & (length > 0.5 * motion.step) & ~brief
    touches = watched & ~crosses & (top > 0) & (top < at) & (variation > 1e3 * noise)
    touches &= excess(top) > -2 * band - _CLEARANCE * doubt
    # The time in which a gauge passes through its band, also where it is at a turning point.
    place = jnp.where(touches, top, roots)
    pace = jnp.abs(horner(rates, place)) + jnp.sqrt(band * jnp.abs(horner(bends, place)))
    passing = largest(jnp.where((touches | arrived) & (band > 0), jnp.fmin(band / pace, 1.0), 0.0))
    return kept(
        Event(
            share,
            jnp.where(arrived & together.all(axis=0), way, 0.0),
            there[0],
            _CLEARANCE * (doubt + 8 * noise),
            shift,
            (unsure | (coarse > 1)).any(axis=0) & ~brief,
            jnp.where(brief, 0.0, largest(coarse)),
            watched & (~jnp.isfinite(variation) | leaps | (astray & (share > 1))),
            ((resting | leaps) & (there[1:] != 0)).any(axis=(0, 1)),
            jnp.where(touches, jnp.where(change(top) - up > -change(top) - down, 1.0, -1.0), 0.0),
            passing * length + _TIME_ROUNDINGS * EPSILON * (motion.time + at * length),
        )
    )


def cut_short(motion: Motion, tried: Attempt, end: Reals, event: Event) -> tuple[Attempt, Reals]:
    """The attempt up to its first switch, and that time."""
    length, (start, coefficients) = end - motion.time, tried.segment
    cuts = event.share < 1
    when = (motion.time + event.share * length) * (1 + _TIME_ROUNDINGS * EPSILON)
    end = jnp.where(cuts, jnp.minimum(when, end), end)
    # An attempt of no length can still be a corner, and so a peak.
    constant = (np.arange(POWERS) == 0)[:, None, None, None]
    segment = Segment(start, jnp.where((length > 0) | constant, coefficients, 0.0))
    derivative = Segment(start, coefficients[1:] * np.arange(1, POWERS)[:, None, None, None])
    state, slope = select(
        cuts, (value_at(segment, end), value_at(derivative, end)), (tried.state, tried.slope)
    )
    return tried._replace(state=state, slope=slope, segment=segment), end


def with_implicit_slope(
    controls: Controls, motion: Motion, tried: Attempt, new: Switching, scale: States
) -> Switching:
    """Where a neutral delay is zero at a corner, the slope reads itself. Attempts of no length go on until it settles.

    No later step would mend a wrong one: as the delay opens, it is read again and again.
    """
    vanished = motion.switching.is_due & (tried.reading.smoothing > 0) & (new.gauges >= motion.time)
    top, slope = motion.trail.piece + (new.mark > 0), tried.slope[0]
    allowed = (
        jnp.maximum(_SETTLED * controls.rtol, _FINEST) * jnp.abs(slope)
        + _SETTLED * scale / controls.t_end
    )
    moving = largest(jnp.abs(slope - motion.slope[0]) - allowed) > 0
    again = jnp.any(vanished & (moving | (new.modes != top)), axis=0)
    modes, before = (jnp.where(vanished, top, each) for each in (new.modes, new.before))
    return new._replace(modes=modes, before=before, is_due=new.is_due | again)


def next_image(inputs: Inputs, motion: Motion, rows: Window) -> Reals:
    """The first time after now at which a delay reads the start of a marked row."""
    times, marks = _images(inputs, motion, rows)
    return -largest(jnp.where(marks > 0, -times, -jnp.inf), -jnp.inf)


def _images(inputs: Inputs, motion: Motion, rows: Window) -> tuple[Array, Array]:
    """[rows, m, lanes]: those times and the marks, for the window's rows and the one that begins now."""
    zero = jnp.zeros_like(inputs.delays)[None]
    if rows.ring is not None:  # only the jump at t = 0 is followed
        return inputs.delays + zero, jnp.where(inputs.delays > motion.time, 1.0, zero)
    times = jnp.concatenate([rows.starts[1:], motion.time + zero]) + inputs.delays
    marks = jnp.concatenate([rows.marks[1:], motion.switching.mark + zero])
    return times, jnp.where(times > motion.time, marks, 0.0)


def switched(
    setup: Setup,
    inputs: Inputs,
    motion: Motion,
    rows: Window | Past,
    tried: Attempt,
    event: Event,
    end: Reals,
    scale: States,
) -> Switching:
    """The switches after an attempt that is accepted. `scale` is each state's tolerance."""
    old, reading = motion.switching, tried.reading
    cut, happens, moved = event.share <= 1, largest(jnp.abs(event.turns)) > 0, end > motion.time
    # A kink is one derivative smoother than a jump, so it has one image fewer.
    arriving, turned, turns = 0 * end, happens * (setup.images - 1), jnp.abs(event.turns)
    if isinstance(rows, Window):
        times, marks = _images(inputs, motion, rows)
        arriving = largest(jnp.where(times <= end, marks, 0.0))
    else:
        is_read = reading.smoothing > 0
        passed = jnp.where(event.turns > 0, reading.marks[1], reading.marks[0]) - reading.smoothing
        turned = largest(turns * jnp.where(is_read, passed, jnp.inf).clip(max=setup.images - 1))
        turns *= ~is_read | (event.turns < 0)  # where a delay vanishes, corners may come at once
    mark = jnp.where(moved, jnp.maximum(arriving - 1, 0), old.mark)

    matters = largest(motion.step * jnp.abs(tried.jump) - scale) > 0
    mark = jnp.maximum(mark, jnp.where(old.is_due & matters, setup.images, turned))
    blinds = event.blinds
    if setup.tangents and setup.system.slope_pattern is not None:
        # The tangent's jump is a spike in its slope, which a neutral term would have to carry on.
        felt = largest(motion.step * jnp.abs(tried.jump) - _FELT_JUMP * motion.largest) > 0
        blinds |= old.is_due & felt & (largest(jnp.abs(old.shift)) > 0)

    stalled = old.is_due | (event.share < _STALLED)
    stalls = jnp.where(stalled, old.stalls + turns, 0.0)
    # A switch that goes back and forth at one time is sliding, unless it changes nothing. Then it is let go.
    chatters = stalls > _MOST_STALLS
    before = jnp.where(cut, old.modes, reading.modes)
    before = jnp.where(chatters | event.lost, jnp.nan, before)
    return Switching(
        modes=before + event.turns,
        before=before,
        gauges=jnp.where(cut, event.gauges, reading.gauges[0]),
        slack=jnp.where(old.is_due, old.slack, event.slack),
        shift=event.shift[:, None],
        is_due=happens | (arriving >= max(setup.images, 1)) | event.lost.any(axis=0),
        mark=mark,
        latest_mark=old.latest_mark,
        stalls=stalls,
        blinded=jnp.where(blinds, end, old.blinded),
        slides=old.is_due & matters & (largest(stalls) >= _MOST_STALLS),
        blur=old.blur,
    )
