"""The matchings of least total distance, which have nothing to do with the outcomes."""

import math
import threading
from abc import ABC, abstractmethod
from collections import deque
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustz.core.classes import ClassGraph, ClassMatching
from robustz.core.measures import Distance, Measure
from robustz.core.range_graph import RangeGraph
from robustz.helpers.arrays import Floats, Ints, frozen
from robustz.solvers.budget import never
from robustz.solvers.flow.layout import Layout, Matching, lay_out
from robustz.solvers.flow.shortest_paths import build_network, cheapest_matchings
from robustz.solvers.simplex.basis import empty_basis
from robustz.solvers.simplex.sifting import SiftingSimplex
from robustz.solvers.spatial.partners import DISTANCE_ALONE, PartnerSearch, points_of

_CHUNK = 2**16


class Cheapest(NamedTuple):
    """A matching of n pairs, with the dual solution that shows that none costs less."""

    matching: Matching
    control_prices: Floats
    """At most 0, and 0 for a class that has a free unit."""
    last_cost: float
    """What the nth pair added, which is the dual of the cardinality constraint."""


class ClosestMatchings(ABC):
    def __init__(self, graph: ClassGraph, distance: Measure, largest_n: int) -> None:
        """The graph's classes keep apart the units that the distance tells apart."""
        self.graph, self.distance, self.largest_n = graph, distance, largest_n

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.graph, self.distance, self.largest_n)

    @cached_property
    def layout(self) -> Layout:
        return lay_out(self.graph, 1)

    def pairs(self, n: int) -> Ints:
        """The units of a closest matching."""
        classes = self.layout.classes_of(self.cheapest(n).matching)
        order = np.lexsort([classes.control, classes.treated])
        return self.graph.units_of(ClassMatching(*(each[order] for each in classes)))

    @abstractmethod
    def cheapest(self, n: int) -> Cheapest: ...

    @abstractmethod
    def least_mean(self, n: int) -> float: ...

    @abstractmethod
    def least_means(self) -> Floats:
        """By size, from 0 to the largest."""


class ListedClosest(ClosestMatchings):
    """Successive shortest paths pass through the closest matching of every size."""

    @cached_property
    def distances(self) -> Floats:
        """Of the class pairs."""
        distances = np.empty(self.graph.size)
        for chunk in np.array_split(np.arange(self.graph.size), self.graph.size // _CHUNK + 1):
            distances[chunk] = self.distance.of(*self.graph.first_units(chunk))
        return distances

    def cheapest(self, n: int) -> Cheapest:
        return (self._at_largest if n == self.largest_n else self._solve(n))[0]

    def least_mean(self, n: int) -> float:
        return float(self.least_means()[n])

    def least_means(self) -> Floats:
        return self._at_largest[1]

    @cached_property
    def _at_largest(self) -> tuple[Cheapest, Floats]:
        return self._solve(self.largest_n)

    def _solve(self, n: int) -> tuple[Cheapest, Floats]:
        network = build_network(self.graph, 1)._replace(differences=self.distances)
        means, _, ends, arcs, counts, prices, last_cost = cheapest_matchings(
            network, self.distances, np.arange(1, n + 1), n - 1, never()
        )
        arcs, counts = arcs[: ends[-1]], counts[: ends[-1]]
        matching = Matching(self.graph.pairs_at(arcs)[:, 0], arcs, counts)
        return Cheapest(matching, prices, last_cost), frozen(np.append(0.0, means.clip(0)))


class UnlistedClosest(ClosestMatchings):
    """Sifting finds that of one size, when it is asked for."""

    graph: RangeGraph
    distance: Distance

    def __init__(self, graph: RangeGraph, distance: Distance, largest_n: int) -> None:
        super().__init__(graph, distance, largest_n)
        self._least: dict[int, float] = {0: 0.0}
        self._latest: dict[int, Cheapest] = {}
        self._solving = threading.Lock()

    @cached_property
    def partners(self) -> PartnerSearch:
        return PartnerSearch(*points_of(self.layout, self.distance))

    def cheapest(self, n: int) -> Cheapest:
        """Each flow starts from nothing, so that earlier questions cannot break a tie."""
        with self._solving:
            if n not in self._latest:
                self._latest = {n: self._solve(n)}
            return self._latest[n]

    def least_mean(self, n: int) -> float:
        if n not in self._least:
            (rows, controls, counts), units = self.cheapest(n).matching, self.layout.units
            self._least[n] = (
                math.fsum(self.distance.of(units[0][rows], units[1][controls]) * counts) / n
            )
        return self._least[n]

    def least_means(self) -> Floats:
        return self._by_listing

    @cached_property
    def _by_listing(self) -> Floats:
        return ListedClosest(self.graph.listed(), self.distance, self.largest_n).least_means()

    def _solve(self, n: int) -> Cheapest:
        layout, simplex = self.layout, SiftingSimplex(self.partners)
        basis, terms = empty_basis(layout, n), simplex.no_terms
        [(_, cardinality)] = deque(simplex.run(basis, DISTANCE_ALONE, terms), maxlen=1)
        last_cost, duals = basis.duals(layout, cardinality, self.partners.largest_distance)
        return Cheapest(basis.matching(), -duals, last_cost)


def closest_matchings(graph: ClassGraph, distance: Measure, largest_n: int) -> ClosestMatchings:
    if not isinstance(graph, RangeGraph):
        return ListedClosest(graph, distance, largest_n)
    if isinstance(distance, Distance) and not graph.is_worth_listing:
        return UnlistedClosest(graph, distance, largest_n)
    return ListedClosest(graph.listed(), distance, largest_n)
