"""Stability charts with a neutral term and with a distributed delay, once compiled."""

import logging
import warnings

import numpy as np
import xarray as xr
from numpy.polynomial import chebyshev, legendre

import ddesweep
from benchmarks.measuring import best_of, report

_SIDE, _SAMPLE = 256, 200


def _chart(label: str, model: dict, ranges: dict) -> tuple[float, xr.Dataset]:
    """The seconds for a point, and some random points."""
    axes = {name: np.linspace(*ends, _SIDE) for name, ends in ranges.items()}
    config = {"model": model, "axes": axes, "progress": False, "cluster": {"workers": 1}}
    seconds, result = best_of(2, lambda: ddesweep.run(config))
    text = f"{seconds / _SIDE**2 * 1e6:.1f} µs a point; {int((result.status != 0).sum())} not ok"
    report(label, f"{text}, {int(result.frequency.isnull().sum())} with no rightmost root")
    rows = np.random.default_rng(0).integers(_SIDE, size=(2, _SAMPLE))
    return seconds / _SIDE**2, result.isel(dict(zip(axes, map(xr.DataArray, rows), strict=True)))


def neutral() -> None:
    """An oscillator with delayed feedback of position and acceleration. `tdscontrol` has no neutral terms,
    so the peer is `tdcpy`. It is asked only for the unstable roots, which is its quickest."""
    import tdcpy

    model = {
        "equations": {"x''": "-0.2*x' - x - k*x(t - tau) - 0.4*x''(t - tau)"},
        "parameters": {"k": 0, "tau": 1},
        "equilibrium": {"x": 0},
    }
    ours, points = _chart("neutral", model, {"tau": (0.1, 10), "k": (-0.9, 1.5)})
    systems = [
        tdcpy.NDDE(
            A=np.stack([[[0, 1], [-1, -0.2]], [[0, 0], [-k, 0]]], axis=2),
            hA=np.array([0, tau]),
            H=np.array([[0, 0], [0, 0.4]])[..., None],
            hH=np.array([tau]),
        )
        for tau, k in zip(points.tau.values, points.k.values, strict=True)
    ]
    logging.disable(logging.WARNING)
    with warnings.catch_warnings(action="ignore"):
        seconds, roots = best_of(3, lambda: [tdcpy.roots(system, r=0.0)[0] for system in systems])
    differing = sum(
        np.sum(each.real > 0) != n for each, n in zip(roots, points.n_unstable.values, strict=True)
    )
    report(
        "  tdcpy",
        f"{seconds / _SAMPLE * 1e3:.2f} ms: {seconds / _SAMPLE / ours:.0f}×; {differing} counts differ",
    )


def _collocated(gain: float, reach: float, degree: int, known: dict) -> float:
    """The abscissa of x″ + 0.2x′ + x = gain·∫ (π/2)·sin(πs/reach)·x(t − s) ds/reach, over s up to reach."""
    if degree not in known:
        to_series = np.linalg.inv(
            chebyshev.chebvander(chebyshev.chebpts2(degree + 1)[::-1], degree)
        )
        slopes = chebyshev.chebval(
            chebyshev.chebpts2(degree + 1)[::-1], chebyshev.chebder(to_series)
        ).T
        places, weights = legendre.leggauss(degree + 10)
        mean = (
            np.pi / 4 * weights * np.cos(np.pi / 2 * places) @ chebyshev.chebvander(places, degree)
        )
        known[degree] = np.kron(2 * slopes, np.eye(2)), mean @ to_series
    matrix, mean = known[degree][0] / reach, known[degree][1]
    matrix[:2] = 0
    matrix[1, ::2] = gain * mean
    matrix[:2, :2] += [[0, 1], [-1, -0.2]]
    return np.linalg.eigvals(matrix).real.max()


def distributed() -> None:
    """Beside the Chebyshev matrix with `eigvals`, at the lowest degree that is good to 1e-9 at all points."""
    model = {
        "equations": {"x''": "-0.2*x' - x + k*integral(pi/2*sin(pi*s/h)*x(t - s), s, 0, h)/h"},
        "parameters": {"k": 0, "h": 1},
        "equilibrium": {"x": 0},
    }
    ours, points = _chart("distributed", model, {"h": (0.1, 10), "k": (-2, 0.9)})
    pairs, known = list(zip(points.k.values, points.h.values, strict=True)), {}

    def abscissas(degree: int) -> np.ndarray:
        return np.array([_collocated(*pair, degree, known) for pair in pairs])

    degree = next(n for n in range(6, 80, 2) if np.abs(abscissas(n) - points.abscissa).max() < 1e-9)
    seconds = best_of(3, lambda: abscissas(degree))[0] / _SAMPLE
    report(f"  collocation, degree {degree}", f"{seconds * 1e3:.2f} ms: {seconds / ours:.0f}×")
