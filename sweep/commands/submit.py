"""`ddesweep submit`."""

import shlex
from argparse import Namespace

from ddesweep.clusters.job_array import log_folder, require_command, script, submit
from ddesweep.clusters.settings import BATCH_SYSTEMS
from ddesweep.commands.arguments import jobs_of
from ddesweep.kernels.errors import InputError


def main(options: Namespace) -> None:
    """Creates each job's store, and submits an array for the blocks that it lacks."""
    chosen = any(text.lstrip("+").startswith("cluster=") for text in options.arguments)
    jobs = [job for job, _ in jobs_of(options)]
    if not chosen and all(job.cluster.kind == "local" for job in jobs):
        options.arguments.append("cluster=slurm")
        jobs = [job for job, _ in jobs_of(options)]
    from ddesweep.analysis.opening import zarr_location
    from ddesweep.preflight import check_room
    from ddesweep.storage.store import claimed, missing_blocks

    for job in jobs:
        if job.cluster.kind not in BATCH_SYSTEMS:
            raise InputError(
                f"submit needs a batch system: cluster={', '.join(BATCH_SYSTEMS)} or slurm_gpu."
            )
        if job.settings.out is None:
            raise InputError("submit needs a store. Add out=PATH.zarr.")
        check_room(job)
        if not options.dry_run:
            require_command(job)
            job.prepare()  # what it refuses is better refused here than on every node
    for job in jobs:
        out = str(zarr_location(job.settings.out or ""))
        if options.dry_run:
            missing = missing_blocks(job, out).tolist()
        else:
            with claimed(job, out) as numbers:
                missing = numbers.tolist()
        if not missing:
            print(f"{out} is complete: there is nothing to submit.")
        elif options.dry_run:
            print(script(job, out, missing), end="")
        else:
            print(submit(job, script(job, out, missing)))
            print(f"{len(missing):,} of {len(job.blocks):,} blocks to do. Logs: {log_folder(job)}")
            print(f"Follow it with: ddesweep status {shlex.quote(out)}")
