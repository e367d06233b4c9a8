"""Why an integration failed, by name: the status that each refines, and its cause and remedy. "{task}" is filled in."""

from ddesweep.kernels.status import Status

REASONS: dict[str, tuple[Status, str]] = {
    "UNUSABLE_HISTORY": (
        Status.UNRESOLVED,
        "memory(…) of the history could not be had to the tolerance; smooth the history, or loosen {task}.rtol",
    ),
    "STEPS_COLLAPSED": (
        Status.UNRESOLVED,
        "the steps shrank to nothing; look for a pole, a root or log of a negative state, or switches that pile up",
    ),
    "SLIDING": (
        Status.UNRESOLVED,
        "the solution slides along a switch; write the switch with a steep smooth function, such as tanh",
    ),
    "BLOWUP_UNCONFIRMED": (
        Status.UNRESOLVED,
        "a blow-up's time moves with the tolerance, so magnified errors set it; only an earlier part can be simulated",
    ),
    "MOVE_TOO_FAST": (
        Status.UNRESOLVED,
        "a state moves faster than the rounding of time can follow; remove that time scale, or loosen {task}.rtol",
    ),
    "PULSE_TOO_BRIEF": (
        Status.UNRESOLVED,
        "a dose is too brief for the rounding of time; spread the same amount over a longer time",
    ),
    "STEEP_FEEDBACK": (
        Status.UNRESOLVED,
        "feedback is too steep for the exponents; write it as a switch, with sign or where, or make it gentler",
    ),
    "IMPOSSIBLE_EXPONENTS": (
        Status.UNRESOLVED,
        "the oscillation has no zero exponent, so errors steer it; lower rtol, or measure a state from the level it nears",
    ),
    "HELD_BY_ROUNDING": (
        Status.UNRESOLVED,
        "a state came within rounding of an unstable level and stayed there; write the model for its distance from it",
    ),
    "RUNS_DISAGREE": (
        Status.UNRESOLVED,
        "tighter runs disagree; shorten t_end if errors grow, lengthen it if chaos ends, or set atol if a state is noise",
    ),
    "TIGHTER_RUN_FAILED": (
        Status.UNRESOLVED,
        "the error was too large, and a tighter run did not finish; raise max_steps, or set atol if a state is only noise",
    ),
    "FAST_INSTABILITY": (
        Status.STIFF,
        "a fast mode may grow, and too many steps would follow it; raise {task}.max_steps, or remove that time scale",
    ),
    "HISTORY_TOO_LONG": (
        Status.STEP_LIMIT,
        "one delay holds more steps than fit in memory; loosen {task}.rtol, or shorten the longest delay",
    ),
}
