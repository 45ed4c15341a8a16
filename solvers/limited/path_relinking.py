"""Path relinking (Glover, 1997): from the incumbent towards a better column, within the limits.

Two matchings differ in disjoint paths and cycles, and each can be exchanged on its own. Those that
gain the most for the room they take go first, as in Dantzig's rule for a knapsack. With a slack
alone and thousands of pairs, that loses next to nothing to the best combination of the two.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from robustz.helpers.arrays import Floats, Ints, seats, starts
from robustz.solvers.limited import tuning
from robustz.solvers.limited.incumbent import Incumbent
from robustz.solvers.limited.pair_table import PairTable
from robustz.solvers.limited.pricing import Column, Pricer
from robustz.solvers.limited.side_constraints import SideConstraints


def relink(pricer: Pricer, constraints: SideConstraints, incumbent: Incumbent, new: Column) -> None:
    """Towards the ``new`` column; or if that is the incumbent, the last one beyond the limits."""
    start, table, n = incumbent.column, pricer.table, pricer.n
    if start is None or n < tuning.LEAST_PAIRS_TO_RELINK:
        return
    beyond_limits = (
        each for each in pricer.pool[::-1] if (constraints.excess(each.means) > 0).any()
    )
    goal = next(beyond_limits, new) if start is new else new
    arcs, places = np.unique(np.append(start.arcs, goal.arcs), return_inverse=True)
    before = np.bincount(places[: len(start.arcs)], start.counts, len(arcs)).astype(np.int64)
    change = (
        np.bincount(places[len(start.arcs) :], goal.counts, len(arcs)).astype(np.int64) - before
    )
    moved = np.arange(len(arcs)).repeat(np.abs(change))
    if not len(moved):
        return
    signs = np.sign(change[moved])
    exchange = _exchanges(table, arcs[moved], signs)
    steps = np.column_stack(
        [np.bincount(exchange, signs * each / n) for each in table.coefficients(arcs[moved])]
    )
    gains: Floats = -steps[:, :2] @ np.array(incumbent.objective.tangent(start.point))
    # Each constraint counts by the share of the goal's way that lies beyond it.
    own, beyond = constraints.excess(start.means), constraints.excess(goal.means).clip(0)
    weights = beyond / np.where(beyond > 0, beyond - own.clip(max=0), 1.0) ** 2
    uses = (constraints.excess(start.means + steps) - own) @ weights
    order, gaining = _by_efficiency(gains, uses)
    means = start.means + steps[order].cumsum(axis=0)
    totals = np.where((constraints.excess(means) <= 0).all(axis=1), gains[order].cumsum(), 0.0)
    if totals[:gaining].max(initial=0.0) > 0:
        is_made = np.argsort(order)[exchange] <= totals[:gaining].argmax()
        counts = before + np.bincount(moved, signs * is_made, len(arcs)).astype(np.int64)
        incumbent.offer(pricer.column_of(arcs[counts > 0], counts[counts > 0]))


def _exchanges(table: PairTable, arcs: Ints, signs: Ints) -> Ints:
    """For each pair that enters or leaves, its exchange. None changes the number of pairs."""
    ends, nodes = [], 0
    for classes in (table.rows_of(arcs), table.controls_of(arcs)):
        # Within a class, the kth pair that enters takes the unit of the kth that leaves.
        classes = np.unique(classes, return_inverse=True)[1]
        firsts, units = nodes + starts(np.bincount(classes)), np.empty(len(arcs), np.int64)
        for own in (signs > 0, signs < 0):
            units[own] = seats(classes[own], firsts[:-1])
        ends.append(units)
        nodes = int(firsts[-1])
    network = coo_array((np.ones(len(arcs)), (ends[0], ends[1])), shape=(nodes, nodes))
    path = connected_components(network, directed=False)[1][ends[0]]
    surplus = np.bincount(path, signs)
    joined = np.arange(len(surplus))
    joined[surplus > 0] = joined[surplus < 0]
    return np.unique(joined[path], return_inverse=True)[1]


def _by_efficiency(gains: Floats, uses: Floats) -> tuple[Ints, int]:
    """An order, and how many at its start are worth making."""
    is_useful = (gains > 0) | (uses < 0)
    ratios = np.divide(gains, uses, out=np.full(len(gains), np.inf), where=uses > 0)
    return np.argsort(np.where(is_useful, -ratios, np.inf), kind="stable"), int(is_useful.sum())
