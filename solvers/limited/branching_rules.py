"""Choosing the variable to branch on.

To add a rule, write a `BranchingRule`, and hand it to `BranchAndBound` in `CaseSearch._tree`. Its
default also serves the certificates. The variables are the whole ones of a `RestrictedLp`.
"""

from typing import NamedTuple, Protocol

import numpy as np

from robustz.helpers.arrays import Floats
from robustz.solvers.limited import tuning
from robustz.solvers.limited.restricted_lp import RestrictedLp

_INTEGRALITY_TOLERANCE = 1e-9


class Decision(NamedTuple):
    variable: int
    is_up: bool
    split: float
    """The variable is at most this on the way down, and above it on the way up."""
    distance: float
    """From the parent's value of the variable to the child's bound."""
    cost: float
    """The parent's."""
    earlier: "Decision | None"


class BranchingRule(Protocol):
    def choose(self, values: Floats, classes_first: bool) -> int | None:
        """A variable whose value is fractional; None if all are whole."""

    def learn(self, decision: Decision, cost: float) -> None:
        """A child's linear program has this cost."""


class Pseudocosts:
    """By how much earlier branchings on it raised the cost (Bénichou and others, 1971)."""

    def __init__(self, lp: RestrictedLp) -> None:
        arcs, whole, has_totals = lp.arcs, lp.whole, lp.whole > lp.flows
        self._sums, self._counts = np.zeros((2, 2, whole))
        self._all = np.array([1e-9, 1.0])
        self._weights = np.where(np.arange(whole) < arcs, 1.0, tuning.WEIGHT_OF_A_CLASS)
        if has_totals:  # settling S, and then Q, settles more than any class
            self._weights[-2:] = 1e30, 1e15

    def learn(self, decision: Decision, cost: float) -> None:
        if decision.distance > _INTEGRALITY_TOLERANCE:
            rate = max(cost - decision.cost, 0.0) / decision.distance
            self._sums[int(decision.is_up), decision.variable] += rate
            self._counts[int(decision.is_up), decision.variable] += 1
            self._all += rate, 1

    def choose(self, values: Floats, classes_first: bool) -> int | None:
        open_ones = np.flatnonzero(np.abs(values - values.round()) > _INTEGRALITY_TOLERANCE)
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
