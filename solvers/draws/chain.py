"""A Metropolis–Hastings chain on the matchings of n pairs, whose move is an alternating walk.

A treated unit asks for another control, that control's holder asks for another, and so on. The
walk ends at a free control, or where it meets itself, and the path or the cycle is then exchanged
as a whole. As in the worm of Jerrum and Sinclair (SIAM J. Comput. 18, 1989), one pair is broken at
a time, so a cycle of any length can turn. The chain may pass the limits at a penalty. Within them
the penalty is 0, so the matchings that it visits there are uniform.
"""

import math
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.draws import tuning
from robustz.solvers.kernels import in_place, signed, step
from robustz.solvers.spatial.kernels import allows, distance_between
from robustz.solvers.spatial.tree import HIGH, LOW, Points

NONE, UNLISTED = -1, -2
"""A unit's arc, if it is unmatched; and if its pair is none of the space's arcs."""


class Space(NamedTuple):
    """The matchings to draw from. A *seat* is a control unit, numbered by its column.

    The seat after the last is the *bench*, which holds every treated unit that is unmatched.
    """

    row_of: Ints
    """For each treated unit."""
    firsts: Ints
    """Each row's arcs are a slice. Rows may share arcs."""
    ends: Ints
    columns: Ints
    """For each arc."""
    seats: Ints
    """Where each column's seats start, and where the last one's end."""
    distances: Floats
    """For each arc, and a 0 for the arc `NONE`, which leads to the bench."""
    treated_values: Floats
    """A row for each unit, and a column for each limit. The distance's, the first, is all 0."""
    control_values: Floats
    lows: Floats
    """Each limit's bounds on its total."""
    highs: Floats
    rows: Points
    """Where pairs are not listed, these tell which are allowed, and their distances."""
    controls: Points


class Weights(NamedTuple):
    """How often a row asks for a seat. They are whole numbers, so that their sums are exact."""

    of_a_seat: Ints
    """For each arc."""
    running: Ints
    """The total over the seats of all earlier arcs."""
    of_the_bench: Ints
    """For each row, as the next two are."""
    of_any_seat: Ints
    """What every seat in its range has besides. It is 0 if all its pairs are arcs."""
    barred: Ints
    """The total of its arcs' seats that a further caliper rules out."""


class State(NamedTuple):
    holder: Ints
    """For each seat, its treated unit or `NONE`."""
    arc: Ints
    """For each treated unit."""
    distance: Floats
    taken: Ints
    """The seats that have a holder, in no order."""
    benched: Ints
    totals: Floats
    times_beyond: Ints
    """For each limit, after how many moves the chain was beyond it."""


class Walk(NamedTuple):
    """Working space. At each step a unit gives up a seat, and asks for the next step's."""

    seats: Ints
    units: Ints
    arcs: Ints
    distances: Floats
    odds: Floats
    """Of that step's reverse against itself."""
    step_at: Ints
    """For each seat, or `NONE`."""
    totals: Floats

    @classmethod
    def within(cls, space: Space) -> "Walk":
        size = len(space.control_values) + 2
        seats, units, arcs, step_at = np.full((4, size), NONE)
        return cls(
            seats, units, arcs, np.empty(size), np.empty(size), step_at, np.empty(len(space.lows))
        )


@in_place
def advance(
    space: Space,
    weights: Weights,
    prices: Floats,
    state: State,
    walk: Walk,
    rng: np.random.Generator,
    visits: int,
    most_steps: int,
) -> tuple[int, int, int]:
    """Move until so many ``visits`` have met the limits. Returns the visits, moves and steps."""
    _add_up(space, state)
    penalty = _penalty(space, prices, state.totals)
    visited = moves = steps = 0
    while visited < visits and steps < most_steps:
        start = int(rng.random() * len(state.taken))
        place = int(rng.random() * len(state.benched))
        first, end = _wander(space, weights, state, walk, rng, start, place)
        odds = _appraise(space, state, walk, first, end)
        proposed = _penalty(space, prices, walk.totals)
        if first < end and rng.random() < odds * math.exp(penalty - proposed):
            _exchange(state, walk, first, end, start, place)
            penalty = proposed
        is_within = True
        for limit, total in enumerate(state.totals):
            if not space.lows[limit] <= total <= space.highs[limit]:
                state.times_beyond[limit] += 1
                is_within = False
        visited, moves, steps = visited + is_within, moves + 1, steps + end + 1
    return visited, moves, steps


@step
def _wander(
    space: Space,
    weights: Weights,
    state: State,
    walk: Walk,
    rng: np.random.Generator,
    start: int,
    place: int,
) -> tuple[int, int]:
    """The steps to exchange: a path, a cycle without the way to it, or none at a dead end."""
    bench, seat, first, end = len(state.holder), state.taken[start], 0, 0
    while seat == bench or state.holder[seat] != NONE:
        if walk.step_at[seat] != NONE:
            first = walk.step_at[seat]
            break
        walk.step_at[seat], walk.seats[end] = end, seat
        walk.units[end] = state.benched[place] if seat == bench else state.holder[seat]
        seat = _ask(space, weights, state, walk, end, rng)
        end += 1
        if seat == NONE:
            first = end
            break
    walk.seats[end] = seat
    for each in range(end):
        walk.step_at[walk.seats[each]] = NONE
    return first, end


