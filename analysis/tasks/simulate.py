"""Presents `task=simulate`: trajectories, a bifurcation diagram, or a map of regimes."""

import math
import re
from typing import Any

import numpy as np
import xarray as xr

from ddesweep.analysis.figures.canvas import (
    INK,
    Axes,
    Canvas,
    label_axis,
    mark_unanswered,
    symbol,
)
from ddesweep.analysis.figures.regimes import (
    COLOURS,
    counts_text,
    regime_counts,
    regime_entry,
    regime_map,
)
from ddesweep.analysis.figures.slicing import facets, thinned
from ddesweep.analysis.figures.trajectories import nested_portraits, series_and_portraits
from ddesweep.analysis.presenting import Findings, Presenter
from ddesweep.analysis.reading import axes_of, per_state, with_role
from ddesweep.kernels.errors import InputError
from ddesweep.kernels.status import Regime

MAX_TRAJECTORIES = 8
_MAX_NESTED = 16
_MAX_DIAGRAMS = 3
_MEANINGLESS = 0.1  # of a state's variation: an error that leaves no digit
_OF_MEMORY = re.compile(r"memory\d+_+\d+")


def _findings(dataset: xr.Dataset) -> Findings:
    counts = regime_counts(
        dataset,
        "raise simulate.t_end far past the longest delay, observe a state that oscillates, lower rtol, "
        "or use task=attractors",
    )
    if dataset["status"].size > 1 or not counts:
        yield "regimes", counts_text(counts)
        yield from _error(dataset)
        return
    yield from (("regime", name) for name in counts)
    for label, name in (("period", "period"), ("at time", "blowup_time"), ("lyapunov", "lyapunov")):
        if name in dataset and np.isfinite(dataset[name]).any():
            yield label, ", ".join(f"{value:.6g}" for value in dataset[name].values.ravel())
    if "unbounded" not in counts:
        yield from ((name, per_state(dataset[name])) for name in ("minimum", "maximum", "final"))
    yield from _error(dataset)


def _error(dataset: xr.Dataset) -> Findings:
    """The estimated error of the final states, with those that chaos has made meaningless counted apart."""
    if (error := with_role(dataset, "error")) is None:
        return
    values = error.values[np.isfinite(error.values)]
    kept, lost = values[values < _MEANINGLESS], int(np.sum(values >= _MEANINGLESS))
    most = "at most " * (error.size > 1)
    parts = [f"{most}{kept.max():.1g} of a state's variation, in final"] if len(kept) else []
    if lost:
        where = f" at {lost:,} of the points" * (error.size > 1)
        parts.append(f"final means nothing{where}, since errors grow; the statistics hold")
    if parts:
        yield "error", "; ".join(parts)


def _draw(dataset: xr.Dataset, canvas: Canvas) -> Any:
    """The figure that suits the number of points and axes."""
    axes, model = axes_of(dataset), dataset.attrs["model"]
    if "state" not in dataset.dims:  # a slice has picked one
        each = dataset[[name for name in ("final", "trajectory") if name in dataset]]
        dataset = dataset.drop_vars([*each, "state"]).assign(each.expand_dims("state", -1))
    if "time" not in dataset.dims:
        dataset = dataset.drop_vars("trajectory", errors="ignore")
    # The states that `memory` adds come last, and are left out.
    written = model.get("states") or model["equations"]
    own = sum(
        state in written or not _OF_MEMORY.fullmatch(state) for state in dataset["state"].values
    )
    if dataset.attrs["config"]["simulate"]["observe"] in dataset["state"].values[:own]:
        dataset = dataset.isel(state=slice(own))
    if "trajectory" in dataset and dataset["status"].size <= MAX_TRAJECTORIES:
        return series_and_portraits(dataset, canvas)
    if (
        "trajectory" in dataset
        and len(axes) == 1
        and dataset["status"].size <= _MAX_NESTED
        and dataset.sizes["state"] > 1
    ):
        return nested_portraits(dataset, canvas)
    if not axes:
        raise InputError("this point has no trajectory to draw. Run it with simulate.samples=2000.")
    *others, longest = sorted(dataset["status"].shape)
    if not others or (
        math.prod(others) <= _MAX_DIAGRAMS and longest > _MAX_NESTED and canvas.given is None
    ):
        lines = facets(dataset.drop_vars("trajectory", errors="ignore"), 1)
        return _diagrams([thinned(line, 4000).compute() for line in lines], canvas)
    parts = [thinned(part, 1024).compute() for part in facets(dataset[["regime", "status"]], 2)]
    panels, handles = canvas.panels(len(parts), (6.2, 4.8)), []
    for ax, part in zip(panels, parts, strict=True):
        handles += regime_map(ax, part)
    return canvas.finish(panels, parts, handles)


def _diagrams(lines: list[xr.Dataset], canvas: Canvas) -> Any:
    """Bifurcation diagrams side by side, each with its largest exponent under it."""
    (axis,) = axes_of(lines[0])
    if canvas.given is None and "lyapunov" in lines[0]:
        canvas.figure.set_size_inches(2 + 4.6 * len(lines), 5.4)
        upper, lower = map(
            list,
            canvas.figure.subplots(
                2, len(lines), sharex=True, sharey="row", squeeze=False, height_ratios=(5, 2)
            ),
        )
        for ax, line in zip(lower, lines, strict=True):
            ax.plot(
                line[axis].values,
                line["lyapunov"].values.reshape(line.sizes[axis], -1)[:, 0],
                color=INK,
                lw=0.9,
            )
            ax.axhline(0, color="grey", lw=0.6)
        lower[0].set_ylabel("largest exponent")
    else:
        upper, lower = canvas.panels(len(lines)), []
    handles = [
        handle for ax, line in zip(upper, lines, strict=True) for handle in _maxima(ax, line)
    ]
    for ax in lower or upper:
        label_axis(ax, "x", lines[0], axis)
    return canvas.finish(upper + lower, lines, handles)


def _maxima(ax: Axes, dataset: xr.Dataset) -> list[Any]:
    (axis,) = axes_of(dataset)
    observed = dataset.attrs["config"]["simulate"]["observe"]
    x, regime, peaks = (dataset[name].values.copy() for name in (axis, "regime", "peaks"))
    resting = regime == Regime.EQUILIBRIUM
    if observed in dataset["state"]:
        peaks[resting, 0] = dataset["final"].sel(state=observed).values[resting]
    shown = [code for code in Regime if np.isfinite(peaks[regime == code]).any()]
    for code in shown:
        values = peaks[regime == code]
        ax.plot(
            np.repeat(x[regime == code], values.shape[1]),
            values.ravel(),
            ".",
            color=COLOURS[code],
            ms=np.clip(400 / len(x), 1.5, 6),
            mew=0,
            rasterized=True,
        )
    unbounded = regime == Regime.UNBOUNDED
    if unbounded.any():
        ax.vlines(x[unbounded], 0.96, 1, INK, transform=ax.get_xaxis_transform())
        shown.append(Regime.UNBOUNDED)
    finite = peaks[np.isfinite(peaks)]
    if len(finite) and finite.min() > 0 and finite.max() > 10 * np.percentile(finite, 90):
        ax.set_yscale("log")
    ax.set_ylabel(f"maxima of {symbol(observed)}")
    return [*map(regime_entry, shown), *mark_unanswered(ax, dataset)]


PRESENTER = Presenter(
    _findings,
    _draw,
    needs=("regime", "final", "minimum", "maximum", "peaks", "peak"),
    unresolved="look for a singularity, sliding on a switch, a false blow-up or steep feedback (try simulate.lyapunov=0)",
)
