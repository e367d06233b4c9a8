"""A checked run: its task, its blocks, and what its store will look like."""

import hashlib
import math
import os
import socket
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ddesweep.blocks import Block, Blocks, shape_of
from ddesweep.clusters.settings import ClusterSettings
from ddesweep.config.compose import Source, compose
from ddesweep.config.overrides import Override
from ddesweep.config.schema import (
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
_SECTIONS = ("model", "parameters", "axes", "cluster")
# Enough blocks to share out and to show progress. It must not depend on the number of workers.
_PREFERRED_BLOCKS = 64
# Clusters have quotas on files, so blocks grow to keep to this many, as far as memory allows.
_PREFERRED_FILES = 3000
_MAX_BLOCK_BYTES = 2**28
MAX_BLOCKS = 10**7


def this_process() -> str:
    """A name for the running process that no other on the cluster has."""
    return f"{socket.gethostname()}:{os.getpid()}"


@dataclass
class Job:
    """Everything that a worker needs to compute any block."""

    task: Task
    settings: RunSettings
    cluster: ClusterSettings
    blocks: Blocks
    config: dict[str, Any]  # resolved: as a run file it gives this job again
    driver: str = field(default_factory=this_process)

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

    def bytes_of(self, name: str) -> int:
        """A whole variable's size, uncompressed."""
        variable = self.variables[name]
        return variable.point_bytes * math.prod(
            self.blocks.shape[i] for i in self.axes_of(variable)
        )

    def prepare(self) -> None:
        """The task's shared work. It is small, and a login node has no GPU."""
        from ddesweep.kernels.devices import using

        with using("cpu"), np.errstate(all="ignore"):
            self.task.prepare()

    def results(self, part: Block) -> dict[str, np.ndarray]:
        """All variables on a part of the grid that the task can take at once, in the store's layout."""
        from ddesweep.kernels.devices import using

        # A failed lane is NaN until its status says so.
        with using(self.settings.device), np.errstate(all="ignore"):
            flat = self.task.compute(part)
        return {
            name: np.moveaxis(flat[name], -1, 0)
            .reshape(self.shape_over(name, shape_of(part)))
            .astype(variable.dtype, copy=False)
            for name, variable in self.variables.items()
        }

    def shape_over(self, name: str, lengths: tuple[int, ...]) -> tuple[int, ...]:
        """A variable's shape on a part of the grid with these lengths."""
        variable = self.variables[name]
        return (*(lengths[i] for i in self.axes_of(variable)), *variable.dimensions.values())

    def compute(self, number: int) -> dict[str, np.ndarray]:
        """The chunks that a block owns. A large block is computed in parts."""
        block = self.blocks[number]
        chunks = {
            name: np.empty(self.shape_over(name, shape_of(block)), self.variables[name].dtype)
            for name in self.owned(number)
        }
        for part in Blocks.covering(
            shape_of(block), self.task.block_points()[1], self.task.long_axis
        ):
            results = self.results(
                tuple(
                    slice(whole.start + cut.start, whole.start + cut.stop)
                    for whole, cut in zip(block, part, strict=True)
                )
            )
            for name, chunk in chunks.items():
                chunk[tuple(part[i] for i in self.axes_of(self.variables[name]))] = results[name]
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
                "equations": model.system.texts(),
                "parameters": {name: as_text(node) for name, node in model.defaults.items()},
                "equilibrium": per_state(model.guess),
                # The rest, those of memory(…), follow from these.
                "history": dict(list(per_state(model.history).items())[: model.system.own_states]),
                "positive": model.positive,
            },
            "parameters": {name: as_text(node) for name, node in problem.expressions.items()},
            "equilibrium": problem.choice,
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
_LOCAL_KEYS = ("out", "overwrite", "figure", "progress", "cluster", "device")


def _described(values: np.ndarray) -> str:
    digest = hashlib.sha256(np.ascontiguousarray(values, "<f8") + 0.0).hexdigest()[:12]
    return f"{len(values)} values from {values[0]:g} to {values[-1]:g} ({digest})"


def load_job(
    source: Source, overrides: Sequence[Override] = (), folders: Sequence[Path] = ()
) -> Job:
    """Composes and checks a run. All bad input is refused here, before JAX is imported."""
    given, model_source = compose(source, overrides, folders)
    for key in {"equations", "definitions", "history", "positive"} & given.keys():
        raise InputError(f"{key}: this key belongs to the model. Write model.{key}.")
    settings = typed(RunSettings, given, "", also=(*_SECTIONS, *TASKS))
    require_choice(settings.task, TASKS, "task")
    require_range(settings.block_size, 1, 2**26, "block_size")
    _check_paths(settings)
    cluster = typed(ClusterSettings, given.get("cluster"), "cluster")
    cluster.check()
    require_choice(settings.device, ("auto", "cpu", "gpu"), "device")
    sections: dict[str, Any] = {
        name: typed(task.Settings, given.get(name), name) for name, task in TASKS.items()
    }

    model, choice = (
        build_model(given["model"], model_source, settings.parameter_set),
        settings.equilibrium,
    )
    if isinstance(choice, dict):
        guessed = {"equilibrium": {**(model.mapping.get("equilibrium") or {}), **choice}}
        function = {"equations": given["model"]["equations"]}
        model, choice = build_model({**model.mapping, **function, **guessed}, model_source), None
    elif choice is not None and type(choice) is not int:
        raise InputError(
            f"equilibrium: expected a number from 'ddesweep check', or a guess for each state; found {choice!r:.60}."
        )
    problem = build_problem(model, given.get("parameters"), given.get("axes"), choice)
    task = TASKS[settings.task](problem, sections[settings.task])
    task.check()
    config = {
        "model": dict(model.mapping),
        **{key: section(given.get(key), key) for key in ("parameters", "axes")},
        **{key: value for key, value in asdict(settings).items() if key != "parameter_set"},
        settings.task: asdict(task.settings),
        "cluster": asdict(cluster),
    }
    return Job(task, settings, cluster, _blocks(task, settings.block_size), config)


def _blocks(task: Task, block_size: int | None) -> Blocks:
    size, variables = task.problem.size, [*task.variables().values(), STATUS]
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


def _check_paths(settings: RunSettings) -> None:
    if settings.out is not None and not settings.out.strip():
        raise InputError("out: the path is empty. Give one, such as chart.zarr.")
    figure = settings.figure
    if figure not in (True, False, None) and not str(figure).lower().endswith(FIGURE_FORMATS):
        raise InputError(
            f"figure: expected true, false or a path that ends in {', '.join(FIGURE_FORMATS)}; found {figure!r:.60}."
        )
