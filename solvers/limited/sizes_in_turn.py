"""Answering problems with limits, one n after another from the largest down."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from robustz.core.classes import ClassGraph
from robustz.core.instance import Instance
from robustz.core.limits import Limit
from robustz.core.problem import Form, Solution
from robustz.solvers.budget import Budget, Listener
from robustz.solvers.limited.goals import LargestZ
from robustz.solvers.limited.opening import Opening
from robustz.solvers.limited.priced_pairs import PricedPairs
from robustz.solvers.limited.refusal import nearest_miss, why_impossible
from robustz.solvers.limited.search import Search
from robustz.solvers.simplex.layout import lay_out

# A caller with little patience takes the first gap, and after three times as long the second.
_SMALL_GAP, _FAIR_GAP = 1e-3, 1e-2
_NONE_FOUND = "no matching that meets the limits was found in the time, though one may exist"


def price(graph: ClassGraph, limits: Sequence[Limit], sign: int, budget: Budget) -> PricedPairs:
    return PricedPairs(lay_out(graph, sign), [limit._measure for limit in limits], budget)


def solve_within_limits(
    instance: Instance, sign: int, sizes: Sequence[int], budget: Budget
) -> Iterator[tuple[int, Solution]]:
    """``sizes`` are ascending. Each n has an equal share of the time that is left."""
    try:
        priced = price(instance.classes, instance.limits, sign, budget.overtime())
    except TimeoutError:
        yield from ((n, Solution(status="timeout", message=_NONE_FOUND)) for n in sizes)
        return
    for left, n in reversed(list(enumerate(sizes, 1))):
        own = budget.share(1 / left)
        try:
            # A first matching is worth the overtime, but only once.
            first = own if left < len(sizes) else own.overtime()
            opening = Opening(priced, instance.limits, n, first)
            search = Search(opening, instance.limits, LargestZ, first)
        except TimeoutError:
            yield n, Solution(status="timeout", message=_NONE_FOUND)
            continue
        search.tell = partial(budget.found, n, Form.CLASS_COUNTS)
        search.run(own, patient(budget.patience / len(sizes), budget.report))
        yield n, _solution(opening, search, sign, own)


def patient(seconds: float, report: Listener = lambda *_: None) -> Callable[[Search], bool]:
    """Has enough of a search once its gap is small, but not within so many seconds from now."""
    started = time.perf_counter()

    def is_enough(search: Search) -> bool:
        if search.holder.member:
            report(search.flows.n, search.holder.value, search.bound)
        waited = time.perf_counter() - started
        return waited > seconds and search.gap <= (
            _FAIR_GAP if waited > 3 * seconds else _SMALL_GAP
        )

    return is_enough


def _solution(opening: Opening, search: Search, sign: int, budget: Budget) -> Solution:
    details = search.details
    if search.holder.matching is not None:
        bound = search.bound
        message = "" if search.is_done else "stopped before the gap closed"
        return Solution(
            class_counts=search.holder.matching,
            bound=sign * bound + 0.0,
            message=message,
            details=details,
        )
    if search.is_done:
        message, details["one_limit_fails_alone"] = why_impossible(
            opening, search, budget.overtime()
        )
        return Solution(status="infeasible", message=message, details=details)
    nearest = f"; {nearest_miss(search)}" if search.flows.pool else ""
    bound = sign * search.bound if math.isfinite(search.bound) else math.nan
    return Solution(status="timeout", bound=bound, message=_NONE_FOUND + nearest, details=details)
