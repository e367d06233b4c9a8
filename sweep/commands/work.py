"""`ddesweep work`: one task of a job array."""

from argparse import Namespace

from ddesweep.analysis.opening import open_store
from ddesweep.clusters.job_array import from_ranges
from ddesweep.job import load_job
from ddesweep.kernels.errors import InputError
from ddesweep.preflight import preflight
from ddesweep.runner import run_to_store


def main(options: Namespace) -> None:
    """Computes every `shares`-th of the given blocks, by the config that the store holds."""
    try:
        blocks = from_ranges(options.blocks)[options.share - 1 :: options.shares]
    except ValueError:
        raise InputError("work: expected --blocks=0-3,7-9 and a positive --shares.") from None
    stored = open_store(options.store).attrs["config"]
    # A store is data: it names no file to read and no other config.
    config = {
        key: stored[key]
        for key in ("model", "parameters", "axes", "equilibrium", "task", stored["task"])
    }
    if not isinstance(config["model"], dict) or "${" in str(config | {"model": None}):
        raise InputError(
            f"{options.store} does not hold a resolved run. Start it with ddesweep submit."
        )
    job = load_job(
        config
        | {"device": options.device, "cluster": {"workers": options.workers}, "progress": False}
    )
    job.settings.out = options.store
    preflight(job)
    print(f"computed {run_to_store(job, options.store, blocks):,} points")
