"""Which oracle will be the quicker. docs/exact-solver.md gives the reasons."""

from collections.abc import Sequence

from robustz.core.instance import Instance
from robustz.core.range_graph import RangeGraph

_LARGE_GRAPH = 200_000
_NEAR_THE_LARGEST_N = 0.6
# The simplex takes each n in turn, so it needs this many class pairs for each to pay.
_PAIRS_PER_SIZE_IF_LARGE, _PAIRS_PER_SIZE = 100, 5_000


def prefers_simplex(instance: Instance, sizes: Sequence[int]) -> bool:
    """``sizes`` are ascending."""
    graph = instance.classes
    if isinstance(graph, RangeGraph):
        return True
    if graph.size >= _LARGE_GRAPH:
        return graph.size >= _PAIRS_PER_SIZE_IF_LARGE * len(sizes)
    has_long_paths = sizes[0] >= _NEAR_THE_LARGEST_N * instance.max_pairs
    return has_long_paths and graph.size >= _PAIRS_PER_SIZE * len(sizes)
