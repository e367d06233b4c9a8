"""What the figures of long-run behaviour share: each regime's colour, and a map of them."""

from typing import Any

import numpy as np
import xarray as xr

from ddesweep.analysis.figures.canvas import Axes, mark_unanswered, mpl, regime_name, shade, swatch
from ddesweep.analysis.reading import tally
from ddesweep.kernels.status import Regime, Status

COLOURS = {
    Regime.UNDECIDED: "#bbbbbb",
    Regime.EQUILIBRIUM: "#4477aa",
    Regime.PERIODIC: "#228833",
    Regime.QUASI_PERIODIC: "#aa3377",
    Regime.CHAOTIC: "#cc3311",
    Regime.UNBOUNDED: "#222222",
    Regime.DRIFTING: "#66ccee",
}


def regime_counts(dataset: xr.Dataset, remedy: str) -> dict[str, int]:
    """The points with an answer in each regime, the commonest first. `remedy` is for those that are undecided."""
    answered = dataset["regime"].where(dataset["status"] == Status.OK, -1)
    return {
        Regime(code).name.lower() + f" ({remedy})" * (code == Regime.UNDECIDED): count
        for code, count in tally(answered).most_common()
        if code >= 0
    }


def counts_text(counts: dict[str, int]) -> str:
    """Those, with each number after its regime's name."""
    parts = ((*name.partition(" "), count) for name, count in counts.items())
    return ", ".join(f"{name} {count:,}{gap}{note}" for name, gap, note, count in parts) or "none"


def regime_entry(code: Regime) -> Any:
    """For a legend."""
    return swatch(COLOURS[code], regime_name(code))


def regime_map(ax: Axes, plane: xr.Dataset) -> list[Any]:
    """Returns its legend's entries."""
    regime = np.where(plane["status"] == Status.OK, plane["regime"], np.nan)
    colours = mpl.colors.ListedColormap(list(COLOURS.values()))
    shade(ax, plane, regime, cmap=colours, vmin=-0.5, vmax=len(Regime) - 0.5)
    shown = [regime_entry(code) for code in Regime if np.any(regime == code)]
    return shown + mark_unanswered(ax, plane)
