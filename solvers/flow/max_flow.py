"""A largest matching whatever its Z, by Dinic's algorithm, one unit at a time."""

import numpy as np

from robustz.core.classes import ClassGraph
from robustz.helpers.arrays import Ints, read_only, starts
from robustz.solvers.flow.layout import Layout, Matching, Pairs, is_pair, lay_out
from robustz.solvers.kernels import compiled, step

_UNSEEN = -1


def any_matching(layout: Layout, n: int) -> Matching:
    """Or a largest, if that has fewer pairs."""
    return _match(layout.pairs, layout.supply, layout.demand, n)


def most_pairs(graph: ClassGraph) -> int:
    return int(any_matching(lay_out(graph, 1), len(graph.treated.class_of)).counts.sum())


def matching_among(layout: Layout, rows: Ints, arcs: Ints, most: int) -> Matching:
    """As many pairs as these arcs can hold, up to ``most``."""
    order = np.argsort(rows)
    rows, arcs = rows[order], arcs[order]
    treated, degrees = np.unique(rows, return_counts=True)
    control, columns = np.unique(layout.columns_of(arcs), return_inverse=True)
    bounds = read_only(starts(degrees))
    own = bounds[:-1], bounds[1:], *layout.pairs[2:5], read_only(columns.astype(np.int32))
    graph = Pairs._make([*own, len(control), *Pairs._field_defaults.values()])
    _, used, counts = _match(graph, layout.supply[treated], layout.demand[control], most)
    return Matching(rows[used], arcs[used], counts)


def _match(graph: Pairs, supply: Ints, demand: Ints, most: int) -> Matching:
    owner, via = _fill_seats(graph, supply.copy(), starts(demand), most)
    width, taken = int(graph.ends.max()), owner != _UNSEEN
    codes, counts = np.unique(owner[taken] * width + via[taken], return_counts=True)
    return Matching(codes // width, codes % width, counts)


@compiled
def _fill_seats(graph: Pairs, spare: Ints, seats: Ints, wanted: int) -> tuple[Ints, Ints]:
    """Each control unit is a seat. Returns the row that holds it, and by which arc."""
    firsts, ends, columns = graph.firsts, graph.ends, graph.columns
    owner, via = np.full(seats[-1], _UNSEEN), np.full(seats[-1], _UNSEEN)
    vacant, path, progress = seats[:-1].copy(), np.empty(len(spare), np.int64), True
    wanted = _seat_greedily(graph, spare, seats, vacant, owner, via, wanted)
    while wanted and progress:
        depth, column_depth = _layers(graph, spare, seats, vacant, owner)
        next_arc, next_seat, progress = firsts.copy(), seats[:-1].copy(), False
        for root in range(len(spare)):
            path[0], top = root, 0
            while wanted and spare[root] and top >= 0:
                row = path[top]
                arc = next_arc[row]
                if arc == ends[row]:
                    depth[row], top = _UNSEEN, top - 1
                    continue
                column = columns[arc] if len(columns) else arc
                if not is_pair(graph, row, arc):
                    next_arc[row] += 1
                elif vacant[column] < seats[column + 1]:
                    owner[vacant[column]], via[vacant[column]] = row, arc
                    vacant[column] += 1
                    for row in path[:top]:
                        arc = next_arc[row]
                        seat = next_seat[columns[arc] if len(columns) else arc]
                        owner[seat], via[seat] = row, arc
                    spare[root] -= 1
                    wanted, top, progress = wanted - 1, 0, True
                elif column_depth[column] != top or next_seat[column] == vacant[column]:
                    next_arc[row] += 1
                elif depth[owner[next_seat[column]]] == top + 1:
                    top += 1
                    path[top] = owner[next_seat[column]]
                else:
                    next_seat[column] += 1
    return owner, via


@step
def _seat_greedily(
    graph: Pairs, spare: Ints, seats: Ints, vacant: Ints, owner: Ints, via: Ints, wanted: int
) -> int:
    """With one caliper, this leaves nothing to do. Returns the pairs still wanted."""
    firsts, ends, columns, arc = graph.firsts, graph.ends, graph.columns, 0
    for row in range(len(spare)):
        arc = firsts[row] if len(graph.places) else max(arc, firsts[row])
        while wanted and spare[row] and arc < ends[row]:
            column = columns[arc] if len(columns) else arc
            if vacant[column] == seats[column + 1] or not is_pair(graph, row, arc):
                arc += 1
                continue
            owner[vacant[column]], via[vacant[column]] = row, arc
            vacant[column], spare[row], wanted = vacant[column] + 1, spare[row] - 1, wanted - 1
    return wanted


@compiled
def _layers(graph: Pairs, spare: Ints, seats: Ints, vacant: Ints, owner: Ints) -> tuple[Ints, Ints]:
    """How many exchanges lie between a row with a spare unit and each row or column."""
    firsts, ends, columns = graph.firsts, graph.ends, graph.columns
    depth, column_depth = np.full(len(spare), _UNSEEN), np.full(len(vacant), _UNSEEN)
    queue, done, queued = np.empty(len(spare), np.int64), 0, 0
    for row in range(len(spare)):
        if spare[row]:
            depth[row], queue[queued], queued = 0, row, queued + 1
    while done < queued:
        row, done = queue[done], done + 1
        for arc in range(firsts[row], ends[row]):
            column = columns[arc] if len(columns) else arc
            if column_depth[column] == _UNSEEN and is_pair(graph, row, arc):
                column_depth[column] = depth[row]
                for holder in owner[seats[column] : vacant[column]]:
                    if depth[holder] == _UNSEEN:
                        depth[holder], queue[queued], queued = depth[row] + 1, holder, queued + 1
    return depth, column_depth
