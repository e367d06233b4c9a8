"""Checked parameter sweeps of delay differential equations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ddesweep.kernels.errors import (
    DdesweepError,
    IncompleteRunError,
    InputError,
    ModelError,
    StoreError,
)

if TYPE_CHECKING:
    from ddesweep.analysis.opening import open_store as open  # noqa: A004
    from ddesweep.analysis.profiles import cycle
    from ddesweep.api import equilibria, recheck, roots, run, trajectory

# Imported on first use, so that `import ddesweep` and `--help` load neither JAX nor xarray.
_LAZY = {
    "cycle": ("analysis.profiles", "cycle"),
    "open": ("analysis.opening", "open_store"),
    **{name: ("api", name) for name in ("equilibria", "recheck", "roots", "run", "trajectory")},
}

__all__ = [
    "DdesweepError",
    "IncompleteRunError",
    "InputError",
    "ModelError",
    "StoreError",
    "cycle",
    "equilibria",
    "open",
    "recheck",
    "roots",
    "run",
    "trajectory",
]


def __getattr__(name: str) -> Any:
    if name == "analysis":
        return import_module("ddesweep.analysis")
    if name == "__version__":
        return import_module("importlib.metadata").version("ddesweep")
    if name not in _LAZY:
        raise AttributeError(f"module 'ddesweep' has no attribute '{name}'")
    module, attribute = _LAZY[name]
    return getattr(import_module(f"ddesweep.{module}"), attribute)


def __dir__() -> list[str]:
    return sorted([*__all__, "analysis"])
