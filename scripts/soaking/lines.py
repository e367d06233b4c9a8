"""The tasks that search along a parameter, against known counts, special points and cycles."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from soaking.comparisons import Difference
from soaking.disguises import System, draw_disguise
from soaking.models import Random
from soaking.parts import pick
from soaking.report import Report
from soaking.trials import Trial, decode

_NEAR = 1e-6  # of the range: a thousand times what a crossing promises, ten times a special point
_NEAR_A_CURVE = 0.025  # of the plane: its points are 0.005 apart, and the samples 0.01
# No system here has a saddle beside a cycle, loses a population, or follows a doubling.
_FALSE_ENDS = ("homoclinic", "extinction", "unbounded", "period_doubling")


def check_crossings(system: System, task: str, random: Random, report: Report) -> None:
    """Search a few lines, and compare the counts on them with the known ones and with `stability`."""
    along, across = list(system.axes)[:: pick(random, (1, 1, 1, -1))]
    low, high = system.axes[along]["start"], system.axes[along]["stop"]
    if random.random() < 0.3:  # a sub-range
        low, high = np.round(low + (high - low) * random.uniform([0, 0.6], [0.4, 1]), 4).tolist()
    settings = {"along": along, "start": low, "stop": high, "max_crossings": 200}
    axes = {across: system.axes[across] | {"num": 3}}
    trial = Trial(system, draw_disguise(system, task, random), task, axes, settings)
    result, values = trial.run(), _sample(system, along, low, high, 24, random)
    chart = replace(
        trial, task="stability", axes=axes | {along: values.tolist()}, settings={}
    ).answer()
    for line, point in _each_line(trial, result, report):
        found = line.isel(crossing=np.isfinite(line.value.values))
        steps = np.append(found.n_unstable_start, found.n_unstable_after)
        beside = np.add.outer(found.value.values, np.array([-_NEAR, _NEAR]) * (high - low))
        for value in (*values.tolist(), *beside.ravel().tolist()):
            if not line.range_start <= value <= line.range_stop:
                continue
            claimed = steps[np.searchsorted(found.value.values, value)]
            counts = {"count": system.known_at(point | {along: value}).get("n_unstable", claimed)}
            if not (charted := chart.get((point[across], value), {"status": 1}))["status"]:
                counts["count, against task"] = charted["n_unstable"]
            for check, count in counts.items():
                if count != claimed:
                    text = f"its crossings give {claimed} unstable roots at {along} = {value}, not {count}"
                    report.fail(check, text, trial.config(), point)


def check_curves(system: System, task: str, random: Random, report: Report) -> None:
    """Search a plane. The known count must change across each curve, and nowhere else."""
    plane = {name: [axis["start"], axis["stop"]] for name, axis in system.axes.items()}
    settings = {"plane": plane, "grid": pick(random, (16, 32))}
    trial = Trial(system, draw_disguise(system, task, random), task, {}, settings)
    for result, point in _each_line(trial, trial.run(), report):
        for check, gives, true in _compare_plane(system, result, plane, random):
            report.fail(check, f"it gives {gives}, and {true} is right", trial.config(), point)


def _compare_plane(
    system: System, result: xr.Dataset, plane: dict[str, Any], random: Random
) -> Iterator[Difference]:
    (first, second), (low, high) = plane, np.transpose(list(plane.values()))
    found = result.isel(point=result.curve.values >= 0)
    places = np.stack([found[first].values, found[second].values], axis=1)

    def know(place: np.ndarray) -> dict[str, Any]:
        return system.known_at(dict(zip(plane, place.tolist(), strict=True)))

    for i in random.permutation(len(places))[:20]:
        place, known = places[i], know(places[i])
        if found.is_fold[i] == 1:
            folds = [*known.get("specials", {}).get("fold", [place[0]]), 0]  # the cusp is at 0
            if not np.abs(np.subtract(folds, place[0])).min() < 1e-5:
                yield "fold", f"a fold at {place}", folds[:-1]
        elif "characteristic" in known:
            size = np.abs(
                known["characteristic"](
                    1j * float(found.omega[i]) * result.attrs["model"]["parameters"]["second"]
                )
            ).min()
            if not size < 1e-4:
                yield "root", f"a crossing at {place}", f"a determinant of {size:.2g}"
    if "fold" in know(low).get("specials", {}):
        crossed = [
            (fold, b)
            for b in random.uniform(0.3, 1, 3)
            for fold in know(np.array([0, b]))["specials"]["fold"]
        ]
    else:
        values, crossed = _sample(system, first, low[0], high[0], 100, random), []
        for other in random.uniform(low[1], high[1], 4):
            counts = [know(np.array([value, other])).get("n_unstable", 0) for value in values]
            crossed += [(values[i], other) for i in np.flatnonzero(np.diff(counts))]
    for place in crossed:
        if not np.abs((places - place) / (high - low)).max(axis=1).min(initial=1) < _NEAR_A_CURVE:
            yield "missed curve", f"no curve near {np.array(place)}", "one there"


def check_branches(system: System, task: str, random: Random, report: Report) -> None:
    """Follow one diagram, and compare its special points, cycles and ends with the known ones."""
    (along, axis), (across, other) = system.axes.items()
    low, high = axis["start"], axis["stop"]
    values = _sample(system, along, low, high, 2, random)
    settings = {
        "along": along,
        "start": low,
        "stop": high,
        "at": values.tolist(),
        "doublings": 0,
        "samples": 0,
    }
    axes = {across: [other["start"] if "cycle_of_size" in system.known_at({}) else other["stop"]]}
    trial = Trial(system, draw_disguise(system, task, random), task, axes, settings)
    for line, point in _each_line(trial, trial.run(), report):
        for check, gives, true in _compare_diagram(trial, line, point, random):
            report.fail(check, f"it gives {gives}, and {true} is right", trial.config(), point)


def _compare_diagram(
    trial: Trial, line: xr.Dataset, point: dict[str, float], random: Random
) -> Iterator[Difference]:
    system, (along, low, high) = (
        trial.system,
        (trial.settings[key] for key in ("along", "start", "stop")),
    )
    known, near = system.known_at(point), _NEAR * (high - low)
    kinds, specials = decode(line.special_kind, line.special_kind.values), line.special_value.values
    for kind, values in known.get("specials", {}).items():
        listed, true = np.sort(specials[kinds == kind]), sorted(x for x in values if low < x < high)
        if len(listed) != len(true) or not np.all(np.abs(listed - true) < near):
            yield f"{kind} points", listed, true
    if "characteristic" in known:
        values = _sample(system, along, low, high, 100, random)
        counts = [system.known_at(point | {along: value})["n_unstable"] for value in values]
        for i in np.flatnonzero(np.diff(counts)):
            if not np.any(
                (kinds == "hopf")
                & (values[i] - near < specials)
                & (specials < values[i + 1] + near)
            ):
                yield "hopf points", specials[kinds == "hopf"], f"one in {values[i : i + 2]}"
    for end in set(decode(line.end, line.end.values)) & set(_FALSE_ENDS):
        yield "end", f"a branch that ends as {end}", "no such end"
    is_cycle, counts, places = (
        decode(line.kind, line.kind.values) == "cycle",
        line.n_unstable.values,
        line.value.values,
    )
    changes = is_cycle[1:] & (np.diff(line.branch.values) == 0) & (np.diff(counts) != 0)
    for i in np.flatnonzero(changes & (np.minimum(counts[1:], counts[:-1]) >= 0)):
        if not np.isin([i, i + 1], line.special_point.values).any():
            yield (
                "unexplained count",
                f"the counts {counts[i : i + 2]} at {places[i : i + 2]}",
                "a special point between them",
            )
    if "cycle_of_size" in known:
        sizes = trial.disguise.read_states(line.state.values, line.maximum.values)["x"]
        for i in np.flatnonzero(is_cycle):
            got = (places[i], float(line.period[i]) / trial.disguise.second)
            if not np.allclose(got, true := known["cycle_of_size"](sizes[i]), rtol=1e-3, atol=1e-3):
                yield "cycle", f"the parameter and period {got}", true


def _sample(
    system: System, along: str, low: float, high: float, count: int, random: Random
) -> np.ndarray:
    """Return one random value in each of `count` equal parts, and the landmarks in the range."""
    shares = (np.arange(count) + random.uniform(0.3, 0.7, count)) / count
    # A landmark itself may be a kink, where there are no roots.
    marks = [
        x + 1e-5
        for x in system.landmarks
        if along == next(iter(system.axes)) and low < x < high - 1e-5
    ]
    return np.unique(np.round([*low + (high - low) * shares, *marks], 7))


def _each_line(
    trial: Trial, result: xr.Dataset, report: Report
) -> Iterator[tuple[xr.Dataset, dict[str, float]]]:
    """Yield the `ok` points of the grid with their parameters, and count the others as flagged."""
    for index in np.ndindex(result.status.shape):
        line = result.isel(dict(zip(result.status.dims, index, strict=True)))
        point = {name: float(line[name]) for name in trial.axes}
        report.tally["points"] += 1
        if line.status:
            flag = {"status": line.status}
            if "reason" in line:
                flag["reason"] = decode(line.reason, line.reason.values.ravel())[0]
            trial.flag(report, flag, point)
        else:
            yield line, point
