"""What the charts of roots and of multipliers share: the colour scale and the edge of stability."""

from typing import Any

import numpy as np
import xarray as xr

from ddesweep.analysis.figures.canvas import BLUE, INK, Axes, hopf_kinds, mpl
from ddesweep.analysis.reading import axes_of
from ddesweep.kernels.status import NormalForm

CELLS = 1024  # along each side of a chart: about its pixels


def diverging(
    values: np.ndarray, label: str, centre: float = 0.0
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The cells' style and the bar's. Each side has its own range, so that a weakly stable region still shows."""
    values = values - centre
    largest = np.abs(values).max(initial=0.0) or 1.0
    below, above = (
        np.percentile(side, 98) if len(side) else min(largest, centre or np.inf)
        for side in (-values[values < 0], values[values > 0])
    )
    low, high, locator = centre - below, centre + above, mpl.ticker.MaxNLocator(3)
    ticks = np.union1d(locator.tick_values(low, centre), locator.tick_values(centre, high))
    style = {"cmap": "RdBu_r", "norm": mpl.colors.TwoSlopeNorm(centre, low, high)}
    return style, {
        "label": label,
        "extend": "both",
        "ticks": np.union1d(ticks[(ticks >= low) & (ticks <= high)], centre),
    }


def boundary(ax: Axes, plane: xr.Dataset, level: np.ndarray, stable: str = "blue") -> list[Any]:
    """Draws where `level` turns positive. It is NaN where there is no answer. Returns legend entries."""
    if np.isnan(level).all():
        return []
    low, high = np.nanmin(level), np.nanmax(level)
    if low < 0 < high and min(level.shape) > 1:
        x, y = (plane[axis].values for axis in axes_of(plane))
        ax.contour(x, y, np.ma.masked_invalid(level).T, [0.0], colors=INK, linewidths=1.0)
        label = f"stability boundary ({stable} is stable)"
        return [mpl.lines.Line2D([], [], color=INK, lw=1.0, label=label)]
    if not low <= 0 < high:
        text = f"{'unstable' if high > 0 else 'stable'} throughout"
        ax.text(0.02, 0.98, text, va="top", bbox={"fc": "white", "lw": 0}, transform=ax.transAxes)
    return []


def crossing_kinds(dataset: xr.Dataset) -> list[tuple[str, str, np.ndarray]]:
    """As `hopf_kinds`. Where no crossing has a direction, as in a linear model, none is said to lack one."""
    kinds = hopf_kinds(dataset)
    if not np.any(np.abs(dataset["l1"].values) > 0):
        kinds = [
            (label.replace("no normal form", "complex pair"), colour, chosen)
            for label, colour, chosen in kinds
        ]
    leaps = (dataset["normal_form"] == NormalForm.NOT_SMOOTH) & dataset["omega"].isnull()
    return kinds + [("jump in the equations", "grey", leaps.values)] * bool(leaps.any())


def stable_bands(ax: Axes, x: np.ndarray, stable: np.ndarray) -> Any:
    """Tints the stable parts of a line. Returns the legend entry."""
    style: dict[str, Any] = {
        "color": BLUE,
        "alpha": 0.15,
        "lw": 0,
        "transform": ax.get_xaxis_transform(),
    }
    return ax.fill_between(x, 0, 1, where=list(stable), label="stable", **style)
