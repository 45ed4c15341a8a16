"""Whether a matching is the only one of its size."""

import numpy as np

from robustz.core.classes import ClassGraph
from robustz.core.range_graph import RangeGraph
from robustz.helpers.arrays import Ints


def has_twins(graph: ClassGraph, pairs: Ints) -> bool:
    """Whether one of the matched units shares its class, and so could be exchanged."""
    sides = zip((graph.treated, graph.control), pairs.T, strict=True)
    return any((side.sizes[side.class_of[units]] > 1).any() for side, units in sides)


def is_the_only_matching(graph: ClassGraph, pairs: Ints) -> bool:
    """Just if it uses every unit that has a partner, and lies on no alternating cycle."""
    n = len(pairs)
    if not graph.treated.sizes.sum() == graph.control.sizes.sum() == n or has_twins(graph, pairs):
        return False
    # Without a cycle some unit has one partner. Looking for it spares most listings.
    if isinstance(graph, RangeGraph) and graph.partner_counts.min() > 1:
        return False
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    mate = np.empty(n, np.int64)
    mate[graph.control.class_of[pairs[:, 1]]] = graph.treated.class_of[pairs[:, 0]]
    links = graph.pairs[:, 0], mate[graph.pairs[:, 1]]
    network = coo_array((np.ones(graph.size, bool), links), shape=(n, n))
    return int(connected_components(network, connection="strong")[0]) == n
