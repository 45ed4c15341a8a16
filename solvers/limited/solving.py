"""Answering problems with limits, one n after another from the largest down."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from robustz.core.instance import Instance
from robustz.core.problem import Form, Solution
from robustz.solvers.budget import Budget, Listener
from robustz.solvers.limited import tuning
from robustz.solvers.limited.infeasibility import nearest_miss, why_impossible
from robustz.solvers.limited.objectives import LargestZ
from robustz.solvers.limited.presolve import Presolver
from robustz.solvers.limited.search import Search
from robustz.solvers.limited.unlisted_table import tabulate

_NONE_FOUND = "no matching that meets the limits was found in the time, though one may exist"


def solve_within_limits(
    instance: Instance, sign: int, sizes: Sequence[int], budget: Budget, any_will_do: bool = False
) -> Iterator[tuple[int, Solution]]:
    """``sizes`` are ascending. Each n has an equal share of the time that is left."""
    try:
        table = tabulate(instance.classes, instance.limits, sign, budget.overtime())
    except TimeoutError:
        yield from ((n, Solution(status="timeout", message=_NONE_FOUND)) for n in sizes)
        return
    for left, n in reversed(list(enumerate(sizes, 1))):
        own = budget.share(1 / left)
        try:
            # A first matching is worth the overtime, but only once.
            first = own if left < len(sizes) else own.overtime()
            presolver = Presolver(table, instance.limits, n, first)
            search = Search(presolver, instance.limits, LargestZ, first, any_will_do=any_will_do)
        except TimeoutError:
            yield n, Solution(status="timeout", message=_NONE_FOUND)
            continue
        search.tell = partial(budget.found, n, Form.CLASSES)
        search.run(own, patient(budget.patience / len(sizes), budget.report))
        yield n, _solution(presolver, search, sign, own)


def patient(seconds: float, report: Listener = lambda *_: None) -> Callable[[Search], bool]:
    """Has enough of a search once its gap is small, but not within so many seconds from now."""
    started = time.perf_counter()

    def is_enough(search: Search) -> bool:
        if search.incumbent.column:
            report(search.pricer.n, search.incumbent.value, search.bound)
        waited = time.perf_counter() - started
        return waited > seconds and search.gap <= (
            tuning.FAIR_GAP if waited > 3 * seconds else tuning.SMALL_GAP
        )

    return is_enough


def _solution(presolver: Presolver, search: Search, sign: int, budget: Budget) -> Solution:
    details = search.details
    if search.incumbent.matching is not None:
        bound = search.bound
        message = "" if search.is_done else "stopped before the gap closed"
        return Solution(
            class_counts=presolver.table.layout.graph.class_counts(search.incumbent.matching),
            bound=sign * bound + 0.0,
            message=message,
            details=details,
        )
    if search.is_done:
        message, details["one_limit_fails_alone"] = why_impossible(
            presolver, search, budget.overtime()
        )
        return Solution(status="infeasible", message=message, details=details)
    nearest = f"; {nearest_miss(search)}" if search.pricer.pool else ""
    bound = sign * search.bound if math.isfinite(search.bound) else math.nan
    return Solution(status="timeout", bound=bound, message=_NONE_FOUND + nearest, details=details)
