"""From the arguments that the run-like commands share to their jobs."""

import sys
from argparse import Namespace
from pathlib import Path

from ddesweep.config.compose import Source
from ddesweep.config.overrides import Override, parse_overrides
from ddesweep.job import Job, load_job
from ddesweep.kernels.errors import InputError

_MAIN_JOB = "li_chart"


def jobs_of(options: Namespace) -> list[tuple[Job, str]]:
    """Every job, checked before any runs, each with the overrides that set it apart."""
    texts, folders = list(options.arguments), [Path(folder) for folder in options.config_dir]
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"--config-dir: {folder} is not a folder. Check the path.")
    files = [text for text in texts if _names_a_file(text)]
    if len(files) > 1:
        raise InputError(
            f"'{files[1]}' is not an override. Write KEY=VALUE, with no spaces round the =."
        )
    source: Source = {}
    if files:
        source = files[0]
        texts.remove(files[0])
    elif options.config_name:
        source = (folders or [Path()])[0] / f"{options.config_name.removesuffix('.yaml')}.yaml"

    runs = parse_overrides(texts, options.multirun)
    if (
        not source
        and not folders
        and not any(override.key in ("model", "experiment") for override in runs[0])
    ):
        source = {"experiment": _MAIN_JOB}
    jobs = [load_job(source, overrides, folders) for overrides in runs]
    if source == {"experiment": _MAIN_JOB}:
        print(f"No model is named, so this is experiment={_MAIN_JOB}.", file=sys.stderr)
    _separate_outputs(jobs)
    return [(job, _what_varies(run, runs)) for job, run in zip(jobs, runs, strict=True)]


def _names_a_file(text: str) -> bool:
    if "=" in text:
        return len(text) < 250 and text.endswith((".yaml", ".yml")) and Path(text).is_file()
    return not text.startswith("~") or text.startswith("~/")


def _what_varies(run: list[Override], runs: list[list[Override]]) -> str:
    varying = (
        override for i, override in enumerate(run) if any(other[i] != override for other in runs)
    )
    return " ".join(f"{override.key}={override.value}" for override in varying)


def _separate_outputs(jobs: list[Job]) -> None:
    """Numbers the paths that several jobs share: chart.zarr becomes chart_0.zarr, chart_1.zarr, …"""
    for key in ("out", "figure"):
        paths = [job.settings.out if key == "out" else job.figure for job in jobs]
        for number, (job, path) in enumerate(zip(jobs, paths, strict=True)):
            if path and paths.count(path) > 1:
                suffix = Path(path).suffix
                setattr(
                    job.settings, key, f"{path.rstrip('/').removesuffix(suffix)}_{number}{suffix}"
                )
