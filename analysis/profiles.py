"""One cycle's profile, from the results of `task=branches` or `task=floquet`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ddesweep.analysis.figures.slicing import sliced
from ddesweep.analysis.reading import axes_of, require_task, with_role
from ddesweep.kernels.errors import InputError
from ddesweep.kernels.reasons import remedy_for
from ddesweep.kernels.status import Status


def cycle(
    dataset: xr.Dataset, point: int | Mapping[str, Any] | None = None, **more: Any
) -> xr.DataArray:
    """The states over one period, by `time` and `state`. The times crowd where the states move fast.

    For `branches`, `point` is the number of a point on a branch. A mapping or keywords, such as
    f=1.2, pick the nearest values on the grid's axes.
    """
    if not isinstance(dataset, xr.Dataset) or "status" not in dataset:
        raise InputError("this needs a result of ddesweep.run or ddesweep.open, with its 'status'.")
    require_task(dataset, "branches", "floquet")
    task = dataset.attrs["task"]
    if "profile" not in dataset or "profile_time" not in dataset or "sample" not in dataset.dims:
        raise InputError(
            f"this result holds no profiles. Run with {task}.samples=128, and keep 'profile' and 'profile_time'."
        )
    slices = {**point, **more} if isinstance(point, Mapping) else more | {"point": point}
    number = slices.pop("point", None)
    one = sliced(dataset, slices)
    if axes := axes_of(one):
        example = ", ".join(f"'{axis}': {float(one[axis][0]):g}" for axis in axes)
        numbered = ", 'point': 50" * ("point" in one.dims)
        raise InputError(
            f"pick one value on each axis, as in cycle(result, {{{example}{numbered}}})."
        )
    if "point" in one.dims:
        one = one.sel(point=_checked_number(one, number))
    elif number is not None:
        raise InputError("this result has no numbered points. Pick values on its axes, by name.")
    one = one.compute()
    if one["profile_time"].isnull().any():
        status, reason = Status(int(one["status"])), with_role(one, "reason")
        remedy = remedy_for(status if reason is None else int(reason), task)
        why = f"its status is {status.name.lower()} ({remedy})" if status else "it is not a cycle"
        raise InputError(f"this point has no profile: {why}.")
    facts = {name: one[name] for name in ("value", "period", "n_unstable") if name in one}
    profile = one["profile"].assign_coords({"time": one["profile_time"], **facts})
    return profile.swap_dims(sample="time").transpose("time", ...)


def _checked_number(diagram: xr.Dataset, number: Any) -> int:
    """`number`, if a cycle has it. It may come from the result, as an array of one integer."""
    is_cycle = diagram["profile_time"].notnull().any("sample").values
    cycles, given = diagram["point"].values[is_cycle], np.asarray(number)
    if given.size == 1 and given.dtype.kind in "iu" and given.item() in cycles:
        return int(given.item())
    if not len(cycles):
        raise InputError(
            f"this diagram has no cycles; its status is {Status(int(diagram['status'])).name.lower()}."
        )
    found = f"{given.item()!r:.40}" if given.size == 1 else f"{given.size} values"
    raise InputError(
        f"point: expected the number of a cycle, from {cycles.min()} to {cycles.max()}, found {found}. "
        "result.dde.table() lists the points."
    )
