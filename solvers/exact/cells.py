"""The positive differences, in intervals that each hold fewer pairs than a matching has."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustz.arrays import Bools, Floats, Ints
from robustz.solvers.budget import Budget
from robustz.solvers.exact.any_matching import matching_among
from robustz.solvers.flow.compiled import in_place, step
from robustz.solvers.simplex.arcs import Pairs, column_of, difference_of
from robustz.solvers.simplex.layout import Layout, Matching

# A bin is the leading bits of a float: 2,048 for each of the 32 powers of two below 1.
_BINS, _BITS_DROPPED = 2**16, 41
_FIRST_BIN = (1023 << 52 >> _BITS_DROPPED) - _BINS
_LOW, _HIGH, _WEIGHT, _COUNT, _ROW, _CAP = range(6)
_SECONDS_TO_SORT_ONE = 6e-8


class Cells(NamedTuple):
    """Disjoint, ascending intervals. No matching has more pairs in one than its weight."""

    low: Floats
    high: Floats
    weight: Floats

    def joined(self, opens: Bools) -> "Cells":
        firsts = np.flatnonzero(opens)
        lasts = np.append(firsts[1:], len(opens))[: len(firsts)] - 1
        return Cells(self.low[firsts], self.high[lasts], np.add.reduceat(self.weight, firsts))


def find_cells(
    layout: Layout, least: int, most: int, detail: int, budget: Budget
) -> tuple[Cells, Matching | None]:
    """The cells, and the largest matching of equal differences if it has ``least`` pairs or more.

    Each cell weighs less than ``least``, or no more than that matching, which stops growing at
    ``most`` pairs. Bins are split down to about ``least / detail``. May raise TimeoutError.
    """
    table = np.zeros((_BINS + 1, 6))
    table[:, _LOW], table[:, _ROW] = math.inf, -1
    _fill_bins(layout.pairs, layout.supply, layout.demand, table)
    used = np.flatnonzero(table[:_BINS, _COUNT])
    bins = Cells(*table[used, :_COUNT].T)
    opens = bins.low - np.append(-math.inf, bins.high[:-1]) > layout.tolerance
    coarse = bins.joined(opens)
    is_crowded = coarse.weight * detail >= least
    if not is_crowded.any():
        return coarse, None

    wanted = np.zeros(_BINS + 1, bool)
    wanted[used] = is_crowded[opens.cumsum() - 1]
    count = int(table[wanted, _COUNT].sum())
    if count * _SECONDS_TO_SORT_ONE > budget.seconds_left:
        raise TimeoutError
    runs, tie = _equal_runs(layout, wanted, count, least, most, budget)
    grain = max(1, least // (2 * detail))
    is_heavy, share = runs.weight >= grain, runs.weight.cumsum() // grain
    home = coarse.low.searchsorted(runs.low, "right")
    differs = (np.diff(share) > 0) | (np.diff(home) > 0) | is_heavy[:-1]
    fine = runs.joined(np.append(True, differs) | is_heavy)
    places = fine.low.searchsorted(coarse.low[~is_crowded])
    merged = (
        np.insert(part, places, rest[~is_crowded]) for part, rest in zip(fine, coarse, strict=True)
    )
    return Cells(*merged), tie


def _equal_runs(
    layout: Layout, wanted: Bools, count: int, least: int, most: int, budget: Budget
) -> tuple[Cells, Matching | None]:
    """A cell for each distinct difference in the ``wanted`` bins."""
    differences, entries = np.empty(count), np.empty((count, 2), np.int32)
    _collect(layout.pairs, wanted, differences, entries)
    order = np.argsort(differences)
    differences, entries = differences[order], np.take(entries, order, axis=0)
    del order
    bounds = np.flatnonzero(
        np.diff(differences, prepend=-math.inf, append=math.inf) > layout.tolerance
    )
    weight, sizes = np.empty(len(bounds) - 1), np.append(layout.supply, layout.demand)
    _weigh(layout.pairs, sizes, entries, bounds, np.full(len(sizes), -1), weight)
    runs = Cells(differences[bounds[:-1]], differences[bounds[1:] - 1], weight)

    tie, suspects = None, np.flatnonzero(weight >= least)
    for run in suspects[np.argsort(-weight[suspects])]:
        if weight[run] < least or least > most:
            break
        if budget.is_spent:
            raise TimeoutError
        rows, arcs = entries[bounds[run] : bounds[run + 1]].T.astype(np.int64)
        matching = matching_among(layout, rows, arcs, most)
        weight[run] = size = int(matching.counts.sum())
        if size >= least and np.ptp(layout.differences_of(matching)) <= layout.tolerance:
            tie, least = matching, size + 1
    return runs, tie


@step
def _bin_of(difference: float) -> int:
    """The bin past the last takes all that is not positive."""
    leading = np.float64(difference).view(np.int64) >> _BITS_DROPPED
    return int(min(max(leading - _FIRST_BIN, 0), _BINS - 1) if difference > 0 else _BINS)


@in_place
def _fill_bins(pairs: Pairs, supply: Ints, demand: Ints, table: Floats) -> None:
    """A row adds no more to a bin's weight than it has units."""
    for row in range(len(pairs.firsts)):
        for arc in range(np.uint32(pairs.firsts[row]), np.uint32(pairs.ends[row])):
            difference = difference_of(pairs, row, arc)
            entry = table[np.uint32(_bin_of(difference))]
            cap = entry[_CAP] if entry[_ROW] == row else entry[_WEIGHT] + supply[row]
            units = demand[column_of(pairs, arc)]
            entry[_LOW], entry[_HIGH] = min(entry[_LOW], difference), max(entry[_HIGH], difference)
            entry[_WEIGHT], entry[_ROW], entry[_CAP] = min(cap, entry[_WEIGHT] + units), row, cap
            entry[_COUNT] += 1


@in_place
def _collect(pairs: Pairs, wanted: Bools, differences: Floats, entries: NDArray[np.int32]) -> None:
    found = 0
    for row in range(len(pairs.firsts)):
        for arc in range(np.uint32(pairs.firsts[row]), np.uint32(pairs.ends[row])):
            difference = difference_of(pairs, row, arc)
            if wanted[_bin_of(difference)]:
                differences[found], entries[found, 0], entries[found, 1] = difference, row, arc
                found += 1


@in_place
def _weigh(
    pairs: Pairs,
    sizes: Ints,
    entries: NDArray[np.int32],
    bounds: Ints,
    last_run: Ints,
    weight: Floats,
) -> None:
    """A run holds no more pairs than its rows have units, nor than its columns have."""
    for run in range(len(weight)):
        treated = control = 0
        for entry in range(bounds[run], bounds[run + 1]):
            row, arc = entries[entry, 0], entries[entry, 1]
            column = len(pairs.firsts) + column_of(pairs, arc)
            treated += sizes[row] * (last_run[row] != run)
            control += sizes[column] * (last_run[column] != run)
            last_run[row] = last_run[column] = run
        weight[run] = min(treated, control)
