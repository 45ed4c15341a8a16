"""Ranks within slices of an array, by a wavelet matrix (Claude and Navarro, 2012)."""

import numpy as np

from robustz.helpers.arrays import Ints, starts


class WaveletMatrix:
    """For an array of whole numbers below its length. Each method answers many slices at once."""

    def __init__(self, values: Ints) -> None:
        # Each level sorts by one more bit, zeros first, and counts the zeros before each place.
        self._levels: list[tuple[int, Ints]] = []
        for bit in reversed(range(len(values).bit_length())):
            is_zero = (values >> bit) & 1 == 0
            self._levels.append((bit, starts(is_zero.astype(np.int64))))
            values = np.concatenate([values[is_zero], values[~is_zero]])

    def count_below(self, slices: Ints, limits: Ints) -> Ints:
        """How many values of each (first, end) slice are less than its limit."""
        ends, counts = slices.T, np.zeros(len(slices), np.int64)
        for bit, zeros in self._levels:
            is_one, left = (limits >> bit) & 1, zeros[ends]
            counts += is_one * (left[1] - left[0])
            ends = np.where(is_one, zeros[-1] + ends - left, left)
        return counts

    def value_of_rank(self, slices: Ints, ranks: Ints) -> Ints:
        """The value that would stand at each rank, from 0, were its slice sorted."""
        ends, values = slices.T, np.zeros(len(slices), np.int64)
        for bit, zeros in self._levels:
            left = zeros[ends]
            is_one = ranks >= left[1] - left[0]
            ranks = ranks - is_one * (left[1] - left[0])
            values += is_one * (1 << bit)
            ends = np.where(is_one, zeros[-1] + ends - left, left)
        return values
