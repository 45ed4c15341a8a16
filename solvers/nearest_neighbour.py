"""Greedy nearest-neighbour matching in a random order, as most matching programs do it.

The treated units take turns, and each takes the nearest control that is allowed and still free
(Rubin, Biometrics 29, 1973). It never looks at an outcome. An analysis reruns it in many orders, to
show how far an ordinary program's result depends on the order of the rows.

A *row* is a class of interchangeable treated units, and a *column* one of controls.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats, Ints, starts
from robustz.helpers.threads import Threads
from robustz.solvers.closest import ClosestMatchings
from robustz.solvers.flow.layout import Layout
from robustz.solvers.kernels import in_place, step
from robustz.solvers.spatial import DISTANCE_ALONE, PartnerSearch, PricedTree
from robustz.solvers.spatial.tree import NO_CONTROL, Places, TreeScratch, cheapest_of, withdraw

# Distances that agree to this share are tied: 3 − 2 and 4 − 3 need not agree once they are scaled.
_TIED = 1e-10
# How many a row keeps where pairs are not listed. A unit seldom finds so many of its nearest taken.
_NEIGHBOURS = 24
_NOBODY = -1
# With fewer turns, a matching is made before a second thread has woken.
_LEAST_TURNS_FOR_THREADS = 1000


class Neighbours(NamedTuple):
    """Each row's columns, the nearest first. Row i has the slice ``starts[i]:starts[i + 1]``."""

    starts: Ints
    columns: Ints
    distances: Floats


class Turns(NamedTuple):
    """The state of one greedy matching, in which each treated unit has one turn."""

    rows: Ints
    """Each turn's row."""
    tie_breaks: Floats
    """Each turn's random number, from 0 to 1."""
    taken: Ints
    """Each turn's control unit, or `_NOBODY`."""
    cursors: Ints
    """By row, its first neighbour that may be free."""
    member_starts: Ints
    """By column, where it starts in `members`."""
    free: Ints
    """By column, how many of its units are free. They are the first of its members."""
    members: Ints


TakeTurns = Callable[[Turns], None]


def greedy_matchings(
    closest: ClosestMatchings, count: int, seed: int, threads: int = 1
) -> Iterator[Ints]:
    """Yield the matchings of so many random orders, each as (k, 2) treated and control units."""
    layout = closest.layout
    treated, control = closest.graph.treated, closest.graph.control
    if closest.partners is None:
        neighbours, take_turns = _search_in_list(layout, closest.distances)
    else:
        neighbours, take_turns = _search_in_tree(layout, closest.partners)
    row_of_class = np.argsort(layout.treated)
    member_starts = control.member_starts[layout.control]
    rng = np.random.default_rng(seed)

    def match(units: Ints, tie_breaks: Floats) -> Ints:
        turns = Turns(
            rows=row_of_class[treated.class_of[units]],
            tie_breaks=tie_breaks,
            taken=np.full(len(units), _NOBODY),
            cursors=neighbours.starts.copy(),
            member_starts=member_starts,
            free=layout.demand.copy(),
            members=control.members.copy(),
        )
        take_turns(turns)
        pairs: Ints = np.column_stack([units, turns.taken])[turns.taken != _NOBODY]
        return pairs

    if len(treated.members) < _LEAST_TURNS_FOR_THREADS:
        threads = 1
    with Threads(threads) as pool:
        # The random numbers are all drawn here, in order, so the threads cannot change them.
        waiting = deque[Callable[[], Ints]]()
        for _ in range(count):
            units = rng.permutation(treated.members)
            waiting.append(pool.start(partial(match, units, rng.random(len(units)))))
            if len(waiting) > 2 * threads:
                yield waiting.popleft()()
        yield from (matching() for matching in waiting)


def _search_in_list(layout: Layout, distances: Floats) -> tuple[Neighbours, TakeTurns]:
    """Return all of each row's partners in order, and the function that matches among them."""
    bounds = starts(layout.pairs.ends - layout.pairs.firsts)
    order = np.concatenate(
        [first + distances[first:end].argsort(kind="stable") for first, end in pairwise(bounds)]
    )
    neighbours = Neighbours(bounds, layout.columns_of(order), distances[order])
    return neighbours, partial(_take_turns, neighbours)


