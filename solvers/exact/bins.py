"""A histogram of the positive differences, on a logarithmic scale."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustz.helpers.arrays import Floats, Ints, starts
from robustz.solvers.flow.compiled import in_place, signed, step, unsigned
from robustz.solvers.simplex.arcs import Pairs, column_of, difference_of
from robustz.solvers.simplex.layout import Layout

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
            if place >= 0:
                differences[place], entries[place, 0], entries[place, 1] = difference, row, arc
                places[number] += 1
