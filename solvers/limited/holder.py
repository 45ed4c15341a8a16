"""The best matching so far that meets the limits, and what it takes to beat it."""

import math
from collections.abc import Callable

from robustz.core.classes import ClassCounts
from robustz.core.limits import breach
from robustz.core.statistic import OPTIMALITY_TOLERANCE, z_statistic
from robustz.solvers.limited.flows import Flows, Member
from robustz.solvers.limited.goals import Goal, LargestZ
from robustz.solvers.limited.sides import Sides

_TOLERANCE = OPTIMALITY_TOLERANCE / 2
_DOUBT = 1e-9
# What it takes to beat Z = −∞. A target of −∞ itself means that any matching will do.
_LOWEST_FINITE = -1e100


class Holder:
    def __init__(self, flows: Flows, sides: Sides, goal: Goal, floor: float) -> None:
        """Nothing is to be proved of the matchings whose value is at most ``floor``."""
        self._priced, self._sides, self.goal = flows.priced, sides, goal
        self.value, self.target = -math.inf, floor
        self.member: Member | None = None
        self.matching: ClassCounts | None = None
        self.tell: Callable[[ClassCounts], object] = lambda _: None

    def offer(self, member: Member) -> None:
        """The member's means only spare the checker's work on those that are far from winning."""
        value = self.goal.value(member.point)
        if self._sides.excess(member.means).max(initial=0.0) > _DOUBT or self._is_far_worse(member):
            return
        layout = self._priced.layout
        matching = self._priced.class_counts(member.arcs, member.counts)
        if isinstance(self.goal, LargestZ):
            differences = layout.graph.differences_at(matching.indices)
            value = math.copysign(1, layout.factor) * z_statistic(differences, matching.counts)
        is_better = value > self.value or self.member is None
        if is_better and not breach(self._sides.limits, layout.graph, matching):
            self.value, self.member, self.matching = value, member, matching
            self.tell(matching)
            if math.isfinite(value):
                value += _TOLERANCE * max(1.0, abs(value))
            self.target = max(self.target, value, _LOWEST_FINITE)

    def _is_far_worse(self, member: Member) -> bool:
        mean, square = member.point
        doubts = ((mean + _DOUBT, square + side * _DOUBT * (1 + 3 * square)) for side in (-1, 1))
        return max(map(self.goal.value, doubts)) < self.value
