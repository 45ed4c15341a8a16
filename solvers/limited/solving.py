"""`exact`'s answers under limits: a matching with its bound, or in words why there can be none.

"Infeasible" alone does not tell a user which limit to widen. So the message names a limit that
fails by itself, if there is one. Otherwise it names those that conflict, with a proved lower bound
on how much they must give, and the nearest matching that was found. A matching's *miss* is its
largest excess over a limit, as a share of that limit's width.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from robustz.core.instance import Instance
from robustz.core.limits import Limit, beside, is_slack, stated_bounds
from robustz.core.problem import Form, Solution
from robustz.helpers.arrays import Floats
from robustz.helpers.text import abridged
from robustz.solvers.budget import Budget, Listener
from robustz.solvers.limited import tuning
from robustz.solvers.limited.objectives import LargestMean, LargestZ
from robustz.solvers.limited.plane import NO_COST
from robustz.solvers.limited.presolve import Presolver
from robustz.solvers.limited.pricing import Pricer
from robustz.solvers.limited.relaxation import LeastViolation
from robustz.solvers.limited.search import LimitedSearch
from robustz.solvers.limited.side_constraints import SideConstraints
from robustz.solvers.limited.unlisted_table import tabulate

_LOWER, _UPPER = 0, 1
_NONE_FOUND = "no matching that meets the limits was found in the time, though one may exist"


def solve_within_limits(
    instance: Instance, sign: int, sizes: Sequence[int], budget: Budget, any_will_do: bool = False
) -> Iterator[tuple[int, Solution]]:
    """Yield each of the ascending ``sizes``, largest first, with its maximum of ``sign`` times Z.

    Each has an equal share of the time that is left. If ``any_will_do``, each search ends with its
    first matching.
    """
    to_set_up = _for_a_first_matching(instance, budget)
    try:
        table = tabulate(instance.classes, instance.limits, sign, to_set_up)
    except TimeoutError:
        yield from ((n, Solution(status="timeout", message=_NONE_FOUND)) for n in sizes)
        return
    for done, n in enumerate(reversed(sizes)):
        share = budget.share(1 / (len(sizes) - done))
        to_set_up = share if done else _for_a_first_matching(instance, share)
        try:
            presolver = Presolver(table, instance.limits, n, to_set_up)
            search = LimitedSearch(
                presolver, instance.limits, LargestZ, to_set_up, any_will_do=any_will_do
            )
        except TimeoutError:
            yield n, Solution(status="timeout", message=_NONE_FOUND)
            continue
        search.on_improvement = partial(budget.found, n, Form.CLASSES)
        search.run(share, patient(budget.patience / len(sizes), budget.report))
        yield n, _solution(presolver, search, sign, share)


def _for_a_first_matching(instance: Instance, budget: Budget) -> Budget:
    """Return the budget with its overtime; or with no deadline, under a slack alone.

    The first matching is then the closest, whose distance the checker must know in any case.
    """
    has_slack_alone = all(map(is_slack, instance.limits))
    return replace(budget, deadline=math.inf) if has_slack_alone else budget.overtime()


def patient(seconds: float, report: Listener = lambda *_: None) -> Callable[[LimitedSearch], bool]:
    """Return a stopping rule that accepts a small gap, but only after so many seconds from now.

    Each time that it is asked, it also reports the search's progress.
    """
    started = time.perf_counter()

    def is_enough(search: LimitedSearch) -> bool:
        if search.incumbent.column:
            report(search.pricer.n, search.incumbent.value, search.bound)
        waited = time.perf_counter() - started
        acceptable_gap = tuning.FAIR_GAP if waited > 3 * seconds else tuning.SMALL_GAP
        return waited > seconds and search.gap <= acceptable_gap

    return is_enough


def _solution(presolver: Presolver, search: LimitedSearch, sign: int, budget: Budget) -> Solution:
    details = search.details
    if search.incumbent.matching is not None:
        return Solution(
            class_counts=presolver.table.layout.graph.class_counts(search.incumbent.matching),
            bound=sign * search.bound + 0.0,  # −0.0 becomes 0.0
            message="" if search.is_done else "stopped before the gap closed",
            details=details,
        )
    if search.is_done:
        message, details["one_limit_fails_alone"] = _why_impossible(
            presolver, search, budget.overtime()
        )
        return Solution(status="infeasible", message=message, details=details)
    nearest = _describe_nearest(search.constraints, _nearest_means(search))
    bound = sign * search.bound if math.isfinite(search.bound) else math.nan
    return Solution(
        status="timeout", bound=bound, message=f"{_NONE_FOUND}; {nearest}", details=details
    )


def _why_impossible(
    presolver: Presolver, search: LimitedSearch, budget: Budget
) -> tuple[str, bool]:
    """Return why no matching meets the limits, and whether one of them fails by itself."""
    constraints = search.constraints
    budget = budget.at_most(tuning.MOST_SECONDS_TO_EXPLAIN)
    opening = f"no matching of {presolver.n:,} pairs meets these limits"

    violation = search.whole.least_violation
    if violation and violation.miss > 0:
        proved_miss, blamed = _blame(constraints, violation)
        if failure := _failure_alone(presolver, constraints.limits, blamed, budget):
            return f"{opening}: in every one, {failure}", True
    else:
        # Fractions of pairs could meet the limits, so no multipliers single any out.
        proved_miss = 0.0
        blamed = np.flatnonzero(constraints.widths > 0).tolist()

    proved_miss, nearest = _bisect_miss(presolver, search, proved_miss, budget)
    every = "every one within the slack" if constraints.has_slack else "every one"
    names = dict.fromkeys(_limit_of(constraints, constraint).name for constraint in blamed)
    limits = ("the limit on " if len(names) == 1 else "one of the limits on ") + abridged(names)
    by = f" by at least {100 * proved_miss:.3g}% of its width" if proved_miss > 0 else ""
    message = f"{opening}: {every} exceeds {limits}{by}; {_describe_nearest(constraints, nearest)}"
    return message, False


def _blame(constraints: SideConstraints, violation: LeastViolation) -> tuple[float, list[int]]:
    """Return the miss that phase I proves, and the constraints in its proof, weightiest first."""
    blame = violation.multipliers * constraints.widths
    # Phase I saw bounds that were rounded inwards, but the user knows only the stated ones.
    rounded_off = constraints.unrounded_bounds - constraints.bounds
    due_to_rounding = float(violation.multipliers @ rounded_off / blame.sum())
    blamed = np.argsort(-blame)[: (blame > 1e-9).sum()]
    return max(violation.miss - due_to_rounding, 0.0), blamed.tolist()


def _failure_alone(
    presolver: Presolver, limits: Sequence[Limit], blamed: Sequence[int], budget: Budget
) -> str:
    """Describe a constraint that no matching meets, whatever the other limits; empty if none."""
    # On all the pairs, since presolve has dropped some on account of the other limits.
    pricer = Pricer(presolver.table, presolver.n)
    constraints = SideConstraints(limits, presolver.table, presolver.n)
    with suppress(TimeoutError):
        for constraint in blamed:
            weights = constraints.weights(NO_COST, constraints.alone(constraint))
            _, duals = pricer.solve(weights, budget)
            least_excess = duals.least / constraints.n - constraints.unrounded_bounds[constraint]
            if least_excess > 0:
                name = _limit_of(constraints, constraint).name
                at_best = "at least" if constraints.signs[constraint] > 0 else "at most"
                return f"{name} is {at_best} {_beside_bound(constraints, constraint, least_excess)}"
    return ""


def _bisect_miss(
    presolver: Presolver, search: LimitedSearch, proved_miss: float, budget: Budget
) -> tuple[float, Floats]:
    """Return a miss that every matching has, and the means of the nearest one that was found.

    Each trial widens the limits to halfway between the two. It either finds a nearer matching, or
    proves a larger miss.
    """
    constraints = search.constraints
    nearest = _nearest_means(search)
    for _ in range(tuning.MOST_HALVINGS_TO_EXPLAIN):
        found_miss = float(_excess_in_widths(constraints, nearest).max())
        is_close_enough = found_miss <= 1.2 * proved_miss
        if is_close_enough or budget.is_spent:
            break
        halfway = (proved_miss + found_miss) / 2
        try:
            trial = LimitedSearch(presolver, _widened(constraints, halfway), LargestMean, budget)
        except TimeoutError:
            break
        trial.run(budget, is_enough=lambda running: running.incumbent.column is not None)
        if column := trial.incumbent.column:
            # The trial has scales of its own.
            count = len(constraints.limits)
            unscaled = column.means[2 : 2 + count] * trial.incumbent.constraints.scales[:count]
            nearest = np.append(column.point, unscaled / constraints.scales)
        elif trial.is_done:
            proved_miss = halfway
    return proved_miss, nearest


def _widened(constraints: SideConstraints, share: float) -> list[Limit]:
    """Return the limits with each end moved out by a share of its width. A slack stays."""
    limit_index = constraints.limit_index
    end = np.where(constraints.signs > 0, _UPPER, _LOWER)
    widening = np.zeros((len(constraints.limits), 2))
    widening[limit_index, end] = share * constraints.widths * constraints.scales[limit_index]
    return [
        limit if is_slack(limit) else replace(limit, _low=limit._low - down, _high=limit._high + up)
        for limit, (down, up) in zip(constraints.limits, widening.tolist(), strict=True)
    ]


def _nearest_means(search: LimitedSearch) -> Floats:
    """Return the means of the search's column with the least miss."""
    all_means = (column.means for column in search.pricer.pool)
    return min(all_means, key=lambda means: _excess_in_widths(search.constraints, means).max())


