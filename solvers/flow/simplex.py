"""A primal network simplex that starts from any feasible flow.

It is the quick way to follow a small change of costs or bounds. The tree hangs from an
artificial root by arcs that can carry no flow, and stays strongly feasible (Cunningham, 1976),
so degenerate pivots do not cycle.
"""

import math

import numpy as np

from robustz.arrays import Floats, Ints
from robustz.solvers.flow.compiled import compiled, inlined

ARTIFICIAL = -1
_NONE = -1
_NOISE = 2.0**-46


@inlined
def _attach(node: int, above: int, parent: Ints, child: Ints, after: Ints, before: Ints) -> None:
    parent[node], before[node], after[node] = above, _NONE, child[above]
    if child[above] != _NONE:
        before[child[above]] = node
    child[above] = node


@inlined
def _detach(node: int, parent: Ints, child: Ints, after: Ints, before: Ints) -> None:
    if before[node] == _NONE:
        child[parent[node]] = after[node]
    else:
        after[before[node]] = after[node]
    if after[node] != _NONE:
        before[after[node]] = before[node]


@compiled
def minimise(
    tail: Ints,
    head: Ints,
    lower: Ints,
    upper: Ints,
    costs: Floats,
    flow: Ints,
    tree_arc: Ints,
    most_pivots: int,
) -> bool:
    """Improve ``flow`` and its basis ``tree_arc`` (each node's arc to its parent) in place.

    Returns whether the flow is optimal; if not, call again to go on.
    """
    root, arcs = len(tree_arc), len(costs)
    parent, child = np.full(root + 1, _NONE), np.full(root + 1, _NONE)
    after, before = np.full(root + 1, _NONE), np.full(root + 1, _NONE)
    for node in range(root):
        arc, above = tree_arc[node], root
        if arc != ARTIFICIAL:
            # A tightened bound may have blocked the way up; then hang from the root instead.
            if tail[arc] == node and flow[arc] < upper[arc]:
                above = head[arc]
            elif head[arc] == node and flow[arc] > lower[arc]:
                above = tail[arc]
            else:
                tree_arc[node] = ARTIFICIAL
        _attach(node, above, parent, child, after, before)

    potential, depth = np.zeros(root + 1), np.zeros(root + 1, np.int64)
    # The largest magnitude on a node's path, which sets the rounding error of its potential.
    magnitude = np.zeros(root + 1)
    block, cursor, moved = max(16, int(math.sqrt(arcs))), 0, root
    for _ in range(most_pivots):
        # Recompute the subtree that moved, in preorder.
        node = moved
        while moved != _NONE:
            if node != root:
                arc, above = tree_arc[node], parent[node]
                rise = (
                    0.0 if arc == ARTIFICIAL else costs[arc] if head[arc] == node else -costs[arc]
                )
                potential[node], depth[node] = potential[above] + rise, depth[above] + 1
                magnitude[node] = max(magnitude[above], abs(potential[node]))
            if child[node] != _NONE:
                node = child[node]
                continue
            while node != moved and after[node] == _NONE:
                node = parent[node]
            if node == moved:
                break
            node = after[node]

        # The most violated arc of the first block that has one enters.
        entering, steepest, forward, unseen = _NONE, 0.0, True, arcs
        while entering == _NONE and unseen > 0:
            end = min(cursor + block, arcs)
            for arc in range(cursor, end):
                reduced = costs[arc] + potential[tail[arc]] - potential[head[arc]]
                gain = -reduced if flow[arc] < upper[arc] else 0.0
                gain = max(gain, reduced if flow[arc] > lower[arc] else 0.0)
                if gain > steepest and gain > _NOISE * (
                    magnitude[tail[arc]] + magnitude[head[arc]]
                ):
                    entering, steepest, forward = arc, gain, reduced < 0
            unseen -= end - cursor
            cursor = end % arcs
        if entering == _NONE:
            return True

        # Flow runs down from the apex to the start, over the new arc, and up from the finish.
        # The last arc to block it on that way leaves.
        start, finish = (
            (tail[entering], head[entering]) if forward else (head[entering], tail[entering])
        )
        amount = upper[entering] - flow[entering] if forward else flow[entering] - lower[entering]
        leaving, leaves_below_start = _NONE, False
        down, up = start, finish
        while down != up:
            if depth[down] >= depth[up]:
                arc, room = tree_arc[down], 0
                if arc != ARTIFICIAL:
                    room = upper[arc] - flow[arc] if head[arc] == down else flow[arc] - lower[arc]
                if room < amount:
                    amount, leaving, leaves_below_start = room, down, True
                down = parent[down]
            else:
                arc = tree_arc[up]
                if arc != ARTIFICIAL:
                    room = upper[arc] - flow[arc] if tail[arc] == up else flow[arc] - lower[arc]
                    if room <= amount:
                        amount, leaving, leaves_below_start = room, up, False
                up = parent[up]
        if amount:
            flow[entering] += amount if forward else -amount
            for node, change in ((start, amount), (finish, -amount)):
                while node != down:
                    flow[tree_arc[node]] += change if head[tree_arc[node]] == node else -change
                    node = parent[node]

        if leaving == _NONE:
            moved = _NONE
            continue
        # Turn the cut-off subtree over, to hang it from the new arc.
        moved, above = (start, finish) if leaves_below_start else (finish, start)
        node, arc = moved, entering
        while above != leaving:
            old_parent, old_arc = parent[node], tree_arc[node]
            _detach(node, parent, child, after, before)
            _attach(node, above, parent, child, after, before)
            tree_arc[node] = arc
            above, node, arc = node, old_parent, old_arc
    return False
