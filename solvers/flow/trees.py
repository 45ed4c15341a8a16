"""The forest of shortest paths that grows from the unmatched treated classes, and its steps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustz.helpers.arrays import Bools, Floats, Ints
from robustz.solvers.flow.compiled import inlined, step
from robustz.solvers.flow.heap import ABSENT, put
from robustz.solvers.flow.network import Network

NONE = -1


class Trees(NamedTuple):
    flow: NDArray[np.int32]
    """By slot."""
    spare: Ints
    distance: Floats
    """A treated class in the forest has a finite distance, a root, and the slot that reached it."""
    root: Ints
    reached_by: Ints
    wanted: Ints
    settled: Bools
    """Whether a control class is in the forest. Outside it, it has a price."""
    price: Floats
    offer: Floats
    """The best so far, which is too low if the treated class that made it has left the forest."""
    offered_by: Ints
    next_treated: Ints
    """The members of each root's tree, as linked lists."""
    first_control: Ints
    next_control: Ints
    heap: Ints
    keys: Floats
    places: Ints


@inlined
def plant(network: Network) -> Trees:
    """Nothing is matched, and each treated class is a tree."""
    rows, columns = len(network.supply), len(network.demand)
    return Trees(
        np.zeros(len(network.slot_edge), np.int32),
        network.supply.copy(),
        np.zeros(rows),
        np.arange(rows),
        np.full(rows, NONE),
        network.demand.copy(),
        np.zeros(columns, np.bool_),
        np.zeros(columns),
        np.full(columns, -np.inf),
        np.full(columns, NONE),
        np.full(rows, NONE),
        np.full(rows, NONE),
        np.full(columns, NONE),
        np.empty(columns, np.int64),
        np.empty(columns),
        np.full(columns, ABSENT),
    )


@step
def renew_offer(
    network: Network, trees: Trees, slot_costs: Floats, control: int, queued: int
) -> int:
    """Find the best offer for a control class that has lost its own. Returns the heap's size."""
    best, best_slot = np.inf, NONE
    for slot in range(network.slot_starts[control], network.slot_starts[control + 1]):
        candidate = trees.distance[network.slot_treated[slot]] + slot_costs[slot]
        if candidate < best:
            best, best_slot = candidate, slot
    trees.offer[control], trees.offered_by[control] = best, best_slot
    return put(trees.heap, trees.keys, trees.places, queued, control, best - trees.price[control])


@step
def partners_outside(network: Network, trees: Trees, control: int, joining: Ints) -> int:
    """List the slots by which a full class's partners join the tree behind it."""
    joiners = 0
    for slot in range(network.slot_starts[control], network.slot_starts[control + 1]):
        if trees.flow[slot] and trees.distance[network.slot_treated[slot]] == np.inf:
            joining[joiners] = slot
            joiners += 1
    return joiners


@step
def join(network: Network, trees: Trees, costs: Floats, slot: int, queued: int) -> int:
    """Hang a treated class behind its partner, and make its offers. Returns the heap's size."""
    treated, edge = network.slot_treated[slot], network.slot_edge[slot]
    partner = network.edge_control[edge]
    tree = trees.root[network.slot_treated[trees.offered_by[partner]]]
    reach = trees.offer[partner] - costs[edge]
    trees.distance[treated], trees.root[treated], trees.reached_by[treated] = reach, tree, slot
    trees.next_treated[treated], trees.next_treated[tree] = trees.next_treated[tree], treated
    for edge in range(network.edge_starts[treated], network.edge_starts[treated + 1]):
        control, candidate = network.edge_control[edge], reach + costs[edge]
        if candidate < trees.offer[control] and not trees.settled[control]:
            trees.offer[control], trees.offered_by[control] = candidate, network.edge_slot[edge]
            key = candidate - trees.price[control]
            queued = put(trees.heap, trees.keys, trees.places, queued, control, key)
    return queued


@step
def release_controls(trees: Trees, tree: int, clock: float, left: Ints) -> int:
    """List a tree's control classes, and price them so that no reduced cost is negative."""
    member, leavers = trees.first_control[tree], 0
    while member != NONE:
        trees.settled[member], trees.price[member] = False, trees.offer[member] - clock
        left[leavers] = member
        leavers += 1
        member = trees.next_control[member]
    trees.first_control[tree] = NONE
    return leavers


@step
def release_treated(network: Network, trees: Trees, tree: int, joining: Ints) -> int:
    """Empty a tree. List the slots of those classes that also have a partner in another."""
    member, joiners = tree if trees.spare[tree] == 0 else trees.next_treated[tree], 0
    while member != NONE:
        trees.distance[member] = np.inf
        if network.supply[member] > 1:
            for edge in range(network.edge_starts[member], network.edge_starts[member + 1]):
                slot = network.edge_slot[edge]
                if trees.settled[network.edge_control[edge]] and trees.flow[slot]:
                    joining[joiners] = slot
                    joiners += 1
                    break
        member = trees.next_treated[member]
    trees.next_treated[tree] = NONE
    return joiners
