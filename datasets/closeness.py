"""The distance between units, the closest matchings, and the limit that a slack sets."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustz.core.classes import ClassCounts
from robustz.core.instance import Instance
from robustz.core.limits import Limit, kinds_of_units
from robustz.core.listed_graph import ListedGraph
from robustz.core.measures import Measure
from robustz.core.range_graph import RangeGraph
from robustz.core.rounding import Outcomes
from robustz.datasets.pairing import Pairing
from robustz.helpers.arrays import Floats, Ints, frozen

_CHUNK = 2**16


@dataclass(frozen=True)
class Closeness:
    distance: Measure
    description: str
    outcomes: Outcomes
    pairing: Pairing
    order: tuple[Ints, Ints]
    """The treated and the control units, in the `tie_order`."""

    def limit(self, slack: float) -> Limit:
        """The total distance is at most 1 + ``slack`` times the least."""
        return Limit("the mean distance", self.distance, -math.inf, 1 + slack, self._at_largest[0])

    def slack_of(self, pairs: Ints) -> float:
        """How far their total distance is above the least of any matching of as many pairs."""
        distance, least = float(self.distance.of(*pairs.T).mean()), self._at_largest[0][len(pairs)]
        return max(distance / float(least) - 1, 0.0) if least else math.inf if distance else 0.0

    def limit_to_match(self, pairs: Ints) -> Limit:
        """The total distance is no greater than that of these pairs."""
        if (slack := self.slack_of(pairs)) < math.inf:
            return self.limit(slack)
        # No multiple of a least distance of 0 reaches theirs.
        own = np.full(len(self._at_largest[0]), self.distance.of(*pairs.T).mean())
        return replace(self.limit(0.0), _least=frozen(own))

    def greedy_matchings(self, count: int, seed: int) -> Iterator[Ints]:
        """What a greedy program gives in so many random orders, whatever that of the rows."""
        from robustz.solvers.nearest_neighbour import greedy_matchings

        return map(self._unshuffled, greedy_matchings(*self._listed(), count, seed))

    def closest(self, n: int) -> Ints:
        """A matching of the least total distance. Neither outcomes nor row order can favour one."""
        is_largest = n == self._blind.max_pairs
        _, matching = self._at_largest if is_largest else self._closest(n)
        return self._unshuffled(self._blind.classes.unit_pairs(matching))

    def _unshuffled(self, blind: Ints) -> Ints:
        pairs = np.column_stack([self.order[0][blind[:, 0]], self.order[1][blind[:, 1]]])
        return pairs[np.argsort(pairs[:, 0])]

    def with_distance(self, instance: Instance) -> Instance:
        """The instance with its classes split, so that a slack can be added to its limits."""
        measures = [self.distance, *(limit._measure for limit in instance.limits)]
        split = self.pairing.instance(self.outcomes, kinds_of_units(measures))
        return replace(split, limits=instance.limits)

    @cached_property
    def _blind(self) -> Instance:
        """Without outcomes, and with the units in `order`."""
        (treated, control), kinds = self.order, kinds_of_units([self.distance])
        nothing = Outcomes(np.zeros(len(treated)), np.zeros(len(control)))
        shuffled = kinds and (kinds[0][treated], kinds[1][control])
        return self.pairing.reordered(treated, control).instance(nothing, shuffled)

    @cached_property
    def _at_largest(self) -> tuple[Floats, ClassCounts]:
        return self._closest(self._blind.max_pairs)

    def _closest(self, n: int) -> tuple[Floats, ClassCounts]:
        """The least mean distance of every size up to n, and a closest matching of n pairs."""
        from robustz.solvers.flow.cheapest import cheapest_of_every_size

        means, matching = cheapest_of_every_size(*self._listed(), n)
        return frozen(means), matching

    def _listed(self) -> tuple[ListedGraph, Floats]:
        """The blind graph, with each class pair's distance."""
        graph = self._blind.classes
        listed = graph.listed() if isinstance(graph, RangeGraph) else graph
        assert isinstance(listed, ListedGraph)
        costs = np.empty(listed.size)
        for chunk in np.array_split(np.arange(listed.size), listed.size // _CHUNK + 1):
            treated, control = listed.first_units(chunk)
            costs[chunk] = self.distance.of(self.order[0][treated], self.order[1][control])
        return listed, costs


def tie_order(columns: Sequence[Floats], treated: int) -> tuple[Ints, Ints]:
    """Each group's units in an order that looks random, and follows from their values alone.

    A unit's place is a hash of its row's rank. A hash of the row itself would keep equal rows
    together, and so put all the controls of one outcome before those of the other.
    """
    rng = np.random.default_rng(0)
    first, second = (
        rng.permutation(np.lexsort([column[group] for column in reversed(columns)]))
        for group in (slice(treated), slice(treated, None))
    )
    return first, second
