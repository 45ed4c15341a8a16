"""A Metropolis–Hastings chain that visits all matchings of n pairs within the limits equally often.

`advance` moves by alternating walks, as in the worm of Jerrum and Sinclair (SIAM J. Comput. 18,
1989). A treated unit asks for another control, that control's holder asks for another, and so on,
and the path or the cycle is then exchanged as a whole. The chain may pass the limits at a penalty,
which is 0 within them. Without limits, `sweep` does most of the work ten times as fast, by the
switches of Diaconis, Graham and Holmes (IMS Lecture Notes 36, 2001).

A *row* is a class of interchangeable treated units, a *column* one of controls, and an *arc* leads
from a row to a column. Control units are numbered by column. The number after the last stands for
the *pool* of unmatched treated units, for which a unit may ask as it does for a control. At the
largest n no *stratum* can gain or lose a pair, so each has a pool of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.draws import tuning
from robustz.solvers.kernels import in_place, signed, step
from robustz.solvers.spatial.tree import HIGH, LOW, Points, allows, distance_between

NONE = -1
"""No unit or step. As an arc, it is that of an unmatched unit, and leads to the pool."""
UNLISTED = -2
"""The arc of a pair that is allowed, but is none of the space's arcs."""


class MatchingSpace(NamedTuple):
    """The matchings to draw from: the allowed pairs, and the limits on their totals."""

    row_of: Ints
    """For each treated unit."""
    stratum_of: Ints
    """For each row."""
    pool_starts: Ints
    """Where each stratum's pool starts among the unmatched units, and where the last one ends."""
    firsts: Ints
    """Each row's arcs are a slice. Rows may share arcs."""
    ends: Ints
    columns: Ints
    """For each arc."""
    control_starts: Ints
    """Where each column's control units start, and where the last one's end."""
    column_of: Ints
    """For each control unit."""
    distances: Floats
    """For each arc, and a last 0 for the arc `NONE`."""
    treated_values: Floats
    """By unit and limit, the value to be balanced. Limit 0 is the distance, and has only zeros."""
    control_values: Floats
    lows: Floats
    """Each limit's bounds on its total."""
    highs: Floats
    row_points: Points
    """Where pairs are not listed, these tell which are allowed, and their distances."""
    column_points: Points


class ProposalWeights(NamedTuple):
    """How often a row asks for a control. They are whole numbers, so that their sums are exact."""

    of_a_control: Ints
    """For each arc, the weight of each unit in its column."""
    running: Ints
    """For each arc, the total over the controls of all earlier arcs."""
    of_the_pool: Ints
    """For each row, as the next two are."""
    of_any_control: Ints
    """What every control in its range has besides. It is 0 if all its pairs are arcs."""
    barred: Ints
    """The total of its arcs' controls that a further caliper rules out."""


class ChainState(NamedTuple):
    """The matching at which a chain stands."""

    holder: Ints
    """For each control, its treated unit or `NONE`."""
    arc: Ints
    """For each treated unit, its pair's arc."""
    distance: Floats
    """For each treated unit, its pair's distance."""
    taken: Ints
    """The controls that have a holder, in no order."""
    unmatched: Ints
    """The treated units in the pools, stratum by stratum."""
    totals: Floats
    """For each limit, the sum over the pairs."""
    times_beyond: Ints
    """For each limit, after how many moves the chain was beyond it."""
    control_of: Ints
    """For each matched treated unit. It is valid only during a `sweep`."""


class AlternatingWalk(NamedTuple):
    """A proposed move. At each step a unit gives up a control, and asks for the next step's."""

    controls: Ints
    units: Ints
    arcs: Ints
    """Of the pair that each step makes, as the distances are."""
    distances: Floats
    odds: Floats
    """Of each step's reverse against itself."""
    step_at: Ints
    """For each control, the step at which it is given up, or `NONE`."""
    totals: Floats
    """What the limits' totals would be after the move."""

    @classmethod
    def within(cls, space: MatchingSpace) -> "AlternatingWalk":
        """Return an empty walk, with room for the longest in this space."""
        size = len(space.control_values) + 2
        controls, units, arcs, step_at = np.full((4, size), NONE)
        distances, odds = np.empty((2, size))
        return cls(controls, units, arcs, distances, odds, step_at, np.empty(len(space.lows)))


