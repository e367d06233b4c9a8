"""The tasks with one answer at each point, against known answers and against related runs."""

from dataclasses import replace
from typing import Any

import numpy as np

from soaking.comparisons import compare
from soaking.disguises import Disguise, Known, System, draw_disguise
from soaking.models import Random
from soaking.parts import pick
from soaking.report import Report
from soaking.trials import Trial

# Sides of a small grid and of a large one. The large ones take the compiled kernels: those of
# `stability` start at 16,384 points and those of `floquet` at 400. `attractors` changes its
# method above 200.
_SIDES = {"stability": (40, 130), "floquet": (3, 21), "simulate": (5, 20), "attractors": (4, 15)}
_MOST_COMPARED = 2000
_STEPS = 3e7  # in all, so that a run which spends them is flagged within the cap on its time
_NUDGE = {"simulate": 1e-4, "attractors": 1e-5}
_RELATIONS = (
    "singly",
    "block size",
    "sub-range",
    "disguise",
    "positive",
    "tolerance",
    "unfused",
    "task",
)


def check_grid(system: System, task: str, random: Random, report: Report) -> None:
    """Run a disguised system on a grid, and compare it with what is known and with a related run."""
    trial = _draw_trial(system, task, random)
    answers = trial.answer()
    places = list(answers)
    for number in np.sort(random.permutation(len(places))[:_MOST_COMPARED]):
        place = places[number]
        point, got = dict(zip(trial.axes, place, strict=True)), answers[place]
        report.tally["points"] += 1
        if got["status"]:
            trial.flag(report, got, point)
            continue
        right = system.known_at(point)
        if task == "simulate" and system.is_slow:
            right = {name: right[name] for name in ("final", "slip") if name in right}
        for check, gives, true in compare(task, got, right, trial.disguise.largest_offset):
            report.fail(check, f"it gives {gives}, and {true} is right", trial.config(), point)
    for relation in ["plain"] * system.needs_twin + [pick(random, _RELATIONS)]:
        if other := _relate(trial, relation, places, random):
            _check_relation(trial, answers, relation, other, report)


def _draw_trial(system: System, task: str, random: Random) -> Trial:
    settings = dict(system.settings.get(task, {}))
    side = _SIDES[task][
        int(system.is_cheap and "histories" not in settings and random.random() < 0.6)
    ]
    if task == "stability":
        side = side if system.is_cheap else pick(random, (5, 16))
        settings |= pick(random, ({}, {}, {"roots": 2}, {"count_only": True}))
    elif task == "floquet":
        # A memory's chain may pass the kernels' eight states, and the other method is far slower.
        side = _SIDES[task][0] if "memory" in str(system.model) else side
    elif task == "simulate":
        settings["lyapunov"] = pick(random, (0, 0, 2))
    if task in _NUDGE:
        runs = side**2 * settings.get("histories", 1) * (1 if system.is_cheap else 10)
        settings["max_steps"] = int(min(_STEPS / runs, 1e6))
    axes = {name: axis | {"num": side} for name, axis in system.axes.items()}
    return Trial(system, draw_disguise(system, task, random), task, axes, settings)


