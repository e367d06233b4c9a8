"""Follows further starts at each point, and lists the attractors that they reach."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import joined, take
from ddesweep.kernels.host.attractors.census import angle_states, census
from ddesweep.kernels.host.attractors.course import fates_of
from ddesweep.kernels.host.attractors.fates import Fates, Question
from ddesweep.kernels.host.attractors.starts import further_starts
from ddesweep.kernels.model.expression import number
from ddesweep.kernels.reasons import Reason
from ddesweep.kernels.status import Status

_MOST_STARTS = 0.5  # must reach an attractor, or their number says little
_LISTED = ("regime", "period", "lyapunov", "minimum", "maximum", "evidence")


class Survey(NamedTuple):
    """What is done at every point."""

    starts: int  # beside the model's own
    seed: int
    hints: np.ndarray  # [n, k]: equilibria at other points
    room: int  # for attractors


def coexisting(
    question: Question, survey: Survey, parameters: np.ndarray, own: Fates
) -> dict[str, np.ndarray]:
    """The task's further variables, and `status`, with points last. `own` are the fates of the model's history."""
    setup, count = question.setup, survey.starts
    starts = further_starts(setup, parameters, own, survey.hints, count, survey.seed)
    if setup.history_varies or setup.initial or setup.remembering:
        constant = (number(1),) * len(setup.history)
        question = question._replace(setup=replace(setup, history=constant, initial=()))
    others, history = fates_of(question, starts), setup.system.values(np, setup.history, parameters)
    points = []
    for point in range(parameters.shape[1]):
        fates = joined(
            [take(own, [point]), take(others, slice(point * count, (point + 1) * count))]
        )
        start, values = take((history, parameters), [point])
        points.append(_listed(fates, angle_states(setup.system, start, values), survey.room))
    return {name: np.stack([each[name] for each in points], axis=-1) for name in points[0]}


def _listed(fates: Fates, angles: np.ndarray, room: int) -> dict[str, np.ndarray]:
    """At one point, whose own history has the first of the `fates`."""
    firsts, shares = census(fates, angles)
    status = fates.status[0]
    if status == Status.OK and (len(firsts) > room or sum(shares) < _MOST_STARTS):
        status = Status.OVERFLOW if len(firsts) > room else Reason.FEW_STARTS_DECIDED

    def padded(values: np.ndarray) -> np.ndarray:
        result = np.full((room, *values.shape[1:]), -1 if values.dtype.kind == "i" else np.nan)
        result[: len(values)] = values[:room]
        return result

    return {
        "status": np.array(status),
        "n_attractors": np.array(len(firsts)),
        "undecided_share": np.array(max(0.0, round(1 - sum(shares), 12))),
        "basin_share": padded(np.array(shares, float)),
        **{f"attractor_{name}": padded(getattr(fates, name)[..., firsts].T) for name in _LISTED},
    }
