"""Choosing the variable to branch on, by how much earlier branchings on it lowered the value."""

from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats

_WHOLE = 1e-9


class Branch(NamedTuple):
    variable: int
    is_up: bool
    distance: float
    """From the parent's value of the variable to the child's bound."""
    cost: float
    """The parent's."""


class Pseudocosts:
    def __init__(self, arcs: int, whole: int, has_totals: bool) -> None:
        self._sums, self._counts = np.zeros((2, 2, whole))
        self._all = np.array([1e-9, 1.0])
        # Settling a class settles many arcs at once, and settling S or Q even more.
        self._weights = np.where(np.arange(whole) < arcs, 1.0, 4.0)
        if has_totals:
            self._weights[-2:] = 1e30, 1e15

    def learn(self, branch: Branch, cost: float) -> None:
        if branch.distance > _WHOLE:
            rate = max(cost - branch.cost, 0.0) / branch.distance
            self._sums[int(branch.is_up), branch.variable] += rate
            self._counts[int(branch.is_up), branch.variable] += 1
            self._all += rate, 1

    def choose(self, values: Floats, classes_first: bool) -> int | None:
        """None if every value is whole."""
        open_ones = np.flatnonzero(np.abs(values - values.round()) > _WHOLE)
        if classes_first and len(classes := open_ones[self._weights[open_ones] > 1]):
            open_ones = classes
        if not len(open_ones):
            return None
        below, usual = values[open_ones] % 1, self._all[0] / self._all[1]
        counts = self._counts[:, open_ones]
        rates = np.where(counts > 0, self._sums[:, open_ones] / counts.clip(1), usual)
        down, up = np.maximum(rates, 1e-3 * usual) * [below, 1 - below]
        is_clear = np.minimum(below, 1 - below) > 1e-5
        return int(open_ones[(down * up * self._weights[open_ones] ** is_clear).argmax()])
