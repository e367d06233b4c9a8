"""Random systems without forcing, whose equilibria, cycles or long-run behaviour are known.

Each function draws one for the task that is named, since tasks differ in what they accept.
"""

from functools import cache
from typing import Any

import numpy as np

from soaking import parts
from soaking.disguises import Known, System, span
from soaking.models import Random
from soaking.parts import decades, draw_lag, even, find_critical_gains, pick

REST, CYCLE = {"equilibrium"}, {"periodic"}


def draw_loop(random: Random, task: str) -> System:
    """Draw a ring of cells with delayed feedback, whose gain may have a narrow peak in `p`.

    The ring's matrix is circulant, so each Fourier mode has a scalar characteristic equation.
    """
    is_local = task != "branches"  # only the linearisation matters
    size = pick(random, (1, 1, 1, 3, 4, 7)) if is_local else 1
    lag = draw_lag(random, parts.ALL_LAGS + ("moving peak",) * 2 * (is_local and size == 1))
    row = np.round(random.normal(size=size), 2) if size > 1 else np.ones(1)
    if random.random() < 0.5:  # links both ways make the roots double
        row = row + np.roll(row[::-1], 1)
    row /= np.abs(row).sum()
    leak, echo = decades(random, 0.05, 1), pick(random, (0, 0, 0, even(random, -0.5, 0.5)))
    echo *= lag.is_cheap
    centre, width = even(random, 0.1, 0.9), decades(random, 1e-3, 3e-2)
    peak, shape, tables = parts.draw_peak(random, "p", centre, width)
    base, slope, height = even(random, 0.3, 1), even(random, 0, 2), even(random, 1.5, 3)
    squash = pick(random, ("tanh({})", "atan({})", "(1 - exp(-{}))")[: 2 + is_local])
    modes = np.fft.fft(row)

    def response(root: Any, tau: float, mode: Any) -> Any:
        return mode * lag.transform(root * tau) / (root * (1 + echo * np.exp(-root)) + leak)

    @cache
    def critical(tau: float) -> list[tuple[float, int]]:
        top = (base + slope + height) / (1 - abs(echo))
        return [
            x for m in modes for x in find_critical_gains(lambda z, m=m: response(z, tau, m), top)
        ]

    def know(p: float, tau: float) -> Known:
        gain = base + slope * p + height * shape(p)
        return {
            "equilibrium": {f"x[{i}]": 0 for i in range(size)},
            "n_unstable": sum(way for value, way in critical(tau) if value < gain),
            "characteristic": lambda root: (
                (1 + gain * response(root, tau, modes)) * (root * (1 + echo * np.exp(-root)) + leak)
            ),
        }

    rate = f"-{leak}*x[i] - gain*sum(j, W[i, j]*{squash.format('late[j]')})"
    model = {
        "indices": {"i": size, "j": size},
        "arrays": {"W": [np.roll(row, i).tolist() for i in range(size)]},
        "tables": tables,
        "definitions": {
            "gain": f"{base} + {slope}*p + {height}*{peak}",
            "late[i]": lag.read("x[i]"),
        },
        "equations": {"x[i]": rate + f" - {echo}*slope(x[i], 1)" * bool(echo)},
        "parameters": {"p": 0.0, "tau": even(random, 0.7, 1.2)},
        # One cell has one equilibrium, so a rough guess must do.
        "equilibrium": {"x[i]": even(random, -1, 1) if size == 1 else 0},
        "history": {"x[i]": 0.1},
    }
    axes = {"p": span(0, 1), "tau": span(0.3, even(random, 1.5, 3) if is_local else 1.2)}
    return System(model, axes, know, is_cheap=lag.is_cheap and not echo, landmarks=(centre,))


