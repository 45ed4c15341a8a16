"""From inside: the points that a relaxation is known to reach, and where to probe it next."""

import math

from robustz.helpers.arrays import Floats
from robustz.solvers.limited.goals import Goal, unit
from robustz.solvers.limited.polygons import (
    Direction,
    Point,
    between,
    convex_hull,
    cost_at,
    nearest_outside,
)
from robustz.solvers.limited.region import Region

_SAME_DIRECTION, _TOUCHING = 1e-13, 1e-11


class Reached:
    """Each point comes with a vector that says how it was reached. Mixing points mixes those."""

    def __init__(self, goal: Goal) -> None:
        self._goal = goal
        self._vectors: dict[Point, Floats] = {}
        self._tried: list[Direction] = []
        self._mix: list[tuple[Point, float]] = []
        self.best: Point | None = None
        self.value = -math.inf

    @property
    def mix(self) -> list[tuple[Floats, float]]:
        """The vectors that give the best point, with their shares."""
        return [(self._vectors[point], share) for point, share in self._mix]

    def add(self, point: Point, vector: Floats) -> None:
        goal, others = self._goal, list(self._vectors)
        self._vectors[point] = vector
        self._consider(point, point, 0.0)
        if not goal.peaks_at_corners(self.value):
            for other in others:
                self._consider(point, other, goal.best_share(point, other))

    def note(self, direction: Direction) -> None:
        """That this direction has been probed to its end."""
        self._tried.append(direction)

    def next_direction(self, region: Region) -> Direction | None:
        """One that will cut off the region's peak or reach a better point, if one is known."""
        goal, peak = self._goal, region.peak
        wanted = [goal.aim(peak)]
        if self.best is not None:
            if self._least_cost(wanted[0]) <= cost_at(wanted[0], peak) + _TOUCHING:
                wanted.clear()
            if not goal.peaks_at_corners(region.bound):
                wanted = [goal.aim(self.best)]
            foot = nearest_outside(convex_hull(self._vectors), peak) if goal.plane.step else None
            if foot is not None and math.dist(foot, peak) > _TOUCHING:
                wanted.append(unit((foot[0] - peak[0], foot[1] - peak[1])))
        return next(filter(self.is_new, wanted), None)

    def is_new(self, direction: Direction) -> bool:
        return all(math.dist(direction, tried) > _SAME_DIRECTION for tried in self._tried)

    def _least_cost(self, direction: Direction) -> float:
        return min(cost_at(direction, point) for point in self._vectors)

    def _consider(self, start: Point, end: Point, share: float) -> None:
        point = between(start, end, share)
        if (value := self._goal.value(point)) > self.value or self.best is None:
            self.best, self.value, self._mix = point, value, [(start, 1 - share), (end, share)]
