"""The best matching so far that meets the limits, and what it takes to beat it."""

import math
from collections.abc import Callable

from robustz.core.classes import ClassCounts
from robustz.core.limits import breach
from robustz.core.statistic import OPTIMALITY_TOLERANCE, z_statistic
from robustz.helpers.arrays import Floats
from robustz.solvers.limited.flows import Flows, Member
from robustz.solvers.limited.goals import Goal, LargestZ
from robustz.solvers.limited.sides import Sides

_TOLERANCE = OPTIMALITY_TOLERANCE / 2
_DOUBT = 1e-9
# What it takes to beat Z = −∞. A target of −∞ itself means that any matching will do.
_LOWEST_FINITE = -1e100


def to_beat(value: float, size: float) -> float:
    """What counts as better than ``value``, by the tolerance's share of ``size``."""
    return max(value + _TOLERANCE * size if math.isfinite(value) else value, _LOWEST_FINITE)


class Holder:
    def __init__(self, flows: Flows, sides: Sides, goal: Goal, floor: float) -> None:
        """Nothing is to be proved of the matchings whose value is at most ``floor``."""
        self._priced, self._sides, self.goal = flows.priced, sides, goal
        self.value, self.size, self.target = -math.inf, 1.0, floor
        self.member: Member | None = None
        self.matching: ClassCounts | None = None
        self.tell: Callable[[ClassCounts], object] = lambda _: None

    @property
    def scales(self) -> Floats:
        """Of the member's means."""
        return self._sides.scales

    def gap_to(self, bound: float) -> float:
        return (bound - self.value) / self.size if math.isfinite(self.value) else math.inf

    def offer(self, member: Member) -> None:
        """The member's means only spare the checker's work on those that are far from winning."""
        value, size, sides = (
            self.goal.value(member.point),
            self.goal.size(member.point),
            self._sides,
        )
        if (sides.excess(member.means) > _DOUBT + sides.rounding).any() or self._is_far_worse(
            member
        ):
            return
        layout = self._priced.layout
        matching = self._priced.class_counts(member.arcs, member.counts)
        if isinstance(self.goal, LargestZ):
            differences = layout.graph.differences_at(matching.indices)
            value = math.copysign(1, layout.factor) * z_statistic(differences, matching.counts)
            size = max(1.0, abs(value))
        is_better = value > self.value or self.member is None
        if is_better and not breach(sides.limits, layout.graph, matching):
            self.value, self.size, self.member, self.matching = value, size, member, matching
            self.tell(matching)
            self.target = max(self.target, to_beat(value, size))

    def _is_far_worse(self, member: Member) -> bool:
        mean, square = member.point
        doubts = ((mean + _DOUBT, square + side * _DOUBT * (1 + 3 * square)) for side in (-1, 1))
        return max(map(self.goal.value, doubts)) < self.value
