"""`ddesweep run`."""

import time
from argparse import Namespace

from ddesweep.api import execute
from ddesweep.commands.arguments import jobs_of


def main(options: Namespace) -> None:
    """Runs each job and prints its summary."""
    jobs = jobs_of(options)
    from ddesweep.analysis.summary import summarise
    from ddesweep.preflight import preflight

    for job, _ in jobs:
        preflight(job)
    for job, label in jobs:
        if label:
            print(f"# {label}", flush=True)
        began = time.perf_counter()
        dataset, computed = execute(job)
        seconds, kept = time.perf_counter() - began, job.task.problem.size - computed
        print(summarise(dataset))
        print(
            f"  time     {seconds:.1f} s"
            + (f"; {kept:,} points were in the store already" if kept else "")
        )
        print(f"  store    {job.settings.out or 'none; add out=PATH.zarr to keep the results'}")
        if job.figure:
            print(f"  figure   {job.figure}")
