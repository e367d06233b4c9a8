"""1,024 Oregonators by the implicit method, beside the explicit one and `jitcdde` at equal measured error."""

import warnings
from contextlib import chdir
from tempfile import TemporaryDirectory

import jitcdde
import numpy as np
import symengine

import ddesweep
from benchmarks.measuring import report, timed
from benchmarks.simulation import at_equal_error

_DELAYS, _T_END = np.linspace(0.1, 0.2, 1024), 100.5
_PEER_STRIDE = 128
MODEL = {
    "equations": {
        "u": "0.0804*v - 1.6e9*u*v(t - tau) + 480*u - 8e7*u^2",
        "v": "-0.0804*v - 1.6e9*u*v(t - tau) + 480*u",
    },
    "parameters": {"tau": 0.15},
    "history": {"u": 1e-10, "v": 1e-5},
}


def _finals(method: str, rtol: float, t_end: float = _T_END) -> np.ndarray:
    settings = {
        "t_end": t_end,
        "rtol": rtol,
        "lyapunov": 0,
        "method": method,
        "samples": 0,
        "check": False,
    }
    config = {"model": MODEL, "axes": {"tau": _DELAYS}, "task": "simulate", "simulate": settings}
    return ddesweep.run(config | {"progress": False, "cluster": {"workers": 1}}).final.values


def _peer() -> jitcdde.jitcdde:
    (u, v), tau = (jitcdde.y(0), jitcdde.y(1)), symengine.symbols("tau")
    common = 480 * u - 1.6e9 * u * jitcdde.y(1, jitcdde.t - tau)
    equations = [common + 0.0804 * v - 8e7 * u**2, common - 0.0804 * v]
    solver = jitcdde.jitcdde(equations, control_pars=[tau], max_delay=0.2, verbose=False)
    with TemporaryDirectory() as folder, chdir(folder):  # its build would read our pyproject.toml
        solver.compile_C()
    return solver


def oregonators() -> None:
    """Once compiled. The error is the median of the final states' relative errors, against `rtol` 1e-9."""
    warnings.simplefilter("ignore")
    exact, solver, curves = _finals("implicit", 1e-9), _peer(), {}
    _finals("explicit", 1e-3, 1.0)

    def by_peer(delay: float, rtol: float) -> np.ndarray:
        solver.purge_past()
        solver.constant_past([1e-10, 1e-5])
        solver.set_parameters(delay)
        solver.set_integration_parameters(
            rtol=rtol, atol=1e-300, first_step=1e-6, min_step=1e-14, max_step=0.1
        )
        solver.adjust_diff(1e-9)
        return solver.integrate(_T_END)

    for name, tolerances in (
        ("implicit", (1e-3, 1e-4, 1e-5, 1e-6)),
        ("explicit", (1e-6, 1e-8)),
        ("jitcdde", (1e-6, 1e-8)),
    ):
        for rtol in tolerances:
            if name == "jitcdde":
                chosen = slice(None, None, _PEER_STRIDE)
                seconds, finals = timed(
                    lambda rtol=rtol, chosen=chosen: np.array(
                        [by_peer(each, rtol) for each in _DELAYS[chosen]]
                    )
                )
            else:
                chosen, (seconds, finals) = (
                    slice(None),
                    timed(lambda name=name, rtol=rtol: _finals(name, rtol)),
                )
            error = np.median(np.abs(finals / exact[chosen] - 1).max(axis=1))
            curves.setdefault(name, []).append((error, seconds / len(finals)))
            report(
                f"{name}, rtol {rtol:g}",
                f"{seconds / len(finals) * 1e3:.2f} ms each; error {error:.1e}",
            )
    for name in ("explicit", "jitcdde"):
        ratios = (
            f"{seconds / at_equal_error(curves['implicit'], error):.1f}× at {error:.0e}"
            for error, seconds in curves[name]
        )
        report(f"against {name}", ", ".join(ratios))
