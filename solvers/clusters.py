"""Tight clusters among the pairs' differences, which need a search at their own scale.

Z does not depend on the scale, so its extreme can lie among differences that an outlier or a heavy
tail has squeezed into the last digits of a double. A matching either has all its differences in a
window round one cluster, and is looked for there; or it has one outside each window, and then its
variance is large enough for the scale of the whole.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Bools, Floats, Ints

# As a share of the differences' range. It is no round number, so that an end falls on none of them.
_RADIUS = 0.1 / np.pi
_LEAST_SAMPLE, _MOST_SAMPLE, _ARCS_PER_SAMPLE = 256, 10_000, 16
_VALUES_PER_MEMBER = 32
# By the golden ratio, since any fixed stride could keep to a few columns.
_PLACES = np.arange(_MOST_SAMPLE) * (5**0.5 - 1) / 2 % 1


class Window(NamedTuple):
    low: float
    high: float

    def holds(self, differences: Floats) -> Bools:
        return (self.low <= differences) & (differences <= self.high)


def sample_of(arcs: int) -> Ints:
    count = min(max(arcs // _ARCS_PER_SAMPLE, _LEAST_SAMPLE), _MOST_SAMPLE)
    if arcs <= count:
        return np.arange(arcs)
    places: Ints = (_PLACES[:count] * arcs).astype(np.int64)
    return places


def windows(sample: Floats, extent: float, tightness: float) -> Iterator[Window]:
    """Round each run of 3% of the distinct values that spans at most ``tightness`` of the range."""
    ordered = np.sort(sample)  # several times quicker than np.unique, which a short solve notices
    values = np.concatenate([ordered[:1], ordered[1:][ordered[1:] > ordered[:-1]]])
    further = 1 + len(values) // _VALUES_PER_MEMBER
    centres = values[:-further][values[further:] - values[:-further] <= tightness * extent]
    radius = _RADIUS * extent
    while len(centres):
        is_near = centres <= centres[0] + radius / 2
        centre, centres = float(np.median(centres[is_near])), centres[~is_near]
        yield Window(centre - radius, centre + radius)
