"""When two `ok` answers at one point agree, for each task.

Each task has a function that yields the quantities to compare. What it allows is what the manual
promises of one answer, with room for the errors of both.
"""

from collections.abc import Callable, Iterator, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ddesweep.kernels.errors import abridged
from ddesweep.kernels.status import Bifurcation, End, Regime, Special
from ddesweep.tasks import TASKS
from ddesweep.tasks.base import Task

Point = Mapping[str, np.ndarray]  # each variable at one point, over its own dimensions

_ROOT_ERROR = 1e-7  # also of an equilibrium, and of a crossing's place in its range
_CYCLE_ERROR = 1e-5  # of multipliers, periods and normal forms
_RANGE_ERROR = 1e-3  # of a cycle's swing
_SAMPLING_ERROR = 0.25  # of the range of chaos or of a torus, which a finite run only samples
_ROUNDING = 1e-12  # of a size
_DIED_OUT = 1e-9  # of the largest state, at the start or the end


class _Quantity(NamedTuple):
    """Something that both answers give, and how far apart they may be in it."""

    name: str
    found: Any
    plain: Any
    allowed: Any = 0
    codes: type[IntEnum] | None = None


def describe_differences(task: Task, found: Point, plain: Point) -> list[str]:
    """Give a phrase for each quantity in which the answer that was `found` differs from the `plain` one."""
    name = next(name for name, kind in TASKS.items() if kind is type(task))
    with np.errstate(all="ignore"):
        quantities = _QUANTITIES.get(name, _of_any_task)(task, found, plain)
        return [phrase for quantity in quantities if (phrase := _describe(quantity))]


def _describe(quantity: _Quantity) -> str:
    """Say how the two values differ, or return no text if they agree. NaN agrees only with NaN."""
    name, found, plain, allowed, codes = quantity
    found, plain = np.asarray(found), np.asarray(plain)
    if found.shape == plain.shape:
        agrees = (found == plain) | (np.isnan(found) & np.isnan(plain))
        if found.dtype != bool:
            agrees |= np.abs(found - plain) <= allowed
        if agrees.all():
            return ""
        if found.size > 1:
            found, plain = found[~agrees], plain[~agrees]

    def text(values: np.ndarray) -> str:
        items = [codes(x).name.lower() if codes else f"{x:.9g}" for x in values.ravel().tolist()]
        return abridged(items, 6) or "none"

    return f"{name}: {text(found)}, where the plain method gives {text(plain)}"


def _named(found: Point, plain: Point, **allowed: Any) -> Iterator[_Quantity]:
    """The variables of these names that the answers have."""
    return (
        _Quantity(name, found[name], plain[name], allowed[name])
        for name in allowed
        if name in found
    )


def _of_any_task(task: Task, found: Point, plain: Point) -> Iterator[_Quantity]:
    allowed = {name: _CYCLE_ERROR * np.abs(values) for name, values in plain.items()}
    return (_Quantity(name, found[name], plain[name], allowed[name]) for name in found)


def _of_stability(task: Task, found: Point, plain: Point) -> Iterator[_Quantity]:
    sizes = np.abs(plain["equilibrium"])
    in_states = _ROOT_ERROR * sizes + _ROUNDING * sizes.max()
    yield from _named(found, plain, equilibrium=in_states, n_unstable=0)
    if "abscissa" not in plain:
        return
    # Rounding moves a root beside the origin by more than its own size, so the delays set a floor.
    longest = task.problem.delay_ranges[1].max(initial=0.0)
    size = np.hypot(plain["abscissa"], np.nan_to_num(plain["frequency"]))
    allowed = _ROOT_ERROR * max(size, 1e-3 / longest if longest else 0.0)
    yield from _named(found, plain, abscissa=allowed, essential_abscissa=allowed)
    if "roots" in plain:
        # Roots with the same real part may be listed in either order.
        each = np.fmax(allowed, _ROOT_ERROR * np.abs(plain["roots"]))
        yield _Quantity("roots' real parts", found["roots"].real, plain["roots"].real, each)
        if np.any(np.abs(np.diff(plain["roots"].real)) <= each[1:]):
            return
        yield _Quantity("roots' imaginary parts", found["roots"].imag, plain["roots"].imag, each)
    yield from _named(found, plain, frequency=allowed)


