"""The graph of unit classes: units with the same outcome and partners are interchangeable."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustz.arrays import Floats, Ints, frozen, group_rows, ranges, starts, totals
from robustz.differences import clean_differences

NO_CLASS = -1


class ClassCounts(NamedTuple):
    """A matching up to interchangeable units: ``counts[i]`` pairs of class pair ``indices[i]``."""

    indices: Ints
    counts: Ints

    @classmethod
    def from_dense(cls, counts: Ints) -> "ClassCounts":
        indices = np.flatnonzero(counts)
        return cls(indices, counts[indices])


@dataclass(frozen=True, eq=False)
class Side:
    """The treated or the control classes, numbered by their first rows."""

    class_of: Ints
    """Each unit's class; −1 for a unit with no partner."""
    sizes: Ints
    outcomes: Floats

    @cached_property
    def members(self) -> Ints:
        """The units that have a class, by class and then by row."""
        order = np.argsort(self.class_of, kind="stable")
        return frozen(order[len(order) - int(self.sizes.sum()) :])

    @cached_property
    def member_starts(self) -> Ints:
        return frozen(starts(self.sizes))

    def draw(self, classes: Ints) -> Ints:
        """A distinct unit for each entry of ``classes``, earliest rows first."""
        order = np.argsort(classes, kind="stable")
        drawn = np.bincount(classes, minlength=len(self.sizes))
        units = np.empty(len(classes), np.int64)
        units[order] = self.members[ranges(self.member_starts[:-1], drawn)]
        return units


@dataclass(frozen=True, eq=False)
class ClassGraph:
    treated: Side
    control: Side
    pairs: Ints
    """(e, 2) treated and control classes that may be paired, in ascending order."""
    differences: Floats

    def unit_pairs(self, matching: ClassCounts) -> Ints:
        """One matching of units that has these class counts, in treated-row order."""
        classes = np.repeat(self.pairs[matching.indices], matching.counts, axis=0)
        treated, control = self.treated.draw(classes[:, 0]), self.control.draw(classes[:, 1])
        return np.column_stack([treated, control])[np.argsort(treated)]

    def locate(self, unit_pairs: Ints) -> Ints:
        """The class pair of each pair of units; −1 where the pair is not allowed."""
        treated = self.treated.class_of[unit_pairs[:, 0]]
        control = self.control.class_of[unit_pairs[:, 1]]
        wanted = treated * len(self.control.sizes) + control
        found = np.searchsorted(self._codes, wanted).clip(max=len(self._codes) - 1)
        allowed = (treated != NO_CLASS) & (control != NO_CLASS) & (self._codes[found] == wanted)
        return np.where(allowed, found, -1)

    @cached_property
    def _codes(self) -> Ints:
        return self.pairs[:, 0] * len(self.control.sizes) + self.pairs[:, 1]

    def largest_matching(self) -> int:
        """The most pairs that a matching can have, by a maximum flow."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import maximum_flow

        rows, columns = len(self.treated.sizes), len(self.control.sizes)
        if not rows:
            return 0
        source, sink = rows + columns, rows + columns + 1
        tails = [np.full(rows, source), self.pairs[:, 0], rows + np.arange(columns)]
        heads = [np.arange(rows), rows + self.pairs[:, 1], np.full(columns, sink)]
        limits = [self.treated.sizes, self.treated.sizes[self.pairs[:, 0]], self.control.sizes]
        capacity, tail, head = (np.concatenate(a).astype(np.int32) for a in (limits, tails, heads))
        network = csr_array((capacity, (tail, head)), shape=(sink + 1, sink + 1))
        return int(maximum_flow(network, source, sink).flow_value)


class Groups(NamedTuple):
    """Units already known to be interchangeable, in groups numbered by their first rows."""

    group_of: Ints
    outcomes: Floats


def build_class_graph(treated: Groups, control: Groups, pairs: Ints) -> ClassGraph:
    """Merge groups into classes, given the distinct pairs of groups that are allowed."""
    treated_side, treated_class = _merge(treated, pairs[:, 0], pairs[:, 1], len(control.outcomes))
    control_side, control_class = _merge(control, pairs[:, 1], pairs[:, 0], len(treated.outcomes))
    class_pairs = distinct_pairs(treated_class[pairs[:, 0]], control_class[pairs[:, 1]])
    differences = clean_differences(
        treated_side.outcomes[class_pairs[:, 0]], control_side.outcomes[class_pairs[:, 1]]
    )
    return ClassGraph(treated_side, control_side, frozen(class_pairs), frozen(differences))


def distinct_pairs(treated: Ints, control: Ints) -> Ints:
    width = int(control.max(initial=0)) + 1
    codes = np.sort(treated * width + control)
    return np.column_stack(np.divmod(codes[np.diff(codes, prepend=-1) != 0], width))


def _merge(groups: Groups, own: Ints, partner: Ints, partners: int) -> tuple[Side, Ints]:
    """One side's classes, and the class of each of its groups."""
    count = len(groups.outcomes)
    # A set of partners is known by the sum of their random 128-bit tags.
    tags = np.random.default_rng(0).integers(2**64, size=(2, partners), dtype=np.uint64)
    signatures = np.zeros((2, count), np.uint64)
    for signature, tag in zip(signatures, tags, strict=True):
        np.add.at(signature, own, tag[partner])
    paired = np.flatnonzero(np.bincount(own, minlength=count))
    classes, firsts = group_rows(groups.outcomes[paired], *signatures[:, paired])
    class_of_group = np.full(count, NO_CLASS)
    class_of_group[paired] = classes
    sizes = totals(classes, np.bincount(groups.group_of, minlength=count)[paired], len(firsts))
    class_of, outcomes = class_of_group[groups.group_of], groups.outcomes[paired[firsts]]
    return Side(frozen(class_of), frozen(sizes), frozen(outcomes)), class_of_group
