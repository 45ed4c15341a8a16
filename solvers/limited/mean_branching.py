"""Branching on the mean difference, which bounds a Z so large that the differences nearly agree.

A cut of the outer polygon says little about a mean that lies a few SDs from its own, so for such a
Z the relaxation would need thousands of flows on all the pairs. But if n pairs with a mean of δ
have a Z above T, each of their differences is within δn/T of δ. So each narrow *window* of means
keeps few pairs, and has a small linear program. Most windows need not even that: no n differences
lie closer to δ than a *run* of n neighbours in the sorted list, whoever their units are.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.budget import Budget
from robustz.solvers.kernels import in_place
from robustz.solvers.limited import tuning
from robustz.solvers.limited.approximation import OuterApproximation
from robustz.solvers.limited.branch_and_bound import BranchAndBound, BranchNode
from robustz.solvers.limited.objectives import LargestZ
from robustz.solvers.limited.pricing import Pricer
from robustz.solvers.limited.primal import LimitedIncumbent
from robustz.solvers.limited.restriction import RestrictedLp, unrestricted
from robustz.solvers.limited.side_constraints import SideConstraints
from robustz.solvers.local_search.common_difference import SortedArcs

_ROUNDING = 2.0**-46


class _Window(NamedTuple):
    """The matchings whose mean difference lies from ``low`` to ``high``, as an entry of a heap."""

    negated_bound: float
    low: float
    high: float
    nodes: int = 0
    """How many the next visit may branch on."""


class MeanBranching:
    """A best-first search of the windows, for an incumbent whose target is well above n."""

    def __init__(self, incumbent: LimitedIncumbent, ordered: SortedArcs, copies: Ints) -> None:
        """``copies`` says how often a matching can use each of the ``ordered`` arcs."""
        self.nodes = 0
        self._incumbent = incumbent
        self._ordered = ordered
        self._copies = copies
        self._target = incumbent.target
        """That for which the windows were laid out."""
        self._open = self._windows(math.inf)

    def _windows(self, most: float) -> list[_Window]:
        """Return a heap of the windows that may beat the target, with bounds up to ``most``."""
        n, target = self._incumbent.pricer.n, self._target
        differences = self._ordered.differences.repeat(self._copies)
        means, bounds = np.empty((2, max(len(differences) - n + 1, 0)))
        bound_runs(differences, n, self._incumbent.pricer.table.layout.tolerance, means, bounds)
        means, bounds = means[bounds > target], bounds[bounds > target].clip(max=most)

        # A window is twice as wide as a pair's reach, so that a pair is in few of them.
        _, firsts = np.unique(np.log(means) * target // (2 * n), return_index=True)
        # A matching's mean is within its SD of that of the run which bounds it.
        spread = math.sqrt(n) / target + _ROUNDING
        lows = np.minimum.reduceat(means, firsts) / (1 + spread)
        highs = np.maximum.reduceat(means, firsts) / (1 - spread)
        entries = np.column_stack([-np.maximum.reduceat(bounds, firsts), lows, highs])
        return sorted(_Window(*entry) for entry in entries.tolist())

    @property
    def bound(self) -> float:
        """A bound on the matchings that beat the incumbent's target; −∞ if there is none."""
        most = -self._open[0].negated_bound if self._open else -math.inf
        return most if most > self._incumbent.target else -math.inf

    def advance(self, budget: Budget) -> None:
        """Visit the window with the highest bound, if one is open. May raise TimeoutError."""
        if self.bound == -math.inf:
            return
        if self._incumbent.target > tuning.RISE_FOR_NEW_WINDOWS * self._target:
            self._target = self._incumbent.target
            self._open = self._windows(self.bound)
            return
        window = self._open[0]
        bound = min(self._bound_of(window, budget), -window.negated_bound)
        nodes = max(4 * window.nodes, tuning.NODES_OF_A_WINDOW)
        heapq.heapreplace(self._open, window._replace(negated_bound=-bound, nodes=nodes))

    def _bound_of(self, window: _Window, budget: Budget) -> float:
        """Bound a window by its own linear program, on its own scale, and branch a little."""
        whole = self._incumbent
        n, target, limits = whole.pricer.n, whole.target, whole.constraints.limits
        reach, noise = n / target, 2 * whole.pricer.table.layout.tolerance
        ends = window.low * (1 - reach) - noise, window.high * (1 + reach) + noise
        arcs = np.sort(self._ordered.arcs[slice(*self._ordered.differences.searchsorted(ends))])
        if not len(arcs):
            return -math.inf
        table = whole.pricer.table.list_arcs(arcs).table
        plane = table.plane
        constraints = SideConstraints(limits, table, n)
        objective = LargestZ(plane, n)
        lp = RestrictedLp(table, constraints, unrestricted(table), plane.step)

        low, high = (mean / plane.unit + plane.origin for mean in (window.low, window.high))
        outer = OuterApproximation.whole(objective)
        outer = outer.cut((1.0, 0.0), low, target).cut((-1.0, 0.0), -high, target)
        outer = _tightened(outer, lp, target, budget)
        if not (outer.corners and window.nodes):
            return outer.bound

        inner = LimitedIncumbent(Pricer(table, n), constraints, objective, target)
        tree = BranchAndBound(lp, inner, BranchNode(outer, objective.tangent(outer.peak)))
        try:
            tree.run(window.nodes, budget)
        finally:
            self.nodes += tree.nodes
            if found := inner.column:
                whole.offer(whole.pricer.column_of(arcs[found.arcs], found.counts))
        return max(tree.bound, inner.value)


def _tightened(
    outer: OuterApproximation, lp: RestrictedLp, target: float, budget: Budget
) -> OuterApproximation:
    """Cut off the polygon's peak, until the linear program nearly reaches it."""
    objective, reached = outer.objective, 0.0
    while outer.corners and outer.bound > (1 + tuning.ACCURACY_OF_A_WINDOW) * reached:
        budget.check()
        peak = outer.peak
        direction, least, values, _ = lp.solve(objective.tangent(peak), lp.lower, lp.upper, budget)
        if least == math.inf:
            return OuterApproximation(objective, corners=[])
        if values is None:
            break
        reached = max(reached, objective.value(lp.point(values)))
        outer = outer.cut(direction, least, target)
        if math.dist(outer.peak, peak) < tuning.LEAST_MOVE_OF_A_PEAK:
            break
    return outer


@in_place
def bound_runs(ordered: Floats, n: int, tolerance: float, means: Floats, bounds: Floats) -> None:
    """Fill in each run's mean m, and the most that δ√n / √(variance + (δ − m)²) is for any δ."""
    for first in range(0, len(means), n):
        # The sums start afresh every n runs, around a difference that all those runs hold.
        centre = ordered[first + n - 1]
        total = squares = 0.0
        for difference in ordered[first : first + n - 1]:
            total += difference - centre
            squares += (difference - centre) ** 2
        largest = 0.0
        for start in range(first, min(first + n, len(means))):
            lowest, highest = ordered[start] - centre, ordered[start + n - 1] - centre
            total += highest
            squares += highest * highest
            largest = max(largest, squares)
            mean = means[start] = centre + total / n
            variance = squares / n - (total / n) ** 2 - _ROUNDING * largest
            is_flat = variance <= 0 or highest - lowest <= 2 * tolerance
            bounds[start] = math.inf if is_flat else math.sqrt(n * (mean * mean / variance + 1))
            total -= lowest
            squares -= lowest * lowest
