"""A second bound for S > 0, from letting pairs share units.

The n differences nearest any centre are then n consecutive ones. For a small n on a large
graph this is nearly tight, whereas the corner bound needs a probe for nearly every difference.
"""

import math

import numpy as np

from robustz.core.classes import ClassGraph
from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.exact.geometry import is_open, z_at
from robustz.solvers.flow.compiled import compiled

_LARGEST_WINDOW = 128


def sorted_differences(graph: ClassGraph, differences: Floats) -> Floats:
    """Each as often as a window could hold it."""
    copies = np.minimum(
        graph.treated.sizes[graph.pairs[:, 0]], graph.control.sizes[graph.pairs[:, 1]]
    )
    return np.sort(np.repeat(differences, np.minimum(copies, _LARGEST_WINDOW)))


@compiled
def window_bounds(
    ordered: Floats, sizes: Ints, best: Floats, near: float, far: float, tolerance: float
) -> Floats:
    """A bound for each size on an optimum whose centre lies between; ∞ if it would not close."""
    bounds = np.full(len(sizes), np.inf)
    below, above = np.searchsorted(ordered, near), np.searchsorted(ordered, far)
    for position, n in enumerate(sizes):
        if n > _LARGEST_WINDOW:
            break
        bound = best[position]
        for start in range(max(0, below - n), min(above, len(ordered) - n) + 1):
            window = ordered[start : start + n]
            # The two ends alone give a variance of at least range² / 2n.
            if n * math.sqrt(2) * window[-1] > bound * (window[-1] - window[0]):
                bound = max(bound, _z_of(window))
                if is_open(bound, best[position], tolerance):
                    bound = np.inf
                    break
        bounds[position] = bound
    return bounds


@compiled
def _z_of(window: Floats) -> float:
    total = squares = 0.0
    for difference in window:
        total += difference - window[0]
        squares += (difference - window[0]) ** 2
    shift = total / len(window)
    return z_at(len(window), window[0] + shift, squares / len(window) - shift * shift)
