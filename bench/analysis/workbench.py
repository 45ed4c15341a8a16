"""Many searches on one study and one n, at any slack, with the pairs priced only once."""

import math
from collections.abc import Callable

import numpy as np

from robustz.core.classes import ClassCounts
from robustz.core.limits import Limit, is_slack, mean_of, stated_bounds
from robustz.datasets.building import Sample
from robustz.helpers.arrays import Ints
from robustz.solvers.budget import Budget
from robustz.solvers.exact.warming import compile_limited
from robustz.solvers.limited.goals import Goal
from robustz.solvers.limited.opening import Opening
from robustz.solvers.limited.search import Search
from robustz.solvers.limited.sizes_in_turn import price


class Workbench:
    def __init__(self, sample: Sample, n: int) -> None:
        compile_limited()
        instance, self._closeness = sample.instance, sample.closeness
        if self._closeness and sample.design.slack is None:
            instance = self._closeness.with_distance(instance)
        self.graph, self.n = instance.classes, n
        self._balance = [limit for limit in instance.limits if not is_slack(limit)]
        self._openings: dict[int, Opening] = {}

    @property
    def least_distance(self) -> float:
        """The mean of the closest matchings."""
        return stated_bounds(self._limits(0.0)[0], self.n)[1]

    def prepare(self, sign: int, budget: Budget) -> None:
        """What the first search of a sense would otherwise spend its own time on."""
        if sign not in self._openings:
            limits = self._limits(0.0)
            priced = price(self.graph, limits, sign, budget)
            self._openings[sign] = Opening(priced, limits, self.n, budget)

    def search(
        self,
        sign: int,
        goal: type[Goal],
        slack: float,
        budget: Budget,
        is_enough: Callable[[Search], bool],
        floor: float = -math.inf,
    ) -> Search:
        """Under the study's balance, and a slack that may be infinite. May raise TimeoutError."""
        self.prepare(sign, budget)
        search = Search(self._openings[sign], self._limits(slack), goal, budget, floor)
        search.run(budget, is_enough)
        return search

    def tied_pairs(self, closest: Ints, budget: Budget) -> int:
        """May raise TimeoutError."""
        self.prepare(1, budget)
        return self._openings[1].tied_pairs(self.counts_of(closest))

    def counts_of(self, pairs: Ints) -> ClassCounts:
        return ClassCounts(self.graph.locate(pairs), np.ones(len(pairs), np.int64))

    def slack_of(self, matching: ClassCounts) -> float:
        assert self._closeness is not None
        distance = mean_of(self._closeness.distance, self.graph, matching)
        least = self.least_distance
        return max(distance / least - 1, 0.0) if least else math.inf if distance else 0.0

    def _limits(self, slack: float) -> list[Limit]:
        return [*([self._closeness.limit(slack)] if self._closeness else []), *self._balance]
