"""A few lines of text about a result."""

from collections.abc import Iterator

import xarray as xr

from ddesweep.analysis.presenting import presented
from ddesweep.analysis.reading import axes_of, tally, with_role
from ddesweep.kernels.reasons import Reason, remedy_for, status_of
from ddesweep.kernels.status import Status

# What to do with a store of a release that could mark a wrong point ok.
_CAUTIONS = {
    "0.1": "run it again with overwrite=true",
    "0.2": "test it with ddesweep recheck, or run it again with overwrite=true",
}


def status_counts(dataset: xr.Dataset) -> dict[str, int]:
    """The number of points in each status that occurs."""
    return {
        Status(code).name.lower(): count for code, count in sorted(tally(dataset["status"]).items())
    }


def _status_lines(dataset: xr.Dataset, usual_causes: str) -> Iterator[str]:
    """A line for each reason that occurs, with its status, its count and its remedy.

    `usual_causes` is the advice for points that are `unresolved` for no recorded reason.
    """
    reasons = with_role(dataset, "reason")
    counts = tally(dataset["status"] if reasons is None else reasons)
    for code in sorted(counts, key=lambda code: (status_of(code), code)):
        status, remedy = Status(status_of(code)), remedy_for(code, dataset.attrs["task"])
        if code == Status.UNRESOLVED and usual_causes:
            remedy = f"the answer failed its check; {usual_causes}"
        elif code != status:
            remedy = f"{Reason(code).name.lower()}: {remedy}"
        yield f"  {status.name.lower():8} {counts[code]:,}" + (f" ({remedy})" if remedy else "")


def summarise(dataset: xr.Dataset) -> str:
    """The grid, the statuses and the main finding."""
    presenter, dataset = presented(dataset)
    task, total = dataset.attrs["task"], dataset["status"].size
    grid = " × ".join(f"{dataset.sizes[axis]} {axis}" for axis in axes_of(dataset))
    lines = [
        f"{task} of {dataset.attrs['model'].get('name', 'model')} "
        + (f"on {grid} = {total:,} points" if total > 1 else "at one point")
    ]
    lines += _status_lines(dataset, presenter.unresolved)
    release = dataset.attrs.get("versions", {}).get("ddesweep", "").rpartition(".")[0]
    if advice := _CAUTIONS.get(release):
        caution = f"ddesweep {release} began this store, and could mark a wrong point ok; {advice}"
        lines.append(f"  {'caution':8} {caution}")
    return "\n".join(
        [*lines, *(f"  {label:8} {text}" for label, text in presenter.findings(dataset))]
    )
