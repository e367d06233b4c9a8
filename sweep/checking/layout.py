"""What a task's store will look like, and what tells it from another run's."""

import hashlib
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ddesweep.analysis.store.blocks import Blocks
from ddesweep.analysis.store.layout import REASON, STATUS, Layout, Variable
from ddesweep.kernels.errors import InputError
from ddesweep.kernels.model.expression import Node, as_text
from ddesweep.tasks.base import Task

# Enough blocks to share out and to show progress. It must not depend on the number of workers.
_PREFERRED_BLOCKS = 64
# Clusters have quotas on files, so blocks grow to keep to this many, as far as memory allows.
_PREFERRED_FILES = 3000
_MAX_BLOCK_BYTES = 2**28
MAX_BLOCKS = 10**7


def layout_for(task: Task, config: dict[str, Any], defaulted: frozenset[str]) -> Layout:
    """`config` is the resolved run, and `defaulted` are the task's settings that it left alone."""
    variables = _named([*task.variables().items(), ("reason", REASON)], task.problem.axes)
    variables["status"] = STATUS
    blocks = _blocks(task, variables.values(), config["block_size"])
    identity = _identity(task, config["task"])
    return Layout(blocks, task.problem.axes, task.labels(), variables, config, identity, defaulted)


def _named(variables: list[tuple[str, Variable]], axes: Collection[str]) -> dict[str, Variable]:
    """The variables by their names in the store.

    One with a `role` gets `_result` added to its name where an axis or another variable has that name.
    """
    taken = {*axes, *(name for name, variable in variables if not variable.role)}
    named = {}
    for name, variable in variables:
        while variable.role and name in taken:
            name += "_result"
        named[name] = variable
    return named


def _blocks(task: Task, variables: Collection[Variable], block_size: int | None) -> Blocks:
    size = task.problem.size
    fewest, most = task.block_points()
    for_few_files = min(
        size * len(variables) // _PREFERRED_FILES,
        _MAX_BLOCK_BYTES // sum(variable.point_bytes for variable in variables),
    )
    points = block_size or max(
        min(max(math.ceil(size / _PREFERRED_BLOCKS), fewest), most), for_few_files
    )
    if size > points * MAX_BLOCKS:
        raise InputError(
            f"axes: {size:.3g} points make more blocks than the limit of {MAX_BLOCKS:.0e}. Use fewer, or raise block_size."
        )
    return Blocks.covering(task.problem.shape, points, task.long_axis)


def _identity(task: Task, name: str) -> dict[str, Any]:
    """What decides the results. An entry added later must be empty where it changes nothing."""
    problem = task.problem
    model, states = problem.model, problem.model.system.states

    def per_state(nodes: Sequence[Node] | None) -> dict[str, str]:
        return dict(zip(states, map(as_text, nodes), strict=True)) if nodes else {}

    return {
        "task": name,
        name: task.identity(),
        "model": {
            "states": list(states),
            "equations": model.system.texts(),
            "parameters": {name: as_text(node) for name, node in model.defaults.items()},
            "equilibrium": per_state(model.guess),
            # The rest, those of memory(…), follow from these.
            "history": dict(list(per_state(model.history).items())[: model.system.own_states]),
            "positive": model.positive,
            "initial": {state: as_text(node) for state, node in model.initial.items()},
            "data": {name: repr(data) for name, data in model.data.items()},
        },
        "parameters": {name: as_text(node) for name, node in problem.expressions.items()},
        "equilibrium": problem.choice,
        "axis order": list(problem.axes),
        "axes": {name: _described(values) for name, values in problem.axes.items()},
    }


def _described(values: np.ndarray) -> str:
    digest = hashlib.sha256(np.ascontiguousarray(values, "<f8") + 0.0).hexdigest()[:12]
    return f"{len(values)} values from {values[0]:g} to {values[-1]:g} ({digest})"
