"""The range of the mean difference, whose extremes are other matchings than those of Z."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from robustz.analysis.extremes import Extremes
from robustz.analysis.request import Request
from robustz.analysis.workbench import Workbench
from robustz.helpers.arrays import Ints
from robustz.solvers.limited.goals import LargestMean
from robustz.solvers.limited.sizes_in_turn import patient

Offer = Callable[[Ints], object]
"""Is handed each matching that turns up, since its Z may widen a range that is not proved."""

_SHARE_OF_PATIENCE, _PATIENCES = 0.2, 2


@dataclass(frozen=True)
class MeanRange:
    """``min`` and ``max`` belong to real matchings, and none lies outside the bounds."""

    min: float
    max: float
    min_bound: float
    max_bound: float
    proved: bool


def mean_range(
    bench: Workbench, extremes: Extremes, known: list[float], request: Request, offer: Offer
) -> MeanRange:
    """``known`` are the means of some matchings that meet the limits."""
    (low, low_bound, low_proved), (high, high_bound, high_proved) = (
        _largest(bench, sign, extremes, max(sign * mean for mean in known), request, offer)
        for sign in (-1, 1)
    )
    return MeanRange(0.0 - low, high, 0.0 - low_bound, high_bound, low_proved and high_proved)


def _largest(
    bench: Workbench, sign: int, extremes: Extremes, known: float, request: Request, offer: Offer
) -> tuple[float, float, bool]:
    budget = request.budget(_PATIENCES)
    # The mean has the sign of Z.
    bound, is_proved = 0.0 if extremes.ends[sign].bound <= 0 else math.inf, False
    with suppress(TimeoutError):
        is_enough = patient(_SHARE_OF_PATIENCE * budget.patience)
        search = bench.search(sign, LargestMean, extremes.slack, budget, is_enough)
        if (matching := search.holder.matching) is not None:
            offer(bench.graph.unit_pairs(matching))
            differences = bench.graph.differences_at(matching.indices)
            known = max(known, sign * float(differences @ (matching.counts / bench.n)))
        bound = min(bound, search.bound * search.flows.priced.spread / math.sqrt(bench.n))
        is_proved = search.is_done
    return known, max(known, bound), is_proved
