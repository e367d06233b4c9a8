"""A checked run: its task, its store's layout, and where it is to happen."""

from dataclasses import asdict, dataclass
from typing import Any

from ddesweep.analysis.store.attributes import LOCAL_KEYS
from ddesweep.analysis.store.layout import Layout
from ddesweep.analysis.store.places import FIGURE_FORMATS, beside, local_path
from ddesweep.checking.integrals import with_fitting_rule
from ddesweep.checking.layout import layout_for
from ddesweep.checking.problem import build_problem
from ddesweep.clusters.settings import ClusterSettings
from ddesweep.config.data_files import read_data
from ddesweep.config.schema import (
    RunSettings,
    defaults_of,
    require_choice,
    require_range,
    section,
    typed,
)
from ddesweep.kernels.errors import InputError
from ddesweep.kernels.model.description import DATA_KEYS, build_model
from ddesweep.tasks import TASKS
from ddesweep.tasks.base import Task


@dataclass
class Run:
    """What `check_run` makes of plain settings."""

    task: Task
    layout: Layout
    settings: RunSettings
    cluster: ClusterSettings

    @property
    def figure(self) -> str | None:
        """Where the figure goes, if one is wanted."""
        figure, out = self.settings.figure, self.settings.out
        if figure is not True:
            return figure or None
        return beside(
            (out and local_path(out)) or self.task.problem.model.name.replace("/", "_"), ".png"
        )


def check_run(given: dict[str, Any], model_source: str = "model") -> Run:
    """All bad input is refused here, before JAX is imported. `model_source` opens the model's errors."""
    for key in {
        "equations",
        "definitions",
        "history",
        "initial",
        "positive",
        "period",
        "indices",
        *DATA_KEYS,
    } & given.keys():
        raise InputError(f"{key}: this key belongs to the model. Write model.{key}.")
    settings = typed(
        RunSettings, given, "", also=("model", "parameters", "axes", "cluster", *TASKS)
    )
    require_choice(settings.task, TASKS, "task")
    require_range(settings.block_size, 1, 2**26, "block_size")
    _check_paths(settings)
    cluster = typed(ClusterSettings, given.get("cluster"), "cluster")
    cluster.check()
    require_choice(settings.device, ("auto", "cpu", "gpu"), "device")
    each: dict[str, Any] = {
        name: typed(task.Settings, given.get(name), name) for name, task in TASKS.items()
    }
    own = each[settings.task]
    usual = defaults_of(type(own))
    defaulted = frozenset(key for key in usual if usual[key] == asdict(own)[key])

    model = build_model(given["model"], model_source, settings.parameter_set, read_data)
    choice = settings.equilibrium
    if isinstance(choice, dict):
        guessed = {"equilibrium": {**(model.mapping.get("equilibrium") or {}), **choice}}
        function = {"equations": given["model"]["equations"]}
        model, choice = build_model({**model.mapping, **function, **guessed}, model_source), None
    elif choice is not None and type(choice) is not int:
        raise InputError(
            f"equilibrium: expected a number from 'ddesweep check', or a guess for each state; found {choice!r:.60}."
        )
    problem = build_problem(model, given.get("parameters"), given.get("axes"), choice)
    task = TASKS[settings.task](with_fitting_rule(problem), own)
    task.check()
    config = {
        "model": dict(model.mapping),
        **{key: section(given.get(key), key) for key in ("parameters", "axes")},
        **{
            key: value
            for key, value in asdict(settings).items()
            if key not in (*LOCAL_KEYS, "parameter_set")
        },
        settings.task: asdict(task.settings),
    }
    return Run(task, layout_for(task, config, defaulted), settings, cluster)


def _check_paths(settings: RunSettings) -> None:
    if settings.out is not None and not settings.out.strip():
        raise InputError("out: the path is empty. Give one, such as chart.zarr.")
    figure = settings.figure
    if figure not in (True, False, None) and not str(figure).lower().endswith(FIGURE_FORMATS):
        raise InputError(
            f"figure: expected true, false or a path that ends in {', '.join(FIGURE_FORMATS)}; found {figure!r:.60}."
        )
