"""Recognises delays that grow by whole multiples of one amount."""

from fractions import Fraction
from math import lcm

import numpy as np

_LARGEST_MULTIPLE = 12


def whole_multiples(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """`slopes` [m, free] as small whole numbers times one unit [free] for each parameter, if they are."""
    if np.any(slopes < 0):
        return None
    largest = np.where(slopes.any(axis=0), slopes.max(axis=0, initial=0.0), 1.0)
    units = largest / [
        lcm(*(Fraction(share).limit_denominator(_LARGEST_MULTIPLE).denominator for share in column))
        for column in (slopes / largest).T
    ]
    whole = np.round(slopes / units)
    return (
        (whole.astype(int), units)
        if np.allclose(whole * units, slopes, rtol=1e-11, atol=0)
        and whole.max(initial=0) <= _LARGEST_MULTIPLE
        else None
    )
