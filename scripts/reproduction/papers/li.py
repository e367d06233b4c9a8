"""What Li prints, and where the experiments have the same quantity."""

from collections.abc import Iterator

import numpy as np

from ddesweep.analysis import stable_intervals, stable_regions
from ddesweep.kernels.status import Regime
from reproduction.comparing import (
    Results,
    Row,
    claim,
    frequency_row,
    growth_by_simulation,
    regime_row,
    switch_row,
)


def rows(result: Results) -> Iterator[Row]:
    """The paper's claims, in the table's order."""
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
