"""`ddesweep recheck`."""

import sys
from argparse import Namespace

from ddesweep.analysis.opening import open_store
from ddesweep.analysis.summary import status_counts
from ddesweep.rechecking.stores import recheck_result


def main(options: Namespace) -> int:
    """Recompute a sample of a store, and print the points that disagree. Returns 1 if there are any."""
    dataset = open_store(options.store)
    points, disagreements = recheck_result(dataset, options.points, None, sys.stderr.isatty())
    for place, differences in disagreements:
        where = ", ".join(f"{name}={value:.10g}" for name, value in place.items())
        print(f"{where or 'its one point'}:", *differences, sep="\n  ")
    if pending := status_counts(dataset).get("pending"):
        print(f"{pending:,} points are not computed yet, and were left out")
    if not points:
        print("no point has an answer to recheck")
    elif not disagreements:
        print(f"the plain method agrees at all {points:,} of the points that were rechecked")
    else:
        print(
            f"the plain method disagrees at {len(disagreements):,} of {points:,} points. "
            "Do not rely on this store: run its command again with overwrite=true."
        )
    return int(bool(disagreements))
