"""What is asked about a solution, what is remembered on its way, and what is answered."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.integration.types import Setup
from ddesweep.kernels.model.expression import Node
from ddesweep.kernels.status import Evidence, Regime, Status


class Question(NamedTuple):
    """What holds for all the solutions of a run."""

    setup: Setup  # with no tangents
    period: Node | None  # of the forcing
    rtol: float
    budget: float  # oscillations
    max_steps: int
    method: str
    conserves: bool  # a sum of the states, which errors and nudges would shift for good
    collocates: bool  # Newton's method can take its cycles,
    always_newton: bool  # and is to check every one
    uses_tangents: bool  # to find the multipliers of the cycles that it does not check

    @property
    def checks_by_tangents(self) -> bool:
        """Whether tangents get the first try at a cycle. A conserved total always has the multiplier 1."""
        is_left = not (self.always_newton and self.collocates)
        return self.uses_tangents and is_left and not self.conserves


class Known(NamedTuple):
    """The equilibrium that each solution was last near. Arrays end in [solutions]."""

    state: np.ndarray
    abscissa: np.ndarray
    pace: np.ndarray  # the size of the terms that make up the rightmost root

    @classmethod
    def nothing(cls, states: int, count: int) -> "Known":
        """For `count` solutions."""
        return cls(np.full((states, count), np.nan), *np.full((2, count), np.nan))


class Notes(NamedTuple):
    """What is remembered of each solution from leg to leg. Arrays end in [solutions]."""

    known: Known
    drift: np.ndarray  # [n, solutions], over the latest whole leg since it first looked chaotic
    tightenings: np.ndarray  # of the tolerance, while a cycle is confirmed
    period: np.ndarray  # at the tolerance before the present one
    stretch: np.ndarray  # of a tangent, over the latest legs that have all looked chaotic
    span: np.ndarray  # of those legs
    turns: np.ndarray
    relaxation: np.ndarray  # the time in which its distance from its cycle falls by e, at most
    length: np.ndarray  # of its cycle, in returns
    has_stretched: np.ndarray  # some leg has looked chaotic
    probes: np.ndarray  # legs since that cycle was nudged, the present one included
    unrest: np.ndarray  # how much its returns still changed before the nudge
    is_displaced: np.ndarray  # the nudge has moved it, and it has all but stopped coming back
    anchor: np.ndarray  # [marks, solutions]: its last return before the nudge, in the model's units

    @classmethod
    def blank(cls, states: int, count: int) -> "Notes":
        """For `count` solutions."""
        kinds = {"length": int, "has_stretched": bool, "probes": int, "is_displaced": bool}
        fields: list[np.ndarray] = [
            np.zeros(count, kinds.get(name, float)) for name in cls._fields[2:-1]
        ]
        fields.append(np.zeros((2 * states + 2, count)))
        return cls(Known.nothing(states, count), np.zeros((states, count)), *fields)


class Fates(NamedTuple):
    """Arrays end in [solutions]."""

    status: np.ndarray
    regime: np.ndarray
    period: np.ndarray
    lyapunov: np.ndarray
    settling_time: np.ndarray
    steps: np.ndarray
    evidence: np.ndarray
    has_absent: np.ndarray  # some state has been zero all along
    minimum: np.ndarray  # [n, solutions], as are the rest
    maximum: np.ndarray
    mean: np.ndarray
    drift: np.ndarray
    blur: np.ndarray  # about the most that `minimum`, `maximum` and `mean` can be out by

    @classmethod
    def undecided(cls, states: int, count: int) -> "Fates":
        """For `count` solutions."""
        return cls(
            np.full(count, Status.OK),
            np.full(count, Regime.UNDECIDED),
            *np.full((3, count), np.nan),  # type: ignore[call-arg]
            np.zeros(count, int),
            np.full(count, Evidence.OBSERVED),
            np.zeros(count, bool),
            *np.full((5, states, count), np.nan),
        )

    @property
    def is_open(self) -> np.ndarray:
        """[solutions]: neither decided nor flagged."""
        return (self.status == Status.OK) & (self.regime == Regime.UNDECIDED)

    def forget(self, which: np.ndarray) -> None:
        """Takes back what `record` has said."""
        self.record(which, Regime.UNDECIDED, (np.array(np.nan),) * 3, np.nan, drift=np.nan)

    def record_growth(self, which: np.ndarray, exponents: np.ndarray, evidence: Evidence) -> None:
        """Name those solutions of linear equations unbounded, which grow with those `exponents`."""
        self.regime[which], self.lyapunov[which] = Regime.UNBOUNDED, exponents
        self.evidence[which] = evidence

    def record(
        self,
        which: np.ndarray,
        regime: Regime,
        extent: tuple[np.ndarray, ...],
        lyapunov: np.ndarray | float,
        period: np.ndarray | float = np.nan,
        drift: np.ndarray | float = 0.0,
        evidence: Evidence = Evidence.OBSERVED,
    ) -> None:
        """`extent` is the minimum, the maximum and the mean, which a state with a `drift` does not have."""
        self.regime[which], self.lyapunov[which], self.period[which] = regime, lyapunov, period
        self.drift[:, which], self.evidence[which], self.blur[:, which] = drift, evidence, np.nan
        for known, values in zip((self.minimum, self.maximum, self.mean), extent, strict=True):
            known[:, which] = np.where(drift == 0, values, np.nan)
