"""The compiled walk of the simulated annealing: its state, and its moves from matching to matching.

A move is an ejection chain (Glover, Discrete Appl. Math. 65, 1996): a treated unit takes a control,
whose holder takes another. It ends at a free control, or at the one that its first unit gave up, or
with a holder that leaves to make room for an unmatched first unit. Metropolis's rule accepts it, on
an energy of −asinh Z plus a penalty for the limits.

Units are numbered class by class. A *row* is a treated class, a *column* a control class, and an
*arc* an allowed pair of the two, whose e is its shifted and scaled difference.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustz.helpers.arrays import Bools, Floats, Ints, number_by_label, read_only, starts
from robustz.solvers.kernels import compiled, in_place, step
from robustz.solvers.limited.pair_table import ArcList, PairTable
from robustz.solvers.limited.side_constraints import SideConstraints

LONGEST_CHAIN = 6
"""Longer exchanges are hardly ever accepted."""
# A unit takes the best of so many random partners, which guides the walk at little cost.
_DRAWS = 3
# Under a slack nearly every good pair is among so many nearest, so most draws are from these.
_NEAR = 24
NOBODY = -1
LEAST_VARIANCE = 1e-24
MULTIPLIER, INCREMENT = np.uint64(6364136223846793005), np.uint64(1442695040888963407)
"""Knuth's, for a linear congruential generator."""
# The entries of a link of a chain: this unit takes this control, by this arc.
_UNIT, _CONTROL, _ARC = 0, 1, 2


class MoveGraph(NamedTuple):
    """The arcs and their coefficients, which the moves only read."""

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
    """The limit of each line of `values`."""
    near: Ints
    """Under a slack, each row's nearest arcs in order, repeated to fill its line."""
    row_of: Ints
    """Each treated unit's row."""
    first_controls: Ints
    """Where each column's control units start."""

    @classmethod
    def of(cls, arcs: ArcList, constraints: SideConstraints) -> "MoveGraph":
        """Return the graph of these arcs."""
        table, layout = arcs.table, arcs.table.layout
        slacks = constraints.limit_index[constraints.of_slack]
        lines = [table.arc_measures.index(k) for k in slacks if k in table.arc_measures]
        near = np.empty((0, _NEAR), np.int64)
        if lines:
            near = _nearest_arcs(table.starts, arcs.values[lines[0]])
        return cls(
            row_starts=table.starts,
            columns=arcs.controls,
            e=arcs.e,
            origin=float(table.plane.origin),
            row_terms=np.ascontiguousarray(table.row_terms.T),
            column_terms=np.ascontiguousarray(table.control_terms.T),
            values=arcs.values,
            value_limits=np.array(table.arc_measures, np.int64),
            near=near,
            row_of=np.repeat(np.arange(len(layout.supply)), layout.supply),
            first_controls=read_only(starts(layout.demand)),
        )


class AnnealingWalk(NamedTuple):
    """The present matching, which the moves change."""

    n: int
    mate: Ints
    """Each treated unit's control, or `NOBODY`."""
    arc: Ints
    """Each treated unit's arc, or `NOBODY`."""
    holder: Ints
    """Each control's treated unit, or `NOBODY`."""
    order: Ints
    """The treated units, with the n matched ones first."""
    place: Ints
    """Each treated unit's place in that order."""
    totals: Floats
    """The sums of e, of e², and of each limit's values."""
    random: NDArray[np.uint64]
    """The state of the random numbers."""

    @classmethod
    def starting_at(cls, table: PairTable, arcs: Ints, counts: Ints, seed: int) -> "AnnealingWalk":
        """Return a walk from the matching that uses these arcs so often."""
        layout = table.layout
        used = np.repeat(arcs, counts)
        treated = number_by_label(table.rows_of(used), starts(layout.supply)[:-1])
        control = number_by_label(table.controls_of(used), starts(layout.demand)[:-1])
        mate, arc = np.full((2, layout.supply.sum()), NOBODY)
        holder = np.full(layout.demand.sum(), NOBODY)
        mate[treated] = control
        arc[treated] = used
        holder[control] = treated
        order = np.argsort(mate == NOBODY, kind="stable")
        random = np.random.SeedSequence(seed).generate_state(1, np.uint64).astype(np.uint64)
        totals = table.coefficients(arcs) @ counts
        return cls(len(used), mate, arc, holder, order, np.argsort(order), totals, random)


