"""`ddesweep check`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ddesweep.config.compose import compose
from ddesweep.config.overrides import parse_overrides
from ddesweep.config.yaml_text import read_yaml
from ddesweep.job import load_job
from ddesweep.kernels.model.description import build_model
from ddesweep.kernels.model.expression import as_text
from ddesweep.problem import Problem, build_problem


def main(options: Namespace) -> None:
    """Shows how a model was read, then its equilibria. A run file stands for its model."""
    contents = read_yaml(Path(options.model)) if Path(options.model).is_file() else None
    is_run = isinstance(contents, dict) and bool(
        {"model", "defaults", "experiment"} & contents.keys()
    )
    source, (overrides,) = (
        options.model if is_run else {"model": options.model},
        parse_overrides(options.overrides),
    )
    given, where = compose(source, overrides)
    if is_run:
        load_job(source)
    model = build_model(given["model"], where, given.get("parameter_set"))
    problem = build_problem(model, given.get("parameters"), {})
    problem.check()
    job = (
        load_job({"model": model.mapping, "parameters": given.get("parameters")})
        if model.system.is_autonomous
        else None
    )
    _show(problem)
    if job is None:
        print("The equations contain t, so there is no equilibrium: use task=simulate.")
        return
    from ddesweep.choices import state_text
    from ddesweep.points import equilibria_for

    found, followed = equilibria_for(job, 3), np.full(len(model.system.states), np.nan)
    if model.guess:
        task: Any = job.task
        job.prepare()
        with np.errstate(all="ignore"):
            followed = task.linearised(problem.without_axes())[0][:, 0]
    print(
        "equilibria"
        + (
            ""
            if found.sizes["number"]
            else "\n  none found; give a guess under 'equilibrium', or use task=simulate, which needs none"
        )
    )
    for number in found["number"].values:
        one = found.sel(number=number)
        count, state = int(one["n_unstable"]), one["equilibrium"].values
        verdict = (
            "unresolved"
            if count < 0
            else f"unstable, {count} root{'s' * (count > 1)}"
            if count
            else "stable"
            if one["abscissa"] < 0
            else "marginal"
        )
        mark = "  <- the guess leads here" * np.allclose(state, followed, rtol=1e-6, atol=0)
        roots = (
            f"{root.real:.6g}" + f" ± {root.imag:.6g}i" * bool(root.imag)
            for root in one["roots"].values
            if np.isfinite(root)
        )
        print(
            f"  equilibrium={number}  {state_text(model, state)}: {verdict}{mark}\n    roots {', '.join(roots)}"
        )


def _show(problem: Problem) -> None:
    model, system, parameters = problem.model, problem.model.system, problem.without_axes()
    print(f"{model.name}{', with positive states' * model.positive}\nequations")
    for state, text in system.texts().items():
        print(f"  {state}' = {text}")
    delays = zip(
        map(as_text, system.delays), system.delay_values(np, parameters)[:, 0], strict=True
    )
    lists = {
        "parameters": [
            f"{name}={value:.10g}"
            for name, value in zip(system.parameters, parameters[:, 0], strict=True)
        ],
        "delays": [
            f"{text}={value:.10g}" if text != f"{value:.10g}" else text for text, value in delays
        ],
        "history": [
            f"{state}={as_text(node)}"
            for state, node in zip(
                system.states[: system.own_states], model.history or (), strict=False
            )
        ],
    }
    for label, items in lists.items():
        print(f"{label}\n  {', '.join(items) or 'none'}")
