"""Which check a point failed, and what the user can do about it. Stores hold these numbers: never renumber them.

Inside the kernels a point has one code, in an array called `status`. It is a `Status` where that
says all there is to say, and otherwise a `Reason`, which refines one. The first reasons have the
numbers of the statuses, so the two never clash. The worker stores the code as `reason`, and
`status_of` it as `status`.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from ddesweep.kernels.status import Status


class Reason(IntEnum):
    """Why a point has no checked answer. A new reason takes the next number."""

    # The statuses themselves
    NONE = 0
    PENDING = 1
    NO_EQUILIBRIUM = 2
    UNSPECIFIED = 3
    STIFF = 4
    STEP_LIMIT = 5
    UNDERFLOW = 6
    OVERFLOW = 7
    NO_CYCLE = 8
    NEGATIVE_DELAY = 9
    HISTORY_LIMIT = 10
    ESSENTIAL = 11
    # Any task
    SPOT_CHECK = 12
    # Equilibria, roots and searches
    SINGULAR_EQUILIBRIUM = 13
    EQUILIBRIUM_NOT_REACHED = 14
    NOT_DIFFERENTIABLE = 15
    NARROW_KERNEL = 16
    ROOTS_NOT_COUNTED = 17
    EQUILIBRIUM_JUMPS = 18
    TOO_MANY_FEATURES = 19
    SEARCH_BUDGET = 20
    UNEXPLAINED_COUNT = 21
    FOLD_NOT_FOLLOWED = 22
    # Periodic solutions and branches
    CYCLE_NOT_CONVERGED = 23
    MESH_LIMIT = 24
    ROUGH_PROFILE = 25
    UNCERTAIN_MULTIPLIERS = 26
    CYCLE_ON_A_SWITCH = 27
    CROWDED_MULTIPLIERS = 28
    BRANCH_STALLED = 29
    BRANCH_NOT_STARTED = 30
    UNEXPLAINED_CHANGE = 31
    MISSING_VALUE = 32
    BRANCH_LIMIT = 33
    NO_FIRST_CYCLE = 34
    # Integration
    UNUSABLE_HISTORY = 35
    STEPS_COLLAPSED = 36
    SLIDING = 37
    BLOWUP_UNCONFIRMED = 38
    MOVE_TOO_FAST = 39
    PULSE_TOO_BRIEF = 40
    STEEP_FEEDBACK = 41
    IMPOSSIBLE_EXPONENTS = 42
    HELD_BY_ROUNDING = 43
    RUNS_DISAGREE = 44
    TIGHTER_RUN_FAILED = 45
    FAST_INSTABILITY = 46
    HISTORY_TOO_LONG = 47
    # Attractors
    NO_ZERO_EXPONENT = 48
    FEW_STARTS_DECIDED = 49
    SEASONAL_OVERFLOW = 50


# A reason that refines a status is `UNRESOLVED` unless it stands here.
_OTHER_STATUSES = {
    Reason.BRANCH_LIMIT: Status.OVERFLOW,
    Reason.NO_FIRST_CYCLE: Status.NO_CYCLE,
    Reason.FAST_INSTABILITY: Status.STIFF,
    Reason.HISTORY_TOO_LONG: Status.STEP_LIMIT,
}
_STATUSES = np.array(
    [
        *Status,
        *(_OTHER_STATUSES.get(reason, Status.UNRESOLVED) for reason in list(Reason)[len(Status) :]),
    ],
    np.int8,
)

# Each gives the cause, and after a semicolon the remedy.
_ADVICE = {
    Reason.PENDING: "not computed yet; run the same command again",
    Reason.NO_EQUILIBRIUM: "the branch ends or turns negative; for another, change the guess",
    Reason.UNSPECIFIED: "the answer failed its check; the model may be singular or not smooth here",
    Reason.STIFF: "a fast decay forces tiny steps; remove that time scale, or raise {task}.max_steps",
    Reason.STEP_LIMIT: "too many steps; check the run's length against the model's time scale, loosen rtol or raise {task}.max_steps",
    Reason.UNDERFLOW: "a population fell below 1e-280 and came back; write the model in its logarithm",
    Reason.OVERFLOW: "only the first ones fit; raise max_crossings, max_attractors, or max_points and max_special",
    Reason.NO_CYCLE: "the periodic solution ends before these points; task=branches shows how",
    Reason.NEGATIVE_DELAY: "a delay is negative, and reads the future; keep to parameters where it is not, or bound it, as with max(0, …)",
    Reason.HISTORY_LIMIT: "a delay reaches back past what memory holds; bound it, loosen rtol, or shorten t_end",
    Reason.ESSENTIAL: "the neutral terms alone are unstable, or within 1% of it; task=stability gives essential_abscissa",
    Reason.SPOT_CHECK: "the plain method disagreed in this block; report that, and run with DDESWEEP_FUSE=off device=cpu overwrite=true",
    Reason.SINGULAR_EQUILIBRIUM: "the equilibrium is multiple or not isolated here; move the point a little, or give an exact formula as the guess",
    Reason.EQUILIBRIUM_NOT_REACHED: "continuation from the model's own parameters ran out of steps; put those and the guess nearer to these points",
    Reason.NOT_DIFFERENTIABLE: "the equilibrium lies on a kink or a jump, or a derivative is infinite; smooth that term, or use task=simulate",
    Reason.NARROW_KERNEL: "512 nodes cannot sum an integral here; bring its limits in, split it at its peak, or ask for fewer roots",
    Reason.ROOTS_NOT_COUNTED: "no count of the roots passed its check, as when rate × delay is over 5e4; remove the fastest time scale",
    Reason.EQUILIBRIUM_JUMPS: "the equilibrium jumps between sheets or has a gap; search each part by itself, or use task=branches",
    Reason.TOO_MANY_FEATURES: "the equations have thousands of peaks, switches or table rows in the range; narrow it, or smooth the table",
    Reason.SEARCH_BUDGET: "too many roots are unstable, or the search passed its budget; narrow the range",
    Reason.UNEXPLAINED_COUNT: "the crossings found do not explain the root counts, as at a jump or a kink in the equations; smooth it, or search each side",
    Reason.FOLD_NOT_FOLLOWED: "a fold curve could not be followed, as when two roots are zero along it; narrow the plane, or use task=branches",
    Reason.CYCLE_NOT_CONVERGED: "Newton's method lost the periodic solution; look for a resonance, a pole or the end of a function's domain",
    Reason.MESH_LIMIT: "a period has too many switches, pulses or turns for a mesh; give the shortest period, or use task=simulate",
    Reason.ROUGH_PROFILE: "two meshes gave different solutions; smooth the sharpest term, or shift a state so that its limit is zero",
    Reason.UNCERTAIN_MULTIPLIERS: "the multipliers are too ill-conditioned to confirm, as in a canard or beside a huge one; try task=simulate",
    Reason.CYCLE_ON_A_SWITCH: "the solution rests on a switch or jumps across one, so it has no linearisation; smooth the switch, as with tanh",
    Reason.CROWDED_MULTIPLIERS: "the neutral terms' multipliers hide the largest one, or lie near the unit circle; use task=simulate",
    Reason.BRANCH_STALLED: "a branch stops where no bifurcation was shown; look there for a jump, a canard or the end of a domain",
    Reason.BRANCH_NOT_STARTED: "no cycle was found beside a Hopf point, doubling or extinction; it may be degenerate, so move another parameter",
    Reason.UNEXPLAINED_CHANGE: "stability changes, or may, where no special point was located; narrow the range, or smooth a jump in the model",
    Reason.MISSING_VALUE: "a branch has no checked point at a value in branches.at; move that value away from folds and from the branch's end",
    Reason.BRANCH_LIMIT: "a branch takes too many steps, or the branches are too many; narrow the range, or set branches.switch=false",
    Reason.NO_FIRST_CYCLE: "no cycle was found to start from; give the model parameters and a history that settle on one",
    Reason.UNUSABLE_HISTORY: "memory(…) of the history could not be had to the tolerance; smooth the history, or loosen {task}.rtol",
    Reason.STEPS_COLLAPSED: "the steps shrank to nothing; look for a pole, a root or log of a negative state, or switches that pile up",
    Reason.SLIDING: "the solution slides along a switch; write the switch with a steep smooth function, such as tanh",
    Reason.BLOWUP_UNCONFIRMED: "a blow-up's time moves with the tolerance, as at a pole or where errors are magnified; simulate only an earlier part",
    Reason.MOVE_TOO_FAST: "rounding hides a state's move; look for a pole or a fast time scale, or measure it from a level that it comes very near",
    Reason.PULSE_TOO_BRIEF: "a dose is too brief for the rounding of time; spread the same amount over a longer time",
    Reason.STEEP_FEEDBACK: "feedback is too steep for the exponents; write it as a switch, with sign or where, or make it gentler",
    Reason.IMPOSSIBLE_EXPONENTS: "the oscillation has no zero exponent, so errors steer it; lower rtol, or measure a state from the level it nears",
    Reason.HELD_BY_ROUNDING: "a state came within rounding of an unstable level and stayed there; write the model for its distance from it",
    Reason.RUNS_DISAGREE: "tighter runs disagree; shorten t_end if errors grow, lengthen it if chaos ends, or set atol if a state is noise",
    Reason.TIGHTER_RUN_FAILED: "the error was too large, and a tighter run did not finish; raise max_steps, or set atol if a state is only noise",
    Reason.FAST_INSTABILITY: "a fast mode may grow, and too many steps would follow it; raise {task}.max_steps, or remove that time scale",
    Reason.HISTORY_TOO_LONG: "one delay holds more steps than fit in memory; loosen {task}.rtol, or shorten the longest delay",
    Reason.NO_ZERO_EXPONENT: "it looks chaotic but has no zero exponent, so errors may steer it; lower {task}.rtol, or declare 'positive'",
    Reason.FEW_STARTS_DECIDED: "under half of the starts reached an attractor, so their number says little; raise {task}.budget",
    Reason.SEASONAL_OVERFLOW: "it passed the bound before the forcing had run its course, and may fall back; write the model in its logarithm",
}


def status_of(codes: Any) -> Any:
    """The `Status` that each code, of either kind, stands for."""
    return _STATUSES[codes]


def remedy_for(code: int, task: str) -> str:
    """What went wrong at a point with this code in a run of `task`, and what to try. An `ok` point has no text."""
    return _ADVICE.get(Reason(code), "").replace("{task}", task)