def _relate(trial: Trial, relation: str, places: list[Any], random: Random) -> Trial | None:
    """Return a run that must agree with `trial` wherever they share a point, if the relation applies."""
    system, task, disguise = trial.system, trial.task, trial.disguise
    values = dict(
        zip(trial.axes, (sorted(set(each)) for each in zip(*places, strict=True)), strict=True)
    )

    def choose(count: int) -> dict[str, list[float]]:
        return {
            name: sorted(random.permutation(each)[:count].tolist()) for name, each in values.items()
        }

    few = replace(trial, axes=choose(12 if task == "stability" else 3))
    tight = few.settings | ({"rtol": 1e-9} if task == "simulate" else {})
    match relation:
        case "plain":
            return replace(few, disguise=Disguise(), settings=tight)
        case "singly":
            return replace(trial, axes=choose(1))
        case "block size" if task == "stability":
            return replace(trial, keys={"block_size": int(len(places) / random.uniform(2, 12)) + 1})
        case "block size":
            return replace(few, keys={"block_size": 4})
        case "sub-range":
            return replace(
                trial,
                axes={x: each[len(each) // 3 :][: len(each) // 2] for x, each in values.items()},
            )
        case "disguise":
            return replace(few, disguise=draw_disguise(system, task, random))
        case "positive" if disguise.is_exponential or system.model.get("positive"):
            return replace(few, disguise=replace(disguise, positive=not disguise.positive))
        case "tolerance" if task in _NUDGE:
            return replace(few, settings=few.settings | {"rtol": 1e-8})
        case "unfused":
            return replace(trial if task == "stability" else few, is_fused=False)
        case "task" if task in ("simulate", "floquet") and not system.is_slow:
            return replace(few, task="attractors", settings={"max_steps": 10**5})
    return None


def _check_relation(
    trial: Trial, answers: dict[Any, Known], relation: str, other: Trial, report: Report
) -> None:
    references, nudged = other.answer(), []
    offset = max(each.disguise.largest_offset for each in (trial, other))
    for number, (place, reference) in enumerate(references.items()):
        got, point = answers[place], dict(zip(trial.axes, place, strict=True))
        if got["status"] or reference["status"]:
            continue
        right = _as_known(reference, trial, other, point)
        for check, gives, true in compare(trial.task, got, right, offset):
            if trial.task in _NUDGE:
                nudged = nudged or _run_nudged(other, list(references), _NUDGE[trial.task])
                if any(
                    _is_sensitive(trial.task, each[number], right, offset, check) for each in nudged
                ):
                    report.tally["no twin"] += 1
                    continue
            text = f"it gives {gives}, and the related run {true}" + " with DDESWEEP_FUSE=off" * (
                not other.is_fused
            )
            report.fail(f"{check}, against {relation}", text, trial.config(), point, other.config())


def _as_known(reference: Known, trial: Trial, other: Trial, point: dict[str, float]) -> Known:
    """Keep what of a related run's answer must hold for `trial`."""
    if "regime" not in reference:
        return reference
    regime, known = reference["regime"], trial.system.known_at(point)
    if trial.task == "floquet":  # only where the cycle is the one attractor
        is_same = regime == "periodic" and known.get("regimes") == {regime}
        return {name: reference[name] for name in ("period", "minimum", "maximum") if is_same}
    right = {name: reference[name] for name in ("final", "error") if name in reference}
    # A window cannot tell slow transients, long periods, tori and weak chaos apart.
    if regime in ("equilibrium", "periodic") and not (
        trial.task == "simulate" and trial.system.is_slow
    ):
        if trial.task != other.task and not known.get("regimes"):
            return right
        right |= {"regimes": {regime, "chaotic", "quasi_periodic"}, "period": reference["period"]}
        # After a long transient, chance decides which of two mirror images is reached.
        if not trial.system.is_slow:
            right |= {name: reference[name] for name in ("minimum", "maximum")}
    return right


def _run_nudged(trial: Trial, places: list[Any], nudge: float) -> list[list[Known]]:
    """Run it with its axes moved slightly each way, to see where the answer itself is ill-conditioned."""
    values = [np.array(list(dict.fromkeys(each))) for each in zip(*places, strict=True)]
    moved = [
        {name: (each * factor).tolist() for name, each in zip(trial.axes, values, strict=True)}
        for factor in (1 - nudge, 1 + nudge)
    ]
    return [list(replace(trial, axes=axes).answer().values()) for axes in moved]


def _is_sensitive(task: str, nudged: Known, right: Known, offset: float, check: str) -> bool:
    if nudged["status"]:
        return True
    changed = {name for name, _, _ in compare(task, nudged, right, offset)}
    return bool(changed - {"final"}) or check in changed
