"""Runs a config, and keeps count of what is wrong and what is flagged."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr
import yaml

from ddesweep import run as run_sweep

# Each is told of a run before it starts, so that a case which dies in it can still be reproduced.
WATCHERS: list[Callable[[dict[str, Any]], None]] = []


def run(config: dict[str, Any]) -> xr.Dataset:
    """Run in this process, so that the cap on its CPU time covers all the work."""
    for watcher in WATCHERS:
        watcher(config)
    return run_sweep(config | {"progress": False, "cluster": {"workers": 1}})


@dataclass
class Report:
    """The outcome of one case.

    Attributes:
        tally: Points, by what became of them.
        failures: Wrong points, by the check that failed.
        wrong: A run file for the first failure of each check, headed by its fault.
        flagged: A run file for the first point with each flag.
    """

    tally: Counter = field(default_factory=Counter)
    failures: Counter = field(default_factory=Counter)
    wrong: list[str] = field(default_factory=list)
    flagged: list[str] = field(default_factory=list)

    def fail(
        self,
        check: str,
        fault: str,
        config: dict[str, Any],
        point: Mapping[Any, Any],
        related: dict[str, Any] | None = None,
    ) -> None:
        """Count a point as wrong. The run file keeps the whole grid, which the fault may need."""
        self.tally["wrong"] += 1
        self.failures[check] += 1
        if self.failures[check] == 1:
            text = f"# wrong, by the check '{check}'{_describe(config, point)}\n"
            text += _comment(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", fault)) + _dump(config)
            if related:
                changed = {key: value for key, value in related.items() if config.get(key) != value}
                text += _comment(f"The related run has instead:\n{_dump(changed)}")
            self.wrong.append(text)

    def add(
        self, verdict: str, reason: str, config: dict[str, Any], point: Mapping[Any, Any]
    ) -> None:
        """Count a point as `flagged`, or as `wrong` beside a twin."""
        if verdict == "wrong":
            self.fail("twin", reason, config, point)
            return
        self.tally["flagged"] += 1
        if not any(text.startswith(f"# flagged: {reason}") for text in self.flagged):
            self.flagged.append(f"# flagged: {reason}{_describe(config, point)}\n{_dump(config)}")


def _describe(config: dict[str, Any], point: Mapping[Any, Any]) -> str:
    values = [
        f"{name} = {float(point[name])!r}" for name in config.get("axes", {}) if name in point
    ]
    return f", at {', '.join(values)}" if values else ""


def _comment(text: str) -> str:
    return "".join(f"# {line}\n" for line in text.splitlines())


def _dump(config: dict[str, Any]) -> str:
    return yaml.safe_dump(config, sort_keys=False, default_flow_style=None, width=200)
