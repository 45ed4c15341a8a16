"""With coarse outcomes, S and Q are whole numbers of steps, which rules out most of a polygon."""

import math
from collections.abc import Sequence

import numpy as np

from robustz.helpers.arrays import Floats
from robustz.solvers.limited.goals import Goal, LargestZ
from robustz.solvers.limited.polygons import Point, convex_hull

_MOST_COLUMNS = 2000
_DOUBT = 1e-6


def whole_points(goal: Goal, corners: Sequence[Point], target: float) -> list[Point] | None:
    """The hull's corners and the best of the points that may beat ``target``. None if too many."""
    n, step = goal.n, goal.plane.step
    unit = np.array([step, step * step]) / n
    polygon = np.array(corners) / unit
    first, last = math.ceil(polygon[:, 0].min() - _DOUBT), math.floor(polygon[:, 0].max() + _DOUBT)
    if last - first > _MOST_COLUMNS:
        return None
    totals = np.arange(first, last + 1.0)
    low, high = _heights(polygon, totals)
    # Whole numbers with a given sum have the least Q when they are as equal as can be.
    level, rest = np.divmod(totals, n)
    low = np.maximum(low, n * level**2 + (2 * level + 1) * rest)
    if isinstance(goal, LargestZ) and target > -math.inf:
        sums = totals - n * goal.plane.origin / step
        on_the_curve = totals**2 / n + sums**2 / max(target**2, 1e-200)
        if target >= 0:
            high = np.where(sums > 0, np.minimum(high, on_the_curve), -1.0)
        else:
            low = np.where(sums < 0, np.maximum(low, on_the_curve), low)
    # A whole number and its square are both odd or both even.
    low = totals + 2 * np.ceil((low - totals) / 2 - _DOUBT)
    high = totals + 2 * np.floor((high - totals) / 2 + _DOUBT)
    ends = np.column_stack([totals, low, totals, high])[low <= high].reshape(-1, 2)
    valued = [(goal.value((s * unit[0], q * unit[1])), (s, q)) for s, q in ends.tolist()]
    better = [(value, point) for value, point in valued if value > target or target == -math.inf]
    if not better:
        return []
    # A column's best end may beat the target where its other end only lies on the curve.
    columns = {point[0] for _, point in better}
    hull = convex_hull(point for _, point in valued if point[0] in columns)
    return [(float(s * unit[0]), float(q * unit[1])) for s, q in [*hull, max(better)[1]]]


def _heights(polygon: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """Where each column enters and leaves the polygon; −1 for both if it misses."""
    (x, y), (next_x, next_y) = polygon.T[:, :, None], np.roll(polygon, -1, axis=0).T[:, :, None]
    crosses = (columns - x) * (columns - next_x) < 0
    share = (columns - x) / np.where(next_x == x, 1.0, next_x - x)
    heights = np.vstack([y + share * (next_y - y), np.broadcast_to(y, share.shape)])
    meets = np.vstack([crosses, np.abs(columns - x) <= _DOUBT])
    high = heights.max(axis=0, where=meets, initial=-1.0)
    return np.minimum(heights.min(axis=0, where=meets, initial=np.inf), high), high
