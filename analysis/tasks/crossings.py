"""Presents `task=crossings`: the stable windows, and how the crossings move with other parameters."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from ddesweep.analysis.figures.canvas import (
    INK,
    STABLE,
    Axes,
    Canvas,
    label_axis,
    mark_unanswered,
    mpl,
    shade,
    swatch,
    symbol,
)
from ddesweep.analysis.figures.charting import crossing_kinds
from ddesweep.analysis.figures.slicing import facets, thinned
from ddesweep.analysis.intervals import delay_margin, stable_intervals
from ddesweep.analysis.presenting import Findings, Presenter, Rows, ranges
from ddesweep.analysis.reading import axes_of, cut_short
from ddesweep.kernels.errors import warn
from ddesweep.kernels.status import NormalForm, Status

_MAX_WINDOWS = 4
_MAX_LISTED = 12


def _findings(dataset: xr.Dataset) -> Findings:
    axes, settings = axes_of(dataset), dataset.attrs["config"]["crossings"]
    if caution := cut_short(dataset, "crossing", "max_crossings"):
        yield from (("caution", caution), *ranges(dataset))
        return
    for index in itertools.islice(np.ndindex(dataset["status"].shape), _MAX_LISTED):
        point = dataset.isel(dict(zip(axes, index, strict=True))).compute()
        if point["n_unstable_start"] < 0:
            continue
        windows = ", ".join(f"[{low:.9g}, {high:.9g}]" for low, high in stable_intervals(point))
        text = f"{settings['along']} in {windows}" if windows else "nowhere in the range"
        text += {1: "; stable for every delay", 0: "; not for every delay", -1: ""}[
            int(point["stable_for_all_delays"])
        ]
        if point["status"] == Status.OK and (
            point["range_start"] > settings["start"] or point["range_stop"] < settings["stop"]
        ):
            text += f"; searched only from {float(point['range_start']):.6g} to {float(point['range_stop']):.6g}"
        yield "stable", "".join(f"{axis}={float(point[axis]):g}: " for axis in axes) + text
        if not axes:
            yield from (
                ("crossing", _crossing(point.isel(crossing=i)))
                for i in range(int(point["value"].count()))
            )
    if dataset["status"].size > _MAX_LISTED:
        yield "", f"… and {dataset['status'].size - _MAX_LISTED:,} more points"


def _crossing(row: xr.Dataset) -> str:
    kind, l1 = NormalForm(int(row["normal_form"])), float(row["l1"])
    value, omega = float(row["value"]), float(row["omega"])
    counts = f"unstable {int(row['n_unstable_before'])} -> {int(row['n_unstable_after'])}"
    if np.isnan(omega):
        return f"{value:<13.10g} {'':16} {counts}  the equations jump"
    if kind != NormalForm.OK:
        remark = kind.name.lower().replace("_", " ")
    else:  # a linear model's coefficient is exactly zero, and says nothing
        remark = f"{'supercritical' if l1 < 0 else 'subcritical'}, l1={l1:.5g}" if l1 else ""
    return f"{value:<13.10g} omega={omega:<10.7g} {counts}  {remark}".rstrip()


def _draw(dataset: xr.Dataset, canvas: Canvas) -> Any:
    """The windows at a few points, the crossings against one axis, or the delay margin over two."""
    axes, along = axes_of(dataset), symbol(dataset.attrs["config"]["crossings"]["along"])
    if len(axes) < 2 and dataset["status"].size <= (_MAX_WINDOWS if canvas.given is None else 1):
        parts = facets(dataset.compute(), 0)
        panels = canvas.panels(len(parts), (7.0, 3.4), columns=min(len(parts), 2))
        drawn = [_windows(ax, part, along) for ax, part in zip(panels, parts, strict=True)]
        return canvas.finish(panels, parts, [handle for handles in drawn for handle in handles])
    if len(axes) == 1:
        warn(cut_short(dataset, "crossing", "max_crossings"))
        (ax,), part = canvas.panels(1), thinned(dataset, 2000).compute()
        return canvas.finish([ax], [part], _against_axis(ax, part, along))
    margins = xr.Dataset(
        {"margin": delay_margin(dataset), "status": dataset["status"]}, attrs=dataset.attrs
    )
    parts = [thinned(part, 1024).compute() for part in facets(margins, 2)]
    panels, handles = canvas.panels(len(parts)), []
    settings = dataset.attrs["config"]["crossings"]
    top = max(
        part["margin"].values[np.isfinite(part["margin"].values)].max(initial=settings["start"])
        for part in parts
    )
    for ax, part in zip(panels, parts, strict=True):
        ax.set_facecolor(STABLE)
        mesh = shade(
            ax,
            part,
            np.ma.masked_invalid(part["margin"].values),
            cmap="magma",
            vmin=settings["start"],
            vmax=top,
        )
        handles += [swatch(STABLE, "stable throughout")] * bool(
            np.isinf(part["margin"]).any()
        ) + mark_unanswered(ax, part)
    canvas.figure.colorbar(mesh, ax=panels, label=f"first loss of stability in {along}")
    return canvas.finish(panels, parts, handles)


def _windows(ax: Axes, point: xr.Dataset, along: str) -> list[Any]:
    ax.set(xlabel=along, ylabel="unstable roots")
    if point["n_unstable_start"] < 0:
        ax.text(0.5, 0.5, "no answer at this point", ha="center", transform=ax.transAxes)
        return []
    used = point.isel(crossing=np.isfinite(point["value"].values))
    edges = [point["range_start"].item(), *used["value"].values, point["range_stop"].item()]
    ax.stairs(
        [point["n_unstable_start"].item(), *used["n_unstable_after"].values],
        edges,
        baseline=None,
        color=INK,
        zorder=2,
    )
    handles: list[Any] = [
        ax.axvspan(*window, color=STABLE, lw=0, label="stable")
        for window in stable_intervals(point)
    ]
    height = (used["n_unstable_before"] + used["n_unstable_after"]).values / 2
    for label, colour, chosen in crossing_kinds(used):
        handles.append(
            ax.scatter(
                used["value"].values[chosen],
                height[chosen],
                s=24,
                color=colour,
                label=label,
                zorder=3,
            )
        )
    top = max(1, ax.dataLim.ymax)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(-0.05 * top, 1.08 * top))
    ax.yaxis.set_major_locator(mpl.ticker.MaxNLocator(integer=True))
    return handles


def _against_axis(ax: Axes, dataset: xr.Dataset, along: str) -> list[Any]:
    (axis,) = axes_of(dataset)
    x, values = dataset[axis].values, dataset["value"].values
    middles = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    stop = dataset["range_stop"].values[:, None]
    edges = np.hstack(
        [dataset["range_start"].values[:, None], np.where(np.isnan(values), stop, values), stop]
    )
    row, gap = np.nonzero(
        np.hstack([dataset["n_unstable_start"].values[:, None], dataset["n_unstable_after"].values])
        == 0
    )
    corners = np.stack(
        [
            middles[np.add.outer(row, [0, 1, 1, 0])],
            edges[row[:, None], np.add.outer(gap, [0, 0, 1, 1])],
        ],
        axis=-1,
    )
    ax.add_collection(mpl.collections.PolyCollection(list(corners), color=STABLE, lw=0.3))
    handles: list[Any] = [swatch(STABLE, "stable")]
    for label, colour, chosen in crossing_kinds(dataset):
        ax.plot(
            np.broadcast_to(x[:, None], values.shape)[chosen],
            values[chosen],
            ".",
            ms=2.5 if len(x) > 40 else 7,
            mew=0,
            color=colour,
        )
        handles.append(mpl.lines.Line2D([], [], marker="o", ls="", color=colour, label=label))
    settings = dataset.attrs["config"]["crossings"]
    ax.set(ylabel=along, ylim=(settings["start"], settings["stop"]))
    label_axis(ax, "x", dataset, axis)
    return [*handles, *mark_unanswered(ax, dataset)]


def _rows(dataset: xr.Dataset, special: bool) -> Rows | None:
    leading = ("value", "omega", "n_unstable_before", "n_unstable_after")
    return None if special else Rows("crossing", "n_unstable_after", leading)


PRESENTER = Presenter(
    _findings,
    _draw,
    _rows,
    needs=("crossing", "value", "l1", "normal_form", "n_unstable_start", "n_unstable_after"),
    unresolved="the equilibrium may jump or have a gap, or too many roots are unstable; narrow the range",
)
