"""`crossings` and `curves` against the twin's counts and roots, and against `stability`."""

from typing import Any

import numpy as np
import xarray as xr

from ddesweep.analysis.regions import counts_from_curves
from soaking import models
from soaking.models import Random, Sketch
from soaking.report import Report, run
from soaking.spectra import error_allowed, random_delays
from soaking.twins import Twin

_GAINS = [0.2, 3.0]
_PHASE = 20  # of the longest delay, which keeps the crossings few
_CELLS = 23


def _setting(
    seed: int, random: Random
) -> tuple[Sketch, Twin, dict[str, list[float]], dict[str, float]]:
    """A model, the ranges of the parameters that it has, and a value in each."""
    sketch = models.random_model(seed, random)
    twin, ranges = Twin(sketch), {"gain": _GAINS}
    for name in models.DELAYS:
        if name in "".join(sketch.equations.values()):
            ranges[name] = [0.0, random_delays(twin, random, 8, _PHASE)[-1]]
    return sketch, twin, ranges, {name: random.uniform(*ends) for name, ends in ranges.items()}


def check_crossings(seed: int, random: Random, report: Report, lines: int = 4) -> None:
    """Along one parameter, at several values of another."""
    sketch, twin, ranges, fixed = _setting(seed, random)
    along, across = (str(name) for name in random.permutation(list(ranges))[:2])
    low, high = ranges[along]
    config: dict[str, Any] = {
        "model": sketch.model(),
        "parameters": {name: value for name, value in fixed.items() if name not in (along, across)},
        "axes": {across: random.uniform(*ranges[across], lines).tolist()},
        "task": "crossings",
        "crossings": {"along": along, "start": low, "stop": high, "max_crossings": 400},
    }
    result = run(config)
    values = np.sort(random.uniform(low, high, 24))
    chart = run(
        {
            "model": config["model"],
            "parameters": config["parameters"],
            "stability": {"count_only": True},
        }
        | {"axes": config["axes"] | {along: values.tolist()}}
    )
    for line, counts in enumerate(chart.n_unstable.values):
        point = result.isel({across: line})
        report.tally["points"] += 1
        if point.status:
            report.add("flagged", f"status {int(point.status)}", config, point)
            continue
        found = point.isel(crossing=np.isfinite(point.value.values))
        steps = np.append(found.n_unstable_start, found.n_unstable_after)
        claimed = steps[np.searchsorted(found.value, values)]
        places = [
            fixed | {across: float(point[across]), along: value}
            for value in (*values[::4], *found.value.values)
        ]
        fault = (
            "the equilibrium exists all over the range"
            * bool(point.range_start > low or point.range_stop < high)
            or f"stability counts {counts}, not {claimed}"
            * bool(np.any((counts != claimed) & (counts >= 0)))
            or _wrong_count(twin, places[:6], claimed[::4], report)
            or _wrong_root(twin, places[6:], found.omega.values / sketch.time_unit)
        )
        if fault:
            report.add("wrong", fault, config, point)


def check_curves(seed: int, random: Random, report: Report) -> None:
    """In a plane of two parameters."""
    sketch, twin, ranges, fixed = _setting(seed, random)
    names = [str(name) for name in random.permutation(list(ranges))[:2]]
    config: dict[str, Any] = {
        "model": sketch.model(),
        "parameters": {name: value for name, value in fixed.items() if name not in names},
        "task": "curves",
        "curves": {"plane": {name: ranges[name] for name in names}, "grid": 32},
    }
    result = run(config)
    report.tally["points"] += 1
    if result.status:
        report.add("flagged", f"status {int(result.status)}", config, result)
        return
    found, cells = result.isel(point=result.curve.values >= 0), counts_from_curves(result, _CELLS)
    centres = np.argwhere(np.ones(cells.shape, bool))
    shares = np.stack([np.interp(found[name], ranges[name], (0, 1)) for name in names], axis=1)
    # A centre can fall between a curve and its chord.
    clear = (
        np.abs((centres[:, None] + 0.5) / _CELLS - shares).max(axis=2).min(axis=1, initial=1)
        > 0.004
    )
    chosen = random.permutation(centres[clear])[:60]
    on_sheet = np.flatnonzero((found.is_fold != 1) & (found.other_sheet != 1))  # the twin has one
    some = found.isel(point=random.permutation(on_sheet)[:20])
    fault = _wrong_count(
        twin,
        _places(fixed, names, [cells[name][chosen[:, i]] for i, name in enumerate(names)]),
        cells.values[tuple(chosen.T)],
        report,
    ) or _wrong_root(
        twin,
        _places(fixed, names, [some[name] for name in names]),
        some.omega.values / sketch.time_unit,
    )
    if fault:
        report.add("wrong", fault, config, result)


def _places(
    fixed: dict[str, float], names: list[str], values: list[xr.DataArray]
) -> list[dict[str, float]]:
    return [fixed | dict(zip(names, pair, strict=True)) for pair in np.transpose(values)]


def _wrong_count(
    twin: Twin, places: list[dict[str, float]], claimed: np.ndarray, report: Report
) -> str:
    for place, count in zip(places, claimed, strict=True):
        linear = twin.linearised(**place)[1]
        true = linear.count(error_allowed(0, linear), count)
        if true is None:
            report.tally["no twin"] += 1
            break
        if true != count:
            return f"{true} roots are unstable at {place}, not {count}"
    return ""


def _wrong_root(twin: Twin, places: list[dict[str, float]], omegas: np.ndarray) -> str:
    for place, omega in zip(places, omegas, strict=True):
        linear = twin.linearised(**place)[1]
        radius = error_allowed(
            omega or 0.1 * np.abs(linear.matrices).sum(axis=(0, 2)).min(), linear
        )
        if linear.roots_within(1j * omega, radius) < 1:
            return f"no root is at {omega}i at {place}, in natural units"
    return ""
