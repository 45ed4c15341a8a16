"""Probes by the network simplex, each from the nearest basis that an earlier one left."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from robustz.solvers.budget import Budget
from robustz.solvers.simplex.arcs import Cost
from robustz.solvers.simplex.basis import ArcBounds, Basis, empty_basis
from robustz.solvers.simplex.layout import Layout
from robustz.solvers.simplex.prices import moments
from robustz.solvers.simplex.rounds import Rounds

# A basis takes 100 bytes for each node.
_LEAST_BASES, _MOST_BASES, _NODES_KEPT = 4, 24, 1_000_000


class Support(NamedTuple):
    """A matching that a probe met, and a line that supports the hull."""

    centre: float
    mean: float
    variance: float
    excess: float = 0.0
    """How much less the best matching at this centre could cost, for each pair."""
    marginal: float = math.nan
    """At a positive centre, the dual price of one more pair."""

    @property
    def probe(self) -> tuple[float, float, float]:
        return self.centre, self.mean, self.variance


IsEnough = Callable[[Support], bool]


class Simplex:
    def __init__(self, layout: Layout, threads: int = 1) -> None:
        self.layout = layout
        self.calls = 0
        self._rounds = Rounds(layout.pairs, threads)
        nodes = len(layout.pairs.firsts) + layout.pairs.controls
        kept = min(max(_NODES_KEPT // nodes, _LEAST_BASES), _MOST_BASES)
        self._recent: deque[tuple[float, Basis]] = deque(maxlen=kept)

    def probe(
        self, n: int, centre: float, budget: Budget, is_enough: IsEnough
    ) -> tuple[Support, Basis]:
        """As `improve`. The basis is kept for later probes, so copy it before changing it."""
        angle = self._angle(centre)
        if self._recent:
            _, start = min(
                self._recent, key=lambda kept: abs(kept[0] - angle) + abs(kept[1].n - n) / n
            )
            basis = start.copy()
            basis.resize(n)
        else:
            basis = empty_basis(self.layout, n)
        self._recent.appendleft((angle, basis))
        return self.improve(basis, centre, budget, is_enough), basis

    def improve(self, basis: Basis, centre: float, budget: Budget, is_enough: IsEnough) -> Support:
        """Pivot until the basis is optimal or good enough, or the time is up.

        Raises TimeoutError if by then it does not hold a matching of n pairs.
        """
        layout, (cost, largest) = self.layout, self._cost_at(centre)
        budget.check()
        self.calls += 1
        for gain, toll in self._rounds.run(basis, cost, largest):
            is_last = not gain or budget.is_spent
            if not basis.shortfall:
                point = moments(layout.pairs, *basis.matching(), layout.tolerance)
                marginal = toll + (cost[0] - centre) ** 2
                support = Support(centre, *point, gain / basis.n, marginal)
                if is_last or is_enough(support):
                    return support
            elif is_last:
                break
        raise TimeoutError

    def explored(self, children: list[ArcBounds]) -> None:
        """Is told each time that a branching is done with a node. A certificate needs to know."""

    def _cost_at(self, centre: float) -> tuple[Cost, float]:
        """±(d − m)², less a constant that would drown its differences; and its largest size."""
        lowest, highest = self.layout.extent[:2]
        if math.isinf(centre):
            return (highest, 0.0, -1.0), highest - lowest
        near, sign = min(max(centre, lowest), highest), math.copysign(1.0, centre)
        linear, width = 2 * (near - centre), highest - lowest
        return (near, sign, sign * linear), width * (width + abs(linear))

    def _angle(self, centre: float) -> float:
        """The probe's direction in the plane of (S, Q), which tells how alike two probes are."""
        return math.atan(math.sqrt(self.layout.extent.mean_square) / centre)
