"""The positive differences, in intervals that each hold fewer pairs than a matching has."""

import math
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Bools, Floats, Ints, starts
from robustz.solvers.budget import Budget
from robustz.solvers.exact.any_matching import matching_among
from robustz.solvers.exact.bins import Entries, fill_bins, list_bins
from robustz.solvers.flow.compiled import in_place
from robustz.solvers.simplex.arcs import Pairs, column_of
from robustz.solvers.simplex.layout import Layout, Matching

_SECONDS_TO_LIST_ONE = 1.5e-8
_BATCH = 2**16


class Cells(NamedTuple):
    """Disjoint, ascending intervals. No matching has more pairs in one than its weight."""

    low: Floats
    high: Floats
    weight: Floats

    def joined(self, opens: Bools) -> "Cells":
        firsts = np.flatnonzero(opens)
        lasts = np.append(firsts[1:], len(opens))[: len(firsts)] - 1
        return Cells(self.low[firsts], self.high[lasts], np.add.reduceat(self.weight, firsts))


class CellFinder:
    """Splits crowded bins, and on the way finds the largest matching of equal differences."""

    def __init__(self, layout: Layout, least: int, most: int, budget: Budget) -> None:
        self._layout, self._most, self._budget = layout, most, budget
        self._sizes = np.append(layout.supply, layout.demand)
        self.n = least
        """The least n, from ``least`` on, with no such matching so far."""
        self.tie: Matching | None = None

    def find(self, detail: int) -> Cells | None:
        """Cells that weigh less than `n`, or None once that passes ``most``.

        Bins are split down to about n/``detail``. May raise TimeoutError.
        """
        bins = fill_bins(self._layout)
        opens = bins.low - np.append(-math.inf, bins.high[:-1]) > self._layout.tolerance
        coarse, cell_of_bin = (
            Cells(bins.low, bins.high, bins.weight).joined(opens),
            opens.cumsum() - 1,
        )
        is_crowded = coarse.weight * detail >= self.n
        if not is_crowded.any():
            return coarse
        wanted = is_crowded[cell_of_bin]
        offsets = starts(np.bincount(cell_of_bin, bins.class_pairs)[is_crowded].astype(np.int64))
        if offsets[-1] * _SECONDS_TO_LIST_ONE > self._budget.seconds_left:
            raise TimeoutError
        differences, entries = list_bins(
            self._layout, bins.numbers[wanted], bins.class_pairs[wanted]
        )

        # Batches let the clock be read. The heaviest, where a tie is likeliest, goes first.
        firsts = np.flatnonzero(np.diff(offsets[:-1] // _BATCH, prepend=-1))
        bounds = np.append(offsets[firsts], offsets[-1])
        parts = [Cells(*(array[~is_crowded] for array in coarse))]
        for batch in np.argsort(-np.maximum.reduceat(coarse.weight[is_crowded], firsts)):
            own = slice(*bounds[batch : batch + 2])
            runs = self._runs(differences[own], entries[own])
            if self.n > self._most:
                return None
            parts.append(_gathered(runs, coarse.low, max(1, self.n // (2 * detail))))
        cells = Cells(*map(np.concatenate, zip(*parts, strict=True)))
        order = np.argsort(cells.low, kind="stable")
        return Cells(*(array[order] for array in cells))

    def _runs(self, differences: Floats, entries: Entries) -> Cells:
        """A cell for each distinct difference. The heavy ones weigh their largest matching."""
        self._budget.check()
        layout, order = self._layout, np.argsort(differences)
        differences, entries = differences[order], np.take(entries, order, axis=0)
        gaps = np.diff(differences, prepend=-math.inf, append=math.inf)
        bounds = np.flatnonzero(gaps > layout.tolerance)
        weight, last_run = np.empty(len(bounds) - 1), np.full(len(self._sizes), -1)
        _weigh(layout.pairs, self._sizes, entries, bounds, last_run, weight)
        suspects = np.flatnonzero(weight >= self.n)
        for run in suspects[np.argsort(-weight[suspects])]:
            if weight[run] < self.n or self.n > self._most:
                break
            self._budget.check()
            rows, arcs = entries[bounds[run] : bounds[run + 1]].T.astype(np.int64)
            matching = matching_among(layout, rows, arcs, self._most)
            weight[run] = size = int(matching.counts.sum())
            if size >= self.n and np.ptp(layout.differences_of(matching)) <= layout.tolerance:
                self.tie, self.n = matching, size + 1
        return Cells(differences[bounds[:-1]], differences[bounds[1:] - 1], weight)


def _gathered(runs: Cells, bin_lows: Floats, grain: int) -> Cells:
    """Join the light runs within each bin, to less than twice the ``grain``."""
    if grain == 1:
        return runs
    is_heavy, share = runs.weight >= grain, runs.weight.cumsum().astype(np.int64) // grain
    opens = np.append(True, (share[1:] != share[:-1]) | is_heavy[:-1])
    first, end = bin_lows.searchsorted(runs.low[[0, -1]], "right")
    opens[runs.low.searchsorted(bin_lows[first:end])] = True
    return runs.joined(opens | is_heavy)


@in_place
def _weigh(
    pairs: Pairs, sizes: Ints, entries: Entries, bounds: Ints, last_run: Ints, weight: Floats
) -> None:
    """A run holds no more pairs than its rows have units, nor than its columns have."""
    for run in range(len(weight)):
        treated = control = 0
        for entry in range(bounds[run], bounds[run + 1]):
            row, column = entries[entry, 0], len(pairs.firsts) + column_of(pairs, entries[entry, 1])
            treated += sizes[row] * (last_run[row] != run)
            control += sizes[column] * (last_run[column] != run)
            last_run[row] = last_run[column] = run
        weight[run] = min(treated, control)
