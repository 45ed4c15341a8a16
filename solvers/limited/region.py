"""From outside: a polygon that holds every matching which meets the limits and beats a target."""

import math
from typing import NamedTuple

from robustz.solvers.limited.goals import Goal
from robustz.solvers.limited.lattice import whole_points
from robustz.solvers.limited.polygons import Direction, Point, between, clip, cost_at, edges

_HALVINGS = 16


class Region(NamedTuple):
    goal: Goal
    corners: list[Point]
    """None are left once no matching can beat the target."""
    peak: Point = (0.0, 0.0)
    bound: float = -math.inf
    """The goal's value at the peak."""

    @classmethod
    def whole(cls, goal: Goal) -> "Region":
        return _narrow(goal, goal.plane.outline(), -math.inf)

    def cut(self, direction: Direction, least: float, target: float) -> "Region":
        """Given that every matching costs at least ``least``."""
        return _narrow(self.goal, clip(self.corners, direction, least), target)

    def above(self, target: float) -> "Region":
        return _narrow(self.goal, self.corners, target)

    def reach(self, direction: Direction, target: float) -> float:
        """The most that a matching can cost and still beat the target."""
        corners, goal = self.corners, self.goal
        if -math.inf < target < self.bound and not goal.peaks_at_corners(self.bound):
            corners = goal.above_tangent(corners, direction, target) or corners
        return max(cost_at(direction, corner) for corner in corners)


def _narrow(goal: Goal, corners: list[Point], target: float) -> Region:
    if corners and goal.peaks_at_corners(target):
        corners = _better_part(goal, corners, target)
    if not corners:
        return Region(goal, [])
    points = whole_points(goal, corners, target) if goal.plane.step else None
    if points == []:
        return Region(goal, [])
    corners, peak = (points[:-1], points[-1]) if points else (corners, goal.peak(corners))
    bound = goal.value(peak)
    is_open = bound > target or target == -math.inf
    return Region(goal, corners, peak, bound) if is_open else Region(goal, [])


def _better_part(goal: Goal, corners: list[Point], target: float) -> list[Point]:
    """Cut off each run of corners that do not beat the target, along the level curve's chord."""
    beats = {corner: goal.value(corner) > target for corner in corners}
    kept = []
    for start, end in edges(corners):
        if beats[start]:
            kept.append(start)
        if beats[start] != beats[end]:
            better, worse = (start, end) if beats[start] else (end, start)
            for _ in range(_HALVINGS):
                middle = between(better, worse, 0.5)
                better, worse = (middle, worse) if goal.value(middle) > target else (better, middle)
            kept.append(worse)
    return kept
