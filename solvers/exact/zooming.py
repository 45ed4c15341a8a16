"""The graphs of the pairs in each cluster of differences. See `robustz.solvers.clusters`."""

from collections.abc import Iterator

import numpy as np

from robustz.core.classes import NO_CLASS, ClassGraph, Side
from robustz.core.listed_graph import ListedGraph
from robustz.core.range_graph import RangeGraph
from robustz.helpers.arrays import Floats, Ints, frozen
from robustz.solvers.clusters import Window, sample_of, windows
from robustz.solvers.simplex.layout import lay_out

# The flows' costs are squares, which they resolve to about 2⁻⁴⁶ of the largest.
_TIGHTNESS = 2.0**-17


def clusters_of(graph: ClassGraph, n: int) -> Iterator[tuple[ListedGraph, Ints, int]]:
    """Each with its class pairs' numbers in ``graph``, and its largest n, which is at least n."""
    for window in windows(graph.differences_at(sample_of(graph.size)), _extent(graph), _TIGHTNESS):
        if isinstance(graph, RangeGraph) and _most_treated(graph, window) < n:
            continue
        listed = graph.listed() if isinstance(graph, RangeGraph) else graph
        kept = np.flatnonzero(window.holds(listed.differences))
        (treated, rows), (control, columns) = (
            _in_use(side, ends)
            for side, ends in zip((graph.treated, graph.control), listed.pairs[kept].T, strict=True)
        )
        pairs, differences = frozen(np.column_stack([rows, columns])), listed.differences[kept]
        inner = ListedGraph(treated, control, pairs, frozen(differences))
        if (largest := inner.largest_matching()) >= n:
            yield inner, kept, largest


def _extent(graph: ClassGraph) -> float:
    if isinstance(graph, RangeGraph):
        layout = lay_out(graph, 1)
        return (layout.extent.highest - layout.extent.lowest) / layout.factor
    return float(graph.differences.max() - graph.differences.min())


def _most_treated(graph: RangeGraph, window: Window) -> int:
    """The treated units with a pair in the window. Counting them spares most listings."""
    treated, control = graph.values
    ordered: Floats = control[graph.order]
    rows = zip(treated, graph.ranges.tolist(), graph.treated.sizes.tolist(), strict=True)
    return sum(
        size for own, (first, end), size in rows if window.holds(own - ordered[first:end]).any()
    )


def _in_use(side: Side, ends: Ints) -> tuple[Side, Ints]:
    """The side without the classes that no pair has, and the pairs' classes in it."""
    used, renumbered = np.unique(ends, return_inverse=True)
    numbers = np.full(len(side.sizes) + 1, NO_CLASS)
    numbers[used] = np.arange(len(used))
    parts = numbers[side.class_of], side.sizes[used]
    return Side(frozen(parts[0]), frozen(parts[1]), frozen(side.outcomes[used])), renumbered
