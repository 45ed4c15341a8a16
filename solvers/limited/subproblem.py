"""A small part of the problem, in which all but a few pairs and classes are fixed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from robustz.helpers.arrays import Floats, Ints, totals
from robustz.solvers.limited.flows import Member
from robustz.solvers.limited.priced_pairs import PricedPairs, Prices

_NOTHING = 1e-9


class Part(NamedTuple):
    """Bounds on how often each of some arcs is used, and each class: the rows, then the columns."""

    arcs: Ints
    ends: Ints
    """Each arc's two classes."""
    lower: Ints
    upper: Ints
    least_use: Ints
    most_use: Ints


def around(priced: PricedPairs, members: Sequence[Member]) -> Part:
    """The matchings that use each arc no less and no more often than some member does."""
    arcs = np.unique(np.concatenate([member.arcs for member in members]))
    counts = np.array([_counts_on(arcs, member) for member in members])
    sizes = sizes_of(priced)
    part = Part(
        arcs, ends_of(priced, arcs), counts.min(axis=0), counts.max(axis=0), 0 * sizes, sizes
    )
    return _fix_off_cycles(part, counts[0])


def cheapest(
    priced: PricedPairs,
    members: Sequence[Member],
    prices: Prices,
    reduced: Floats,
    room: float,
    count: int,
) -> tuple[Part, float]:
    """The matchings in which no reduced cost passes ``room``, on about ``count`` arcs at most.

    The ``members`` are among them in any case. Also returns the least that
    the reduced costs of any other matching add up to.
    """
    sizes = sizes_of(priced)
    arcs = np.flatnonzero(reduced <= room)
    # The basis's own arcs cost nothing, and most of them will turn out to be fixed.
    count += min(int((reduced <= _NOTHING).sum()), len(sizes))
    if len(arcs) > count:
        costs = reduced[arcs]
        last = float(np.partition(costs, count)[count])
        cheaper, tied = arcs[costs < last - _NOTHING], arcs[np.abs(costs - last) <= _NOTHING]
        # Ties are many where covariates are discrete, and should not all go to the first rows.
        chosen = np.random.default_rng(count).choice(tied, count - len(cheaper), replace=False)
        arcs, room = np.append(cheaper, chosen), max(last - _NOTHING, 0.0)
    arcs = np.unique(np.concatenate([arcs, *(member.arcs for member in members)]))
    ends, counts = ends_of(priced, arcs), np.array([_counts_on(arcs, each) for each in members])

    def affordable(costs: Floats, most: Ints) -> Ints:
        times = max(room, _NOTHING) / np.maximum(costs, 1e-200)
        return np.minimum(times.clip(0, 2.0**60).astype(np.int64), most)

    upper = np.maximum(affordable(reduced[arcs], sizes[ends].min(axis=0)), counts.max(axis=0))
    least_use = sizes - affordable(np.concatenate([prices.rows, prices.columns]), sizes)
    least_use = np.min([least_use, *(use_of(ends, row, len(sizes)) for row in counts)], axis=0)
    return _fix_off_cycles(Part(arcs, ends, 0 * upper, upper, least_use, sizes), counts[0]), room


def tied_arcs(priced: PricedPairs, cheapest_one: Member, prices: Prices, reduced: Floats) -> Ints:
    """The arcs whose use is not the same in all the cheapest matchings of one flow."""
    arcs, sizes = cheapest_one.arcs, sizes_of(priced)
    # A tie is judged as a limit would judge it: by a share of the total.
    doubt = _NOTHING * abs(prices.least) / cheapest_one.counts.sum()
    arcs = np.union1d(arcs, np.flatnonzero(reduced <= doubt))
    ends, counts = ends_of(priced, arcs), _counts_on(arcs, cheapest_one)
    is_free = np.concatenate([prices.rows, prices.columns]) <= doubt
    least_use = np.where(is_free, 0, use_of(ends, counts, len(sizes)))
    part = _fix_off_cycles(
        Part(arcs, ends, 0 * arcs, sizes[ends].min(axis=0), least_use, sizes), counts
    )
    return arcs[part.lower < part.upper]


def use_of(ends: Ints, counts: Ints, classes: int) -> Ints:
    return totals(ends.ravel(), np.tile(counts, 2), classes)


def _fix_off_cycles(part: Part, counts: Ints) -> Part:
    """Flow can change only on a cycle of the residual network of one matching, ``counts``."""
    classes = len(part.most_use)
    use, nodes = use_of(part.ends, counts, classes), np.arange(classes)
    is_treated = nodes <= part.ends[0].max()
    tails = np.concatenate([part.ends[0], np.where(is_treated, classes, nodes)])
    heads = np.concatenate([part.ends[1], np.where(is_treated, nodes, classes + 1)])
    flow = np.concatenate([counts, use])
    lower, upper = np.append(part.lower, part.least_use), np.append(part.upper, part.most_use)
    rises, falls = flow < upper, flow > lower
    links = np.append(tails[rises], heads[falls]), np.append(heads[rises], tails[falls])
    network = coo_array((np.ones(len(links[0])), links), shape=(classes + 2, classes + 2))
    component = connected_components(network, connection="strong")[1]
    is_fixed = component[tails] != component[heads]
    lower[is_fixed] = upper[is_fixed] = flow[is_fixed]
    arcs = len(counts)
    return Part(part.arcs, part.ends, lower[:arcs], upper[:arcs], lower[arcs:], upper[arcs:])


def sizes_of(priced: PricedPairs) -> Ints:
    return np.concatenate([priced.layout.supply, priced.layout.demand])


def ends_of(priced: PricedPairs, arcs: Ints) -> Ints:
    return np.array([priced.rows_of(arcs), len(priced.layout.supply) + priced.columns[arcs]])


def _counts_on(arcs: Ints, member: Member) -> Ints:
    counts = np.zeros(len(arcs), np.int64)
    counts[arcs.searchsorted(member.arcs)] = member.counts
    return counts
