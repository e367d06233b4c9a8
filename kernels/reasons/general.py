"""Reasons, by name: the status that each refines, and its cause and remedy. "{task}" is filled in."""

from ddesweep.kernels.status import Status

REASONS: dict[str, tuple[Status, str]] = {}
