"""What a forced model's equations will go on to do. A fate that a later dose would change is not yet known."""

import numpy as np

from ddesweep.kernels.batching.lanes import once_each
from ddesweep.kernels.model.system import System

_DECADES = (-2, 8)  # of the model's time scale, over which the forcing is sampled
_SAMPLES = 2**14
_LATE = 2**12  # the last of them, which show what it settles to
_WITHIN, _ROUNDING = 0.02, 1e-9  # of its late range, and of its size
_REPEATS = 1e-3  # of its range, on average
_BALANCED = 1e-5
_LATER = np.geomspace(1, 1e4, 509)  # times the present


def signals(
    system: System, state: np.ndarray, parameters: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """[rows, times]: the rates at one constant `state` [n, 1], and the delays."""
    state, parameters = state + 0 * times, parameters + 0 * times
    past = np.where(system.slope_reads[:, None], 0.0, state[system.reads[:, 1]])
    rates = system.rates_of(np, state, past, parameters, times)
    return np.vstack([rates, system.unclipped_delays(np, parameters, state, times)])


def _arbitrary(sizes: np.ndarray) -> np.ndarray:
    """A state of those `sizes` [n, ...] at which no term is likely to vanish."""
    shares = 0.8 + 0.15 * np.cos(2.4 * np.arange(len(sizes)))[:, None]
    return shares * np.where(sizes > 0, sizes, 1.0)


def onsets(
    system: System, start: np.ndarray, parameters: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """[solutions]: the time from which the forcing keeps to its late range; infinite if it has none."""
    # Uneven, so that no period can hide between the samples.
    places = (np.arange(_SAMPLES) + np.random.default_rng(0).random(_SAMPLES)) / _SAMPLES
    scale, state = 10 ** np.ceil(np.log10(scale)), _arbitrary(np.abs(start))
    nodes = (node for equation in getattr(system, "equations", ()) for node in equation.walk())
    numbers = [node.label for node in nodes if node.kind == "number"]

    def onset(lane: int) -> float:
        times = scale[lane] * 10 ** (_DECADES[0] + np.ptp(_DECADES) * places)
        # A brief dose is at a time that the model names.
        named = np.outer(np.abs([*numbers, *parameters[:, lane]]), [1 - 1e-9, 1 + 1e-9]).ravel()
        times = np.append(named[(named > 0) & (named < times[-_LATE])], times)
        values = signals(system, state[:, [lane]], parameters[:, [lane]], times)
        low, high = values[:, -_LATE:].min(axis=1)[:, None], values[:, -_LATE:].max(axis=1)[:, None]
        slack = _WITHIN * (high - low) + _ROUNDING * np.abs(values).max(axis=1)[:, None]
        strays = times[~np.all((values >= low - slack) & (values <= high + slack), axis=0)]
        earlier = np.ptp(values[:, -2 * _LATE : -_LATE], axis=1)[:, None]
        last = strays.max(initial=0.0)
        return (
            1.01 * last
            if last < times[-_LATE] / 3 and np.all(high - low <= 10 * earlier + slack)
            else np.inf
        )

    names = (
        system.forcing_inputs(state, parameters) if system.is_opaque else _timed(system, parameters)
    )
    return once_each(np.vstack([scale, names]), onset)


def _timed(system: System, parameters: np.ndarray) -> np.ndarray:
    """The rows of the `parameters` that stand beside t, in a part that is free of the states."""
    roots = (*getattr(system, "equations", ()), *system.delays)
    parts = (node for root in roots for node in root.walk() if node.moves and not node.has_state)
    names = set().union(*(node.names() for node in parts))
    return parameters[[name in names for name in system.parameters]]


def has_period(
    system: System, sizes: np.ndarray, parameters: np.ndarray, now: float, periods: np.ndarray
) -> np.ndarray:
    """[periods]: whether one solution's forcing repeats after each of them, from `now` on."""
    times = now * _LATER + np.append(0, periods)[:, None]
    values = signals(system, _arbitrary(sizes), parameters, times.ravel()).reshape(-1, *times.shape)
    gaps, first = np.abs(values[:, 1:] - values[:, :1]).mean(axis=2), values[:, 0]
    slack = _REPEATS * np.ptp(first, axis=1) + _ROUNDING * np.abs(first).max(axis=1)
    return np.all(gaps <= slack[:, None], axis=0)


def stays_at_rest(
    system: System, state: np.ndarray, sizes: np.ndarray, parameters: np.ndarray, now: float
) -> bool:
    """Whether no later forcing moves one constant `state` [n, 1], whose states have had those `sizes`."""
    here, nearby = (
        signals(system, at, parameters, now * _LATER)[: len(state)]
        for at in (state, _arbitrary(sizes))
    )
    return bool(
        np.all(
            np.ptp(here, axis=1)
            <= _BALANCED * np.ptp(nearby, axis=1) + _ROUNDING * np.abs(nearby).max(axis=1)
        )
    )
