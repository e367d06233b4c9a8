"""What scripts want from a chart of roots or multipliers: its boundary, its stable share and its regions."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ddesweep.analysis.reading import axes_of, require_task
from ddesweep.kernels.errors import InputError, suggest
from ddesweep.kernels.status import Regime, Status


def _over(dataset: xr.Dataset, over: Sequence[str] | str | None) -> list[str]:
    """The axes of a slice: those given, or else the two longest."""
    require_task(dataset, "stability", "floquet")
    axes = axes_of(dataset)
    if over is None:
        return [
            axis for axis in axes if axis in sorted(axes, key=lambda name: -dataset.sizes[name])[:2]
        ]
    chosen = [over] if isinstance(over, str) else list(over)
    for name in set(chosen) - set(axes):
        raise InputError(f"the results have no axis '{name}'. {suggest(name, axes)}")
    return chosen


def stable_fraction(dataset: xr.Dataset, over: Sequence[str] | str | None = None) -> xr.DataArray:
    """The stable share of the points that have an answer, in each slice."""
    axes, counts = _over(dataset, over), dataset["n_unstable"]
    answered = (counts >= 0).sum(axes)
    return (
        ((counts == 0).sum(axes) / answered.where(answered > 0))
        .rename("stable_fraction")
        .drop_attrs()
        .compute()
    )


def stable_regions(dataset: xr.Dataset, over: Sequence[str] | str | None = None) -> xr.DataArray:
    """How many separate stable regions each slice has. Cells that touch at a corner are joined."""
    from scipy.ndimage import label

    axes = _over(dataset, over)
    stable = (dataset["n_unstable"] == 0).sortby(axes).transpose(..., *axes)
    template = stable.isel(dict.fromkeys(axes, 0), drop=True)
    counts = [
        label(stable[index].values, np.ones((3,) * len(axes)))[1]
        for index in np.ndindex(template.shape)
    ]
    return xr.DataArray(
        np.reshape(counts, template.shape), template.coords, template.dims, "stable_regions"
    )


def signed_level(dataset: xr.Dataset) -> xr.DataArray:
    """Negative where no root is unstable, positive where one is, and NaN where there is no answer.

    A conserved quantity holds the abscissa at zero all over the stable side. Without damping
    the spectral radius is 1 there, so the count gives the sign.
    """
    level = dataset["abscissa"] if "abscissa" in dataset else dataset["n_unstable"] - 0.5
    if "spectral_radius" in dataset:
        level = xr.where(level > 0, 1, -1) * abs(dataset["spectral_radius"] - 1)
    level = level.clip(max=1e300)  # a neutral term with no delay can make it infinite
    return level.where(level != 0, -np.finfo(float).tiny).where(dataset["status"] == Status.OK)


def boundary_lines(dataset: xr.Dataset) -> list[np.ndarray]:
    """The stability boundary of a plane, as arrays [points, 2] interpolated between cells."""
    from contourpy import contour_generator

    require_task(dataset, "stability", "floquet")
    dataset = dataset.squeeze([axis for axis in axes_of(dataset) if dataset.sizes[axis] == 1])
    axes = axes_of(dataset)
    if len(axes) != 2:
        raise InputError(
            f"boundary lines need two axes, and the results have {len(axes)}. Select a slice first."
        )
    level = signed_level(dataset).sortby(axes)
    lines = contour_generator(
        level[axes[0]].values, level[axes[1]].values, np.ma.masked_invalid(level.values.T)
    ).lines(0.0)
    return [np.asarray(line) for line in lines]


def coexistence(stability: xr.Dataset, simulated: xr.Dataset) -> xr.DataArray:
    """Where the equilibrium is stable and yet the simulation settled on something else.

    That is a cycle, a torus, chaos or another equilibrium. The simulation may have further axes,
    such as its initial state.
    """
    require_task(stability, "stability")
    require_task(simulated, "simulate")
    if (
        stability.attrs["identity"]["model"]["equations"]
        != simulated.attrs["identity"]["model"]["equations"]
    ):
        raise InputError("the two results are of different equations. Run both on one model.")
    first, second = (dataset.attrs["identity"]["parameters"] for dataset in (stability, simulated))
    for name in first.keys() & second.keys():
        if first[name] != second[name]:
            raise InputError(
                f"the two results have different values of {name}. Run both with the same parameters."
            )
    try:
        stability, simulated = xr.align(stability, simulated, join="exact")
    except ValueError:
        raise InputError(
            "the two results are on different grids. Run both with the same axes."
        ) from None
    regime, equilibrium = simulated["regime"], stability["equilibrium"]
    # A state that is zero at the equilibrium is measured against the others.
    slack = (
        0.01 * abs(equilibrium).where(equilibrium != 0, abs(equilibrium).max("state"))
        + simulated["maximum"]
        - simulated["minimum"]
    )
    elsewhere = (regime == Regime.EQUILIBRIUM) & (
        abs(simulated["final"] - equilibrium) > slack + 1e-9
    ).any("state")
    moving = regime.isin([Regime.PERIODIC, Regime.QUASI_PERIODIC, Regime.CHAOTIC])
    return (
        ((stability["n_unstable"] == 0) & (moving | elsewhere))
        .rename("coexistence")
        .drop_attrs()
        .compute()
    )
