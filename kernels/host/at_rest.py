"""A model's linearisation at equilibria, whatever its kinds of delay, and whether it can be trusted."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching import widths
from ddesweep.kernels.batching.compiling import Batched
from ddesweep.kernels.batching.lanes import take
from ddesweep.kernels.compiled.transforms import rule_errors
from ddesweep.kernels.host.linearising import linearise, smooth_matrices
from ddesweep.kernels.host.roots.bounds import highest_frequency
from ddesweep.kernels.host.roots.points import Points
from ddesweep.kernels.host.strengths import scales
from ddesweep.kernels.model.expression import evaluate
from ddesweep.kernels.model.integrals import MOST_NODES, require_fine_rule
from ddesweep.kernels.model.kernel_peaks import has_hidden_peak
from ddesweep.kernels.model.system import System
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Status

_RULE_TOLERANCE = 1e-11  # of the terms' sizes
_MOST_RADIANS = 4 * MOST_NODES  # over an integral's range: no rule resolves more
_ROUNDING = 1e-12  # of the delay at a state that is a little larger


class AtRest(NamedTuple):
    """x′(t) = Σ matrices[k]·x(t − τₖ) + Σ neutral[k − 1]·x′(t − τₖ) near `state`. Arrays end in [lanes]."""

    parameters: np.ndarray
    state: np.ndarray
    matrices: np.ndarray  # NaN unless the status is ok
    neutral: np.ndarray | None
    status: np.ndarray


def at_rest(
    system: System, state: np.ndarray, parameters: np.ndarray, status: np.ndarray | None = None
) -> AtRest:
    """`status` is that of the equilibria themselves."""
    status = np.full(state.shape[1], Status.OK, np.int8) if status is None else status
    matrices, neutral = smooth_matrices(system, state, parameters), None
    sound = np.isfinite(matrices).all(axis=(0, 1, 2))
    if system.slope_pattern is not None:
        neutral = linearise(system)(state, parameters).neutral
        sound &= np.isfinite(neutral).all(axis=(0, 1, 2))
    if system.has_varying_delays:
        delays, nudged = (system.unclipped_delays(np, parameters, state * k) for k in (1, 2))
        negative = delays < -_ROUNDING * np.nan_to_num(np.abs(nudged - delays), posinf=0)
        status[(status == Status.OK) & negative.any(axis=0)] = Status.NEGATIVE_DELAY
        sound &= np.isfinite(delays).all(axis=0)
    status[(status == Status.OK) & ~sound] = Reason.NOT_DIFFERENTIABLE
    matrices[..., status != Status.OK] = np.nan
    return AtRest(parameters, state, matrices, neutral, status)


def points_of(
    system: System, rest: AtRest, which: np.ndarray | None = None, delays: np.ndarray | None = None
) -> Points:
    """For the root finders: the lanes of `rest`, or points that have those `which`, at `delays` of their own."""
    parameters, state, matrices, neutral, status = rest
    return Points(
        system.pattern,
        matrices,
        np.arange(len(status)) if which is None else which,
        system.delay_values(np, parameters, state) if delays is None else delays,
        scales(system, state, parameters, matrices),
        None if neutral is None else (np.asarray(system.slope_pattern), neutral),
    )


@lru_cache(maxsize=64)
def _rule_errors(system: System) -> Batched[tuple[np.ndarray, np.ndarray]]:
    return Batched(
        partial(rule_errors, system),
        widths.derivatives(len(system.states), 0.25, nodes=system.nodes),
    )


def unsummed(system: System, rest: AtRest, line: np.ndarray | float = 0.0) -> np.ndarray:
    """[lanes]: where even the finest rule for the integrals does not give the roots right of `line`.

    The rule must be exact up to the frequency above which the delayed terms are too weak for a root.
    Neither the sum nor the integral has one beyond that. No peak of a kernel may fall between its nodes.
    Raises `CoarseRuleError` if a finer rule may do.
    """
    failed, lanes = np.zeros(len(rest.status), bool), np.flatnonzero(rest.status == Status.OK)
    if not system.integrals or not len(lanes):
        return failed
    (parameters, state, matrices, neutral, _), line = take((rest, line + 0.0 * failed), lanes)
    delays = system.delay_values(np, parameters, state)
    decays, identity = np.exp(-line * delays), np.eye(len(state))[..., None]
    present = np.abs(matrices[0] - line * identity)
    sizes = present + np.einsum("kijl,kl->ijl", np.abs(matrices[1:]), decays)
    if neutral is not None:
        neutral = np.einsum("kijl,kl->ijl", np.abs(neutral), decays)
        sizes += np.abs(line) * neutral
    low = 1 / delays.max(axis=0, initial=1e-300)
    omega = highest_frequency(sizes, np.einsum("iil->il", present), neutral, low, 1.0)
    if neutral is not None:
        sizes += omega * neutral
    in_rates, in_matrix = _rule_errors(system)(state, parameters, line, omega)
    failed[lanes] = ~(
        np.all(in_matrix <= _RULE_TOLERANCE * sizes, axis=(0, 1))
        & np.all(in_rates <= _RULE_TOLERANCE, axis=0)
    )
    named = system.named(parameters, 0.0)
    ends = ([evaluate(each.edges[end], named, np) for end in (0, -1)] for each in system.integrals)
    span = np.max(
        [np.atleast_2d(last - first + 0 * line).max(axis=0) for first, last in ends], axis=0
    )
    has_hope = omega * np.minimum(span, 1 / low) < _MOST_RADIANS
    if len(hidden := np.flatnonzero(has_hidden_peak(system, state, parameters, 2 * system.nodes))):
        failed[lanes[hidden]] = True
        has_hope[hidden] &= ~has_hidden_peak(system, *take((state, parameters), hidden), MOST_NODES)
    require_fine_rule(system.nodes, failed[lanes][has_hope])
    return failed
