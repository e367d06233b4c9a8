"""Simulation with a state-dependent delay and with a neutral term, beside `jitcdde` at equal error."""

import itertools
import warnings
from collections.abc import Callable
from contextlib import chdir
from tempfile import TemporaryDirectory

import jitcdde
import numpy as np
import symengine

import ddesweep
from benchmarks.measuring import best_of, report
from benchmarks.simulation import at_equal_error

_T_END, _SIDE, _EVERY, _HISTORY = 200, 64, 8, 0.5
_A, _C = symengine.symbols("a c")
_Y, _DY, _T = jitcdde.y, jitcdde.dy, jitcdde.t
# Ours, the peer's, and the ranges of a and c. Nearly all points end on a cycle.
_CASES = {
    "state-dependent": (
        "a*x*(1 - x(t - 1 - c*x))",
        _A * _Y(0) * (1 - _Y(0, _T - 1 - _C * _Y(0))),
        [(1.55, 1.7), (0.01, 0.1)],
    ),
    "neutral": (
        "a*x*(1 - x(t - 1) - c*x'(t - 1))",
        _A * _Y(0) * (1 - _Y(0, _T - 1) - _C * _DY(0, _T - 1)),
        [(1.8, 2.1), (0.05, 0.15)],
    ),
}


def _compiled_peer(rate: symengine.Expr) -> Callable[[np.ndarray, float], np.ndarray]:
    solver = jitcdde.jitcdde([rate], control_pars=[_A, _C], max_delay=2, verbose=False)
    with TemporaryDirectory() as folder, chdir(folder):
        solver.compile_C(simplify=False)

    def final(values: np.ndarray, rtol: float) -> float:
        solver.purge_past()
        solver.constant_past([_HISTORY])
        solver.set_parameters(*values)
        solver.set_integration_parameters(
            rtol=rtol, atol=1e-300, first_step=1e-3, min_step=1e-14, max_step=1
        )
        # It smooths the kink at the start over this time, which is an error of that size.
        solver.adjust_diff(max(1e-2 * rtol, 1e-10))
        return solver.integrate(_T_END)[0]

    return lambda points, rtol: np.array([final(values, rtol) for values in points])


def against_jitcdde() -> None:
    """4,096 trajectories of each. The error is the final state's, at the 90th percentile of points."""
    warnings.simplefilter("ignore")
    for name, case in _CASES.items():
        _compared(name, *case)


def _compared(name: str, text: str, rate: symengine.Expr, ranges: list) -> None:
    axes = {key: np.linspace(*ends, _SIDE) for key, ends in zip("ac", ranges, strict=True)}
    model = {"equations": {"x": text}, "parameters": {"a": 1, "c": 0}, "history": {"x": _HISTORY}}
    config = {
        "model": model | {"positive": True},
        "task": "simulate",
        "progress": False,
    }
    sample = {key: values[_EVERY // 2 :: _EVERY] for key, values in axes.items()}
    points, peer = np.array(list(itertools.product(*sample.values()))), _compiled_peer(rate)

    def ours(rtol: float, axes: dict = axes) -> np.ndarray:
        settings = {"t_end": _T_END, "lyapunov": 0, "rtol": rtol, "check": False}
        result = ddesweep.run(
            config | {"axes": axes, "simulate": settings, "cluster": {"workers": 1}}
        )
        assert (result.status == 0).all()
        return result.final.sel(sample).values.ravel()

    exact = ours(1e-11, sample)

    def measured(label: str, finals: Callable, rtol: float, count: int) -> tuple[float, float]:
        seconds, found = best_of(2, lambda: finals(rtol))
        error = np.quantile(np.abs(found / exact - 1), 0.9)
        report(f"  {label}, rtol {rtol:g}", f"{seconds / count * 1e3:.3g} ms, error {error:.1e}")
        return error, seconds / count

    theirs = [
        measured("jitcdde", lambda rtol: peer(points, rtol), rtol, len(points))
        for rtol in 10.0 ** -np.arange(5, 10)
    ]
    for rtol in (1e-6, 1e-7):
        error, seconds = measured("ddesweep", ours, rtol, _SIDE**2)
        report(
            f"{name}, rtol {rtol:g}",
            f"{at_equal_error(theirs, error) / seconds:.1f}× at equal error",
        )
