"""Rows of the table, and the second methods that test a difference."""

import time
from collections.abc import Callable, Sequence
from contextlib import chdir
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import ddesweep
from ddesweep.analysis import status_counts
from reproduction.second_integrator import long_run

Results = Callable[[str], xr.Dataset]  # an experiment's result, by its name

_QUIET = {"progress": False, "cluster": {"workers": 1}}
_AGREEMENT = 1e-3  # relative, or else one in the last printed place


class Row(NamedTuple):
    """One claim of a paper."""

    quantity: str
    printed: str
    computed: str
    agrees: str
    second_method: str


def run_experiment(folder: Path, name: str) -> str:
    """Writes one experiment's store and figure. Returns a line about it."""
    began = time.perf_counter()
    with chdir(folder):
        result = ddesweep.run(
            {}, [f"experiment={name}", "overwrite=true", "progress=false", "cluster.workers=1"]
        )
        statuses = ", ".join(
            f"{count:,} {status}" for status, count in status_counts(result).items()
        )
    return f"{name:28} {time.perf_counter() - began:5.1f} s  {statuses}"


def claim(
    quantity: str,
    printed: str,
    computed: str,
    check: Callable[[], str] = str,
    agrees: bool | None = None,
) -> Row:
    """A row of words. `check` is run only where the two differ."""
    agrees = printed == computed if agrees is None else agrees
    return Row(quantity, printed, computed, "yes" if agrees else "no", "" if agrees else check())


def numbers(quantity: str, printed: str, computed: Any, check: Callable[[], str] = str) -> Row:
    """A row of numbers. `printed` lists them with commas, to the paper's digits."""
    theirs, ours = [Decimal(text) for text in printed.split(",")], np.ravel(computed)
    agrees = len(theirs) == len(ours) and all(
        abs(float(value) - own)
        <= max(_AGREEMENT * abs(own), 10.0 ** int(value.as_tuple().exponent))
        for value, own in zip(theirs, ours, strict=True)
    )
    return claim(quantity, printed, ", ".join(f"{value:.6g}" for value in ours), check, agrees)


def switches(line: xr.Dataset) -> xr.Dataset:
    """The crossings at which stability itself changes."""
    return line.isel(crossing=((line.n_unstable_before == 0) | (line.n_unstable_after == 0)).values)


def regime(point: xr.Dataset) -> str:
    """A simulated point's regime, or its status if it has none."""
    coded = point.status if point.status else point.regime
    return str(coded.flag_meanings.split()[int(coded)]).replace("_", "-")


def direction(crossing: xr.Dataset) -> str:
    """Of a Hopf point."""
    return "supercritical" if crossing.l1 < 0 else "subcritical"


def again(
    point: xr.Dataset, parameters: dict[str, float] | None = None, **changes: Any
) -> xr.Dataset:
    """Another run of the model at one `point` of a result."""
    config = point.attrs["config"]
    held = {axis: float(point[axis]) for axis in config["axes"]}
    return ddesweep.run(
        {
            "model": config["model"],
            "parameters": config["parameters"] | held | (parameters or {}),
            **_QUIET,
            **changes,
        }
    )


def dense_at(line: xr.Dataset, values: Sequence[float]) -> list[xr.Dataset]:
    """The dense method at `values` along a line of crossings."""
    along = line.attrs["config"]["crossings"]["along"]
    return [again(line, {along: value}, stability={"method": "dense"}) for value in values]


def switch_row(quantity: str, printed: str, line: xr.Dataset, count: int | None = 1) -> Row:
    """The first `count` switches. Collocation shows which values have a root on the axis."""
    values = switches(line).value.values[:count]

    def check() -> str:
        theirs, ours = (
            max(abs(float(point.abscissa)) for point in dense_at(line, places))
            for places in ([float(text) for text in printed.split(",")], values.tolist())
        )
        return (
            f"Collocation: the rightmost root is {'up to ' * (len(values) > 1)}{theirs:.1g} off the axis as printed, "
            f"and {f'{ours:.0e} off' if ours else 'on'} it as computed"
        )

    return numbers(quantity, printed, values, check)


def frequency_row(printed: str, line: xr.Dataset) -> Row:
    """The frequency at the first switch."""
    first = switches(line).isel(crossing=0)
    return numbers(
        "ω there",
        printed,
        first.omega,
        lambda: f"Collocation: {float(dense_at(line, [float(first.value)])[0].frequency):.6g}",
    )


def equilibrium_row(quantity: str, printed: str, point: xr.Dataset) -> Row:
    """The equilibrium. With no delay each of these is stable, so a simulation ends on it."""
    undelayed = {"tau1": 0.0, "tau2": 0.0}
    linear = again(point, undelayed)

    def check() -> str:
        settings = {"t_end": 30 / abs(float(linear.abscissa)), "lyapunov": 0, "rtol": 1e-9}
        final = again(point, undelayed, task="simulate", simulate=settings).final.values
        return f"Simulation with no delay ends at {', '.join(f'{value:.6g}' for value in final)}"

    return numbers(quantity, printed, linear.equilibrium, check)


def growth_by_simulation(point: xr.Dataset, parameters: dict[str, float] | None = None) -> str:
    """The rate at which small disturbances of the equilibrium grow, from the integrator alone."""
    linear = again(point, parameters)
    resting = dict(zip(linear.state.values, linear.equilibrium.values.tolist(), strict=True))
    # Long enough to average over many turns, and too short for rounding to leave the equilibrium.
    t_end = min(15 / abs(float(linear.abscissa)), 1000 / float(linear.frequency))
    model = point.attrs["config"]["model"] | {"history": resting}
    result = again(
        point, parameters, model=model, task="simulate", simulate={"t_end": t_end, "lyapunov": 1}
    )
    return f"Simulation: the growth rate is {float(result.lyapunov[0]):.2g}, and Re λ is {float(linear.abscissa):.2g}"


def regime_row(quantity: str, printed: str, point: xr.Dataset) -> Row:
    """A regime. A difference goes to another integrator."""
    return claim(quantity, printed, regime(point), partial(long_run, point))


def verdict_row(point: xr.Dataset, printed: str, **delays: float) -> Row:
    """Whether the equilibrium is stable at `point`, or at other `delays`."""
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
