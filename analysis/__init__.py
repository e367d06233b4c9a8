"""From a result Dataset to answers and figures."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ddesweep.analysis.figures import plot, save_figure
    from ddesweep.analysis.intervals import delay_margin, stable_intervals
    from ddesweep.analysis.summary import status_counts, summarise

# Imported on first use, so that opening a store does not load matplotlib.
_MODULES = {
    "delay_margin": "intervals",
    "plot": "figures",
    "save_figure": "figures",
    "stable_intervals": "intervals",
    "status_counts": "summary",
    "summarise": "summary",
}

__all__ = ["delay_margin", "plot", "save_figure", "stable_intervals", "status_counts", "summarise"]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'ddesweep.analysis' has no attribute '{name}'")
    return getattr(import_module(f"ddesweep.analysis.{_MODULES[name]}"), name)
