"""The class graph, laid out for the compiled kernels."""

from typing import NamedTuple

import numpy as np

from robustz.core.classes import ClassGraph
from robustz.core.statistic import unit_scaled
from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.flow.compiled import compiled


class Network(NamedTuple):
    """Edges are the class pairs, in their order: by treated class.

    Slots list the same edges by control class, so that both scans read memory in sequence.
    """

    supply: Ints
    demand: Ints
    differences: Floats
    edge_starts: Ints
    edge_control: Ints
    edge_slot: Ints
    slot_starts: Ints
    slot_treated: Ints
    slot_edge: Ints


def build_network(graph: ClassGraph, sign: int) -> Network:
    """The network on which to maximise Z, with differences scaled into [−1, 1]."""
    supply, demand = graph.treated.sizes.copy(), graph.control.sizes.copy()
    layout = _layout(graph.pairs.copy(), len(supply), len(demand))
    return Network(supply, demand, sign * unit_scaled(graph.differences), *layout)


@compiled
def _layout(pairs: Ints, rows: int, columns: int) -> tuple[Ints, Ints, Ints, Ints, Ints, Ints]:
    edges = len(pairs)
    edge_starts, slot_starts = np.zeros(rows + 1, np.int64), np.zeros(columns + 1, np.int64)
    for edge in range(edges):
        edge_starts[pairs[edge, 0] + 1] += 1
        slot_starts[pairs[edge, 1] + 1] += 1
    for row in range(rows):
        edge_starts[row + 1] += edge_starts[row]
    for column in range(columns):
        slot_starts[column + 1] += slot_starts[column]
    edge_control, edge_slot = np.empty(edges, np.int64), np.empty(edges, np.int64)
    slot_treated, slot_edge = np.empty(edges, np.int64), np.empty(edges, np.int64)
    vacant = slot_starts.copy()
    for edge in range(edges):
        control = pairs[edge, 1]
        slot = vacant[control]
        vacant[control] += 1
        edge_control[edge], edge_slot[edge] = control, slot
        slot_treated[slot], slot_edge[slot] = pairs[edge, 0], edge
    return edge_starts, edge_control, edge_slot, slot_starts, slot_treated, slot_edge
