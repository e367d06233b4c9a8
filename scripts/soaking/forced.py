"""Random systems with a forcing, and two that may have one."""

from typing import Any

import numpy as np
from scipy.special import lambertw

from soaking import parts
from soaking.autonomous import CYCLE, REST
from soaking.disguises import Known, System, span
from soaking.models import Random
from soaking.parts import decades, draw_lag, draw_wave, even, find_critical_gains, pick

_SQUASHES = ("tanh({})", "sin({})", "atan({})", "max(-1, min(1, {}))", "{0}/(1 + abs({0}))")


def draw_doses(random: Random, task: str) -> System:
    """Draw a compartment that gets a dose in each unit of time, however brief, and feeds another."""
    lag, duration = draw_lag(random, parts.POINT_LAGS), int(decades(random, 10, 300)) + 0.6

    def know(width: float, decay: float, tau: float) -> Known:
        final = parts.make_dose(width, "width").filtered(decay, duration)
        return {"regimes": CYCLE, "period": 1, "final": {"x": final}}

    model = {
        "equations": {
            "x": f"{parts.make_dose(0.1, 'width').text()} - decay*x",
            "y": f"decay*({lag.read('x')} - y)",
        },
        "parameters": {"width": 0.1, "decay": 1.0, "tau": decades(random, 0.02, 2)},
        "history": {"x": 0, "y": 0},
        "equilibrium": {"x": 1, "y": 1},
        "period": 1,
    }
    axes = {"width": span(decades(random, 1e-17, 1e-9), 0.3, "log"), "decay": span(0.3, 3, "log")}
    return System(model, axes, know, duration, ("scaled", "scaled", "shifted"))


def draw_two_tones(random: Random, task: str) -> System:
    """Draw a filter under two forcings: close in frequency, far apart, or with no common period."""
    first, second = draw_wave(random, "first"), draw_wave(random, "other")
    count, duration = int(decades(random, 2, 3e4)), decades(random, 20, 200)
    text, frequency, period = pick(
        random,
        (
            (f"1 + 1/{count}", 1 + 1 / count, count),
            (f"1/{count}", 1 / count, count),
            (f"1 + sqrt(2)/{count}", 1 + np.sqrt(2) / count, np.inf),
        ),
    )

    def know(share: float, decay: float) -> Known:
        # A long common period cannot be told from none.
        regimes = CYCLE if period < 10 else CYCLE | {"quasi_periodic"}
        known: Known = {"regimes": regimes, "period": period}
        if decay < 100 * frequency:  # the quadrature resolves the decay
            slower = second.filtered(decay / frequency, duration * frequency) / frequency
            known["final"] = {"x": first.filtered(decay, duration) + share * slower}
        return known

    model = {
        "tables": first.tables | second.tables,
        "equations": {"x": f"{first.text()} + share*{second.text(text)} - decay*x"},
        "parameters": {"share": 1.0, "decay": 1.0},
        "history": {"x": 0},
    }
    axes = {"share": span(0.2, 1.5), "decay": span(1, even(random, 2, 8))}
    return System(model, axes, know, duration, ("scaled", "shifted"), False, is_slow=True)


def draw_seasonal_growth(random: Random, task: str) -> System:
    """Draw a linear equation with periodic coefficients, and perhaps a delay of one period.

    Its exponents are r + W(b·exp(−r)), on every branch of Lambert's W, where r and b are the
    coefficients' means.
    """
    season, gate = draw_wave(random, "season"), draw_wave(random, "gate")
    has_delay = task == "floquet" or random.random() < 0.25
    repeats, duration = int(decades(random, 1, 100)), decades(random, 2.5, 30)
    if random.random() < 0.5:
        gate = parts.make_dose(duty := even(random, 0.2, 0.9), duty)

    def know(r: float, b: float, swing: float) -> Known:
        exponents = r + lambertw(b * np.exp(-r), np.arange(-9, 10) if b else np.zeros(1, int)).real
        known: Known = {"spectral_radius": np.exp(exponents.max()), "period": 1}
        if np.abs(exponents).min() > 0.02:
            known["n_unstable"] = np.sum(exponents > 0)
            known["regimes"] = {"unbounded"} if exponents.max() > 0 else REST
        return known

    echo = f" + b*{gate.text(repeats)}*x(t - second)" * has_delay
    model = {
        "tables": season.tables | (gate.tables if has_delay else {}),
        "equations": {"x": f"(r + swing*({season.text()} - 1))*x{echo}"},
        "parameters": {"r": 0.0, "b": 0.0, "swing": even(random, 0, 2)},
        "equilibrium": {"x": 0},
        "history": {"x": 1},
        "period": 1,
    }
    # A season's rise stays under the 30 decades at which a solution counts as unbounded.
    rise = np.ptp(np.cumsum(season.value(np.arange(1000) / 1000) - 1)) / 1000
    swings = span(1, round(60 / float(rise)))
    other = {"b": span(-even(random, 1, 4), 1.7)} if has_delay else {"swing": swings}
    axes = {"r": span(-even(random, 1, 4), even(random, 1, 4))} | other
    return System(model, axes, know, duration, ("scaled",), task == "floquet", is_slow=True)


