"""`ddesweep plot`."""

import re
from argparse import Namespace

from ddesweep.analysis.opening import open_store
from ddesweep.analysis.plotting import save_figure
from ddesweep.analysis.store.places import beside
from ddesweep.kernels.errors import InputError


def main(options: Namespace) -> None:
    """Draws the store's figure into a file, and prints its path."""
    slices = {}
    for text in options.slices:
        name, equals, values = text.partition("=")
        if not equals:
            raise InputError(f"'{text}' is not a slice. Write NAME=VALUE.")
        # The brackets of a list go, and those of a state such as u[1,2] stay whole.
        slices[name] = re.split(r",(?![^\[]*\])", re.sub(r"^\[(.*)\]$", r"\1", values))
    dataset = open_store(options.store)
    output = options.output or beside(options.store, ".png")
    save_figure(dataset, output, slices)
    print(output)
