"""Running a sweep from Python."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ddesweep.config.compose import Source
from ddesweep.config.overrides import parse_overrides
from ddesweep.job import Job, load_job

if TYPE_CHECKING:
    import xarray as xr

_LOADED_BYTES = 2**27


def run(config: Source, overrides: Sequence[str] = ()) -> "xr.Dataset":
    """Runs or resumes the sweep of a mapping or a run file, changed by command-line `overrides`.

    With no `out` the result stays in memory. A store of over 128 MB is opened lazily.
    """
    (parsed,) = parse_overrides(overrides)
    job = load_job(config, parsed)
    from ddesweep.preflight import preflight

    preflight(job)
    dataset, _ = execute(job)
    return dataset.load() if dataset.nbytes < _LOADED_BYTES else dataset


def execute(job: Job) -> tuple["xr.Dataset", int]:
    """Runs `job` and draws its figure. Returns the results, and how many points were computed."""
    from ddesweep.analysis.opening import open_store
    from ddesweep.runner import run_in_memory, run_to_store

    if job.settings.out is None:
        dataset, computed = run_in_memory(job), job.task.problem.size
    else:
        computed = run_to_store(job, job.settings.out)
        dataset = open_store(job.settings.out)
    if job.figure:
        from ddesweep.analysis.figures import save_figure

        save_figure(dataset, job.figure)
    return dataset, computed