def draw_seasonal_population(random: Random, task: str) -> System:
    """Draw logistic growth with seasons, which may be long enough for a crash over many decades.

    The crowding acts soon, so the population follows the seasons with their period.
    """
    season, lag = draw_wave(random), draw_lag(random, parts.POINT_LAGS)
    year, highest = decades(random, 5, 300), season.value(np.linspace(0, 1, 101)).max()
    soon = round(even(random, 0.1, 0.5) / highest, 4)
    model = {
        "tables": season.tables,
        "equations": {"N": f"N*(r + swing*({season.text(f'1/{year}')} - 1) - {lag.read('N')})"},
        "parameters": {"r": 0.3, "swing": 0.3, "tau": float(soon)},
        "equilibrium": {"N": "r"},
        "history": {"N": decades(random, 0.01, 1)},
        "period": year,
        "positive": True,
    }
    axes = {"r": span(decades(random, 0.02, 0.1), 0.4), "swing": span(0.1, even(random, 0.3, 0.8))}
    known = {"regimes": CYCLE, "period": year}
    duration = round(year * decades(random, 2.2, 20), 2)
    return System(model, axes, lambda **_: known, duration, ("scaled",), needs_twin=True)


def draw_onset(random: Random, task: str, is_forced: bool = False) -> System:
    """Draw a saturating loop right beside its Hopf point, perhaps shaken fast on its stable side."""
    lag = draw_lag(random, parts.POINT_LAGS if is_forced else parts.CONSTANT_LAGS)
    leak, side = decades(random, 0.02, 1), -1 if is_forced else pick(random, (-1, 1))
    onset = min(find_critical_gains(lambda z: lag.transform(z) / (z + leak), 30))[0]
    frequency = decades(random, 3, 30)  # far above every resonance
    known: Known = {"regimes": CYCLE, "period": 1 / frequency}
    if not is_forced:
        known = {"regimes": CYCLE if side > 0 else REST, "n_unstable": 1 + side}
    rate = f"-{leak}*x - {onset}*(1 + {side}*gap)*tanh({lag.read('x')})"
    model = {
        "equations": {"x": rate + f" + sin(2*pi*{frequency}*T)" * is_forced},
        "parameters": {"gap": 0.1, "start": 0.1, "tau": 1.0},
        "equilibrium": {"x": 0},
        "history": {"x": "start"},
    } | ({"period": f"1/{frequency}"} if is_forced else {})
    axes = {"gap": span(decades(random, 1e-5, 1e-3), 0.1, "log"), "start": span(0.02, 0.5, "log")}
    return System(model, axes, lambda **_: known, 100, is_cheap=False, is_slow=True)


def draw_tangle(random: Random, task: str, is_forced: bool = False) -> System:
    """Draw a network whose every link has its own kind of delay and of saturation.

    Each state relaxes towards g times a mean of links whose slopes are at most 1. So for g < 1
    and constant delays it is a contraction, with one attractor that follows the forcing.
    """
    size, is_forced = (
        int(random.integers(1, 5)),
        is_forced or (task == "simulate" and random.random() < 0.5),
    )
    is_dynamic = task in ("simulate", "attractors")
    kinds = parts.POINT_LAGS if random.random() < 0.6 else parts.ALL_LAGS
    wave, period = draw_wave(random), decades(random, 0.5, 50)
    equations, history, lags = {}, {}, []
    for i in range(size):
        x, rate, terms = f"x{i}", decades(random, 0.3, 3), []
        sources = [(i - 1) % size, *random.integers(size, size=random.integers(2))]
        for j in sources:
            lags.append(draw_lag(random, kinds))
            link = pick(random, _SQUASHES[: 5 if is_dynamic else 3]).format(lags[-1].read(f"x{j}"))
            terms.append(f"{pick(random, (-1, -1, 1)) * even(random, 0.6, 1)}*{link}")
        drive = f"g*({' + '.join(terms)})/{len(terms)} + {even(random, -0.5, 0.5)} - {x}"
        if is_forced and i == 0:
            drive += f" + 0.3*{wave.text(f'1/{period}')}"
        if random.random() < 0.2:  # critically damped, which keeps the contraction
            equations[f"{x}''"] = f"{rate}^2*({drive}) - 2*{rate}*slope({x}, 0)"
        else:
            equations[x] = f"{rate}*({drive})"
        history[x] = pick(random, (0, even(random, -1, 1), f"cos({decades(random, 0.3, 10)}*T)"))
    first_order = [x for x in equations if "'" not in x]
    is_contraction = all(lag.kind in parts.CONSTANT_LAGS for lag in lags)
    # The kernels of `floquet` take no solution that moves through a switch.
    is_cheap = all(lag.is_cheap for lag in lags) and (task != "floquet" or "cos" in wave.template)
    model: dict[str, Any] = {
        "equations": equations,
        "parameters": {"g": 0.5, "tau": 1.0},
        "equilibrium": dict.fromkeys(history, 0),
        "history": history,
    } | ({"period": period, "tables": wave.tables} if is_forced else {})
    if first_order and random.random() < 0.2:
        x, is_contraction, is_cheap = first_order[0], False, False
        equations[x] += f" + {even(random, -0.4, 0.4)}*slope({x}, {decades(random, 0.3, 2)})"
    elif first_order and is_dynamic and random.random() < 0.3:
        model["initial"] = {first_order[0]: even(random, -1, 1)}

    def know(g: float, tau: float) -> Known:
        if not (is_contraction and g < 0.9):
            return {}
        return {"n_unstable": 0} | (
            {"regimes": CYCLE, "period": period} if is_forced else {"regimes": REST}
        )

    strongest = 1.5 if task in ("attractors", "floquet") else 3
    axes = {
        "g": span(0.3, even(random, 1, strongest)),
        "tau": span(decades(random, 0.05, 0.5), even(random, 1, 5)),
    }
    forms = ("scaled", "shifted") + ("exponential",) * (len(first_order) == size)
    return System(model, axes, know, 60, forms, is_cheap, needs_twin=True)
