"""What the figures of long-run behaviour share: each regime's colour, and a map of them."""

from typing import Any

import numpy as np
import xarray as xr

from ddesweep.analysis.figures.canvas import Axes, mark_unanswered, mpl, regime_name, shade, swatch
from ddesweep.analysis.reading import tally, with_role
from ddesweep.kernels.status import Evidence, Regime, Status

COLOURS = {
    Regime.UNDECIDED: "#bbbbbb",
    Regime.EQUILIBRIUM: "#4477aa",
    Regime.PERIODIC: "#228833",
    Regime.QUASI_PERIODIC: "#aa3377",
    Regime.CHAOTIC: "#cc3311",
    Regime.UNBOUNDED: "#222222",
    Regime.DRIFTING: "#66ccee",
}
OBSERVED_LABEL = "only observed"
_HATCH = "////"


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


def only_observed(dataset: xr.Dataset) -> xr.DataArray:
    """Where a regime is named, but no solved equilibrium or cycle stands behind it. Old stores do not say."""
    evidence = with_role(dataset, "evidence")
    is_named = (dataset["status"] == Status.OK) & (dataset["regime"] > Regime.UNDECIDED)
    return is_named & (evidence is not None and evidence == Evidence.OBSERVED)


def _hatch_observed(ax: Axes, plane: xr.Dataset, mesh: Any) -> list[Any]:
    """Hatch the cells of `mesh` whose regime was only observed, and return the legend's entry for that."""
    if not (is_observed := only_observed(plane).values).any():
        return []
    corners = mesh.get_coordinates()
    rows, columns = np.nonzero(is_observed.T)
    cells = np.stack(
        [corners[rows + i, columns + j] for i, j in ((0, 0), (0, 1), (1, 1), (1, 0))], 1
    )
    outline = mpl.path.Path.make_compound_path_from_polys(np.asarray(cells))
    style = {"hatch": _HATCH, "edgecolor": "white", "linewidth": 0}
    ax.add_artist(mpl.patches.PathPatch(outline, facecolor="none", zorder=1.2, **style))
    return [mpl.patches.Patch(facecolor="#555555", label=OBSERVED_LABEL, **style)]


def regime_map(ax: Axes, plane: xr.Dataset) -> list[Any]:
    """Returns its legend's entries."""
    regime = np.where(plane["status"] == Status.OK, plane["regime"], np.nan)
    colours = mpl.colors.ListedColormap(list(COLOURS.values()))
    mesh = shade(ax, plane, regime, cmap=colours, vmin=-0.5, vmax=len(Regime) - 0.5)
    shown = [regime_entry(code) for code in Regime if np.any(regime == code)]
    return shown + _hatch_observed(ax, plane, mesh) + mark_unanswered(ax, plane)
