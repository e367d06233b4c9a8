"""Carries out a checked run: its unfinished blocks, here or on a cluster, and then its figure."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import closing

import xarray as xr
from tqdm import tqdm

from ddesweep.analysis.opening import open_store
from ddesweep.analysis.store.arrays import empty_dataset
from ddesweep.analysis.store.layout import Layout
from ddesweep.analysis.store.places import absolute
from ddesweep.checking.preflight import preflight
from ddesweep.checking.run import Run
from ddesweep.clusters.feeding import Outcome, outcomes
from ddesweep.clusters.local import fitted
from ddesweep.computing.wall_time import check_wall_time
from ddesweep.computing.worker import Work, one_blas_thread, prepare
from ddesweep.kernels.batching.devices import confined
from ddesweep.kernels.errors import IncompleteRunError, warn
from ddesweep.storage.store import claimed


def execute(run: Run, only: Sequence[int] | None = None) -> tuple[xr.Dataset, int]:
    """The results, and how many points were computed, in all missing blocks or `only` some."""
    with confined(run.settings.device):
        return _executed(run, only)


def _executed(run: Run, only: Sequence[int] | None) -> tuple[xr.Dataset, int]:
    preflight(run)
    prepare(run.task)
    check_wall_time(run)
    layout, out = run.layout, run.settings.out
    if out is None:
        dataset, computed = empty_dataset(layout), run.task.problem.size
        for outcome in _computed(run, layout, range(len(layout.blocks))):
            for name, values in outcome.value.items():
                dataset[name].data[layout.region(name, outcome.number)] = values
    else:
        with claimed(layout, out, run.settings.overwrite, only, run.settings.progress) as (
            layout,
            missing,
        ):
            done = _computed(run, layout, missing.tolist())
            computed = sum(layout.blocks.points(outcome.number) for outcome in done)
        dataset = open_store(out)
    if run.figure:
        from ddesweep.analysis.plotting import save_figure

        save_figure(dataset, run.figure)
    return dataset, computed


def _computed(run: Run, layout: Layout, todo: Sequence[int]) -> Iterator[Outcome]:
    """Yields each block that succeeds, and raises at the end if any did not."""
    if not todo:
        return
    blocks, device, out = layout.blocks, run.settings.device, run.settings.out
    # Workers may have another working directory.
    work = Work(run.task, layout, device, out and str(absolute(out)))
    cluster = fitted(run.cluster, len(todo), device, out)
    resume = " Finished blocks are saved: run the same command again to resume." if out else ""
    failures, is_cautioned = [], False
    bar = tqdm(
        total=run.task.problem.size,
        initial=run.task.problem.size - sum(map(blocks.points, todo)),
        unit=" points",
        unit_scale=True,
        disable=not run.settings.progress or len(blocks) == 1,
        mininterval=0.2 if sys.stderr.isatty() else 5.0,
    )
    with bar, one_blas_thread(), closing(outcomes(cluster, work, todo)) as arriving:
        for outcome in arriving:
            if outcome.error is None:
                if outcome.caution and not is_cautioned:  # the summary counts the rest
                    warn(outcome.caution)
                    is_cautioned = True
                bar.update(blocks.points(outcome.number))
                yield outcome
            elif outcome.fatal:
                raise IncompleteRunError(f"stopped: {outcome.error}.{resume}")
            else:
                failures.append(outcome)
    if failures:
        numbers = ", ".join(map(str, sorted(failure.number for failure in failures)[:10]))
        error = IncompleteRunError(
            f"{len(failures)} of {len(blocks)} blocks failed (number {numbers}) with {failures[0].error}.{resume}"
        )
        error.add_note(failures[0].trace)
        raise error
