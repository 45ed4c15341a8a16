"""The cheapest matching of every size, by successive shortest paths.

One Dijkstra search runs from all unmatched treated classes and is never restarted. An
augmentation dissolves only the tree that it ran through, so its work stays within one
connected component, and the one heap merges the components' marginal costs.
"""

import numpy as np

from robustz.arrays import Bools, Floats, Ints
from robustz.solvers.flow.compiled import compiled
from robustz.solvers.flow.heap import ABSENT, pop, put
from robustz.solvers.flow.moments import add_pairs, mean_and_variance
from robustz.solvers.flow.network import Network

_NONE = -1


@compiled
def cheapest_matchings(
    network: Network, costs: Floats, sizes: Ints, keep_from: int, stop: Bools
) -> tuple[Floats, Floats, Ints, Ints, Ints]:
    """Minimise the total cost for each of the ascending, feasible ``sizes``.

    Returns each matching's mean and variance, then ``starts``, ``edges`` and ``counts``:
    matching k ≥ ``keep_from`` is the slice ``starts[k]:starts[k + 1]`` of the other two.
    Ties break in the same way whichever sizes are asked for. Another thread may set
    ``stop[0]``, which raises TimeoutError.
    """
    supply, demand, differences, edge_starts, edge_control, edge_slot = network[:6]
    slot_starts, slot_treated, slot_edge = network[6:]
    rows, columns, edges = len(supply), len(demand), len(costs)
    slot_costs = np.empty(edges)
    for slot in range(edges):
        slot_costs[slot] = costs[slot_edge[slot]]
    spare, wanted, flow = supply.copy(), demand.copy(), np.zeros(edges, np.int32)

    # A treated class in the forest has a finite distance, a root, and the slot that reached it.
    distance, root, reached_by = np.zeros(rows), np.arange(rows), np.full(rows, _NONE)
    # A control class in the forest has a distance. Outside it, it has a price, and the best
    # offer so far, which is too low if the treated class that made it has left the forest.
    settled, price = np.zeros(columns, np.bool_), np.zeros(columns)
    offer, offered_by = np.full(columns, -np.inf), np.full(columns, _NONE)
    # The members of each root's tree, as linked lists.
    next_treated, first_control = np.full(rows, _NONE), np.full(rows, _NONE)
    next_control = np.full(columns, _NONE)
    joining, left = np.empty(rows, np.int64), np.empty(columns, np.int64)
    heap, keys, places = np.empty(columns, np.int64), np.empty(columns), np.full(columns, ABSENT)
    queued, leavers = 0, columns
    for control in range(columns):
        left[control] = control

    means, variances = np.empty(len(sizes)), np.empty(len(sizes))
    starts, room = np.zeros(len(sizes) + 1, np.int64), 0
    for size in sizes[keep_from:]:
        room += min(size, edges)
    kept_edges, kept_counts = np.empty(room, np.int64), np.empty(room, np.int64)
    sums, matched, answered = (0.0, 0.0, 0.0, 0.0), 0, 0

    while True:
        if stop[0]:
            raise TimeoutError
        # Find the best offer for each control class that has just lost its own.
        for control in left[:leavers]:
            best, best_slot = np.inf, _NONE
            for slot in range(slot_starts[control], slot_starts[control + 1]):
                candidate = distance[slot_treated[slot]] + slot_costs[slot]
                if candidate < best:
                    best, best_slot = candidate, slot
            offer[control], offered_by[control] = best, best_slot
            queued = put(heap, keys, places, queued, control, best - price[control])
        leavers = 0

        control, clock = heap[0], keys[0]
        if queued == 0 or clock == np.inf:
            raise ValueError("no matching has that many pairs")
        slot = offered_by[control]
        if distance[slot_treated[slot]] + slot_costs[slot] > offer[control]:
            left[0], leavers = control, 1
            continue
        queued = pop(heap, keys, places, queued)
        tree = root[slot_treated[slot]]
        settled[control] = True
        next_control[control], first_control[tree] = first_control[tree], control

        joiners = 0
        if wanted[control] == 0:
            # The class is full: its partners join the tree behind it.
            for slot in range(slot_starts[control], slot_starts[control + 1]):
                if flow[slot] and distance[slot_treated[slot]] == np.inf:
                    joining[joiners] = slot
                    joiners += 1
        else:
            amount = min(wanted[control], spare[tree])
            treated = slot_treated[slot]
            while treated != tree:
                back = reached_by[treated]
                amount = min(amount, flow[back])
                treated = slot_treated[offered_by[edge_control[slot_edge[back]]]]
            wanted[control] -= amount
            spare[tree] -= amount

            # Augment, pausing at each size that is asked for.
            while amount:
                step = min(amount, sizes[answered] - matched)
                slot = offered_by[control]
                while True:
                    flow[slot] += step
                    sums = add_pairs(sums, differences[slot_edge[slot]], step)
                    if slot_treated[slot] == tree:
                        break
                    back = reached_by[slot_treated[slot]]
                    flow[back] -= step
                    sums = add_pairs(sums, differences[slot_edge[back]], -step)
                    slot = offered_by[edge_control[slot_edge[back]]]
                amount -= step
                matched += step
                if matched == sizes[answered]:
                    means[answered], variances[answered] = mean_and_variance(sums, matched)
                    end = starts[answered]
                    if answered >= keep_from:
                        for edge in range(edges):
                            if flow[edge_slot[edge]]:
                                kept_edges[end], kept_counts[end] = edge, flow[edge_slot[edge]]
                                end += 1
                    answered += 1
                    starts[answered] = end
                    if answered == len(sizes):
                        return means, variances, starts, kept_edges, kept_counts

            # Dissolve the tree. Its prices keep every reduced cost non-negative.
            member = first_control[tree]
            while member != _NONE:
                settled[member], price[member] = False, offer[member] - clock
                left[leavers] = member
                leavers += 1
                member = next_control[member]
            first_control[tree] = _NONE
            member = tree if spare[tree] == 0 else next_treated[tree]
            while member != _NONE:
                distance[member] = np.inf
                if supply[member] > 1:
                    # A class that also has a partner in another tree moves to that tree.
                    for edge in range(edge_starts[member], edge_starts[member + 1]):
                        if settled[edge_control[edge]] and flow[edge_slot[edge]]:
                            joining[joiners] = edge_slot[edge]
                            joiners += 1
                            break
                member = next_treated[member]
            next_treated[tree] = _NONE

        for slot in joining[:joiners]:
            treated, partner = slot_treated[slot], edge_control[slot_edge[slot]]
            tree = root[slot_treated[offered_by[partner]]]
            reach = offer[partner] - slot_costs[slot]
            distance[treated], root[treated], reached_by[treated] = reach, tree, slot
            next_treated[treated], next_treated[tree] = next_treated[tree], treated
            for edge in range(edge_starts[treated], edge_starts[treated + 1]):
                control, candidate = edge_control[edge], reach + costs[edge]
                if candidate < offer[control] and not settled[control]:
                    offer[control], offered_by[control] = candidate, edge_slot[edge]
                    queued = put(heap, keys, places, queued, control, candidate - price[control])
