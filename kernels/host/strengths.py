"""The sizes and time scales of a model's linearisation, with the terms that cancel in it counted."""

import numpy as np

from ddesweep.kernels.batching import widths
from ddesweep.kernels.batching.compiling import WORTH_FUSING, Batched
from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.roots.expansion import MAX_STATES
from ddesweep.kernels.compiled.roots.scales import both_rates, slowest_rate
from ddesweep.kernels.host.linearising import linearise
from ddesweep.kernels.model.system import System

_NUDGE = 1e-8
# Where the rates are spread more than this, the slowest may be only what a cancellation has left.
_SUSPECT_SPREAD = 100
_SHARE_OF_TERMS = 0.01
_both_rates = Batched(both_rates, widths.POLYNOMIAL, fuses=True)


def strengths(
    system: System, state: np.ndarray, parameters: np.ndarray, matrices: np.ndarray
) -> np.ndarray:
    """[n, n, lanes]: Σ|Aₖ|, but no entry is far under the terms that cancel in it.

    Those show in how it moves when every input changes a little, each by its own share.
    """
    terms = np.zeros_like(matrices)
    for shares in 1 + _NUDGE * np.random.default_rng(0).normal(
        size=(2, len(state) + len(parameters), 1)
    ):
        nudged = linearise(system)(state * shares[: len(state)], parameters * shares[len(state) :])
        terms = np.fmax(
            terms, np.nan_to_num(np.abs(nudged.matrices - matrices), posinf=0.0) / _NUDGE
        )
    return np.maximum(np.abs(matrices), _SHARE_OF_TERMS * terms).sum(axis=0)


def scales(
    system: System, state: np.ndarray, parameters: np.ndarray, matrices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[lanes]: the fastest and the slowest rate of `matrices`, the linearisation at `state`."""
    is_worth = matrices.shape[-1] >= WORTH_FUSING and len(state) <= MAX_STATES
    fastest, slowest = (_both_rates if is_worth else both_rates)(matrices)
    lanes = np.flatnonzero(_SUSPECT_SPREAD * slowest < fastest)
    if len(lanes):
        strength = strengths(system, *take((state, parameters, matrices), lanes))
        slowest[lanes] = slowest_rate(strength, fastest[lanes])
    return fastest, slowest
