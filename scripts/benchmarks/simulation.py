"""Simulation beside compiled `jitcdde`, at equal measured error."""

import warnings
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jitcdde
import numpy as np
import symengine
import xarray as xr
from matplotlib.figure import Figure

import ddesweep
from benchmarks.measuring import best_of, report, timed, whole_process

T_END = 200
GRID = [
    "model=stage_structured",
    "task=simulate",
    "axes.tau1={start:0.5,stop:4,num:128}",
    "axes.tau2={start:0.3,stop:0.56,num:128}",
    f"simulate={{t_end:{T_END},lyapunov:0,check:false}}",
    "progress=false",
    "cluster.workers=1",
]
SAMPLE = 200


def _compiled_peer() -> Callable[[np.ndarray, float], np.ndarray]:
    """Final states for delays [points, 2]. It is compiled once, with the delays as parameters."""
    y, t, (tau1, tau2) = jitcdde.y, jitcdde.t, symengine.symbols("tau1 tau2")
    equations = [
        2.5 * y(1) - y(0) * (1.05 + 0.2 * y(0) + 1.25 * y(2)),
        0.9 * y(0) - 0.7 * y(1),
        y(2) * (0.75 * y(0, t - tau1) - 0.1 - 1.8 * y(2, t - tau2)),
    ]
    solver = jitcdde.jitcdde(equations, control_pars=[tau1, tau2], max_delay=4, verbose=False)
    with TemporaryDirectory() as folder, chdir(folder):  # its build would read our pyproject.toml
        solver.compile_C()

    def final(delays: np.ndarray, rtol: float) -> np.ndarray:
        solver.purge_past()
        solver.constant_past([4, 5, 1.3])
        solver.set_parameters(*delays)
        solver.set_integration_parameters(
            rtol=rtol, atol=1e-300, first_step=1e-3, min_step=1e-13, max_step=delays.min()
        )
        solver.adjust_diff(1e-9)
        return solver.integrate(T_END)

    return lambda points, rtol: np.array([final(delays, rtol) for delays in points])


def at_equal_error(curve: list[tuple[float, float]], error: float) -> float:
    """The time on a curve of (error, time), interpolated in logarithms and never extrapolated."""
    errors, times = np.log(sorted(curve)).T
    return float(np.exp(np.interp(np.log(error), errors, times, left=np.nan, right=np.nan)))


def grid() -> None:
    """128×128 trajectories of Li's model. The error is in the final state, at the 90th percentile of
    points: half of them end at rest, where any method is exact."""
    warnings.simplefilter("ignore")
    random = np.random.default_rng(1)
    places = {axis: xr.DataArray(random.integers(128, size=SAMPLE)) for axis in ("tau1", "tau2")}

    def ours(rtol: float) -> tuple[float, Any]:
        seconds, result = best_of(2, lambda: ddesweep.run({}, [*GRID, f"simulate.rtol={rtol}"]))
        return seconds / result.status.size, result

    exact = ddesweep.run({}, [*GRID, "simulate.rtol=1e-11"]).isel(places)
    points = np.stack([exact.tau1, exact.tau2], axis=1)

    def errors(finals: np.ndarray) -> np.ndarray:
        return np.abs(finals / exact.final.values - 1).max(axis=1)

    peer, curves = _compiled_peer(), {"ddesweep": [], "jitcdde": []}
    for name, tolerances in (
        ("ddesweep", (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)),
        ("jitcdde", (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)),
    ):
        for rtol in tolerances:
            if name == "ddesweep":
                seconds, result = ours(rtol)
                finals = result.final.isel(places).values
            else:
                seconds, finals = best_of(2, lambda rtol=rtol: peer(points, rtol))
                seconds /= SAMPLE
            median, tail = np.quantile(errors(finals), [0.5, 0.9])
            curves[name].append((tail, seconds))
            report(
                f"{name}, rtol {rtol:g}",
                f"{seconds * 1e3:.3f} ms a trajectory; error {tail:.1e}, median {median:.1e}",
            )

    error, compiled = curves["ddesweep"][2]
    theirs = at_equal_error(curves["jitcdde"], error)
    with TemporaryDirectory() as folder:
        cost = whole_process(["run", *GRID, f"out='{folder}/result.zarr'"])
    report(
        "rtol 1e-6, once compiled",
        f"{theirs / compiled:.0f}× at equal error; {curves['jitcdde'][2][1] / compiled:.0f}× at equal rtol",
    )
    report(
        "rtol 1e-6, whole process",
        f"{theirs * 128**2 / cost.seconds:.0f}× at equal error; {cost.seconds:.1f} s, {cost.peak_gb:.2f} GB",
    )
    seconds, _ = timed(lambda: ddesweep.run({}, [*GRID, "simulate.lyapunov=2"]))
    report("with two exponents, and compilation", f"{seconds / 128**2 * 1e3:.2f} ms a trajectory")
    _draw(curves, Path("error_against_time.png"))


def _draw(curves: dict[str, list[tuple[float, float]]], path: Path) -> None:
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    ax = figure.add_subplot(
        xlabel="time for a trajectory (ms)", ylabel="relative error at t = 200, 90th percentile"
    )
    for name, curve in curves.items():
        errors, seconds = np.transpose(curve)
        ax.loglog(seconds * 1e3, errors, marker="o", label=name)
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(path, dpi=150)
    report("figure", str(path))
