"""When an `ok` answer at one point is wrong, beside a known answer or that of a related run.

The allowances are tens to hundreds of times what the manual promises, so that a finding is a
fault and not a matter of tolerance. Every test is written so that NaN fails it.
"""

from collections.abc import Iterator

import numpy as np

from soaking.disguises import Known

# The check's name, what the result gives, and what is right.
Difference = tuple[str, object, object]

_PERIOD = {"simulate": 1e-2, "attractors": 1e-4, "floquet": 1e-5}


def compare(task: str, got: Known, right: Known, offset: float) -> Iterator[Difference]:
    """Yield each way in which `got` contradicts `right`. `offset` is the states' shift from zero."""
    if task == "stability":
        yield from _compare_roots(got, right, offset)
    elif task == "floquet":
        yield from _compare_cycle(got, right, offset)
    else:
        yield from _compare_regime(task, got, right, offset)
    if task == "simulate" and got["regime"] != "unbounded":
        yield from _compare_end(got, right, offset)


def _is_near(got: float, right: float, share: float, floor: float = 0.0) -> bool:
    return bool(np.isfinite(right) and abs(got - right) <= share * abs(right) + floor)


def _compare_roots(got: Known, right: Known, offset: float) -> Iterator[Difference]:
    rounding = 1e-6 + 1e-11 * offset
    for x, value in right.get("equilibrium", {}).items():
        if not _is_near(got["equilibrium"][x], value, 1e-6, rounding):
            yield "equilibrium", got["equilibrium"], right["equilibrium"]
            return
    abscissa = got.get("abscissa", np.nan)
    if (
        got["n_unstable"] != right.get("n_unstable", got["n_unstable"])
        and not abs(abscissa) < rounding
    ):
        yield "count", got["n_unstable"], right["n_unstable"]
    if "abscissa" in right and not _is_near(abscissa, right["abscissa"], 1e-6, rounding):
        yield "abscissa", abscissa, right["abscissa"]
    # A neutral chain has no frequency, and a root far to the left may be a follower's or a memory's.
    if "characteristic" in right and np.isfinite(got.get("frequency", np.nan)) and abscissa > -0.5:
        root = abscissa + 1j * got["frequency"]
        value, beside = (right["characteristic"](root + shift) for shift in (0, 1e-7))
        if not (step := np.abs(1e-7 * value / (beside - value)).min()) < 10 * rounding:
            yield "root", root, f"about {step:.2g} away"


def _compare_cycle(got: Known, right: Known, offset: float) -> Iterator[Difference]:
    if not right.get("has_cycle", True):
        yield "cycle", f"one of period {got['period']}", "none"
    if "period" in right and not _is_near(got["period"], right["period"], _PERIOD["floquet"]):
        yield "period", got["period"], right["period"]
    if "spectral_radius" in right:
        radius = right["spectral_radius"]
        if not _is_near(got["spectral_radius"], radius, 1e-4, 1e-5):
            yield "multiplier", got["spectral_radius"], radius
        elif abs(radius - 1) > 1e-3 and got["n_unstable"] != right.get(
            "n_unstable", got["n_unstable"]
        ):
            yield "count", got["n_unstable"], right["n_unstable"]
    yield from _compare_ranges(got, right, 1e-4 + 1e-9 * offset)


def _compare_regime(task: str, got: Known, right: Known, offset: float) -> Iterator[Difference]:
    regime = got["regime"]
    if regime == "undecided" or (regime == "chaotic" and got.get("evidence") == "observed"):
        return
    if regime not in right.get("regimes", {regime}):
        yield f"false {regime}", regime, " or ".join(sorted(right["regimes"]))
        return
    has_period = regime == "periodic" and "period" in right
    if has_period and not _is_near(got["period"], right["period"], _PERIOD[task]):
        yield "period", got["period"], right["period"]
    if task == "simulate":
        return
    if regime in ("equilibrium", "periodic"):
        yield from _compare_ranges(got, right, 1e-3 + 3e-6 * offset)
    if not all(_is_near(got["drift"][x], v, 1e-2, 1e-6) for x, v in right.get("drift", {}).items()):
        yield "drift", got["drift"], right["drift"]
    # A start that was left undecided may have led to an attractor that is missing.
    if got.get("undecided_share") == 0 and got["n_attractors"] != right.get(
        "n_attractors", got["n_attractors"]
    ):
        yield "attractors", got["n_attractors"], right["n_attractors"]


def _compare_ranges(got: Known, right: Known, floor: float) -> Iterator[Difference]:
    for x, highest in right.get("maximum", {}).items():
        ours, theirs = (got["minimum"][x], got["maximum"][x]), (right["minimum"][x], highest)
        allowed = 1e-2 * (highest - theirs[0]) + floor
        # A state that drifts has no range.
        if np.isfinite(highest) and not np.abs(np.subtract(ours, theirs)).max() <= allowed:
            yield "range", {x: ours}, {x: theirs}
            return


def _compare_end(got: Known, right: Known, offset: float) -> Iterator[Difference]:
    """The final state may be out by 2% of its swing, or by ten times what `error` admits."""
    admitted = 10 * np.nansum([each.get("error", 0) for each in (got, right)])
    for x, value in right.get("final", {}).items():
        swing = got["maximum"][x] - got["minimum"][x]
        size = max(abs(got["minimum"][x]), abs(got["maximum"][x]), 0.01) + offset
        allowed = (
            0.02 * swing + 1e-3 * (size - offset) + 1e-4 * offset + admitted * max(swing, size)
        )
        if np.isfinite(value) and not abs(got["final"][x] - value) <= allowed:
            yield "final", {x: got["final"][x]}, {x: value}
            break
    # The mean rate of slipping gives a difference of phases to within two turns.
    if "slip" in right and not _is_near(
        slip := got["final"]["a"] - got["final"]["b"], right["slip"], 0.01, 4 * np.pi
    ):
        yield "slip", slip, right["slip"]
