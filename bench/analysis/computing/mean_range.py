"""The range of the mean difference, and the robust interval, in the outcome's own units.

Their ends belong to other matchings than the extremes of Z.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from robustz.analysis.computing.request import Request
from robustz.analysis.computing.searches import Extremes
from robustz.analysis.computing.verdict import t_quantile
from robustz.core.classes import ClassGraph
from robustz.core.statistic import unit_exponent
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.threads import Threads
from robustz.solvers.workbench import Found, Workbench

Offer = Callable[[Ints], object]
"""Is handed each matching that turns up, since its Z may widen a range that is not proved."""

_SHARE_OF_PATIENCE, _PATIENCES = 0.2, 2


@dataclass(frozen=True)
class MeanRange:
    """The range of the mean difference over all matchings, as in `RobustTest.mean_difference`.

    Its ends belong to other matchings than the extremes of Z.

    Attributes:
        min: The least that a matching was found to have.
        max: The greatest.
        min_bound: No matching lies below it.
        max_bound: No matching lies above it.
        proved: Whether the bounds meet the ends, to a millionth of the mean or its standard error.

    Example:
        With ``test`` as in the example of `robust_test`:

        >>> round(test.mean_difference.min, 1), round(test.mean_difference.max, 1)
        (1.2, 3.5)
    """

    min: float
    max: float
    min_bound: float
    max_bound: float
    proved: bool


@dataclass(frozen=True)
class Interval:
    """The robust confidence interval, as in `RobustTest.interval`.

    It spans the two-sided paired t intervals of all the matchings, at the level 1 − α. So every
    matching's t-test rejects an effect outside it.

    Attributes:
        low: The lowest end that a matching's interval was found to have.
        high: The highest.
        low_bound: No matching's interval reaches below it.
        high_bound: No matching's interval reaches above it.
        proved: Whether the bounds meet the ends.

    Example:
        With ``test`` as in the example of `robust_test`:

        >>> round(test.interval.low, 1), round(test.interval.high, 1)
        (-2.8, 5.9)
    """

    low: float
    high: float
    low_bound: float
    high_bound: float
    proved: bool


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
    def __init__(self, bench: Workbench, null: float, request: Request, threads: Threads) -> None:
        """Its four searches start on the ``threads``."""
        self._bench, self._null, self._request = bench, null, request
        self._reach = reach_of_interval(bench.n, request.alpha)
        self._searches = {
            (sign, reach): threads.start(partial(self._largest, sign, reach))
            for reach in (0.0, self._reach)
            for sign in (-1, 1)
        }

    def ranges(
        self, known: Sequence[Ints], extremes: Extremes, offer: Offer
    ) -> tuple[MeanRange, Interval]:
        """The ``known`` matchings meet the limits."""
        found = [each for search in self._searches.values() if (each := search().pairs) is not None]
        for pairs in found:
            offer(pairs)
        every = [differences_of(self._bench.graph, pairs) for pairs in (*known, *found)]
        # The mean has the sign of Z.
        bounds = (0.0 if extremes.ends[sign].bound <= 0 else math.inf for sign in (-1, 1))
        return (
            MeanRange(*self._both_ends(every, 0.0, *bounds)),
            Interval(*self._both_ends(every, self._reach, math.inf, math.inf)),
        )

    def _both_ends(
        self, matchings: list[Floats], reach: float, *known_bounds: float
    ) -> tuple[float, float, float, float, bool]:
        values, bounds, is_proved = [], [], True
        for sign, bound in zip((-1, 1), known_bounds, strict=True):
            found = self._searches[sign, reach]()
            value = max(mean_plus(sign * differences, reach) for differences in matchings)
            values.append(self._null + sign * value)
            bounds.append(self._null + sign * max(value, min(bound, found.bound)))
            is_proved &= found.is_proved
        return values[0], values[1], bounds[0], bounds[1], is_proved

    def _largest(self, sign: int, reach: float) -> Found:
        budget = self._request.budget(_PATIENCES)
        with suppress(TimeoutError):
            return self._bench.largest_mean(
                sign, reach, budget, _SHARE_OF_PATIENCE * budget.patience
            )
        return Found(None, -math.inf, math.inf, is_proved=False)
