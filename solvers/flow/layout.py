"""A class graph, laid out in rows for the kernels, with differences scaled into [−1, 1]."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustz.core.classes import ClassCounts, ClassGraph, ClassMatching
from robustz.core.range_graph import RangeGraph
from robustz.helpers.arrays import Floats, Ints, ranges, read_only, starts
from robustz.solvers.kernels import in_place, signed, step, unsigned

_LEAST_EXPONENT = -1000


class Pairs(NamedTuple):
    """Row i has the pair arcs ``firsts[i]:ends[i]``. Arc k has d = offset + scale · value."""

    firsts: Ints
    ends: Ints
    offsets: Floats
    scale: float
    values: Floats
    columns: NDArray[np.int32]
    """Each arc's control. Empty where partners are ranges: arc k then leads to control k."""
    controls: int


@step
def difference_of(pairs: Pairs, row: int, arc: int) -> float:
    return float(pairs.offsets[row] + pairs.scale * pairs.values[arc])


@step
def column_of(pairs: Pairs, arc: int) -> int:
    return signed(pairs.columns[arc]) if len(pairs.columns) else signed(arc)


class Matching(NamedTuple):
    """``counts[i]`` pairs on the arc ``arcs[i]`` of the row ``rows[i]``."""

    rows: Ints
    arcs: Ints
    counts: Ints

    def first(self, n: int) -> "Matching":
        """Its first n pairs."""
        reached = self.counts.cumsum()
        end = int(reached.searchsorted(n)) + 1
        counts = self.counts[:end].copy()
        counts[-1] -= reached[end - 1] - n
        return Matching(self.rows[:end], self.arcs[:end], counts)


class Extent(NamedTuple):
    """Of all the class pairs' differences."""

    lowest: float
    highest: float
    least_positive: float
    mean: float
    mean_square: float


@dataclass(frozen=True, eq=False)
class Layout:
    graph: ClassGraph
    pairs: Pairs
    treated: Ints
    """Each row's class."""
    control: Ints
    """Each column's class."""
    factor: float
    """What turns a treated outcome less a control outcome into a difference here."""
    tolerance: float
    """A matching's differences are equal if they span no more than this."""

    @cached_property
    def supply(self) -> Ints:
        return self.graph.treated.sizes[self.treated]

    @cached_property
    def demand(self) -> Ints:
        return self.graph.control.sizes[self.control]

    @cached_property
    def units(self) -> tuple[Ints, Ints]:
        """One that stands for each row, and one for each column."""
        treated, control = self.graph.treated, self.graph.control
        return treated.first_members[self.treated], control.first_members[self.control]

    @cached_property
    def extent(self) -> Extent:
        lowest, highest, least_positive, total, squares = _measure(self.pairs)
        size = self.graph.size
        return Extent(lowest, highest, least_positive, total / size, squares / size)

    def boxes(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """Where partners are ranges: each row's first and last places, and each column's."""
        rows = np.column_stack([self.pairs.firsts, self.pairs.ends - 1])[:, :, None]
        return rows.astype(np.int32), np.arange(self.pairs.controls, dtype=np.int32)[:, None]

    def columns_of(self, arcs: Ints) -> Ints:
        return self.pairs.columns[arcs].astype(np.int64) if len(self.pairs.columns) else arcs

    def differences_of(self, matching: Matching) -> Floats:
        pairs = self.pairs
        return pairs.offsets[matching.rows] + pairs.scale * pairs.values[matching.arcs]

    def places_of(self, treated: Ints, control: Ints) -> tuple[Ints, Ints]:
        """The rows and the columns of some classes."""
        return np.argsort(self.treated)[treated], np.argsort(self.control)[control]

    def indices_of(self, matching: Matching) -> Ints:
        """Its class pairs."""
        if len(self.pairs.columns):
            return matching.arcs
        return self.graph.index_of(self.treated[matching.rows], self.control[matching.arcs])

    def classes_of(self, matching: Matching) -> ClassMatching:
        rows, arcs, counts = matching
        return ClassMatching(self.treated[rows], self.control[self.columns_of(arcs)], counts)

    def class_counts(self, matching: Matching) -> ClassCounts:
        indices = self.indices_of(matching)
        order = np.argsort(indices)
        return ClassCounts(indices[order], matching.counts[order])

    def every_arc(self) -> Ints:
        """Row by row."""
        return ranges(self.pairs.firsts, self.pairs.ends - self.pairs.firsts)


def lay_out(graph: ClassGraph, sign: int) -> Layout:
    """The layout on which to maximise Z."""
    rows, controls = len(graph.treated.sizes), len(graph.control.sizes)
    if isinstance(graph, RangeGraph):
        # Rows with much the same partners follow each other, and find them in the cache.
        treated, control = np.lexsort(graph.ranges.T), graph.order
        first, second = graph.values
        factor = sign * _unit(max(first.max() - second.min(), second.max() - first.min()))
        spans, columns = graph.ranges[treated].T, np.empty(0, np.int32)
        offsets, scale, values = factor * first[treated], -factor, second[control]
        tolerance = abs(factor) * graph.tolerance
    else:
        treated, control, values = np.arange(rows), np.arange(controls), graph.differences
        bounds = starts(np.bincount(graph.pairs[:, 0], minlength=rows))
        spans, columns = np.array([bounds[:-1], bounds[1:]]), graph.pairs[:, 1].astype(np.int32)
        scale = factor = sign * _unit(max(values.max(), -values.min()))
        offsets, tolerance = np.zeros(rows), 0.0
    firsts, ends = map(read_only, spans)
    pairs = Pairs(
        firsts, ends, read_only(offsets), scale, read_only(values), read_only(columns), controls
    )
    return Layout(graph, pairs, treated, control, factor, tolerance)


def _unit(largest: float) -> float:
    """A power of two, which changes no digit and no Z."""
    return math.ldexp(1.0, -max(math.frexp(largest)[1], _LEAST_EXPONENT))


@in_place
def _measure(pairs: Pairs) -> tuple[float, float, float, float, float]:
    lowest, highest, least_positive, total, squares = math.inf, -math.inf, math.inf, 0.0, 0.0
    for row in range(len(pairs.firsts)):
        for arc in range(unsigned(pairs.firsts[row]), unsigned(pairs.ends[row])):
            difference = difference_of(pairs, row, arc)
            lowest, highest = min(lowest, difference), max(highest, difference)
            least_positive = min(least_positive, difference if difference > 0 else math.inf)
            total, squares = total + difference, squares + difference * difference
    return lowest, highest, least_positive, total, squares
