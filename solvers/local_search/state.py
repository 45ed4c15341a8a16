"""What the moves read and change. Units are numbered class by class here."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustz.helpers.arrays import Floats, Ints, read_only, seats, starts
from robustz.solvers.kernels import compiled
from robustz.solvers.limited.listed_table import ListedTable
from robustz.solvers.limited.side_constraints import SideConstraints
from robustz.solvers.local_search import tuning

NOBODY = -1


class Graph(NamedTuple):
    row_starts: Ints
    columns: NDArray[np.int32]
    e: Floats
    origin: float
    """The e of a difference of 0."""
    row_terms: Floats
    column_terms: Floats
    """A pair's value for each limit is the sum of these two, or else one of `values`."""
    values: Floats
    value_limits: Ints
    near: Ints
    """Under a slack, each row's nearest arcs in order, repeated to fill its line."""
    row_of: Ints
    seats: Ints
    """Where each column's control units start."""


class Walk(NamedTuple):
    n: int
    mate: Ints
    arc: Ints
    holder: Ints
    order: Ints
    """The treated units, with the n matched ones first."""
    place: Ints
    totals: Floats
    """Of e, of e², and of each limit's values."""
    random: NDArray[np.uint64]


class Best(NamedTuple):
    """Only the units that have changed since the last best are copied."""

    mate: Ints
    arc: Ints
    value: Floats
    changed: Ints
    is_changed: NDArray[np.bool_]
    changes: Ints


class Penalty(NamedTuple):
    """For each side of each limit: ``sign * totals[place] ≤ bound``, at a price."""

    places: Ints
    signs: Floats
    bounds: Floats
    prices: Floats


def graph_of(table: ListedTable, constraints: SideConstraints) -> Graph:
    layout, values, owners = table.layout, table.values, table.own
    slacks = [owners.index(k) for k in constraints.owners[constraints.closest > 0] if k in owners]
    near = (
        _nearest(table.starts, values[slacks[0]])
        if slacks
        else np.empty((0, tuning.NEAR), np.int64)
    )
    terms = (np.ascontiguousarray(each.T) for each in (table.row_terms, table.control_terms))
    return Graph(
        table.starts,
        table.controls,
        table.e,
        float(table.plane.origin),
        next(terms),
        next(terms),
        values,
        np.array(owners, np.int64),
        near,
        np.repeat(np.arange(len(layout.supply)), layout.supply),
        read_only(starts(layout.demand)),
    )


def walk_from(table: ListedTable, arcs: Ints, counts: Ints, seed: int) -> Walk:
    layout, used = table.layout, np.repeat(arcs, counts)
    treated = seats(table.rows_of(used), starts(layout.supply)[:-1])
    control = seats(table.controls[used].astype(np.int64), starts(layout.demand)[:-1])
    (mate, arc), holder = (
        np.full((2, layout.supply.sum()), NOBODY),
        np.full(layout.demand.sum(), NOBODY),
    )
    mate[treated], arc[treated], holder[control] = control, used, treated
    order = np.argsort(mate == NOBODY, kind="stable")
    random = np.random.SeedSequence(seed).generate_state(1, np.uint64).astype(np.uint64)
    totals = table.coefficients(arcs) @ counts
    return Walk(len(used), mate, arc, holder, order, np.argsort(order), totals, random)


def best_of(walk: Walk) -> Best:
    """None yet, though it starts from the walk's matching."""
    units = len(walk.mate)
    changes = np.empty(units, np.int64), np.zeros(units, bool), np.zeros(1, np.int64)
    return Best(walk.mate.copy(), walk.arc.copy(), np.full(1, -np.inf), *changes)


def penalty_of(constraints: SideConstraints) -> Penalty:
    return Penalty(
        2 + constraints.owners,
        constraints.signs,
        constraints.n * constraints.bounds,
        np.zeros(len(constraints)),
    )


@compiled
def _nearest(row_starts: Ints, distances: Floats) -> Ints:
    near = np.zeros((len(row_starts) - 1, tuning.NEAR), np.int64)
    for row in range(len(near)):
        own, count = near[row], 0
        for arc in range(row_starts[row], row_starts[row + 1]):
            if count < tuning.NEAR or distances[arc] < distances[own[-1]]:
                count = min(count + 1, tuning.NEAR)
                place = count - 1
                while place and distances[own[place - 1]] > distances[arc]:
                    own[place], place = own[place - 1], place - 1
                own[place] = arc
        for place in range(count, tuning.NEAR if count else 0):
            own[place] = own[place - count]
    return near
