"""The pricing problem: a min-cost flow under any weights. Each solution is a column of the pool."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats, Ints, read_only
from robustz.solvers.budget import Budget
from robustz.solvers.flow.layout import Pairs
from robustz.solvers.limited.listed_table import ListedTable
from robustz.solvers.limited.pair_table import Duals, PairTable, ReducedCosts
from robustz.solvers.limited.polygons import Point
from robustz.solvers.limited.unlisted_table import UnlistedTable
from robustz.solvers.simplex.basis import empty_basis
from robustz.solvers.simplex.scanning import ScanningSimplex
from robustz.solvers.simplex.sifting import SiftingSimplex

_AS_THEY_STAND = (0.0, 0.0, 1.0)


class TooFewPairsError(Exception):
    """The arcs hold no matching of n pairs."""


class Column(NamedTuple):
    """A matching, whether or not it meets the limits."""

    arcs: Ints
    counts: Ints
    means: Floats
    """Of its pairs' coefficients."""

    @property
    def point(self) -> Point:
        return float(self.means[0]), float(self.means[1])


class Pricer(ABC):
    """Finds the cheapest matching of n pairs. Each flow starts from the basis of the last."""

    _largest: float
    """No cost of the last flow is larger in size."""

    def __init__(self, table: PairTable, n: int, threads: int) -> None:
        self.table, self.n, self.threads, self.calls = table, n, threads, 0
        self.pool: list[Column] = []
        self._places: dict[bytes, int] = {}
        self._basis = empty_basis(table.layout, n)
        self.weights: Floats = np.zeros(2 + len(table.scales))
        """Those of the last flow, as are the ``duals``."""
        self.duals = Duals(0.0, 0.0, *map(np.zeros, map(len, table.layout.units)))

    def solve(
        self, weights: Floats, budget: Budget, excess: float = 0.0, cap: float = math.inf
    ) -> tuple[Column, Duals]:
        """A matching whose mean cost is within ``excess`` of the least, if there is time for that.

        An arc that costs more than ``cap`` may count as that. Raises TimeoutError if there is no
        time for any matching.
        """
        budget.check()
        self.calls, self.weights, basis = self.calls + 1, weights, self._basis
        for gap, cardinality_dual in self._run(excess * self.n, cap):
            if not basis.shortfall and (gap <= excess * self.n or budget.is_spent):
                self.duals = self._duals(cardinality_dual)
                return self.keep(*self._matching()), self.duals
            budget.check()
        raise TooFewPairsError

    def reduced_costs(self) -> ReducedCosts:
        """After the last flow."""
        return self.table.reduced_costs(self.weights, self.duals)

    def successor(self, table: PairTable, first: Column) -> "Pricer":
        """One for a table that holds the ``first`` column. It starts from this basis if it can."""
        other, old = pricer_for(table, self.n, self.threads), self.table
        ends = old.rows_of(first.arcs), old.controls_of(first.arcs)
        other.keep(table.arcs_between(*ends), first.counts)
        if table is old:
            other.weights, other.duals = self.weights, self.duals
        places, rows, controls = self._basis.pair_arcs(len(old.layout.supply))
        if ((arcs := table.arcs_between(rows, controls)) >= 0).all():
            other._basis = self._basis.copy()
            other._basis.forest.arc[places] = arcs if isinstance(table, ListedTable) else controls
        if isinstance(self, SiftingPricer) and isinstance(other, SiftingPricer):
            other._simplex.adopt_candidates(self._simplex)
        return other

    def column_of(self, arcs: Ints, counts: Ints) -> Column:
        order = np.argsort(arcs)
        arcs, counts = arcs[order], counts[order]
        return Column(arcs, counts, self.table.coefficients(arcs) @ counts / self.n)

    def keep(self, arcs: Ints, counts: Ints) -> Column:
        column = self.column_of(arcs, counts)
        if self._places.setdefault(column.means.tobytes(), len(self.pool)) == len(self.pool):
            self.pool.append(column)
        return column

    def _duals(self, cardinality_dual: float) -> Duals:
        layout = self.table.layout
        cardinality_dual, controls = self._basis.duals(layout, cardinality_dual, self._largest)
        return self.table.duals(self._least_in_rows(controls), self.n, cardinality_dual, controls)

    @abstractmethod
    def _run(self, enough: float, cap: float) -> Iterator[tuple[float, float]]:
        """The simplex's rounds under the ``weights``."""

    @abstractmethod
    def _matching(self) -> tuple[Ints, Ints]:
        """The basis's arcs and their counts."""

    @abstractmethod
    def _least_in_rows(self, controls: Floats) -> Floats: ...


class ScanningPricer(Pricer):
    table: ListedTable

    def __init__(self, table: ListedTable, n: int, threads: int) -> None:
        super().__init__(table, n, threads)
        self._costs, ends = np.empty(table.size), table.starts
        costs, no_offsets = read_only(self._costs), read_only(np.zeros(len(ends) - 1))
        controls = table.controls, len(table.layout.demand)
        pairs = Pairs(ends[:-1], ends[1:], no_offsets, 1.0, costs, *controls)
        self._simplex = ScanningSimplex(pairs, threads)

    def _run(self, enough: float, cap: float) -> Iterator[tuple[float, float]]:
        costs = self.table.costs(self.weights, self._costs)
        if cap < math.inf:
            np.minimum(costs, cap, out=costs)
        self._largest = float(max(costs.max(), -costs.min()))
        return self._simplex.run(self._basis, _AS_THEY_STAND, self._largest)

    def _matching(self) -> tuple[Ints, Ints]:
        return self._basis.matching()[1:]

    def _least_in_rows(self, controls: Floats) -> Floats:
        return self.table.least_of(self._costs, controls)


class SiftingPricer(Pricer):
    table: UnlistedTable

    def __init__(self, table: UnlistedTable, n: int, threads: int) -> None:
        super().__init__(table, n, threads)
        self._simplex = SiftingSimplex(table.partners)

    def _run(self, enough: float, cap: float) -> Iterator[tuple[float, float]]:
        self._costs = weights, terms = self.table.weighed(self.weights)
        self._largest = self._simplex.largest_cost(weights, terms)
        return self._simplex.run(self._basis, weights, terms, enough)

    def _matching(self) -> tuple[Ints, Ints]:
        rows, controls, counts = self._basis.matching()
        return self.table.numbered(rows, controls), counts

    def _least_in_rows(self, controls: Floats) -> Floats:
        return self._simplex.least_in_rows(*self._costs, controls)


def pricer_for(table: PairTable, n: int, threads: int = 1) -> Pricer:
    if isinstance(table, ListedTable):
        return ScanningPricer(table, n, threads)
    assert isinstance(table, UnlistedTable)
    return SiftingPricer(table, n, threads)
