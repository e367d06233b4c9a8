"""The state in which each lane begins."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.integration.logarithms import logged
from ddesweep.kernels.compiled.integration.sides import count_switches
from ddesweep.kernels.compiled.integration.types import (
    LARGEST_BOUND,
    NOISE_SHARE,
    POWERS,
    Blur,
    Buffers,
    Controls,
    Growth,
    Inputs,
    Lanes,
    Motion,
    Phase,
    Segment,
    Setup,
    Summary,
    Switching,
    Trail,
)
from ddesweep.kernels.host.simulation.flights import Flight, no_rows, ragged
from ddesweep.kernels.host.simulation.forcing import history_pulse_widths, pulse_widths
from ddesweep.kernels.host.simulation.remembered import TABLE_NODES, remembered

# The unit of a state that never leaves zero. Its tangent drives the others, and so must not swamp them.
NEGLIGIBLE_UNIT = 1e-60
_BOLD_START = 100
_PAST_THE_LAST_NODE = 1.01  # of an integral's rule
PIECES = 24


class Histories(NamedTuple):
    """Broken lines over the longest delay."""

    values: np.ndarray  # [PIECES + 1, n, lanes]

    @property
    def final(self) -> np.ndarray:
        """[n, lanes], at t = 0."""
        return self.values[-1]


def starting(
    setup: Setup,
    controls: Controls,
    parameters: np.ndarray,
    sizes: np.ndarray | None,
    histories: Histories | None = None,
) -> Flight:
    """At t = 0, for `parameters` [p, lanes]. `histories` replace the setup's own, which must be constant.

    `sizes` [n, lanes] are the tangents' units for states that start at zero. With None they begin as zero.
    """
    system, count, tangents = setup.system, parameters.shape[1], setup.tangents
    delays = first_delays(setup, parameters, histories)
    size, longest = len(system.states), delays.max(axis=0, initial=0.0)
    before, table, table_span = _history(setup, controls, parameters, longest)
    before = before if histories is None else histories.final
    solution = with_initial(setup, parameters, before)
    unit = np.where(solution != 0, np.abs(solution), 0.0 if sizes is None else sizes)
    unit = np.where(unit > 0, unit, NEGLIGIBLE_UNIT)

    # Tangents begin as broken lines through arbitrary values, the same ones in every lane.
    pieces = max(1, tangents) if histories is None else PIECES
    values = before if histories is None else histories.values[:, None]
    corners = np.random.default_rng(0).normal(size=(pieces + 1, tangents, size, 1))
    corners = np.concatenate(
        [
            np.broadcast_to(values, (pieces + 1, 1, size, count)),
            corners * unit / math.sqrt(size) * (sizes is not None),
        ],
        axis=1,
    )
    span = np.where(longest > 0, longest, controls.t_end) / pieces
    starts = -span * np.arange(pieces, 0, -1)[:, None]
    stored = np.stack([logged(setup, corner) for corner in corners])[:, :, setup.stored]
    coefficients = np.zeros((pieces, POWERS, 1 + tangents, len(setup.stored), count))
    coefficients[:, 0], coefficients[:, 1] = stored[:-1], np.diff(stored, axis=0) / span

    def filled(value: float, *shape: int, dtype: type = float) -> np.ndarray:
        return np.full((*shape, count), value, dtype)

    max_step = early_step = filled(controls.max_step)
    if not np.any(controls.max_step):
        typical = 0.93 * np.where(solution != 0, np.abs(solution), 1.0)
        # At rest, steps would otherwise grow until the window held too few of them.
        max_step = np.minimum(
            controls.t_end / 200, pulse_widths(system, typical, parameters, controls.t_end)
        )
        early_step = history_pulse_widths(setup, parameters, longest)
    max_step, early_step = controls.stride * max_step, controls.stride * early_step
    noise = filled(NOISE_SHARE, size)
    noise[np.isin(np.arange(size), setup.one_signed)[:, None] & (solution != 0)] = 0.0
    # A short step holds back the steps that read it, and with very many delays all of them do.
    first = controls.t_end * (1 if setup.images else _BOLD_START)
    motion = Motion(
        time=filled(0),
        step=np.minimum(1e-4 * first, max_step),
        usual_step=filled(0),
        step_cap=filled(3e-5 * first),
        state=np.concatenate([solution[None], corners[-1, 1:]]),
        slope=filled(0, 1 + tangents, size),
        largest=np.abs(solution),
        recent=np.abs(solution),
        least=solution.copy(),
        most=solution.copy(),
        unit=unit,
        is_relative=np.isin(np.arange(size), setup.logs)[:, None] | filled(0, dtype=bool),
        bound=np.clip(controls.growth * np.abs(solution), controls.bound, LARGEST_BOUND),
        born=np.where(solution == 0, 0.0, -np.inf),
        lowest=np.where(solution == 0, 0.0, -np.inf),
        waived=filled(0, size),
        jumped=filled(-np.inf),
        spans=longest > 0,
        floored=filled(0, size, dtype=bool),
        latest=Segment(starts[-1].copy(), coefficients[-1].copy()),
        newest=filled(pieces - 1, dtype=np.int32),
        rows=filled(pieces, dtype=np.int32),
        cursors=(starts[1:, None] + delays <= 0).sum(axis=0).astype(np.int32),
        attempts=filled(0, dtype=np.int32),
        stiff_attempts=filled(0, dtype=np.int32),
        stiffness=filled(0),
        phase=np.where(
            np.isfinite(solution + before).all(axis=0), Phase.RUNNING, Phase.STEP_COLLAPSED
        ).astype(np.int32),
    )
    kinks = np.vstack(
        [*_sums_of(setup, delays), filled(controls.transient), filled(controls.t_end)]
    )
    heads = [starts[:, None], 0 * starts[:, None]][: setup.head]
    first_rows = np.concatenate([*heads, coefficients.reshape(pieces, -1, count)], axis=1)
    if setup.switched:
        switches = count_switches(setup)
        switching = Switching(
            modes=filled(np.nan, switches),
            before=filled(np.nan, switches),
            gauges=filled(0, switches),
            slack=filled(0, switches),
            shift=filled(0, 1 + tangents, 1),
            is_due=filled(1, dtype=bool),
            # A jump in the state has one image more than a jump in its slope.
            mark=filled(setup.images + bool(setup.initial or setup.history_switches)),
            latest_mark=filled(0),
            stalls=filled(0, switches),
            blinded=filled(-np.inf),
            slides=filled(0, dtype=bool),
            blur=Blur(filled(0), *filled(0, 3, size)) if setup.has_switches else None,
        )
        motion = motion._replace(switching=switching)
    if setup.looks_up:
        counters = (filled(0, dtype=np.int32) for _ in range(3))
        trail = Trail(filled(0, switches, dtype=np.int32), filled(np.inf), filled(0), *counters)
        motion = motion._replace(trail=trail, spans=filled(1, dtype=bool))
    kept = Buffers(
        ragged(list(np.moveaxis(first_rows, -1, 0))),
        no_rows(count, setup.peak_length),
        no_rows(count, size),
        no_rows(count, 2) if setup.looks_up else None,
    )
    return Flight(
        Controls(*map(filled, controls)),
        Inputs(parameters.copy(), delays, kinks, max_step, early_step, table, table_span, noise),
        Lanes(motion, blank_summary(size, count), blank_growth(tangents, filled(0))),
        kept,
        filled(0, dtype=bool),
    )


def first_delays(
    setup: Setup, parameters: np.ndarray, histories: Histories | None = None
) -> np.ndarray:
    """[m, lanes]. Where the past is looked up, they are only about how far back the first reads go."""
    system = setup.system
    if not setup.looks_up:
        return system.delay_values(np, parameters)
    before = system.values(np, setup.history, parameters) if histories is None else histories.final
    delays = system.delay_values(np, parameters, with_initial(setup, parameters, before))
    return _PAST_THE_LAST_NODE * np.nan_to_num(delays, posinf=0.0).max(axis=0, initial=0.0)[None]


def blank_summary(size: int, count: int) -> Summary:
    """For `count` points of that many states."""
    return Summary(
        low=np.full((4, size, count), np.inf),
        high=np.full((4, size, count), -np.inf),
        integral=np.zeros((size, count)),
        peak_count=np.zeros(count, np.int32),
        crest=np.full(count, np.inf),
        trough=np.full(count, np.inf),
        valley=np.full((2, count), np.inf),
        foot=np.full((2, count), np.inf),
        sample_count=np.zeros(count, np.int32),
    )


def blank_growth(tangents: int, since: np.ndarray) -> Growth:
    """For tangents that were last orthonormal at those times."""
    count = len(since)
    return Growth(
        since=since.copy(),
        logs=np.zeros((3, tangents, count)),
        weights=np.zeros((3, count)),
        doubtful=np.zeros((tangents, count)),
        alive=np.ones((tangents, count), bool),
    )


def with_initial(setup: Setup, parameters: np.ndarray, history: np.ndarray) -> np.ndarray:
    """[n, lanes]: the state at t = 0, from the `history` there."""
    state, initial = history.copy(), dict(setup.initial)
    state[list(initial)] = setup.system.values(np, list(initial.values()), parameters)
    return state


def _history(
    setup: Setup, controls: Controls, parameters: np.ndarray, longest: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The state [n, lanes] at t = 0, NaN if the history cannot be had to the tolerance, and `Inputs`' table."""
    solution = setup.system.values(np, setup.history, parameters)
    rtol = float(np.min(controls.rtol))
    for state in setup.remembering:
        solution[state] = remembered(setup, state, parameters, 0 * longest[None], rtol)[0]
    span = np.exp2(np.ceil(np.log2(longest + 1e-300)))  # so that many lanes share a table
    table = np.zeros((len(setup.tabled), TABLE_NODES, len(span)))
    for values, state in zip(table, setup.tabled, strict=True):
        times = np.linspace(-1, 0, TABLE_NODES)[:, None] * span
        values[:] = remembered(setup, state, parameters, times, rtol)
        # The quintic through six nodes errs by about this.
        error = 0.02 * np.abs(np.diff(values, 6, axis=0)).max(axis=0)
        solution[state, ~(error <= rtol * np.abs(values).max(axis=0))] = np.nan
    return solution, table, span


def _sums_of(setup: Setup, delays: np.ndarray) -> list[np.ndarray]:
    """The images of the kink at t = 0. With switches, the rows' marks lead to them."""
    return [
        sum(chosen, 0 * delays[0])
        for terms in range(0 if setup.switched else setup.images)
        for chosen in itertools.combinations_with_replacement(delays, terms + 1)
    ]
