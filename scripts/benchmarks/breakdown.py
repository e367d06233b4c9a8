"""How much of a chart's time is inside compiled code, which is all that a GPU could take over."""

from collections import Counter
from typing import Any
from unittest.mock import patch

import ddesweep
from benchmarks.charts import CHARTS
from benchmarks.measuring import report, timed
from ddesweep.computing.worker import Work
from ddesweep.kernels.batching.compiling import Batched


def main_job() -> None:
    """Once compiled, and without the store."""
    seconds, call, results = Counter(), Batched.__call__, Work.results

    def in_a_kernel(self: Batched, *arguments: Any) -> Any:
        spent, result = timed(lambda: call(self, *arguments))
        seconds[getattr(self.kernel, "func", self.kernel).__name__] += spent
        return result

    def in_a_block(self: Work, part: Any) -> Any:
        spent, result = timed(lambda: results(self, part))
        seconds["all"] += spent
        return result

    for label, overrides in CHARTS.items():
        with (
            patch.object(Batched, "__call__", in_a_kernel),
            patch.object(Work, "results", in_a_block),
        ):
            for _ in range(2):
                seconds.clear()
                result = ddesweep.run({}, [*overrides, "progress=false", "cluster.workers=1"])
        whole = seconds.pop("all")
        shares = ", ".join(f"{name} {spent / whole:.0%}" for name, spent in seconds.most_common())
        each = whole / result.status.size * 1e6
        report(label, f"{each:.2f} µs a point, {seconds.total() / whole:.0%} compiled: {shares}")