def _search_in_tree(layout: Layout, partners: PartnerSearch) -> tuple[Neighbours, TakeTurns]:
    """Return each row's nearest few, and a function that asks a k-d tree when they run out."""
    columns = len(layout.demand)
    priced = partners.priced(DISTANCE_ALONE, np.zeros(columns))
    neighbours = _nearest_few(priced, len(layout.supply))
    tree, _, prices = priced
    leaves, slots = np.nonzero(tree.controls != NO_CONTROL)
    node_of_leaf = np.flatnonzero(tree.child < 0)
    places = np.empty((columns, 2), np.int64)
    places[tree.controls[leaves, slots]] = np.column_stack([node_of_leaf[leaves], slots])

    def take_turns(turns: Turns) -> None:
        buffers = TreeScratch.within(tree), np.empty(columns, np.int32), np.empty(columns)
        # A column that is used up is withdrawn from the prices, so each matching needs a copy.
        copied = prices._replace(by_slot=prices.by_slot.copy(), floors=prices.floors.copy())
        _take_turns_in_tree(neighbours, turns, priced._replace(prices=copied), places, *buffers)

    return neighbours, take_turns


def _nearest_few(tree: PricedTree, rows: int) -> Neighbours:
    """Return each row's `_NEIGHBOURS` nearest columns, or all if it has fewer."""
    counts, columns, distances = [], [], []
    for batch in tree.cheapest(np.arange(rows), np.full(rows, np.inf), _NEIGHBOURS):
        is_filled = batch.is_filled
        order = np.where(is_filled, batch.values, np.inf).argsort(axis=1, kind="stable")
        counts.append(batch.counts)
        columns.append(np.take_along_axis(batch.controls, order, 1)[is_filled])
        distances.append(np.take_along_axis(batch.values, order, 1)[is_filled])
    return Neighbours(
        starts(np.concatenate(counts)),
        np.concatenate(columns).astype(np.int64),
        np.concatenate(distances),
    )


@in_place
def _take_turns(near: Neighbours, turns: Turns) -> None:
    for turn, row in enumerate(turns.rows):
        first, end = _nearest_free(near, turns, row)
        _take_one_of(near.columns[first:end], turns, turn)


@in_place
def _take_turns_in_tree(
    near: Neighbours,
    turns: Turns,
    priced: PricedTree,
    places: Ints,
    scratch: TreeScratch,
    found: Places,
    values: Floats,
) -> None:
    """Take every turn. ``places`` has each column's node and slot in the tree."""
    tree, rows, prices = priced
    for turn, row in enumerate(turns.rows):
        first, end = _nearest_free(near, turns, row)
        if end < near.starts[row] + _NEIGHBOURS:  # so no column beyond the few can be as near
            column = _take_one_of(near.columns[first:end], turns, turn)
        else:
            count, ceiling = 1, np.inf
            for width in (1, len(found)):  # the nearest, and then all that tie with it
                if count:
                    count = cheapest_of(
                        tree, rows, prices, scratch, row, ceiling, found[:width], values[:width]
                    )
                    ceiling = np.nextafter(values[0] * (1 + _TIED), np.inf)
            column = _take_one_of(found[:count], turns, turn)
        if column != _NOBODY and not turns.free[column]:
            withdraw(tree, prices, places[column, 0], places[column, 1])


@step
def _nearest_free(near: Neighbours, turns: Turns, row: int) -> tuple[int, int]:
    """Return the slice of the row's neighbours that tie with its nearest free one."""
    first, end = turns.cursors[row], near.starts[row + 1]
    while first < end and not turns.free[near.columns[first]]:
        first += 1
    turns.cursors[row] = last = first
    while last < end and near.distances[last] <= near.distances[first] * (1 + _TIED):
        last += 1
    return first, last


@step
def _take_one_of(columns: Ints | Places, turns: Turns, turn: int) -> int:
    """Take one of these columns' free units, each as likely, and return its column."""
    tied = 0
    for column in columns:
        tied += turns.free[column]
    place = int(turns.tie_breaks[turn] * tied)
    for column in columns:
        if place < turns.free[column]:
            first = turns.member_starts[column]
            turns.free[column] -= 1
            turns.taken[turn] = turns.members[first + place]
            turns.members[first + place] = turns.members[first + turns.free[column]]
            return int(column)
        place -= turns.free[column]
    return _NOBODY
