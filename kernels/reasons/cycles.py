"""Reasons, by name: the status that each refines, and its cause and remedy. "{task}" is filled in."""

from ddesweep.kernels.status import Status

REASONS: dict[str, tuple[Status, str]] = {
    "CYCLE_NOT_CONVERGED": (
        Status.UNRESOLVED,
        "Newton's method lost the periodic solution; look for a resonance, a pole or the end of a function's domain",
    ),
    "MESH_LIMIT": (
        Status.UNRESOLVED,
        "a period has too many switches, pulses or turns for a mesh; give the shortest period, or use task=simulate",
    ),
    "ROUGH_PROFILE": (
        Status.UNRESOLVED,
        "two meshes gave different solutions; smooth the sharpest term, or shift a state so that its limit is zero",
    ),
    "UNCERTAIN_MULTIPLIERS": (
        Status.UNRESOLVED,
        "the multipliers are too ill-conditioned to confirm, as in a canard or beside a huge one; try task=simulate",
    ),
    "CYCLE_ON_A_SWITCH": (
        Status.UNRESOLVED,
        "the solution rests on a switch or jumps across one, so it has no linearisation; smooth the switch, as with tanh",
    ),
    "CROWDED_MULTIPLIERS": (
        Status.UNRESOLVED,
        "the neutral terms' multipliers hide the largest one, or lie near the unit circle; use task=simulate",
    ),
    "BRANCH_STALLED": (
        Status.UNRESOLVED,
        "a branch stops where no bifurcation was shown; look there for a jump, a canard or the end of a domain",
    ),
    "BRANCH_NOT_STARTED": (
        Status.UNRESOLVED,
        "no cycle was found beside a Hopf point, doubling or extinction; it may be degenerate, so move another parameter",
    ),
    "UNEXPLAINED_CHANGE": (
        Status.UNRESOLVED,
        "stability changes, or may, where no special point was located; narrow the range, or smooth a jump in the model",
    ),
    "MISSING_VALUE": (
        Status.UNRESOLVED,
        "a branch has no checked point at a value in branches.at; move that value away from folds and from the branch's end",
    ),
    "BRANCH_LIMIT": (
        Status.OVERFLOW,
        "a branch takes too many steps, or the branches are too many; narrow the range, or set branches.switch=false",
    ),
    "NO_FIRST_CYCLE": (
        Status.NO_CYCLE,
        "no cycle was found to start from; give the model parameters and a history that settle on one",
    ),
}