class BestVisited(NamedTuple):
    """The walk's best matching within the limits. Only what has changed since is copied to it."""

    mate: Ints
    arc: Ints
    value: Floats
    """Its one entry is asinh Z."""
    changed: Ints
    """The units that the walk has moved since. Their number is the one entry of `changes`."""
    is_changed: Bools
    changes: Ints

    @classmethod
    def before(cls, walk: AnnealingWalk) -> "BestVisited":
        """Return a record that has no value yet, though it holds the walk's matching."""
        return cls(
            mate=walk.mate.copy(),
            arc=walk.arc.copy(),
            value=np.full(1, -np.inf),
            changed=np.empty(len(walk.mate), np.int64),
            is_changed=np.zeros(len(walk.mate), bool),
            changes=np.zeros(1, np.int64),
        )


class Penalty(NamedTuple):
    """For each side of each limit: ``sign * totals[place] ≤ bound``, and its penalty's terms."""

    places: Ints
    signs: Floats
    bounds: Floats
    prices: Floats
    stiffness: Floats


@in_place
def try_moves(
    graph: MoveGraph,
    walk: AnnealingWalk,
    best: BestVisited,
    penalty: Penalty,
    temperature: float,
    moves: int,
    scratch: tuple[Ints, Floats, Floats],
) -> None:
    """Try so many moves, at a temperature."""
    chain, sums, closed = scratch
    energy = _energy(graph, walk.n, walk.totals, penalty)
    _remember(graph, walk, best, penalty)
    weights = _gradient(graph, walk, penalty)
    for _ in range(moves):
        # Metropolis's threshold is drawn first, so that a chain can stop as soon as it passes.
        most = energy - temperature * math.log((1 + _random_below(walk, 2**30)) / 2**30)
        length, new = _grow(graph, walk, penalty, weights, most, chain, sums, closed)
        if length:
            energy = new
            _copy(closed, walk.totals)
            _apply(walk, best, chain, length)
            _remember(graph, walk, best, penalty)


@step
def _grow(
    graph: MoveGraph,
    walk: AnnealingWalk,
    penalty: Penalty,
    weights: tuple[float, float, float],
    most: float,
    chain: Ints,
    sums: Floats,
    closed: Floats,
) -> tuple[int, float]:
    """Grow a random chain until closing it gives an energy of at most ``most``.

    Return its length, which is 0 if it fails, and that energy. ``sums`` holds the totals of the
    open chain, and ``closed`` those with its last link.
    """
    n, units = walk.n, len(walk.mate)
    is_entering = n < units and _random_below(walk, 3) == 0
    unit = walk.order[n + _random_below(walk, units - n) if is_entering else _random_below(walk, n)]
    vacated = walk.mate[unit]
    vacated_column = NOBODY if is_entering else graph.columns[walk.arc[unit]]
    _copy(walk.totals, sums)
    if not is_entering:
        _add(graph, sums, unit, walk.arc[unit], -1.0)
    for depth in range(LONGEST_CHAIN):
        arc, control = _draw(graph, walk, weights, unit)
        if arc == NOBODY:
            break
        _link(chain, depth, unit, control, arc)
        _add(graph, sums, unit, arc, 1.0)
        is_free = control == vacated or walk.holder[control] == NOBODY
        # A free control ends the chain, unless a pair must still leave to make room.
        if is_free and not is_entering:
            _copy(sums, closed)
            energy = _energy(graph, n, closed, penalty)
            return (depth + 1) * (energy <= most), energy
        unit = walk.order[_random_below(walk, n)] if is_free else walk.holder[control]
        if _is_in(chain, depth + 1, unit):
            break
        _add(graph, sums, unit, walk.arc[unit], -1.0)
        # Close the chain: the ejected unit takes the vacated control, or else it leaves.
        arc = NOBODY if is_entering else _arc_between(graph, unit, vacated_column)
        if is_entering or arc != NOBODY:
            _copy(sums, closed)
            if not is_entering:
                _add(graph, closed, unit, arc, 1.0)
            energy = _energy(graph, n, closed, penalty)
            if energy <= most:
                _link(chain, depth + 1, unit, vacated, arc)
                return depth + 2, energy
        if is_free:
            break
    return 0, 0.0


