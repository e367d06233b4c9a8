"""A system in a disguise on a grid: its run file, and its results in natural units."""

import itertools
import os
from dataclasses import dataclass, field, replace
from typing import Any
from unittest.mock import patch

import numpy as np
import xarray as xr

from soaking.disguises import Disguise, Known, System
from soaking.report import Report, run

_RATES = ("abscissa", "frequency")
_PLAIN = ("status", "n_unstable", "n_attractors", "undecided_share", "spectral_radius", "error")
_BY_STATE = ("equilibrium", "final", "minimum", "maximum", "drift")
_CODED = ("regime", "evidence", "reason")


@dataclass(frozen=True)
class Trial:
    """One run. `settings` are the task's, and `keys` are further keys of the run file."""

    system: System
    disguise: Disguise
    task: str
    axes: dict[str, Any]
    settings: dict[str, Any]
    keys: dict[str, Any] = field(default_factory=dict)
    is_fused: bool = True

    def config(self) -> dict[str, Any]:
        """Return the mapping of the run file."""
        settings, disguise = dict(self.settings), self.disguise
        if self.task == "simulate":
            settings["t_end"] = self.system.duration * disguise.second
        if self.task == "floquet":
            disguise = replace(disguise, hides_period=False)
        model = disguise.write(self.system)
        return {
            "model": model,
            "axes": self.axes,
            "task": self.task,
            self.task: settings,
        } | self.keys

    def run(self) -> xr.Dataset:
        """Run it, with the fused loop off if that is asked for."""
        with patch.dict(os.environ, {} if self.is_fused else {"DDESWEEP_FUSE": "off"}):
            return run(self.config())

    def answer(self) -> dict[tuple[float, ...], Known]:
        """Run a task that has one answer at each point, and return those by the axes' values."""
        result, second = self.run(), self.disguise.second
        places = list(itertools.product(*(result[name].values.tolist() for name in self.axes)))

        def flat(name: str) -> np.ndarray:
            values = result[name].broadcast_like(result.status).transpose(*self.axes, ...).values
            return values.reshape(len(places), *values.shape[len(self.axes) :])

        columns = {name: flat(name) for name in _PLAIN if name in result}
        columns |= {name: flat(name) * second for name in _RATES if name in result}
        columns |= {name: decode(result[name], flat(name)) for name in _CODED if name in result}
        if "period" in result:
            columns["period"] = flat("period") / second
        states = {
            name: self.disguise.read_states(result.state.values, flat(name), name == "drift")
            for name in _BY_STATE
            if name in result
        }
        return {
            place: {name: column[i] for name, column in columns.items()}
            | {name: {x: column[i] for x, column in each.items()} for name, each in states.items()}
            for i, place in enumerate(places)
        }

    def flag(self, report: Report, point: Known, place: dict[str, float]) -> None:
        """Count a point whose status is not `ok`."""
        reason = f", reason {point['reason']}" if "reason" in point else ""
        report.add("flagged", f"status {int(point['status'])}{reason}", self.config(), place)


def decode(variable: xr.DataArray, codes: np.ndarray) -> np.ndarray:
    """Return the names of a coded variable's values, as its attributes give them."""
    names = dict(
        zip(variable.attrs["flag_values"], variable.attrs["flag_meanings"].split(), strict=True)
    )
    return np.array([names.get(code, "") for code in codes.tolist()], object)
