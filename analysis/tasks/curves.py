"""Presents `task=curves`: switching curves over the stability chart."""

from typing import Any

import numpy as np
import xarray as xr

from ddesweep.analysis.figures.canvas import (
    INK,
    STABLE,
    Axes,
    Canvas,
    mpl,
    swatch,
    symbol,
)
from ddesweep.analysis.figures.charting import crossing_kinds
from ddesweep.analysis.figures.slicing import facets
from ddesweep.analysis.presenting import Findings, Presenter, Rows
from ddesweep.analysis.reading import cut_short, tally
from ddesweep.analysis.regions import counts_from_curves, fold_points, plane_names
from ddesweep.kernels.errors import warn
from ddesweep.kernels.status import Special, Status

_MARKERS = {
    Special.GENERALISED_HOPF: ("s", "generalised Hopf"),
    Special.DOUBLE_HOPF: ("o", "double Hopf"),
    Special.ZERO_HOPF: ("^", "zero-Hopf"),
    Special.BOGDANOV_TAKENS: ("D", "Bogdanov–Takens"),
    Special.CUSP: ("*", "cusp"),
}
_FOLD = "#1b7837"
_FAINT = 0.35  # the opacity of a Hopf curve on another sheet


def _findings(dataset: xr.Dataset) -> Findings:
    numbers = tally(dataset["curve"])
    points = numbers.total() - numbers[-1]
    single = dataset["status"].size == 1
    yield (
        "curves",
        f"{'' if single else 'up to '}{max(numbers, default=-1) + 1}, with {points:,} points{'' if single else ' in all'}",
    )
    if "is_fold" in dataset and (folds := tally(dataset["is_fold"].astype("int8"))[1]):
        yield "folds", f"{folds:,} of those points"
    kinds = {
        Special(code).name.lower(): count
        for code, count in sorted(tally(dataset["special_kind"]).items())
        if code >= 0
    }
    if kinds:
        yield "special", ", ".join(f"{name} {count}" for name, count in kinds.items())
    if single and dataset["omega_low"].count():
        ends = zip(
            dataset["omega_low"].values.ravel(), dataset["omega_high"].values.ravel(), strict=True
        )
        yield "omega", ", ".join(f"[{low:.7g}, {high:.7g}]" for low, high in ends if high > 0)


def _draw(dataset: xr.Dataset, canvas: Canvas) -> Any:
    """A panel for each point of the grid. Axes that already hold a chart keep it as the background."""
    parts = [part.compute() for part in facets(dataset, 0)]
    panels = canvas.panels(len(parts), (6.6, 5.0))
    handles = [
        handle for ax, part in zip(panels, parts, strict=True) for handle in _plane(ax, part)
    ]
    return canvas.finish(panels, parts, handles)


def _plane(ax: Axes, point: xr.Dataset) -> list[Any]:
    settings = point.attrs["config"]["curves"]
    names, ranges = plane_names(point), list(settings["plane"].values())
    handles: list[Any] = []
    folds = fold_points(point).values
    absent = "beyond the branch" if folds.any() else "no equilibrium"
    if point["status"] != Status.OK:
        ax.text(
            0.02,
            0.98,
            Status(int(point["status"])).name.lower().replace("_", " "),
            va="top",
            transform=ax.transAxes,
        )
    elif not ax.has_data() and point["chart"].shape == (settings["grid"],) * 2:
        warn(cut_short(point, "point", "max_points"))
        counts = counts_from_curves(point, 600).values.T
        most = max(2, counts.max())
        colours = mpl.colors.ListedColormap(
            [
                "#bdbdbd",
                STABLE,
                *mpl.colormaps["Oranges"](np.linspace(0.04, 0.4, max(most, 8))[:most]),
            ]
        )
        ax.imshow(
            counts,
            cmap=colours,
            vmin=-1.5,
            vmax=most + 0.5,
            origin="lower",
            aspect="auto",
            interpolation="nearest",
            extent=(*ranges[0], *ranges[1]),
        )
        handles += [
            swatch(colours(code + 1), label)
            for code, label in ((0, "stable"), (2, "unstable"), (-1, absent))
            if np.any(np.sign(counts) == np.sign(code))
        ]
    ax.set(xlabel=symbol(names[0]), ylabel=symbol(names[1]), xlim=ranges[0], ylim=ranges[1])

    places = np.stack([point[name].values for name in names], axis=1)
    curve = point["curve"].values
    border = point["on_boundary"].values
    linked = np.append((curve[:-1] == curve[1:]) & (curve[1:] >= 0), False)
    elsewhere = point["other_sheet"].values if "other_sheet" in point else np.zeros_like(folds)
    kinds = [(label, colour, chosen & ~folds) for label, colour, chosen in crossing_kinds(point)]
    for label, colour, chosen in (*kinds, ("fold", _FOLD, folds)):
        if not chosen.any():
            continue
        first = np.flatnonzero(chosen & linked)
        widths = np.where(border[first] & border[first + 1], 2.0, 0.7)
        ax.add_collection(
            mpl.collections.LineCollection(
                list(np.stack([places[first], places[first + 1]], axis=1)),
                colors=np.where(elsewhere[first, None], _faded(colour), mpl.colors.to_rgb(colour)),
                linewidths=widths,
                capstyle="round",
            )
        )
        handles.append(mpl.lines.Line2D([], [], color=colour, lw=2, label=label))
    if elsewhere.any():
        handles.append(mpl.lines.Line2D([], [], color=_faded(INK), lw=2, label="pale: other sheet"))
    crowded = (point["special_kind"] >= 0).sum() > 60
    for kind, (marker, label) in _MARKERS.items():
        x, y = (
            point[f"special_{name}"].values[point["special_kind"].values == kind] for name in names
        )
        if len(x):
            handles += ax.plot(
                x,
                y,
                marker,
                ms=(2.5 if crowded else 4.5) * (2 if kind == Special.CUSP else 1),
                mfc="white",
                mec=INK,
                mew=0.8,
                label=label,
                zorder=4,
            )
    return handles


def _faded(colour: str) -> np.ndarray:
    return 1 - _FAINT * (1 - np.array(mpl.colors.to_rgb(colour)))


def _rows(dataset: xr.Dataset, special: bool) -> Rows:
    leading = ("curve", *dataset.attrs["config"]["curves"]["plane"], "omega")
    return Rows("special", "special_kind", ()) if special else Rows("point", "curve", leading)


PRESENTER = Presenter(
    _findings,
    _draw,
    _rows,
    needs=("point", "special", "curve", "chart", "special_kind", "omega_low"),
    unresolved="the equilibrium may jump, a fold may be degenerate, or the curves are too many; narrow the plane",
)
