"""What each paper prints, and where the experiments have the same quantity."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import ddesweep
from ddesweep.analysis import stable_intervals, stable_regions
from ddesweep.kernels.status import Regime
from reproduction.comparing import (
    Row,
    again,
    claim,
    dense_at,
    direction,
    equilibrium_row,
    frequency_row,
    growth_by_simulation,
    numbers,
    regime,
    regime_row,
    switch_row,
    switches,
)
from reproduction.second_integrator import long_run

Results = Callable[[str], xr.Dataset]


def _yang_lin(result: Results) -> Iterator[Row]:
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
        yield _verdict(series.sel(delays), "unstable")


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


def _verdict(point: xr.Dataset, printed: str, **delays: float) -> Row:
    place = delays or {name: float(point[name]) for name in ("tau1", "tau2")}
    computed = (
        "unstable"
        if (point if "n_unstable" in point else again(point, delays)).n_unstable
        else "stable"
    )
    return claim(
        f"At ({place['tau1']:g}, {place['tau2']:g})",
        printed,
        computed,
        partial(growth_by_simulation, point, delays),
    )


def _li(result: Results) -> Iterator[Row]:
    for name, label, value, omega in (
        ("tau1", "τ₁", "8.4802", "0.2498"),
        ("tau2", "τ₂", "0.68", "7.0595"),
        ("equal", "τ₁ = τ₂", "0.5017", "2.7753"),
    ):
        line = result(f"li_switch_{name}")
        yield switch_row(f"First switch in {label}", value, line)
        yield frequency_row(omega, line)
    line = result("li_switches")
    yield switch_row(
        "Switches in τ₁ at τ₂ = 0.52", "0.338, 0.786, 2.508, 3.326, 4.677, 5.867, 6.846", line, None
    )
    windows = stable_intervals(line)
    yield claim(
        "Stable windows there",
        "4",
        str(len(windows)),
        lambda: growth_by_simulation(line, {"tau1": float(np.mean(windows[-1]))}),
    )
    printed = {
        0.095: "6.7472, 12.1964, 23.4585, 33.4014, 40.1697, 54.6066, 56.8809",
        0.11: "6.0146, 12.5688, 21.5800, 33.8150, 37.1453",
        0.16: "4.6008, 13.0647, 17.4916",
        0.35: "2.6501",
    }
    for f, values in printed.items():
        yield switch_row(
            f"Example 2, switches in τ₂ at f = {f}",
            values,
            result("li_example2_switches").sel(f=f),
            None,
        )
    yield claim(
        "Example 2, stable regions at those f",
        "4, 3, 2, 1",
        ", ".join(map(str, stable_regions(result("li_example2_charts")).values)),
    )
    for name, label in (("tau1", "τ₁"), ("tau2", "τ₂"), ("equal", "τ₁ = τ₂")):
        seen = result(f"li_cycles_{name}").sel(state="y")
        yield claim(
            f"Cycles in {label}",
            "grow",
            "grow" if np.all(np.diff(seen.maximum - seen.minimum) > 0) else "do not grow",
        )
    doubling, chaos = result("li_doubling"), result("li_chaos")
    counts = doubling.peaks_per_period.sel(tau2=[0.54, 0.6, 0.63]).values
    yield claim(
        "At τ₁ = 3.1 and τ₂ = 0.54, 0.60, 0.63",
        "period doubling",
        f"{', '.join(map(str, counts))} peaks",
        agrees=np.array_equal(counts[1:], 2 * counts[:-1]),
    )
    diagram = result("li_bifurcation")
    chaotic = diagram.tau2.values[diagram.regime == Regime.CHAOTIC]
    yield claim(
        "Then, for τ₂ up to 0.68",
        "chaos",
        f"chaotic at {len(chaotic)} of {diagram.tau2.size} values",
        agrees=len(chaotic) > 0,
    )
    yield regime_row("At (11, 0.52)", "quasi-periodic", chaos.sel(tau1=11))
    yield regime_row("At (37, 0.52)", "chaotic", chaos.sel(tau1=37))
    for place, point in {
        "(0, 1.23)": result("li_cycles_tau2").sel(tau2=1.23),
        "(0.536, 0.536)": result("li_cycles_equal").sel(tau1=0.536),
        "(38, 0.52)": chaos.sel(tau1=38),
        "(3.1, 0.69)": doubling.sel(tau2=0.69),
    }.items():
        yield regime_row(f"At {place}", "unbounded", point)


def _xu_liao(result: Results) -> Iterator[Row]:
    line = result("xu_liao_hopf")
    hopf = switches(line).isel(crossing=0)
    yield equilibrium_row("Equilibrium", "1.0, 0.5, 0.8", line)
    yield switch_row("First Hopf point in τ₁ + τ₂", "1.5512", line)
    yield frequency_row("0.8541", line)
    slope, c1 = complex(hopf.dlambda), complex(hopf.c1)
    for name, printed, value in (
        ("Re λ′", 1.2437, slope.real),
        ("Re c1", -2.9542, c1.real),
        ("mu2", 0.5642, float(hopf.mu2)),
        ("beta2", -4.4636, float(hopf.beta2)),
        ("T2", 22.1327, float(hopf.T2)),
    ):
        yield claim(
            f"{name}, of which only the sign compares",
            str(printed),
            f"{value:.5g}",
            agrees=printed * value > 0,
        )
    series = result("xu_liao_series")
    yield regime_row("At (0.65, 0.65)", "equilibrium", series.isel(tau1=0))
    # The series shown ends long before this cycle has settled.
    yield claim(
        "At (0.8, 0.86)",
        "periodic",
        regime(again(series.isel(tau1=1), task="simulate", simulate={"t_end": 30000})),
    )
    later = stable_intervals(line)[1:]
    yield claim(
        "For larger sums",
        "unstable",
        ", ".join(f"stable in [{low:.6g}, {high:.6g}]" for low, high in later) or "unstable",
        lambda: growth_by_simulation(line, {"tau1": float(np.mean(later[0]))}),
    )


def _hastings_powell(result: Results) -> Iterator[Row]:
    both = result("hastings_powell_both")

    def by_collocation() -> str:
        points = dense_at(both, np.linspace(0, 3, 31).tolist())
        return f"Collocation: Re λ is at least {min(float(point.abscissa) for point in points):.2g} at 31 values"

    yield equilibrium_row("Equilibrium", "1.2454, 0.1523, 0.9467", both)
    for name, label, value in (
        ("equal", "τ₁ = τ₂", "2.31"),
        ("tau1", "τ₁", "2.58"),
        ("tau2", "τ₂", "2.945"),
    ):
        yield switch_row(f"First switch in {label}", value, result(f"hastings_powell_{name}"))
    yield claim(
        "At τ₁ = 2.5",
        "stable for τ₂ under 2.37",
        "stable somewhere" if stable_intervals(both) else "unstable for τ₂ up to 3",
        by_collocation,
    )


# The equilibrium; μ₁, μ₂ and Δ; the switch and its frequency; the stable pairs of delays; the unstable pair.
_AGRAWAL = {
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


def _agrawal(result: Results) -> Iterator[Row]:
    for key, (name, equilibrium, conditions, value, omega, stable, unstable) in _AGRAWAL.items():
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
        rows = [
            _verdict(
                table.sel(tau1=pair[0], tau2=pair[1]), "stable" if pair in stable else "unstable"
            )
            for pair in (*stable, unstable)
        ]
        differing = [row for row in rows if row.agrees == "no"]
        yield from differing
        yield Row(
            f"The {len(rows) - len(differing)} other pairs of delays",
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


PAPERS = {
    "Yang and Lin": _yang_lin,
    "Li": _li,
    "Xu and Liao": _xu_liao,
    "Hastings–Powell, 2017": _hastings_powell,
    "Agrawal and others": _agrawal,
}


def rows_of(title: str, folder: Path) -> list[Row]:
    """One paper's part of the table, from the stores in `folder`."""
    return list(PAPERS[title](lambda name: ddesweep.open(folder / f"{name}.zarr").load()))
