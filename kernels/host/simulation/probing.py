"""What the right sides show when they are evaluated away from a solution, however they are written."""

import numpy as np

from ddesweep.kernels.model.system import System

# A rate's response is probed at shifts from a state's whole variation down to 6e-8 of it.
_SHIFTS = np.concatenate([4.0 ** -np.arange(13), -(4.0 ** -np.arange(13))])
_ROUNDING = 1e-10  # of a rate: a smaller response is not told from noise
_DELAYED_SHARE = 0.62  # of a shift, so that a difference such as x(t − τ) − x moves too
_GROUPS = 8  # states that are this many apart are probed together, which bounds the cost
_ENTRIES_AT_A_TIME = 2**22
_DECADES = (-12, -3, 0, 3, 12)  # of the states at which the rates are sampled
# A state is shrunk by the first factor, and its rate must shrink by the second, as x·log(x) does and √x does not.
_SHRUNK, _VANISHED = 1e-200, 1e-150


def rates_at(
    system: System, present: np.ndarray, past: np.ndarray, parameters: np.ndarray, time: np.ndarray
) -> np.ndarray:
    """Evaluate the right sides [n, lanes] on the host, from the delayed values `past` [reads, lanes]."""
    with np.errstate(all="ignore"):
        if not system.is_opaque:
            return np.asarray(system.rates_of(np, present, past, parameters, time))
        slots = [present, *past.reshape(len(system.delays), *present.shape)]
        return np.stack(system.rates(np, slots, parameters, time))


def one_signed_states(system: System, parameters: np.ndarray) -> np.ndarray:
    """Find the states whose rate vanishes in proportion to them, so that they keep their sign.

    The other inputs are drawn at random, at each of the `parameters` [p, samples]. That would miss
    a dose or a threshold, so no state of a model with forcing or switches is found.

    Returns:
        A mask [n].
    """
    size, random = len(system.states), np.random.default_rng(0)
    if system.has_switches or not system.is_autonomous:
        return np.zeros(size, bool)
    parameters = np.repeat(parameters, len(_DECADES), axis=1)
    count = parameters.shape[1]
    levels, time = 10.0 ** np.resize(_DECADES, count), np.zeros(count)
    present, past = (levels * random.uniform(0.5, 2, (n, count)) for n in (size, len(system.reads)))
    usual = np.abs(rates_at(system, present, past, parameters, time))
    # Halving the states by each bit of their numbers shrinks each one once without any given other.
    bits = np.arange(size) >> np.arange(size.bit_length())[:, None] & 1
    vanishes = np.any(usual > 0, axis=1)
    for is_shrunk in np.concatenate([bits == 0, bits == 1]):
        shrunk = np.where(is_shrunk[:, None], _SHRUNK * present, present)
        rates = np.abs(rates_at(system, shrunk, past, parameters, time))
        vanishes &= ~is_shrunk | np.all((rates <= _VANISHED * usual) | np.isnan(usual), axis=1)
    return np.asarray(vanishes)


def felt_shares(
    system: System, parameters: np.ndarray, state: np.ndarray, moves: np.ndarray, time: float
) -> np.ndarray:
    """Find over what share of its move each state changes some rate as much as it ever does.

    A phase may run through thousands of turns, but one radian of it is all that the equations can
    feel. The share is a rate's largest response over its steepest, so it is 1 for a linear one.

    Args:
        state: [n, points], about which the states are shifted.
        moves: [n, points]: how far each has run, and 0 for one that is not to be probed.

    Returns:
        Shares [n, points], of at most 1.
    """
    size = len(state)
    shares, reads = np.ones(state.shape), system.reads[:, 1]
    chunk = max(1, _ENTRIES_AT_A_TIME // (len(_SHIFTS) * (size + len(reads))))
    uneven = 0.8 + 0.2 * np.cos(2.4 * np.arange(size))[:, None]
    for group in range(min(size, _GROUPS)):
        chosen = np.where((np.arange(size) % _GROUPS == group)[:, None], moves, 0.0)
        wanted = np.flatnonzero(chosen.any(axis=0))
        for first in range(0, len(wanted), chunk):
            points = wanted[first : first + chunk]
            shifts = (uneven * chosen[:, points])[..., None] * np.append(_SHIFTS, 0.0)
            base = state[:, points, None]
            present, past = (
                (base + share * shifts).reshape(size, -1) for share in (1, _DELAYED_SHARE)
            )
            past = np.where(system.slope_reads[:, None], 0.0, past[reads])
            lanes = np.repeat(parameters[:, points], shifts.shape[-1], axis=1)
            rates = rates_at(system, present, past, lanes, np.full(present.shape[1], time))
            share = _levelling(rates.reshape(shifts.shape))
            shares[:, points] = np.where(chosen[:, points] != 0, share, shares[:, points])
    return shares


def _levelling(rates: np.ndarray) -> np.ndarray:
    """[points]: the least such share over the `rates` [n, points, shifts], of which the last are unshifted."""
    still = rates[..., -1:]
    response = np.abs(rates[..., :-1] - still) - _ROUNDING * np.abs(still)
    response = np.nan_to_num(response, posinf=0.0).clip(0)
    steepest = (response / np.abs(_SHIFTS)).max(axis=-1)
    return np.where(steepest > 0, response.max(axis=-1) / (steepest + 1e-300), 1.0).min(axis=0)
