"""The longest step that cannot pass over a pulse of the forcing.

Error control sees only what a step's stages land on, and at rest steps grow far longer than a pulse.
"""

import numpy as np

from ddesweep.kernels.model.system import System

_SAMPLES = 2**14
_ZOOM = 2**10
_ZOOMS = 3
_RESOLVED = 4  # samples across a pulse


def pulse_widths(
    system: System, state: np.ndarray, parameters: np.ndarray, t_end: float
) -> np.ndarray:
    """[lanes]: the width of the narrowest pulse; infinite if there is none. `state` [n, lanes] is any typical one."""
    if system.is_autonomous:
        return np.full(parameters.shape[1], np.inf)
    _, first, which = np.unique(
        system.forcing_inputs(state, parameters), axis=1, return_index=True, return_inverse=True
    )
    return np.array([_narrowest(system, state[:, [i]], parameters[:, [i]], t_end) for i in first])[
        which.ravel()
    ]


def _narrowest(system: System, state: np.ndarray, parameters: np.ndarray, t_end: float) -> float:
    """A pulse's width is its area over its height, and twice the heights add up to the total variation."""
    # Uneven, so that no period can hide between the samples.
    places = (np.arange(_SAMPLES) + np.random.default_rng(0).random(_SAMPLES)) / _SAMPLES
    start, span = 0.0, t_end
    for _ in range(_ZOOMS):
        times = start + span * places
        signals = system.forcing(state, parameters, times)
        away = np.abs(signals - np.median(signals[:, ::64], axis=1, keepdims=True))
        variation = np.abs(np.diff(signals)).sum(axis=1)
        varies = variation > 1e-11 * np.abs(signals).max(axis=1) * _SAMPLES
        widths = np.where(
            varies & (variation < np.inf), 2 * away.sum(axis=1) / variation, np.inf
        )  # in samples
        row = np.argmin(widths)
        width = widths[row] * span / _SAMPLES
        if widths[row] >= _RESOLVED:
            break
        span /= _ZOOM
        start = np.clip(times[np.argmax(away[row])] - span / 2, 0, t_end - span)
    return float(width)
