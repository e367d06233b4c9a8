"""What Yang and Lin print, and where the experiments have the same quantity."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from reproduction.comparing import (
    Results,
    Row,
    again,
    claim,
    direction,
    equilibrium_row,
    frequency_row,
    numbers,
    regime_row,
    switch_row,
    switches,
    verdict_row,
)


def rows(result: Results) -> Iterator[Row]:
    """The paper's claims, in the table's order."""
    curve, first, second = map(
        result, ("yang_lin_curve", "yang_lin_hopf_tau1", "yang_lin_hopf_tau2")
    )
    yield equilibrium_row("Equilibrium", "0.8021, 0.1031, 4.8453", curve)

    def by_collocation() -> str:
        wide = again(curve, task="curves", curves={"plane": {"tau1": [0, 90], "tau2": [0, 90]}})
        ends = [
            wide.isel(point=int(end))
            for end in (wide.omega.argmin("point"), wide.omega.argmax("point"))
        ]
        spectra = [
            again(
                curve,
                {"tau1": float(end.tau1), "tau2": float(end.tau2)},
                stability={"method": "dense", "roots": 12},
            ).roots.values
            for end in ends
        ]
        return "Collocation: roots on the axis at " + " and ".join(
            f"{roots[np.argmin(np.abs(roots.real))].imag:.5f}i" for roots in spectra
        )

    yield numbers(
        "Crossing frequencies",
        "0.0738, 0.2371",
        [curve.omega_low[0], curve.omega_high[0]],
        by_collocation,
    )
    for line, place, value, omega in (
        (first, "τ₁ at τ₂ = 3.4364", "3.5105", "0.2073"),
        (second, "τ₂ at τ₁ = 2.9105", "6.6782", "0.1617"),
    ):
        yield switch_row(f"Hopf point in {place}", value, line)
        yield frequency_row(omega, line)
        yield claim(
            "Its direction",
            "supercritical",
            direction(switches(line).isel(crossing=0)),
            partial(_kicked, line),
        )
    series = result("yang_lin_series")
    yield regime_row("At (2.91, 3.44)", "equilibrium", series.sel(tau1=2.91, tau2=3.44))
    for delays in ({"tau1": 3.51, "tau2": 3.44}, {"tau1": 2.91, "tau2": 6.68}):
        yield verdict_row(series.sel(delays), "unstable")


def _kicked(line: xr.Dataset) -> str:
    """At the Hopf point itself the linear terms are neutral, so the cubic one decides whether a kick grows."""
    place = {line.attrs["config"]["crossings"]["along"]: float(switches(line).value[0])}
    resting = again(line, place).equilibrium
    model = line.attrs["config"]["model"] | {
        "history": dict(
            zip(resting.state.values, (resting.values * [1, 1.05, 1]).tolist(), strict=True)
        )
    }
    peaks = (
        again(
            line,
            place,
            model=model,
            task="simulate",
            simulate={"t_end": 3500, "transient": 500, "peaks": 128, "lyapunov": 0, "rtol": 1e-9},
        ).peaks.dropna("peak")
        - resting[0]
    )
    return f"Simulation at the point: a small oscillation goes from {float(peaks[-1]):.5f} to {float(peaks[0]):.5f}"