def draw_cusp(random: Random, task: str) -> System:
    """Draw x′ = a + b·(past of x) − x³, which has two folds and is bistable between them."""
    lag, tau = draw_lag(random), decades(random, 0.02, 0.4)
    home_a, home_b = even(random, 0.1, 0.6), even(random, -1, -0.2)

    def know(a: float, b: float, tau: float) -> Known:
        roots = np.roots([1, 0, -b, -a])
        roots, fold = np.sort(roots[abs(roots.imag) < 1e-9].real), 2 * (max(b, 0) / 3) ** 1.5
        known: Known = {"regimes": REST, "specials": {"fold": [-fold, fold] * (b > 0), "hopf": []}}
        if abs(abs(a) - fold) > 0.2 * fold + 0.02:
            known["n_attractors"] = (len(roots) + 1) // 2
        # The straight route from the defaults stays on the upper sheet unless it passes below the cusp.
        passing = home_b + (b - home_b) * home_a / (home_a - a) if a < 0 else 1
        if abs(passing) > 0.02 and (passing < 0 or roots[-1] > 0):
            known |= {"equilibrium": {"x": roots[0 if passing < 0 else -1]}, "n_unstable": 0}
        return known

    model = {
        "equations": {"x": f"a + b*{lag.read('x')} - x^3"},
        "parameters": {"a": home_a, "b": home_b, "tau": tau},
        "equilibrium": {"x": home_a},
        "history": {"x": pick(random, (0, even(random, -1, 1)))},
    }
    reach = even(random, 0.2, 0.6) if task == "attractors" else even(random, 1.2, 1.5)
    axes = {"a": span(-reach, 1.07 * reach), "b": span(even(random, -1, 0.3), even(random, 1, 2))}
    settings = {"attractors": {"histories": int(random.integers(8, 16))}}
    return System(model, axes, know, 60, is_cheap=lag.is_cheap, is_slow=True, settings=settings)


def draw_rotor(random: Random, task: str) -> System:
    """Draw a Stuart–Landau oscillator with a fold of cycles and a transverse pair of states.

    Its cycles are circles whose squared radius R solves l + bR − R² = 0. The transverse pair is
    unstable in a window of R, which has a torus point at each end.
    """
    lag, tau = draw_lag(random), decades(random, 0.01, 0.12)
    speed, shear, turn = even(random, 0.7, 3), even(random, 0, 0.5), even(random, 0.1, 0.3)
    centre, width, damping = (
        even(random, 0.2, 0.6),
        decades(random, 5e-3, 0.1),
        decades(random, 0.02, 0.3),
    )
    bend = even(random, -0.3, 1)

    def describe_cycle(R: float) -> Known:
        return {
            "period": 2 * np.pi / (speed + shear * R),
            "minimum": {"x": -np.sqrt(R), "u": 0},
            "maximum": {"x": np.sqrt(R), "u": 0},
        }

    def know(l: float, b: float, tau: float) -> Known:  # noqa: E741
        tori = [R * (R - b) for R in (centre - width, centre + width)]
        known: Known = {
            "equilibrium": dict.fromkeys("xyuv", 0),
            "n_unstable": 2 * (l > 0),
            "specials": {"hopf": [0], "cycle_fold": [-b * b / 4] * (b > 0), "torus": tori},
            "cycle_of_size": lambda x: (x * x * (x * x - b), describe_cycle(x * x)["period"]),
        }
        R = (b + np.sqrt(b * b + 4 * l)) / 2
        if not R > 0:
            return known | {"regimes": REST, "has_cycle": False}
        root = np.array([0, -1, -4 + 4j, -8 + 8j])
        for _ in range(30):  # Newton's method for the radial exponent
            value, beside = (
                z - 2 * R * (b - R - R * lag.transform(z * tau)) for z in (root, root + 1e-7)
            )
            root = root - 1e-7 * value / (beside - value)
        across = damping * (2 / (1 + ((R - centre) / width) ** 2) - 1)
        cycle = describe_cycle(R)
        radius = np.exp(cycle["period"] * root.real[abs(value) < 1e-9].max(initial=across))
        if task == "floquet":
            return cycle | {"spectral_radius": radius}
        if across > 0:
            return known
        return known | (cycle | {"regimes": CYCLE} if l > 0 else {"regimes": REST | CYCLE})

    model = {
        "definitions": {
            "R": "x^2 + y^2",
            "growth": f"l + b*R - R*{lag.read('R', '(l + b*R - R^2)')}",
            "across": f"{damping}*(2/(1 + ((R - {centre})/{width})^2) - 1) - u^2 - v^2",
        },
        "equations": {
            "x": f"growth*x - ({speed} + {shear}*R)*y",
            "y": f"growth*y + ({speed} + {shear}*R)*x",
            "u": f"across*u - {turn}*v",
            "v": f"across*v + {turn}*u",
        },
        "parameters": {"l": 0.9, "b": bend, "tau": tau},
        "equilibrium": dict.fromkeys("xyuv", 0),
        "history": {"x": even(random, 0.2, 1), "y": 0, "u": pick(random, (0, 0.1)), "v": 0},
    }
    axes = {"l": span(even(random, -0.9, -0.3), 1), "b": span(bend, even(random, -0.3, 1))}
    return System(
        model,
        axes,
        know,
        100,
        is_cheap=lag.is_cheap,
        is_slow=True,
        landmarks=(centre * (centre - bend),),
    )


