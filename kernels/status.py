"""The per-point codes that results carry. Stores hold these numbers: never renumber them."""

from enum import IntEnum


class Status(IntEnum):
    """Whether a point has a checked answer, and if not, why."""

    OK = 0
    PENDING = 1
    NO_EQUILIBRIUM = 2
    UNRESOLVED = 3


REMEDIES = {
    Status.PENDING: "not computed yet; run the same command again",
    Status.NO_EQUILIBRIUM: "the branch ends or turns negative; for another, change the guess",
    Status.UNRESOLVED: "the answer failed its check; the model may be singular or not smooth here",
}
