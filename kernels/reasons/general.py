"""Reasons, by name: the status that each refines, and its cause and remedy. "{task}" is filled in."""

from ddesweep.kernels.status import Status

REASONS: dict[str, tuple[Status, str]] = {
    "SPOT_CHECK": (
        Status.UNRESOLVED,
        "the plain method disagreed in this block; report that, and run with DDESWEEP_FUSE=off device=cpu overwrite=true",
    ),
}