def draw_pair(random: Random, task: str) -> System:
    """Draw two equal oscillators that start in step, with a weak coupling of either sign.

    In step, their phase difference has the exponent −2k. For k < 0 they end in antiphase, which
    the state `d` shows.
    """
    lag, side = draw_lag(random, parts.POINT_LAGS), pick(random, (-1, -1, 1))
    if task == "floquet":  # it continues the cycle in step, which must be stable at the defaults
        side = 1

    def know(k: float, speed: float, tau: float) -> Known:
        period = 2 * np.pi / speed
        if task == "floquet":
            return {"period": period, "spectral_radius": np.exp(-2 * side * k * period)}
        swing = 2 * np.sqrt((1 + 2 * k) / (1 + speed**2)) * (side < 0)
        return {
            "regimes": CYCLE,
            "period": period,
            "minimum": {"d": -swing},
            "maximum": {"d": swing},
        }

    equations = {}
    for own, other in ("12", "21"):
        growth = f"(1 - {lag.read(f'R{own}')})"
        equations[f"x{own}"] = f"{growth}*x{own} - speed*y{own} + {side}*k*(x{other} - x{own})"
        equations[f"y{own}"] = f"{growth}*y{own} + speed*x{own} + {side}*k*(y{other} - y{own})"
    model = {
        "definitions": {f"R{i}": f"x{i}^2 + y{i}^2" for i in "12"},
        "equations": equations | {"d": "x1 - x2 - d"},
        "parameters": {"k": 0.01, "speed": 2.0, "tau": decades(random, 0.03, 0.3)},
        "equilibrium": dict.fromkeys([*equations, "d"], 0),
        "history": {"x1": 0.5, "y1": 0, "x2": 0.5, "y2": 0, "d": 0},
    }
    weakest = decades(random, 1e-5, 1e-3)
    couplings = span(-0.0173, 0.02) if task == "floquet" else span(weakest, 0.02, "log")
    axes = {
        "k": couplings,
        "speed": span(1, even(random, 2, 5)),
    }
    return System(model, axes, know, is_slow=True)


def draw_population(random: Random, task: str) -> System:
    """Draw logistic growth with delayed crowding, from rest to crashes over many decades."""
    lag = draw_lag(random, ("point", "point", "window", "memory"))
    # The tiny leak keeps the pole off the axis.
    onset = min(find_critical_gains(lambda z: lag.transform(z) / (z + 1e-15), 30))[0]

    def know(r: float, tau: float) -> Known:
        known = {"equilibrium": {"N": 1}, "specials": {"hopf": [onset / tau]}}
        ratio = r * tau / onset
        return known | (
            {"regimes": REST} if ratio < 0.9 else {"regimes": CYCLE} if ratio > 1.1 else {}
        )

    model = {
        "equations": {"N": f"r*N*(1 - {lag.read('N')})"},
        "parameters": {"r": 1.3 * onset, "tau": 1.0},
        "equilibrium": {"N": 1},
        "history": {"N": decades(random, 0.01, 0.9)},
        "positive": True,
    }
    furthest = even(random, 2, 3.3) if task in ("simulate", "attractors") else even(random, 1.4, 2)
    axes = {"r": span(0.7 * onset, furthest * onset), "tau": span(0.8, 1.05)}
    return System(model, axes, know, 500, ("scaled",), lag.is_cheap, needs_twin=True)


