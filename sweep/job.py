"""A checked run: its task, its blocks, and what its store will look like."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ddesweep.blocks import Blocks, shape_of
from ddesweep.config.compose import Source, compose
from ddesweep.config.overrides import Override
from ddesweep.config.schema import (
    ClusterSettings,
    RunSettings,
    require_choice,
    require_range,
    section,
    typed,
)
from ddesweep.kernels.errors import InputError
from ddesweep.kernels.model.description import build_model
from ddesweep.kernels.model.expression import as_text
from ddesweep.problem import build_problem
from ddesweep.tasks import TASKS
from ddesweep.tasks.base import STATUS, Task, Variable

FIGURE_FORMATS = (".png", ".pdf", ".svg")
_SECTIONS = ("model", "parameters", "axes", "cluster", *TASKS)
# Enough blocks to share out and to show progress. It must not depend on the number of workers.
_PREFERRED_BLOCKS = 64


@dataclass
class Job:
    """Everything that a worker needs to compute any block."""

    task: Task
    settings: RunSettings
    cluster: ClusterSettings
    blocks: Blocks
    config: dict[str, Any]  # resolved: as a run file it gives this job again

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """All results, with `status` last."""
        return self.task.variables() | {"status": STATUS}

    @cached_property
    def dimensions(self) -> dict[str, str]:
        """Each axis's name in the store: its own, or with `_axis` added if a result has that name."""
        taken = {
            *self.variables,
            *(name for variable in self.variables.values() for name in variable.dimensions),
        }
        return {axis: f"{axis}_axis" if axis in taken else axis for axis in self.task.problem.axes}

    @property
    def figure(self) -> str | None:
        """Where the figure goes, if one is wanted."""
        figure, out = self.settings.figure, self.settings.out
        if figure is not True:
            return figure or None
        local = out if out and "://" not in out else self.task.problem.model.name.replace("/", "_")
        return f"{local.rstrip('/').removesuffix('.zarr')}.png"

    def axes_of(self, variable: Variable) -> list[int]:
        """The positions of the axes that `variable` has."""
        axes = list(self.task.problem.axes)
        return [i for i, axis in enumerate(axes) if variable.axes is None or axis in variable.axes]

    def owned(self, number: int) -> list[str]:
        """The variables that a block writes. Of the blocks that share a chunk, the first owns it."""
        position = self.blocks.position(number)
        return [
            name
            for name, variable in self.variables.items()
            if sum(position[i] for i in self.axes_of(variable)) == sum(position)
        ]

    def compute(self, number: int) -> dict[str, np.ndarray]:
        """The variables that a block owns, in the shapes of their chunks."""
        block = self.blocks[number]
        with np.errstate(all="ignore"):  # a failed lane is NaN until its status says so
            results = self.task.compute(block)
        chunks = {}
        for name in self.owned(number):
            variable = self.variables[name]
            shape = (
                *(shape_of(block)[i] for i in self.axes_of(variable)),
                *variable.dimensions.values(),
            )
            chunks[name] = (
                np.moveaxis(results[name], -1, 0).reshape(shape).astype(variable.dtype, copy=False)
            )
        return chunks

    def identity(self) -> dict[str, Any]:
        """What decides the results. A store can be resumed only by a job for which this is equal."""
        problem = self.task.problem
        model, states = problem.model, problem.model.system.states

        def per_state(nodes: Any) -> dict[str, str]:
            return dict(zip(states, map(as_text, nodes), strict=True)) if nodes else {}

        return {
            "task": self.settings.task,
            self.settings.task: self.task.identity(),
            "model": {
                "states": list(states),
                "equations": per_state(model.system.equations),
                "parameters": {name: as_text(node) for name, node in model.defaults.items()},
                "equilibrium": per_state(model.guess),
                "history": per_state(model.history),
                "positive": model.positive,
            },
            "parameters": {name: as_text(node) for name, node in problem.expressions.items()},
            "axis order": list(problem.axes),
            "axes": {name: _described(values) for name, values in problem.axes.items()},
        }

    def attributes(self) -> dict[str, Any]:
        """The store's record of where its results came from."""
        return {
            "task": self.settings.task,
            "axes": list(self.dimensions.values()),
            "model": self.config["model"],
            "config": {key: value for key, value in self.config.items() if key not in _LOCAL_KEYS},
            "identity": self.identity(),
            "versions": {
                name: version(name)
                for name in ("ddesweep", "jax", "numpy", "scipy", "zarr", "xarray", "dask")
            },
        }


# These change where and how a run happens, and not its results.
_LOCAL_KEYS = ("out", "overwrite", "figure", "progress", "cluster")


def _described(values: np.ndarray) -> str:
    digest = hashlib.sha256(np.ascontiguousarray(values, "<f8") + 0.0).hexdigest()[:12]
    return f"{len(values)} values from {values[0]:g} to {values[-1]:g} ({digest})"


def load_job(
    source: Source, overrides: Sequence[Override] = (), folders: Sequence[Path] = ()
) -> Job:
    """Composes and checks a run. All bad input is refused here, before JAX is imported."""
    given, model_source = compose(source, overrides, folders)
    settings = typed(RunSettings, given, "", also=_SECTIONS)
    require_choice(settings.task, TASKS, "task")
    require_range(settings.block_size, 1, 2**26, "block_size")
    _check_paths(settings)
    cluster = typed(ClusterSettings, given.get("cluster"), "cluster")
    require_choice(cluster.kind, ("local",), "cluster.kind")
    require_range(cluster.workers, 1, 10**6, "cluster.workers")
    sections: dict[str, Any] = {
        name: typed(task.Settings, given.get(name), name) for name, task in TASKS.items()
    }

    model = build_model(given["model"], model_source, settings.parameter_set)
    problem = build_problem(model, given.get("parameters"), given.get("axes"))
    task = TASKS[settings.task](problem, sections[settings.task])
    task.check()
    fewest, most = task.block_points()
    points = settings.block_size or min(
        max(math.ceil(problem.size / _PREFERRED_BLOCKS), fewest), most
    )
    config = {
        "model": dict(model.mapping),
        **{key: section(given.get(key), key) for key in ("parameters", "axes")},
        **{key: value for key, value in asdict(settings).items() if key != "parameter_set"},
        settings.task: asdict(task.settings),
        "cluster": asdict(cluster),
    }
    return Job(task, settings, cluster, Blocks.covering(problem.shape, points), config)


def _check_paths(settings: RunSettings) -> None:
    if settings.out is not None and not settings.out.strip():
        raise InputError("out: the path is empty. Give one, such as chart.zarr.")
    figure = settings.figure
    if figure not in (True, False, None) and not str(figure).lower().endswith(FIGURE_FORMATS):
        raise InputError(
            f"figure: expected true, false or a path that ends in {', '.join(FIGURE_FORMATS)}; found {figure!r:.60}."
        )