@step
def _draw(
    graph: MoveGraph, walk: AnnealingWalk, weights: tuple[float, float, float], unit: int
) -> tuple[int, int]:
    """Return the arc and the control, of a few at random, that gain the most on their holder."""
    row = graph.row_of[unit]
    first, degree = graph.row_starts[row], graph.row_starts[row + 1] - graph.row_starts[row]
    chosen, least = (NOBODY, NOBODY), math.inf
    for _ in range(_DRAWS if degree else 0):
        # Under a slack, seven draws in eight are near arcs, and the nearer the likelier.
        if len(graph.near) and _random_below(walk, 8):
            arc = graph.near[row, _random_below(walk, 1 + _random_below(walk, graph.near.shape[1]))]
        else:
            arc = first + _random_below(walk, degree)
        column = graph.columns[arc]
        first_control, end = graph.first_controls[column], graph.first_controls[column + 1]
        control = first_control + _random_below(walk, end - first_control)
        holder = walk.holder[control]
        rival = walk.arc[unit if holder == NOBODY else holder]
        rival = walk.arc[walk.order[0]] if rival == NOBODY else rival
        cost = _cost(graph, weights, arc) - _cost(graph, weights, rival)
        if holder != unit and cost < least:
            chosen, least = (arc, control), cost
    return chosen


@step
def _cost(graph: MoveGraph, weights: tuple[float, float, float], arc: int) -> float:
    """Return about what an arc adds to the energy, by the ``weights`` of `_gradient`."""
    e = graph.e[arc]
    distance = weights[2] * graph.values[0, arc] if len(graph.near) else 0.0
    return float(e * (weights[0] + weights[1] * e) + distance)


@step
def _gradient(
    graph: MoveGraph, walk: AnnealingWalk, penalty: Penalty
) -> tuple[float, float, float]:
    """Return what a pair's e, its e² and its distance add to the energy."""
    n, mean = walk.n, walk.totals[0] / walk.n
    variance = max(walk.totals[1] / n - mean * mean, LEAST_VARIANCE)
    lead = mean - graph.origin
    factor = 1 / math.sqrt(n * (variance + n * lead * lead))
    price = penalty.prices[0] if len(graph.near) else 0.0
    return -factor * (1 + lead * mean / variance), factor * lead / (2 * variance), price


@step
def _value(graph: MoveGraph, n: int, totals: Floats) -> float:
    """Return asinh Z, whose steps keep their size as Z grows."""
    mean = totals[0] / n
    variance = max(totals[1] / n - mean * mean, LEAST_VARIANCE)
    z = (mean - graph.origin) * math.sqrt(n / variance)
    return math.copysign(math.log(abs(z) + math.sqrt(z * z + 1)), z)


@step
def _energy(graph: MoveGraph, n: int, totals: Floats, penalty: Penalty) -> float:
    """Return −asinh Z plus the limits' terms in an augmented Lagrangian."""
    pressure = 0.0
    for side in range(len(penalty.places)):
        excess = penalty.signs[side] * totals[penalty.places[side]] - penalty.bounds[side]
        stiffness = penalty.stiffness[side]
        pressure += max(0.0, penalty.prices[side] + stiffness * excess) ** 2 / stiffness
    return pressure / 2 - _value(graph, n, totals)


@step
def _add(graph: MoveGraph, totals: Floats, unit: int, arc: int, sign: float) -> None:
    """Add a pair's coefficients to the totals, or with a ``sign`` of −1 take them away."""
    e, row, column = graph.e[arc], graph.row_of[unit], graph.columns[arc]
    totals[0] += sign * e
    totals[1] += sign * e * e
    for limit in range(len(totals) - 2):
        totals[2 + limit] += sign * (
            graph.row_terms[row, limit] + graph.column_terms[column, limit]
        )
    for line in range(len(graph.value_limits)):
        totals[2 + graph.value_limits[line]] += sign * graph.values[line, arc]


