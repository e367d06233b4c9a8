"""Where the count of a neutral equation may stop, on the expanded determinant.

Its delayed terms grow as fast as λⁿ does, so they never become negligible. But far enough up the line,
det Δ cannot vanish whatever their phases, nor if they are all weaker. From there it winds as λⁿ does.
That margin is smooth in log ω, and has no turns to follow, so it is sampled an octave apart.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.loops import kept, namespace
from ddesweep.kernels.compiled.elementary import Split
from ddesweep.kernels.compiled.roots.types import Terms
from ddesweep.kernels.shapes import Array, Float, Reals

OCTAVES = 32
_SLACK = 0.25  # of the margin's limit
_LEAST_MARGIN = 1e-11


class Dominance(NamedTuple):
    """Of the undelayed term P₀ over the others."""

    margin: Reals  # positive if no phases of theirs give a root
    partial_sums: list[Split]  # from f to a positive multiple of P₀, under a quarter turn apart


def first_clear(
    omega: Float[Array, "samples lanes"], margin: Float[Array, "samples lanes"]
) -> Reals:
    """The ω from which a `margin`, sampled an octave apart, stays positive; ∞ if there is none.

    A parabola dips under its samples by an eighth of their second difference. Twice that is allowed for.
    """
    xp = namespace(margin)
    bend = xp.maximum(margin[2:] - 2 * margin[1:-1] + margin[:-2], 0.0)
    clear = margin[1:-1] - bend / 4 > _SLACK * margin[-1]
    top = xp.max(xp.where(clear, omega[1], omega[2:]), axis=0)
    return xp.where(clear[-1] & (margin[-1] > _LEAST_MARGIN), top, xp.inf)


def dominance(terms: Terms, values: list[Split]) -> Dominance:
    """From the `values` of all the terms.

    Those in the strongest neutral delay alone are a polynomial Q(z), which the Schur–Cohn recursion
    bounds from below on the unit circle, exactly where it vanishes. The rest count at full size.
    """
    xp, exponents = namespace(values), np.array(terms.exponents)
    neutral = exponents[np.array(terms.degrees) == terms.degrees[0]]
    main = np.argmax(neutral.max(axis=0))
    alone = exponents.sum(axis=1) == exponents[:, main]
    powers = [Split(0.0, 0.0)] * (1 + exponents[alone, main].max())
    for term in np.flatnonzero(alone):
        powers[exponents[term, main]] = values[term]
    sums, least, share = [reduce(Split.plus, values)], 1.0, 1.0
    while len(powers) > 1:
        sums.append(reduce(Split.plus, powers))
        ratio = powers[-1].over(powers[0].conjugate())
        room = 1 - ratio.size()
        least, share = xp.minimum(least, room), share * xp.abs(room)
        reflected = (ratio.times(each.conjugate()).scaled(-1.0) for each in powers[:0:-1])
        powers = kept(list(map(Split.plus, powers, reflected)))
    rest = sum(values[term].size() for term in np.flatnonzero(~alone))
    return Dominance(
        xp.where(least > 0, share, least) - rest / values[0].size(), [*sums, values[0]]
    )
