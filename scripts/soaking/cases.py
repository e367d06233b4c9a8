"""One random case of any kind, by its seed."""

import zlib
from collections.abc import Callable
from functools import partial

import numpy as np

from ddesweep import InputError
from soaking import autonomous as free
from soaking import charts, forced, lines, searches, terms
from soaking.disguises import System, add_follower
from soaking.faults import check_faults
from soaking.grids import check_grid
from soaking.models import Random
from soaking.periodic import check_floquet
from soaking.relays import check_relays
from soaking.report import WATCHERS, Report
from soaking.simulations import check_simulations
from soaking.spectra import check_stability

_forced_onset = partial(forced.draw_onset, is_forced=True)
_forced_tangle = partial(forced.draw_tangle, is_forced=True)

# The systems that each kind takes in turn.
# fmt: off
_SYSTEMS: dict[str, tuple[Callable[[Random, str], System], ...]] = {
    "stability": (free.draw_cusp, free.draw_loop, forced.draw_tangle, free.draw_loop, forced.draw_onset),
    "crossings": (free.draw_loop, forced.draw_tangle, free.draw_loop),
    "curves": (free.draw_loop, free.draw_cusp, free.draw_loop, free.draw_relaxation),
    "floquet": (
        forced.draw_seasonal_growth, free.draw_rotor, forced.draw_seasonal_population, free.draw_population,
        forced.draw_seasonal_growth, _forced_tangle, free.draw_pair, free.draw_relaxation,
    ),
    "simulate": (
        forced.draw_doses, free.draw_population, free.draw_phases, forced.draw_seasonal_population,
        forced.draw_tangle, forced.draw_two_tones, free.draw_relaxation, free.draw_rotor, forced.draw_tangle,
        forced.draw_seasonal_growth, free.draw_lorenz, free.draw_reserve, forced.draw_onset,
    ),
    "attractors": (
        free.draw_cusp, free.draw_reserve, free.draw_pair, free.draw_lorenz, forced.draw_tangle, free.draw_rotor,
        free.draw_population, forced.draw_onset, free.draw_phases, free.draw_relaxation,
    ),
    "forced": (
        forced.draw_seasonal_growth, forced.draw_two_tones, _forced_onset, forced.draw_seasonal_population,
        _forced_tangle, forced.draw_doses,
    ),
    "branches": (free.draw_rotor, free.draw_loop, free.draw_cusp, free.draw_relaxation, free.draw_population),
}
# fmt: on
_SEARCHES = {
    "crossings": lines.check_crossings,
    "curves": lines.check_curves,
    "branches": lines.check_branches,
}
_TWINS = {
    "roots": check_stability,
    "relays": check_relays,
    "tiles": charts.check_tiles,
    "runs": check_simulations,
    "term_roots": terms.check_term_roots,
    "lines": searches.check_crossings,
    "networks": charts.check_networks,
    "term_runs": terms.check_term_runs,
    "cycles": check_floquet,
    "planes": searches.check_curves,
    "stiff": partial(check_simulations, stiff_share=1.0),
}

DEFAULT_KINDS = (*_SYSTEMS, "twins", "faults")
KINDS = (*DEFAULT_KINDS, *_TWINS)


def run_case(kind: str, seed: int) -> Report:
    """Draw a case and check it. The same kind and seed always give the same case."""
    if kind == "twins":
        seed, turn = divmod(seed, len(_TWINS))
        kind = list(_TWINS)[turn]
    report, random = Report(), np.random.default_rng([seed, zlib.crc32(kind.encode())])
    with np.errstate(all="ignore"):
        if kind in _SYSTEMS:
            _check_system(kind, seed, random, report)
        else:
            _TWINS.get(kind, check_faults)(seed, random, report)
    return report


def _check_system(kind: str, seed: int, random: Random, report: Report) -> None:
    task = "attractors" if kind == "forced" else kind
    system = _SYSTEMS[kind][seed % len(_SYSTEMS[kind])](random, task)
    if "exponential" in system.forms and random.random() < 0.2:  # its states are bounded
        system = add_follower(system, random)
    configs: list[dict] = []
    WATCHERS.append(configs.append)
    try:
        _SEARCHES.get(task, check_grid)(system, task, random, report)
    except InputError as error:  # a refusal is no silent error
        report.tally["refused"] += 1
        report.add("flagged", f"refused: {' '.join(str(error).split())}", configs[-1], {})
    finally:
        WATCHERS.pop()
