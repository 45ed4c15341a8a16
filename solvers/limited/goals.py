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

    def best_share(self, start: Point, end: Point) -> float:
        """How far along a segment the goal is largest, where it does not peak at corners."""
        raise NotImplementedError

    def above_tangent(
        self, corners: list[Point], direction: Direction, level: float
    ) -> list[Point]:
        """Drop the points that cost too much to beat ``level``, where the goal is concave."""
        return corners


class LargestMean(Goal):
    """The mean difference, times √n over the outcomes' spread: about as large as Z."""

    def value(self, point: Point) -> float:
        return math.sqrt(self.n) * (point[0] - self.plane.origin) / self.plane.typical

    def size(self, point: Point) -> float:
        """A mean that dwarfs its standard error is still found to a small share of that."""
        error = _deviation(point) / self.plane.typical
        value = abs(self.value(point))
        return max(1.0, min(value, error), _LEAST_SHARE_OF_A_MEAN * value)

    def aim(self, point: Point) -> Direction:
        return -1.0, 0.0

    def peak(self, corners: Sequence[Point]) -> Point:
        return max(corners)

    def peaks_at_corners(self, level: float) -> bool:
        return True


@dataclass(frozen=True)
class LargestEnd(LargestMean):
    """The upper end of the paired t interval, in the units of `LargestMean`. It is concave."""

    reach: float
    """In standard deviations of the differences."""

    def value(self, point: Point) -> float:
        return super().value((point[0] + self.reach * _deviation(point), point[1]))

    def aim(self, point: Point) -> Direction:
        return unit((2 * (self.reach * point[0] - _deviation(point)), -self.reach))

    def peak(self, corners: Sequence[Point]) -> Point:
        inside = (between(*edge, self.best_share(*edge)) for edge in edges(corners))
        return max([*corners, *inside], key=self.value)

    def peaks_at_corners(self, level: float) -> bool:
        return False

    def best_share(self, start: Point, end: Point) -> float:
        width, rise = end[0] - start[0], end[1] - start[1]
        if not width:
            return 1.0 * (rise > 0)
        # Along the line the variance is r² − (e − centre)², so the points lie on a circle.
        offset = rise / width / 2 - start[0]
        radius = math.sqrt(max(start[1] - start[0] ** 2 + offset**2, 0.0))
        return min(max((offset + radius / math.hypot(1, self.reach)) / width, 0.0), 1.0)

    def above_tangent(
        self, corners: list[Point], direction: Direction, level: float
    ) -> list[Point]:
        """An end beats a level just if the Z for that null beats the critical value."""
        null = self.plane.origin + level * self.plane.typical / math.sqrt(self.n)
        return _above_tangent(corners, direction, null, self.reach**-2)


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
        return _above_tangent(corners, direction, self.plane.origin, self.n / level**2)

    def _moments(self, point: Point) -> tuple[float, float]:
        return point[0] - self.plane.origin, point[1] - point[0] * point[0]


def _deviation(point: Point) -> float:
    return math.sqrt(max(point[1] - point[0] * point[0], 0.0))


def _above_tangent(
    corners: list[Point], direction: Direction, origin: float, ratio: float
) -> list[Point]:
    """Clip at the most that a point costs whose variance is at least ratio · (e − origin)²."""
    if direction[1] >= 0:
        return corners
    e = (ratio * origin - direction[0] / direction[1] / 2) / (1 + ratio)
    if e > origin:  # beyond the origin, a point needs no variance
        return corners
    most = direction[0] * e + direction[1] * (e * e + ratio * (e - origin) ** 2)
    return clip(corners, (-direction[0], -direction[1]), -most)


def unit(direction: Direction) -> Direction:
    """Of length 1, so that multipliers carry over from one direction to the next."""
    length = math.hypot(*direction)
    return (direction[0] / length, direction[1] / length) if length else (-1.0, 0.0)
