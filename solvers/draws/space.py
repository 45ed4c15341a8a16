"""From a class graph and its limits to the chains' arrays, and from a chain's state to pairs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from robustz.core.classes import ClassGraph, Side
from robustz.core.limits import Limit, is_slack
from robustz.core.measures import Imbalance
from robustz.helpers.arrays import Floats, Ints, ranges, seats, starts
from robustz.solvers.budget import Budget
from robustz.solvers.closest import Cheapest, ClosestMatchings, ListedClosest, UnlistedClosest
from robustz.solvers.draws import tuning
from robustz.solvers.draws.chain import NONE, UNLISTED, Space, State
from robustz.solvers.draws.proposals import ReducedCosts
from robustz.solvers.draws.sampler import Sampler
from robustz.solvers.flow.layout import Layout, Matching, lay_out
from robustz.solvers.flow.max_flow import any_matching
from robustz.solvers.spatial.partners import DISTANCE_ALONE, points_of
from robustz.solvers.spatial.tree import Points

_CHUNK = 2**16


class Arcs(NamedTuple):
    """The pairs that have a weight of their own, as in `Space`, and a matching of them."""

    firsts: Ints
    ends: Ints
    columns: Ints
    distances: Floats
    start: Matching
    costs: ReducedCosts | None = None


def draw_matchings(
    among: ClassGraph | ClosestMatchings,
    n: int,
    limits: Sequence[Limit],
    units: tuple[Ints, Ints],
    count: int,
    seed: int,
    budget: Budget,
    feasible: Ints | None = None,
) -> Iterator[tuple[int, Ints]]:
    """Each draw's chain, and its (n, 2) treated and control units.

    The limits and the pairs know the graph's unit k as ``units[side][k]``. Under a limit on the
    distance, the graph comes with its closest matchings. If a ``feasible`` matching is given, which
    must meet the limits, all the chains set out from it.
    """
    layout = among.layout if isinstance(among, ClosestMatchings) else lay_out(among, 1)
    treated = units[0][_members(layout.graph.treated, layout.treated)]
    control = units[1][_members(layout.graph.control, layout.control)]
    if isinstance(among, UnlistedClosest):
        points = among.partners.rows, among.partners.controls
        most = next(limit.bounds(n)[1] for limit in limits if is_slack(limit))
        arcs = _near_the_closest(among, n, most - among.least_mean(n))
    else:
        points = points_of(layout, None)
        arcs = _all_arcs(layout, n, among if isinstance(among, ListedClosest) else None)
    space = _space(layout, n, limits, (treated, control), arcs, points)
    known = None if feasible is None else _state_of(space, limits, feasible, (treated, control))
    sampler = Sampler(space, _seated(space, arcs.start), arcs.costs, seed, budget, known)
    for chain, holder in sampler.draws(count):
        taken = np.flatnonzero(holder != NONE)
        yield chain, np.column_stack([treated[holder[taken]], control[taken]])


def _members(side: Side, classes: Ints) -> Ints:
    return side.members[ranges(side.member_starts[classes], side.sizes[classes])]


def _all_arcs(layout: Layout, n: int, closest: ListedClosest | None) -> Arcs:
    firsts, ends = layout.pairs.firsts.copy(), layout.pairs.ends.copy()
    columns = layout.columns_of(np.arange(ends.max()))
    if closest is None:
        return Arcs(firsts, ends, columns, np.zeros(len(columns)), any_matching(layout, n))
    cheapest = closest.cheapest(n)
    return _priced(Arcs(firsts, ends, columns, closest.distances, cheapest.matching), cheapest)


def _near_the_closest(closest: UnlistedClosest, n: int, room: float) -> Arcs:
    """A pair's reduced cost is about the ``room`` that the slack leaves the mean distance."""
    layout, cheapest, partners = closest.layout, closest.cheapest(n), closest.partners
    (rows, controls, counts), prices = cheapest.matching, -cheapest.control_prices
    every, width = np.arange(len(layout.supply)), len(layout.demand)
    tree = partners.priced(DISTANCE_ALONE, prices)
    least = tree.least_values(np.full(len(every), np.inf))
    ceilings = np.nextafter(least * (1 + 1e-9) + tuning.DEAREST_NEIGHBOUR * room, np.inf)
    codes, most = [rows * width + controls], tuning.MOST_NEIGHBOURS // len(every)
    most = min(max(most, tuning.LEAST_NEIGHBOURS_PER_ROW), width)
    for batch in tree.cheapest(every, ceilings, most):
        codes.append(batch.rows.repeat(batch.counts) * width + batch.controls[batch.is_filled])
        is_full = batch.counts == most
        ceilings[batch.rows[is_full]] = batch.values[is_full, 0]
    listed = np.unique(np.concatenate(codes))
    own_rows, columns = np.divmod(listed, width)
    bounds, units = starts(np.bincount(own_rows)), layout.units

    def distances(rows: Ints, columns: Ints) -> Floats:
        parts = (np.array_split(each, len(rows) // _CHUNK + 1) for each in (rows, columns))
        found = (closest.distance.of(units[0][r], units[1][c]) for r, c in zip(*parts, strict=True))
        return np.concatenate(list(found))

    start = Matching(rows, listed.searchsorted(codes[0]), counts)
    arcs = _priced(
        Arcs(bounds[:-1], bounds[1:], columns, distances(own_rows, columns), start), cheapest
    )
    assert arcs.costs
    own_rows = every.repeat(tuning.SAMPLED_STRANGERS)
    spans = layout.pairs.firsts[own_rows], layout.pairs.ends[own_rows]
    columns = np.random.default_rng(0).integers(*spans)
    values = (distances(own_rows, columns) + prices[columns]).reshape(len(every), -1)
    reduced = values - np.minimum(least, cheapest.last_cost)[:, None]
    unlisted = np.where(values >= ceilings[:, None], reduced.clip(0), np.inf)
    return arcs._replace(costs=arcs.costs._replace(unlisted=unlisted))


def _priced(arcs: Arcs, closest: Cheapest) -> Arcs:
    costs = arcs.distances - closest.control_prices[arcs.columns]
    rows = np.minimum(np.minimum.reduceat(costs, arcs.firsts), closest.last_cost)
    costs -= np.repeat(rows, arcs.ends - arcs.firsts)
    vacancy = -closest.control_prices.clip(max=0)
    return arcs._replace(costs=ReducedCosts(costs, closest.last_cost - rows, vacancy))


def _space(
    layout: Layout,
    n: int,
    limits: Sequence[Limit],
    units: tuple[Ints, Ints],
    arcs: Arcs,
    points: tuple[Points, Points],
) -> Space:
    treated, control = [np.zeros(len(units[0]))], [np.zeros(len(units[1]))]
    bounds = [(-np.inf, np.inf)]
    for limit in limits:
        if isinstance(limit._measure, Imbalance):
            treated.append(limit._measure.treated[units[0]])
            control.append(limit._measure.control[units[1]])
            bounds.append(limit.bounds(n))
        else:
            bounds[0] = limit.bounds(n)
    lows, highs = n * np.array(bounds).T
    return Space(
        np.repeat(np.arange(len(layout.supply)), layout.supply),
        *arcs[:3],
        starts(layout.demand),
        np.append(arcs.distances, 0.0),
        np.column_stack(treated),
        np.column_stack(control),
        lows.copy(),
        highs.copy(),
        *points,
    )


def _seated(space: Space, matching: Matching) -> State:
    rows, arcs = (np.repeat(each, matching.counts) for each in matching[:2])
    units = seats(rows, starts(np.bincount(space.row_of))[:-1])
    taken = seats(space.columns[arcs], space.seats[:-1])
    return _state(space, units, taken, arcs, space.distances[arcs])


def _state_of(
    space: Space, limits: Sequence[Limit], pairs: Ints, members: tuple[Ints, Ints]
) -> State:
    """Return the state that holds the study's ``pairs``. ``members`` are the space's units."""
    units, taken = (
        np.argsort(own)[np.sort(own).searchsorted(side)]
        for own, side in zip(members, pairs.T, strict=True)
    )
    units, taken, pairs = (each[np.argsort(units)] for each in (units, taken, pairs))
    rows, columns = space.row_of[units], space.seats.searchsorted(taken, "right") - 1
    arcs = np.full(len(pairs), UNLISTED)
    for place, (row, column) in enumerate(zip(rows, columns, strict=True)):
        first, end = space.firsts[row], space.ends[row]
        for offset in np.flatnonzero(space.columns[first:end] == column):
            arcs[place] = first + offset
    distances = space.distances[arcs]
    for limit in filter(is_slack, limits if (arcs == UNLISTED).any() else ()):
        distances = np.where(arcs == UNLISTED, limit._measure.of(*pairs.T), distances)
    return _state(space, units, taken, arcs, distances)


def _state(space: Space, units: Ints, taken: Ints, arcs: Ints, distances: Floats) -> State:
    """Return the state in which each of the ``units`` has that seat, by that arc."""
    holder, arc = np.full(space.seats[-1], NONE), np.full(len(space.row_of), NONE)
    distance = np.zeros(len(space.row_of))
    holder[taken], arc[units], distance[units] = units, arcs, distances
    totals, times_beyond = np.zeros(len(space.lows)), np.zeros(len(space.lows), np.int64)
    totals[0] = distances.sum()
    return State(holder, arc, distance, taken, np.flatnonzero(arc == NONE), totals, times_beyond)