@step
def _apply(walk: AnnealingWalk, best: BestVisited, chain: Ints, length: int) -> None:
    """Make a chain's exchanges. A link without a control gives way to the first unit."""
    for link in range(length):
        control = walk.mate[chain[link, _UNIT]]
        if control != NOBODY:
            walk.holder[control] = NOBODY
    for link in range(length):
        unit, control = chain[link, _UNIT], chain[link, _CONTROL]
        walk.mate[unit], walk.arc[unit] = control, chain[link, _ARC]
        if control == NOBODY:
            entering = chain[0, _UNIT]
            inside, outside = walk.place[unit], walk.place[entering]
            walk.order[inside], walk.order[outside] = entering, unit
            walk.place[entering], walk.place[unit] = inside, outside
        else:
            walk.holder[control] = unit
        if not best.is_changed[unit]:
            best.is_changed[unit], best.changed[best.changes[0]] = True, unit
            best.changes[0] += 1


@step
def _remember(graph: MoveGraph, walk: AnnealingWalk, best: BestVisited, penalty: Penalty) -> None:
    """Copy the walk's matching to the ``best``, if it meets the limits and is better."""
    for side in range(len(penalty.places)):
        if penalty.signs[side] * walk.totals[penalty.places[side]] > penalty.bounds[side]:
            return
    value = _value(graph, walk.n, walk.totals)
    if value > best.value[0] + 1e-10:
        for place in range(best.changes[0]):
            unit = best.changed[place]
            best.mate[unit], best.arc[unit] = walk.mate[unit], walk.arc[unit]
            best.is_changed[unit] = False
        best.value[0], best.changes[0] = value, 0


@step
def _arc_between(graph: MoveGraph, unit: int, column: int) -> int:
    """Return the arc from a unit's row to a column, or `NOBODY`."""
    low, end = graph.row_starts[graph.row_of[unit]], graph.row_starts[graph.row_of[unit] + 1]
    # Where partners are a range, the first guess is right.
    guess = low + column - graph.columns[low]
    if low <= guess < end and graph.columns[guess] == column:
        return int(guess)
    high = end
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if graph.columns[middle] < column else (low, middle)
    return int(low) if low < end and graph.columns[low] == column else NOBODY


@step
def _link(chain: Ints, place: int, unit: int, control: int, arc: int) -> None:
    chain[place, _UNIT], chain[place, _CONTROL], chain[place, _ARC] = unit, control, arc


@step
def _is_in(chain: Ints, length: int, unit: int) -> bool:
    place = 0
    while place < length and chain[place, _UNIT] != unit:
        place += 1
    return place < length


@step
def _copy(source: Floats, target: Floats) -> None:
    for place in range(len(source)):
        target[place] = source[place]


@step
def _random_below(walk: AnnealingWalk, limit: int) -> int:
    """Draw from the high bits of a linear congruential generator."""
    walk.random[0] = walk.random[0] * MULTIPLIER + INCREMENT
    return int(np.int64(((walk.random[0] >> np.uint64(32)) * np.uint64(limit)) >> np.uint64(32)))


@compiled
def _nearest_arcs(row_starts: Ints, distances: Floats) -> Ints:
    """Return `MoveGraph.near`, by insertion into a short sorted line for each row."""
    near = np.zeros((len(row_starts) - 1, _NEAR), np.int64)
    for row in range(len(near)):
        line, count = near[row], 0
        for arc in range(row_starts[row], row_starts[row + 1]):
            if count < _NEAR or distances[arc] < distances[line[-1]]:
                count = min(count + 1, _NEAR)
                place = count - 1
                while place and distances[line[place - 1]] > distances[arc]:
                    line[place], place = line[place - 1], place - 1
                line[place] = arc
        for place in range(count, _NEAR if count else 0):
            line[place] = line[place - count]
    return near