def _of_crossings(task: Task, found: Point, plain: Point) -> Iterator[_Quantity]:
    allowed = _ROOT_ERROR * (task.settings.stop - task.settings.start)
    ends = {"range_start": 100 * allowed, "range_stop": 100 * allowed}
    yield from _named(found, plain, n_unstable_start=0, stable_for_all_delays=0, **ends)
    own, other = (each["value"][np.isfinite(each["value"])] for each in (found, plain))
    yield _Quantity("value", own, other, allowed)
    if len(own) == len(other):
        yield from _named(found, plain, omega=_CYCLE_ERROR * plain["omega"], n_unstable_after=0)
        yield _Quantity("normal_form", found["normal_form"], plain["normal_form"])
        yield from _named(
            found, plain, **{name: _CYCLE_ERROR * np.abs(plain[name]) for name in ("c1", "dlambda")}
        )


def _of_curves(task: Any, found: Point, plain: Point) -> Iterator[_Quantity]:
    from scipy.spatial import KDTree

    yield from _named(found, plain, chart=0)

    def places(point: Point, prefix: str = "") -> np.ndarray:
        """The listed points [count, 2], with the plane scaled to the unit square."""
        rows = [
            (point[prefix + task.stored[name]] - low) / (high - low)
            for name, (low, high) in task.ranges.items()
        ]
        return np.transpose(rows)[np.isfinite(rows[0])]

    # Points fall anywhere along a curve, and may have been thinned fourfold.
    for prefix, allowed in (("", 8 / task.settings.resolution), ("special_", 1e-3)):
        own, other = places(found, prefix), places(plain, prefix)
        missed = (
            np.count_nonzero(KDTree(second).query(first)[0] > allowed)
            for first, second in ((own, other), (other, own))
        )
        kind = "special points" if prefix else "points of curves"
        yield _Quantity(f"{kind} that only one of the two has", sum(missed), 0)
    own, other = (
        np.sort(each["special_kind"][each["special_kind"] >= 0]) for each in (found, plain)
    )
    yield _Quantity("special_kind", own, other, codes=Special)


def _of_branches(task: Task, found: Point, plain: Point) -> Iterator[_Quantity]:
    def listed(point: Point, name: str) -> np.ndarray:
        is_used = point["special_kind" if name.startswith("special") else name] >= 0
        return np.sort(point[name][is_used])

    allowed = _CYCLE_ERROR * (task.settings.stop - task.settings.start)
    for name, more in (
        ("special_kind", (0, Bifurcation)),
        ("special_value", (allowed,)),
        ("end", (0, End)),
    ):
        yield _Quantity(name, listed(found, name), listed(plain, name), *more)
    for value in task.settings.at:
        for name, share in (("n_unstable", 0.0), ("period", _CYCLE_ERROR)):
            own, other = (np.sort(each[name][each["value"] == value]) for each in (found, plain))
            yield _Quantity(f"{name} at {value:g}", own, other, share * other)


def _in_states(plain: Point, share: float) -> np.ndarray:
    """That share of each state's swing, and the rounding of its size."""
    swing, size = plain["maximum"] - plain["minimum"], np.abs(plain["maximum"])
    return np.asarray(share * swing + _ROUNDING * size)


def _of_floquet(task: Task, found: Point, plain: Point) -> Iterator[_Quantity]:
    # A state that is zero on the cycle, such as the difference of two cells in step, holds only the others' errors.
    size = np.abs([plain["minimum"], plain["maximum"]]).max()
    in_states = _in_states(plain, _RANGE_ERROR) + _ROOT_ERROR * size
    yield from _named(
        found,
        plain,
        spectral_radius=_CYCLE_ERROR * np.maximum(plain["spectral_radius"], 1),
        period=_CYCLE_ERROR * plain["period"],
        minimum=in_states,
        maximum=in_states,
    )
    if not np.any(np.abs(np.abs(plain["multipliers"]) - 1) < _CYCLE_ERROR):
        yield from _named(found, plain, n_unstable=0)


