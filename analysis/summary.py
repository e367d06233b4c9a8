"""A few lines of text about a result."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator

import dask
import numpy as np
import xarray as xr

from ddesweep.analysis.intervals import stable_intervals
from ddesweep.kernels.status import REMEDIES, UNRESOLVED_CAUSES, NormalForm, Regime, Special, Status

_MAX_LISTED = 12
_BEGUN_BY_0_1 = "ddesweep 0.1 began this store, and could mark a wrong point ok; run it again with overwrite=true"

_VALUES_AT_A_TIME = 2**23


def axes_of(dataset: xr.Dataset) -> list[str]:
    """The grid's axes that `dataset` still has, in their order."""
    return [str(name) for name in dataset["status"].dims]


def pieces(array: xr.DataArray) -> Iterator[np.ndarray]:
    """The values of `array`, a few chunks at a time."""
    if array.chunks is None:
        yield array.values
        return
    chunks = array.data.to_delayed().ravel()
    step = max(1, _VALUES_AT_A_TIME // math.prod(array.data.chunksize))
    for start in range(0, len(chunks), step):
        yield from dask.compute(
            *chunks[start : start + step], scheduler="synchronous", optimize_graph=False
        )


def tally(array: xr.DataArray) -> Counter[int]:
    """How often each value of an integer variable occurs."""
    counts: Counter[int] = Counter()
    for piece in pieces(array):
        found = np.bincount(piece.ravel().astype(np.intp) + 1)
        counts.update({int(value) - 1: int(found[value]) for value in np.flatnonzero(found)})
    return counts


def status_counts(dataset: xr.Dataset) -> dict[str, int]:
    """The number of points in each status that occurs."""
    return {
        Status(code).name.lower(): count for code, count in sorted(tally(dataset["status"]).items())
    }


def summarise(dataset: xr.Dataset) -> str:
    """The grid, the statuses and the main finding."""
    task, total = dataset.attrs["task"], dataset["status"].size
    grid = " × ".join(f"{dataset.sizes[axis]} {axis}" for axis in axes_of(dataset))
    lines = [
        f"{task} of {dataset.attrs['model'].get('name', 'model')} "
        + (f"on {grid} = {total:,} points" if total > 1 else "at one point")
    ]
    for name, count in status_counts(dataset).items():
        remedy = REMEDIES.get(Status[name.upper()])
        if name == "unresolved" and task in UNRESOLVED_CAUSES:
            remedy = f"the answer failed its check; {UNRESOLVED_CAUSES[task]}"
        lines.append(f"  {name:8} {count:,}" + (f" ({remedy})" if remedy else ""))
    if dataset.attrs.get("versions", {}).get("ddesweep", "").startswith("0.1."):
        lines.append(f"  {'caution':8} {_BEGUN_BY_0_1}")
    return "\n".join([*lines, *(f"  {label:8} {text}" for label, text in _FINDINGS[task](dataset))])


def per_state(array: xr.DataArray) -> str:
    """A vector over the states, as text."""
    return ", ".join(
        f"{state}={value:.6g}"
        for state, value in zip(array["state"].values, array.values.ravel(), strict=True)
    )


def _stability(dataset: xr.Dataset) -> Iterator[tuple[str, str]]:
    counts = tally(dataset["n_unstable"])
    answered = counts.total() - counts[-1]
    if not answered:
        return
    if dataset["equilibrium"].size == dataset.sizes["state"]:
        yield "at", per_state(dataset["equilibrium"])
    if counts.total() > 1:
        yield (
            "stable",
            f"{counts[0]:,} ({counts[0] / answered:.1%})"
            + (f"; up to {max(counts)} unstable roots elsewhere" if max(counts) else ""),
        )
        return
    yield "unstable", f"{max(counts)} roots"
    if "abscissa" in dataset:
        rightmost = dataset["abscissa"] + 1j * dataset["frequency"]
        for root in dataset.get("roots", rightmost).values.ravel():
            if np.isfinite(root):
                yield "root", f"{root.real:.10g}" + (f" ± {root.imag:.10g}i" if root.imag else "")


def _simulate(dataset: xr.Dataset) -> Iterator[tuple[str, str]]:
    answered = dataset["regime"].where(dataset["status"] == Status.OK, -1)
    counts = {
        Regime(code).name.lower(): count
        for code, count in tally(answered).most_common()
        if code >= 0
    }
    notes = {
        "undecided": " (raise simulate.t_end far past the longest delay, observe a state that oscillates, or lower rtol)"
    }
    if dataset["status"].size > 1 or not counts:
        yield (
            "regimes",
            ", ".join(f"{name} {count:,}" + notes.get(name, "") for name, count in counts.items())
            or "none",
        )
        return
    yield from (("regime", name + notes.get(name, "")) for name in counts)
    for label, name in (("period", "period"), ("at time", "blowup_time"), ("lyapunov", "lyapunov")):
        if name in dataset and np.isfinite(dataset[name]).any():
            yield label, ", ".join(f"{value:.6g}" for value in dataset[name].values.ravel())
    if "unbounded" not in counts:
        yield from ((name, per_state(dataset[name])) for name in ("minimum", "maximum", "final"))


def _crossings(dataset: xr.Dataset) -> Iterator[tuple[str, str]]:
    axes, settings = axes_of(dataset), dataset.attrs["config"]["crossings"]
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
            text += f"; the equilibrium exists from {float(point['range_start']):.6g} to {float(point['range_stop']):.6g}"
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
    direction = (
        f"{'supercritical' if l1 < 0 else 'subcritical' if l1 > 0 else 'degenerate'}, l1={l1:.5g}"
    )
    return (
        f"{float(row['value']):<13.10g} omega={float(row['omega']):<10.7g} "
        f"unstable {int(row['n_unstable_before'])} -> {int(row['n_unstable_after'])}  "
        + (direction if kind == NormalForm.OK else kind.name.lower().replace("_", " "))
    )


def _curves(dataset: xr.Dataset) -> Iterator[tuple[str, str]]:
    numbers = tally(dataset["curve"])
    points = numbers.total() - numbers[-1]
    single = dataset["status"].size == 1
    yield (
        "curves",
        f"{'' if single else 'up to '}{max(numbers) + 1}, with {points:,} points{'' if single else ' in all'}",
    )
    kinds = {
        Special(code).name.lower(): count
        for code, count in sorted(tally(dataset["special_kind"]).items())
        if code >= 0
    }
    if kinds:
        yield "special", ", ".join(f"{name} {count}" for name, count in kinds.items())
    if single and dataset["omega_low"].count():
        ends = zip(
            dataset["omega_low"].values.ravel(), dataset["omega_high"].values.ravel(), strict=True
        )
        yield "omega", ", ".join(f"[{low:.7g}, {high:.7g}]" for low, high in ends if high > 0)


_FINDINGS: dict[str, Callable[[xr.Dataset], Iterator[tuple[str, str]]]] = {
    "stability": _stability,
    "simulate": _simulate,
    "crossings": _crossings,
    "curves": _curves,
}
