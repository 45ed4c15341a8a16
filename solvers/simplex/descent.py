"""Choosing pivots from the working set, between one scan and the next."""

from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.flow.compiled import in_place, signed, step, unsigned
from robustz.solvers.simplex.arcs import UNIT, UNLIMITED, OwnArcs, own_arc
from robustz.solvers.simplex.forest import Forest
from robustz.solvers.simplex.pivots import Entering, pivot, reduced_cost, toll_of
from robustz.solvers.simplex.prices import NOISE, doubt_of
from robustz.solvers.simplex.scan import Candidates

_ROWS_PER_BLOCK = 6
_WORK_OF_A_PIVOT = 50
# Potentials drift as pivots add to them. Smaller gains wait for the next, fresh pricing.
_DRIFT = 64.0


@in_place
def descend(
    forest: Forest,
    own: OwnArcs,
    candidates: Candidates,
    noise: Floats,
    bridge_cost: float,
    toll_noise: float,
    work: int,
    cursors: Ints,
) -> int:
    """Pivot on the best arc of each block, until none gains or the ``work`` is done.

    Returns the number of pivots. ``cursors`` keep the row and the node at which to go on.
    """
    label, rows, nodes = forest.label, len(candidates.lanes), len(own.way)
    block = min(rows, _ROWS_PER_BLOCK)
    own_block = (block * nodes + rows - 1) // rows
    row, node = unsigned(cursors[0]), unsigned(cursors[1])
    pivots, idle, drift, toll = 0, 0, 0.0, toll_of(forest, bridge_cost)
    while idle < rows and (work > 0 or not pivots):
        best, best_row, best_lane, best_node = -drift, -1, 0, -1
        for _ in range(block):
            for lane in range(candidates.lanes[row]):
                head = candidates.head[row, lane]
                reduced = reduced_cost(label, toll, row, head, candidates.cost[row, lane])
                if reduced < best and -reduced > doubt_of(label, noise, toll_noise, row, head):
                    best, best_row, best_lane = reduced, signed(row), signed(lane)
            work -= candidates.lanes[row]
            row = unsigned(row + 1 if row + 1 < rows else 0)
        for _ in range(own_block):
            tail, head = own.tail[node], own.head[node]
            reduced = own.way[node] * reduced_cost(label, toll, tail, head, 0.0)
            if reduced < best and -reduced > doubt_of(label, noise, toll_noise, tail, head):
                best, best_node = reduced, signed(node)
            node = unsigned(node + 1 if node + 1 < nodes else 0)
        work -= own_block + block
        if best_node >= 0:
            entering = _own_entering(own, best_node)
        elif best_row >= 0:
            entering = _pair_entering(candidates, best_row, best_lane)
        else:
            idle += block
            continue
        bridge_cost, rise, moved = pivot(forest, own, entering, bridge_cost)
        toll = toll_of(forest, bridge_cost)
        drift = max(drift, _DRIFT * (noise[entering[1]] + noise[entering[2]] + NOISE * abs(rise)))
        pivots, idle, work = pivots + 1, 0, work - moved - _WORK_OF_A_PIVOT
    cursors[0], cursors[1] = row, node
    return pivots


@step
def _own_entering(own: OwnArcs, node: int) -> Entering:
    tail, head = own.tail[node], own.head[node]
    start, finish = (head, tail) if own.is_full[node] else (tail, head)
    return own_arc(node), start, finish, 0.0, (own.upper[node] - own.lower[node]) * UNIT, 0


@step
def _pair_entering(candidates: Candidates, row: int, lane: int) -> Entering:
    arc, head = signed(candidates.arc[row, lane]), candidates.head[row, lane]
    return arc, unsigned(row), head, candidates.cost[row, lane], UNLIMITED, 0
