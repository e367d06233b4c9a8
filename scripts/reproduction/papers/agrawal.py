"""What Agrawal and others print, and where the experiments have the same quantity."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from ddesweep.kernels.status import Regime
from reproduction.comparing import (
    Results,
    Row,
    again,
    claim,
    equilibrium_row,
    frequency_row,
    numbers,
    regime_row,
    switch_row,
    verdict_row,
)
from reproduction.second_integrator import long_run

# The equilibrium; μ₁, μ₂ and Δ; the switch and its frequency; the stable pairs of delays; the unstable pair.
_RESPONSES = {
    "cm": (
        "Crowley–Martin",
        "0.8233, 0.2073, 0.0571",
        "0.673, 7.5327e-4, 6.2566e-5",
        "1.6079",
        "0.0291",
        [(0, 0), (0.1, 0), (1.5, 0), (0.1, 0.5), (0.1, 3), (0, 0.6), (0.1, 0.6), (5, 0.6)],
        (0, 11.7),
    ),
    "bd": (
        "Beddington–DeAngelis",
        "13.408, 61.8334, 47.5221",
        "0.0808, 0.0713, 0.0051",
        "1.322",
        "0.2456",
        [(0, 0), (0.7, 0), (0.7, 0.5), (0.7, 3), (0, 0.6), (0, 11.7), (0.1, 1.6), (1.5, 1.6)],
        (1.5, 0),
    ),
    "hv": (
        "Hassell–Varley",
        "6.2673, 8.6743, 15.7146",
        "0.3983, 0.0165, 0.0042",
        "6.8102",
        "0.0661",
        [
            (0, 0),
            (0.4, 0),
            (1.5, 0),
            (0.4, 0.5),
            (0.4, 2.7),
            (0.4, 1.6),
            (0.4, 7.7),
            (0, 1.6),
            (0.1, 3.6),
            (2.5, 3.6),
        ],
        (0, 7.7),
    ),
}


def rows(result: Results) -> Iterator[Row]:
    """The paper's claims, in the table's order."""
    for key, (name, equilibrium, conditions, value, omega, stable, unstable) in _RESPONSES.items():
        table, line = result(f"agrawal_{key}_table"), result(f"agrawal_{key}_switch")
        line = line.sel(w5=0.152) if key == "cm" else line
        yield equilibrium_row(f"**{name}:** equilibrium", equilibrium, table.sel(tau1=0, tau2=0))
        roots = table.roots.sel(tau1=0, tau2=0).dropna("root").values
        _, mu1, mu2, mu3 = np.poly(np.append(roots, roots[roots.imag > 0].conj())).real
        yield numbers(
            "μ₁, μ₂ and Δ at zero delay",
            conditions,
            [mu1, mu2, mu1 * mu2 - mu3],
            partial(_by_differences, table),
        )
        yield switch_row("Switch", value, line)
        yield frequency_row(omega, line)
        verdicts = [
            verdict_row(
                table.sel(tau1=pair[0], tau2=pair[1]), "stable" if pair in stable else "unstable"
            )
            for pair in (*stable, unstable)
        ]
        differing = [row for row in verdicts if row.agrees == "no"]
        yield from differing
        yield Row(
            f"The {len(verdicts) - len(differing)} other pairs of delays",
            "stable or unstable",
            "the same",
            "yes",
            "",
        )
    for label, point in {
        "τ₁": result("agrawal_cm_tau1").sel(w5=0.152),
        "τ₁ at w5 = 0.2": result("agrawal_cm_tau1").sel(w5=0.2),
        "τ₂ at w5 = 0.2": result("agrawal_cm_switch").sel(w5=0.2),
    }.items():
        yield claim(
            f"Crowley–Martin, every {label}",
            "stable",
            "stable" if point.stable_for_all_delays == 1 else "not stable",
        )
    diagram = result("agrawal_w5_y").sel(tau1=0)
    chaotic = diagram.w5.values[diagram.regime == Regime.CHAOTIC]
    widest = np.argmax(np.diff(chaotic))
    yield numbers(
        "Set 2, the periodic window in w5",
        "0.350, 0.385",
        chaotic[widest : widest + 2],
        lambda: f"At w5 = 0.355, {long_run(diagram.sel(w5=0.355, method='nearest'), 10_000)}",
    )
    for number, regimes in {
        4: {
            (0, 0): "chaotic",
            (7.35, 0): "periodic",
            (10, 0): "equilibrium",
            (0, 1): "chaotic",
            (10, 1): "equilibrium",
        },
        6: {(0, 0): "chaotic", (1, 0): "periodic", (0, 1.66): "periodic", (1, 1): "periodic"},
    }.items():
        for (tau1, tau2), printed in regimes.items():
            yield regime_row(
                f"Set {number} at ({tau1}, {tau2})",
                printed,
                result(f"agrawal_set{number}").sel(tau1=tau1, tau2=tau2),
            )
    yield regime_row("Set 4 at (0, 15)", "periodic", result("agrawal_set4_long"))


def _by_differences(table: xr.Dataset) -> str:
    """The Routh–Hurwitz quantities from the flow over a short time, with no autodiff and no root finder."""
    origin, time = table.sel(tau1=0, tau2=0), 1e-4
    resting = table.equilibrium.values

    def flow(state: np.ndarray) -> np.ndarray:
        model = table.attrs["config"]["model"]
        names = {
            f"start_{name}": value
            for name, value in zip(table.state.values, state.tolist(), strict=True)
        }
        model = model | {
            "parameters": model["parameters"] | names,
            "history": dict(zip(table.state.values, names, strict=True)),
        }
        return again(
            origin,
            model=model,
            task="simulate",
            simulate={"t_end": time, "lyapunov": 0, "max_step": time},
        ).final.values

    columns = [
        (flow(resting + step) - flow(resting - step)) / (2 * step.sum())
        for step in np.diag(1e-3 * resting)
    ]
    _, mu1, mu2, mu3 = np.poly((np.transpose(columns) - np.eye(len(resting))) / time)
    return f"Finite differences: {mu1:.4g}, {mu2:.4g}, {mu1 * mu2 - mu3:.4g}"
