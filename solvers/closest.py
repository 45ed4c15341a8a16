"""The closest matchings: those of n pairs with the least total distance.

They never look at an outcome. An analysis reports one, a slack is a multiple of its distance, and
its dual prices steer the draws. Each is a min-cost flow: by successive shortest paths on a list of
the pairs, or by sifting on the network simplex where the pairs are too many to list.
"""

import math
import threading
from collections import deque
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustz.core.classes import ClassGraph, ClassMatching
from robustz.core.limits import Distance, Measure
from robustz.helpers.arrays import Floats, Ints, frozen
from robustz.solvers.budget import never
from robustz.solvers.flow.layout import Layout, Matching, lay_out
from robustz.solvers.flow.shortest_paths import build_network, cheapest_matchings
from robustz.solvers.simplex.basis import empty_basis
from robustz.solvers.simplex.sifting import SiftingSimplex
from robustz.solvers.spatial import DISTANCE_ALONE, PartnerSearch, points_of

# Distances are measured for so many pairs at a time, so that even long rows of coordinates stay in
# the processor's cache.
_CHUNK = 2**10


class ClosestFlow(NamedTuple):
    """A matching of n pairs, with the dual solution that shows that none is closer."""

    matching: Matching
    control_prices: Floats
    """At most 0, and 0 for a class that has a free unit."""
    last_cost: float
    """What the nth pair added, which is the dual of the cardinality constraint."""


class ClosestMatchings:
    """The closest matchings of every size on a listed graph. Get one from `closest_matchings`."""

    solves_every_size = True
    """Whether one flow gives the least mean of every n, so that `least_means` costs no more."""

    def __init__(self, graph: ClassGraph, distance: Measure, largest_n: int) -> None:
        self.graph = graph
        self.distance = distance
        self.largest_n = largest_n

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.graph, self.distance, self.largest_n)

    @cached_property
    def layout(self) -> Layout:
        """The rows, columns and arcs in which the matchings are given."""
        return lay_out(self.graph, 1)

    @property
    def partners(self) -> PartnerSearch | None:
        """The search tree that finds each row's nearest controls; None if the pairs are listed."""
        return None

    @cached_property
    def distances(self) -> Floats:
        """The distance of every arc, if the pairs are listed."""
        return self.distances_between(*self.graph.pairs.T)

    def distances_between(self, treated: Ints, control: Ints) -> Floats:
        """Return the distance of each treated class from its control class."""
        distances = np.empty(len(treated))
        for first in range(0, len(treated), _CHUNK):
            chunk = slice(first, first + _CHUNK)
            treated_units = self.graph.treated.first_members[treated[chunk]]
            control_units = self.graph.control.first_members[control[chunk]]
            distances[chunk] = self.distance.of(treated_units, control_units)
        return distances

    def pairs(self, n: int) -> Ints:
        """Return the (n, 2) treated and control units of a closest matching."""
        classes = self.layout.classes_of(self.cheapest(n).matching)
        order = np.lexsort([classes.control, classes.treated])
        return self.graph.units_of(ClassMatching(*(part[order] for part in classes)))

    def cheapest(self, n: int) -> ClosestFlow:
        """Return a closest matching of n pairs, with its duals."""
        flow, _ = self._at_largest if n == self.largest_n else self._by_shortest_paths(n)
        return flow

    def least_mean(self, n: int) -> float:
        """Return the mean distance of the closest matchings of n pairs."""
        return float(self.least_means()[n])

    def least_means(self) -> Floats:
        """Return that mean for every n, from 0 to the largest."""
        _, means = self._at_largest
        return means

    @cached_property
    def _at_largest(self) -> tuple[ClosestFlow, Floats]:
        return self._by_shortest_paths(self.largest_n)

    def _by_shortest_paths(self, n: int) -> tuple[ClosestFlow, Floats]:
        """Return the closest matching of n pairs, and the least mean of each size up to n."""
        network = build_network(self.graph, 1)._replace(differences=self.distances)
        means, _, ends, arcs, counts, prices, last_cost = cheapest_matchings(
            network, self.distances, np.arange(1, n + 1), n - 1, never()
        )
        arcs, counts = arcs[: ends[-1]], counts[: ends[-1]]
        matching = Matching(self.graph.pairs_at(arcs)[:, 0], arcs, counts)
        return ClosestFlow(matching, prices, last_cost), frozen(np.append(0.0, means.clip(0)))


class _UnlistedClosest(ClosestMatchings):
    """Without a list, sifting finds the closest matching of one size, when it is asked for."""

    solves_every_size = False
    distance: Distance

    def __init__(self, graph: ClassGraph, distance: Distance, largest_n: int) -> None:
        super().__init__(graph, distance, largest_n)
        self._least: dict[int, float] = {0: 0.0}
        self._latest: dict[int, ClosestFlow] = {}
        self._solving = threading.Lock()

    @cached_property
    def partners(self) -> PartnerSearch:
        return PartnerSearch(*points_of(self.layout, self.distance))

    def cheapest(self, n: int) -> ClosestFlow:
        with self._solving:
            if n not in self._latest:
                self._latest = {n: self._by_sifting(n)}
            return self._latest[n]

    def least_mean(self, n: int) -> float:
        if n not in self._least:
            treated, control, counts = self.layout.classes_of(self.cheapest(n).matching)
            self._least[n] = math.fsum(self.distances_between(treated, control) * counts) / n
        return self._least[n]

    def least_means(self) -> Floats:
        return self._means_by_listing

    @cached_property
    def _means_by_listing(self) -> Floats:
        return ClosestMatchings(self.graph.listed(), self.distance, self.largest_n).least_means()

    def _by_sifting(self, n: int) -> ClosestFlow:
        """Solve from an empty basis, so that earlier questions cannot break a tie."""
        simplex = SiftingSimplex(self.partners)
        basis = empty_basis(self.layout, n)
        rounds = simplex.run(basis, DISTANCE_ALONE, simplex.no_terms)
        [(_, cardinality)] = deque(rounds, maxlen=1)  # run them all, and keep the last
        last_cost, duals = basis.duals(self.layout, cardinality, self.partners.largest_distance)
        return ClosestFlow(basis.matching(), -duals, last_cost)


def closest_matchings(graph: ClassGraph, distance: Measure, largest_n: int) -> ClosestMatchings:
    """Return the closest matchings of a graph whose classes the distance does not split."""
    if isinstance(distance, Distance) and not graph.is_worth_listing:
        return _UnlistedClosest(graph, distance, largest_n)
    return ClosestMatchings(graph.listed(), distance, largest_n)
