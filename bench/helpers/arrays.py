"""Array types, and the manipulations of indices that NumPy lacks."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Scalar = TypeVar("Scalar", bound=np.generic)


def frozen(array: NDArray[Scalar]) -> NDArray[Scalar]:
    """Return a copy backed by bytes, which not even ``setflags`` can make writeable."""
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


def read_only(array: NDArray[Scalar]) -> NDArray[Scalar]:
    """Return a contiguous, read-only view, so that Numba compiles a kernel only once."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def starts(sizes: Ints) -> Ints:
    """Return where each of consecutive runs of these sizes starts, and where the last one ends."""
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def ranges(first: Ints, lengths: Ints) -> Ints:
    """Return the concatenation of ``range(first[i], first[i] + lengths[i])``."""
    offsets = starts(lengths)
    return np.repeat(first - offsets[:-1], lengths) + np.arange(offsets[-1])


def number_by_label(labels: Ints, first: Ints) -> Ints:
    """Give each entry a distinct number: those with the label k count up from ``first[k]``."""
    numbers = np.empty(len(labels), np.int64)
    numbers[np.argsort(labels, kind="stable")] = ranges(
        first, np.bincount(labels, minlength=len(first))
    )
    return numbers


def totals(labels: Ints, counts: Ints, size: int) -> Ints:
    """Return the sum of ``counts`` for each label."""
    return weighted_counts(labels, counts, size).astype(np.int64)


def group_rows(*columns: NDArray[Any]) -> tuple[Ints, Ints]:
    """Return each row's group and each group's first row. Equal rows form a group.

    The groups are numbered in the order in which they first appear.
    """
    order = np.lexsort(columns)
    opens_group = np.zeros(len(order), bool)
    opens_group[:1] = True
    for column in columns:
        ordered = column[order]
        opens_group[1:] |= ordered[1:] != ordered[:-1]
    first_rows = order[opens_group]
    by_appearance = np.argsort(first_rows)
    number = np.empty(len(first_rows), np.int64)
    number[by_appearance] = np.arange(len(first_rows))
    groups = np.empty(len(order), np.int64)
    groups[order] = number[np.cumsum(opens_group) - 1]
    return groups, first_rows[by_appearance]


class WaveletMatrix:
    """An index for counting and ranking within slices of an array (Claude and Navarro, 2012).

    The values are whole numbers below the array's length. Each method answers many slices at once.
    """

    def __init__(self, values: Ints) -> None:
        # Each level sorts by one more bit, zeros first, and counts the zeros before each place.
        self._levels: list[tuple[int, Ints]] = []
        for bit in reversed(range(len(values).bit_length())):
            is_zero = (values >> bit) & 1 == 0
            self._levels.append((bit, starts(is_zero.astype(np.int64))))
            values = np.concatenate([values[is_zero], values[~is_zero]])

    def count_below(self, slices: Ints, limits: Ints) -> Ints:
        """Return how many values of each (first, end) slice are less than its limit."""
        ends = slices.T
        counts = np.zeros(len(slices), np.int64)
        for bit, zeros in self._levels:
            is_one = (limits >> bit) & 1
            zeros_before = zeros[ends]
            counts += is_one * (zeros_before[1] - zeros_before[0])
            ends = np.where(is_one, zeros[-1] + ends - zeros_before, zeros_before)
        return counts

    def value_of_rank(self, slices: Ints, ranks: Ints) -> Ints:
        """Return the value that would stand at each rank, from 0, were its slice sorted."""
        ends = slices.T
        values = np.zeros(len(slices), np.int64)
        for bit, zeros in self._levels:
            zeros_before = zeros[ends]
            zeros_within = zeros_before[1] - zeros_before[0]
            is_one = ranks >= zeros_within
            ranks = ranks - is_one * zeros_within
            values += is_one * (1 << bit)
            ends = np.where(is_one, zeros[-1] + ends - zeros_before, zeros_before)
        return values


def weighted_counts(labels: Ints, weights: Floats | Ints, label_count: int = 0) -> Floats:
    """Return the sum of the weights of each label. It is of floats, even if there are none."""
    return np.bincount(labels, weights, label_count).astype(float, copy=False)
