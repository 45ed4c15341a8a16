"""Drawing uniform matchings from a study: `draw_matchings`, and the arrays that its chains need.

The Markov chains know only flat arrays, in which units are numbered by their classes' rows and
columns. Here the study's graph and limits become those arrays and a first matching, and each draw
becomes pairs of the study's units again.

Under a limit on the distance, the chains prefer pairs by their reduced distance at the closest
matching. If the pairs are too many to list, only the near ones get such a weight of their own.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from robustz.core.classes import ClassGraph
from robustz.core.limits import Imbalance, Limit, is_slack
from robustz.helpers.arrays import Floats, Ints, number_by_label, starts, totals
from robustz.solvers.budget import Budget
from robustz.solvers.closest import ClosestFlow, ClosestMatchings
from robustz.solvers.draws import tuning
from robustz.solvers.draws.chain import NONE, UNLISTED, ChainState, MatchingSpace
from robustz.solvers.draws.sampler import ReducedDistances, Sampler
from robustz.solvers.flow.layout import Layout, Matching, lay_out
from robustz.solvers.flow.max_flow import any_matching
from robustz.solvers.spatial import DISTANCE_ALONE, PartnerSearch, points_of
from robustz.solvers.spatial.tree import Points


class WeightedArcs(NamedTuple):
    """The pairs that have a weight of their own, as in a `MatchingSpace`, and a first matching."""

    firsts: Ints
    ends: Ints
    columns: Ints
    distances: Floats
    points: tuple[Points, Points]
    """The rows' and the columns'."""
    start: Matching
    costs: ReducedDistances | None = None


def draw_matchings(
    among: ClassGraph | ClosestMatchings,
    n: int,
    limits: Sequence[Limit],
    units: tuple[Ints, Ints],
    strata: Ints,
    count: int,
    seed: int,
    budget: Budget,
    feasible: Ints | None = None,
) -> Iterator[tuple[int, Ints]]:
    """Yield ``count`` uniform matchings, each as its chain and (n, 2) treated and control units.

    The limits and the pairs know the graph's unit k as ``units[side][k]``. ``strata`` label those
    treated units, so that every matching has as many pairs in each. Under a limit on the distance,
    the graph comes with its closest matchings. If a ``feasible`` matching is given, which must meet
    the limits, all the chains set out from it.
    """
    if isinstance(among, ClosestMatchings):
        layout = among.layout
        arcs = _arcs_by_distance(among, n, limits)
    else:
        layout = lay_out(among, 1)
        arcs = _every_arc(layout, any_matching(layout, n))
    treated = units[0][layout.graph.treated.members_of(layout.treated)]
    control = units[1][layout.graph.control.members_of(layout.control)]
    space = _space(layout, n, limits, treated, control, strata[treated], arcs)
    known = None if feasible is None else _state_of_pairs(space, limits, feasible, treated, control)
    sampler = Sampler(space, _state_of_arcs(space, arcs.start), arcs.costs, seed, budget, known)
    for chain, holder in sampler.draws(count):
        taken = np.flatnonzero(holder != NONE)
        yield chain, np.column_stack([treated[holder[taken]], control[taken]])


def _every_arc(layout: Layout, start: Matching) -> WeightedArcs:
    """Return all the layout's arcs, at a distance of 0."""
    firsts, ends = layout.pairs.firsts.copy(), layout.pairs.ends.copy()
    columns = layout.columns_of(np.arange(ends.max()))
    distances = np.zeros(len(columns))
    return WeightedArcs(firsts, ends, columns, distances, points_of(layout, None), start)


def _arcs_by_distance(closest: ClosestMatchings, n: int, limits: Sequence[Limit]) -> WeightedArcs:
    """Return the arcs with their distances, and the closest matching to start from."""
    if closest.partners is not None:
        most = next(limit.bounds(n)[1] for limit in limits if is_slack(limit))
        return _near_the_closest(closest, closest.partners, n, most - closest.least_mean(n))
    flow = closest.cheapest(n)
    arcs = _every_arc(closest.layout, flow.matching)._replace(distances=closest.distances)
    return arcs._replace(costs=_reduced_distances(arcs, flow))


