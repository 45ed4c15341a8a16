"""A class graph in which each treated class's partners are a range, so no pair need be listed."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustz.core.classes import ClassGraph, Groups, merge_groups
from robustz.core.listed_graph import (
    ListedGraph,
    distinct_pairs,
    list_graph,
    require_memory_to_list,
)
from robustz.core.rounding import OWN_ROUNDING, merged, spread_of
from robustz.helpers.arrays import Floats, Ints, frozen, ranges, starts
from robustz.helpers.wavelet import WaveletMatrix

MOST_PAIRS_WORTH_LISTING = 1_000_000
_NEGLIGIBLE, _TOLERANCES_IN_A_PLACE, _MOST_PLACES = 1e-9, 100, 15


@dataclass(frozen=True, eq=False)
class RangeGraph(ClassGraph):
    order: Ints
    """The control classes, by their keys and then their caliper's column."""
    ranges: Ints
    """Each treated class's slice of `order`. A slice that starts later ends no earlier."""
    noise: float

    @property
    def pairs(self) -> Ints:
        return self._listing.pairs

    @property
    def differences(self) -> Floats:
        return self._listing.differences

    @property
    def size(self) -> int:
        return int(self._row_starts[-1])

    @property
    def partner_counts(self) -> Ints:
        """Of each treated class."""
        return np.diff(self._row_starts)

    @cached_property
    def tolerance(self) -> float:
        """A matching's differences are equal if they span no more than this."""
        outcomes = np.concatenate([self.treated.outcomes, self.control.outcomes])
        largest = float(np.abs(outcomes).max(initial=0.0))
        is_exact = largest <= 2**52 and (outcomes == outcomes.round()).all()
        return max(self.noise, 0.0 if is_exact else 2 * OWN_ROUNDING * largest)

    @cached_property
    def values(self) -> tuple[Floats, Floats]:
        """The classes' outcomes, with those within the tolerance equal, so that their d is 0."""
        sides = self.treated.outcomes, self.control.outcomes
        distinct = np.unique(np.concatenate(sides))
        shared = merged(distinct, self.tolerance)
        return shared[distinct.searchsorted(sides[0])], shared[distinct.searchsorted(sides[1])]

    @property
    def needs_listing(self) -> bool:
        """Whether a huge outcome makes one tolerance too coarse for the rest."""
        spread = spread_of(np.unique(self.treated.outcomes), np.unique(self.control.outcomes))
        if self.tolerance <= max(self.noise, _NEGLIGIBLE * spread):
            return False
        # With few decimal places, unequal differences are still far further apart than that.
        places = math.floor(-math.log10(_TOLERANCES_IN_A_PLACE * self.tolerance))
        outcomes = np.concatenate([self.treated.outcomes, self.control.outcomes])
        return not (0 <= places <= _MOST_PLACES and (outcomes.round(places) == outcomes).all())

    @property
    def is_worth_listing(self) -> bool:
        return self.size <= MOST_PAIRS_WORTH_LISTING

    def listed(self, reason: str = "here they must be listed") -> ListedGraph:
        """Raises InputError, with the ``reason``, if they would not fit in the memory."""
        require_memory_to_list(self.size, reason)
        pairs = distinct_pairs(*self._every_pair())
        return list_graph(self.treated, self.control, pairs, self.noise)

    def count_unit_pairs(self) -> int:
        units = starts(self.control.sizes[self.order])[self.ranges]
        return int(self.treated.sizes @ (units[:, 1] - units[:, 0]))

    def pairs_at(self, indices: Ints) -> Ints:
        treated = self._row_starts.searchsorted(indices, "right") - 1
        ranks = indices - self._row_starts[treated]
        return np.column_stack([treated, self._ranks.value_of_rank(self.ranges[treated], ranks)])

    def differences_at(self, indices: Ints) -> Floats:
        return self.differences_between(*self.pairs_at(indices).T)

    def differences_between(self, treated: Ints, control: Ints) -> Floats:
        differences: Floats = self.values[0][treated] - self.values[1][control]
        if len(differences) and np.ptp(differences) <= self.tolerance:
            differences[:] = np.clip(0.0, differences.min(), differences.max())
        return differences

    def index_of(self, treated: Ints, control: Ints) -> Ints:
        slices, place = self.ranges[treated], self._places[control]
        indices = self._row_starts[treated] + self._ranks.count_below(slices, control)
        return np.where((slices[:, 0] <= place) & (place < slices[:, 1]), indices, -1)

    def largest_matching(self) -> int:
        """In the order of their ranges, treated units can take the first free control unit."""
        rows = np.lexsort(self.ranges.T)
        units = starts(self.control.sizes[self.order])[self.ranges[rows]]
        matched = free = 0
        for (first, end), size in zip(
            units.tolist(), self.treated.sizes[rows].tolist(), strict=True
        ):
            free = max(free, first)
            taken = min(size, end - free)
            matched, free = matched + taken, free + taken
        return matched

    def _every_pair(self) -> tuple[Ints, Ints]:
        widths = np.diff(self._row_starts)
        return np.arange(len(widths)).repeat(widths), self.order[ranges(self.ranges[:, 0], widths)]

    @cached_property
    def _row_starts(self) -> Ints:
        return starts(self.ranges[:, 1] - self.ranges[:, 0])

    @cached_property
    def _places(self) -> Ints:
        return np.argsort(self.order)

    @cached_property
    def _ranks(self) -> WaveletMatrix:
        return WaveletMatrix(self.order)

    @cached_property
    def _listing(self) -> ListedGraph:
        return self.listed()


def build_range_graph(
    treated: Groups, control: Groups, order: Ints, firsts: Ints, ends: Ints, noise: float
) -> RangeGraph:
    """Merge groups into classes. Treated group i may pair with ``order[firsts[i]:ends[i]]``."""
    paired = np.flatnonzero(ends > firsts)
    treated_side, treated_class = merge_groups(treated, paired, firsts, ends)
    # A control group's partners are a range too, in the order of the treated groups' ranges.
    place = np.argsort(order)
    passed, reached = (
        np.sort(each[paired]).searchsorted(place, "right") for each in (ends, firsts)
    )
    has_partner = reached > passed
    control_side, control_class = merge_groups(
        control, np.flatnonzero(has_partner), passed, reached
    )

    class_place = np.full(len(control_side.sizes), len(order))
    np.minimum.at(class_place, control_class[has_partner], place[has_partner])
    class_order = np.argsort(class_place)
    slices = np.empty((len(treated_side.sizes), 2), np.int64)
    group_slices = np.column_stack([firsts, ends])[paired]
    slices[treated_class[paired]] = class_place[class_order].searchsorted(group_slices)
    return RangeGraph(treated_side, control_side, frozen(class_order), frozen(slices), noise)
