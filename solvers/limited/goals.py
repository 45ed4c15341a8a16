"""What a search maximises, as a function of a matching's point in the plane."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from robustz.solvers.limited.plane import Plane
from robustz.solvers.limited.polygons import Direction, Point, between, clip, edges

# With the tolerance, this comes to a few times the rounding of a double.
_LEAST_SHARE_OF_A_MEAN = 1e-8


@dataclass(frozen=True)
class Goal(ABC):
    plane: Plane
    n: int

    @abstractmethod
    def value(self, point: Point) -> float: ...

    def size(self, point: Point) -> float:
        """What a gap or a tolerance at this point is a share of."""
        return max(1.0, abs(self.value(point)))

    @abstractmethod
    def aim(self, point: Point) -> Direction:
        """The cost whose level line touches the goal's level curve at this point."""

    @abstractmethod
    def peak(self, corners: Sequence[Point]) -> Point:
        """A polygon's best point."""

    @abstractmethod
    def peaks_at_corners(self, level: float) -> bool:
        """Whether the points that are no better than ``level`` form a convex set."""


class LargestMean(Goal):
    """The mean difference, times √n over the outcomes' spread: about as large as Z."""

    def value(self, point: Point) -> float:
        return math.sqrt(self.n) * (point[0] - self.plane.origin) / self.plane.typical

    def size(self, point: Point) -> float:
        """A mean that dwarfs its standard error is still found to a small share of that."""
        error = math.sqrt(max(point[1] - point[0] * point[0], 0.0)) / self.plane.typical
        value = abs(self.value(point))
        return max(1.0, min(value, error), _LEAST_SHARE_OF_A_MEAN * value)

    def aim(self, point: Point) -> Direction:
        return -1.0, 0.0

    def peak(self, corners: Sequence[Point]) -> Point:
        return max(corners)

    def peaks_at_corners(self, level: float) -> bool:
        return True


class LargestZ(Goal):
    def value(self, point: Point) -> float:
        mean, variance = self._moments(point)
        if mean > 0 and point[0] < self.plane.least_positive < math.inf:
            # The outline implies this, but only up to its margin.
            variance = max(variance, mean * (self.plane.least_positive - point[0]))
        if variance > 0:
            return mean * math.sqrt(self.n / variance)
        return math.copysign(math.inf, mean) if mean else 0.0

    def aim(self, point: Point) -> Direction:
        mean, variance = self._moments(point)
        return unit((-2 * (max(variance, 0.0) + mean * point[0]), mean))

    def peak(self, corners: Sequence[Point]) -> Point:
        # Of the corners with an infinite Z, that of the least variance is the easiest to cut off.
        best = max(corners, key=lambda corner: (self.value(corner), -self._moments(corner)[1]))
        if self.value(best) >= 0:
            return best
        inside = (between(*edge, self.best_share(*edge)) for edge in edges(corners))
        return max([best, *inside], key=self.value)

    def peaks_at_corners(self, level: float) -> bool:
        return level >= 0

    def best_share(self, start: Point, end: Point) -> float:
        """How far along a segment a negative Z is largest."""
        (mean, variance), width = self._moments(start), end[0] - start[0]
        rise = end[1] - start[1] - 2 * start[0] * width
        slope = width * (2 * mean * width + rise)
        return min(max((mean * rise - 2 * width * variance) / slope, 0.0), 1.0) if slope else 0.0

    def above_tangent(
        self, corners: list[Point], direction: Direction, level: float
    ) -> list[Point]:
        """Drop the points, all with S < 0, that cost too much to beat a negative ``level``."""
        if direction[1] >= 0:
            return corners
        ratio, origin = self.n / level**2, self.plane.origin
        e = (ratio * origin - direction[0] / direction[1] / 2) / (1 + ratio)
        most = direction[0] * e + direction[1] * (e * e + ratio * (e - origin) ** 2)
        return clip(corners, (-direction[0], -direction[1]), -most)

    def _moments(self, point: Point) -> tuple[float, float]:
        return point[0] - self.plane.origin, point[1] - point[0] * point[0]


def unit(direction: Direction) -> Direction:
    """Of length 1, so that multipliers carry over from one direction to the next."""
    length = math.hypot(*direction)
    return (direction[0] / length, direction[1] / length) if length else (-1.0, 0.0)
