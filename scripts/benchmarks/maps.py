"""Maps of attractors: their time beside `simulate` of version 0.1, and their verdicts beside long plain runs."""

from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr
from soaking.fates import disagreement

import ddesweep
from benchmarks.measuring import report, timed, unpack_release, whole_process
from ddesweep.analysis.plotting import save_figure
from ddesweep.kernels.status import Regime

_FIRST_RELEASE = "4ce2724"
_QUIET = {"progress": False, "cluster": {"workers": 1}}
_SIDE, _SAMPLED = 32, 6  # points along each side of a plane, and those that get a long run

# A model, a plane, and the length of a long run.
PLANES = {
    "Mackey–Glass": ("mackey_glass", {"tau": (2, 30), "n": (4, 14)}, 6e4),
    "SIRS": (
        {
            "equations": {
                "S": "mu - beta*S*I - mu*S + gamma*exp(-mu*tau)*I(t - tau)",
                "I": "beta*S*I - (mu + gamma)*I",
            },
            "parameters": {"mu": 0.01, "gamma": 0.5, "beta": 1, "tau": 10},
            "history": {"S": 0.9, "I": 0.01},
            "positive": True,
        },
        {"tau": (1, 40), "beta": (0.3, 3)},
        6e4,
    ),
    "Hes1": (
        {
            "equations": {"m": "1/(1 + (p(t - tau)/100)^n) - 0.03*m", "p": "m - 0.03*p"},
            "parameters": {"tau": 18.5, "n": 5},
            "history": {"m": 3, "p": 100},
            "positive": True,
        },
        {"tau": (5, 40), "n": (2, 9)},
        3e5,
    ),
}


def undecided_share(result: xr.Dataset) -> str:
    """The share of the points that have no regime, as text."""
    return f"{float((result.regime == Regime.UNDECIDED).mean()):.1%} undecided or flagged"


def li_plane() -> None:
    """[0, 10]×[0.3, 0.8], as whole processes. The fine grid holds every point of the coarse one."""
    with TemporaryDirectory() as folder:

        def process(
            label: str, task: str, sides: tuple[int, int], path: str | None = None
        ) -> tuple[float, xr.Dataset]:
            out = f"{folder}/{task}-{bool(path)}.zarr"
            axes = [
                f"axes.tau1={{start:0,stop:10,num:{sides[0]}}}",
                f"axes.tau2={{start:0.3,stop:0.8,num:{sides[1]}}}",
            ]
            given = ["run", "model=stage_structured", f"task={task}", *axes, "cluster.workers=1"]
            cost, result = (
                whole_process([*given, f"out='{out}'"], path=path),
                ddesweep.open(out).load(),
            )
            each = cost.seconds / result.status.size
            text = f"{cost.seconds:.1f} s, {each * 1e3:.1f} ms a point, {cost.peak_gb:.2f} GB"
            report(label, f"{text}; {undecided_share(result)}")
            return each, result

        before, old = process(
            "simulate 0.1, 32×24", "simulate", (32, 24), unpack_release(_FIRST_RELEASE, folder)
        )
        now, _ = process("simulate, 32×24", "simulate", (32, 24))
        ours, result = process("attractors, 125×93", "attractors", (125, 93))
    report("times faster", f"simulate {before / now:.1f}×, attractors {before / ours:.1f}×")
    save_figure(result, "li_attractors.png")
    shared = result.isel(tau1=slice(None, None, 4), tau2=slice(None, None, 4))
    decided = (old.regime.values != Regime.UNDECIDED) & (shared.regime.values != Regime.UNDECIDED)
    differ, gaps = (
        old.regime.values != shared.regime.values,
        np.abs(shared.period.values / old.period.values - 1),
    )
    report("regimes", f"{(decided & differ).sum()} of {decided.sum()} differ")
    report(
        "periods",
        f"{np.nanmedian(gaps):.0e} apart at the median, {np.nanmax(gaps):.0e} at most, of {np.isfinite(gaps).sum()}",
    )


def other_planes() -> None:
    """Each with a sample of long plain runs at a tighter tolerance."""
    for name, (model, ranges, t_end) in PLANES.items():
        axes = {axis: np.linspace(*ends, _SIDE) for axis, ends in ranges.items()}
        config = {"model": model, "axes": axes, "task": "attractors", **_QUIET}
        seconds, result = timed(lambda config=config: ddesweep.run(config))
        sample = result.isel(dict.fromkeys(axes, np.linspace(0, _SIDE - 1, _SAMPLED).astype(int)))
        settings = {
            "t_end": t_end,
            "rtol": 1e-7,
            "lyapunov": 2 * bool((sample.regime > Regime.PERIODIC).any()),
        }
        sampled = {axis: sample[axis].values for axis in axes}
        plain = ddesweep.run(config | {"axes": sampled, "task": "simulate", "simulate": settings})
        places = [dict(zip(axes, index, strict=True)) for index in np.ndindex(sample.status.shape)]
        faults = [
            f"{at}: {fault}" for at in places if (fault := disagreement(sample[at], plain[at]))
        ]
        compared = int(((sample.regime > 0) & (plain.regime > 0)).sum())
        text = f"{seconds / _SIDE**2 * 1e3:.1f} ms a point; {undecided_share(result)}"
        report(name, "\n  ".join([f"{text}; {len(faults)} of {compared} verdicts differ", *faults]))
