"""Whether a solution that is still on its way is bound for a stable equilibrium or cycle nearby."""

import numpy as np

_CLOSER = 1.15  # times, over the leg: with less, any law would fit
_FITS = 0.12  # of each rate


def is_closing_in(distances: np.ndarray) -> np.ndarray:
    """[solutions]: whether the `distances` [4, solutions] in the quarters of a leg fall, and clearly."""
    return np.all(np.diff(distances, axis=0) < 0, axis=0) & (distances[0] > _CLOSER * distances[-1])


def follows_normal_form(
    distances: np.ndarray, quarter: np.ndarray, rate: np.ndarray | float
) -> np.ndarray:
    """[solutions]: whether they fall as d′ = (rate + c·dᵏ)·d, for some c and for k = 1 or 2.

    `rate` is that of the slowest mode, by its root or multiplier. By that law what falls now falls to zero, on either
    side of a bifurcation. A solution that is bound for something further out slows more abruptly.
    """
    rates = np.diff(np.log(distances), axis=0) / quarter
    sizes = np.sqrt(distances[1:] * distances[:-1]) / np.sqrt(distances[-1] * distances[-2])
    fits = [
        np.all(np.abs(rate + (rates[-1] - rate) * sizes**power - rates) <= _FITS * np.abs(rates), 0)
        for power in (1, 2)
    ]
    return is_closing_in(distances) & (rate < 0) & (fits[0] | fits[1])