def _stated_excess(constraints: SideConstraints, means: Floats) -> Floats:
    """Return by how much the means pass each bound as it was stated, before its rounding."""
    return constraints.excess(means) + constraints.bounds - constraints.unrounded_bounds


def _excess_in_widths(constraints: SideConstraints, means: Floats) -> Floats:
    return _stated_excess(constraints, means) / np.maximum(constraints.widths, 1e-12)


def _limit_of(constraints: SideConstraints, constraint: int) -> Limit:
    return constraints.limits[int(constraints.limit_index[constraint])]


def _describe_nearest(constraints: SideConstraints, means: Floats) -> str:
    worst = int(_excess_in_widths(constraints, means).argmax())
    excess = float(_stated_excess(constraints, means)[worst])
    name = _limit_of(constraints, worst).name
    return f"in the nearest that was found, {name} is {_beside_bound(constraints, worst, excess)}"


def _beside_bound(constraints: SideConstraints, constraint: int, excess: float) -> str:
    """Describe the mean that passes a constraint by so much, in the user's units."""
    sign = constraints.signs[constraint]
    low, high = stated_bounds(_limit_of(constraints, constraint), constraints.n)
    bound = high if sign > 0 else low
    unscaled_excess = excess * constraints.scales[constraints.limit_index[constraint]]
    return beside(bound + sign * unscaled_excess, bound)
