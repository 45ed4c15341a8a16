"""Saying in words why no matching was returned, and how far off the limits are."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from robustz.core.limits import Limit, beside, is_slack, stated_bounds
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.wording import abridged
from robustz.solvers.budget import Budget
from robustz.solvers.limited import tuning
from robustz.solvers.limited.objectives import LargestMean
from robustz.solvers.limited.polygons import NO_COST
from robustz.solvers.limited.presolve import Presolver
from robustz.solvers.limited.pricing import Column, pricer_for
from robustz.solvers.limited.search import Search
from robustz.solvers.limited.side_constraints import SideConstraints


def why_impossible(presolver: Presolver, search: Search, budget: Budget) -> tuple[str, bool]:
    """Why no matching meets the limits, once that is proved; and whether one fails on its own."""
    constraints = search.constraints
    start = f"no matching of {presolver.n:,} pairs meets these limits"
    budget = budget.at_most(tuning.MOST_SECONDS_TO_EXPLAIN)
    miss, blamed = 0.0, np.flatnonzero(constraints.widths > 0)
    if search.nearest and search.nearest.miss > 0:
        shares = search.nearest.blamed * constraints.widths
        rounding = search.nearest.blamed @ (constraints.given - constraints.bounds) / shares.sum()
        miss = max(search.nearest.miss - float(rounding), 0.0)
        blamed = np.argsort(-shares)[: (shares > 1e-9).sum()]
        if alone := _impossible_alone(presolver, constraints.limits, blamed, budget):
            return f"{start}: in every one, {alone}", True
    nearest = _nearest(constraints, search.pricer.pool)
    miss, nearest = _close_in(presolver, constraints, miss, nearest, budget)
    names = dict.fromkeys(
        constraints.limits[constraints.owners[constraint]].name for constraint in blamed
    )
    every = "every one within the slack" if constraints.closest.any() else "every one"
    by = f" by at least {100 * miss:.3g}% of its width" if miss > 0 else ""
    listed = abridged(names).replace(", the mean difference in", ",")
    which = f"the limit on {listed}" if len(names) == 1 else f"one of the limits on {listed}"
    return f"{start}: {every} exceeds {which}{by}; {_in_words(constraints, nearest)}", False


def nearest_miss(search: Search) -> str:
    return _in_words(search.constraints, _nearest(search.constraints, search.pricer.pool))


def _impossible_alone(
    presolver: Presolver, limits: Sequence[Limit], blamed: Ints, budget: Budget
) -> str:
    """A constraint that no matching meets, whatever the other limits."""
    pricer = pricer_for(presolver.table, presolver.n)
    constraints = SideConstraints(limits, presolver.table, presolver.n)
    with suppress(TimeoutError):
        for constraint in blamed:
            alone: Floats = 1.0 * (np.arange(len(constraints)) == constraint)
            _, duals = pricer.solve(constraints.weights(NO_COST, alone), budget)
            if (excess := duals.least / constraints.n - constraints.given[constraint]) > 0:
                return _beyond(constraints, constraint, excess, is_bound=True)
    return ""


def _close_in(
    presolver: Presolver, constraints: SideConstraints, miss: float, nearest: Column, budget: Budget
) -> tuple[float, Column]:
    """Widen the limits by bisection, to prove a larger miss and to find a nearer matching."""
    for _ in range(tuning.MOST_HALVINGS_TO_EXPLAIN):
        most = float(_in_widths(constraints, nearest).max())
        if most <= 1.2 * miss or budget.is_spent:
            break
        share = (miss + most) / 2
        try:
            search = Search(presolver, _widened(constraints, share), LargestMean, budget)
        except TimeoutError:
            break
        search.run(budget, lambda search: search.incumbent.column is not None)
        if column := search.incumbent.column:
            # That search has scales of its own.
            count, own = len(constraints.limits), search.incumbent.scales
            means = column.means[2:][:count] * own[:count] / constraints.scales
            nearest = column._replace(means=np.append(column.point, means))
        miss = share if search.is_done and not search.incumbent.column else miss
    return miss, nearest


def _widened(constraints: SideConstraints, share: float) -> list[Limit]:
    steps, owners = np.zeros((len(constraints.limits), 2)), constraints.owners
    steps[owners, 1 * (constraints.signs > 0)] = (
        share * constraints.widths * constraints.scales[owners]
    )
    return [
        limit if is_slack(limit) else replace(limit, _low=limit._low - down, _high=limit._high + up)
        for limit, (down, up) in zip(constraints.limits, steps.tolist(), strict=True)
    ]


def _nearest(constraints: SideConstraints, pool: list[Column]) -> Column:
    return min(pool, key=lambda column: _in_widths(constraints, column).max())


def _over(constraints: SideConstraints, column: Column) -> Floats:
    return constraints.excess(column.means) + constraints.bounds - constraints.given


def _in_widths(constraints: SideConstraints, column: Column) -> Floats:
    return _over(constraints, column) / np.maximum(constraints.widths, 1e-12)


def _in_words(constraints: SideConstraints, nearest: Column) -> str:
    constraint = int(_in_widths(constraints, nearest).argmax())
    excess = float(_over(constraints, nearest)[constraint])
    return (
        f"in the nearest that was found, {_beyond(constraints, constraint, excess, is_bound=False)}"
    )


def _beyond(constraints: SideConstraints, constraint: int, excess: float, is_bound: bool) -> str:
    limit = constraints.limits[constraints.owners[constraint]]
    is_high = constraints.signs[constraint] > 0
    bound = stated_bounds(limit, constraints.n)[int(is_high)]
    off = excess * constraints.scales[constraints.owners[constraint]]
    reach = ("at least " if is_high else "at most ") if is_bound else ""
    return f"{limit.name} is {reach}{beside(bound + constraints.signs[constraint] * off, bound)}"
