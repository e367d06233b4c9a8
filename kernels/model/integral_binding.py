"""Binds integral(g, s, a, b), and refuses the forms that no task can sum."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NoReturn

import numpy as np

from ddesweep.kernels.model.data import MAX_ENTRIES, Data
from ddesweep.kernels.model.expression import TIME, Node, degree
from ddesweep.kernels.model.functions import JUMPS
from ddesweep.kernels.model.integrals import AGE, Integral, edges_of
from ddesweep.kernels.model.names import Context
from ddesweep.kernels.model.rows import constant, picked


@dataclass
class IntegralBinder:
    """Works through a scope's own `visit`, `folded` and `fail`."""

    visit: Callable[[Node, Context], Node]
    folded: Callable[[Node], Node]
    fail: Callable[[str], NoReturn]
    nodes: int
    is_open: bool = False  # an integral is being bound

    def bound(self, operands: tuple[Node, ...], here: Context) -> Node:
        """Bound once with its variable as a name, and again with a row for each node of a rule."""
        if len(operands) != 4 or operands[1].kind != "name" or operands[1].label == TIME:
            self.fail("write integral(k(s)*x(t - s), s, a, b), for the lags s from a to b.")
        if self.is_open:
            self.fail("an integral cannot hold another. Combine their kernels into one.")
        written, name = operands[0], operands[1].label
        self.is_open = True
        low, high = (self.visit(limit, here._replace(narrows=False)) for limit in operands[2:])
        if low.moves or high.moves:
            self.fail(
                "the limits of integral(…) cannot depend on a state or on t. "
                "Integrate over the lag, as in integral(x(t - s), s, 0, tau)."
            )
        body = self.visit(written, here.with_variable(name, Node("name", AGE)))
        integral, sums = Integral(body, edges_of(body, low, high, self.folded)), []
        self._require_integrable(integral, name)
        for panel, ends in enumerate(pairwise(integral.edges)):
            places, weights = integral.rule(panel, self.nodes)
            if here.size * len(places) > MAX_ENTRIES:
                self.fail(f"integral(…) passes the limit of {MAX_ENTRIES:,} terms. Use fewer.")
            owners, rows = np.divmod(np.arange(here.size * len(places)), len(places))
            start, stop = (picked(end, owners) for end in ends)
            width = self.folded(Node("sum", "+-", (stop, start)))
            offset = self.folded(Node("product", "**", (width, constant(places[rows]))))
            ages = self.folded(Node("sum", "++", (start, offset)))
            values = self.visit(written, here.at(owners).with_variable(name, ages))
            terms = Node("product", "***", (values, constant(weights[rows]), width))
            sums.append(Node("total", Data(np.ones((here.size, len(places)), bool)), (terms,)))
        self.is_open = False
        whole = self.folded(Node("sum", "+" * len(sums), tuple(sums)))
        return Node("integral", integral, (whole,))

    def _require_integrable(self, integral: Integral, name: str) -> None:
        if any(lag.moves or degree(lag, [AGE]) > 1 for lag in integral.lags):
            self.fail(
                f"a delay that holds {name} must be linear in it, with no state and no t. Write x(t - {name} - tau)."
            )
        parts = [part for part in integral.body.walk() if part.uses(AGE)]
        if any(edge.size for edge in integral.edges) and any(p.kind == "total" for p in parts):
            self.fail("integral(…) with indexed limits cannot hold a sum. Put the sum outside it.")
        if any(part.is_slope for part in parts):
            self.fail(
                f"integral(…) cannot hold a derivative at the lag {name}. Integrate it by parts."
            )
        if any(part.has_state and part.function in JUMPS for part in parts):
            self.fail("integral(…) cannot jump with a state. Write the jump with a steep tanh.")
