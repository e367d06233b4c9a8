"""One parameter's range, as places from 0 to 1."""

from typing import NamedTuple

import numpy as np

from ddesweep.kernels.compiled.derivatives import Ties, tied
from ddesweep.kernels.model.system import System

_MANY_DECADES = 50  # the ratio of the ends, above which places are even in the logarithm


class Line(NamedTuple):
    """The parameter `name` runs from `low` to `high`. The rest are `base` [p, 1] or in `ties`."""

    system: System
    ties: Ties
    name: str
    low: float
    high: float
    base: np.ndarray

    @property
    def _is_geometric(self) -> bool:
        small, large = sorted(map(abs, (self.low, self.high)))
        return self.low * self.high > 0 and large > _MANY_DECADES * small

    def value(self, place: np.ndarray | float) -> np.ndarray:
        """The parameter at `place`."""
        if self._is_geometric:
            between = self.low * (self.high / self.low) ** np.asarray(place)
        else:
            between = self.low + np.asarray(place) * (self.high - self.low)
        return np.where(np.asarray(place) == 1, self.high, between)

    def slope(self, place: np.ndarray) -> np.ndarray | float:
        """The derivative of `value`."""
        if self._is_geometric:
            return self.value(place) * np.log(self.high / self.low)
        return self.high - self.low

    def place(self, value: np.ndarray | float) -> np.ndarray:
        """The inverse of `value`."""
        if self._is_geometric:
            return np.log(np.asarray(value) / self.low) / np.log(self.high / self.low)
        return (np.asarray(value) - self.low) / (self.high - self.low)

    def parameters(self, value: np.ndarray | float) -> np.ndarray:
        """[p, points] at those values of the parameter."""
        values = np.atleast_1d(value)
        rows = tied(self.system, self.ties, np, self.base + 0 * values, {self.name: values})
        return np.stack(rows)

    def value_in(self, parameters: np.ndarray) -> float:
        """The parameter in `parameters` [p, 1]."""
        return float(parameters[self.system.parameters.index(self.name), 0])

    def place_in(self, parameters: np.ndarray) -> float:
        """Its place."""
        return float(self.place(self.value_in(parameters)))
