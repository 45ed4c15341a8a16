"""A bound that needs no probe, from letting pairs share units.

It is finite wherever the optimum is. For a small n on a large graph it is also nearly tight,
whereas the corner bound needs a probe for nearly every difference.
"""

import math
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats
from robustz.solvers.budget import Budget
from robustz.solvers.exact.cells import CellFinder, Cells
from robustz.solvers.flow.compiled import in_place
from robustz.solvers.simplex.layout import Layout, Matching

QUICK, THOROUGH = 1, 16


class Survey(NamedTuple):
    """Holds for the least n that was asked for, and for every larger one up to the most."""

    tie: Matching | None
    """The largest matching of equal, positive differences, if it has that least n."""
    middles: Floats
    edges: Floats
    ratios: Floats
    """For a centre m between two edges and an n above the tie's, g(m)/m² is at least this."""

    def has_tie(self, n: int) -> bool:
        return self.tie is not None and n <= self.tie.counts.sum()

    def bound(self, n: int) -> float:
        return math.inf if self.has_tie(n) else z_of_ratio(n, float(self.ratios.min(initial=1.0)))

    def likeliest_centre(self) -> float:
        return float(self.middles[self.ratios.argmin()])

    def between(self, low: float, high: float, ratio: float) -> tuple[float, float]:
        """The least ratio in an interval of centres, and the first centre that beats ``ratio``."""
        first, last = self.edges[1:-1].searchsorted([low, high]).tolist()
        ratios = self.ratios[first : last + 1]
        places = np.flatnonzero(ratios < ratio)
        if not len(places):
            return float(ratios.min()), math.nan
        place = first + int(places[0])
        start, end = self.edges[place : place + 2].tolist()
        is_inside = low < start and end < high
        centre = self.middles[place] if is_inside else (max(low, start) + min(high, end)) / 2
        return float(ratios.min()), float(centre)


def survey(layout: Layout, least: int, most: int, detail: int, budget: Budget) -> Survey:
    """May raise TimeoutError."""
    finder = CellFinder(layout, least, most, budget)
    cells, tie, n = finder.find(detail), finder.tie, finder.n
    if cells is None or not len(cells.low):
        return Survey(tie, np.ones(1), np.array([0.0, math.inf]), np.ones(1))
    edges = np.concatenate([[0.0], (cells.high[:-1] + cells.low[1:]) / 2, [math.inf]])
    ratios = np.empty(len(cells.low))
    _least_ratios(cells, edges, np.append(0.0, cells.weight.cumsum()), n, detail, ratios)
    return Survey(tie, (cells.low + cells.high) / 2, edges, ratios)


def z_of_ratio(n: int, ratio: float) -> float:
    """The Z at which n/(n + Z²) is ``ratio``."""
    return math.sqrt(n * (1 / ratio - 1)) if ratio > 0 else math.inf


@in_place
def _least_ratios(
    cells: Cells, edges: Floats, below: Floats, n: int, detail: int, ratios: Floats
) -> None:
    """Fill n places from the nearest cells. Far cells go in batches, at the nearest's distance.

    A place counts (1 − d/m)², and 1 at most, which is the least that a d ≤ 0 would.
    """
    count = len(ratios)
    for cell in range(count):
        wanted, total, left, right = n - cells.weight[cell], 0.0, cell, cell + 1
        start, end = edges[cell], edges[cell + 1]
        while wanted > 0:
            down = (start - cells.high[left - 1]) / start if left else 1.0
            up = (cells.low[right] - end) / end if right < count else 1.0
            if min(down, up) >= 1.0:
                distance, taken = 1.0, wanted
            elif down < up:
                farther = max(0, left - 1 - (cell - left) // (2 * detail))
                distance, taken, left = down, below[left] - below[farther], farther
            else:
                farther = min(count, right + 1 + (right - cell) // (2 * detail))
                distance, taken, right = up, below[farther] - below[right], farther
            total += min(taken, wanted) * distance * distance
            wanted -= taken
        ratios[cell] = total / n
