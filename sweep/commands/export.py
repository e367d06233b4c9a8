"""`ddesweep export`."""

from argparse import Namespace
from pathlib import Path

from ddesweep.analysis.opening import open_store
from ddesweep.analysis.presenting import presented
from ddesweep.analysis.store.netcdf import to_netcdf
from ddesweep.analysis.store.places import beside
from ddesweep.analysis.tables import WITH_TABLES, to_csv
from ddesweep.kernels.errors import InputError


def main(options: Namespace) -> None:
    """Writes a store's table as CSV, or all of it as netCDF, and prints the path."""
    presenter, dataset = presented(open_store(options.store))
    has_table = options.special or presenter.rows(dataset, False)
    by_name = options.output and Path(options.output).suffix.lower() in (".nc", ".nc4", ".netcdf")
    if options.format == "netcdf" or (
        not options.format and (by_name or not (has_table or options.output))
    ):
        to_netcdf(dataset, output := options.output or beside(options.store, ".nc"))
    elif has_table:
        ending = "_special.csv" if options.special else ".csv"
        to_csv(dataset, output := options.output or beside(options.store, ending), options.special)
    else:
        raise InputError(
            f"CSV needs task={WITH_TABLES}, and these are results of task={dataset.attrs['task']}. Use -o FILE.nc."
        )
    print(output)
