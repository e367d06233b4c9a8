"""Finds what presents a task's results, by the task's name."""

import pkgutil
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ddesweep.analysis import tasks
from ddesweep.analysis.figures.canvas import Canvas, label_axis, mark_unanswered, quoted, shade
from ddesweep.analysis.figures.slicing import facets, thinned
from ddesweep.analysis.reading import axes_of, pieces
from ddesweep.kernels.errors import InputError
from ddesweep.kernels.status import Status

Findings = Iterator[tuple[str, str]]  # the lines of a summary, each a label and a text


class Rows(NamedTuple):
    """A table's rows."""

    dimension: str | None  # or a row for each point of the grid
    mark: str  # a variable that is -1 in the padding
    leading: Sequence[str]  # the first columns
    left_out: Collection[str] = ()


def _numbers(dataset: xr.Dataset) -> list[str]:
    """The real variables that have a value at each point, floats first."""
    axes = set(axes_of(dataset))
    names = [str(name) for name, array in dataset.items() if axes <= set(array.dims)]
    names = [
        name for name in names if name != "status" and dataset[name].attrs.get("role") != "reason"
    ]
    return [name for kinds in ("f", "iub") for name in names if dataset[name].dtype.kind in kinds]


def ranges(dataset: xr.Dataset) -> Findings:
    """Each variable's least and greatest value where there is an answer."""
    for name in _numbers(dataset):
        low = high = np.nan
        for piece in pieces(dataset[name].where(dataset["status"] == Status.OK)):
            low = np.fmin.reduce(piece, None, initial=low)
            high = np.fmax.reduce(piece, None, initial=high)
        if low <= high:
            yield name, f"{low:.6g}" + f" to {high:.6g}" * bool(low < high)


def first_variable(dataset: xr.Dataset, canvas: Canvas, lacking: Sequence[str] = ()) -> Any:
    """The first variable, over the longest two axes."""
    axes, names = axes_of(dataset), _numbers(dataset)
    if not axes or not names:
        wanted = ", ".join(lacking) or "an axis, and a real variable over it"
        raise InputError(f"a figure needs {wanted}, which this result lacks. Keep more of it.")
    name, handles = names[0], []
    dataset = dataset[[name, "status"]]
    parts = [thinned(part, 1024).compute() for part in facets(dataset, 2)]
    panels = canvas.panels(len(parts))
    for ax, part in zip(panels, parts, strict=True):
        values = part[name].where(part["status"] == Status.OK).values
        values = values.reshape(*part["status"].shape, -1)
        if len(axes) == 1:
            ax.plot(part[axes[0]].values, values, marker=".")
            ax.set_ylabel(quoted(name))
            label_axis(ax, "x", part, axes[0])
        else:
            canvas.figure.colorbar(shade(ax, part, values[..., 0]), ax=ax, label=quoted(name))
        handles += mark_unanswered(ax, part)
    return canvas.finish(panels, parts, handles)


class Presenter(NamedTuple):
    """How one task's results are shown. The defaults do for any task."""

    findings: Callable[[xr.Dataset], Findings] = ranges
    draw: Callable[[xr.Dataset, Canvas], Any] = first_variable
    rows: Callable[[xr.Dataset, bool], Rows | None] = lambda dataset, special: None
    needs: Collection[str] = ()  # variables and dimensions. A slice without one gets the defaults
    unresolved: str = ""  # the usual causes of that status, for points that record no reason


PRESENTERS: dict[str, Presenter] = {}  # of users' own tasks


def presented(dataset: xr.Dataset) -> tuple[Presenter, xr.Dataset]:
    """The presenter of a result or a slice, and that with the grid's axes first in every variable."""
    if "status" not in dataset or dataset["status"].dtype.kind != "i" or not dataset["status"].size:
        raise InputError(
            "this needs at least one point, with its 'status' as it was. Slice with sel or isel, and keep that variable."
        )
    name, presenter = dataset.attrs["task"], Presenter()
    if name in PRESENTERS:
        presenter = PRESENTERS[name]
    elif any(module.name == name for module in pkgutil.iter_modules(tasks.__path__)):
        presenter = import_module(f"{tasks.__name__}.{name}").PRESENTER
    kept = {*dataset.data_vars, *dataset.dims}
    if lacking := [name for name in presenter.needs if name not in kept]:
        plain = partial(first_variable, lacking=lacking)
        presenter = presenter._replace(findings=ranges, draw=plain)
    return presenter, dataset.transpose(*axes_of(dataset), ...)
