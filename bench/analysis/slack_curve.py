"""How the range of Z widens with the slack."""

import math
from contextlib import suppress
from typing import NamedTuple

from robustz.analysis.breakdown import Breakdown
from robustz.analysis.request import Request
from robustz.analysis.workbench import Workbench
from robustz.solvers.limited.goals import LargestZ

_SHARES = (0.0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1.0)
_USUAL_REACH, _LEAST_REACH, _GAP = 0.2, 0.05, 0.005
_PATIENCES = 3


class Spread(NamedTuple):
    slack: float
    z_min: float
    z_max: float
    z_min_bound: float
    z_max_bound: float


def slack_curve(
    bench: Workbench, chosen: float | None, breakdown: Breakdown | None, request: Request
) -> list[Spread]:
    """Slacks at which no balanced matching was found are left out."""
    marks = [breakdown.high if breakdown else math.inf, math.inf if chosen is None else chosen]
    farthest = max((mark for mark in marks if mark < math.inf), default=_USUAL_REACH / 2)
    reach = float(f"{max(2 * farthest, _LEAST_REACH):.1g}")
    slacks = sorted({reach * share for share in _SHARES} | {chosen or 0.0})
    slacks = slacks if bench.least_distance else [0.0]
    lows, highs = (_largest(bench, sign, slacks, request) for sign in (-1, 1))
    return [
        Spread(slack, -lows[slack][0], highs[slack][0], -lows[slack][1], highs[slack][1])
        for slack in slacks
        if slack in lows and slack in highs
    ]


def _largest(
    bench: Workbench, sign: int, slacks: list[float], request: Request
) -> dict[float, tuple[float, float]]:
    budget, found, best = request.budget(_PATIENCES), {}, None
    with suppress(TimeoutError):
        bench.prepare(sign, budget)
        for done, slack in enumerate(slacks):
            own = budget.share(1 / (len(slacks) - done)).at_most(budget.patience)
            search = bench.search(sign, LargestZ, slack, own, lambda search: search.gap <= _GAP)
            if search.holder.member:
                best = max(search.holder.value, -math.inf if best is None else best)
            # A matching within a smaller slack is within this one too.
            if best is not None:
                found[slack] = best, max(best, search.bound)
    return found
