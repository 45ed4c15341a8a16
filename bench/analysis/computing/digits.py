"""How many digits of an estimate are worth printing, and so worth searching for.

The interval decides. Its larger end gets three significant digits, and its width at least two. A
figure that lies far from the estimate, as a worst case can, gets fewer decimals.
"""

import math
from typing import NamedTuple

_SIGNIFICANT = 3
# A search that has not settled the last digit still ends once it is within this share of it.
_NEARLY = 0.25


class Digits(NamedTuple):
    """The rounding of one study's figures in the outcome's units."""

    centre: float
    place: int
    """The power of ten of the last digit, near the centre."""

    @classmethod
    def for_interval(cls, low: float, high: float) -> "Digits":
        """Return the rounding that suits this confidence interval."""
        place = leading_place(max(abs(low), abs(high))) - (_SIGNIFICANT - 1)
        if low < high:
            place = min(place, leading_place(high / 2 - low / 2) - 1)
        return cls(low / 2 + high / 2, place)

    @classmethod
    def for_ratio(cls, low: float, high: float) -> "Digits":
        """Return the rounding for a ratio's interval: two decimals, unless it needs more."""
        sizes = [size for size in (low, high - low) if 0 < size < math.inf]
        return cls(1.0, min([-2, *(leading_place(size) - 1 for size in sizes)]))

    def place_at(self, *values: float) -> int:
        """Return the place of the last digit for values that are printed together."""
        width = 2 * max(abs(value - self.centre) for value in values)
        if not 0 < width < math.inf:
            return self.place
        return max(self.place, leading_place(width) - (_SIGNIFICANT - 1))

    def agree(self, found: float, bound: float) -> bool:
        """Return whether a search need not go on, since its two ends print alike, or nearly."""
        if not (math.isfinite(found) and math.isfinite(bound)):
            return False
        place = self.place_at(found)
        is_near = abs(bound - found) <= _NEARLY * 10.0**place
        return is_near or round(found, -place) == round(bound, -place)


def leading_place(size: float) -> int:
    """Return the power of ten of a positive number's first digit, and 0 for any other."""
    return math.floor(math.log10(size)) if 0 < size < math.inf else 0