@in_place
def advance(
    space: MatchingSpace,
    weights: ProposalWeights,
    prices: Floats,
    state: ChainState,
    walk: AlternatingWalk,
    rng: np.random.Generator,
    visits: int,
    most_steps: int,
) -> tuple[int, int, int]:
    """Move until so many ``visits`` have met the limits. Returns the visits, moves and steps.

    ``prices`` are the penalties for each unit by which a total passes its limit.
    """
    _add_up(space, state)
    penalty = _penalty(space, prices, state.totals)
    visited = moves = steps = 0
    while visited < visits and steps < most_steps:
        start = int(rng.random() * len(state.taken))
        stratum = space.stratum_of[space.row_of[state.holder[state.taken[start]]]]
        pool_start, pool_end = space.pool_starts[stratum], space.pool_starts[stratum + 1]
        entrant = pool_start + int(rng.random() * (pool_end - pool_start))
        first, end = _propose(space, weights, state, walk, rng, start, entrant)
        odds = _hastings_ratio(space, state, walk, first, end)
        proposed = _penalty(space, prices, walk.totals)
        if first < end and rng.random() < odds * math.exp(penalty - proposed):
            _exchange(state, walk, first, end, start, entrant)
            penalty = proposed
        is_within = True
        for limit, total in enumerate(state.totals):
            if not space.lows[limit] <= total <= space.highs[limit]:
                state.times_beyond[limit] += 1
                is_within = False
        visited += is_within
        moves += 1
        steps += end + 1
    return visited, moves, steps


@step
def _propose(
    space: MatchingSpace,
    weights: ProposalWeights,
    state: ChainState,
    walk: AlternatingWalk,
    rng: np.random.Generator,
    start: int,
    entrant: int,
) -> tuple[int, int]:
    """Walk from the control ``taken[start]``, and return the slice of the steps to exchange.

    They are a path, a cycle without the way to it, or none at a dead end. If the walk reaches the
    pool, the unit ``unmatched[entrant]`` leaves that and goes on.
    """
    pool = len(state.holder)
    control = state.taken[start]
    first = end = 0
    while control == pool or state.holder[control] != NONE:
        if walk.step_at[control] != NONE:
            first = walk.step_at[control]
            break
        walk.step_at[control] = end
        walk.controls[end] = control
        walk.units[end] = state.unmatched[entrant] if control == pool else state.holder[control]
        control = _ask(space, weights, state, walk, end, rng)
        end += 1
        if control == NONE:
            first = end
            break
    walk.controls[end] = control
    for at in range(end):
        walk.step_at[walk.controls[at]] = NONE
    return first, end


