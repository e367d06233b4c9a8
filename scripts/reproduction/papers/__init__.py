"""The table of printed against computed values, with a module for each paper."""

from pathlib import Path

import ddesweep
from reproduction.comparing import Row
from reproduction.papers import agrawal, hastings_powell, li, xu_liao, yang_lin

PAPERS = {
    "Yang and Lin": yang_lin.rows,
    "Li": li.rows,
    "Xu and Liao": xu_liao.rows,
    "Hastings–Powell, 2017": hastings_powell.rows,
    "Agrawal and others": agrawal.rows,
}


def rows_of(title: str, folder: Path) -> list[Row]:
    """One paper's part of the table, from the stores in `folder`."""
    return list(PAPERS[title](lambda name: ddesweep.open(folder / f"{name}.zarr").load()))
