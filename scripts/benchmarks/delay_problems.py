"""The test problems of Enright and Hayashi (A to H) and of Paul (numbered): the error against the tolerance."""

import math
from typing import NamedTuple

import numpy as np

import ddesweep
from benchmarks.measuring import report

_TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10)


class Problem(NamedTuple):
    """Each begins at t = 0. One that was posed from a later time has that as T's offset."""

    equations: dict[str, str]
    history: dict[str, str | float]
    t_end: float
    answer: list[float] | None = None  # for None, a run at rtol 1e-13 stands in
    more: dict | None = None

    def final(self, rtol: float) -> tuple[np.ndarray, int]:
        """The states at the end, and the steps. They are not held to the 200 that a verdict needs."""
        model = {"equations": self.equations, "history": self.history, **(self.more or {})}
        settings = {
            "t_end": self.t_end,
            "rtol": rtol,
            "lyapunov": 0,
            "check": False,
            "samples": 1,
            "max_step": self.t_end,
        }
        result = ddesweep.run(
            {"model": model, "task": "simulate", "simulate": settings, "progress": False}
        )
        return result.final.values, int(result.steps)


def _blood(history: dict, t_end: float, **parameters: float) -> Problem:
    equations = {
        "u": "s*v(t - T) - g*u - Q",
        "v": "a/(1 + 0.0382*u^6.96) - k*v",
        "w": "1 - Q*exp(g*w)/(s*v(t - T - w))",
    }
    return Problem(equations, history, t_end, more={"parameters": parameters})


def _vanishing_in_time(gain: float) -> Problem:
    return Problem(
        {"u": "exp(-u) + L*(sin(u'(t - t + a)) - sin(1/(3 + a)))"},
        {"u": "log(3 + t)"},
        10,
        [math.log(13)],
        {"definitions": {"a": "t*(1 - cos(2*pi*t))/2"}, "parameters": {"L": gain}},
    )


def _vanishing_with_state(gain: float) -> Problem:
    rate = "cos(t)*(1 + u(t - d)) + L*u*u'(t - d) + (1 - L)*sin(t)*cos(t*sin(t)^2) - sin(t + t*sin(t)^2)"
    more = {"definitions": {"d": "t*(1 - u^2)"}, "parameters": {"L": gain}}
    return Problem({"u": rate}, {"u": "t"}, math.pi, [0.0], more)


def _f2_answer(end: float = 0.499) -> float:
    """On each stretch the slope is the history's, at a time that has been doubled back once more."""
    value, start, scale = math.exp(-1 / 16), 0.25, 2
    while start < end:
        stop = min((start + 0.5) / 2, end)
        first, last = (math.exp(-((0.5 - scale * (0.5 - time)) ** 2)) for time in (start, stop))
        value, start, scale = value + (last - first) / scale, stop, 2 * scale
    return value


def _waves(time: float, sign: int, slope: bool = False) -> float:
    """(sin 3t ± sin t)/2."""
    if slope:
        return (3 * math.cos(3 * time) + sign * math.cos(time)) / 2
    return (math.sin(3 * time) + sign * math.sin(time)) / 2


