"""Chooses the points of a result that are recomputed."""

import numpy as np
import xarray as xr

from ddesweep.analysis.store.blocks import Blocks
from ddesweep.kernels.status import Regime, Status

# These say something of the model. Every other status says only that there is no answer.
ANSWERS = (Status.OK, Status.NO_EQUILIBRIUM, Status.NO_CYCLE)

_WINDOW = 2**20  # points that are read at a time
_VERDICTS = ("status", "n_unstable", "regime", "n_attractors", "n_unstable_start")


def sample_points(dataset: xr.Dataset, count: int) -> list[tuple[int, ...]]:
    """Choose up to `count` points that have an answer, as indices along the dimensions of `status`.

    Half lie where a verdict changes from one point to the next, since faults gather there. The choice
    is the same each time. A large result is read only in as many windows as there are points to find.
    """
    random, status = np.random.default_rng(0), dataset["status"]
    verdicts = dataset[[name for name in _VERDICTS if name in dataset]]
    windows, chosen = Blocks.covering(status.shape, _WINDOW), list[tuple[int, ...]]()
    for seen, number in enumerate(random.permutation(len(windows))):
        if len(chosen) == count:
            break
        window = windows[number]
        part = verdicts.isel(dict(zip(status.dims, window, strict=True))).compute()
        wanted = -(-(count - len(chosen)) // (len(windows) - seen))
        answered, changes = np.isin(part["status"], ANSWERS), _is_beside_a_change(part)
        if dataset.attrs.get("task") == "attractors":  # a run that is undecided reports nothing
            answered &= part["regime"].values != Regime.UNDECIDED
        on_edges = random.permutation(np.flatnonzero(answered & changes))
        on_edges = on_edges[: (wanted + seen % 2) // 2]
        others = random.permutation(np.setdiff1d(np.flatnonzero(answered), on_edges))
        for point in np.append(on_edges, others)[:wanted]:
            place = np.unravel_index(point, answered.shape)
            chosen.append(tuple(int(cut.start + i) for cut, i in zip(window, place, strict=True)))
    return sorted(chosen)


def _is_beside_a_change(verdicts: xr.Dataset) -> np.ndarray:
    """A mask of the points at which any variable over the whole grid differs from a neighbour's."""
    status = verdicts["status"]
    found = np.zeros(status.shape, bool)
    for values in (array.values for array in verdicts.values() if array.dims == status.dims):
        for axis in range(values.ndim):
            steps, marks = (
                np.moveaxis(np.diff(values, axis=axis) != 0, axis, 0),
                np.moveaxis(found, axis, 0),
            )
            marks[:-1] |= steps
            marks[1:] |= steps
    return found
