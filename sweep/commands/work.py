"""`ddesweep work`: one task of a job array."""

from argparse import Namespace

from ddesweep.analysis.opening import open_store
from ddesweep.checking.run import check_run
from ddesweep.clusters.job_array import FINISHED, from_ranges
from ddesweep.computing.runner import execute
from ddesweep.config.stored import stored_settings
from ddesweep.kernels.errors import InputError


def main(options: Namespace) -> None:
    """Computes every `shares`-th of the given blocks, by the config that the store holds."""
    try:
        blocks = from_ranges(options.blocks)[options.share - 1 :: options.shares]
    except ValueError:
        raise InputError("work: expected --blocks=0-3,7-9 and a positive --shares.") from None
    settings = stored_settings(open_store(options.store).attrs["config"])
    here = {"out": options.store, "device": options.device, "progress": False}
    run = check_run(settings | here | {"cluster": {"workers": options.workers}})
    print(f"{FINISHED} {execute(run, blocks)[1]:,} points")
