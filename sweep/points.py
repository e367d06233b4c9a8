"""Answers at one point, with no config to write."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ddesweep.api import run
from ddesweep.job import Job, load_job

if TYPE_CHECKING:
    import xarray as xr


def _config(
    model: Any,
    parameters: Mapping[str, Any] | None,
    more: Mapping[str, Any],
    parameter_set: str | None,
) -> dict[str, Any]:
    return {
        "model": model,
        "parameters": {**(parameters or {}), **more},
        "parameter_set": parameter_set,
    }


def roots(
    model: Any,
    parameters: Mapping[str, Any] | None = None,
    *,
    count: int = 6,
    equilibrium: Any = None,
    parameter_set: str | None = None,
    **more: Any,
) -> "xr.Dataset":
    """The `count` rightmost roots, as the results of `task=stability`. Further keywords are parameters."""
    return run(
        _config(model, parameters, more, parameter_set)
        | {"equilibrium": equilibrium, "stability": {"roots": count}}
    )


def trajectory(
    model: Any,
    t_end: float,
    parameters: Mapping[str, Any] | None = None,
    *,
    samples: int = 2001,
    rtol: float = 1e-6,
    parameter_set: str | None = None,
    **more: Any,
) -> "xr.Dataset":
    """The solution up to `t_end`, as the results of `task=simulate`. Further keywords are parameters."""
    settings = {"t_end": t_end, "samples": samples, "rtol": rtol, "lyapunov": 0}
    return run(
        _config(model, parameters, more, parameter_set) | {"task": "simulate", "simulate": settings}
    )


def equilibria(
    model: Any,
    parameters: Mapping[str, Any] | None = None,
    *,
    count: int = 3,
    parameter_set: str | None = None,
    **more: Any,
) -> "xr.Dataset":
    """Every equilibrium that a search finds, with its `count` rightmost roots. Further keywords are parameters.

    The dimension `number` is what a run's `equilibrium` key takes.
    """
    return equilibria_for(load_job(_config(model, parameters, more, parameter_set)), count)


def equilibria_for(job: Job, count: int) -> "xr.Dataset":
    """`equilibria`, for a job of one point."""
    import xarray as xr

    from ddesweep.choices import equilibria_of, require_isolated
    from ddesweep.kernels.derivatives import smooth_matrices
    from ddesweep.kernels.roots.forms import Points
    from ddesweep.kernels.roots.grid import plain_spectrum
    from ddesweep.kernels.roots.types import Spectrum
    from ddesweep.kernels.status import Status
    from ddesweep.kernels.strengths import scales
    from ddesweep.tasks.base import STATUS

    model, system = job.task.problem.model, job.task.system
    with np.errstate(all="ignore"):
        parameters = job.task.problem.without_axes()
        require_isolated(model, parameters, exact_guess_will_do=False)
        states = equilibria_of(model, parameters)
        lanes = np.arange(states.shape[1])
        parameters = parameters[:, 0 * lanes]
        matrices = smooth_matrices(system, states, parameters)
        smooth, spectrum = (
            lanes[np.isfinite(matrices).all(axis=(0, 1, 2))],
            Spectrum.unknown(count, len(lanes)),
        )
        points = Points(
            system.pattern,
            matrices,
            lanes,
            system.delay_values(np, parameters),
            scales(system, states, parameters, matrices),
        )
        spectrum.roots[:, smooth], spectrum.n_unstable[smooth] = plain_spectrum(
            points, smooth, count
        )
    variables = {
        "equilibrium": (("number", "state"), states.T),
        "n_unstable": ("number", spectrum.n_unstable),
        "abscissa": ("number", spectrum.roots[0].real),
        "roots": (("number", "root"), spectrum.roots.T),
        "status": (
            "number",
            np.where(spectrum.n_unstable < 0, Status.UNRESOLVED, Status.OK),
            STATUS.attributes,
        ),
    }
    return xr.Dataset(variables, {"number": lanes, "state": list(system.states)})
