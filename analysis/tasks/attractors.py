"""Presents `task=attractors`: maps of regimes, periods and the number of attractors, or their ranges along an axis."""

from typing import Any

import numpy as np
import xarray as xr

from ddesweep.analysis.figures.canvas import (
    Axes,
    Canvas,
    held_values,
    label_axis,
    mark_unanswered,
    mpl,
    quoted,
    regime_name,
    shade,
    symbol,
)
from ddesweep.analysis.figures.regimes import (
    COLOURS,
    OBSERVED_LABEL,
    counts_text,
    only_observed,
    regime_counts,
    regime_entry,
    regime_map,
)
from ddesweep.analysis.figures.slicing import facets, thinned
from ddesweep.analysis.presenting import Findings, Presenter, Rows, ranges
from ddesweep.analysis.reading import axes_of, per_state, tally, with_role
from ddesweep.kernels.status import Evidence, Regime, Status

_MOST_ROWS = 4  # of panels
_MOST_STATES = 12  # in a figure of one point
_MEANINGS = {
    Evidence.CHECKED: "checked (solved, with its roots or multipliers)",
    Evidence.OBSERVED: "observed (for as long as the run lasted, and not solved)",
}


def _findings(dataset: xr.Dataset) -> Findings:
    counts = regime_counts(dataset, "raise attractors.budget")
    has_many = "n_attractors" in dataset
    if dataset["status"].size > 1 or not counts:
        yield "regimes", counts_text(counts)
        yield from _evidence_counts(dataset)
        yield from ranges(dataset[["period", "status"]])
        if has_many:
            found = sorted(each for each in tally(dataset["n_attractors"]).items() if each[0] >= 0)
            yield "attractors", ", ".join(f"{n} at {count:,} points" for n, count in found)
            if (share := float(dataset["undecided_share"].fillna(0).mean())) > 0:
                yield "starts", f"{share:.2%} reached none (raise attractors.budget)"
        return
    point = dataset.squeeze(axes_of(dataset))
    yield from (("regime", name) for name in counts)
    evidence, listed = (with_role(point, role) for role in ("evidence", "attractor_evidence"))
    if evidence is not None and point["regime"] > Regime.UNDECIDED:
        yield "evidence", _MEANINGS[Evidence(int(evidence))]
    for label, name in (
        ("period", "period"),
        ("lyapunov", "lyapunov"),
        ("by time", "settling_time"),
    ):
        if name in point and np.isfinite(point[name]):
            yield label, f"{float(point[name]):.7g}"
    for name in ("minimum", "maximum", "drift"):
        if (
            name in point
            and (np.isfinite(point[name]) & ((point[name] != 0) | (name != "drift"))).any()
        ):
            yield name, per_state(point[name])
    for number in range(point.sizes.get("attractor", 0) if has_many else 0):
        if (each := point.isel(attractor=number))["attractor_regime"] >= 0:
            period = float(each["attractor_period"])
            text = regime_name(int(each["attractor_regime"])) + f", period {period:.7g}" * (
                period > 0
            )
            low, high = (per_state(each[f"attractor_{end}"]) for end in ("minimum", "maximum"))
            where = (
                "" if "nan" in low else f"; at {low}" if low == high else f"; from {low} to {high}"
            )
            note = "" if listed is None else f" ({Evidence(int(listed[number])).name.lower()})"
            yield f"{float(each['basin_share']):.0%}", text + note + where


def _evidence_counts(dataset: xr.Dataset) -> Findings:
    """How many of the named regimes were checked, and which were only observed."""
    if (evidence := with_role(dataset, "evidence")) is None:
        return
    checked = tally(evidence.where(dataset["status"] == Status.OK, -1))[Evidence.CHECKED]
    observed = tally(dataset["regime"].where(only_observed(dataset), -1)).most_common()
    kinds = {Regime(code).name.lower(): count for code, count in observed if code >= 0}
    text = f"checked {checked:,}, observed {sum(kinds.values()):,}"
    yield "evidence", text + f" ({counts_text(kinds)})" * bool(kinds)


