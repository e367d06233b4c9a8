"""What a forced model's equations will go on to do. A fate that a later dose would change is not yet known."""

import numpy as np

from ddesweep.kernels.batching.lanes import once_each
from ddesweep.kernels.host.simulation.lasting import is_unmoved, signals_at
from ddesweep.kernels.model.system import System

_DECADES = (-2, 8)  # of the model's time scale, over which the forcing is sampled
_SAMPLES = 2**14
_LATE = 2**12  # the last of them, which show what it settles to
_WITHIN, _ROUNDING = 0.02, 1e-9  # of its late range, and of its size
_BALANCED = 1e-5
_LATER = np.geomspace(1, 1e4, 509)  # times the present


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
        values = signals_at(system, state[:, [lane]], parameters[:, [lane]], times)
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


def stays_at_rest(
    system: System, state: np.ndarray, nearby: np.ndarray, parameters: np.ndarray, now: float
) -> bool:
    """Whether no later forcing moves one constant `state` [n, 1], beside what it does to one `nearby`."""
    return is_unmoved(system, state, nearby, parameters, now * _LATER, _BALANCED)
