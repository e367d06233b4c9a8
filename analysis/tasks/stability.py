"""Presents `task=stability`: a chart for two axes, a line for one, the spectrum at a point."""

from typing import Any

import numpy as np
import xarray as xr

from ddesweep.analysis.charts import signed_level
from ddesweep.analysis.figures.canvas import (
    BLUE,
    INK,
    RED,
    Axes,
    Canvas,
    label_axis,
    mark_unanswered,
    mpl,
    shade,
)
from ddesweep.analysis.figures.charting import CELLS, boundary, diverging, stable_bands
from ddesweep.analysis.figures.slicing import facets, thinned
from ddesweep.analysis.presenting import Findings, Presenter
from ddesweep.analysis.reading import axes_of, per_state, tally
from ddesweep.kernels.errors import InputError
from ddesweep.kernels.status import INFINITELY_MANY

_ABSCISSA = r"Re $\lambda$ of the rightmost root"


def _findings(dataset: xr.Dataset) -> Findings:
    counts = tally(dataset["n_unstable"])
    answered = counts.total() - counts[-1]
    if not answered:
        return
    if "equilibrium" in dataset and dataset["equilibrium"].size == dataset["state"].size:
        if dataset["equilibrium"].notnull().all():
            yield "at", per_state(dataset["equilibrium"])
        else:
            yield "at", "no single equilibrium; the equations are linear, and their roots need none"
    endless, most = (
        counts[INFINITELY_MANY],
        max((n for n in counts if n != INFINITELY_MANY), default=0),
    )
    if counts.total() > 1:
        yield (
            "stable",
            f"{counts[0]:,} ({counts[0] / answered:.1%})"
            + (f"; up to {most} unstable roots elsewhere" if most > 0 else "")
            + (f"; infinitely many at {endless:,}" if endless else ""),
        )
        return
    yield "unstable", f"{'infinitely many' if endless else most} roots"
    if "essential_abscissa" in dataset:
        yield "essential", f"abscissa {float(dataset['essential_abscissa'].max()):.10g}"
    for root in filter(np.isfinite, _roots(dataset)):
        yield "root", f"{root.real:.10g}" + (f" ± {root.imag:.10g}i" if root.imag else "")


def _roots(point: xr.Dataset) -> np.ndarray:
    if "roots" in point or "frequency" not in point or "abscissa" not in point:
        return np.ravel(point.get("roots", []))
    return np.ravel(point["abscissa"] + 1j * point["frequency"])


def _draw(dataset: xr.Dataset, canvas: Canvas) -> Any:
    """The figure that suits the number of axes."""
    axes = axes_of(dataset)
    if not axes:
        (ax,) = canvas.panels(1, (5.4, 4.6))
        return canvas.finish([ax], [dataset], _spectrum(ax, dataset.compute()))
    needed = dataset[[name for name in ("abscissa", "n_unstable", "status") if name in dataset]]
    if len(axes) == 1:
        (ax,) = canvas.panels(1, (6.6, 3.8))
        return canvas.finish([ax], [dataset], _line(ax, thinned(needed, 100_000).compute()))
    parts = facets(needed, 2)
    parts = [thinned(part, CELLS if len(parts) == 1 else CELLS // 2).compute() for part in parts]
    panels = canvas.panels(len(parts))
    return canvas.finish(panels, parts, _charts(panels, parts))


def _charts(panels: list[Axes], parts: list[xr.Dataset]) -> list[Any]:
    """Draws planes on one colour scale. Returns legend entries."""
    name = "abscissa" if "abscissa" in parts[0] else "n_unstable"
    values = np.concatenate([part[name].values[part["status"].values == 0] for part in parts])
    values = values[np.isfinite(values)]
    style, bar = diverging(values, _ABSCISSA) if name == "abscissa" else _counted(values)
    # A conserved quantity holds the abscissa at zero.
    stable = "white" if name == "abscissa" and not np.any(values < 0) else "blue"
    handles: list[Any] = []
    darkest = np.abs(values).max(initial=1.0)  # for an infinite abscissa
    for ax, part in zip(panels, parts, strict=True):
        answered = part["status"].values == 0
        mesh = shade(
            ax, part, np.where(answered, np.minimum(part[name].values, darkest), np.nan), **style
        )
        handles += boundary(ax, part, signed_level(part).values, stable)
        handles += mark_unanswered(ax, part)
    panels[0].figure.colorbar(mesh, ax=panels, **bar)
    return handles


def _counted(values: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
    endless = values == INFINITELY_MANY
    most = int(values[~endless].max(initial=1))
    colours = ["#92c5de", *mpl.colormaps["Reds"](np.linspace(0.2, 0.95, most))]
    style = {
        "cmap": mpl.colors.ListedColormap(colours).with_extremes(over=INK),
        "norm": mpl.colors.BoundaryNorm(np.arange(most + 2) - 0.5, most + 1),
    }
    bar = {"label": "unstable roots", "ticks": mpl.ticker.MaxNLocator(integer=True)}
    return style, bar | (
        {"label": "unstable roots (black: infinitely many)", "extend": "max"}
        if endless.any()
        else {}
    )


def _line(ax: Axes, dataset: xr.Dataset) -> list[Any]:
    (axis,) = axes_of(dataset)
    x, counts = dataset[axis].values, dataset["n_unstable"].values
    if "abscissa" in dataset:
        ax.plot(x, dataset["abscissa"].values, color=INK, marker="." if len(x) < 40 else None)
        ax.axhline(0, color="grey", lw=0.6)
        ax.set_ylabel(_ABSCISSA)
    else:
        endless = counts == INFINITELY_MANY
        ax.step(x, np.where((counts >= 0) & ~endless, counts, np.nan), where="mid", color=INK)
        ax.set_ylabel("unstable roots" + " (gaps: infinitely many)" * bool(endless.any()))
        ax.yaxis.set_major_locator(mpl.ticker.MaxNLocator(integer=True))
    stable = stable_bands(ax, x, counts == 0)
    label_axis(ax, "x", dataset, axis)
    return [stable, *mark_unanswered(ax, dataset)]


def _spectrum(ax: Axes, dataset: xr.Dataset) -> list[Any]:
    if not len(roots := _roots(dataset)):
        raise InputError(
            "one point of a count_only run has nothing to draw. Run it with stability.roots=20."
        )
    roots = np.concatenate([roots, roots[roots.imag > 0].conj()])
    ax.axvline(0, color="grey", lw=0.6)
    ax.axhline(0, color="grey", lw=0.6)
    ax.set(xlabel=r"Re $\lambda$", ylabel=r"Im $\lambda$")
    chains, essential = [], float(dataset.get("essential_abscissa", np.nan))
    if np.isfinite(essential):
        chains = [ax.axvline(essential, color=INK, ls=":", label="essential abscissa")]
    if not np.isfinite(roots).any():
        ax.text(
            0.5,
            0.6,
            "no answer at this point" if dataset["status"] else "no root is rightmost",
            ha="center",
            transform=ax.transAxes,
        )
    kinds = (
        ("stable", BLUE, roots.real < 0),
        ("on the axis", INK, roots.real == 0),
        ("unstable", RED, roots.real > 0),
    )
    return chains + [
        ax.scatter(roots[kind].real, roots[kind].imag, s=22, color=colour, label=label, zorder=3)
        for label, colour, kind in kinds
        if kind.any()
    ]


PRESENTER = Presenter(
    _findings,
    _draw,
    needs=("n_unstable",),
    unresolved="the model may be singular or not smooth here, or rate × delay may be over 1e4",
)
