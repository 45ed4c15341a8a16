"""Saying in words why no matching was returned, and how far off the limits are."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from robustz.core.limits import Limit, beside, is_slack, stated_bounds
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.errors import abridged
from robustz.solvers.budget import Budget
from robustz.solvers.limited.flows import Flows, Member
from robustz.solvers.limited.goals import LargestMean
from robustz.solvers.limited.opening import Opening
from robustz.solvers.limited.polygons import NO_COST
from robustz.solvers.limited.search import Search
from robustz.solvers.limited.sides import Sides

_MOST_HALVINGS, _MOST_SECONDS = 8, 1.0


def why_impossible(opening: Opening, search: Search, budget: Budget) -> tuple[str, bool]:
    """Why no matching meets the limits, once that is proved; and whether one fails on its own."""
    sides, start = search.sides, f"no matching of {opening.n:,} pairs meets these limits"
    budget = budget.at_most(_MOST_SECONDS)
    miss, blamed = 0.0, np.flatnonzero(sides.widths > 0)
    if search.nearest and search.nearest.miss > 0:
        shares = search.nearest.blamed * sides.widths
        rounding = search.nearest.blamed @ (sides.given - sides.bounds) / shares.sum()
        miss = max(search.nearest.miss - float(rounding), 0.0)
        blamed = np.argsort(-shares)[: (shares > 1e-9).sum()]
        if alone := _impossible_alone(opening, sides.limits, blamed, budget):
            return f"{start}: in every one, {alone}", True
    nearest = _nearest(sides, search.flows.pool)
    miss, nearest = _close_in(opening, sides, miss, nearest, budget)
    names = dict.fromkeys(sides.limits[sides.owners[side]].name for side in blamed)
    every = "every one within the slack" if sides.closest.any() else "every one"
    by = f" by at least {100 * miss:.3g}% of its width" * (miss > 0)
    listed = abridged(names).replace(", the mean difference in", ",")
    which = f"the limit on {listed}" if len(names) == 1 else f"one of the limits on {listed}"
    return f"{start}: {every} exceeds {which}{by}; {_in_words(sides, nearest)}", False


def nearest_miss(search: Search) -> str:
    return _in_words(search.sides, _nearest(search.sides, search.flows.pool))


def _impossible_alone(
    opening: Opening, limits: Sequence[Limit], blamed: Ints, budget: Budget
) -> str:
    """A side that no matching meets, whatever the other limits."""
    flows, sides = Flows(opening.priced, opening.n), Sides(limits, opening.priced, opening.n)
    with suppress(TimeoutError):
        for side in blamed:
            alone: Floats = 1.0 * (np.arange(len(sides)) == side)
            _, prices = flows.solve(sides.weights(NO_COST, alone), budget)
            if (excess := prices.least / sides.n - sides.given[side]) > 0:
                return _beyond(sides, side, excess, is_bound=True)
    return ""


def _close_in(
    opening: Opening, sides: Sides, miss: float, nearest: Member, budget: Budget
) -> tuple[float, Member]:
    """Widen the limits by bisection, to prove a larger miss and to find a nearer matching."""
    for _ in range(_MOST_HALVINGS):
        most = float(_in_widths(sides, nearest).max())
        if most <= 1.2 * miss or budget.is_spent:
            break
        share = (miss + most) / 2
        search = Search(opening, _widened(sides, share), LargestMean, Budget())
        search.run(budget, lambda search: search.holder.member is not None)
        if member := search.holder.member:
            # That search has scales of its own.
            count, own = len(sides.limits), search.holder.scales
            means = member.means[2:][:count] * own[:count] / sides.scales
            nearest = member._replace(means=np.append(member.point, means))
        miss = share if search.is_done and not search.holder.member else miss
    return miss, nearest


def _widened(sides: Sides, share: float) -> list[Limit]:
    steps = np.zeros(len(sides.limits))
    steps[sides.owners] = share * sides.widths * sides.scales[sides.owners]
    return [
        limit if is_slack(limit) else replace(limit, _low=limit._low - by, _high=limit._high + by)
        for limit, by in zip(sides.limits, steps.tolist(), strict=True)
    ]


def _nearest(sides: Sides, pool: list[Member]) -> Member:
    return min(pool, key=lambda member: _in_widths(sides, member).max())


def _over(sides: Sides, member: Member) -> Floats:
    return sides.excess(member.means) + sides.bounds - sides.given


def _in_widths(sides: Sides, member: Member) -> Floats:
    return _over(sides, member) / np.maximum(sides.widths, 1e-12)


def _in_words(sides: Sides, nearest: Member) -> str:
    side = int(_in_widths(sides, nearest).argmax())
    excess = float(_over(sides, nearest)[side])
    return f"in the nearest that was found, {_beyond(sides, side, excess, is_bound=False)}"


def _beyond(sides: Sides, side: int, excess: float, is_bound: bool) -> str:
    limit, is_high = sides.limits[sides.owners[side]], sides.signs[side] > 0
    bound = stated_bounds(limit, sides.n)[int(is_high)]
    off = excess * sides.scales[sides.owners[side]]
    reach = ("at least " if is_high else "at most ") if is_bound else ""
    return f"{limit.name} is {reach}{beside(bound + sides.signs[side] * off, bound)}"
