"""A histogram of the positive differences, refined until no cell could hold a whole matching.

*Bins* are fixed, on a logarithmic scale. *Cells* are made from them by sorting the crowded ones.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustz.helpers.arrays import Bools, Floats, Ints, starts
from robustz.solvers.budget import Budget
from robustz.solvers.exact import tuning
from robustz.solvers.flow.layout import Layout, Matching, Pairs, column_of, difference_of, is_pair
from robustz.solvers.flow.max_flow import matching_among
from robustz.solvers.kernels import in_place, signed, step, unsigned

Entries = NDArray[np.int32]
"""A row and an arc for each class pair."""

# A bin is the leading bits of a float: 2,048 for each of the 32 powers of two below 1.
_BINS, _BITS_DROPPED = 2**16, 41
_FIRST_BIN = (1023 << 52 >> _BITS_DROPPED) - _BINS
# All that is not positive goes to spare bins. With several, no update waits for the last.
_SPARE_BINS = 16
_LOW, _HIGH, _WEIGHT, _COUNT, _ROW, _CAP = range(6)


class Bins(NamedTuple):
    """Those that are not empty, in order."""

    numbers: Ints
    low: Floats
    high: Floats
    weight: Floats
    """No matching has more pairs in the bin."""
    class_pairs: Ints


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
        coarse = Cells(bins.low, bins.high, bins.weight).joined(opens)
        cell_of_bin = opens.cumsum() - 1
        is_crowded = coarse.weight * detail >= self.n
        if not is_crowded.any():
            return coarse
        wanted = is_crowded[cell_of_bin]
        offsets = starts(np.bincount(cell_of_bin, bins.class_pairs)[is_crowded].astype(np.int64))
        if offsets[-1] * tuning.SECONDS_TO_LIST_ONE > self._budget.seconds_left:
            raise TimeoutError
        differences, entries = list_bins(
            self._layout, bins.numbers[wanted], bins.class_pairs[wanted]
        )

        # Batches let the clock be read. The heaviest, where a tie is likeliest, goes first.
        firsts = np.flatnonzero(np.diff(offsets[:-1] // tuning.HISTOGRAM_BATCH, prepend=-1))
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


def fill_bins(layout: Layout) -> Bins:
    table = np.zeros((_BINS + _SPARE_BINS, 6))
    table[:, _LOW], table[:, _ROW] = math.inf, -1
    _fill(layout.pairs, layout.supply, layout.demand, table)
    numbers = np.flatnonzero(table[:_BINS, _COUNT])
    low, high, weight, count = table[numbers, :_ROW].T
    return Bins(numbers, low, high, weight, count.astype(np.int64))


def list_bins(layout: Layout, numbers: Ints, counts: Ints) -> tuple[Floats, Entries]:
    """The differences and the class pairs in these bins, bin by bin."""
    offsets, places = starts(counts), np.full(_BINS + _SPARE_BINS, -1)
    places[numbers] = offsets[:-1]
    differences, entries = np.empty(offsets[-1]), np.empty((offsets[-1], 2), np.int32)
    _collect(layout.pairs, places, differences, entries)
    return differences, entries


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


@step
def _bin_of(difference: float, arc: int) -> int:
    leading = signed(np.float64(difference).view(np.int64)) >> _BITS_DROPPED
    number = min(max(leading - _FIRST_BIN, 0), _BINS - 1)
    return number if difference > 0 else _BINS + (arc & (_SPARE_BINS - 1))


@in_place
def _fill(pairs: Pairs, supply: Ints, demand: Ints, table: Floats) -> None:
    """A row adds no more to a bin's weight than it has units."""
    for row in range(len(pairs.firsts)):
        units = float(supply[row])
        for arc in range(pairs.firsts[row], pairs.ends[row]):
            if not is_pair(pairs, row, arc):
                continue
            difference = difference_of(pairs, row, arc)
            entry = table[unsigned(_bin_of(difference, arc))]
            weight, old_cap = entry[_WEIGHT], entry[_CAP]
            cap = old_cap if entry[_ROW] == row else weight + units
            entry[_LOW], entry[_HIGH] = min(entry[_LOW], difference), max(entry[_HIGH], difference)
            entry[_WEIGHT] = min(cap, weight + demand[column_of(pairs, arc)])
            entry[_COUNT], entry[_ROW], entry[_CAP] = entry[_COUNT] + 1, row, cap


@in_place
def _collect(pairs: Pairs, places: Ints, differences: Floats, entries: Entries) -> None:
    for row in range(len(pairs.firsts)):
        for arc in range(pairs.firsts[row], pairs.ends[row]):
            difference = difference_of(pairs, row, arc)
            number = _bin_of(difference, arc)
            place = places[number]
            if place >= 0 and is_pair(pairs, row, arc):
                differences[place], entries[place, 0], entries[place, 1] = difference, row, arc
                places[number] += 1
