"""`ddesweep status`."""

from argparse import Namespace

import numpy as np

from ddesweep.analysis.opening import open_store
from ddesweep.analysis.summary import summarise
from ddesweep.blocks import Blocks
from ddesweep.kernels.errors import IncompleteRunError
from ddesweep.storage.chunks import damaged_blocks, finished_blocks


def main(options: Namespace) -> None:
    """Prints a store's progress and summary. Damage, which a run would mend, is an error."""
    dataset = open_store(options.store)
    blocks = Blocks(dataset["status"].shape, tuple(dataset.attrs["ddesweep"]["chunks"]))
    finished = np.flatnonzero(finished_blocks(options.store, blocks))
    print(
        f"{len(finished):,} of {len(blocks):,} blocks finished ({len(finished) / len(blocks):.0%})"
    )
    if options.verify:
        damaged = damaged_blocks(options.store, blocks, finished)
        if damaged:
            numbers = ", ".join(map(str, damaged[:10]))
            raise IncompleteRunError(
                f"{len(damaged)} blocks are damaged (number {numbers}). Run the sweep again to mend them."
            )
        print("all their chunks are intact")
    print(summarise(dataset))
