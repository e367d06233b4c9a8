"""Reasons, by name: the status that each refines, and its cause and remedy. "{task}" is filled in."""

from ddesweep.kernels.status import Status

REASONS: dict[str, tuple[Status, str]] = {
    "NO_ZERO_EXPONENT": (
        Status.UNRESOLVED,
        "it looks chaotic but has no zero exponent, so errors may steer it; lower {task}.rtol, or declare 'positive'",
    ),
    "FEW_STARTS_DECIDED": (
        Status.UNRESOLVED,
        "under half of the starts reached an attractor, so their number says little; raise {task}.budget",
    ),
    "SEASONAL_OVERFLOW": (
        Status.UNRESOLVED,
        "it passed the bound before the forcing had run its course, and may fall back; write the model in its logarithm",
    ),
}
