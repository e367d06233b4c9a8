"""The largest Lyapunov exponent of Mackey–Glass over 1,000 delays, beside `jitcdde` and `lyapax`."""

import warnings
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from tempfile import TemporaryDirectory

import jax
import jax.numpy as jnp
import jitcdde
import numpy as np
import symengine
from lyapax.dde import dde_problem, lyapunov_spectrum_dde

import ddesweep
from benchmarks.measuring import best_of, report, timed

DELAYS = np.linspace(17, 40, 1000)
SAMPLE = slice(5, None, 10)
TRANSIENT, T_END = 1000, 11_000
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6)
MODEL = {
    "equations": {"x": "0.2*x(t - tau)/(1 + x(t - tau)^10) - 0.1*x"},
    "parameters": {"tau": 17},
    "history": {"x": 1.2},
    "positive": True,
}
# A setting is as accurate as the best if its error is within this factor, about twice the sampling noise.
_EQUAL = 1.25


def _ours(rtol: float, t_end: float = T_END) -> np.ndarray:
    config = {
        "model": MODEL,
        "axes": {"tau": DELAYS.tolist()},
        "task": "simulate",
        "simulate": {
            "t_end": t_end,
            "transient": TRANSIENT,
            "rtol": rtol,
            "lyapunov": 1,
            "check": False,
        },
        "progress": False,
        "cluster": {"workers": 1},
    }
    return ddesweep.run(config).lyapunov.values[:, 0]


def _compiled_jitcdde() -> Callable[[float], np.ndarray]:
    """Exponents at the sampled delays. It is compiled once, with the delay as a parameter."""
    tau = symengine.Symbol("tau")
    past = jitcdde.y(0, jitcdde.t - tau)
    solver = jitcdde.jitcdde_lyap(
        [0.2 * past / (1 + past**10) - 0.1 * jitcdde.y(0)],
        n_lyap=1,
        control_pars=[tau],
        max_delay=DELAYS.max(),
        verbose=False,
    )
    with TemporaryDirectory() as folder, chdir(folder):  # its build would read our pyproject.toml
        solver.compile_C()

    def exponent(delay: float, rtol: float) -> float:
        solver.purge_past()
        solver.constant_past([1.2])
        solver.set_parameters(delay)
        solver.set_integration_parameters(rtol=rtol, atol=1e-2 * rtol, max_step=delay)
        solver.adjust_diff(1e-6)
        # It renormalises at each call, so few calls are in its favour.
        times = np.arange(250, T_END + 1, 250)
        rates, weights = np.transpose([np.hstack(solver.integrate(time)[1:]) for time in times])
        return np.average(rates[times > TRANSIENT], weights=weights[times > TRANSIENT])

    return lambda rtol: np.array([exponent(delay, rtol) for delay in DELAYS[SAMPLE]])


def _lyapax(delays: np.ndarray, step: float) -> np.ndarray:
    """It compiles anew for each delay, which fixes the size of its state."""

    def rate(now: jax.Array, past: jax.Array) -> jax.Array:
        return 0.2 * past / (1 + past**10) - 0.1 * now

    def exponent(delay: float) -> float:
        problem = dde_problem(
            rate, jnp.array([1.2]), delay, step, integrator="rk4", interpolate=True
        )
        steps = round((T_END - TRANSIENT) / step)
        found = lyapunov_spectrum_dde(
            problem, n_steps=steps, k=1, renorm_every=50, t_transient=TRANSIENT
        )
        return float(found.exponents[0])

    with jax.enable_x64(True):
        return np.array([exponent(float(delay)) for delay in delays])


def mackey_glass() -> None:
    """All average over the same 10,000 time units. The error is the mean distance, at 100 of the
    delays, from a run twenty times as long. A few long transients would rule a root mean square."""
    warnings.simplefilter("ignore")
    exact = _ours(1e-7, 20 * T_END)[SAMPLE]
    results: dict[str, dict[float, tuple[float, float]]] = {"ddesweep": {}, "jitcdde": {}}
    for name, method in (("ddesweep", _ours), ("jitcdde", _compiled_jitcdde())):
        for rtol in TOLERANCES:
            seconds, found = best_of(2, partial(method, rtol))
            errors = (found[SAMPLE] if name == "ddesweep" else found) - exact
            results[name][rtol] = seconds, error = seconds / len(found), np.abs(errors).mean()
            report(
                f"{name}, rtol {rtol:g}",
                f"{seconds * 1e3:.2f} ms a delay; error {error:.2e}, bias {errors.mean():+.0e}",
            )
    seconds, found = timed(lambda: _lyapax(DELAYS[SAMPLE][::20], 1.0))
    error = np.abs(found - exact[::20]).mean()
    report(
        "lyapax, step 1, with compilation",
        f"{seconds / len(found) * 1e3:.0f} ms a delay; error {error:.1e} at {len(found)} delays",
    )

    goal = _EQUAL * min(error for _, error in results["jitcdde"].values())
    ours, theirs = (
        min((seconds for seconds, error in runs.values() if error <= goal), default=np.nan)
        for runs in results.values()
    )
    report(f"fastest setting with error under {goal:.1e}", f"{theirs / ours:.0f}× jitcdde")
