"""The way in from Python: a whole run, or the answer at one point."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ddesweep.checking.run import check_run
from ddesweep.computing.launching import checked, launch
from ddesweep.config.source import Source
from ddesweep.config.sweep import Sweep

if TYPE_CHECKING:
    import xarray as xr

    from ddesweep.rechecking.stores import Recheck

_LOADED_BYTES = 2**27
_FOR_THE_COMMAND = ("launcher", "mode", "hydra_logging", "job_logging", "verbose")


def run(config: Source, overrides: Sequence[str] = ()) -> "xr.Dataset":
    """Runs or resumes the sweep of a mapping or a run file, changed by command-line `overrides`.

    With no `out` the result stays in memory. A store of over 128 MB is opened lazily.
    """
    sweep = Sweep(config, overrides)
    sweep.refuse(_FOR_THE_COMMAND, "only the command 'ddesweep run' honours it")
    runs = checked(sweep)
    from ddesweep.computing.runner import execute

    ((dataset, _),) = launch(sweep, runs, execute, logs=False)
    return dataset.load() if dataset.nbytes < _LOADED_BYTES else dataset


def roots(
    model: Any,
    parameters: Mapping[str, Any] | None = None,
    *,
    count: int = 6,
    equilibrium: Any = None,
    parameter_set: str | None = None,
    **more: Any,
) -> "xr.Dataset":
    """The `count` rightmost roots, as the results of `task=stability`. Further keywords are parameters."""
    point = _point(model, parameters, more, parameter_set)
    return run(point | {"equilibrium": equilibrium, "stability": {"roots": count}})


def trajectory(
    model: Any,
    t_end: float,
    parameters: Mapping[str, Any] | None = None,
    *,
    samples: int = 2001,
    rtol: float = 1e-6,
    parameter_set: str | None = None,
    **more: Any,
) -> "xr.Dataset":
    """The solution up to `t_end`, as the results of `task=simulate`. Further keywords are parameters."""
    settings = {"t_end": t_end, "samples": samples, "rtol": rtol, "lyapunov": 0}
    point = _point(model, parameters, more, parameter_set)
    return run(point | {"task": "simulate", "simulate": settings})


def equilibria(
    model: Any,
    parameters: Mapping[str, Any] | None = None,
    *,
    count: int = 3,
    parameter_set: str | None = None,
    **more: Any,
) -> "xr.Dataset":
    """Every equilibrium that a search finds, with its `count` rightmost roots. Further keywords are parameters.

    The dimension `number` is what a run's `equilibrium` key takes.
    """
    job = Sweep(_point(model, parameters, more, parameter_set)).jobs[0]
    problem = check_run(job.settings, job.model_source).task.problem
    from ddesweep.checking.equilibria import equilibria_for

    return equilibria_for(problem, count)


def recheck(result: Any, points: int = 32, *, model: Any = None) -> "Recheck":
    """Recompute a sample of a result, or of the store at that path, by the plain method.

    Returns how many `points` were recomputed, and the `disagreements` among them. A model that is a
    JAX function must be given again as `model`, since a result holds no code.
    """
    import xarray as xr

    from ddesweep.analysis.opening import open_store
    from ddesweep.rechecking.stores import recheck_result

    dataset = result if isinstance(result, xr.Dataset) else open_store(result)
    return recheck_result(dataset, points, model, shows_progress=False)


def _point(
    model: Any, parameters: Mapping[str, Any] | None, more: Mapping[str, Any], chosen: str | None
) -> dict[str, Any]:
    return {"model": model, "parameters": {**(parameters or {}), **more}, "parameter_set": chosen}