@step
def _ask(
    space: MatchingSpace,
    weights: ProposalWeights,
    state: ChainState,
    walk: AlternatingWalk,
    at: int,
    rng: np.random.Generator,
) -> int:
    """Draw, by weight, any control but its present one for the unit at this step of the walk.

    Returns that control or the pool, or `NONE` at a dead end, and notes the step in the walk.
    """
    # The weights lie end to end: the arcs' controls, the pool, and then every control in range.
    running, control_starts = weights.running, space.control_starts
    pool = len(state.holder)
    unit = walk.units[at]
    row = space.row_of[unit]
    low, high = space.firsts[row], space.ends[row]
    pool_from = running[high]
    pool_weight = weights.of_the_pool[row]
    blind = weights.of_any_control[row]
    luck = rng.random()

    # The stretch of the unit's present control is cut out.
    old_arc = state.arc[unit]
    old_weight = pool_weight * (old_arc == NONE)
    old_from = pool_from
    if old_arc >= 0:
        old_weight = weights.of_a_control[old_arc]
        rank_in_column = walk.controls[at] - control_starts[space.columns[old_arc]]
        old_from = running[old_arc] + old_weight * rank_in_column
    first_control, end_control = range_of(space, row) if blind else (0, 0)
    total = pool_from - running[low] + pool_weight + blind * (end_control - first_control)
    others = total - old_weight
    barred = weights.barred[row]
    if others == barred:
        return NONE

    arc, control, column = signed(NONE), signed(NONE), signed(NONE)
    for _ in range(tuning.MOST_TRIES):
        point = running[low] + min(int(luck * others), others - 1)
        point += old_weight * (point >= old_from)
        if point < pool_from:
            arc = _last_at_most(running, low, high, point)
            column = space.columns[arc]
            control = control_starts[column]
            if point - running[arc] >= weights.of_a_control[arc]:  # spares most divisions
                control += (point - running[arc]) // weights.of_a_control[arc]
        elif point < pool_from + pool_weight:
            arc = NONE
            control = pool
        else:
            control = first_control + (point - pool_from - pool_weight) // blind
            column = _last_at_most(control_starts, 0, len(control_starts), control)
            if control == walk.controls[at] or not is_allowed(space, row, column):
                return NONE
            arc = _last_at_most(space.columns, low, high, column)
            arc = arc if space.columns[arc] == column else UNLISTED
        if not barred or control == pool or is_allowed(space, row, column):
            break
        control = NONE
        luck = rng.random()
    if control == NONE:
        return NONE

    # The chance of asking for the old control from the new, over that of this request.
    weight = weights.of_a_control[arc] if arc >= 0 else pool_weight * (arc == NONE)
    odds = (old_weight + blind * (old_arc != NONE)) / (weight + blind * (arc != NONE))
    odds *= (others - barred) / (total - weight - barred)
    if barred:  # the chances that the tries find an allowed control
        odds *= 1 - (barred / (total - weight)) ** tuning.MOST_TRIES
        odds /= 1 - (barred / others) ** tuning.MOST_TRIES
    walk.arcs[at] = arc
    walk.odds[at] = odds
    walk.distances[at] = (
        distance_between(space.row_points, space.column_points, row, column)
        if arc == UNLISTED
        else space.distances[arc]
    )
    return int(control)


@step
def is_allowed(space: MatchingSpace, row: int, column: int) -> bool:
    """Return whether every caliper allows this pair, where partners are ranges."""
    return allows(space.row_points, space.column_points, row, column)


@step
def range_of(space: MatchingSpace, row: int) -> tuple[int, int]:
    """Return the first control that the first caliper allows a row, and the end of the last."""
    places = space.row_points.places
    return space.control_starts[places[row, LOW, 0]], space.control_starts[places[row, HIGH, 0] + 1]


@step
def _last_at_most(ascending: Ints, first: int, end: int, value: int) -> int:
    """Return the last index in a slice whose entry is at most ``value``, or else the first."""
    place = signed(first)
    width = end - first
    while width > 1:
        half = width >> 1
        place += half * (ascending[place + half] <= value)
        width -= half
    return place


@step
def _hastings_ratio(
    space: MatchingSpace, state: ChainState, walk: AlternatingWalk, first: int, end: int
) -> float:
    """Return the Hastings ratio of exchanging these steps, and leave the new totals in the walk."""
    pool = len(state.holder)
    totals = walk.totals
    for limit in range(len(totals)):
        totals[limit] = state.totals[limit]
    odds = 1.0
    for at in range(first, end):
        unit = walk.units[at]
        odds *= walk.odds[at]
        totals[0] += walk.distances[at] - state.distance[unit]
        # A balance changes only by the units that join the matching (1) or leave it (−1).
        joins = int(walk.controls[at] == pool) - int(walk.controls[at + 1] == pool)
        if joins:
            for limit in range(1, len(totals)):
                totals[limit] += joins * space.treated_values[unit, limit]
    freed, filled = walk.controls[first], walk.controls[end]
    if freed != filled:
        values = space.control_values
        for limit in range(1, len(totals)):
            totals[limit] += values[freed, limit] - values[filled, limit]
    return odds


