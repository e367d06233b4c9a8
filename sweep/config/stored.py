"""The settings of the run that a store records."""

from collections.abc import Mapping
from typing import Any

from ddesweep.config.data_files import is_path, with_data
from ddesweep.config.sweep import Sweep
from ddesweep.kernels.errors import StoreError


def stored_settings(config: Mapping[str, Any], model: Any = None) -> dict[str, Any]:
    """Turn a store's `config` attribute into plain settings, with `model` in place of its own if given.

    A store is data, so one that names a file to read is refused.
    """
    own = config["model"]
    if not isinstance(own, dict) or with_data(own, is_path) != with_data(own, lambda _: False):
        raise StoreError(
            "this store does not hold a resolved run. Make it with ddesweep run or ddesweep submit."
        )
    (job,) = Sweep(dict(config) | {"model": own if model is None else model}).jobs
    return job.settings
