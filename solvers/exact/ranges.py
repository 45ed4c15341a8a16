"""Where an optimum's centre can lie, given one matching.

Extreme centres tie many paths, which makes the oracle slow, so it pays to stay clear of them.
"""

import math

import numpy as np

from robustz.arrays import Floats, Ints
from robustz.classes import ClassGraph, Side
from robustz.statistic import unit_exponent

_EPSILON = np.finfo(float).eps


def opening_centre(mean: float, mean_square: float) -> float:
    """A guess from the average allowed pair. Any centre would be correct."""
    return mean_square / mean if mean < 0 else math.sqrt(mean_square) or math.inf


def positive_range(
    graph: ClassGraph, sign: int, differences: Floats, sizes: Ints, best: Floats
) -> tuple[float, float]:
    """Q/S = mean · (1 + n/Z²), where Z is at least ``best`` and the units bound the mean."""
    exponent = unit_exponent(graph.differences)
    least_mean, most_mean = np.ldexp(mean_range(graph, sign, sizes), -exponent)
    # Q/S is never below the least positive d, which also keeps the search off the origin.
    lowest = max(float(least_mean.min()), float(differences[differences > 0].min()))
    highest = float((np.minimum(most_mean, differences.max()) * (1 + sizes / best**2)).max())
    return lowest, max(lowest, highest)


def mean_range(graph: ClassGraph, sign: int, sizes: Ints) -> tuple[Floats, Floats]:
    """The least and greatest mean of the signed differences, were every pair allowed."""
    origin = graph.treated.outcomes[0]
    (low_treated, high_treated), (low_control, high_control) = (
        _extreme_means(side, origin, sizes) for side in (graph.treated, graph.control)
    )
    low, high = low_treated - high_control, high_treated - low_control
    low, high = (low, high) if sign > 0 else (-high, -low)
    largest = max(np.abs(graph.treated.outcomes).max(), np.abs(graph.control.outcomes).max())
    rounding = (16 + 4 * sizes) * _EPSILON * largest
    return low - rounding, high + rounding


def _extreme_means(side: Side, origin: float, sizes: Ints) -> tuple[Floats, Floats]:
    ordered = np.sort(np.repeat(side.outcomes - origin, side.sizes))
    return ordered.cumsum()[sizes - 1] / sizes, ordered[::-1].cumsum()[sizes - 1] / sizes
