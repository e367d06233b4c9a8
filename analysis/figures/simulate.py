"""Figures of `task=simulate`: trajectories, a bifurcation diagram, or a map of regimes."""

import itertools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from ddesweep.analysis.figures.canvas import (
    INK,
    Canvas,
    held_values,
    label_axis,
    mark_unanswered,
    model_name,
    shade,
    symbol,
)
from ddesweep.analysis.figures.slicing import facets, thinned
from ddesweep.analysis.summary import axes_of
from ddesweep.kernels.errors import InputError
from ddesweep.kernels.status import Regime, Status

MAX_TRAJECTORIES = 6

_COLOURS = {
    Regime.UNDECIDED: "#bbbbbb",
    Regime.EQUILIBRIUM: "#4477aa",
    Regime.PERIODIC: "#228833",
    Regime.QUASI_PERIODIC: "#ccbb44",
    Regime.CHAOTIC: "#cc3311",
    Regime.UNBOUNDED: "#222222",
}
_STATE_COLOURS = ("#4477aa", "#ee7733", "#228833", "#aa3377", "#66ccee", "#777777")


def draw(dataset: xr.Dataset, canvas: Canvas) -> Any:
    """The figure that suits the number of points and axes."""
    axes = axes_of(dataset)
    if "trajectory" in dataset and dataset["status"].size <= MAX_TRAJECTORIES:
        return _trajectories(dataset, canvas)
    if not axes:
        raise InputError("this point has no trajectory to draw. Run it with simulate.samples=2000.")
    if len(axes) == 1:
        return _bifurcation(
            thinned(dataset.drop_vars("trajectory", errors="ignore"), 4000).compute(), canvas
        )
    parts = [thinned(part, 1024).compute() for part in facets(dataset[["regime", "status"]], 2)]
    panels, handles = canvas.panels(len(parts), (6.2, 4.8)), []
    for ax, part in zip(panels, parts, strict=True):
        regime = np.where(part["status"] == 0, part["regime"], np.nan)
        shade(
            ax,
            part,
            regime,
            cmap=ListedColormap(list(_COLOURS.values())),
            vmin=-0.5,
            vmax=len(Regime) - 0.5,
        )
        handles += [_entry(code) for code in Regime if np.any(regime == code)] + mark_unanswered(
            ax, part
        )
    return canvas.finish(panels, parts, handles)


def _name(code: int) -> str:
    return Regime(code).name.lower().replace("_", "-")


def _entry(code: Regime) -> Patch:
    return Patch(color=_COLOURS[code], label=_name(code))


def _bifurcation(dataset: xr.Dataset, canvas: Canvas) -> Any:
    (axis,) = axes_of(dataset)
    observed = dataset.attrs["config"]["simulate"]["observe"]
    x, regime, peaks = (
        dataset[axis].values,
        dataset["regime"].values,
        dataset["peaks"].values.copy(),
    )
    resting = regime == Regime.EQUILIBRIUM
    peaks[resting, 0] = dataset["final"].sel(state=observed).values[resting]
    if canvas.given is None and "lyapunov" in dataset:
        canvas.figure.set_size_inches(6.6, 5.4)
        panels = list(canvas.figure.subplots(2, 1, sharex=True, height_ratios=(5, 2)))
        panels[1].plot(x, dataset["lyapunov"].values[:, 0], color=INK, lw=0.9)
        panels[1].axhline(0, color="grey", lw=0.6)
        panels[1].set_ylabel("largest exponent")
    else:
        panels = canvas.panels(1)
    shown = [code for code in Regime if np.isfinite(peaks[regime == code]).any()]
    for code in shown:
        values = peaks[regime == code]
        panels[0].plot(
            np.repeat(x[regime == code], values.shape[1]),
            values.ravel(),
            ".",
            color=_COLOURS[code],
            ms=1.5 if len(x) > 60 else 5,
            mew=0,
            rasterized=True,
        )
    unbounded = regime == Regime.UNBOUNDED
    if unbounded.any():
        panels[0].vlines(x[unbounded], 0.96, 1, INK, transform=panels[0].get_xaxis_transform())
        shown.append(Regime.UNBOUNDED)
    finite = peaks[np.isfinite(peaks)]
    if len(finite) and finite.min() > 0 and finite.max() > 10 * np.percentile(finite, 90):
        panels[0].set_yscale("log")
    panels[0].set_ylabel(f"maxima of {symbol(observed)}")
    label_axis(panels[-1], "x", dataset, axis)
    return canvas.finish(
        panels, [dataset], [*map(_entry, shown), *mark_unanswered(panels[0], dataset)]
    )


def _trajectories(dataset: xr.Dataset, canvas: Canvas) -> Any:
    """A row for each point: its time series, then its phase portraits in two and three states."""
    axes = axes_of(dataset)
    points = [
        dataset.isel(dict(zip(axes, index, strict=True))).compute()
        for index in np.ndindex(dataset["status"].shape)
    ]
    if canvas.given is not None:
        (ax,) = canvas.panels(len(points))
        (_portrait if ax.name == "3d" else _series)(ax, points[0])
        return ax
    portraits = min(dataset.sizes["state"], 3) - 1
    canvas.figure.set_size_inches(5.6 + 3.0 * portraits, 0.4 + 2.6 * len(points))
    canvas.figure.suptitle(model_name(dataset))
    cells = canvas.figure.add_gridspec(
        len(points), 1 + portraits, width_ratios=[2, 1, 1.15][: 1 + portraits]
    )
    panels = np.empty((len(points), 1 + portraits), object)
    for row, column in np.ndindex(panels.shape):
        panels[row, column] = ax = canvas.figure.add_subplot(
            cells[row, column], projection="3d" if column == 2 else None
        )
        (_portrait if column else _series)(ax, points[row])
    return panels.squeeze()[()]


def _series(ax: Axes, point: xr.Dataset) -> None:
    for state, colour in zip(point["state"].values, itertools.cycle(_STATE_COLOURS)):
        ax.plot(
            point["time"],
            point["trajectory"].sel(state=state),
            color=colour,
            lw=0.9,
            label=symbol(state),
        )
    if point.sizes["state"] <= len(_STATE_COLOURS):
        ax.legend(
            loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False, handlelength=1
        )
    verdict = (
        _name(int(point["regime"]))
        if point["status"] == 0
        else Status(int(point["status"])).name.lower()
    )
    ax.set_title(
        ": ".join(filter(None, [held_values(point), verdict])), fontsize="medium", loc="left"
    )
    ax.set_xlabel("$t$")
    ax.margins(x=0)


def _portrait(ax: Any, point: xr.Dataset) -> None:
    """The transient is faint. A flat portrait sets the observed state against the first other one."""
    settings, states = point.attrs["config"]["simulate"], list(point["state"].values)
    if ax.name != "3d":
        states = sorted(
            [settings["observe"], next(s for s in states if s != settings["observe"])],
            key=states.index,
        )
    path = point["trajectory"].sel(state=states[:3]).values
    transient = settings["t_end"] / 2 if settings["transient"] is None else settings["transient"]
    settled = int(np.searchsorted(point["time"].values, transient))
    ax.plot(*path[: settled + 1].T, color="#b8c4d6", lw=0.5)
    ax.plot(*path[settled:].T, color=INK, lw=0.7)
    ax.plot(*path[-1:].T, "o", color=_COLOURS[Regime.CHAOTIC], ms=3)
    ax.set(**{f"{which}label": symbol(state) for which, state in zip("xyz", states, strict=False)})
    ax.locator_params(nbins=4)
    if ax.name == "3d":
        ax.set_box_aspect(None, zoom=0.85)
