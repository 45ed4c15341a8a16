"""The distance between units, the closest matchings, and the limit that a slack sets."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustz.core.classes import ClassCounts, ClassGraph
from robustz.core.instance import Instance
from robustz.core.limits import Limit, kinds_of_units
from robustz.core.measures import Measure
from robustz.core.range_graph import RangeGraph
from robustz.core.rounding import Outcomes
from robustz.helpers.arrays import Floats, Ints, frozen

_CHUNK = 2**16

PairUp = Callable[[Outcomes, tuple[Ints, Ints] | None], Instance]
"""Builds the study's instance for any outcomes, keeping units of different kinds apart."""


@dataclass(frozen=True)
class Closeness:
    distance: Measure
    description: str
    outcomes: Outcomes
    pair_up: PairUp

    def limit(self, slack: float) -> Limit:
        """The total distance is at most 1 + ``slack`` times the least."""
        return Limit("the mean distance", self.distance, -math.inf, 1 + slack, self._at_largest[0])

    def closest(self, n: int) -> Ints:
        """A matching of the least total distance, chosen without a look at the outcomes.

        Among units that are alike it draws at random, since a table may be sorted by its outcome.
        """
        graph, is_largest = self._blind.classes, n == self._blind.max_pairs
        _, matching = self._at_largest if is_largest else _closest(graph, self.distance, n)
        pairs, rng = graph.unit_pairs(matching), np.random.default_rng(0)
        for units, side in zip(pairs.T, (graph.treated, graph.control), strict=True):
            classes, stand_in = side.class_of[side.members], np.arange(len(side.class_of))
            stand_in[side.members] = side.members[np.lexsort([rng.random(len(classes)), classes])]
            units[:] = stand_in[units]
        return pairs[np.argsort(pairs[:, 0])]

    def with_distance(self, instance: Instance) -> Instance:
        """The instance with its classes split, so that a slack can be added to its limits."""
        measures = [self.distance, *(limit._measure for limit in instance.limits)]
        split = self.pair_up(self.outcomes, kinds_of_units(measures))
        return replace(split, limits=instance.limits)

    @cached_property
    def _blind(self) -> Instance:
        nothing = Outcomes(0.0 * self.outcomes.treated, 0.0 * self.outcomes.control)
        return self.pair_up(nothing, kinds_of_units([self.distance]))

    @cached_property
    def _at_largest(self) -> tuple[Floats, ClassCounts]:
        return _closest(self._blind.classes, self.distance, self._blind.max_pairs)


def _closest(graph: ClassGraph, distance: Measure, n: int) -> tuple[Floats, ClassCounts]:
    """The least mean distance of every size up to n, and a closest matching of n pairs."""
    from robustz.solvers.flow.cheapest import cheapest_of_every_size

    listed = graph.listed() if isinstance(graph, RangeGraph) else graph
    costs = np.empty(listed.size)
    for chunk in np.array_split(np.arange(listed.size), listed.size // _CHUNK + 1):
        costs[chunk] = distance.of(*listed.first_units(chunk))
    means, matching = cheapest_of_every_size(listed, costs, n)
    return frozen(means), matching
