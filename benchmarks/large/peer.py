"""One probe, from nothing, by LEMON's network simplex and by OR-Tools' min-cost flow."""

import subprocess
import time
from pathlib import Path

import numpy as np

from robustz.core.classes import ClassGraph
from robustz.core.statistic import z_statistic
from robustz.helpers.arrays import Ints
from robustz.helpers.errors import InputError

_LARGEST_COST = 1e9


def build_lemon(scratch: Path) -> Path:
    program, source = scratch / "lemon_flow", Path(__file__).with_name("lemon_flow.cpp")
    try:
        command = ["c++", "-O3", "-march=native", "-DNDEBUG", "-o", str(program), str(source)]
        subprocess.run(command, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        raise InputError(
            "the benchmark 'large' needs a C++ compiler and LEMON: in Debian, g++ and liblemon-dev"
        ) from None
    return program


def cold_flows(graph: ClassGraph, n: int, centre: float, lemon: str) -> list[float]:
    """For each peer, the seconds that solving takes without building the network, and its Z."""
    arcs, found = _network(graph, centre), []
    nodes = len(graph.treated.sizes) + len(graph.control.sizes) + 2
    for seconds, flows in (_by_lemon(arcs, nodes, n, lemon), _by_or_tools(arcs, nodes, n)):
        counts = flows[: graph.size]
        found += [seconds, z_statistic(graph.differences[counts > 0], counts[counts > 0])]
    return found


def _network(graph: ClassGraph, centre: float) -> Ints:
    """Each arc's tail, head, capacity and cost, with the class pairs first."""
    supply, demand, (treated, control) = graph.treated.sizes, graph.control.sizes, graph.pairs.T
    rows, columns = len(supply), len(demand)
    source, sink = rows + columns, rows + columns + 1
    costs = graph.differences * (graph.differences - 2 * centre)
    costs = np.rint(costs * (_LARGEST_COST / np.abs(costs).max())).astype(np.int64)
    parts = (
        [treated, rows + control, np.minimum(supply[treated], demand[control]), costs],
        [rows + np.arange(columns), np.full(columns, sink), demand, 0 * demand],
        [np.full(rows, source), np.arange(rows), supply, 0 * supply],
    )
    return np.vstack([np.column_stack(part) for part in parts])


def _by_lemon(arcs: Ints, nodes: int, n: int, program: str) -> tuple[float, Ints]:
    given = np.array([nodes, len(arcs), n], np.int64).tobytes() + arcs.tobytes()
    written = subprocess.run([program], input=given, stdout=subprocess.PIPE, check=True).stdout
    return float(np.frombuffer(written, np.float64, 1)[0]), np.frombuffer(written, np.int64)[1:]


def _by_or_tools(arcs: Ints, nodes: int, n: int) -> tuple[float, Ints]:
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    flow = SimpleMinCostFlow()
    numbers = flow.add_arcs_with_capacity_and_unit_cost(*arcs.T)
    flow.set_nodes_supplies(np.array([nodes - 2, nodes - 1]), np.array([n, -n]))
    started = time.perf_counter()
    status = flow.solve()
    seconds = time.perf_counter() - started
    if status != flow.OPTIMAL:
        raise RuntimeError(f"OR-Tools ended with {status}")
    return seconds, flow.flows(numbers)
