"""`ddesweep plan`."""

import math
from argparse import Namespace

from ddesweep.commands.arguments import jobs_of


def main(options: Namespace) -> None:
    """Prints what each job would cost. It writes nothing."""
    jobs = jobs_of(options)
    from ddesweep.clusters.connection import worker_count
    from ddesweep.planning import plan
    from ddesweep.preflight import check_room, size_text

    for job, label in jobs:
        if job.settings.out:
            check_room(job)
        if job.cluster.kind != "local":  # the workers' GPUs are not here
            job.settings.device = "cpu"
        predicted, blocks = plan(job), len(job.blocks)
        workers = worker_count(job, blocks)
        seconds = predicted.start_up + predicted.work * math.ceil(blocks / workers) / blocks
        files = sum(
            math.prod(job.blocks.counts[i] for i in job.axes_of(variable)) + 1
            for variable in job.variables.values()
        )
        print(f"# {label}\n" * bool(label), end="")
        print(f"points   {job.task.problem.size:,}")
        print(f"blocks   {blocks:,} of {' × '.join(map(str, job.blocks.chunks)) or 1}")
        print(f"store    {size_text(predicted.store_bytes)} in about {files:,} files")
        print(f"memory   {size_text(predicted.worker_bytes)} for each worker")
        hours = f" ({seconds / 3600:.3g} h)" if seconds > 3600 else ""
        print(
            f"time     {seconds:.0f} s{hours} on {workers} worker{'s' * (workers > 1)} as fast as this machine's"
        )
