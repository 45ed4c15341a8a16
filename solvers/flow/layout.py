"""A class graph, laid out in rows for the kernels, with differences scaled into [−1, 1]."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustz.core.box_graph import BoxGraph
from robustz.core.classes import ClassCounts, ClassGraph, ClassMatching
from robustz.core.range_graph import RangeGraph
from robustz.helpers.arrays import Floats, Ints, read_only, starts
from robustz.solvers.kernels import in_place, signed, step, unsigned

_LEAST_EXPONENT, _MOST_ARCS_MEASURED = -1000, 30_000_000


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
    places: NDArray[np.int32] = np.empty((0, 0), np.int32)
    """As in `BoxGraph`: further calipers, by which not every arc of a range is a pair."""
    boxes: NDArray[np.int32] = np.empty((0, 0, 2), np.int32)


@step
def is_pair(pairs: Pairs, row: int, arc: int) -> bool:
    is_inside = True
    for caliper in range(len(pairs.places)):
        place = pairs.places[caliper, arc]
        is_inside &= (pairs.boxes[row, caliper, 0] <= place) & (
            place < pairs.boxes[row, caliper, 1]
        )
    return is_inside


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
    """Of all the class pairs' differences. On a huge graph, bounds and estimates."""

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
        if self.arcs <= _MOST_ARCS_MEASURED or len(self.pairs.columns):
            return Extent(*_measure(self.pairs, 1))
        treated, control = self.pairs.offsets, np.unique(-self.pairs.scale * self.pairs.values)
        below = control.searchsorted(treated) - 1
        return Extent(
            float(treated.min() - control[-1]),
            float(treated.max() - control[0]),
            float((treated - control[below]).min(initial=math.inf, where=below >= 0)),
            *_measure(self.pairs, 1 + self.arcs // _MOST_ARCS_MEASURED * 16)[3:],
        )

    @cached_property
    def arcs(self) -> int:
        """How many a pass over all the pairs looks at."""
        return int((self.pairs.ends - self.pairs.firsts).sum())

    def boxes(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """Along each caliper: each row's first and last place, and each column's place."""
        pairs, own = self.pairs, np.arange(self.pairs.controls)[None]
        rows = np.column_stack([pairs.firsts, pairs.ends])[:, None]
        if len(pairs.places):
            rows, own = np.hstack([rows, pairs.boxes]), np.vstack([own, pairs.places])
        both = (rows - [0, 1]).swapaxes(1, 2), own.T
        return np.ascontiguousarray(both[0], np.int32), np.ascontiguousarray(both[1], np.int32)

    def thinned(self, stride: int) -> "Layout":
        """Where partners are ranges: with only every so many rows and columns."""
        pairs, own = self.pairs, slice(stride // 2, None, stride)
        firsts, ends = ((each[own] + stride - 1 - own.start) // stride for each in pairs[:2])
        offsets, values = read_only(pairs.offsets[own]), read_only(pairs.values[own])
        pairs = pairs._replace(
            firsts=read_only(firsts),
            ends=read_only(ends),
            offsets=offsets,
            values=values,
            controls=len(values),
            places=pairs.places[:, own].copy(),
            boxes=pairs.boxes[own].copy(),
        )
        return replace(self, pairs=pairs, treated=self.treated[own], control=self.control[own])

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

    def every_arc(self) -> tuple[Ints, Ints]:
        """The rows and the arcs of all the pairs, where there are further calipers."""
        pairs, found = self.pairs, []
        for first, end, boxes in zip(pairs.firsts, pairs.ends, pairs.boxes, strict=True):
            places = pairs.places[:, first:end]
            is_inside = (boxes[:, :1] <= places) & (places < boxes[:, 1:])
            found.append(first + np.flatnonzero(is_inside.all(axis=0)))
        return np.arange(len(found)).repeat(list(map(len, found))), np.concatenate(found)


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
    if isinstance(graph, BoxGraph):
        places, boxes = graph.places.astype(np.int32), graph.boxes[treated].astype(np.int32)
        pairs = pairs._replace(places=places, boxes=boxes)
    return Layout(graph, pairs, treated, control, factor, tolerance)


def _unit(largest: float) -> float:
    """A power of two, which changes no digit and no Z."""
    return math.ldexp(1.0, -max(math.frexp(largest)[1], _LEAST_EXPONENT))


@in_place
def _measure(pairs: Pairs, stride: int) -> tuple[float, float, float, float, float]:
    """The `Extent` of every so many rows."""
    lowest, highest, least_positive = math.inf, -math.inf, math.inf
    count, total, squares = 0, 0.0, 0.0
    for row in range(0, len(pairs.firsts), stride):
        for arc in range(unsigned(pairs.firsts[row]), unsigned(pairs.ends[row])):
            if is_pair(pairs, row, arc):
                difference = difference_of(pairs, row, arc)
                lowest, highest = min(lowest, difference), max(highest, difference)
                least_positive = min(least_positive, difference if difference > 0 else math.inf)
                count, total, squares = count + 1, total + difference, squares + difference**2
    return lowest, highest, least_positive, total / count, squares / count
