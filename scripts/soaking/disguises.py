"""A system in natural units, and the ways to write it that must not change its answers."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from soaking.models import Random
from soaking.parts import decades, pick

# The answers at one point in natural units, under the names of the product's variables. What is
# not known is left out. `regimes` is the set of the names that are right.
Known = dict[str, Any]

_SLOPE = re.compile(r"slope\(([^,]+), ([^()]+)\)")
_STEM = re.compile(r"\w+")


@dataclass(frozen=True)
class System:
    """A model whose states and rates are of order 1, with what is known of it.

    Attributes:
        model: The sections of a model file. `slope(x, lag)` in an equation is x′ that long ago.
        axes: Two parameters with their ranges. Searches go along the first.
        know: Gives the known answers from the parameters at a point.
        duration: How long `simulate` runs.
        forms: The changes of variable that suit the states.
        is_cheap: It has only constant point delays, so that a large grid takes seconds.
        is_slow: It has transients or beats that outlast `duration`, so a window may mislead.
        needs_twin: Little is known, so it is always compared with its plain form too.
        landmarks: Values of the first axis at which something narrow happens.
        settings: Further settings, by task.
    """

    model: dict[str, Any]
    axes: dict[str, dict[str, Any]]
    know: Callable[..., Known]
    duration: float = 300.0
    forms: tuple[str, ...] = ("scaled", "shifted", "shifted", "exponential")
    is_cheap: bool = True
    is_slow: bool = False
    needs_twin: bool = False
    landmarks: tuple[float, ...] = ()
    settings: dict[str, dict[str, Any]] = field(default_factory=dict)

    def known_at(self, point: dict[str, float]) -> Known:
        """Return what is known where the parameters in `point` replace the defaults."""
        return self.know(**self.model["parameters"] | point)


def span(start: float, stop: float, scale: str = "linear") -> dict[str, Any]:
    """Return an axis of a run file, without its length."""
    return {"start": start, "stop": stop, "scale": scale}


def add_follower(system: System, random: Random) -> System:
    """Couple a fast state that follows the first one from a zero start, and acts on nothing."""
    first = next(iter(system.model["equations"])).replace("[i]", "[0]").rstrip("'")
    rate = f"{decades(random, 12, 30)}*({first} - follower)"
    added = {"equations": rate, "history": 0, "equilibrium": 0}
    if not system.model.get("equilibrium"):
        del added["equilibrium"]
    else:
        added["equilibrium"] = next(iter(system.model["equilibrium"].values()))
    sections = {key: system.model[key] | {"follower": text} for key, text in added.items()}
    return replace(system, model=system.model | sections)


@dataclass(frozen=True)
class Disguise:
    """A change of variables. The default changes nothing.

    The state x is written as x_ = unit·(x + offset), or as the population unit·exp(x).
    """

    second: float = 1.0
    units: dict[str, float] = field(default_factory=dict)
    offsets: dict[str, float] = field(default_factory=dict)
    is_exponential: bool = False
    positive: bool | None = None  # None keeps the system's own
    is_reversed: bool = False
    hides_period: bool = False

    def write(self, system: System) -> dict[str, Any]:
        """Return the mapping of a model file, in which the natural states are definitions."""
        model, equations, definitions = dict(system.model), {}, {}
        for key, text in model["equations"].items():
            state, order = key.rstrip("'"), max(1, key.count("'"))
            written, (unit, offset) = _written(state), self._unit_and_offset(state)
            if self.is_exponential:
                definitions[state], factor = f"log({written}/{unit})", written
            else:
                definitions[state], factor = (
                    f"{written}/{unit}" + f" - {offset}" * bool(offset),
                    unit,
                )
            equations[_written(key)] = f"{factor}*({_SLOPE.sub(self._slope, text)})/second^{order}"
        model["equations"] = dict(reversed(equations.items())) if self.is_reversed else equations
        model["definitions"] = definitions | model.get("definitions", {})
        model["parameters"] = model["parameters"] | {"second": self.second}
        for key in ("equilibrium", "history", "initial"):
            model[key] = {_written(x): self._value(x, v) for x, v in model.get(key, {}).items()}
        for key in ("equations", "definitions", "history"):
            model[key] = {x: re.sub(r"\bT\b", "(t/second)", v) for x, v in model[key].items()}
        if "period" in model:
            model["period"] = None if self.hides_period else f"second*{model['period']}"
        if self.positive is not None:
            model["positive"] = self.positive
        return {key: value for key, value in model.items() if value}

    def read_states(self, names: Any, values: np.ndarray, is_rate: bool = False) -> dict[str, Any]:
        """Return the system's own states in natural units, from `values` [..., names]."""
        states = {}
        for name, column in zip(map(str, names), np.moveaxis(values, -1, 0), strict=True):
            if re.fullmatch(r"[a-zA-Z0-9]+_(\[\d+\])?", name):
                state = name.replace("_", "")
                unit, offset = self._unit_and_offset(state)
                if is_rate:
                    states[state] = column / unit * self.second
                else:
                    scaled = column / unit
                    states[state] = np.log(scaled) if self.is_exponential else scaled - offset
        return states

    @property
    def largest_offset(self) -> float:
        """How far the written states are from zero, in natural units."""
        return max(map(abs, self.offsets.values()), default=0.0)

    def _unit_and_offset(self, state: str) -> tuple[float, float]:
        return self.units.get(_stem(state), 1.0), self.offsets.get(_stem(state), 0.0)

    def _value(self, state: str, text: Any) -> str:
        unit, offset = self._unit_and_offset(state)
        return f"{unit}*exp({text})" if self.is_exponential else f"{unit}*({text} + {offset})"

    def _slope(self, match: re.Match) -> str:
        state, lag = match.groups()
        when, written = "" if lag == "0" else f"(t - second*{lag})", _written(state)
        size = f"{written}{when}" if self.is_exponential else self._unit_and_offset(state)[0]
        return f"(second*{written}'{when}/{size})"


def draw_disguise(system: System, task: str, random: Random) -> Disguise:
    """Draw units for time and for each state, and one of the system's forms."""
    # Collocation must reach 3e-7 of a cycle's swing. With too few digits left, every point is
    # tried on ever finer meshes before it is flagged, which takes minutes.
    furthest = 1e3 if task in ("floquet", "branches") else 1e6
    stems, form = [_stem(key) for key in system.model["equations"]], pick(random, system.forms)
    has_units, offset = (
        random.random() < 0.6,
        pick(random, (1, 1, -1)) * decades(random, 3, furthest),
    )
    is_population = form == "exponential" or system.model.get("positive", False)
    return Disguise(
        second=decades(random, 1e-6, 1e6) if random.random() < 0.5 else 1.0,
        units={stem: decades(random, 1e-9, 1e9) for stem in stems if has_units},
        offsets={
            x: offset
            for x in stems
            if form == "shifted" and (x == stems[0] or random.random() < 0.5)
        },
        is_exponential=form == "exponential",
        positive=bool(is_population and random.random() < 0.4),
        is_reversed=bool(random.random() < 0.3),
        hides_period=bool(random.random() < 0.5),
    )


def _stem(state: str) -> str:
    return _STEM.findall(state)[0]


def _written(state: str) -> str:
    return _STEM.sub(r"\g<0>_", state, count=1)