def _near_the_closest(
    closest: ClosestMatchings, partners: PartnerSearch, n: int, room: float
) -> WeightedArcs:
    """Return the arcs of the closest matching, and each row's others that are nearly as good.

    ``room`` is what the slack adds to the mean distance, and so a typical reduced distance in a
    draw. A pair's *value* is its distance plus its control's price.
    """
    layout, flow = closest.layout, closest.cheapest(n)
    matched_rows, matched_columns, counts = flow.matching
    prices = -flow.control_prices
    every_row = np.arange(len(layout.supply))
    width = len(layout.demand)
    tree = partners.priced(DISTANCE_ALONE, prices)
    least = tree.least_values(np.full(len(every_row), np.inf))

    # List the pairs below each row's ceiling, as row · width + column.
    ceilings = np.nextafter(least * (1 + 1e-9) + tuning.DEAREST_NEIGHBOUR * room, np.inf)
    most = max(tuning.MOST_NEIGHBOURS // len(every_row), tuning.LEAST_NEIGHBOURS_PER_ROW)
    most = min(most, width)
    matched_codes = matched_rows * width + matched_columns
    found = [matched_codes]
    for batch in tree.cheapest(every_row, ceilings, most):
        found.append(batch.rows.repeat(batch.counts) * width + batch.controls[batch.is_filled])
        is_full = batch.counts == most
        ceilings[batch.rows[is_full]] = batch.values[is_full, 0]  # the dearest that was listed
    codes, _ = np.unique(np.concatenate(found), return_counts=True)  # far quicker than its hashing
    rows, columns = np.divmod(codes, width)
    bounds = starts(np.bincount(rows))
    distances = closest.distances_between(layout.treated[rows], layout.control[columns])
    points = partners.rows, partners.controls
    start = Matching(matched_rows, codes.searchsorted(matched_codes), counts)
    arcs = WeightedArcs(bounds[:-1], bounds[1:], columns, distances, points, start)

    # A sample of each row's range stands for its other pairs. Its arcs count for nothing there.
    rows = every_row.repeat(tuning.SAMPLED_STRANGERS)
    columns = np.random.default_rng(0).integers(layout.pairs.firsts[rows], layout.pairs.ends[rows])
    distances = closest.distances_between(layout.treated[rows], layout.control[columns])
    values = (distances + prices[columns]).reshape(len(every_row), -1)
    reduced = values - np.minimum(least, flow.last_cost)[:, None]
    unlisted = np.where(values >= ceilings[:, None], reduced.clip(0), np.inf)
    return arcs._replace(costs=_reduced_distances(arcs, flow)._replace(unlisted=unlisted))


def _reduced_distances(arcs: WeightedArcs, flow: ClosestFlow) -> ReducedDistances:
    """Return the arcs' distances less the closest matching's prices of their columns and rows."""
    costs = arcs.distances - flow.control_prices[arcs.columns]
    row_prices = np.minimum(np.minimum.reduceat(costs, arcs.firsts), flow.last_cost)
    costs -= np.repeat(row_prices, arcs.ends - arcs.firsts)
    vacancy = -flow.control_prices.clip(max=0)
    return ReducedDistances(costs, flow.last_cost - row_prices, vacancy)


def _space(
    layout: Layout,
    n: int,
    limits: Sequence[Limit],
    treated: Ints,
    control: Ints,
    strata: Ints,
    arcs: WeightedArcs,
) -> MatchingSpace:
    """Return the chains' space, whose units the limits know as ``treated`` and ``control``."""
    # Limit 0 is always that on the distance, even if it has no bounds.
    treated_values = [np.zeros(len(treated))]
    control_values = [np.zeros(len(control))]
    bounds = [(-np.inf, np.inf)]
    for limit in limits:
        if isinstance(limit._measure, Imbalance):
            treated_values.append(limit._measure.treated[treated])
            control_values.append(limit._measure.control[control])
            bounds.append(limit.bounds(n))
        else:
            bounds[0] = limit.bounds(n)
    lows, highs = n * np.array(bounds).T
    _, stratum_of = np.unique(strata[starts(layout.supply)[:-1]], return_inverse=True)
    matched = totals(arcs.start.rows, arcs.start.counts, len(layout.supply))
    return MatchingSpace(
        row_of=np.repeat(np.arange(len(layout.supply)), layout.supply),
        stratum_of=stratum_of,
        pool_starts=starts(totals(stratum_of, layout.supply - matched, stratum_of.max() + 1)),
        firsts=arcs.firsts,
        ends=arcs.ends,
        columns=arcs.columns,
        control_starts=starts(layout.demand),
        column_of=np.repeat(np.arange(len(layout.demand)), layout.demand),
        distances=np.append(arcs.distances, 0.0),
        treated_values=np.column_stack(treated_values),
        control_values=np.column_stack(control_values),
        lows=lows.copy(),
        highs=highs.copy(),
        row_points=arcs.points[0],
        column_points=arcs.points[1],
    )


def _state_of_arcs(space: MatchingSpace, matching: Matching) -> ChainState:
    """Return a state that has a matching's counts on its arcs."""
    rows = matching.rows.repeat(matching.counts)
    arcs = matching.arcs.repeat(matching.counts)
    units = number_by_label(rows, starts(np.bincount(space.row_of))[:-1])
    taken = number_by_label(space.columns[arcs], space.control_starts[:-1])
    return _state(space, units, taken, arcs, space.distances[arcs])


def _state_of_pairs(
    space: MatchingSpace, limits: Sequence[Limit], pairs: Ints, treated: Ints, control: Ints
) -> ChainState:
    """Return the state with the study's ``pairs``. The space's units are the last two arguments."""
    units = _positions(pairs[:, 0], treated)
    order = np.argsort(units)
    units, pairs = units[order], pairs[order]
    taken = _positions(pairs[:, 1], control)
    arcs = np.full(len(pairs), UNLISTED)
    for pair, row in enumerate(space.row_of[units]):
        first, end = space.firsts[row], space.ends[row]
        for offset in np.flatnonzero(space.columns[first:end] == space.column_of[taken[pair]]):
            arcs[pair] = first + offset
    distances = space.distances[arcs]
    is_unlisted = arcs == UNLISTED
    if is_unlisted.any():
        for slack in filter(is_slack, limits):
            distances = np.where(is_unlisted, slack.values(pairs), distances)
    return _state(space, units, taken, arcs, distances)


def _positions(wanted: Ints, among: Ints) -> Ints:
    """Return where each of the ``wanted`` stands in an array that holds them all."""
    order = np.argsort(among)
    return order[among[order].searchsorted(wanted)]


def _state(
    space: MatchingSpace, units: Ints, taken: Ints, arcs: Ints, distances: Floats
) -> ChainState:
    """Return the state in which each of the ``units`` has taken that control, by that arc."""
    holder = np.full(space.control_starts[-1], NONE)
    holder[taken] = units
    arc = np.full(len(space.row_of), NONE)
    arc[units] = arcs
    distance = np.zeros(len(space.row_of))
    distance[units] = distances
    sums = np.zeros(len(space.lows))  # a chain adds up the balances before it moves
    sums[0] = distances.sum()
    unmatched = np.flatnonzero(arc == NONE)
    unmatched = unmatched[np.argsort(space.stratum_of[space.row_of[unmatched]], kind="stable")]
    times_beyond = np.zeros(len(space.lows), np.int64)
    control_of = np.empty_like(space.row_of)
    return ChainState(holder, arc, distance, taken, unmatched, sums, times_beyond, control_of)