_LATE = {"definitions": {"T": "t + 0.1"}}
PROBLEMS = {
    "A1": Problem({"u": "0.2*u(t - 14)/(1 + u(t - 14)^10) - 0.1*u"}, {"u": 0.5}, 500),
    "A2": Problem(
        {
            "u": "1.1/(1 + sqrt(10)*u(t - 20)^1.25) - 10*u/(1 + 40*v)",
            "v": "100*u/(1 + 40*v) - 2.43*v",
        },
        {"u": 1.05767027 / 3, "v": 1.030713491 / 3},
        100,
    ),
    "B1": Problem(
        {"u": "1 - u(t - T + exp(1 - 1/T))"}, {"u": "log(T)"}, 9.9, [math.log(10)], _LATE
    ),
    "B2": Problem({"u": "-1 - u + 2*(u(t - t/2) < 0)"}, {"u": 1}, 2 * math.log(66), [1 / 66 - 1]),
    "C1": Problem({"u": "-2*u(t - 1 - abs(u))*(1 - u^2)"}, {"u": 0.5}, 30),
    "C2": Problem(
        {"u": "-2*u(t - v)", "v": "(abs(u(t - v)) - abs(u))/(1 + abs(u(t - v)))"},
        {"u": 1, "v": 0.5},
        40,
    ),
    "C3": _blood(
        {"u": 3.325, "v": "where(t < -T, 9.5, 10)", "w": 120},
        300,
        s=0.0031,
        T=6,
        g=0.001,
        Q=0.0275,
        k=2.8,
        a=6570,
    ),
    "C4": _blood(
        {"u": 3.5, "v": 10, "w": 50}, 100, s=0.00372, T=3, g=0.01, Q=0.00178, k=6.65, a=15600
    ),
    "D1": Problem(
        {"u": "v", "v": "-v(t - T + exp(1 - v))*v^2*exp(1 - v)"},
        {"u": "log(T)", "v": "1/T"},
        4.9,
        [math.log(5), 0.2],
        _LATE,
    ),
    "D2": Problem(
        {
            "u": "-0.02*u*v + 0.005*w",
            "v": "-0.02*u*v + 0.06*u(t - z)*v(t - z)",
            "w": "0.02*u*v - 0.005*w",
            "z": "1 + (0.03 - u*v - w)/(u(t - z)*v(t - z) + w(t - z))*exp(0.01*z)",
        },
        {"u": 5, "v": 0.1, "w": 0, "z": 0},
        40,
    ),
    "E1": Problem(
        {"u": "(pi/sqrt(3) + 0.05)*u*(1 - u(t - 1) - (sqrt(3)/(2*pi) - 0.04)*u'(t - 1))"},
        {"u": "2 + t"},
        40,
        [0.80441383620],
    ),
    "E2": Problem(
        {
            "u": "u*(1 - u(t - 0.42) - 2.9*u'(t - 0.42)) - v*u^2/(u^2 + 1)",
            "v": "v*(u^2/(u^2 + 1) - 0.1)",
        },
        {"u": "0.33 - t/10", "v": "2.22 + t/10"},
        2,
    ),
    "F1": Problem(
        {"u": "2*cos(2*t)*u(t - t/2)^(2*cos(t)) + log(u'(t - t/2)) - log(2*cos(t)) - sin(t)"},
        {"u": "1 + 2*t"},
        1,
        [math.exp(math.sin(2))],
    ),
    "F2": Problem({"u": "u'(t - 0.25 + t)"}, {"u": "exp(-(t + 0.25)^2)"}, 0.249, [_f2_answer()]),
    **{f"F{number}": _vanishing_in_time(0.2 * (number - 2)) for number in (3, 4, 5)},
    "G1": Problem({"u": "-u'(t - u^2/4)"}, {"u": "1 - t"}, 1, [2.0]),
    "G2": Problem({"u": "-u'(t - t - 2 + u)"}, {"u": "1 - t"}, 1, [2.0]),
    "H1": Problem(
        {"u": "-4*t*u^2/(4 + log(cos(2*t))^2) + tan(2*t) + atan(u'(t - t/(1 + u^2)))/2"},
        {"u": 0},
        0.225 * math.pi,
        [-math.log(math.cos(0.45 * math.pi)) / 2],
    ),
    **{f"H{number}": _vanishing_with_state(0.2 * number - 0.3) for number in (2, 3, 4)},
    "1.1.1": Problem({"u": "u(t - 1)"}, {"u": 1}, 10, [14640251 / 44800]),
    "1.1.2": Problem({"u": "-u(t - pi/2)"}, {"u": "sin(t)"}, 10, [math.sin(10)]),
    "1.1.3": Problem({"u": "-3*u(t - 1)*(1 + u)"}, {"u": "t"}, 20, [4.671437497493366]),
    "1.1.4": Problem({"u": "(1.4 - u(t - 1))*u"}, {"u": 0.01}, 10, [1.367208017754907]),
    "1.1.5": Problem(
        {"u": "u + u(t - pi) + 3*cos(t) + 5*sin(t)"},
        {"u": "3*sin(t) - 5*cos(t)"},
        10,
        [3 * math.sin(10) - 5 * math.cos(10)],
    ),
    "1.1.6": Problem(
        {"u": "-u(t - 1) + u(t - 2) - u(t - 3)*u(t - 4)"},
        {"u": 1},
        5,
        [np.polyval([-1 / 120, 1 / 6, -5 / 3, 109 / 12, -24, 2689 / 120], 5)],
        {"initial": {"u": 0}},
    ),
    "1.1.7": Problem({"u": "2*u(t - 2)/(1 + u(t - 2)^7) - u"}, {"u": 0.5}, 20, [1.202617750066138]),
    "1.1.8": Problem(
        {"u": "u(t - 2)*(2.5 - 1.5*(u(t - 2)/1000)^2.5) - u"}, {"u": 999}, 20, [820.185301965284]
    ),
    "1.1.9": Problem(
        {"u": "5*u + u(t - 1)"}, {"u": 5}, 2, [6 * (math.exp(5) + 0.8) * math.exp(5) + 0.2]
    ),
    **{
        name: Problem(
            {"u": f"{sign}*u*u(t - pi)"},
            {"u": "where(t < -pi/2, 0, -2)"},
            6,
            [-math.exp(-sign * 1.5 * math.pi + (math.exp(sign * (3 * math.pi - 12)) - 1) / 2)],
            {"initial": {"u": -1}},
        )
        for name, sign in (("1.1.10", 1), ("1.1.11", -1))
    },
    "1.1.12": Problem({"u": "u + u(t - 1)"}, {"u": "t >= -1/3"}, 8 / 3),
    "1.1.13": Problem({"u": "3.5*u*(1 - u(t - 0.74)/19)"}, {"u": 19.001}, 40, [24.7645486398692]),
    "1.2.3": Problem({"u": "u(t - 1 + t)"}, {"u": 1}, 1, [2.271492555500812]),
    "1.3.10": Problem(
        {"u": "u(t - t - 2 + u)"},
        {"u": 0.5},
        3.5,
        [4 - 2 * math.log(2 * math.log(2) - 0.5)],
        {"initial": {"u": 1}},
    ),
    "1.4.9": Problem(
        {"u''": "5*u(t - pi) - 4*v", "v''": "5*v(t - pi) - 4*u"},
        {"u": "sin(t)*cos(2*t)", "v": "cos(t)*sin(2*t)"},
        5,
        [_waves(5, -1), _waves(5, -1, slope=True), _waves(5, 1), _waves(5, 1, slope=True)],
    ),
    "1.4.12": Problem(
        {"u''": "2*u(t - pi/2) + exp(sin(t))*(cos(t)^2 - sin(t)) - 2*exp(-cos(t))"},
        {"u": "exp(sin(t))"},
        5,
        [math.exp(math.sin(5)), math.cos(5) * math.exp(math.sin(5))],
    ),
    "2.1.4": Problem(
        {"u": "u + u'(t - 1)"}, {"u": 1}, 4, [np.polyval([1, 3, 4, 13 / 6, 0], math.e)]
    ),
}


def errors() -> None:
    """The largest relative error at the end, over `rtol`. For an answer of zero it is absolute."""
    for name, problem in PROBLEMS.items():
        answer = np.array(problem.answer or problem.final(1e-13)[0])
        cells = []
        for rtol in _TOLERANCES:
            found, steps = problem.final(rtol)
            error = np.max(np.abs(found - answer) / np.where(answer == 0, 1, np.abs(answer)))
            cells.append(f"{error / rtol:.2g} ({steps})")
        report(name + " *" * (problem.answer is None), " | ".join(cells))
