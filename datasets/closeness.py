"""The distance between units, the closest matchings, and the limit that a slack sets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustz.core.classes import ClassCounts
from robustz.core.instance import Instance
from robustz.core.limits import Limit, kinds_of_units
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

    def closest(self, n: int) -> Ints:
        """A matching of the least total distance. Neither outcomes nor row order can favour one."""
        is_largest = n == self._blind.max_pairs
        _, matching = self._at_largest if is_largest else self._closest(n)
        treated, control = self._blind.classes.unit_pairs(matching).T
        pairs = np.column_stack([self.order[0][treated], self.order[1][control]])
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

        graph = self._blind.classes
        listed = graph.listed() if isinstance(graph, RangeGraph) else graph
        costs = np.empty(listed.size)
        for chunk in np.array_split(np.arange(listed.size), listed.size // _CHUNK + 1):
            treated, control = listed.first_units(chunk)
            costs[chunk] = self.distance.of(self.order[0][treated], self.order[1][control])
        means, matching = cheapest_of_every_size(listed, costs, n)
        return frozen(means), matching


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
