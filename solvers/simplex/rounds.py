"""The simplex's main loop: price every pair, pivot on the best of them, and again."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np

from robustz.helpers.arrays import Floats, starts
from robustz.solvers.simplex.arcs import Cost, Pairs
from robustz.solvers.simplex.basis import Basis
from robustz.solvers.simplex.descent import descend
from robustz.solvers.simplex.lanes import LANES
from robustz.solvers.simplex.prices import most_gain, reprice
from robustz.solvers.simplex.scan import Candidates, scan

_LEAST_PAIRS_FOR_A_THREAD = 400_000
# Pivots get some multiple of a scan's time, but no more than lets the clock be read often.
_WORK_PER_PAIR, _WORK_PER_NODE, _MOST_WORK = 0.6, 50, 15_000_000


class Rounds:
    def __init__(self, pairs: Pairs, threads: int) -> None:
        rows, widths = len(pairs.firsts), pairs.ends - pairs.firsts
        self._pairs, self._size = pairs, int(widths.sum())
        self._prices, self._cursors = np.empty((2, pairs.controls)), np.zeros(2, np.int64)
        self._candidates = Candidates(
            np.empty(rows, np.uint32),
            np.empty((rows, LANES), np.int32),
            np.empty((rows, LANES), np.uint32),
            np.empty((rows, LANES)),
            np.empty(rows),
        )
        parts = max(1, min(threads, self._size // _LEAST_PAIRS_FOR_A_THREAD))
        cuts = starts(widths).searchsorted(np.linspace(0, self._size, parts + 1)).tolist()
        cuts[-1] = rows  # the last rows may have no pairs
        self._parts = [(np.empty(widths.max()), (cuts[k], cuts[k + 1])) for k in range(parts)]

    def run(self, basis: Basis, cost: Cost, largest: float) -> Iterator[tuple[float, float]]:
        """After each scan, the most that is left to gain and the toll. It ends at the optimum.

        No pair's cost is larger in size than ``largest``.
        """
        forest, own, candidates = basis.forest, basis.own, self._candidates
        noise, nodes = np.zeros(len(forest.parent)), len(forest.parent)
        # Dearer than any path, so that pairs are matched whenever they can be.
        penalty = 4 * nodes * largest or 1.0
        work = min(int(_WORK_PER_PAIR * self._size) + _WORK_PER_NODE * nodes, _MOST_WORK)
        while True:
            toll, bridge_cost, toll_noise = reprice(
                forest, self._pairs, cost, penalty, noise, self._prices
            )
            self._scan(cost, basis, noise)
            gain = most_gain(forest, own, candidates.gain, noise, bridge_cost, toll_noise)
            yield gain, toll
            if not gain:
                return
            descend(forest, own, candidates, noise, bridge_cost, toll_noise, work, self._cursors)

    def _scan(self, cost: Cost, basis: Basis, noise: Floats) -> None:
        shared = self._pairs, cost, basis.forest.label, noise, self._prices, self._candidates
        others = [self._pool.submit(scan, *shared, *part) for part in self._parts[1:]]
        scan(*shared, *self._parts[0])
        for other in others:
            other.result()

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(len(self._parts) - 1)
