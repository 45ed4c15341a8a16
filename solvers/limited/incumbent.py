"""The best matching so far that meets the limits, and what it takes to beat it."""

import math
from collections.abc import Callable

from robustz.core.classes import ClassMatching
from robustz.core.limits import breach_by
from robustz.core.statistic import OPTIMALITY_TOLERANCE, z_statistic
from robustz.helpers.arrays import Floats
from robustz.solvers.limited.objectives import LargestZ, Objective
from robustz.solvers.limited.pricing import Column, Pricer
from robustz.solvers.limited.side_constraints import SideConstraints

_GAP_TOLERANCE = OPTIMALITY_TOLERANCE / 2
_FEASIBILITY_TOLERANCE = 1e-9
# What it takes to beat Z = −∞. A target of −∞ itself means that any matching will do.
_LOWEST_FINITE = -1e100


def to_beat(value: float, size: float) -> float:
    """What counts as better than ``value``, by the tolerance's share of ``size``."""
    return max(value + _GAP_TOLERANCE * size if math.isfinite(value) else value, _LOWEST_FINITE)


class Incumbent:
    def __init__(
        self, pricer: Pricer, constraints: SideConstraints, objective: Objective, floor: float
    ) -> None:
        """Nothing is to be proved of the matchings whose value is at most ``floor``."""
        self._table, self._constraints, self.objective = pricer.table, constraints, objective
        self.value, self.size, self.target = -math.inf, 1.0, floor
        self.column: Column | None = None
        self.matching: ClassMatching | None = None
        self.tell: Callable[[ClassMatching], object] = lambda _: None

    @property
    def scales(self) -> Floats:
        """Of the column's means."""
        return self._constraints.scales

    def gap_to(self, bound: float) -> float:
        return (bound - self.value) / self.size if math.isfinite(self.value) else math.inf

    def offer(self, column: Column) -> None:
        """The column's means only spare the checker's work on those that are far from winning."""
        value = self.objective.value(column.point)
        size = self.objective.size(column.point)
        constraints = self._constraints
        if (
            constraints.excess(column.means) > _FEASIBILITY_TOLERANCE + constraints.rounding
        ).any() or self._is_far_worse(column):
            return
        layout, graph = self._table.layout, self._table.layout.graph
        treated, control, counts = matching = self._table.classes_of(column.arcs, column.counts)
        if isinstance(self.objective, LargestZ):
            differences = graph.differences_between(treated, control)
            value = math.copysign(1, layout.factor) * z_statistic(differences, counts)
            size = max(1.0, abs(value))
        is_better = value > self.value or self.column is None
        units = graph.treated.first_members[treated], graph.control.first_members[control]
        if is_better and not breach_by(constraints.limits, *units, counts):
            self.value, self.size, self.column, self.matching = value, size, column, matching
            self.tell(matching)
            self.target = max(self.target, to_beat(value, size))

    def _is_far_worse(self, column: Column) -> bool:
        mean, square = column.point
        nearby = (
            (
                mean + _FEASIBILITY_TOLERANCE,
                square + side * _FEASIBILITY_TOLERANCE * (1 + 3 * square),
            )
            for side in (-1, 1)
        )
        return max(map(self.objective.value, nearby)) < self.value
