"""`task=stability` against the twin, and against the same model written or run another way."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import xarray as xr

from ddesweep.tasks import stability
from soaking import models
from soaking.models import Random, Sketch, log_uniform
from soaking.report import Report, run
from soaking.twins import Linear, Twin

_REWRITINGS = (
    models.in_other_units,
    models.reordered,
    models.with_split_delays,
    models.with_bystander,
    models.with_fast_filter,
)
_SETTINGS: tuple[dict[str, Any], ...] = (
    {},
    {"stability": {"count_only": True}},
    {"stability": {"method": "dense"}},
    {"stability": {"roots": 2}, "block_size": 100},
)
# Delay times bandwidth, which is about the number of roots near the axis. Far more pass the budget
# of a count, so only a small share of the delays is drawn without this limit.
_USUAL_PHASE = 300
_UNLIMITED_SHARE = 0.01
_COMPILING = 13  # one case in so many


def random_delays(
    twin: Twin, random: Random, count: int, phase: float = _USUAL_PHASE
) -> list[float]:
    """From 1e-4 to 1e4, and no longer than `phase` over the delayed terms' bandwidth."""
    width = max(twin.linearised(gain=gain)[1].bandwidths().max() for gain in (0.5, 3.0))
    longest = np.clip(phase / width, 1e-3, 1e4)
    return np.sort(log_uniform(random, max(1e-4, 1e-5 * longest), longest, count)).tolist()


def check_stability(
    seed: int, random: Random, report: Report, sides: tuple[int, ...] = (8, 12, 3)
) -> None:
    """A grid of gains and delays."""
    sketch = models.random_model(seed, random)
    twin = Twin(sketch)
    axes = {"gain": np.sort(log_uniform(random, 0.3, 3, sides[0])).tolist()}
    for name, count in zip(models.DELAYS, sides[1:], strict=True):
        usual, free = random_delays(twin, random, count), log_uniform(random, 1e-4, 1e4, count)
        axes[name] = np.where(random.random(count) < _UNLIMITED_SHARE, free, usual).tolist()
    if "tau2" not in "".join(sketch.equations.values()):
        axes["tau1"] = sorted(
            axes["tau1"] + axes.pop("tau2") + random_delays(twin, random, sides[1])
        )
    rewriting, settings = _REWRITINGS[seed % len(_REWRITINGS)], _SETTINGS[random.integers(4)]
    other = rewriting(sketch, random)
    configs = [
        {"model": sketch.model(), "axes": axes},
        {"model": other.model(), "axes": axes} | settings,
    ]
    # Grids this small would never reach the compiled kernels.
    compiled = {"_WORTH_COMPILING": 0, "_WORTH_COMPILING_MATRICES": 0}
    with patch.dict(vars(stability), compiled if seed % _COMPILING == _COMPILING - 1 else {}):
        answers = [_answers(run(configs[0]), sketch)]
    answers.append(_answers(run(configs[1]), other))
    for values, first, second in zip(itertools.product(*axes.values()), *answers, strict=True):
        place = dict(zip(axes, values, strict=True))
        state, linear = twin.linearised(**place)
        report.tally["points"] += 1
        if first.status or second.status:
            report.add(
                "flagged",
                f"status {first.status or second.status}",
                configs[not first.status],
                place,
            )
        if first.status:
            continue
        if fault := _against_twin(first, state, linear, report):
            report.add("wrong", fault, configs[0], place)
        elif not second.status and (fault := _differs(first, second, linear)):
            report.add("wrong", f"{rewriting.__name__}: {fault}", configs[1], place)


def error_allowed(root: complex, linear: Linear) -> float:
    """1e-7 of a root, and what rounding among the fastest rates may add."""
    return 1e-7 * abs(root) + 1e-13 * np.abs(linear.matrices).max()


class _Answer(NamedTuple):
    """At one point, in natural units."""

    status: int
    n_unstable: int
    root: complex  # NaN if only the count was asked for
    state: np.ndarray


def _answers(result: xr.Dataset, sketch: Sketch) -> Iterator[_Answer]:
    nothing = np.nan * result.status
    roots = result.get("abscissa", nothing) + 1j * result.get("frequency", nothing)
    states = result.equilibrium.broadcast_like(result.status).transpose(
        *result.status.dims, "state"
    )
    units = [sketch.units.get(name, 1.0) for name in sketch.equations]
    columns = (
        array.values.ravel().tolist()
        for array in (result.status, result.n_unstable, roots / sketch.time_unit)
    )
    return map(_Answer, *columns, states.values.reshape(-1, len(units)) * units)


def _against_twin(answer: _Answer, state: np.ndarray, linear: Linear, report: Report) -> str:
    root, margin = answer.root, error_allowed(answer.root, linear)
    if not np.allclose(answer.state, state, rtol=1e-6, atol=0):
        return f"the equilibrium is {state}, not {answer.state}"
    if linear.roots_within(root, margin) < 1:
        return f"{root} is not a root"
    beyond = linear.count(root.real + max(margin, 1e-4 * abs(root.real)), 0)
    unstable = linear.count(error_allowed(0, linear), answer.n_unstable) if root.real > 0 else 0
    if beyond is None or unstable is None:
        report.tally["no twin"] += 1
    if beyond:
        return f"{beyond} roots are right of {root}"
    if unstable is not None and unstable != answer.n_unstable and not 0 < root.real < margin:
        return f"{unstable} roots are unstable, not {answer.n_unstable}"
    return ""


def _differs(first: _Answer, second: _Answer, linear: Linear) -> str:
    margin = error_allowed(first.root, linear)
    if abs(second.root.real - first.root.real) > margin:
        return f"the rightmost root is {first.root}, not {second.root}, in natural units"
    if second.n_unstable != first.n_unstable and not 0 < abs(first.root.real) < margin:
        return f"{first.n_unstable} roots are unstable, not {second.n_unstable}"
    return ""
