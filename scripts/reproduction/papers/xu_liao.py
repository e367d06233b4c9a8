"""What Xu and Liao print, and where the experiments have the same quantity."""

from collections.abc import Iterator

import numpy as np

from ddesweep.analysis import stable_intervals
from reproduction.comparing import (
    Results,
    Row,
    again,
    claim,
    equilibrium_row,
    frequency_row,
    growth_by_simulation,
    regime,
    regime_row,
    switch_row,
    switches,
)


def rows(result: Results) -> Iterator[Row]:
    """The paper's claims, in the table's order."""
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
