"""A class graph of several calipers: a class's partners fill a box, and no pair need be listed."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from robustz.core.classes import Groups, Side, merge_groups
from robustz.core.listed_graph import partner_tags
from robustz.core.range_graph import RangeGraph
from robustz.helpers.arrays import Bools, Ints, frozen, starts

_NARROW: Any = np.int32


@dataclass(frozen=True, eq=False)
class BoxGraph(RangeGraph):
    """The ranges are those of the first caliper, within which the further ones rule pairs out.

    Numbering a class pair takes a look through its range.
    """

    places: Ints
    """For each further caliper, the ranks of the control classes' values, in the `order`."""
    boxes: Ints
    """By treated class and further caliper: its partners' first place, and the end of the last."""
    degrees: Ints
    """Each treated class's number of partners."""

    def partners(self, treated: int) -> Ints:
        """In the `order`."""
        [(span, is_allowed)] = self._narrow.allowed(np.array([treated]))
        return self._narrow.order[span].compress(is_allowed)

    def count_unit_pairs(self) -> int:
        return self._unit_pairs

    def pairs_at(self, indices: Ints) -> Ints:
        treated = self._row_starts.searchsorted(indices, "right") - 1
        known, theirs = self._last_numbered[0]
        place = known.searchsorted(indices).clip(max=len(known) - 1)
        control, ranks = theirs[place], indices - self._row_starts[treated]
        unknown = np.flatnonzero(known[place] != indices)
        unknown = unknown[np.argsort(treated[unknown], kind="stable")]
        for own in np.split(unknown, np.flatnonzero(np.diff(treated[unknown])) + 1):
            if len(own):
                control[own] = np.sort(self.partners(treated[own[0]]))[ranks[own]]
        self._remember(indices, control)
        return np.column_stack([treated, control])

    def index_of(self, treated: Ints, control: Ints) -> Ints:
        place, (firsts, ends) = self._places[control], self.ranges[treated].T
        places, boxes = self.places[:, place].T, self.boxes[treated]
        is_inside = ((boxes[:, :, 0] <= places) & (places < boxes[:, :, 1])).all(axis=1)
        allowed = np.flatnonzero(is_inside & (firsts <= place) & (place < ends))
        own, indices = self._narrow, np.full(len(treated), -1)
        rows = zip(own.allowed(treated[allowed]), control[allowed].tolist(), strict=True)
        ranks = [np.count_nonzero(mask & (own.order[span] < mark)) for (span, mask), mark in rows]
        indices[allowed] = self._row_starts[treated[allowed]] + ranks
        self._remember(indices[allowed], control[allowed])
        return indices

    def largest_matching(self) -> int:
        """By listing. `robustz.solvers.flow.max_flow` does without."""
        return self._listing.largest_matching()

    def _every_pair(self) -> tuple[Ints, Ints]:
        rows = np.arange(len(self.degrees))
        return rows.repeat(self.degrees), np.concatenate(
            [rows[:0], *map(self.partners, range(len(rows)))]
        )

    def _remember(self, indices: Ints, control: Ints) -> None:
        """The checker asks for one matching's classes several times over."""
        if len(indices):
            order = np.argsort(indices)
            self._last_numbered[0] = indices[order], control[order]

    @cached_property
    def _last_numbered(self) -> list[tuple[Ints, Ints]]:
        return [(np.array([-1]), np.array([-1]))]

    @cached_property
    def _narrow(self) -> "Boxes":
        return Boxes.narrowed(self.order, self.ranges, self.places, self.boxes)

    @cached_property
    def _row_starts(self) -> Ints:
        return starts(self.degrees)

    @cached_property
    def _unit_pairs(self) -> int:
        sizes = self.control.sizes
        if sizes.max(initial=1) == 1:
            return int(self.treated.sizes @ self.degrees)
        units = [sizes[self.partners(row)].sum() for row in range(len(self.degrees))]
        return int(self.treated.sizes @ units)


@dataclass(frozen=True)
class Boxes:
    """As in `BoxGraph`, but of groups of units that are not yet merged into classes."""

    order: Ints
    ranges: Ints
    places: Ints
    boxes: Ints

    @classmethod
    def narrowed(cls, order: Ints, ranges: Ints, places: Ints, boxes: Ints) -> "Boxes":
        """In 32 bits, which are compared twice as fast."""
        return cls(*(np.ascontiguousarray(a, _NARROW) for a in (order, ranges, places, boxes)))

    def allowed(self, rows: Ints) -> Iterator[tuple[slice, Bools]]:
        """Each of these treated groups' slice of the order, and its partners within that."""
        for (first, end), box in zip(
            self.ranges[rows].tolist(), self.boxes[rows].tolist(), strict=True
        ):
            yield slice(first, end), _within(self.places[:, first:end], box)


def build_box_graph(
    treated: Groups, control: Groups, boxes: Boxes, noise: float, most_merged: int
) -> BoxGraph:
    """With up to ``most_merged`` pairs of groups, its classes are just those of their listing.

    With more, each group that has a partner is a class.
    """
    every, degrees, has_partner = np.arange(len(boxes.ranges)), [], np.zeros(len(boxes.order), bool)
    for own, is_allowed in boxes.allowed(every):
        degrees.append(np.count_nonzero(is_allowed))
        has_partner[own] |= is_allowed
    is_merged = sum(degrees) <= most_merged
    keys = _signatures(boxes) if is_merged else ([every], [np.arange(len(boxes.order))])
    treated_side, _ = merge_groups(treated, np.flatnonzero(degrees), *keys[0])
    control_side, control_class = merge_groups(control, np.sort(boxes.order[has_partner]), *keys[1])

    # Each class is stood for by its first group.
    rows = _first_groups(treated, treated_side)
    kept = np.sort(np.argsort(boxes.order)[_first_groups(control, control_side)])
    ranges = kept.searchsorted(boxes.ranges[rows])
    few = Boxes(control_class[boxes.order[kept]], ranges, boxes.places[:, kept], boxes.boxes[rows])
    counts = np.array(degrees, np.int64)[rows]
    if len(kept) < has_partner.sum():
        counts[:] = [np.count_nonzero(each) for _, each in few.allowed(np.arange(len(rows)))]
    order, ranges, places, limits, counts = (
        frozen(each.astype(np.int64)) for each in (*vars(few).values(), counts)
    )
    return BoxGraph(treated_side, control_side, order, ranges, noise, places, limits, counts)


def _first_groups(groups: Groups, side: Side) -> Ints:
    return groups.group_of[side.first_members]


def _signatures(boxes: Boxes) -> tuple[Ints, Ints]:
    """Of the treated and of the control groups' sets of partners."""
    treated_tags, control_tags = partner_tags(len(boxes.ranges)), partner_tags(len(boxes.order))
    treated, control = np.zeros_like(treated_tags), np.zeros_like(control_tags)
    for row, (own, is_allowed) in enumerate(boxes.allowed(np.arange(len(boxes.ranges)))):
        partners = own.start + np.flatnonzero(is_allowed)
        for half in range(len(treated)):
            treated[half, row] = control_tags[half].take(partners).sum()
            control[half][partners] += treated_tags[half, row]
    return treated.view(np.int64), control.view(np.int64)[:, np.argsort(boxes.order)]


def _within(places: Ints, box: list[list[int]]) -> Bools:
    is_inside: Bools = (places[0] >= box[0][0]) & (places[0] < box[0][1])
    for caliper, (first, end) in enumerate(box[1:], 1):
        is_inside &= (places[caliper] >= first) & (places[caliper] < end)
    return is_inside
