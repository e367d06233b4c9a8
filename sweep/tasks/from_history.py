"""The part that the tasks which integrate share: what the integrator is compiled for."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ddesweep.checking.problem import Problem
from ddesweep.checking.tables import require_covered
from ddesweep.config.schema import require_choice
from ddesweep.kernels.compiled.integration.types import UNROLLED, Setup
from ddesweep.kernels.errors import InputError, ModelError
from ddesweep.kernels.model.expression import TIME, number
from ddesweep.kernels.model.per_capita import per_capita_states
from ddesweep.kernels.model.text_system import TextSystem
from ddesweep.tasks.base import Task

_FIRST_CAPACITY = 1024
_IN_LOGS = (1e-200, 1e12)  # the range of a start: δx/x must not overflow if it dies out
_TIGHTEST_IN_LOGS = 1e-10  # rounding a logarithm costs up to three digits
_SAMPLES = 16  # of the grid


class HistoryTask(Task):
    """A task that follows the solution from a history. Its settings have a `method`."""

    def __init__(self, problem: Problem, settings: Any) -> None:
        super().__init__(problem, settings)
        model, states = problem.model, self.system.states
        if model.history is None:
            raise ModelError(
                f"the model '{model.name}' has no 'history' entry. Add each state's value for t <= 0."
            )
        starts = [node.replaced(TIME, number(0)) for node in model.history]
        for state, node in zip(states, starts, strict=True):
            problem.require_finite(node, f"history.{state}")
        for state, node in model.initial.items():
            problem.require_finite(node, f"initial.{state}")
            starts[states.index(state)] = node
        self.setup = Setup(
            system=self.system,
            history=model.history,
            chains=model.chains,
            starts_at_zero=any(
                np.any(part == 0) for node in starts for part, _ in problem.scan(node)
            ),
            positive=model.positive,
            observed=0,
            tangents=0,
            samples=0,
            peaks=1,
            lanes=1,
            capacity=_FIRST_CAPACITY,
            initial=tuple((states.index(state), node) for state, node in model.initial.items()),
        )
        if self.setup.looks_up and self.setup.tabled:
            raise ModelError(
                "memory(…) cannot be read at a delay if its history varies, in a model with neutral, varying or "
                "distributed delays. Put the delay inside, as in memory(x(t - tau), …), or give a constant history."
            )
        self._require_method(f"{type(self).__name__.lower()}.method")
        self._starts = starts
        self._keep_signs(per_capita_states(self.system, varying=True))
        self.setup = replace(self.setup, logs=self._in_logs())
        self.entries = max(len(states), len(self.system.reads) // max(1, self.system.nodes))

    def _require_method(self, key: str) -> None:
        require_choice(self.settings.method, ("auto", "explicit", "implicit"), key)
        if self.settings.method == "implicit" and not self.setup.can_be_implicit:
            raise InputError(
                f"{key}: the implicit method takes only constant delays, and up to 32,768 for "
                "states × (states + delayed values). Use auto."
            )

    @property
    def _has_other_starts(self) -> bool:
        """Whether further histories are tried, which may have either sign unless the model is `positive`."""
        return getattr(self.settings, "histories", 1) > 1

    def _starts_between(self, state: int, low: float, high: float) -> bool:
        """Whether it does at every point."""
        parts = self.problem.scan(self._starts[state])
        return all(np.all(part.clip(low, high) == part) for part, _ in parts)

    def _keep_signs(self, states: list[int]) -> None:
        """Give a purely relative error to `states` that cannot reach zero, whether or not the model says `positive`."""
        everyone = range(len(self._starts))
        if self.setup.positive or not states:
            return
        is_positive = len(states) == len(everyone) and not self._has_other_starts
        is_positive = is_positive and all(self._starts_between(i, 0, np.inf) for i in everyone)
        self.setup = replace(
            self.setup, positive=is_positive, one_signed=() if is_positive else tuple(states)
        )

    def _in_logs(self) -> tuple[int, ...]:
        """The populations that are positive from the start, at every point."""
        setup = self.setup
        if setup.switched or setup.history_varies or len(self._starts) > UNROLLED:
            return ()
        if self._has_other_starts and not setup.positive:
            return ()
        states = per_capita_states(self.system) if setup.positive else setup.one_signed
        return tuple(state for state in states if self._starts_between(state, *_IN_LOGS))

    def require_tables(self, t_end: float) -> None:
        """Refuses a table that does not cover the run or its history."""
        if not self.problem.model.names.tables:
            return
        for node in getattr(self.system, "equations", ()):
            require_covered(self.problem, node, 0.0, t_end)
        (delay, state), spans = self.system.reads.T, np.zeros(len(self.setup.history))
        np.maximum.at(spans, state, self.problem.delay_ranges[1, delay])
        for node, span in set(zip(self.setup.history, spans, strict=True)):
            require_covered(self.problem, node, -span, 0.0)

    def prepare(self) -> None:
        """Find the populations that the model's text does not show, and any conserved total."""
        if not self.setup.positive and type(self.system) is not TextSystem:
            from ddesweep.kernels.host.simulation.probing import one_signed_states

            samples = self.problem.vectors(self.problem.sample(_SAMPLES))
            self._keep_signs(np.flatnonzero(one_signed_states(self.system, samples)).tolist())
        # Steps in logarithms would not keep a conserved total exactly.
        if self.setup.logs and self.conserved:
            self.setup = replace(self.setup, logs=())

    @cached_property
    def conserved(self) -> str | None:
        """A sum of the states whose rate is zero at every constant state, if there is one."""
        from ddesweep.kernels.host.equilibria.conservation import conservation_law

        samples = self.problem.vectors(self.problem.sample(_SAMPLES))
        law = conservation_law(self.system.for_few_calls(), samples)
        return law and law.text

    def at_tolerance(self, rtol: float, atol: float = 0.0) -> Setup:
        """`setup`, with logarithms only where that allows them."""
        return (
            self.setup if rtol >= _TIGHTEST_IN_LOGS and not atol else replace(self.setup, logs=())
        )
