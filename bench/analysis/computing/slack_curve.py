"""How the range of Z widens with the slack."""

import math
from contextlib import suppress
from typing import NamedTuple

from robustz.analysis.computing.breakdown import Breakdown
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.searches import Extremes
from robustz.solvers.workbench import Workbench

_SHARES = (0.0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1.0)
_USUAL_REACH, _LEAST_REACH, _GAP = 0.2, 0.05, 0.005
_PATIENCES = 3


class Spread(NamedTuple):
    slack: float
    z_min: float
    z_max: float
    z_min_bound: float
    z_max_bound: float

    @property
    def is_open(self) -> bool:
        """Whether a bound lies further from its matching than the searches aim for."""
        ends = (self.z_min, self.z_min_bound), (self.z_max, self.z_max_bound)
        return not all(math.isclose(*end, rel_tol=2 * _GAP, abs_tol=2 * _GAP) for end in ends)


def slack_curve(
    bench: Workbench, known: Extremes, breakdown: Breakdown | None, request: Request
) -> list[Spread]:
    """Slacks at which no balanced matching was found are left out."""
    marks = [breakdown.high if breakdown else math.inf, known.slack]
    farthest = max((mark for mark in marks if mark < math.inf), default=_USUAL_REACH / 2)
    reach = float(f"{max(2 * farthest, _LEAST_REACH):.1g}")
    slacks = sorted({reach * share for share in _SHARES} | ({known.slack} - {math.inf}))
    slacks = slacks if bench.least_distance else [0.0]
    lows, highs = (_largest(bench, sign, slacks, known, request) for sign in (-1, 1))
    return [
        Spread(slack, -lows[slack][0], highs[slack][0], -lows[slack][1], highs[slack][1])
        for slack in slacks
        if slack in lows and slack in highs
    ]


def _largest(
    bench: Workbench, sign: int, slacks: list[float], known: Extremes, request: Request
) -> dict[float, tuple[float, float]]:
    """Each slack's best value and its bound."""
    values = {slack: known.value_at(sign, slack) for slack in slacks}
    bounds = {slack: known.bound_at(sign, slack) for slack in slacks}
    searched, budget = dict[float, float](), request.budget(_PATIENCES)
    with suppress(TimeoutError):
        bench.prepare(sign, budget)
        for done, slack in enumerate(slacks):
            own = budget.share(1 / (len(slacks) - done)).at_most(budget.patience)
            best = bench.largest_z(sign, slack, own, _GAP)
            bounds[slack] = min(bounds[slack], best.bound)
            if best.pairs is not None:
                searched[slack] = best.value
    found, so_far = {}, list[float]()
    for place, slack in enumerate(slacks):
        # A matching within a smaller slack is within this one, and a larger one's bound holds here.
        so_far += (each for each in (values[slack], searched.get(slack)) if each is not None)
        if so_far:
            found[slack] = max(so_far), max(*so_far, min(map(bounds.__getitem__, slacks[place:])))
    return found
