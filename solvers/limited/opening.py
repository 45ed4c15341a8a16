"""How a search under limits begins: with the closest matching, and the pairs that are in reach.

This is presolve by reduced-cost fixing. A pair that is dropped here sets no scale later.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from robustz.core.classes import ClassCounts
from robustz.core.limits import Limit, stated_bounds
from robustz.core.measures import Imbalance
from robustz.helpers.arrays import Bools, Floats
from robustz.solvers.budget import Budget
from robustz.solvers.limited.flows import Flows, TooFewPairsError
from robustz.solvers.limited.polygons import NO_COST
from robustz.solvers.limited.priced_pairs import PricedPairs
from robustz.solvers.limited.sides import Sides
from robustz.solvers.limited.subproblem import tied_arcs

_DOUBT = 1e-9
# An outlier is dropped if it overshoots by this share of its measure's magnitude for every pair.
_OVERSHOOT = 1 / 32


class Drop(NamedTuple):
    """Prices which show that the pairs that were dropped break a limit on their own."""

    priced: PricedPairs
    sides: Sides
    multipliers: Floats
    prices: Floats


class Presolved(NamedTuple):
    flows: Flows
    """On the pairs that are left. Its pool starts with a closest matching of them."""
    sides: Sides
    drops: list[Drop]
    is_empty: bool = False
    """Whether the last drop leaves no matching within the slack."""


class Opening:
    """Serves the searches of one n, whatever their goal and their slack."""

    def __init__(
        self, priced: PricedPairs, limits: Sequence[Limit], n: int, budget: Budget
    ) -> None:
        """May raise TimeoutError, and on a part of the pairs TooFewPairsError."""
        self.priced, self.n, self._threads = priced, n, budget.threads
        sides, flows = Sides(limits, priced, n), Flows(priced, n, budget.threads)
        weights, slacks = sides.weights(NO_COST, sides.closest), sides.owners[sides.closest > 0]
        cap = math.inf
        if len(slacks) == 1:
            limit = limits[slacks[0]]
            mean = max(float(limit._least[n]), stated_bounds(limit, n)[1])
            cap = distance_cap(priced, int(slacks[0]), mean, n)
        self.first, self.prices = flows.solve(weights, budget, cap=cap)
        self.reduced_costs = np.empty(len(priced.e) if len(slacks) else 0)
        """Of the distance. Empty without a slack."""
        if len(slacks):
            priced.fill_costs(weights, self.reduced_costs)
            priced.reduce_costs(self.reduced_costs, self.prices)

    def tied_pairs(self, closest: ClassCounts) -> int:
        """How many pairs of a closest matching lie on arcs that the others use differently."""
        tied = tied_arcs(self.priced, self.first, self.prices, self.reduced_costs)
        indices = self.priced.class_counts(tied, tied).indices
        return int(closest.counts[np.isin(closest.indices, indices)].sum())

    def presolve(self, limits: Sequence[Limit], budget: Budget) -> Presolved:
        """``limits`` bound the same measures as the opening's own. May raise TimeoutError."""
        found = self._within_slack(limits)
        priced, sides = found.flows.priced, found.sides
        for side in () if found.is_empty else _sides_with_outliers(priced, sides):
            drop, is_kept = _without_outliers(priced, sides, side)
            # An outlier that every matching needs is no outlier.
            with suppress(TooFewPairsError):
                if is_kept.any() and not is_kept.all():
                    rest = Opening(priced.only(np.flatnonzero(is_kept)), limits, self.n, budget)
                    further = rest.presolve(limits, budget)
                    return further._replace(drops=[*found.drops, drop, *further.drops])
        return found

    def _within_slack(self, limits: Sequence[Limit]) -> Presolved:
        """The relaxation would take a fraction of a far pair, if it had an outlying outcome."""
        priced, (arcs, counts, _), n = self.priced, self.first, self.n
        sides, drops, room = Sides(limits, priced, n), [], 0.0
        if len(self.reduced_costs) and sides.closest.any():
            most = n * float(sides.closest @ sides.bounds)
            doubt = _DOUBT * (abs(most) + abs(self.prices.of_a_pair))
            room = most - self.prices.least + doubt
            is_kept = self.reduced_costs <= room
            is_kept[arcs] = True
            drops = [Drop(priced, sides, sides.closest, self.prices.columns)]
            if not is_kept.all():
                kept = np.flatnonzero(is_kept)
                priced, arcs = priced.only(kept), kept.searchsorted(arcs)
        flows = Flows(priced, n, self._threads)
        flows.keep(arcs, counts)
        return Presolved(flows, Sides(limits, priced, n), drops, room < 0)


def distance_cap(priced: PricedPairs, place: int, mean: float, n: int) -> float:
    """A cost above that of any pair in a matching whose mean distance is at most ``mean``.

    A flow is given no more than this, since a distance of 10¹⁵ would drown the others' digits.
    """
    *_, values, owners = priced.parts
    if place not in owners or (distances := values[owners.index(place)]).min() < 0:
        return math.inf
    most = n * mean / priced.scales[place] or distances.min(initial=math.inf, where=distances > 0)
    return 2 * float(most)


def _sides_with_outliers(priced: PricedPairs, sides: Sides) -> list[int]:
    measures = [limit._measure for limit in sides.limits]
    return [
        side
        for side, k in enumerate(sides.owners.tolist())
        if isinstance(measures[k], Imbalance)
        and priced.largest[k] * priced.scales[k] > 2 * measures[k].magnitude
    ]


def _without_outliers(priced: PricedPairs, sides: Sides, side: int) -> tuple[Drop, Bools]:
    """Which arcs the n most favourable units of each group could make up for."""
    k, sign, n = sides.owners[side], sides.signs[side], sides.n
    (has_row, has_column), layout = priced.in_use, priced.layout
    rows, columns = (sign * terms[k] for terms in priced.parts[:2])
    last_row, last_column = (
        float(np.sort(np.repeat(terms[used], sizes[used]))[n - 1])
        for terms, sizes, used in (
            (rows, layout.supply, has_row),
            (columns, layout.demand, has_column),
        )
    )
    alone, costs = 1.0 * (np.arange(len(sides)) == side), np.empty(len(priced.e))
    priced.fill_costs(sides.weights(NO_COST, alone), costs)
    paid = np.maximum(last_column - columns, 0.0) * has_column
    prices = priced.prices(costs, n, last_row + last_column, paid)
    room = abs(n * float(sides.bounds[side]) - prices.least)
    overshoot = _OVERSHOOT * n * sides.limits[k]._measure.magnitude / sides.scales[k]
    most = 2 * room + overshoot + n * float(sides.rounding[side])
    return Drop(priced, sides, alone, paid), priced.reduce_costs(costs, prices) <= most
