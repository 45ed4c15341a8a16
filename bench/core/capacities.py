"""Capacities, by which a matching with several controls, or with replacement, is a flow too.

A search knows a class only by its size, which is how many pairs it can be in. So a treated unit
that needs k controls counts k times, and a control that may be reused counts as often as it can be
asked for. The search is the same, and only the way back from its classes to units differs.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustz.core.classes import ClassGraph, ListedGraph, UnitClasses
from robustz.helpers.arrays import Ints, frozen, number_by_label


@dataclass(frozen=True, eq=False)
class ReusedUnits(UnitClasses):
    """Classes whose ``sizes`` are capacities. Each takes its units from one of the ``base``."""

    base: UnitClasses
    base_class: Ints
    runs: Ints
    """For each class, how many pairs in a row one unit takes before it is the next one's turn."""

    @classmethod
    def of(
        cls, base: UnitClasses, base_class: Ints, sizes: Ints, runs: Ints | None = None
    ) -> "ReusedUnits":
        """Return classes of these capacities. Without ``runs``, their units simply take turns."""
        outcomes = frozen(base.outcomes[base_class])
        runs = np.ones_like(sizes) if runs is None else runs
        return cls(base.class_of, frozen(sizes), outcomes, base, base_class, runs)

    @cached_property
    def first_members(self) -> Ints:
        return self.base.first_members[self.base_class]

    def distinct_members(self, classes: Ints) -> Ints:
        turns = number_by_label(classes, np.zeros_like(self.sizes)) // self.runs[classes]
        base, base_class = self.base, self.base_class[classes]
        return base.members[base.member_starts[base_class] + turns % base.sizes[base_class]]


def with_capacities(graph: ClassGraph, ratio: int, is_with_replacement: bool) -> ClassGraph:
    """Return the graph in which each treated unit takes up to ``ratio`` different controls.

    With both a ratio above 1 and replacement the pairs are listed, which may raise InputError.
    """
    rows, columns = np.arange(len(graph.treated.sizes)), np.arange(len(graph.control.sizes))
    treated = ReusedUnits.of(graph.treated, rows, ratio * graph.treated.sizes)
    if not is_with_replacement:
        return replace(graph, treated=treated)
    if ratio == 1:
        unlimited = np.full(len(columns), treated.sizes.sum())
        return replace(graph, control=ReusedUnits.of(graph.control, columns, unlimited))

    # No control may be in one set twice, which is a capacity on each pair and not on a unit.
    # So each class pair gets a control class to itself.
    graph = graph.listed("with several controls and replacement they must be listed")
    row_of_pair, column_of_pair = graph.pairs.T
    takers = graph.treated.sizes[row_of_pair]
    capacities = takers * graph.control.sizes[column_of_pair]
    control = ReusedUnits.of(graph.control, column_of_pair, capacities, runs=takers)
    pairs = frozen(np.column_stack([row_of_pair, np.arange(graph.size)]))
    return ListedGraph(treated, control, pairs, graph.differences)
