"""Greedy nearest-neighbour matching in a random order, as most matching programs do it.

The treated units take turns, and each takes the nearest control that is allowed and still free
(Rubin, Biometrics 29, 1973). It never looks at an outcome. An analysis reruns it in many orders, to
show how far an ordinary program's result depends on the order of the rows.

Every unit gets a first control before any gets a second, as in MatchIt. With replacement no unit
is in another's way, and only the choice among tied controls is left to chance.

A *row* is a class of interchangeable treated units, and a *column* one of controls.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats, Ints, starts
from robustz.helpers.errors import InputError
from robustz.helpers.threads import Threads
from robustz.solvers.budget import Budget
from robustz.solvers.closest import ClosestMatchings
from robustz.solvers.flow.layout import Layout
from robustz.solvers.kernels import in_place, step
from robustz.solvers.spatial import DISTANCE_ALONE, PartnerSearch, PricedTree
from robustz.solvers.spatial.tree import NO_CONTROL, Places, TreeScratch, cheapest_of, withdraw

# Distances that agree to this share are tied: 3 − 2 and 4 − 3 need not agree once they are scaled.
_TIED = 1e-10
# How many a row keeps where pairs are not listed. A unit seldom finds so many of its nearest taken.
_NEIGHBOURS = 24
_MOST_TIED_PAIRS = 20_000_000
_NOBODY = -1
# With fewer turns, a matching is made before a second thread has woken.
_LEAST_TURNS_FOR_THREADS = 1000


class Neighbours(NamedTuple):
    """Each row's columns, the nearest first. Row i has the slice ``starts[i]:starts[i + 1]``."""

    starts: Ints
    columns: Ints
    distances: Floats


class Turns(NamedTuple):
    """The state of one greedy matching, in which a treated unit has a turn for each control."""

    units: Ints
    """Each turn's treated unit."""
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
    sizes: Ints
    """By column, how many units it has."""
    free: Ints
    """By column, how many of its units are free. They are the first of its members."""
    members: Ints


TakeTurns = Callable[[Turns], None]


def greedy_matchings(
    closest: ClosestMatchings,
    wanted: Ints,
    is_with_replacement: bool,
    count: int,
    seed: int,
    threads: int = 1,
) -> Iterator[Ints]:
    """Yield the matchings of so many random orders, each as (k, 2) treated and control units.

    ``wanted`` is the number of controls for each treated unit.
    """
    layout = closest.layout
    treated, control = closest.graph.treated, closest.graph.control
    ratio = int(wanted.max())
    take_turns: TakeTurns
    if closest.partners is None:
        neighbours = _every_partner(layout, closest.distances)
        take_turns = partial(_take_and_return if is_with_replacement else _take_turns, neighbours)
    elif is_with_replacement:
        neighbours = _nearest_and_ties(closest, closest.partners, ratio)
        take_turns = partial(_take_and_return, neighbours)
    else:
        neighbours, take_turns = _search_in_tree(layout, closest.partners)
    row_of_class = np.argsort(layout.treated)
    member_starts = control.member_starts[layout.control]
    rng = np.random.default_rng(seed)

    def match(units: Ints, tie_breaks: Floats) -> Ints:
        turns = Turns(
            units=units,
            rows=row_of_class[treated.class_of[units]],
            tie_breaks=tie_breaks,
            taken=np.full(len(units), _NOBODY),
            cursors=neighbours.starts.copy(),
            member_starts=member_starts,
            sizes=layout.demand,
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
            order = rng.permutation(treated.members)
            if is_with_replacement:
                units = order.repeat(wanted[order])
            else:
                units = np.concatenate([order[wanted[order] > had] for had in range(ratio)])
            waiting.append(pool.start(partial(match, units, rng.random(len(units)))))
            if len(waiting) > 2 * threads:
                yield waiting.popleft()()
        yield from (matching() for matching in waiting)


def _every_partner(layout: Layout, distances: Floats) -> Neighbours:
    """Return all of each row's partners, where the pairs are listed."""
    bounds = starts(layout.pairs.ends - layout.pairs.firsts)
    order = np.concatenate(
        [first + distances[first:end].argsort(kind="stable") for first, end in pairwise(bounds)]
    )
    return Neighbours(bounds, layout.columns_of(order), distances[order])


def _nearest_and_ties(closest: ClosestMatchings, partners: PartnerSearch, ratio: int) -> Neighbours:
    """Return each row's ``ratio`` nearest columns, and all that tie with the last of those."""
    layout = closest.layout
    priced = partners.priced(DISTANCE_ALONE, np.zeros(len(layout.demand)))
    few = _nearest_few(priced, len(layout.supply), ratio)
    farthest = few.distances[few.starts[1:] - 1] * (1 + 2 * _TIED)
    just_above_0 = float(np.finfo(float).tiny)
    rows, columns, _, others = priced.cheap_pairs(
        -farthest, just_above_0, _MOST_TIED_PAIRS, Budget()
    )
    if others < just_above_0:
        raise InputError(
            f"over {_MOST_TIED_PAIRS:,} pairs tie for nearest, too many for reruns with "
            "replacement; match on a distance that tells them apart"
        )
    distances = closest.distances_between(layout.treated[rows], layout.control[columns])
    order = np.lexsort([columns, distances, rows])
    return Neighbours(starts(np.bincount(rows)), columns[order], distances[order])


def _search_in_tree(layout: Layout, partners: PartnerSearch) -> tuple[Neighbours, TakeTurns]:
    """Return each row's nearest few, and a function that asks a k-d tree when they run out."""
    columns = len(layout.demand)
    priced = partners.priced(DISTANCE_ALONE, np.zeros(columns))
    neighbours = _nearest_few(priced, len(layout.supply), _NEIGHBOURS)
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


def _nearest_few(tree: PricedTree, rows: int, few: int) -> Neighbours:
    """Return so many of each row's nearest columns, or all if it has fewer."""
    counts, columns, distances = [], [], []
    for batch in tree.cheapest(np.arange(rows), np.full(rows, np.inf), few):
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
def _take_and_return(near: Neighbours, turns: Turns) -> None:
    """Take every turn with replacement. A unit's turns follow each other."""
    reached = 0  # the end of the neighbours that the present unit has looked at
    for turn, row in enumerate(turns.rows):
        first, end = _nearest_free(near, turns, row)
        _take_one_of(near.columns[first:end], turns, turn)
        reached = max(reached, end)
        if turn + 1 == len(turns.rows) or turns.units[turn + 1] != turns.units[turn]:
            for column in near.columns[near.starts[row] : reached]:
                turns.free[column] = turns.sizes[column]
            turns.cursors[row] = near.starts[row]
            reached = 0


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
            turns.members[first + turns.free[column]] = turns.taken[turn]
            return int(column)
        place -= turns.free[column]
    return _NOBODY
