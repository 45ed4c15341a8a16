"""Greedy nearest-neighbour matching in a random order, as most matching programs do it.

The treated units take turns, and each takes the nearest control that is allowed and still free
(Rubin, Biometrics 29, 1973). It never looks at an outcome.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats, Ints, starts
from robustz.solvers.closest import ClosestMatchings, ListedClosest, UnlistedClosest
from robustz.solvers.kernels import in_place, step
from robustz.solvers.spatial.kernels import Scratch, cheapest_of, withdraw
from robustz.solvers.spatial.partners import DISTANCE_ALONE, PricedTree
from robustz.solvers.spatial.tree import NO_CONTROL, Places

# Distances that agree to this share are tied: 3 − 2 and 4 − 3 need not agree once they are scaled.
_TIED = 1e-10
# Where pairs are not listed. A unit seldom finds so many of its nearest taken.
_NEIGHBOURS = 24
_NOBODY = -1


class Neighbours(NamedTuple):
    """Each row's columns, the nearest first."""

    starts: Ints
    columns: Ints
    distances: Floats


class Turns(NamedTuple):
    rows: Ints
    luck: Floats
    taken: Ints
    """Each turn's control unit, or `_NOBODY`."""
    cursors: Ints
    """By row, its first neighbour that may be free."""
    member_starts: Ints
    """By column."""
    free: Ints
    members: Ints
    """A column's free units are the first of its members."""


def greedy_matchings(closest: ClosestMatchings, count: int, seed: int) -> Iterator[Ints]:
    """Each as (k, 2) treated and control units."""
    layout, treated, control = closest.layout, closest.graph.treated, closest.graph.control
    take_turns: Callable[[Turns], None]
    if isinstance(closest, UnlistedClosest):
        near = _nearest_few(closest)
        take_turns = _TreeSearch(closest, near).take_turns
    else:
        assert isinstance(closest, ListedClosest)
        near = _all_in_order(closest)
        take_turns = partial(_take_turns, near)
    row_of, rng = np.argsort(layout.treated), np.random.default_rng(seed)
    member_starts = control.member_starts[layout.control]
    for _ in range(count):
        units = rng.permutation(treated.members)
        rows, taken = row_of[treated.class_of[units]], np.full(len(units), _NOBODY)
        pools = member_starts, layout.demand.copy(), control.members.copy()
        take_turns(Turns(rows, rng.random(len(units)), taken, near.starts.copy(), *pools))
        yield np.column_stack([units, taken])[taken != _NOBODY]


def _all_in_order(closest: ListedClosest) -> Neighbours:
    pairs, distances = closest.layout.pairs, closest.distances
    bounds = starts(pairs.ends - pairs.firsts)
    order = np.concatenate(
        [first + distances[first:end].argsort(kind="stable") for first, end in pairwise(bounds)]
    )
    return Neighbours(bounds, closest.layout.columns_of(order), distances[order])


def _nearest_few(closest: UnlistedClosest) -> Neighbours:
    layout, parts = closest.layout, []
    tree, rows = (
        closest.partners.priced(DISTANCE_ALONE, np.zeros(len(layout.demand))),
        len(layout.supply),
    )
    for batch in tree.cheapest(np.arange(rows), np.full(rows, np.inf), _NEIGHBOURS):
        is_filled = batch.is_filled
        order = np.where(is_filled, batch.values, np.inf).argsort(axis=1, kind="stable")
        own = (np.take_along_axis(each, order, 1)[is_filled] for each in batch[1:3])
        parts.append([batch.counts, *own])
    counts, columns, distances = map(np.concatenate, zip(*parts, strict=True))
    return Neighbours(starts(counts), columns.astype(np.int64), distances)


class _TreeSearch:
    """For the units whose listed neighbours are all taken, or all tied."""

    def __init__(self, closest: UnlistedClosest, near: Neighbours) -> None:
        self._near, columns = near, len(closest.layout.demand)
        self._priced = closest.partners.priced(DISTANCE_ALONE, np.zeros(columns))
        tree = self._priced.tree
        leaves, slots = np.nonzero(tree.controls != NO_CONTROL)
        self._places = np.empty((columns, 2), np.int64)
        self._places[tree.controls[leaves, slots]] = np.column_stack(
            [np.flatnonzero(tree.child < 0)[leaves], slots]
        )
        self._scratch = Scratch.within(tree), np.empty(columns, np.int32), np.empty(columns)

    def take_turns(self, turns: Turns) -> None:
        prices = self._priced.prices
        own = prices._replace(by_slot=prices.by_slot.copy(), floors=prices.floors.copy())
        priced = self._priced._replace(prices=own)
        _take_turns_in_tree(self._near, turns, priced, self._places, *self._scratch)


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
    scratch: Scratch,
    found: Places,
    values: Floats,
) -> None:
    """``places`` has each column's node and slot in the tree."""
    tree, rows, prices = priced
    for turn, row in enumerate(turns.rows):
        first, end = _nearest_free(near, turns, row)
        if end < near.starts[row] + _NEIGHBOURS:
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
    """The slice of the row's neighbours that tie with its nearest free one."""
    first, end = turns.cursors[row], near.starts[row + 1]
    while first < end and not turns.free[near.columns[first]]:
        first += 1
    turns.cursors[row] = last = first
    while last < end and near.distances[last] <= near.distances[first] * (1 + _TIED):
        last += 1
    return first, last


@step
def _take_one_of(columns: Ints | Places, turns: Turns, turn: int) -> int:
    """Each of their free units is as likely. Returns its column."""
    tied = 0
    for column in columns:
        tied += turns.free[column]
    place = int(turns.luck[turn] * tied)
    for column in columns:
        if place < turns.free[column]:
            first, turns.free[column] = turns.member_starts[column], turns.free[column] - 1
            turns.taken[turn] = turns.members[first + place]
            turns.members[first + place] = turns.members[first + turns.free[column]]
            return int(column)
        place -= turns.free[column]
    return _NOBODY
