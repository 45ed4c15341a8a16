"""The cheapest matching of every size, for costs that have nothing to do with the outcomes."""

import numpy as np

from robustz.core.classes import ClassCounts, ClassGraph
from robustz.helpers.arrays import Floats
from robustz.solvers.budget import never
from robustz.solvers.flow.network import build_network
from robustz.solvers.flow.shortest_paths import cheapest_matchings


def cheapest_of_every_size(graph: ClassGraph, costs: Floats, n: int) -> tuple[Floats, ClassCounts]:
    """The least mean cost by size from 0 to n, and the matching of n pairs. Costs are ≥ 0."""
    network = build_network(graph, 1)._replace(differences=costs)
    means, _, ends, pairs, counts = cheapest_matchings(
        network, costs, np.arange(1, n + 1), n - 1, never()
    )
    return np.append(0.0, means.clip(0)), ClassCounts(pairs[: ends[-1]], counts[: ends[-1]])
