"""The greedy method of Islam, Morshed and Noor-E-Alam (Algorithms 1 to 4).

The printed pseudocode has sign slips. This is the reading that gives the paper's own tables;
docs/reference/solvers.md spells it out.
"""

import heapq
import itertools
import math
from bisect import bisect_left
from collections.abc import Mapping
from typing import Any

import numpy as np

from robustz.core.classes import ClassCounts, ClassGraph
from robustz.core.problem import Problem, Solution
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.settings import Settings
from robustz.plugins.declaration import solver
from robustz.plugins.solving import warm_up_instance
from robustz.solvers.budget import never
from robustz.solvers.flow.shortest_paths import build_network, cheapest_matchings


class SortedPairs:
    """The pairs whose units are still free, by value and then by row order.

    Pairs of one value form a *level*. Each class gives out its units in row order, so a class
    pair stands for all its unit pairs, and one sort of the class pairs is enough.
    """

    def __init__(self, graph: ClassGraph, values: Floats) -> None:
        self._order = np.argsort(values, kind="stable")
        firsts = np.flatnonzero(np.diff(values[self._order], prepend=-np.inf))
        self.values: list[float] = values[self._order[firsts]].tolist()
        self._starts: list[int] = [*firsts.tolist(), len(values)]
        self._classes = graph.pairs
        self._treated, self._control = (
            [
                side.members[start:end][::-1].tolist()
                for start, end in itertools.pairwise(side.member_starts)
            ]
            for side in (graph.treated, graph.control)
        )
        self._heaps: dict[int, list[tuple[int, int, int, int]]] = {}
        self._next_live = list(range(len(self.values) + 1))
        self._top = len(self.values) - 1
        self.taken: list[tuple[int, int]] = []
        self.taken_values: list[float] = []

    def highest(self) -> int | None:
        while self._top >= 0 and not self._is_live(self._top):
            self._top -= 1
        return self._top if self._top >= 0 else None

    def lowest(self, at_least: float = -math.inf) -> int | None:
        level, skip = bisect_left(self.values, at_least), self._next_live
        while level < len(self.values):
            if skip[level] == level:
                if self._is_live(level):
                    return level
                skip[level] = level + 1
            skip[level] = skip[skip[level]]
            level = skip[level]
        return None

    def take(self, level: int) -> None:
        """Match the first pair of a level that `highest` or `lowest` has just returned."""
        _, _, treated, control = self._heaps[level][0]
        self.taken.append((self._treated[treated].pop(), self._control[control].pop()))
        self.taken_values.append(self.values[level])

    def _is_live(self, level: int) -> bool:
        """Whether the level has a free pair; if so, its first one is left on top of its heap."""
        heap = self._heaps.get(level)
        if heap is None:
            members = self._order[self._starts[level] : self._starts[level + 1]]
            heap = self._heaps[level] = [(-1, -1, t, c) for t, c in self._classes[members].tolist()]
        while heap:
            treated_row, control_row, treated, control = heap[0]
            free_treated, free_control = self._treated[treated], self._control[control]
            if not free_treated or not free_control:
                heapq.heappop(heap)
            elif (treated_row, control_row) == (free_treated[-1], free_control[-1]):
                return True
            else:
                heapq.heapreplace(heap, (free_treated[-1], free_control[-1], treated, control))
        return False


def take_the_best(problem: Problem) -> Ints | None:
    graph = problem.instance.classes
    pairs = SortedPairs(graph, problem.sign * graph.differences)
    for _ in range(problem.n):
        if (level := pairs.highest()) is None:
            return None
        pairs.take(level)
    return np.array(pairs.taken) if _not_negative(np.array(pairs.taken_values)) else None


def assignment(problem: Problem) -> Ints | None:
    """The first n pairs, in treated-row order, of the largest matching with the largest S."""
    graph = problem.instance.classes
    network = build_network(graph, problem.sign)
    largest = np.array([problem.instance.max_pairs])
    found = cheapest_matchings(network, -network.differences, largest, 0, never())
    starts, edges, counts = found[2:5]
    pairs = graph.unit_pairs(ClassCounts(edges[: starts[1]], counts[: starts[1]]))[: problem.n]
    return pairs if _not_negative(network.differences[graph.locate(pairs)]) else None


def pair_up(problem: Problem) -> Ints | None:
    """On e = −d, take large values two at a time, so that each two nearly cancel."""
    graph = problem.instance.classes
    pairs = SortedPairs(graph, -problem.sign * graph.differences)
    while len(pairs.taken) < problem.n:
        if len(pairs.taken) % 2:
            level = pairs.lowest(at_least=-pairs.taken_values[-1])
        else:
            lowest, level = pairs.lowest(), pairs.highest()
            if lowest is None or level is None or pairs.values[level] < 0:
                return None
            if abs(pairs.values[lowest]) < pairs.values[level]:
                level = pairs.lowest(at_least=abs(pairs.values[lowest]))
        if level is None:
            return None
        pairs.take(level)
    return np.array(pairs.taken)


def _not_negative(values: Floats) -> bool:
    """S ≥ 0, where 0.3 − 0.1 − 0.2 counts as 0."""
    return bool(values.sum() >= -1e-12 * np.abs(values).sum())


def _compile(options: Mapping[str, Any]) -> None:
    assignment(Problem(warm_up_instance(), 2, "max"))


@solver(options=Settings, warm_up=_compile)
def solve(problem: Problem) -> Solution:
    """The paper's greedy algorithms."""
    # The cases of the paper's Table 1 and its appendix, whose numbers swap with the sense.
    first, last = (1, 2) if problem.sense == "max" else (2, 1)
    for case, step in ((first, take_the_best), (3, assignment), (last, pair_up)):
        if (pairs := step(problem)) is not None:
            return Solution(pairs, details={"case": case, "step": step.__name__})
    return Solution(message=f"none of the three greedy steps reached {problem.n} pairs")
