"""Random models, and other ways of writing them that must not change their answers.

Every number is a parameter, so models of one shape share their compiled kernels.
"""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

Random = np.random.Generator

DELAYS = ("tau1", "tau2")
_CASES_OF_ONE_SHAPE = 40
_READ = re.compile(r"\{(\w+)(?:@(\w+))?\}")


@dataclass(frozen=True)
class Sketch:
    """A model in natural units. In its equations {x} is a state now, and {x@tau} a delay ago.

    `gain` scales the feedback, and the guess is exact or close at every gain.
    """

    equations: dict[str, str]
    parameters: dict[str, float]
    equilibrium: dict[str, Any]
    history: dict[str, Any]
    rates: np.ndarray
    positive: bool = False
    units: dict[str, float] = field(default_factory=dict)  # of states, and of "time"
    split: bool = False  # each delayed value is the mean of two, at delays that are equal

    def model(self) -> dict[str, Any]:
        """The mapping of a model file. Delays are given in natural units too."""

        def read(match: re.Match) -> str:
            state, delay = match.groups()
            if delay is None:
                return f"({state}*u_{state})"
            whole = f"{state}(t - {delay}/u_time)"
            parts = f"{state}(t - 0.5*{delay}/u_time - 0.5*{delay}/u_time)"
            return f"({f'0.5*({whole} + {parts})' if self.split else whole}*u_{state})"

        def values(given: dict[str, Any]) -> dict[str, str]:
            return {state: f"({given[state]})/u_{state}" for state in self.equations}

        units = {f"u_{name}": self.units.get(name, 1.0) for name in ("time", *self.equations)}
        numbers = {"gain": 1.0, "tau1": 1.0, "tau2": 1.0} | self.parameters | units
        return {
            "equations": {
                state: f"u_time*({_READ.sub(read, text)})/u_{state}"
                for state, text in self.equations.items()
            },
            "parameters": {name: float(value) for name, value in numbers.items()},
            "equilibrium": values(self.equilibrium),
            "history": values(self.history),
            "positive": self.positive,
        }

    @property
    def time_unit(self) -> float:
        """Roots and exponents come out multiplied by this, and times divided by it."""
        return self.units.get("time", 1.0)


def log_uniform(random: Random, low: float, high: float, size: int | None = None) -> Any:
    """Evenly spread over the decades."""
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def _numbered(stem: str, values: Any) -> dict[str, float]:
    return {f"{stem}{i}": value for i, value in enumerate(values)}


def _gene_loop(shape: Random, random: Random, rates: np.ndarray) -> Sketch:
    """Repression round a chain, from a start with nothing in it."""
    size = shape.integers(1, 9)
    states = [f"x{i}" for i in range(size)]
    equations = {"x0": f"r0*((1 + gain)/(1 + gain*{{x{size - 1}@tau1}}^hill) - {{x0}})"}
    for i in range(1, size):
        source = f"{{x{i - 1}@tau2}}" if i == 1 else f"{{x{i - 1}}}"
        equations[f"x{i}"] = (
            f"r{i}*({f'2*{source}^2/(1 + {source}^2)' if i == 3 else source} - {{x{i}}})"
        )
    parameters = _numbered("r", rates[:size]) | {"hill": random.uniform(1.5, 6)}
    guess, history = dict.fromkeys(states, 1), dict.fromkeys(states, 0)
    return Sketch(equations, parameters, guess, history, rates[:size], positive=True)


def _network(shape: Random, random: Random, rates: np.ndarray) -> Sketch:
    """Neurons with sparse links, some of them delayed."""
    size = shape.integers(2, 8)
    links = shape.random((3, size, size)) < 1.1 / size
    links[1, 0, -1] = True
    links[0, np.arange(1, size), np.arange(size - 1)] = True
    parameters, equations = _numbered("r", rates[:size]), {}
    for i in range(size):
        terms = []
        for k, j in np.argwhere(links[:, i]):
            parameters[f"w{k}{i}{j}"] = random.normal(0, 0.9)
            terms.append(f"w{k}{i}{j}*tanh({{x{j}{f'@tau{k}' if k else ''}}})")
        equations[f"x{i}"] = f"r{i}*(gain*({' + '.join(terms)}) - {{x{i}}})"
    parameters["start"] = random.uniform(0.1, 2)
    history = dict.fromkeys(equations, 0) | {"x0": "start"}
    return Sketch(equations, parameters, dict.fromkeys(equations, 0), history, rates[:size])


def _ring(shape: Random, random: Random, rates: np.ndarray) -> Sketch:
    """Equal cells with equal links both ways, so that most roots are double."""
    size, equations = shape.integers(3, 7), {}
    for i in range(size):
        links = " + ".join(f"tanh({{x{(i + side) % size}@tau1}})" for side in (-1, 1))
        equations[f"x{i}"] = f"r0*(gain*(link*({links}) + own*tanh({{x{i}@tau2}})) - {{x{i}}})"
    parameters = {"r0": rates[0], "link": random.normal(0, 0.6), "own": random.normal(0, 0.5)}
    history = dict.fromkeys(equations, 0) | {"x0": 0.5, "x1": 0.2}
    return Sketch(equations, parameters, dict.fromkeys(equations, 0), history, rates[:1])


