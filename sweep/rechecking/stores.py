"""Recomputes a sample of a finished result by the plain method, and compares the two."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from tqdm import tqdm

from ddesweep.analysis.presenting import presented
from ddesweep.analysis.reading import with_role
from ddesweep.analysis.store.layout import Layout
from ddesweep.checking.layout import layout_for
from ddesweep.checking.run import Run, check_run
from ddesweep.computing.worker import Work, one_blas_thread, prepare
from ddesweep.config.stored import stored_settings
from ddesweep.kernels.batching.devices import confined, plainly
from ddesweep.kernels.errors import InputError, SpotCheckError, StoreError
from ddesweep.kernels.reasons import Reason, remedy_for
from ddesweep.kernels.status import Status
from ddesweep.rechecking.comparing import Point, describe_differences
from ddesweep.rechecking.plain import plain_twin
from ddesweep.rechecking.sampling import sample_points
from ddesweep.storage.identity import changes


class Disagreement(NamedTuple):
    """A point whose stored answer the plain method did not confirm."""

    place: dict[str, float]  # its value on each axis
    differences: list[str]  # a phrase for each variable that differs


class Recheck(NamedTuple):
    """The outcome of a recheck. The result agrees if `disagreements` is empty."""

    points: int  # how many were recomputed
    disagreements: list[Disagreement]


def recheck_result(dataset: xr.Dataset, count: int, model: Any, shows_progress: bool) -> Recheck:
    """Recompute up to `count` answered points of a result, or of a slice of its grid.

    `model` stands in for the stored one if that was a JAX function, whose code no store holds.
    """
    if type(count) is not int or count < 1:
        raise InputError(f"points: expected a whole number of 1 or more, found {count!r:.40}.")
    _, dataset = presented(dataset)
    run = _run_of(dataset, model)
    twin = plain_twin(run.task)
    work = Work(twin, layout_for(twin, run.layout.config, run.layout.defaulted), "cpu")
    _require_whole_points(dataset, work.layout)
    points, disagreements = sample_points(dataset, count), []
    with confined("cpu"), plainly(), one_blas_thread():
        if points:
            prepare(twin)
        for point in tqdm(points, unit=" points", disable=not shows_progress, leave=False):
            stored = dataset.isel(dict(zip(dataset["status"].dims, point, strict=True))).compute()
            place = {name: float(stored[name]) for name in work.layout.axis_names}
            if differences := list(_differences(work, stored, place)):
                disagreements.append(Disagreement(place, differences))
    return Recheck(len(points), disagreements)


def _run_of(dataset: xr.Dataset, model: Any) -> Run:
    """The run that made a result, as today's release reads it."""
    identity, config = dataset.attrs["identity"], dict(dataset.attrs["config"])
    if model is None and "function" in identity["model"]["equations"].keys() - {
        *identity["model"]["states"]
    }:
        raise StoreError(
            "the model is a JAX function, which no store holds. In Python, call ddesweep.recheck(store, model=MODEL)."
        )
    run = check_run(stored_settings(config, model) | {"device": "cpu"})
    if shown := "".join(f"\n  {change}" for change in changes(identity, run.layout)[:8]):
        raise StoreError(f"this result is not that run's, so it cannot be rechecked.{shown}")
    return run


def _require_whole_points(dataset: xr.Dataset, layout: Layout) -> None:
    """Refuse a slice that has lost a variable, a part of one, or the values of an axis."""
    lacking = [name for name in layout.axis_names if name not in dataset.coords]
    for name, variable in layout.variables.items():
        if name in dataset.attrs["ddesweep"]["variables"] and not variable.role:
            sizes = dataset[name].sizes if name in dataset else None
            if sizes is None or any(sizes.get(key) != n for key, n in variable.dimensions.items()):
                lacking.append(name)
    if lacking:
        raise InputError(
            f"this slice lacks all or part of '{lacking[0]}'. Recheck the whole store, or slice it only along its axes."
        )


def _differences(work: Work, stored: xr.Dataset, place: Mapping[str, float]) -> Iterator[str]:
    """Recompute the point at `place`, and say how that differs from what is `stored` there."""
    layout, task = work.layout, work.layout.config["task"]
    indices = (
        np.argmax(values == at)
        for values, at in zip(layout.axes.values(), place.values(), strict=True)
    )
    try:
        results = work.results(tuple(slice(int(i), int(i) + 1) for i in indices))
    except SpotCheckError as error:
        yield str(error)
        return
    found: dict[str, np.ndarray] = {}
    plain: Point = {
        variable.role or name: results[name].reshape(tuple(variable.dimensions.values()))
        for name, variable in layout.variables.items()
        if variable.role != "reason"
    }
    for name, variable in layout.variables.items():
        array = with_role(stored, variable.role) if variable.role else stored.get(name)
        if array is not None and variable.role != "reason":
            found[variable.role or name] = array.transpose(*variable.dimensions).values
    was, now = Status(int(found["status"])), Status(int(plain["status"]))
    if was == now == Status.OK:
        yield from describe_differences(work.task, found, plain)
    elif was == Status.OK:
        name = next(name for name, each in layout.variables.items() if each.role == "reason")
        reason = Reason(results[name].item())
        yield f"it is stored as ok, but is {now.name.lower()} ({reason.name.lower()}: {remedy_for(reason, task)})"
    elif now == Status.OK:
        yield f"it is stored as {was.name.lower()}, but has an answer"
