"""The per-point codes that results carry. Stores hold these numbers: never renumber them."""

from enum import IntEnum


class Status(IntEnum):
    """Whether a point has a checked answer, and if not, why.

    The list is closed, since `Reason` goes on from its last number. A new way to fail is a new reason.
    """

    OK = 0
    PENDING = 1
    NO_EQUILIBRIUM = 2
    UNRESOLVED = 3
    STIFF = 4
    STEP_LIMIT = 5
    UNDERFLOW = 6
    OVERFLOW = 7
    NO_CYCLE = 8
    NEGATIVE_DELAY = 9
    HISTORY_LIMIT = 10
    ESSENTIAL = 11


INFINITELY_MANY = 2**31 - 1  # unstable roots of a neutral equation


class Regime(IntEnum):
    """What a solution does in the long run."""

    UNDECIDED = 0
    EQUILIBRIUM = 1
    PERIODIC = 2
    QUASI_PERIODIC = 3
    CHAOTIC = 4
    UNBOUNDED = 5
    DRIFTING = 6  # every state is constant, or moves at a constant rate


class NormalForm(IntEnum):
    """Whether the Hopf normal form applies at a crossing, and if not, why."""

    OK = 0
    REAL_CROSSING = 1
    MULTIPLE_ROOT = 2
    RESONANCE = 3  # 0 or 2iω is a root as well
    NOT_SMOOTH = 4


class Special(IntEnum):
    """Points of codimension two on the switching curves."""

    GENERALISED_HOPF = 0
    DOUBLE_HOPF = 1
    ZERO_HOPF = 2
    BOGDANOV_TAKENS = 3
    CUSP = 4


class Solution(IntEnum):
    """What a point of a branch is."""

    EQUILIBRIUM = 0
    CYCLE = 1


class Bifurcation(IntEnum):
    """Points of codimension one on a branch."""

    HOPF = 0
    FOLD = 1
    BRANCH_POINT = 2
    CYCLE_FOLD = 3
    PERIOD_DOUBLING = 4
    TORUS = 5


class End(IntEnum):
    """Why a branch stops."""

    EDGE = 0  # of the range
    HOPF = 1
    HOMOCLINIC = 2  # the period grows without bound
    PERIOD_DOUBLING = 3  # a doubled cycle has met a plain one
    CLOSED = 4  # it has come back to where it began
    EXTINCTION = 5  # a population reaches zero
    UNBOUNDED = 6
    UNDERFLOW = 7  # a population falls out of the range of floats
    UNRESOLVED = 8  # the next point failed its check
    OVERFLOW = 9  # of the limit on steps
    BRANCH_POINT = 10
    KINK = 11  # the equilibrium reaches one in the equations, and another branch goes on from it


class Evidence(IntEnum):
    """What stands behind a regime."""

    OBSERVED = 0  # the solution behaved so for as long as it was watched
    CHECKED = 1  # an equilibrium or a cycle was solved, with its roots or its multipliers
