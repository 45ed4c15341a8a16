"""A matching of n pairs whatever its Z, or a largest one, by Dinic's algorithm.

It gives searches a matching to start from or to fall back on, and the largest n of a graph that is
too large to list. It works on a `Layout`, whose rows and columns are classes of treated and of
control units, and augments by one unit at a time.
"""

import numpy as np

from robustz.core.classes import ClassGraph
from robustz.helpers.arrays import Ints, read_only, starts
from robustz.solvers.flow.layout import Layout, Matching, Pairs, is_pair, lay_out
from robustz.solvers.kernels import compiled, step

_NONE = -1


def any_matching(layout: Layout, n: int) -> Matching:
    """Return a matching of n pairs, or a largest one if that has fewer."""
    return _match(layout.pairs, layout.supply, layout.demand, n)


def most_pairs(graph: ClassGraph) -> int:
    """Return the size of a largest matching, without listing the pairs."""
    return int(any_matching(lay_out(graph, 1), int(graph.treated.sizes.sum())).counts.sum())


def matching_among(layout: Layout, rows: Ints, arcs: Ints, most: int) -> Matching:
    """Return a matching of as many pairs as these rows' arcs can hold, up to ``most``."""
    order = np.argsort(rows)
    rows, arcs = rows[order], arcs[order]
    treated, degrees = np.unique(rows, return_counts=True)
    control, columns = np.unique(layout.columns_of(arcs), return_inverse=True)
    bounds = read_only(starts(degrees))
    # A maximum flow reads no differences, so those need only have the usual types.
    unread = layout.pairs.offsets, layout.pairs.scale, layout.pairs.values
    heads = read_only(columns.astype(np.int32))
    subgraph = Pairs(bounds[:-1], bounds[1:], *unread, heads, len(control))
    _, used, counts = _match(subgraph, layout.supply[treated], layout.demand[control], most)
    return Matching(rows[used], arcs[used], counts)


def _match(graph: Pairs, supply: Ints, demand: Ints, most: int) -> Matching:
    """Match unit by unit, and count the pairs on each row's arcs."""
    owner, via = _match_units(graph, supply.copy(), starts(demand), most)
    is_matched = owner != _NONE
    width = int(graph.ends.max())
    codes, counts = np.unique(owner[is_matched] * width + via[is_matched], return_counts=True)
    return Matching(codes // width, codes % width, counts)


@compiled
def _match_units(graph: Pairs, spare: Ints, unit_starts: Ints, wanted: int) -> tuple[Ints, Ints]:
    """Return, for each control unit, the row that it is matched to and by which arc.

    Column j has the units ``unit_starts[j]:unit_starts[j + 1]``, of which those from
    ``first_free[j]`` on are free. ``spare`` counts each row's unmatched units.
    """
    firsts, ends, columns = graph.firsts, graph.ends, graph.columns
    owner = np.full(unit_starts[-1], _NONE)
    via = np.full(unit_starts[-1], _NONE)
    first_free = unit_starts[:-1].copy()
    path = np.empty(len(spare), np.int64)
    wanted = _match_greedily(graph, spare, unit_starts, first_free, owner, via, wanted)
    has_grown = True
    while wanted and has_grown:
        # One phase: depth-first searches for augmenting paths, from one layer to the next.
        depth, column_depth = _layers(graph, spare, unit_starts, first_free, owner)
        next_arc = firsts.copy()
        next_unit = unit_starts[:-1].copy()
        has_grown = False
        for root in range(len(spare)):
            path[0] = root
            top = 0
            while wanted and spare[root] and top >= 0:
                row = path[top]
                arc = next_arc[row]
                if arc == ends[row]:  # a dead end, which this phase need not enter again
                    depth[row] = _NONE
                    top -= 1
                    continue
                column = columns[arc] if len(columns) else arc
                if not is_pair(graph, row, arc):
                    next_arc[row] += 1
                elif first_free[column] < unit_starts[column + 1]:
                    # Augment: this row takes a free unit, and each before it its successor's.
                    owner[first_free[column]], via[first_free[column]] = row, arc
                    first_free[column] += 1
                    for row in path[:top]:
                        arc = next_arc[row]
                        unit = next_unit[columns[arc] if len(columns) else arc]
                        owner[unit], via[unit] = row, arc
                    spare[root] -= 1
                    wanted -= 1
                    top = 0
                    has_grown = True
                elif column_depth[column] != top or next_unit[column] == first_free[column]:
                    next_arc[row] += 1
                elif depth[owner[next_unit[column]]] == top + 1:
                    top += 1
                    path[top] = owner[next_unit[column]]
                else:
                    next_unit[column] += 1
    return owner, via


@step
def _match_greedily(
    graph: Pairs,
    spare: Ints,
    unit_starts: Ints,
    first_free: Ints,
    owner: Ints,
    via: Ints,
    wanted: int,
) -> int:
    """Match each row's first free units, which suffices with one caliper. Returns what is left."""
    firsts, ends, columns = graph.firsts, graph.ends, graph.columns
    arc = 0
    for row in range(len(spare)):
        # In plain ranges, the columns that an earlier row has passed are full.
        arc = firsts[row] if len(graph.places) else max(arc, firsts[row])
        while wanted and spare[row] and arc < ends[row]:
            column = columns[arc] if len(columns) else arc
            if first_free[column] == unit_starts[column + 1] or not is_pair(graph, row, arc):
                arc += 1
                continue
            owner[first_free[column]], via[first_free[column]] = row, arc
            first_free[column] += 1
            spare[row] -= 1
            wanted -= 1
    return wanted


@compiled
def _layers(
    graph: Pairs, spare: Ints, unit_starts: Ints, first_free: Ints, owner: Ints
) -> tuple[Ints, Ints]:
    """Return how many exchanges lie between a row with a spare unit and each row and column."""
    firsts, ends, columns = graph.firsts, graph.ends, graph.columns
    depth = np.full(len(spare), _NONE)
    column_depth = np.full(len(first_free), _NONE)
    queue = np.empty(len(spare), np.int64)
    done = queued = 0
    for row in range(len(spare)):
        if spare[row]:
            depth[row] = 0
            queue[queued] = row
            queued += 1
    while done < queued:
        row = queue[done]
        done += 1
        for arc in range(firsts[row], ends[row]):
            column = columns[arc] if len(columns) else arc
            if column_depth[column] == _NONE and is_pair(graph, row, arc):
                column_depth[column] = depth[row]
                for holder in owner[unit_starts[column] : first_free[column]]:
                    if depth[holder] == _NONE:
                        depth[holder] = depth[row] + 1
                        queue[queued] = holder
                        queued += 1
    return depth, column_depth
