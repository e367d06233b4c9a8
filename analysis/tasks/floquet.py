"""Presents `task=floquet`: a chart for two axes, a line for one, the multipliers at a point."""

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
from ddesweep.analysis.presenting import Findings, Presenter, Rows, ranges
from ddesweep.analysis.reading import axes_of, per_state, tally
from ddesweep.kernels.status import Status

_RADIUS = "spectral radius"
_NEEDED = ["spectral_radius", "n_unstable", "status"]
_ACCURACY = 1e-6  # of a multiplier
_LARGE = 10.0  # a chart's colours stop at this radius, and a line's scale turns logarithmic


def _findings(dataset: xr.Dataset) -> Findings:
    counts = tally(dataset["n_unstable"])
    if not (answered := counts.total() - counts[-1]):
        return
    if counts.total() > 1:
        others = f"; up to {max(counts)} outside the unit circle elsewhere" * bool(max(counts))
        yield "stable", f"{counts[0]:,} ({counts[0] / answered:.1%}){others}"
        kept = dataset[
            [name for name in ("spectral_radius", "period", "status") if name in dataset]
        ]
        yield from ((name.removeprefix("spectral_"), text) for name, text in ranges(kept))
        return
    yield "unstable", f"{max(counts)} multiplier{'s' * (max(counts) != 1)}"
    yield "radius", f"{dataset['spectral_radius'].values.item():.7g}"
    if "period" in dataset:
        yield "period", f"{dataset['period'].values.item():.8g}"
    yield from (
        (name, per_state(dataset[name])) for name in ("minimum", "maximum") if name in dataset
    )
    if listed := [f"{m.real:.7g}" + f" ± {m.imag:.7g}i" * bool(m.imag) for m in _listed(dataset)]:
        yield "largest", ", ".join(listed)


def _listed(point: xr.Dataset) -> np.ndarray:
    multipliers = np.ravel(point.get("multipliers", []))
    return multipliers[np.isfinite(multipliers)]


def _draw(dataset: xr.Dataset, canvas: Canvas) -> Any:
    """The figure that suits the number of axes."""
    axes = axes_of(dataset)
    if not axes:
        (ax,) = canvas.panels(1, (5.0, 5.0))
        return canvas.finish([ax], [dataset], _circle(ax, dataset.compute()))
    if len(axes) == 1:
        (ax,) = canvas.panels(1, (6.6, 3.8))
        return canvas.finish(
            [ax], [dataset], _line(ax, thinned(dataset[_NEEDED], 100_000).compute())
        )
    parts = facets(dataset[_NEEDED], 2)
    parts = [thinned(part, CELLS if len(parts) == 1 else CELLS // 2).compute() for part in parts]
    panels, radii = canvas.panels(len(parts)), [_radii(part) for part in parts]
    known = np.concatenate([each[np.isfinite(each)] for each in radii])
    style, bar = diverging(known[np.abs(known - 1) > _ACCURACY].clip(0, _LARGE), _RADIUS, 1.0)
    stable, handles = "blue" if np.any(known < 1 - _ACCURACY) else "white", []
    for ax, part, radius in zip(panels, parts, radii, strict=True):
        mesh = shade(ax, part, radius, **style)
        handles += boundary(ax, part, signed_level(part).values, stable) + mark_unanswered(ax, part)
    canvas.figure.colorbar(mesh, ax=panels, **bar)
    return canvas.finish(panels, parts, handles)


def _radii(dataset: xr.Dataset) -> np.ndarray:
    return np.where(
        dataset["status"].values == Status.OK, dataset["spectral_radius"].values, np.nan
    )


def _line(ax: Axes, dataset: xr.Dataset) -> list[Any]:
    (axis,), radii = axes_of(dataset), _radii(dataset)
    x = dataset[axis].values
    ax.plot(x, radii, color=INK, marker="." if np.isfinite(radii).sum() < 40 else None)
    ax.axhline(1, color="grey", lw=0.6)
    if np.any(radii > _LARGE):
        ax.set_yscale("symlog", linthresh=1)
        ax.set_ylim(bottom=0)
    ax.set_ylabel(_RADIUS)
    stable = stable_bands(ax, x, dataset["n_unstable"].values == 0)
    label_axis(ax, "x", dataset, axis)
    return [stable, *mark_unanswered(ax, dataset)]


def _circle(ax: Axes, point: xr.Dataset) -> list[Any]:
    found = _listed(point)
    found = np.concatenate([found, found[found.imag > 0].conj()])
    ax.add_patch(mpl.patches.Circle((0, 0), 1, fill=False, color="grey", lw=0.8))
    reach = 1.15 * np.abs(found).max(initial=1.0)
    ax.set(
        xlabel=r"Re $\mu$", ylabel=r"Im $\mu$", xlim=(-reach, reach), ylim=(-reach, reach), aspect=1
    )
    if status := Status(int(point["status"])):
        ax.text(0, 0, status.name.lower().replace("_", " "), ha="center")
    outside = np.abs(found).argsort()[::-1].argsort() < int(point["n_unstable"])
    return [
        ax.scatter(found[kind].real, found[kind].imag, s=22, color=colour, label=label, zorder=3)
        for label, colour, kind in (("stable", BLUE, ~outside), ("unstable", RED, outside))
        if kind.any()
    ]


def _rows(dataset: xr.Dataset, special: bool) -> Rows | None:
    leading = ("spectral_radius", "n_unstable", "period", "minimum", "maximum")
    return None if special else Rows(None, "status", leading, ("profile", "profile_time"))


PRESENTER = Presenter(
    _findings,
    _draw,
    _rows,
    needs=_NEEDED[:2],
    unresolved="the solution may be too sharp for the mesh, or a period may hold too many oscillations",
)
