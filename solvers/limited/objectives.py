"""What a search maximises, as a function of a matching's point in a plane.

The point is the mean of its pairs' e, and the mean of their e². A pair's e is its difference,
shifted and scaled so that the two coordinates are of like size and the variance loses no digits.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Bools, Floats, Ints
from robustz.solvers.limited.polygons import Direction, Point, between, clip, edges

_SAMPLE, _LEAST_SHARE_OF_THE_RANGE = 10_000, 2.0**-10
_MOST_STEPS, _OFF_THE_STEP = 200, 1e-10
# With the tolerance, this comes to a few times the rounding of a double.
_LEAST_SHARE_OF_A_MEAN = 1e-8


class Plane(NamedTuple):
    origin: float
    """The e of a difference of 0."""
    lowest: float
    highest: float
    least_positive: float
    """The e of the least positive difference; infinite if there is none."""
    unit: float
    """The difference that an e of 1 stands for."""
    step: float
    """Every e is a whole multiple of this, as with 0/1 outcomes or counts; otherwise 0."""
    typical: float
    """The outcomes' spread, as a step in e. No outlier moves it."""

    def outline(self) -> list[Point]:
        """A polygon that holds every matching."""
        low, high = self.lowest, self.highest
        # Each e has (e − low)(high − e) ≥ 0, and lies above the tangents to e² at both ends and 0.
        corners = [(low, low * low), (low / 2, 0.0), (high / 2, 0.0), (high, high * high)]
        margin = 2.0**-48 * max(low * low, high * high)
        corners += [(high, high * high + margin), (low, low * low + margin)]
        if low <= self.origin and self.least_positive < math.inf:
            # No e lies between these two, which keeps Z finite near S = Q = 0.
            first, second = self.origin, self.least_positive
            corners = clip(corners, (-first - second, 1.0), -first * second)
        return corners