def draw_relaxation(random: Random, task: str) -> System:
    """Draw a Brusselator, which has one equilibrium and, past B = 1 + A², one relaxation cycle."""

    def know(B: float, A: float) -> Known:
        ratio = B / (1 + A * A)
        known = {"equilibrium": {"x": A, "y": B / A}, "n_unstable": 2 * (ratio > 1)}
        known |= {"specials": {"hopf": [1 + A * A], "cycle_fold": [], "torus": []}}
        return known | ({"regimes": CYCLE if ratio > 1 else REST} if abs(ratio - 1) > 0.15 else {})

    feed = decades(random, 0.1, 1)
    model = {
        "equations": {"x": "A - (B + 1)*x + x^2*y", "y": "B*x - x^2*y"},
        "parameters": {"B": 2.5, "A": feed},
        "equilibrium": {"x": "A", "y": "B/A"},
        "history": {"x": pick(random, (0, 1)), "y": 0},
        "positive": True,
    }
    axes = {"B": span(0.7, decades(random, 3, 12)), "A": span(feed, 1.2)}
    return System(model, axes, know, 1000, ("scaled",), needs_twin=True)


def draw_reserve(random: Random, task: str) -> System:
    """Draw an oscillator that feeds on a reserve, and so comes to rest however long that lasts."""
    supply = pick(random, ("min(1, S)", "tanh(S)", "where(S > 1, 1, S)", "S/(0.2 + S)", "fill(S)"))
    lag, growth = draw_lag(random, parts.POINT_LAGS), f"(2*{supply} - 1 - late)"
    model = {
        "definitions": {"R": "x^2 + y^2", "late": lag.read("R")},
        "tables": {"fill": [[-1, -1], [1, 1], [1e4, 1]]} if "fill" in supply else {},
        "equations": {"x": f"{growth}*x - 2*y", "y": f"{growth}*y + 2*x", "S": f"-use*{supply}*R"},
        "parameters": {"use": 0.1, "store": 10.0, "tau": decades(random, 0.03, 0.3)},
        "history": {"x": 0.5, "y": 0, "S": "store"},
    }
    axes = {
        "use": span(decades(random, 0.03, 0.1), 0.5, "log"),
        "store": span(3, decades(random, 30, 300), "log"),
    }
    known = {"regimes": REST, "drift": {"S": 0}}
    return System(model, axes, lambda **_: known, 150, ("scaled", "shifted"), is_slow=True)


def draw_phases(random: Random, task: str) -> System:
    """Draw two phases that turn for long, and whose difference obeys Adler's equation."""
    speed, duration = decades(random, 3, 100), decades(random, 300, 2e4)

    def know(K: float, detuning: float) -> Known:
        slip = np.sqrt(max(0, detuning**2 - 4 * K**2))
        drift = {"a": speed + (detuning + slip) / 2, "b": speed + (detuning - slip) / 2}
        return {"drift": drift, "slip": slip * duration}

    model = {
        "equations": {"a": f"{speed} + detuning + K*sin(b - a)", "b": f"{speed} + K*sin(a - b)"},
        "parameters": {"K": 0.2, "detuning": 1.0},
        "history": {"a": 0, "b": even(random, 0, 3)},
    }
    axes = {"K": span(even(random, 0.05, 0.2), even(random, 0.4, 0.6)), "detuning": span(0.7, 1.3)}
    return System(model, axes, know, duration, ("scaled", "shifted"), is_slow=True)


def draw_lorenz(random: Random, task: str) -> System:
    """Draw Lorenz's system, which comes to rest below r = 24.06 and is chaotic above."""

    def know(r: float, start: float) -> Known:
        return {"regimes": REST} if r < 24 else {"regimes": {"chaotic"}} if r > 25 else {}

    model = {
        "equations": {"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8/3*z"},
        "parameters": {"r": 10.0, "start": 1.0},
        "history": {"x": "start", "y": 0, "z": 0},
    }
    axes = {"r": span(even(random, 15, 23), even(random, 23.5, 29)), "start": span(0.1, 3)}
    return System(model, axes, know, 40, ("scaled", "shifted"), is_cheap=False, is_slow=True)
