"""Runs a config, and keeps count of what is wrong and what is flagged."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr
import yaml

import ddesweep


def run(config: dict[str, Any]) -> xr.Dataset:
    """In this process, so that compiled kernels are kept."""
    return ddesweep.run(config | {"progress": False, "cluster": {"workers": 1}})


@dataclass
class Report:
    """`wrong` and `flagged` hold run files, each headed by its fault."""

    tally: Counter = field(default_factory=Counter)
    wrong: list[str] = field(default_factory=list)
    flagged: list[str] = field(default_factory=list)

    def add(
        self, verdict: str, reason: str, config: dict[str, Any], point: Mapping[Any, Any]
    ) -> None:
        """Counts one point as `wrong` or `flagged`."""
        self.tally[verdict] += 1
        axes = {name: [float(point[name])] for name in config.get("axes", {})}
        text = yaml.safe_dump(
            config | {"axes": axes}, sort_keys=False, default_flow_style=None, width=200
        )
        getattr(self, verdict).append(f"# {verdict}: {reason}\n{text}")
