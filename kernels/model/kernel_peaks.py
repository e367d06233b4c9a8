"""Whether a peak of an integral's kernel falls between the nodes of its rule.

Two rules that both miss a peak agree with each other. Interval bounds over the gaps between the
nodes do not depend on any rule, and hold wherever the states have moved the peak.
"""

from itertools import pairwise

import numpy as np

from ddesweep.kernels.model.enclosures import Enclosure
from ddesweep.kernels.model.expression import Node
from ddesweep.kernels.model.integrals import AGE, Integral
from ddesweep.kernels.model.system import System
from ddesweep.kernels.model.terms import Term, Terms, watched_in

_SHARE = "∫ share"  # of the way through a panel
_IN_ONE_GAP = 0.9  # of a term's whole variation: no rule that has converged leaves so much in a gap
_ENTRIES = 2**17  # rows × gaps that are bounded at a time


def has_hidden_peak(
    system: System, state: np.ndarray, parameters: np.ndarray, nodes: int
) -> np.ndarray:
    """[lanes]: whether the rules with `nodes` nodes step over a peak or a step of any kernel."""
    hidden, inputs = np.zeros(state.shape[1], bool), np.vstack([parameters, state])
    for integral in system.integrals:
        watched = [part for kernel in integral.kernels for part in watched_in(kernel)]
        if watched := [part for part in watched if part.uses(AGE)]:
            # Most kernels read few of the inputs, so that many lanes are alike.
            used = _inputs_of(system, [*watched, *integral.edges])
            keys = np.vstack([inputs[used], np.zeros(len(hidden))])
            _, first, which = np.unique(keys, axis=1, return_index=True, return_inverse=True)
            hidden |= _hidden_in(system, integral, watched, inputs[:, first], nodes)[which.ravel()]
    return hidden


def _inputs_of(system: System, nodes: list[Node]) -> list[bool]:
    names = set().union(*(node.names() for node in nodes))
    reads_states = any(node.has_state for node in nodes)
    return [name in names for name in system.parameters] + [reads_states] * len(system.states)


def _hidden_in(
    system: System, integral: Integral, watched: list[Node], inputs: np.ndarray, nodes: int
) -> np.ndarray:
    hidden = np.zeros(inputs.shape[1], bool)
    for panel, (low, high) in enumerate(pairwise(integral.edges)):
        way = Node("product", "**", (Node("sum", "+-", (high, low)), Node("name", _SHARE)))
        terms = Terms(system, [(AGE, Node("sum", "++", (low, way)))], watched)
        # The ends are left out: a kernel may be singular there, and its corners are there.
        places = np.unique(integral.rule(panel, nodes)[0])
        places = places[(places > 1e-9) & (places < 1 - 1e-9)]
        gaps = np.stack([(places[:-1] + places[1:]) / 2, places[:-1], places[1:]])[:, None]
        step = max(1, _ENTRIES // (len(places) * max(terms.rows, low.size, high.size, len(inputs))))
        for start in range(0, len(hidden), step):
            part = inputs[:, start : start + step]
            shares, fixed = np.tile(gaps, part.shape[1]), part.repeat(len(places) - 1, axis=1)
            share = Enclosure.linear(shares, shares[2:] - shares[:1])
            box = Enclosure.linear(fixed[None], 0 * fixed[None])
            for term in terms.enclose(box, {_SHARE: share}):
                hidden[start : start + step] |= _is_unseen(term, part.shape[1], len(places) - 1)
    return hidden


def _is_unseen(term: Term, lanes: int, gaps: int) -> np.ndarray:
    value = term.value
    arrays = (*value.span, term.is_curved | value.switches, np.zeros(lanes * gaps))
    low, high, is_bent, _ = (each.reshape(-1, lanes, gaps) for each in np.broadcast_arrays(*arrays))
    whole = np.fmax.reduce(high, axis=2, keepdims=True) - np.fmin.reduce(low, axis=2, keepdims=True)
    is_unseen = is_bent & (high - low > _IN_ONE_GAP * whole)
    if term.node.kind == "power" or term.node.function in ("log", "log10", "exp"):
        is_unseen[..., [0, -1]] = False  # steep growth towards an end shows at the outer nodes
    return is_unseen.any(axis=(0, 2))
