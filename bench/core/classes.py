"""The graph of unit classes: units with the same outcome and partners are interchangeable."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustz.helpers.arrays import Floats, Ints, frozen, group_rows, seats, starts, totals

NO_CLASS = -1


class ClassCounts(NamedTuple):
    """A matching up to interchangeable units: ``counts[i]`` pairs of class pair ``indices[i]``."""

    indices: Ints
    counts: Ints

    @classmethod
    def from_dense(cls, counts: Ints) -> "ClassCounts":
        indices = np.flatnonzero(counts)
        return cls(indices, counts[indices])


class ClassMatching(NamedTuple):
    """The same by its pairs' classes, which spares a graph that has no list the numbering."""

    treated: Ints
    control: Ints
    counts: Ints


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

    @cached_property
    def first_members(self) -> Ints:
        return self.members[self.member_starts[:-1]]

    def draw(self, classes: Ints) -> Ints:
        """A distinct unit for each entry of ``classes``, earliest rows first."""
        return self.members[seats(classes, self.member_starts[:-1])]


@dataclass(frozen=True, eq=False)
class ClassGraph(ABC):
    """Class pairs are numbered by treated and then by control class, listed or not."""

    treated: Side
    control: Side

    if TYPE_CHECKING:

        @property
        def pairs(self) -> Ints:
            """(e, 2) treated and control classes that may be paired, in ascending order."""

        @property
        def differences(self) -> Floats: ...

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of class pairs."""

    @abstractmethod
    def count_unit_pairs(self) -> int: ...

    @abstractmethod
    def pairs_at(self, indices: Ints) -> Ints:
        """``pairs[indices]``."""

    @abstractmethod
    def differences_at(self, indices: Ints) -> Floats:
        """The differences of one matching's class pairs."""

    def differences_between(self, treated: Ints, control: Ints) -> Floats:
        """`differences_at` the class pairs of these classes."""
        return self.differences_at(self.index_of(treated, control))

    @abstractmethod
    def index_of(self, treated: Ints, control: Ints) -> Ints:
        """The class pair of each two classes; −1 where they may not be paired."""

    @abstractmethod
    def largest_matching(self) -> int:
        """The most pairs that a matching can have."""

    def unit_pairs(self, matching: ClassCounts) -> Ints:
        """One matching of units that has these class counts, in treated-row order."""
        treated, control = self.pairs_at(matching.indices).T
        return self.units_of(ClassMatching(treated, control, matching.counts))

    def units_of(self, matching: ClassMatching) -> Ints:
        """As `unit_pairs`."""
        treated = self.treated.draw(matching.treated.repeat(matching.counts))
        control = self.control.draw(matching.control.repeat(matching.counts))
        return np.column_stack([treated, control])[np.argsort(treated)]

    def class_counts(self, matching: ClassMatching) -> ClassCounts:
        """With ascending indices."""
        indices = self.index_of(matching.treated, matching.control)
        order = np.argsort(indices)
        return ClassCounts(indices[order], matching.counts[order])

    def classes_of(self, unit_pairs: Ints) -> tuple[Ints, Ints]:
        return self.treated.class_of[unit_pairs[:, 0]], self.control.class_of[unit_pairs[:, 1]]

    def first_units(self, indices: Ints) -> tuple[Ints, Ints]:
        """A treated and a control unit that stand for each class pair."""
        treated, control = self.pairs_at(indices).T
        return self.treated.first_members[treated], self.control.first_members[control]

    def locate(self, unit_pairs: Ints) -> Ints:
        """The class pair of each pair of units; −1 where the pair is not allowed."""
        treated, control = self.classes_of(unit_pairs)
        have_partners = (treated != NO_CLASS) & (control != NO_CLASS)
        return np.where(have_partners, self.index_of(treated.clip(0), control.clip(0)), -1)


class Groups(NamedTuple):
    """Units already known to be interchangeable, in groups numbered by their first rows."""

    group_of: Ints
    outcomes: Floats
    kinds: Ints | None = None
    """Groups of different kinds are never merged, because a limit tells them apart."""


def merge_groups(groups: Groups, paired: Ints, *partners: NDArray[Any]) -> tuple[Side, Ints]:
    """One side's classes, and each group's. ``partners`` tell the ``paired`` groups' sets apart."""
    count = len(groups.outcomes)
    keys = partners if groups.kinds is None else (*partners, groups.kinds)
    classes, firsts = group_rows(groups.outcomes[paired], *(key[paired] for key in keys))
    class_of_group = np.full(count, NO_CLASS)
    class_of_group[paired] = classes
    sizes = totals(classes, np.bincount(groups.group_of, minlength=count)[paired], len(firsts))
    class_of, outcomes = class_of_group[groups.group_of], groups.outcomes[paired[firsts]]
    return Side(frozen(class_of), frozen(sizes), frozen(outcomes)), class_of_group
