"""Probes by the network simplex, each from the nearest basis that an earlier one left."""

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats, starts
from robustz.solvers.budget import Budget
from robustz.solvers.simplex.arcs import Cost
from robustz.solvers.simplex.basis import Basis, empty_basis
from robustz.solvers.simplex.descent import descend
from robustz.solvers.simplex.lanes import LANES
from robustz.solvers.simplex.layout import Layout
from robustz.solvers.simplex.prices import moments, most_gain, reprice
from robustz.solvers.simplex.scan import Candidates, scan

# A basis takes 100 bytes for each node.
_LEAST_BASES, _MOST_BASES, _NODES_KEPT = 4, 24, 1_000_000
_LEAST_PAIRS_FOR_A_THREAD = 400_000
# Pivots get some multiple of a scan's time, but no more than lets the clock be read often.
_WORK_PER_PAIR, _WORK_PER_NODE, _MOST_WORK = 0.6, 50, 15_000_000


class Support(NamedTuple):
    """A matching that a probe met, and a line that supports the hull."""

    centre: float
    mean: float
    variance: float
    excess: float = 0.0
    """How much less the best matching at this centre could cost, for each pair."""
    marginal: float = math.nan
    """At a positive centre, the dual price of one more pair."""

    @property
    def probe(self) -> tuple[float, float, float]:
        return self.centre, self.mean, self.variance


class Simplex:
    def __init__(self, layout: Layout, threads: int = 1) -> None:
        self.layout = layout
        self.calls = 0
        pairs = layout.pairs
        rows, widths = len(pairs.firsts), pairs.ends - pairs.firsts
        self._prices, self._cursors = np.empty((2, pairs.controls)), np.zeros(2, np.int64)
        self._candidates = Candidates(
            np.empty(rows, np.uint32),
            np.empty((rows, LANES), np.int32),
            np.empty((rows, LANES), np.uint32),
            np.empty((rows, LANES)),
            np.empty(rows),
        )
        parts = max(1, min(threads, layout.graph.size // _LEAST_PAIRS_FOR_A_THREAD))
        cuts = starts(widths).searchsorted(np.linspace(0, layout.graph.size, parts + 1)).tolist()
        self._parts = [(np.empty(widths.max()), (cuts[k], cuts[k + 1])) for k in range(parts)]
        kept = min(max(_NODES_KEPT // (rows + pairs.controls), _LEAST_BASES), _MOST_BASES)
        self._recent: deque[tuple[float, Basis]] = deque(maxlen=kept)

    def probe(
        self, n: int, centre: float, budget: Budget, is_enough: Callable[[Support], bool]
    ) -> tuple[Support, Basis]:
        """As `improve`. The basis is kept for later probes, so copy it before changing it."""
        angle = self._angle(centre)
        if self._recent:
            _, start = min(
                self._recent, key=lambda kept: abs(kept[0] - angle) + abs(kept[1].n - n) / n
            )
            basis = start.copy()
            basis.resize(n)
        else:
            basis = empty_basis(self.layout, n)
        self._recent.appendleft((angle, basis))
        return self.improve(basis, centre, budget, is_enough), basis

    def improve(
        self, basis: Basis, centre: float, budget: Budget, is_enough: Callable[[Support], bool]
    ) -> Support:
        """Pivot until the basis is optimal or good enough, or the time is up.

        Raises TimeoutError if by then it does not hold a matching of n pairs.
        """
        layout, forest, own = self.layout, basis.forest, basis.own
        cost, largest = self._cost_at(centre)
        noise, nodes = np.zeros(len(forest.parent)), len(forest.parent)
        # Dearer than any path, so that pairs are matched whenever they can be.
        penalty = 4 * nodes * largest or 1.0
        work = min(int(_WORK_PER_PAIR * layout.graph.size) + _WORK_PER_NODE * nodes, _MOST_WORK)
        budget.check()
        self.calls += 1
        while True:
            toll, bridge_cost, toll_noise = reprice(
                forest, layout.pairs, cost, penalty, noise, self._prices
            )
            self._scan(cost, basis, noise)
            gain = most_gain(forest, own, self._candidates.gain, noise, bridge_cost, toll_noise)
            is_last = not gain or budget.is_spent
            if not basis.shortfall:
                point = moments(layout.pairs, *basis.matching(), layout.tolerance)
                marginal = toll + (cost[0] - centre) ** 2
                support = Support(centre, *point, gain / basis.n, marginal)
                if is_last or is_enough(support):
                    return support
            elif is_last:
                raise TimeoutError
            descend(
                forest, own, self._candidates, noise, bridge_cost, toll_noise, work, self._cursors
            )

    def _scan(self, cost: Cost, basis: Basis, noise: Floats) -> None:
        shared = self.layout.pairs, cost, basis.forest.label, noise, self._prices, self._candidates
        others = [self._pool.submit(scan, *shared, *part) for part in self._parts[1:]]
        scan(*shared, *self._parts[0])
        for other in others:
            other.result()

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(len(self._parts) - 1)

    def _cost_at(self, centre: float) -> tuple[Cost, float]:
        """±(d − m)², less a constant that would drown its differences; and its largest size."""
        lowest, highest = self.layout.extent[:2]
        if math.isinf(centre):
            return (highest, 0.0, -1.0), highest - lowest
        near, sign = min(max(centre, lowest), highest), math.copysign(1.0, centre)
        linear, width = 2 * (near - centre), highest - lowest
        return (near, sign, sign * linear), width * (width + abs(linear))

    def _angle(self, centre: float) -> float:
        """The probe's direction in the plane of (S, Q), which tells how alike two probes are."""
        return math.atan(math.sqrt(self.layout.extent.mean_square) / centre)