@step
def _exchange(
    state: ChainState, walk: AlternatingWalk, first: int, end: int, start: int, entrant: int
) -> None:
    """Give the unit at each of these steps the control that it asked for."""
    if walk.controls[first] != walk.controls[end]:  # a path frees one control and takes another
        state.holder[walk.controls[first]] = NONE
        state.taken[start] = walk.controls[end]
    for at in range(first, end):
        unit, control = walk.units[at], walk.controls[at + 1]
        state.arc[unit] = walk.arcs[at]
        state.distance[unit] = walk.distances[at]
        if control == len(state.holder):
            state.unmatched[entrant] = unit
        else:
            state.holder[control] = unit
    for limit, total in enumerate(walk.totals):
        state.totals[limit] = total


@step
def _penalty(space: MatchingSpace, prices: Floats, totals: Floats) -> float:
    """Return minus the log weight of a matching with these totals, which is 0 within the limits."""
    penalty = 0.0
    for limit, total in enumerate(totals):
        excess = prices[limit] * max(space.lows[limit] - total, total - space.highs[limit], 0.0)
        penalty += excess + tuning.CURVATURE * excess * excess
    return penalty


@step
def _add_up(space: MatchingSpace, state: ChainState) -> None:
    """Sum the state's totals afresh, so that rounding does not build up."""
    totals = state.totals
    treated, controls = space.treated_values, space.control_values
    totals[:] = 0.0
    for control, unit in enumerate(state.holder):
        if unit != NONE:
            totals[0] += state.distance[unit]
            for limit in range(1, len(totals)):
                totals[limit] += treated[unit, limit] - controls[control, limit]


@in_place
def sweep(space: MatchingSpace, state: ChainState, rng: np.random.Generator) -> None:
    """Try a switch for every matched unit, and then to bring in every unmatched one.

    Each try keeps the uniform law, but they cannot reach every matching, so walks must go on too.
    Each row's partners must be a range of columns, so that an arc is its column.
    """
    for control, unit in enumerate(state.holder):
        if unit != NONE:
            state.control_of[unit] = control
    for unit in range(len(state.arc)):
        if state.arc[unit] != NONE:
            _switch(space, state, unit, rng)
    count = 0
    for control, unit in enumerate(state.holder):
        if unit != NONE:
            state.taken[count] = control
            count += 1
    for entrant in range(len(state.unmatched)):
        for _ in range(tuning.TRIES_FROM_THE_POOL):
            _substitute(space, state, entrant, rng)


@step
def _switch(space: MatchingSpace, state: ChainState, unit: int, rng: np.random.Generator) -> None:
    """Give the unit any allowed control, and that one's holder its old one. That is symmetric."""
    row = space.row_of[unit]
    old_control = state.control_of[unit]
    first, end = range_of(space, row)
    for _ in range(tuning.MOST_TRIES):
        control = first + int(rng.random() * (end - first))
        if is_allowed(space, row, space.column_of[control]):
            other = state.holder[control]
            if other != NONE:
                if not is_allowed(space, space.row_of[other], state.arc[unit]):
                    return
                state.control_of[other] = old_control
                state.arc[other] = state.arc[unit]
            state.holder[old_control] = other
            state.holder[control] = unit
            state.control_of[unit] = control
            state.arc[unit] = space.column_of[control]
            return


@step
def _substitute(
    space: MatchingSpace, state: ChainState, entrant: int, rng: np.random.Generator
) -> None:
    """Try to give the unit ``unmatched[entrant]`` a control, and to unmatch another unit.

    That is the control's holder, or any matched unit if it is free. The Hastings ratio is that of
    the two units' ranges.
    """
    unit = state.unmatched[entrant]
    first, end = range_of(space, space.row_of[unit])
    control = first + int(rng.random() * (end - first))
    if not is_allowed(space, space.row_of[unit], space.column_of[control]):
        return
    freed = control
    slot = NONE
    if state.holder[control] == NONE:
        slot = int(rng.random() * len(state.taken))
        freed = state.taken[slot]
    other = state.holder[freed]
    other_first, other_end = range_of(space, space.row_of[other])
    if rng.random() * (other_end - other_first) < end - first:
        state.holder[freed] = NONE
        state.arc[other] = NONE
        state.unmatched[entrant] = other
        state.holder[control] = unit
        state.arc[unit] = space.column_of[control]
        if slot != NONE:
            state.taken[slot] = control
