"""`ddesweep check`."""

import re
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ddesweep.checking.problem import Problem, build_problem
from ddesweep.checking.run import check_run
from ddesweep.config.data_files import read_data
from ddesweep.config.sweep import Sweep
from ddesweep.config.yaml_text import read_yaml
from ddesweep.kernels.errors import MOST_LISTED, abridged
from ddesweep.kernels.model.description import build_model
from ddesweep.kernels.model.expression import as_text
from ddesweep.kernels.model.system import System
from ddesweep.kernels.status import INFINITELY_MANY, Status
from ddesweep.tasks.stability import Stability, StabilitySettings

_MOST_STATES, _MOST_ENTRIES = 64, 2**18  # of a network whose equilibria are searched for


def main(options: Namespace) -> None:
    """Shows how a model was read, then its equilibria. A run file stands for its model."""
    contents = read_yaml(Path(options.model)) if Path(options.model).is_file() else None
    is_run = isinstance(contents, dict) and bool(
        {"model", "defaults", "experiment"} & contents.keys()
    )
    source = options.model if is_run else {"model": options.model}
    given, where, *_ = Sweep(source, options.overrides).jobs[0]
    if is_run:
        check_run(*Sweep(source).jobs[0][:2])
    model = build_model(given["model"], where, given.get("parameter_set"), read_data)
    problem = build_problem(model, given.get("parameters"), {})
    problem.check()
    _show(problem)
    if not model.system.is_autonomous:
        tasks = "floquet or " * (model.period is not None) + "simulate"
        print(f"The equations contain t, so there is no equilibrium: use task={tasks}.")
        return
    if model.system.in_arrays and _is_large(model.system):
        print(
            "It is too large for a quick search for equilibria. With a guess, 'ddesweep run' gives its stability."
        )
        return
    from ddesweep.checking.equilibria import equilibria_for, state_text

    found = equilibria_for(problem, 3, exact_guess_will_do=True)
    followed = _followed(problem, found["equilibrium"].values.T)
    print("equilibria")
    if not found.sizes["number"]:
        print(
            "  none found; give a guess under 'equilibrium', or use task=simulate, which needs none"
        )
    for number in found["number"].values:
        one = found.sel(number=number)
        count, state = int(one["n_unstable"]), one["equilibrium"].values
        if count:
            many = "infinitely many" if count == INFINITELY_MANY else count
            verdict = Status(int(one["status"])).name.lower().replace("_", " ")
            verdict = verdict if count < 0 else f"unstable, {many} root{'s' * (count > 1)}"
        else:
            verdict = "stable" if one["abscissa"] < 0 else "marginal"
        mark = "  <- the guess leads here" * np.allclose(state, followed, rtol=1e-6, atol=0)
        roots = (
            f"{root.real:.6g}" + f" ± {root.imag:.6g}i" * bool(root.imag)
            for root in one["roots"].values
            if np.isfinite(root)
        )
        print(
            f"  equilibrium={number}  {state_text(model, state)}: {verdict}{mark}\n    roots {', '.join(roots) or 'none'}"
        )


def _is_large(system: System) -> bool:
    states = len(system.states)
    return states > _MOST_STATES or (1 + len(system.delays)) * states**2 > _MOST_ENTRIES


def _followed(problem: Problem, found: np.ndarray) -> np.ndarray:
    """[n]: the equilibrium that the guess leads to. `found` are all of them, [n, equilibria]."""
    from ddesweep.computing.worker import prepare

    parameters = problem.without_axes()
    if not problem.model.guess:
        return np.full(len(found), np.nan)
    if np.array_equal(found, problem.model.system.values(np, problem.model.guess, parameters)):
        return found[:, 0]
    prepare(task := Stability(problem, StabilitySettings()))
    with np.errstate(all="ignore"):
        return task.linearised(parameters)[0][:, 0]


def _delays(system: System, parameters: np.ndarray) -> Iterator[str]:
    if system.integrals:  # their nodes would crowd out the rest
        yield f"up to about {system.delay_values(np, parameters).max(initial=0):.2g}"
        return
    for delay, value in zip(system.delays, system.delay_values(np, parameters)[:, 0], strict=True):
        text = as_text(delay)
        yield text if delay.moves or text == f"{value:.10g}" else f"{text}={value:.10g}"


def _show(problem: Problem) -> None:
    model, system, parameters = problem.model, problem.model.system, problem.without_axes()
    print(f"{model.name}{', with positive states' * model.positive}\nequations")
    for state, text in system.texts().items():
        name = re.split(r"[\[(]", state)[0]
        prime = "" if name in (*model.names.definitions, *model.names.indices) else "'"
        print(f"  {state}{prime} = {text}")
    values = zip(system.parameters, parameters[:, 0], strict=True)
    history = zip(system.states[: system.own_states], model.history or (), strict=False)
    lists = {
        "parameters": [f"{name}={value:.10g}" for name, value in values],
        "delays": list(_delays(system, parameters)),
        "history": [f"{state}={as_text(node)}" for state, node in history],
    }
    more = {
        "initial": [f"{state}={as_text(node)}" for state, node in model.initial.items()],
        "period": [as_text(model.period)] if model.period is not None else [],
        "data": [
            f"{name}: {'×'.join(map(str, data.values.shape))} values from {data.values.min():g} to {data.values.max():g}"
            for name, data in model.data.items()
        ],
    }
    for label, items in (lists | {label: items for label, items in more.items() if items}).items():
        print(
            f"{label}\n  {abridged(items, len(items) if label == 'parameters' else MOST_LISTED) or 'none'}"
        )
