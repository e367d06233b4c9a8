"""Reasons, by name: the status that each refines, and its cause and remedy. "{task}" is filled in."""

from ddesweep.kernels.status import Status

REASONS: dict[str, tuple[Status, str]] = {
    "SINGULAR_EQUILIBRIUM": (
        Status.UNRESOLVED,
        "the equilibrium is multiple or not isolated here; move the point a little, or give an exact formula as the guess",
    ),
    "EQUILIBRIUM_NOT_REACHED": (
        Status.UNRESOLVED,
        "continuation from the model's own parameters ran out of steps; put those and the guess nearer to these points",
    ),
    "NOT_DIFFERENTIABLE": (
        Status.UNRESOLVED,
        "the equilibrium lies on a kink or a jump, or a derivative is infinite; smooth that term, or use task=simulate",
    ),
    "NARROW_KERNEL": (
        Status.UNRESOLVED,
        "512 nodes cannot sum an integral here; bring its limits in, split it at its peak, or ask for fewer roots",
    ),
    "ROOTS_NOT_COUNTED": (
        Status.UNRESOLVED,
        "no count of the roots passed its check, as when rate × delay is over 1e4; remove the fastest time scale",
    ),
    "EQUILIBRIUM_JUMPS": (
        Status.UNRESOLVED,
        "the equilibrium jumps between sheets or has a gap; search each part by itself, or use task=branches",
    ),
    "TOO_MANY_FEATURES": (
        Status.UNRESOLVED,
        "the equations have thousands of peaks, switches or table rows in the range; narrow it, or smooth the table",
    ),
    "SEARCH_BUDGET": (
        Status.UNRESOLVED,
        "too many roots are unstable, or the search passed its budget; narrow the range",
    ),
    "UNEXPLAINED_COUNT": (
        Status.UNRESOLVED,
        "the crossings found do not explain the root counts, as at a jump in the equations; narrow the range",
    ),
    "FOLD_NOT_FOLLOWED": (
        Status.UNRESOLVED,
        "a fold curve could not be followed, as when two roots are zero along it; narrow the plane, or use task=branches",
    ),
}