@step
def _ask(
    space: Space, weights: Weights, state: State, walk: Walk, at: int, rng: np.random.Generator
) -> int:
    """Any seat but the unit's own, by weight; `NONE` at a dead end."""
    unit, running, bench = walk.units[at], weights.running, len(state.holder)
    row, own, luck = space.row_of[unit], state.arc[unit], rng.random()
    low, high, blind = space.firsts[row], space.ends[row], weights.of_any_seat[row]
    bench_from, bench_weight = running[high], weights.of_the_bench[row]
    own_weight, own_from = bench_weight * (own == NONE), bench_from
    if own >= 0:
        own_weight = weights.of_a_seat[own]
        own_from = running[own] + own_weight * (walk.seats[at] - space.seats[space.columns[own]])
    first_seat, end_seat = range_of(space, row) if blind else (0, 0)
    total = bench_from - running[low] + bench_weight + blind * (end_seat - first_seat)
    others, barred = total - own_weight, weights.barred[row]
    if others == barred:
        return NONE

    arc, seat, column = signed(NONE), signed(NONE), signed(NONE)
    for _ in range(tuning.MOST_TRIES):
        point = running[low] + min(int(luck * others), others - 1)
        point += own_weight * (point >= own_from)
        if point < bench_from:
            arc = _last_at_most(running, low, high, point)
            column, seat = space.columns[arc], space.seats[space.columns[arc]]
            if point - running[arc] >= weights.of_a_seat[arc]:
                seat += (point - running[arc]) // weights.of_a_seat[arc]
        elif point < bench_from + bench_weight:
            arc, seat = NONE, bench
        else:
            seat = first_seat + (point - bench_from - bench_weight) // blind
            column = _last_at_most(space.seats, 0, len(space.seats), seat)
            if seat == walk.seats[at] or not allows(space.rows, space.controls, row, column):
                return NONE
            arc = _last_at_most(space.columns, low, high, column)
            arc = arc if space.columns[arc] == column else UNLISTED
        if not barred or seat == bench or allows(space.rows, space.controls, row, column):
            break
        seat, luck = NONE, rng.random()
    if seat == NONE:
        return NONE

    weight = weights.of_a_seat[arc] if arc >= 0 else bench_weight * (arc == NONE)
    odds = (own_weight + blind * (own != NONE)) / (weight + blind * (arc != NONE))
    odds *= (others - barred) / (total - weight - barred)
    if barred:  # the chances that the tries find an allowed seat
        odds *= 1 - (barred / (total - weight)) ** tuning.MOST_TRIES
        odds /= 1 - (barred / others) ** tuning.MOST_TRIES
    walk.arcs[at], walk.odds[at] = arc, odds
    walk.distances[at] = (
        distance_between(space.rows, space.controls, row, column)
        if arc == UNLISTED
        else space.distances[arc]
    )
    return int(seat)


@step
def range_of(space: Space, row: int) -> tuple[int, int]:
    """The first seat that the first caliper allows, and the end of the last."""
    places = space.rows.places
    return space.seats[places[row, LOW, 0]], space.seats[places[row, HIGH, 0] + 1]


@step
def _last_at_most(ascending: Ints, first: int, end: int, value: int) -> int:
    """Or the first, if none is."""
    place, width = signed(first), end - first
    while width > 1:
        half = width >> 1
        place, width = place + half * (ascending[place + half] <= value), width - half
    return place


@step
def _appraise(space: Space, state: State, walk: Walk, first: int, end: int) -> float:
    """The Hastings ratio of an exchange. Its totals are left in the walk."""
    bench, totals, odds = len(state.holder), walk.totals, 1.0
    for limit in range(len(totals)):
        totals[limit] = state.totals[limit]
    for at in range(first, end):
        unit = walk.units[at]
        odds *= walk.odds[at]
        totals[0] += walk.distances[at] - state.distance[unit]
        joins = int(walk.seats[at] == bench) - int(walk.seats[at + 1] == bench)
        if joins:
            for limit in range(1, len(totals)):
                totals[limit] += joins * space.treated_values[unit, limit]
    freed, filled = walk.seats[first], walk.seats[end]
    if freed != filled:
        for limit in range(1, len(totals)):
            totals[limit] += (
                space.control_values[freed, limit] - space.control_values[filled, limit]
            )
    return odds


@step
def _exchange(state: State, walk: Walk, first: int, end: int, start: int, place: int) -> None:
    if walk.seats[first] != walk.seats[end]:
        state.holder[walk.seats[first]], state.taken[start] = NONE, walk.seats[end]
    for at in range(first, end):
        unit, seat = walk.units[at], walk.seats[at + 1]
        state.arc[unit], state.distance[unit] = walk.arcs[at], walk.distances[at]
        if seat == len(state.holder):
            state.benched[place] = unit
        else:
            state.holder[seat] = unit
    for limit, total in enumerate(walk.totals):
        state.totals[limit] = total


@step
def _penalty(space: Space, prices: Floats, totals: Floats) -> float:
    penalty = 0.0
    for limit, total in enumerate(totals):
        excess = prices[limit] * max(space.lows[limit] - total, total - space.highs[limit], 0.0)
        penalty += excess + tuning.CURVATURE * excess * excess
    return penalty


@step
def _add_up(space: Space, state: State) -> None:
    """Afresh, so that rounding does not build up."""
    totals = state.totals
    totals[:] = 0.0
    for seat, unit in enumerate(state.holder):
        if unit != NONE:
            totals[0] += state.distance[unit]
            for limit in range(1, len(totals)):
                totals[limit] += (
                    space.treated_values[unit, limit] - space.control_values[seat, limit]
                )