def _exchange(shape: Random, random: Random, rates: np.ndarray) -> Sketch:
    """Reversible binding beside a delayed loop. In the closed kind, the total is conserved."""
    inflow = "r1*(1 + gain)/(1 + gain*{c@tau1}^hill)" if shape.random() < 0.5 else None
    back = "r1*{c}*(1 + gain)/(1 + gain*{c@tau1}^hill)"
    equations = {
        "a": f"{inflow or back} - r0*({{a}} - {{b}}) - r1*{{a}}",
        "b": "r0*({a} - {b}) - r2*({b} - {c})",
        "c": "r2*({b} - {c})" + ("" if inflow else f" + r1*{{a}} - {back}"),
    }
    parameters = _numbered("r", rates[:3]) | {"hill": random.uniform(2, 8)}
    return Sketch(
        equations, parameters, dict.fromkeys("abc", 1), {"a": 3, "b": 0, "c": 0}, rates[:3], True
    )


def _machine(shape: Random, random: Random, rates: np.ndarray) -> Sketch:
    """A lightly damped tool that meets its own cut, seen through a sensor."""
    equations = {
        "x": "r0*{v}",
        "v": "r0*(-{x} - damping*{v} + 0.3*gain*tanh({s@tau1} - {s}))",
        "s": "r1*({x} - {s})",
    }
    parameters = _numbered("r", rates[:2]) | {"damping": log_uniform(random, 0.01, 1)}
    history = {"x": 0.3, "v": 0, "s": 0}
    return Sketch(equations, parameters, dict.fromkeys(equations, 0), history, rates[:2])


def _epidemic(shape: Random, random: Random, rates: np.ndarray) -> Sketch:
    """Births and deaths, an incubation delay, and a guess that only Newton's method makes exact."""
    equations = {
        "S": "r0*(1 - {S}) - r1*(1 + 3*gain)*{S}*{I}",
        "E": "r1*(1 + 3*gain)*{S@tau1}*{I@tau1} - r2*{E}",
        "I": "r2*{E} - r1*{I}",
    }
    guess = {"S": 0.3, "E": "0.7*r0/r2", "I": "0.7*r0/r1"}
    history = {"S": 1, "E": 0, "I": "1e-3*r0/r1"}
    return Sketch(equations, _numbered("r", rates[:3]), guess, history, rates[:3], positive=True)


FAMILIES = (_gene_loop, _network, _ring, _exchange, _gene_loop, _machine, _network, _epidemic)


def random_model(seed: int, random: Random, decades: float = 8) -> Sketch:
    """Its rates span up to `decades` within 1e-4 to 1e4, and its states' units up to 24."""
    turn, family = divmod(seed, len(FAMILIES))
    shape = np.random.default_rng([family, turn * len(FAMILIES) // _CASES_OF_ONE_SHAPE])
    rates = 10 ** (random.uniform(-4, 4 - decades) + random.uniform(0, decades, 8))
    return in_other_units(FAMILIES[family](shape, random, rates), random)


def in_other_units(sketch: Sketch, random: Random) -> Sketch:
    """For each state and for time."""
    units = {state: log_uniform(random, 1e-12, 1e12) for state in sketch.equations}
    return replace(sketch, units=units | {"time": log_uniform(random, 1e-9, 1e9)})


def reordered(sketch: Sketch, random: Random) -> Sketch:
    """With the states in reverse."""
    return replace(sketch, equations=dict(reversed(sketch.equations.items())))


def with_split_delays(sketch: Sketch, random: Random) -> Sketch:
    """With each delay written in two ways."""
    return replace(sketch, split=True)


def with_bystander(sketch: Sketch, random: Random) -> Sketch:
    """With one more state, which is uncoupled and decays faster than all others."""
    return _with_state(
        sketch,
        sketch.equations,
        "-extra*{z}",
        0,
        sketch.rates.max() * log_uniform(random, 1e2, 1e5),
    )


def with_fast_filter(sketch: Sketch, random: Random) -> Sketch:
    """With a step in the first delayed link that is 1e10 times as fast as any other."""
    state = next(
        m[1] for text in sketch.equations.values() for m in _READ.finditer(text) if m[2] == "tau1"
    )
    equations = {
        name: text.replace(f"{{{state}@tau1}}", "{z@tau1}")
        for name, text in sketch.equations.items()
    }
    return _with_state(
        sketch,
        equations,
        f"extra*({{{state}}} - {{z}})",
        sketch.equilibrium[state],
        1e10 * sketch.rates.max(),
    )


def _with_state(
    sketch: Sketch, equations: dict[str, str], equation: str, value: Any, rate: float
) -> Sketch:
    return replace(
        sketch,
        equations=equations | {"z": equation},
        parameters=sketch.parameters | {"extra": rate},
        equilibrium=sketch.equilibrium | {"z": value},
        history=sketch.history | {"z": value},
    )
