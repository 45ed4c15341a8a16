"""The range of the mean difference, whose extremes are other matchings than those of Z."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from robustz.analysis.computing.extremes import Extremes
from robustz.analysis.computing.request import Request
from robustz.core.classes import ClassGraph
from robustz.helpers.arrays import Ints
from robustz.solvers.workbench import Workbench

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


def mean_difference(graph: ClassGraph, pairs: Ints) -> float:
    return math.fsum(graph.differences_at(graph.locate(pairs)) / len(pairs))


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
        found = bench.largest_mean(sign, budget, _SHARE_OF_PATIENCE * budget.patience)
        if found.pairs is not None:
            offer(found.pairs)
            known = max(known, sign * mean_difference(bench.graph, found.pairs))
        bound, is_proved = min(bound, found.bound), found.is_proved
    return known, max(known, bound), is_proved