def _of_long_run(
    found: Point, plain: Point, in_states: np.ndarray, share: float
) -> Iterator[_Quantity]:
    """The regime, and the period and ranges of that regime, which both tasks that integrate report.

    The period may differ by that `share`, and the ranges of a path that both runs follow by `in_states`.
    """
    regimes = int(found["regime"]), int(plain["regime"])
    # Rounding decides how long a chaotic transient lasts, so two right runs may end on either side of it.
    if Regime.CHAOTIC in regimes and Regime.UNBOUNDED not in regimes and len(set(regimes)) > 1:
        return
    if regimes[0] != Regime.UNDECIDED:
        yield _Quantity("regime", *regimes, codes=Regime)
    if regimes[0] == regimes[1]:
        allowed = {"minimum": in_states, "maximum": in_states, "mean": in_states}
        yield from _named(found, plain, period=share * plain["period"], **allowed)


def _noise(task: Any, plain: Point) -> float:
    """The size under which a state that has died out is only rounding noise."""
    samples = task.problem.vectors(task.problem.sample(1))
    start = task.system.values(np, task.setup.history, samples)
    return float(_DIED_OUT * np.nanmax(np.abs(np.append(start, plain["maximum"]))))


def _of_simulate(task: Any, found: Point, plain: Point) -> Iterator[_Quantity]:
    settings = task.settings
    share = 3 * max(np.sqrt(settings.rtol), 1e-4)  # three times what one run may be off
    floor = (
        100 * settings.rtol * np.abs(plain["maximum"]) + 10 * settings.atol + _noise(task, plain)
    )
    is_sensitive = np.fmax(plain["error"], found.get("error", np.nan)) > share
    in_states = _in_states(plain, _SAMPLING_ERROR if is_sensitive else share) + floor
    yield from _of_long_run(found, plain, in_states, share)
    yield from _named(found, plain, blowup_time=share * plain["blowup_time"])
    if not is_sensitive:
        yield from _named(
            found, plain, final=in_states, trajectory=_for_samples(plain, share, floor)
        )
    if "lyapunov" in plain and found["regime"] == plain["regime"] != Regime.UNDECIDED:
        # Over a finite window an exponent is uncertain by a few times the reciprocal of its length.
        window = task.controls.t_end - task.controls.transient
        own, other = found["lyapunov"][0], plain["lyapunov"][0]
        allowed = (0.5 if is_sensitive else 0.05) * abs(other) + 10 / window
        yield _Quantity("lyapunov", other if np.isnan(own) else own, other, allowed)


def _for_samples(plain: Point, share: float, floor: np.ndarray) -> np.ndarray:
    """What is allowed in a trajectory, which may also cover the transient."""
    samples = np.nan_to_num(plain.get("trajectory", plain["final"][None]))
    return np.asarray(share * np.ptp(samples, axis=0) + _in_states(plain, share) + floor)


def _of_attractors(task: Any, found: Point, plain: Point) -> Iterator[_Quantity]:
    is_sampled = plain["regime"] in (Regime.QUASI_PERIODIC, Regime.CHAOTIC)
    in_states = _in_states(plain, _SAMPLING_ERROR if is_sampled else _RANGE_ERROR)
    in_states += _CYCLE_ERROR * np.abs(plain["maximum"]) + _noise(task, plain)
    yield from _of_long_run(found, plain, in_states, _CYCLE_ERROR)
    if found["regime"] == plain["regime"]:
        share = _SAMPLING_ERROR if is_sampled else _RANGE_ERROR
        yield from _named(found, plain, drift=share * np.abs(plain["drift"]))
    kinds = (np.append(each.get("attractor_regime", []), 0) for each in (found, plain))
    if "n_attractors" in plain and not any(Regime.CHAOTIC in each for each in kinds):
        yield from _named(found, plain, n_attractors=0)


_QUANTITIES: dict[str, Callable[[Any, Point, Point], Iterator[_Quantity]]] = {
    "stability": _of_stability,
    "crossings": _of_crossings,
    "curves": _of_curves,
    "branches": _of_branches,
    "floquet": _of_floquet,
    "simulate": _of_simulate,
    "attractors": _of_attractors,
}
