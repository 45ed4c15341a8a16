"""One probe by OR-Tools' min-cost flow."""

import time

import numpy as np

from robustz.core.classes import ClassGraph
from robustz.core.statistic import z_statistic

_LARGEST_COST = 1e9


def one_cold_flow(graph: ClassGraph, n: int, centre: float) -> tuple[float, float]:
    """The seconds that solving takes, without building the network, and the matching's Z."""
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    supply, demand, (treated, control) = graph.treated.sizes, graph.control.sizes, graph.pairs.T
    rows, columns = len(supply), len(demand)
    source, sink = rows + columns, rows + columns + 1
    costs = graph.differences * (graph.differences - 2 * centre)
    costs = np.rint(costs * (_LARGEST_COST / np.abs(costs).max())).astype(np.int64)
    flow = SimpleMinCostFlow()
    add = flow.add_arcs_with_capacity_and_unit_cost
    arcs = add(treated, rows + control, np.minimum(supply[treated], demand[control]), costs)
    add(np.full(rows, source), np.arange(rows), supply, np.zeros_like(supply))
    add(rows + np.arange(columns), np.full(columns, sink), demand, np.zeros_like(demand))
    flow.set_nodes_supplies(np.array([source, sink]), np.array([n, -n]))
    started = time.perf_counter()
    status = flow.solve()
    seconds = time.perf_counter() - started
    if status != flow.OPTIMAL:
        raise RuntimeError(f"OR-Tools ended with {status}")
    counts = flow.flows(arcs)
    return seconds, z_statistic(graph.differences[counts > 0], counts[counts > 0])
