"""The Mahalanobis distance, the closest matchings in any distance, and the limit of a slack.

A slack of 5% admits the matchings whose total distance is at most 5% above the least that any
matching of as many pairs has. So it needs the closest matching of each size, which is a flow.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from robustz.core.instance import Instance
from robustz.core.limits import ON_DEMAND, Distance, Limit, Listed, kinds_of_units, with_every_least
from robustz.core.rounding import Outcomes
from robustz.datasets.collinearity import independent_columns, standardised
from robustz.datasets.covariates import Covariate, order_by_covariates, terms_of
from robustz.datasets.pairing import Pairing, largest_matching
from robustz.datasets.structure import Structure
from robustz.datasets.treatment import GroupRows
from robustz.helpers.arrays import Floats, Ints, frozen, group_rows
from robustz.helpers.text import abridged

if TYPE_CHECKING:
    from robustz.solvers.closest import ClosestMatchings

_LIMITED = "the mean distance"


class ExternalDistance(NamedTuple):
    """Another program's distance, as coordinates for each row in which it is Euclidean."""

    coordinates: Floats
    description: str


def mahalanobis(
    covariates: Sequence[Covariate], groups: GroupRows, notes: list[str]
) -> tuple[Floats, str]:
    """Return the units' coordinates in which that distance is Euclidean, and its description.

    The covariance is pooled within the groups, as in MatchIt.
    """
    order = order_by_covariates(covariates, groups)
    terms = terms_of(covariates, groups.stacked[order])
    matrix = standardised(terms)
    by_group = np.split(matrix, [len(groups.treated)])
    centred = np.vstack([group - group.mean(axis=0) for group in by_group])
    kept = independent_columns(terms, centred, "the distance", notes)

    # The covariance is rootᵀ·root, so the distance is Euclidean between the rows of matrix·root⁻¹.
    root = np.linalg.qr(centred[:, kept], mode="r") / np.sqrt(len(matrix) - 1)
    # Each distinct row is transformed once, so that equal rows are at a distance of exactly 0.
    distinct_row_of, first_rows = group_rows(*matrix[:, kept].T)
    transformed: Floats = np.linalg.solve(root.T, matrix[first_rows][:, kept].T).T
    coordinates = transformed[distinct_row_of][np.argsort(order)]

    names = dict.fromkeys(terms[place].covariate for place in kept)
    return coordinates, f"Mahalanobis on {abridged(map(repr, names), 10)}"


@dataclass(frozen=True)
class Closeness:
    """A study's distance, with the matchings that are closest in it and the limits that it sets.

    Those matchings are found blind: neither the outcomes nor the order of the rows can favour one.
    """

    distance: Distance | Listed
    description: str
    outcomes: Outcomes
    pairing: Pairing
    structure: Structure

    @cached_property
    def matchings(self) -> "ClosestMatchings":
        """The closest 1:1 matchings of the blind graph, whose units are shuffled."""
        from robustz.solvers.closest import closest_matchings

        graph = self.pairing.blind_graph(kinds_of_units([self.distance]))
        shuffled = self.distance.reordered(*self.pairing.blind_order())
        return closest_matchings(graph, shuffled, largest_matching(graph))

    def closest(self, n: int) -> Ints:
        """Return a matching of n pairs that has the least total distance."""
        return self.pairing.unshuffled(self.matchings.pairs(n))

    def greedy_matchings(self, count: int, seed: int, threads: int = 1) -> Iterator[Ints]:
        """Yield the nearest-neighbour matchings that come of so many random orders of the units."""
        from robustz.solvers.nearest_neighbour import greedy_matchings

        treated_order, _ = self.pairing.blind_order()
        sets = self.structure.wanted[treated_order], self.structure.is_with_replacement
        blind = greedy_matchings(self.matchings, *sets, count, seed, threads)
        return map(self.pairing.unshuffled, blind)

    def slack_of(self, pairs: Ints) -> float:
        """Return the share by which a matching's distance is above the least for its size."""
        mean = self._mean_distance(pairs)
        least = self._least_mean(len(pairs))
        if least == 0:
            return math.inf if mean else 0.0
        return max(mean / least - 1, 0.0)

    def limit(self, slack: float) -> Limit:
        """Return the limit that the total distance is at most 1 + ``slack`` times the least."""
        limit = Limit(_LIMITED, self.distance, -math.inf, 1 + slack, ON_DEMAND)
        limit = replace(limit, _closest=self.matchings)
        return with_every_least(limit) if self.matchings.solves_every_size else limit

    def limit_to_match(self, pairs: Ints) -> Limit:
        """Return the limit that the total distance is no greater than that of these pairs."""
        slack = self.slack_of(pairs)
        if slack < math.inf:
            return self.limit(slack)
        # No multiple of a least distance of 0 reaches theirs, so theirs stands in for the least.
        return self._limit_above(self._mean_distance(pairs), 0.0, self._most_pairs)

    def with_distance(self, instance: Instance) -> Instance:
        """Return the instance with its classes split by the distance, ready for a slack."""
        measures = [self.distance, *(limit._measure for limit in instance.limits)]
        split = self.pairing.instance(self.outcomes, kinds_of_units(measures))
        return replace(split, limits=instance.limits)

    @property
    def _most_pairs(self) -> int:
        return self.matchings.largest_n

    def _least_mean(self, n: int) -> float:
        return self.matchings.least_mean(n)

    def _limit_above(self, least: float, slack: float, most_pairs: int) -> Limit:
        """Return the limit of a slack above this mean, whatever the number of pairs."""
        means = frozen(np.full(most_pairs + 1, least))
        return Limit(_LIMITED, self.distance, -math.inf, 1 + slack, means)

    def _mean_distance(self, pairs: Ints) -> float:
        return float(self.distance.of(*pairs.T).mean())


class ClosenessOfSets(Closeness):
    """The same for sets that are not plain pairs.

    Their matchings have only one size, in which every treated unit with a partner has a full set.
    Where sets differ in size, only `greedy_matchings` can be had.
    """

    def closest(self, n: int) -> Ints:
        return self._closest

    def limit(self, slack: float) -> Limit:
        return self._limit_above(self._mean_distance(self._closest), slack, self._most_pairs)

    @property
    def _most_pairs(self) -> int:
        return len(self._closest)

    def _least_mean(self, n: int) -> float:
        return self._mean_distance(self._closest)

    @cached_property
    def _closest(self) -> Ints:
        from robustz.solvers.closest import closest_matchings

        structure, in_pairs = self.structure, self.matchings
        assert structure.size
        if structure.is_with_replacement:  # each unit simply has its nearest
            full = replace(structure, wanted=np.full_like(structure.wanted, structure.size))
            return next(replace(self, structure=full).greedy_matchings(1, seed=0))
        graph = structure.as_flows(in_pairs.graph)
        n = int(graph.treated.sizes.sum())
        return self.pairing.unshuffled(closest_matchings(graph, in_pairs.distance, n).pairs(n))
