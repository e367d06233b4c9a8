"""`ddesweep export`."""

from argparse import Namespace

from ddesweep.analysis.opening import beside, open_store
from ddesweep.analysis.tables import to_csv


def main(options: Namespace) -> None:
    """Writes a store's table as CSV, and prints its path."""
    output = options.output or beside(options.store, "_special.csv" if options.special else ".csv")
    to_csv(open_store(options.store), output, options.special)
    print(output)
