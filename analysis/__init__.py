"""From a result Dataset to answers and figures."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ddesweep.analysis.charts import (
        boundary_lines,
        coexistence,
        stable_fraction,
        stable_regions,
    )
    from ddesweep.analysis.intervals import delay_margin, stable_intervals
    from ddesweep.analysis.plotting import plot, save_figure
    from ddesweep.analysis.profiles import cycle
    from ddesweep.analysis.store.netcdf import to_netcdf
    from ddesweep.analysis.summary import status_counts, summarise
    from ddesweep.analysis.tables import table, to_csv

__all__ = [
    "boundary_lines",
    "coexistence",
    "cycle",
    "delay_margin",
    "plot",
    "save_figure",
    "stable_fraction",
    "stable_intervals",
    "stable_regions",
    "status_counts",
    "summarise",
    "table",
    "to_csv",
    "to_netcdf",
]

# Searched in this order on first use, so that a program loads only what it needs.
_MODULES = ("summary", "intervals", "charts", "profiles", "tables", "store.netcdf", "plotting")


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'ddesweep.analysis' has no attribute '{name}'")
    modules = (import_module(f"ddesweep.analysis.{module}") for module in _MODULES)
    return next(getattr(module, name) for module in modules if hasattr(module, name))
