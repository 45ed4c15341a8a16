"""The range of the mean difference, and the robust interval, in the outcome's own units.

Their ends belong to other matchings than the extremes of Z.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustz.analysis.computing.extremes import Extremes
from robustz.analysis.computing.reference import t_quantile
from robustz.analysis.computing.request import Request
from robustz.core.classes import ClassGraph
from robustz.core.statistic import unit_exponent
from robustz.helpers.arrays import Floats, Ints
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


@dataclass(frozen=True)
class Interval:
    """The union of the two-sided paired t intervals of all the matchings, and any gaps in it."""

    low: float
    high: float
    low_bound: float
    high_bound: float
    proved: bool


class _End(NamedTuple):
    value: float
    bound: float
    is_proved: bool


def differences_of(graph: ClassGraph, pairs: Ints) -> Floats:
    """Less the null. They are sorted, or row order would move a sum's last digit."""
    return np.sort(graph.differences_between(*graph.classes_of(pairs)))


def reach_of_interval(n: int, alpha: float) -> float:
    """Half the width of the paired t interval, in population SDs of the differences."""
    return t_quantile(alpha / 2, n) / math.sqrt(n - 1)


def mean_plus(differences: Floats, deviations: float) -> float:
    """The mean, plus so many population SDs."""
    exponent = unit_exponent(differences)
    deviation = math.ldexp(np.ldexp(differences, -exponent).std(), exponent)
    return math.fsum(differences / len(differences)) + deviations * deviation


class InOutcomeUnits:
    def __init__(
        self, bench: Workbench, known: Sequence[Ints], null: float, request: Request, offer: Offer
    ) -> None:
        """The ``known`` matchings meet the limits."""
        self._bench, self._null, self._request, self._offer = bench, null, request, offer
        self._known = [differences_of(bench.graph, pairs) for pairs in known]

    def mean_range(self, extremes: Extremes) -> MeanRange:
        # The mean has the sign of Z.
        bounds = (0.0 if extremes.ends[sign].bound <= 0 else math.inf for sign in (-1, 1))
        return MeanRange(*self._both_ends(0.0, *bounds))

    def interval(self) -> Interval:
        reach = reach_of_interval(self._bench.n, self._request.alpha)
        return Interval(*self._both_ends(reach, math.inf, math.inf))

    def _both_ends(self, reach: float, *bounds: float) -> tuple[float, float, float, float, bool]:
        low, high = (
            self._largest(sign, reach, each) for sign, each in zip((-1, 1), bounds, strict=True)
        )
        null, is_proved = self._null, low.is_proved and high.is_proved
        return null - low.value, null + high.value, null - low.bound, null + high.bound, is_proved

    def _largest(self, sign: int, reach: float, bound: float) -> _End:
        budget, is_proved = self._request.budget(_PATIENCES), False
        with suppress(TimeoutError):
            found = self._bench.largest_mean(
                sign, reach, budget, _SHARE_OF_PATIENCE * budget.patience
            )
            if found.pairs is not None:
                self._offer(found.pairs)
                self._known.append(differences_of(self._bench.graph, found.pairs))
            bound, is_proved = min(bound, found.bound), found.is_proved
        value = max(mean_plus(sign * differences, reach) for differences in self._known)
        return _End(value, max(value, bound), is_proved)
