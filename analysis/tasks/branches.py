"""Presents `task=branches`: the bifurcation diagram, or over an axis the curves of its special points."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from ddesweep.analysis.diagrams import inferred_ends, special_rows, stretches, true_end
from ddesweep.analysis.figures.bifurcations import one_parameter, two_parameters
from ddesweep.analysis.figures.canvas import INK, Axes, Canvas
from ddesweep.analysis.figures.slicing import facets, thinned
from ddesweep.analysis.presenting import Findings, Presenter, Rows
from ddesweep.analysis.reading import axes_of, tally
from ddesweep.kernels.errors import abridged
from ddesweep.kernels.status import Bifurcation, End, Solution, Status

_OF_POINTS = ("branch", "kind", "value", "period", "n_unstable", "end", "minimum", "maximum")
_OF_SPECIALS = ("special_kind", "special_value", "special_period", "special_point")
_READ = [*_OF_POINTS, *_OF_SPECIALS, "status"]
_MOST_DIAGRAMS, _MOST_LINES = 12, 40  # in a summary
_MOST_PANELS = 3  # of states
_MOST_COLUMNS, _TELLING_STATES = 400, 8  # that a figure in two parameters reads
_ENDS = {
    End.EDGE: "the range's edge",
    End.HOPF: "a Hopf point",
    End.HOMOCLINIC: "a homoclinic end",
    End.PERIOD_DOUBLING: "a period doubling",
    End.CLOSED: "where it closes",
    End.EXTINCTION: "an extinction",
    End.UNBOUNDED: "where it grows without bound",
    End.UNDERFLOW: "where a population underflows",
    End.UNRESOLVED: "where the check fails",
    End.OVERFLOW: "the limit on steps",
    End.BRANCH_POINT: "a branch point",
    End.KINK: "a kink",
}


def _findings(dataset: xr.Dataset) -> Findings:
    axes, along = axes_of(dataset), dataset.attrs["config"]["branches"]["along"]
    if dataset["status"].size == 1:
        diagram = dataset[_READ].squeeze(axes).compute()
        for lines in (list(part(diagram, along)) for part in (_branches, _specials, _inferred)):
            yield from lines[:_MOST_LINES]
            if len(lines) > _MOST_LINES:
                yield "", f"… and {len(lines) - _MOST_LINES:,} more"
        yield from _cautions(diagram, along)
        return
    for index in itertools.islice(np.ndindex(dataset["status"].shape), _MOST_DIAGRAMS):
        point = dataset[list(_OF_SPECIALS)].isel(dict(zip(axes, index, strict=True))).compute()
        pairs = zip(point["special_kind"].values, point["special_value"].values, strict=True)
        found = [f"{_words(Bifurcation(kind))} {value:.8g}" for kind, value in pairs if kind >= 0]
        place = ", ".join(f"{axis}={float(point[axis]):g}" for axis in axes)
        if status := Status(int(dataset["status"][index])):
            place += f" ({_words(status)})"
        yield "special", f"{place}: {abridged(found) or 'none'}"
    if dataset["status"].size > _MOST_DIAGRAMS:
        yield "", f"… and {dataset['status'].size - _MOST_DIAGRAMS:,} more points"
    ends = sorted(tally(dataset["end"]).items())
    if counted := [f"{count:,} × {_ENDS[End(end)]}" for end, count in ends if end >= 0]:
        yield "ends", ", ".join(counted)
    if dict(ends).keys() & {End.HOMOCLINIC, End.EXTINCTION, End.UNBOUNDED}:
        yield (
            "inferred",
            "homoclinic and unbounded ends, and a cycle's extinction, come from a trend; special points are solved",
        )


def _inferred(diagram: xr.Dataset, along: str) -> Findings:
    for row, trend in inferred_ends(diagram).items():
        branch, value, period = (
            diagram[name].values[row] for name in ("branch", "value", "period")
        )
        last = f"{along}={value:.9g}" + f", period {period:.6g}" * bool(period > 0)
        yield (
            "inferred",
            f"branch {branch}'s end is not solved: {trend}. Its last solved point has {last}",
        )


def _cautions(diagram: xr.Dataset, along: str) -> Findings:
    counts, is_cycle = diagram["n_unstable"].values, diagram["kind"].values == Solution.CYCLE
    if len(unknown := diagram["value"].values[is_cycle & (counts < 0)]):
        where = f"{along} from {unknown.min():.6g} to {unknown.max():.6g}"
        yield "caution", f"the stability of {len(unknown)} cycles, with {where}, is undecided"
    rows = special_rows(diagram)[diagram["special_kind"].values == Bifurcation.HOPF]
    if any(is_cycle[row] for row in rows if row >= 0):
        yield (
            "caution",
            "a cycle ends on an equilibrium that is not in the diagram; give that as the guess to follow it",
        )
    first = counts[diagram["branch"].values == 0]
    if len(first) and first.min() > 1 and not is_cycle.any():
        yield "caution", "cycles are followed only from Hopf points inside the range; widen it"


def _words(code: Bifurcation | Solution | Status) -> str:
    return code.name.lower().replace("_", " ").replace("hopf", "Hopf")


def _branches(diagram: xr.Dataset, along: str) -> Findings:
    branch, values, ends = (diagram[name].values for name in ("branch", "value", "end"))
    stable = [part for part in stretches(diagram) if part.verdict == "stable"]
    for number in np.unique(branch[branch >= 0]):
        rows = np.flatnonzero(branch == number)
        first, last = (
            f"{values[true_end(diagram, row)]:.6g} ({_ENDS.get(ends[row], 'cut short')})"
            for row in rows[[0, -1]]
        )
        parts = [values[part.rows] for part in stable if part.branch == number]
        windows = abridged([f"[{part.min():.6g}, {part.max():.6g}]" for part in parts])
        yield (
            "branch",
            f"{number}: {_words(Solution(diagram['kind'].values[rows[0]]))}, {along} from {first} to {last}; "
            + (f"stable in {windows}" if parts else "nowhere stable"),
        )


def _specials(diagram: xr.Dataset, along: str) -> Findings:
    columns = (diagram[name].values for name in _OF_SPECIALS[:3])
    found = [each for each in zip(*columns, special_rows(diagram), strict=True) if each[0] >= 0]
    if len(found) > _MOST_LINES:  # those beside a stable solution matter most
        found.sort(key=lambda each: diagram["n_unstable"].values[each[-1]])
    for kind, value, period, row in found:
        text = f"{_words(Bifurcation(kind))} at {along}={value:.9g}"
        text += f", period {period:.8g}" * bool(period > 0)
        yield "special", text + f", on branch {diagram['branch'].values[row]}" * bool(row >= 0)


def _draw(dataset: xr.Dataset, canvas: Canvas) -> Any:
    """At one point, a panel for each of the first states."""
    dataset = dataset[_READ]
    if "state" not in dataset.dims:
        dataset = dataset.assign(
            {name: dataset[name].expand_dims("state", -1) for name in ("minimum", "maximum")}
        )
    if axes_of(dataset):
        dataset = dataset.isel(state=slice(_TELLING_STATES))
        parts = [thinned(part, _MOST_COLUMNS) for part in facets(dataset, 1)]
        panels = canvas.panels(len(parts))
        drawn = [two_parameters(ax, part.compute()) for ax, part in zip(panels, parts, strict=True)]
        return canvas.finish(panels, parts, [handle for handles in drawn for handle in handles])
    count = min(dataset.sizes["state"], _MOST_PANELS if canvas.given is None else 1)
    diagram = dataset.isel(state=slice(count)).compute()
    panels = canvas.panels(count, (6.6, 4.6 if count == 1 else 3.6), columns=1)
    for i, ax in enumerate(panels):
        handles = one_parameter(ax, diagram.isel(state=i))
        handles += _ring_inferred_ends(ax, diagram.isel(state=i))
    for ax in panels[:-1]:
        ax.set_xlabel("")
    if status := Status(int(diagram["status"])):
        note = f"{'incomplete: ' * bool(handles)}{_words(status)}"
        panels[0].text(0.02, 0.98, note, va="top", transform=panels[0].transAxes)
    return canvas.finish(panels, [diagram], handles)


def _ring_inferred_ends(ax: Axes, diagram: xr.Dataset) -> list[Any]:
    """Draw an open ring round each end that was not solved for. Returns its legend entry, if any."""
    if not (rows := list(inferred_ends(diagram))):
        return []
    x = np.tile(diagram["value"].values[rows], 2)
    y = np.concatenate([diagram[name].values[rows] for name in ("minimum", "maximum")])
    return list(
        ax.plot(x, y, "o", ms=11, mfc="none", mew=0.7, color=INK, label="inferred, not solved")
    )


def _rows(dataset: xr.Dataset, special: bool) -> Rows:
    if special:
        return Rows("special", "special_kind", _OF_SPECIALS)
    return Rows("point", "branch", _OF_POINTS, ("profile", "profile_time"))


PRESENTER = Presenter(
    _findings,
    _draw,
    _rows,
    needs=("point", "special", *_OF_POINTS, *_OF_SPECIALS),
    unresolved="what is listed holds, but a branch stops early, or lacks a special point or a verdict",
)
