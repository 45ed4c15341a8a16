"""The distance between units, the closest matchings, and the limit that a slack sets."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from robustz.core.instance import Instance
from robustz.core.limits import ON_DEMAND, Limit, kinds_of_units, with_every_least
from robustz.core.measures import Distance, Listed
from robustz.core.range_graph import RangeGraph
from robustz.core.rounding import Outcomes
from robustz.datasets.blinding import Blinding
from robustz.datasets.collinearity import independent_columns, standardised
from robustz.datasets.covariates import Term
from robustz.datasets.pairing import largest_matching
from robustz.helpers.arrays import Floats, Ints, frozen, group_rows

if TYPE_CHECKING:
    from robustz.solvers.closest import ClosestMatchings


def mahalanobis(terms: Sequence[Term], treated: int, notes: list[str]) -> tuple[Floats, list[str]]:
    """Coordinates in which that distance is Euclidean, and the covariates in it.

    The treated come first. The covariance is pooled within the groups, as in MatchIt.
    """
    matrix = standardised(terms)
    centred = np.vstack([group - group.mean(axis=0) for group in np.split(matrix, [treated])])
    kept = independent_columns(terms, centred, "the distance", notes)
    root = np.linalg.qr(centred[:, kept], mode="r") / np.sqrt(len(matrix) - 1)
    # Each distinct row is transformed once, so that equal rows are at a distance of exactly 0.
    kinds, firsts = group_rows(*matrix[:, kept].T)
    coordinates: Floats = np.linalg.solve(root.T, matrix[firsts][:, kept].T).T[kinds]
    return coordinates, list(dict.fromkeys(terms[place].covariate for place in kept))


class Space(NamedTuple):
    """Another program's distance, as coordinates in which it is Euclidean."""

    coordinates: Floats
    """A row for each row of the table."""
    description: str

    def distance(self, treated_rows: Ints, control_rows: Ints) -> Distance:
        treated, control = self.coordinates[treated_rows], self.coordinates[control_rows]
        return Distance(frozen(treated), frozen(control))


@dataclass(frozen=True)
class Closeness:
    distance: Distance | Listed
    description: str
    outcomes: Outcomes
    blinding: Blinding

    @cached_property
    def is_constant(self) -> bool:
        """Whether all pairs are equally far apart, so that the distance adjusts for nothing."""
        if isinstance(self.distance, Listed):
            return not np.ptp(self.distance.values)
        return not np.ptp(np.vstack([self.distance.treated, self.distance.control]), axis=0).any()

    def limit(self, slack: float) -> Limit:
        """The total distance is at most 1 + ``slack`` times the least."""
        limit = Limit("the mean distance", self.distance, -math.inf, 1 + slack, ON_DEMAND)
        limit = replace(limit, _closest=self.matchings)
        return limit if isinstance(self.matchings.graph, RangeGraph) else with_every_least(limit)

    def slack_of(self, pairs: Ints) -> float:
        """How far their total distance is above the least of any matching of as many pairs."""
        distance = float(self.distance.of(*pairs.T).mean())
        least = self.matchings.least_mean(len(pairs))
        return max(distance / least - 1, 0.0) if least else math.inf if distance else 0.0

    def limit_to_match(self, pairs: Ints) -> Limit:
        """The total distance is no greater than that of these pairs."""
        if (slack := self.slack_of(pairs)) < math.inf:
            return self.limit(slack)
        # No multiple of a least distance of 0 reaches theirs.
        own = np.full(self.matchings.largest_n + 1, self.distance.of(*pairs.T).mean())
        return replace(self.limit(0.0), _least=frozen(own), _closest=None)

    def greedy_matchings(self, count: int, seed: int) -> Iterator[Ints]:
        """What a greedy program gives in so many random orders, whatever that of the rows."""
        from robustz.solvers.nearest_neighbour import greedy_matchings

        blind = greedy_matchings(self.matchings, count, seed)
        return map(self.blinding.unshuffled, blind)

    def closest(self, n: int) -> Ints:
        """A matching of the least total distance. Neither outcomes nor row order can favour one."""
        return self.blinding.unshuffled(self.matchings.pairs(n))

    def with_distance(self, instance: Instance) -> Instance:
        """The instance with its classes split, so that a slack can be added to its limits."""
        measures = [self.distance, *(limit._measure for limit in instance.limits)]
        split = self.blinding.pairing.instance(self.outcomes, kinds_of_units(measures))
        return replace(split, limits=instance.limits)

    @cached_property
    def matchings(self) -> "ClosestMatchings":
        """On the blind graph whose classes the distance cannot tell apart."""
        from robustz.solvers.closest import closest_matchings

        graph = self.blinding.graph(kinds_of_units([self.distance]))
        blind = self.distance.reordered(*self.blinding.order())
        return closest_matchings(graph, blind, largest_matching(graph))
