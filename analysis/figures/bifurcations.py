"""Bifurcation diagrams in one parameter and in two."""

from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from ddesweep.analysis.diagrams import ORIGINS, links, marks_of, special_rows, stretches
from ddesweep.analysis.figures.canvas import (
    BLUE,
    INK,
    RED,
    Axes,
    label_axis,
    mark_unanswered,
    mpl,
    symbol,
)
from ddesweep.analysis.reading import axes_of
from ddesweep.kernels.status import Bifurcation, End

# A label, a name, a marker, a colour, and the label's offset: points of two kinds often nearly meet.
_SPECIALS = {
    Bifurcation.HOPF: ("H", "Hopf", "o", RED, (-8, -9)),
    Bifurcation.FOLD: ("F", "fold", "s", INK, (-8, 7)),
    Bifurcation.BRANCH_POINT: ("BP", "branch point", "D", "#8c510a", (-10, -10)),
    Bifurcation.CYCLE_FOLD: ("CF", "cycle fold", "s", "#1b7837", (-11, 7)),
    Bifurcation.PERIOD_DOUBLING: ("PD", "period doubling", "v", "#e08214", (-8, 9)),
    Bifurcation.TORUS: ("T", "torus", "^", "#7b3294", (7, -10)),
}
_LINES: dict[str, dict[str, Any]] = {
    "stable": {"ls": "-", "lw": 1.7},
    "unstable": {"ls": "--", "lw": 1.0},
    "undecided": {"ls": ":", "lw": 1.0},
}
_MARK: dict[str, Any] = {"ms": 5, "mec": "white", "mew": 0.5, "zorder": 3}
_LABEL: dict[str, Any] = {"ha": "center", "va": "center", "size": "small"}
_PLAIN_ENDS = (-1, End.EDGE, End.CLOSED, *ORIGINS)
_THICK, _THIN = 2.0, 0.7
_LABEL_ROOM = 0.03  # of the figure, within which a label is not repeated
_DECADES = 50  # the ratio of the range's ends, above which its scale is logarithmic


def one_parameter(ax: Axes, diagram: xr.Dataset) -> list[Any]:
    """For one state: its equilibria, and its cycles' least and greatest values. Returns legend entries."""
    values, ends = diagram["value"].values, diagram["end"].values
    bounds = np.stack([diagram["minimum"].values, diagram["maximum"].values], axis=1)
    handles: list[Any] = []
    for part in stretches(diagram):
        handles += ax.plot(
            values[part.rows],
            bounds[part.rows, : 1 + part.kind],
            color=BLUE if part.kind else INK,
            label=f"{part.verdict} {part.kind.name.lower()}",
            **_LINES[part.verdict],
        )
    handles.sort(key=lambda line: (line.get_color() != INK, line.get_label()))
    _label_range(ax, "x", diagram)
    rows = special_rows(diagram)
    for kind, (short, name, marker, colour, offset) in _SPECIALS.items():
        chosen = (diagram["special_kind"].values == kind) & (rows >= 0)
        x, y = diagram["special_value"].values[chosen], bounds[rows[chosen]]
        if len(x):
            handles += ax.plot(x, y, marker, color=colour, label=f"{short}: {name}", **_MARK)
        for place in _apart(ax, np.stack([x, y[:, 1]], axis=1)):
            ax.annotate(
                short, tuple(place), offset, textcoords="offset points", color=colour, **_LABEL
            )
    for end, marker in zip(np.setdiff1d(ends, _PLAIN_ENDS), "x+12345*", strict=False):
        label = f"end: {End(end).name.lower()}"
        handles += ax.plot(values[ends == end], bounds[ends == end], marker, color=INK, label=label)
    ax.set_ylabel(symbol(str(diagram["state"].item())))
    ax.margins(y=0.16)
    return handles


def _apart(ax: Axes, places: np.ndarray) -> np.ndarray:
    """Of `places` [k, 2], those that are not on top of an earlier one."""
    ax.autoscale_view()
    shown = (ax.transScale + ax.transLimits).transform(places)
    near = np.abs(shown[:, None] - shown).max(axis=2) < _LABEL_ROOM
    return places[~np.tril(near, -1).any(axis=1)]


def two_parameters(ax: Axes, line: xr.Dataset) -> list[Any]:
    """The special points of the diagrams along one axis. Their curves are thick where stability is lost."""
    (axis,), settings = axes_of(line), line.attrs["config"]["branches"]
    x = line[axis].values
    marks = [marks_of(line.isel({axis: i})) for i in range(len(x))]
    segments, colours, widths = [], [], []
    for column, (first, second) in enumerate(pairwise(marks)):
        for i, j in zip(*links(first, second, settings["stop"] - settings["start"]), strict=True):
            segments.append([(x[column], first.value[i]), (x[column + 1], second.value[j])])
            colours.append(_SPECIALS[first.kind[i]][3])
            widths.append(_THIN if first.n_unstable[i] or second.n_unstable[j] else _THICK)
    ax.add_collection(mpl.collections.LineCollection(segments, colors=colours, linewidths=widths))
    handles: list[Any] = []
    for kind, (_, name, marker, colour, _) in _SPECIALS.items():
        columns, places = np.nonzero(line["special_kind"].values == kind)
        if len(columns):
            y, size = line["special_value"].values[columns, places], 4.5 if len(x) < 40 else 2
            ax.plot(x[columns], y, marker, ms=size, mew=0, color=colour, clip_on=False)
            handles.append(mpl.lines.Line2D([], [], marker=marker, color=colour, label=name))
    if _THIN in widths:
        handles.append(
            mpl.lines.Line2D([], [], color="grey", lw=_THIN, label="thin: unstable on both sides")
        )
    label_axis(ax, "x", line, axis)
    _label_range(ax, "y", line)
    return handles + mark_unanswered(ax, line)


def _label_range(ax: Axes, which: str, dataset: xr.Dataset) -> None:
    along, start, stop = map(dataset.attrs["config"]["branches"].get, ("along", "start", "stop"))
    scale = "log" if 0 < _DECADES * start < stop else "linear"
    ax.set(**{f"{which}label": symbol(along), f"{which}scale": scale, f"{which}lim": (start, stop)})
