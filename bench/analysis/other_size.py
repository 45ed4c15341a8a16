"""Looking for a smaller n, when no matching of the one that was asked for meets the limits."""

from contextlib import suppress

from robustz.core.instance import Instance
from robustz.core.problem import SMALLEST_N
from robustz.solvers.budget import Budget
from robustz.solvers.limited.goals import LargestMean
from robustz.solvers.limited.opening import Opening
from robustz.solvers.limited.search import Search
from robustz.solvers.limited.sizes_in_turn import price

_SHARE_OF_A_TRY = 0.1


def workable_size(instance: Instance, below: int, budget: Budget) -> int | None:
    """An n at which a matching was found. It need not be the largest, since those are no range."""
    found = None
    with suppress(TimeoutError):
        priced = price(instance.classes, instance.limits, 1, budget)

        def works(n: int) -> bool:
            opening = Opening(priced, instance.limits, n, budget)
            search = Search(opening, instance.limits, LargestMean, budget)
            own = budget.share(_SHARE_OF_A_TRY).at_most(budget.patience / 4)
            search.run(own, lambda search: search.holder.member is not None)
            return search.holder.member is not None

        step = 1 + below // 200
        while found is None and below > SMALLEST_N:
            n = max(below - step, SMALLEST_N)
            found, below = (n, below) if works(n) else (None, n)
            # Small tables are tried at every n, since parity alone can decide there.
            step = min(2 * step, 1 + below // 8)
        while found is not None and below - found > 1 + found // 1000:
            n = (found + below) // 2
            found, below = (n, below) if works(n) else (found, n)
    return found
