"""Restricted problems, in which all but a few pairs and classes are fixed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from robustz.helpers.arrays import Floats, Ints, totals
from robustz.solvers.budget import Budget
from robustz.solvers.limited import tuning
from robustz.solvers.limited.pair_table import Duals, PairTable, ReducedCosts
from robustz.solvers.limited.pricing import Column

_ZERO_TOLERANCE, _ROUNDING = 1e-9, 2.0**-48


class Restriction(NamedTuple):
    """Bounds on how often each of some arcs is used, and each class, the treated first."""

    arcs: Ints
    ends: Ints
    """Each arc's two classes."""
    lower: Ints
    upper: Ints
    least_use: Ints
    most_use: Ints


def crossover_of(table: PairTable, columns: Sequence[Column]) -> Restriction:
    """The matchings that use each arc no less and no more often than some column does."""
    arcs = np.unique(np.concatenate([column.arcs for column in columns]))
    counts = np.array([_counts_on(arcs, column) for column in columns])
    sizes = sizes_of(table)
    restriction = Restriction(
        arcs, ends_of(table, arcs), counts.min(axis=0), counts.max(axis=0), 0 * sizes, sizes
    )
    return _fix_off_cycles(restriction, counts[0])


def core_of(
    table: PairTable,
    columns: Sequence[Column],
    duals: Duals,
    reduced_costs: ReducedCosts,
    room: float,
    count: int,
    budget: Budget,
) -> tuple[Restriction, float]:
    """The matchings in which no reduced cost passes ``room``, on about ``count`` arcs at most.

    The ``columns`` are among them in any case. Also returns the least that
    the reduced costs of any other matching add up to.
    """
    sizes = sizes_of(table)
    # The basis's own arcs cost nothing, and most of them will turn out to be fixed.
    count += min(len(reduced_costs.at_most(_ZERO_TOLERANCE, len(sizes), budget).arcs), len(sizes))
    cheap = reduced_costs.at_most(room, count + 1, budget)
    arcs, costs, room = cheap
    if len(arcs) > count:
        last = float(np.partition(costs, count)[count])
        cheaper = arcs[costs < last - _ZERO_TOLERANCE]
        tied = arcs[np.abs(costs - last) <= _ZERO_TOLERANCE]
        # Ties are many where covariates are discrete, and should not all go to the first rows.
        chosen = np.random.default_rng(count).choice(tied, count - len(cheaper), replace=False)
        arcs, room = np.append(cheaper, chosen), max(last - _ZERO_TOLERANCE, 0.0)
    arcs = np.unique(np.concatenate([arcs, *(column.arcs for column in columns)]))
    ends, counts = ends_of(table, arcs), np.array([_counts_on(arcs, each) for each in columns])

    def affordable(costs: Floats, most: Ints) -> Ints:
        times = max(room, _ZERO_TOLERANCE) / np.maximum(costs, 1e-200)
        return np.minimum(times.clip(0, 2.0**60).astype(np.int64), most)

    reduced, is_cheap = np.full(len(arcs), np.inf), np.isin(arcs, cheap.arcs, assume_unique=True)
    reduced[is_cheap] = cheap.reduced_costs[cheap.arcs.searchsorted(arcs[is_cheap])]
    upper = np.maximum(affordable(reduced, sizes[ends].min(axis=0)), counts.max(axis=0))
    least_use = sizes - affordable(np.concatenate([duals.rows, duals.controls]), sizes)
    least_use = np.min([least_use, *(use_of(ends, row, len(sizes)) for row in counts)], axis=0)
    return _fix_off_cycles(
        Restriction(arcs, ends, 0 * upper, upper, least_use, sizes), counts[0]
    ), room


def tied_arcs(
    table: PairTable,
    cheapest_one: Column,
    duals: Duals,
    reduced_costs: ReducedCosts,
    budget: Budget,
) -> Ints | None:
    """Those whose use differs among the cheapest matchings of one flow; None if too many tie."""
    arcs, sizes = cheapest_one.arcs, sizes_of(table)
    # A tie is judged as a limit would judge it: by a share of the total.
    tolerance = _ZERO_TOLERANCE * abs(duals.least) / cheapest_one.counts.sum()
    tolerance += _ROUNDING * abs(duals.cardinality)
    tied = reduced_costs.at_most(tolerance, len(sizes) + tuning.MOST_TIED_ARCS, budget)
    if tied.others < tolerance:
        return None
    arcs = np.union1d(arcs, tied.arcs)
    ends, counts = ends_of(table, arcs), _counts_on(arcs, cheapest_one)
    is_free = np.concatenate([duals.rows, duals.controls]) <= tolerance
    least_use = np.where(is_free, 0, use_of(ends, counts, len(sizes)))
    restriction = _fix_off_cycles(
        Restriction(arcs, ends, 0 * arcs, sizes[ends].min(axis=0), least_use, sizes), counts
    )
    return arcs[restriction.lower < restriction.upper]


def use_of(ends: Ints, counts: Ints, classes: int) -> Ints:
    return totals(ends.ravel(), np.tile(counts, 2), classes)


def _fix_off_cycles(restriction: Restriction, counts: Ints) -> Restriction:
    """Flow can change only on a cycle of the residual network of one matching, ``counts``."""
    classes = len(restriction.most_use)
    use, nodes = use_of(restriction.ends, counts, classes), np.arange(classes)
    is_treated = nodes <= restriction.ends[0].max()
    tails = np.concatenate([restriction.ends[0], np.where(is_treated, classes, nodes)])
    heads = np.concatenate([restriction.ends[1], np.where(is_treated, nodes, classes + 1)])
    flow = np.concatenate([counts, use])
    lower = np.append(restriction.lower, restriction.least_use)
    upper = np.append(restriction.upper, restriction.most_use)
    rises, falls = flow < upper, flow > lower
    links = np.append(tails[rises], heads[falls]), np.append(heads[rises], tails[falls])
    network = coo_array((np.ones(len(links[0])), links), shape=(classes + 2, classes + 2))
    component = connected_components(network, connection="strong")[1]
    is_fixed = component[tails] != component[heads]
    lower[is_fixed] = upper[is_fixed] = flow[is_fixed]
    arcs = len(counts)
    return Restriction(
        restriction.arcs, restriction.ends, lower[:arcs], upper[:arcs], lower[arcs:], upper[arcs:]
    )


def sizes_of(table: PairTable) -> Ints:
    return np.concatenate([table.layout.supply, table.layout.demand])


def ends_of(table: PairTable, arcs: Ints) -> Ints:
    return np.array([table.rows_of(arcs), len(table.layout.supply) + table.controls_of(arcs)])


def _counts_on(arcs: Ints, column: Column) -> Ints:
    counts = np.zeros(len(arcs), np.int64)
    counts[arcs.searchsorted(column.arcs)] = column.counts
    return counts
