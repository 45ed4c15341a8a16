"""Which oracle will be the quicker."""

from collections.abc import Sequence

from robustz.classes import ClassGraph
from robustz.range_graph import RangeGraph


def prefers_simplex(graph: ClassGraph, sizes: Sequence[int]) -> bool:
    return isinstance(graph, RangeGraph)