def shift_and_scale(differences: Floats, step: float, typical: float) -> Plane:
    """Turn differences into e, in place. If ``step`` is not 0, they lie whole steps apart."""
    sample = differences[:: len(differences) // _SAMPLE + 1]
    middle = float(np.quantile(sample, 0.5, method="lower"))
    # Before the shift, which could round the least positive difference to 0.
    least_positive = float(differences.min(initial=math.inf, where=differences > 0)) - middle
    differences -= middle
    origin = -middle
    if step:
        np.rint(differences / step, out=differences)
        origin /= step
        origin = round(origin) if abs(origin - round(origin)) <= _OFF_THE_STEP else origin
        least_positive = float(differences.min(initial=math.inf, where=differences > origin))
    lowest, highest = float(differences.min()), float(differences.max())
    # Powers of two change no digit. The first keeps the squares from underflowing.
    first = _to_one(max(-lowest, highest) or origin)
    differences *= first
    second = _to_one(math.sqrt(differences @ differences / len(differences)))
    differences *= second
    factor = first * second
    unit = (step or 1.0) / factor
    ends = factor * origin, factor * lowest, factor * highest, factor * least_positive
    return Plane(*ends, unit, factor if step else 0.0, typical / unit)


def shift_and_scale_units(
    outcomes: tuple[Floats, Floats],
    in_use: tuple[Bools, Bools],
    sample: tuple[Ints, Ints],
    window: tuple[float, float],
    step: float,
    typical: float,
) -> tuple[Plane, Floats, Floats]:
    """As `shift_and_scale`, for a pair's e to be its treated unit's number less its control's.

    The plane holds all pairs of the units in use whose differences lie in the ``window``.
    """
    first, second = (side[ends] for side, ends in zip(outcomes, sample, strict=True))
    middles = [float(np.quantile(each, 0.5, method="lower")) for each in (first, second)]
    treated, control = (
        np.where(used, side - middle, 0.0) / (step or 1.0)
        for side, used, middle in zip(outcomes, in_use, middles, strict=True)
    )
    origin = (middles[1] - middles[0]) / (step or 1.0)
    if step:
        treated, control = np.rint(treated), np.rint(control)
        origin = round(origin) if abs(origin - round(origin)) <= _OFF_THE_STEP else origin
    low, high = (origin + end / (step or 1.0) for end in window)
    lowest = max(float(treated.min() - control.max()), float(np.floor(low)) if step else low)
    highest = min(float(treated.max() - control.min()), float(np.ceil(high)) if step else high)
    least_positive = math.floor(origin) + 1 if step else origin + _least_positive(outcomes, in_use)
    factor = _to_one(max(-lowest, highest) or origin)
    e = factor * (treated[sample[0]] - control[sample[1]])
    # An outlier that the sample lacks must not be scaled beyond what a linear program can take.
    factor *= _to_one(max(math.sqrt(e @ e / len(e)), _LEAST_SHARE_OF_THE_RANGE))
    unit = (step or 1.0) / factor
    ends = origin, lowest, highest, least_positive if least_positive <= highest else math.inf
    plane = Plane._make(
        [*(factor * each for each in ends), unit, factor * bool(step), typical / unit]
    )
    return plane, factor * treated, factor * control


def _least_positive(outcomes: tuple[Floats, Floats], in_use: tuple[Bools, Bools]) -> float:
    """A little less than any positive difference, since each e is rounded in its own way."""
    treated, control = (np.unique(side[used]) for side, used in zip(outcomes, in_use, strict=True))
    below = control.searchsorted(treated) - 1
    least = float((treated - control[below]).min(initial=math.inf, where=below >= 0))
    return least * (1 - 2.0**-20)


def coarse_step(treated: Floats, control: Floats) -> float:
    """The step of outcomes that take a few evenly spaced values; otherwise 0."""
    gaps = np.concatenate([np.diff(np.unique(side)) for side in (treated, control)])
    if not len(gaps) or gaps.sum() > _MOST_STEPS * gaps.min():
        return 0.0
    steps = gaps / gaps.min()
    return float(gaps.min()) if np.abs(steps - steps.round()).max() <= _OFF_THE_STEP else 0.0


def _to_one(size: float) -> float:
    return math.ldexp(1.0, -math.frexp(size)[1])


@dataclass(frozen=True)
class Objective(ABC):
    plane: Plane
    n: int

    @abstractmethod
    def value(self, point: Point) -> float: ...

    def size(self, point: Point) -> float:
        """What a gap or a tolerance at this point is a share of."""
        return max(1.0, abs(self.value(point)))

    @abstractmethod
    def tangent(self, point: Point) -> Direction:
        """The cost whose level line touches the objective's level curve at this point."""

    @abstractmethod
    def peak(self, corners: Sequence[Point]) -> Point:
        """A polygon's best point."""

    @abstractmethod
    def peaks_at_corners(self, level: float) -> bool:
        """Whether the points that are no better than ``level`` form a convex set."""

    def best_share(self, start: Point, end: Point) -> float:
        """How far along a segment the objective is largest, where it does not peak at corners."""
        raise NotImplementedError

    def above_tangent(
        self, corners: list[Point], direction: Direction, level: float
    ) -> list[Point]:
        """Drop the points that cost too much to beat ``level``, where the objective is concave."""
        return corners


class LargestMean(Objective):
    """The mean difference, times √n over the outcomes' spread: about as large as Z."""

    def value(self, point: Point) -> float:
        return math.sqrt(self.n) * (point[0] - self.plane.origin) / self.plane.typical

    def size(self, point: Point) -> float:
        """A mean that dwarfs its standard error is still found to a small share of that."""
        error = _deviation(point) / self.plane.typical
        value = abs(self.value(point))
        return max(1.0, min(value, error), _LEAST_SHARE_OF_A_MEAN * value)

    def tangent(self, point: Point) -> Direction:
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

    def tangent(self, point: Point) -> Direction:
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


class LargestZ(Objective):
    def value(self, point: Point) -> float:
        mean, variance = self._moments(point)
        if mean > 0 and point[0] < self.plane.least_positive < math.inf:
            # The outline implies this, but only up to its margin.
            variance = max(variance, mean * (self.plane.least_positive - point[0]))
        if variance > 0:
            return mean * math.sqrt(self.n / variance)
        return math.copysign(math.inf, mean) if mean else 0.0

    def tangent(self, point: Point) -> Direction:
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