def _draw(dataset: xr.Dataset, canvas: Canvas) -> Any:
    """A row of panels for each slice. Given axes take the first panel only."""
    if not axes_of(dataset):
        return _at_a_point(dataset.compute(), canvas)
    is_plane = len(axes_of(dataset)) > 1
    painters = (
        [regime_map, _period_map, _count_map]
        if is_plane
        else [_extent_line, _period_line, _count_line]
    )
    painters = painters[: 1 if canvas.given else 2 + ("n_attractors" in dataset)]
    if is_plane:
        evidence = with_role(dataset, "evidence")
        names = ("regime", "period", "n_attractors", "status", getattr(evidence, "name", None))
        dataset = dataset[[name for name in names if name in dataset]]
    parts = facets(dataset, 1 + is_plane)
    chosen = np.linspace(0, len(parts) - 1, min(len(parts), _MOST_ROWS)).round().astype(int)
    parts = [thinned(parts[number], 1024).compute() for number in chosen]
    panels = canvas.panels(len(parts) * len(painters), (6.6, 4.6), len(painters))
    handles = []
    for number, ax in enumerate(panels):
        row, column = divmod(number, len(painters))
        handles += painters[column](ax, parts[row])
    drawn = canvas.finish(panels, [parts[0]] * len(panels), handles)
    for number, ax in enumerate(panels if len(panels) > 1 else []):
        ax.set_title(held_values(parts[number // len(painters)]), fontsize="medium")
    return drawn


def _period_map(ax: Axes, plane: xr.Dataset) -> list[Any]:
    period = plane["period"].values
    known = period[np.isfinite(period)]
    if len(known):
        norm = mpl.colors.LogNorm() if known.max() > 10 * known.min() else None
        ax.figure.colorbar(
            shade(ax, plane, period, norm=norm, cmap="viridis"), ax=ax, label="period"
        )
    else:
        shade(ax, plane, period)
        ax.text(0.5, 0.5, "no cycles", ha="center", transform=ax.transAxes)
    return mark_unanswered(ax, plane)


def _count_map(ax: Axes, plane: xr.Dataset) -> list[Any]:
    counts = plane["n_attractors"].values
    most = max(2, counts.max())
    colours = mpl.colormaps["magma_r"].resampled(most + 2)(np.arange(most + 1))
    style = {"cmap": mpl.colors.ListedColormap(colours), "vmin": -0.5, "vmax": most + 0.5}
    mesh = shade(ax, plane, np.where(counts >= 0, counts, np.nan), **style)
    ax.figure.colorbar(mesh, ax=ax, label="attractors", ticks=mpl.ticker.MaxNLocator(integer=True))
    return mark_unanswered(ax, plane)


def _listed(dataset: xr.Dataset, name: str) -> np.ndarray:
    """With the attractors after the axes: all that were found, or the one of the model's own history."""
    axes = axes_of(dataset)
    if "attractor" not in dataset.dims:
        return np.expand_dims(dataset[name].values, len(axes))
    return dataset[f"attractor_{name}"].transpose(*axes, "attractor", ...).values


def _observed(dataset: xr.Dataset) -> np.ndarray:
    """As `_listed`: which attractors were only observed."""
    if "attractor" not in dataset.dims:
        return only_observed(dataset).values[..., None]
    if (evidence := with_role(dataset, "attractor_evidence")) is None:
        return np.zeros(_listed(dataset, "regime").shape, bool)
    return evidence.transpose(*axes_of(dataset), "attractor").values == Evidence.OBSERVED


def _observed_entry(is_observed: np.ndarray) -> list[Any]:
    style = {"color": "#555555", "marker": "o", "mfc": "none", "ls": "", "label": OBSERVED_LABEL}
    return [mpl.lines.Line2D([], [], **style)] if is_observed.any() else []


def _dots(ax: Axes, line: xr.Dataset, values: np.ndarray, label: str) -> list[Any]:
    """`values` [axis, attractors], in their regimes' colours. Those that were only observed are hollow."""
    (axis,), regime, is_observed = axes_of(line), _listed(line, "regime"), _observed(line)
    places, size = line[axis].values[:, None] + 0 * regime, np.clip(400 / len(regime), 2, 7)
    for code in Regime:
        solid, hollow = ((regime == code) & each for each in (~is_observed, is_observed))
        ax.plot(places[solid], values[solid], ".", color=COLOURS[code], ms=size, mew=0)
        if hollow.any():
            style = {"mfc": "none", "ms": 0.5 * size + 1.5, "mew": 0.6}
            ax.plot(places[hollow], values[hollow], "o", color=COLOURS[code], **style)
    ax.set_ylabel(label)
    label_axis(ax, "x", line, axis)
    entries = [regime_entry(code) for code in Regime if np.any(regime == code)]
    return entries + _observed_entry(is_observed)


def _extent_line(ax: Axes, line: xr.Dataset) -> list[Any]:
    """Of the first state that has a range. Where there is none to draw, a tick at the top shows the regime."""
    low, high = (_listed(line, end) for end in ("minimum", "maximum"))
    state = int(np.isfinite(low).any(axis=(0, 1)).argmax())
    label = f"least and greatest {symbol(line['state'].values[state])}"
    handles = _dots(ax, line, low[..., state], label) + _dots(ax, line, high[..., state], label)
    unseen = np.isnan(line["minimum"].values[:, state]) & (line["status"].values == 0)
    codes = [Regime(code) for code in line["regime"].values[unseen]]
    places, colours = line[axes_of(line)[0]].values[unseen], [COLOURS[code] for code in codes]
    ax.vlines(places, 0.96, 1, colours or "none", transform=ax.get_xaxis_transform())
    return handles + [regime_entry(code) for code in sorted(set(codes))] + mark_unanswered(ax, line)


def _period_line(ax: Axes, line: xr.Dataset) -> list[Any]:
    period = _listed(line, "period")
    if np.fmax.reduce(period, None) > 10 * np.fmin.reduce(period, None):
        ax.set_yscale("log")
    return _dots(ax, line, period, "period")


def _count_line(ax: Axes, line: xr.Dataset) -> list[Any]:
    handles = _dots(ax, line, _shares(line), "share of the starts")
    if "undecided_share" in line and (rest := line["undecided_share"].values).any():
        places = line[axes_of(line)[0]].values[rest > 0]
        handles += ax.plot(places, rest[rest > 0], "x", color="#777777", label="reached none")
    return handles


def _shares(dataset: xr.Dataset) -> np.ndarray:
    return dataset["basin_share"].transpose(*axes_of(dataset), "attractor").values


def _at_a_point(point: xr.Dataset, canvas: Canvas) -> Any:
    """Each state's range on each attractor."""
    point, (ax,) = point.isel(state=slice(_MOST_STATES)), canvas.panels(1)
    regimes, lows, highs = (_listed(point, name) for name in ("regime", "minimum", "maximum"))
    places, found = np.arange(point.sizes["state"]), np.flatnonzero(regimes >= 0)
    is_observed = _observed(point)
    for number in found:
        shifted, colour = (
            places + 0.6 * ((number + 0.5) / len(found) - 0.5),
            COLOURS[regimes[number]],
        )
        face = "white" if is_observed[number] else colour
        ax.plot([shifted] * 2, [lows[number], highs[number]], "o-", color=colour, mfc=face, ms=4)
    ax.set_xticks(places, list(map(quoted, point["state"].values)))
    ax.set(xlim=(-0.5, len(places) - 0.5), ylabel="range on the attractor")
    entries = [regime_entry(Regime(code)) for code in regimes[found]]
    return canvas.finish([ax], [point], entries + _observed_entry(is_observed))


def _rows(dataset: xr.Dataset, special: bool) -> Rows | None:
    if special:
        return None
    if "attractor" not in dataset.dims:
        return Rows(None, "status", ("regime", "period", "lyapunov"))
    return Rows(
        "attractor", "attractor_regime", ("attractor_regime", "basin_share", "attractor_period")
    )


PRESENTER = Presenter(
    _findings,
    _draw,
    _rows,
    needs=("regime", "period", "minimum", "maximum", "state"),
    unresolved="raise attractors.budget, or look for a singularity, sliding on a switch, a false blow-up or steep feedback",
)
