"""The worst case in the outcome's own units: the range of the mean difference, and of its interval.

Their ends belong to other matchings than the extremes of Z, so each takes a search of its own.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from robustz.analysis.computing.digits import Digits
from robustz.analysis.computing.searches import side_by_side
from robustz.analysis.computing.single_matching import mean_plus
from robustz.core.classes import NO_CLASS
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Ints
from robustz.solvers.budget import Budget
from robustz.solvers.workbench import Found, Workbench

# These searches matter less than those for Z. So they end sooner, and accept a small gap sooner.
# Both are in multiples of the budget's patience.
_PATIENCES = 2
_SHARE_OF_PATIENCE = 0.2
# A risk below this is the rounding of a difference.
_NO_RISK = 1e-12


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


class Span(NamedTuple):
    """What is known of a range, with the fields of a `MeanRange` or an `Interval` in order."""

    low: float = math.inf
    high: float = -math.inf
    low_bound: float = -math.inf
    high_bound: float = math.inf
    proved: bool = False

    @property
    def has_bounds(self) -> bool:
        """Whether both bounds are finite."""
        return math.isfinite(self.low_bound) and math.isfinite(self.high_bound)

    def within(self, low_bound: float, high_bound: float) -> "Span":
        """Return the same range with these bounds, where they are the tighter."""
        return self._replace(
            low_bound=min(self.low, max(self.low_bound, low_bound)),
            high_bound=max(self.high, min(self.high_bound, high_bound)),
        )


class RangeScale(NamedTuple):
    """How the range of the mean difference is shown: as it is, or as that of the risk ratio."""

    digits: Digits
    is_of_the_estimate: bool
    """If not, the estimate is another quantity, whose range is not known."""
    convert: Callable[[float], float] = float
    """An increasing function of the mean difference."""

    def agree(self, found: float, bound: float) -> bool:
        """Return whether a search need not go on, as in `Digits.agree`."""
        return self.digits.agree(self.convert(found), self.convert(bound))

    def of(self, span: Span) -> Span:
        """Return a range of the mean difference on this scale."""
        low, high, low_bound, high_bound = map(self.convert, span[:4])
        return Span(low, high, low_bound, high_bound, span.proved)


def as_risk_ratio(sample: Sample, n: int) -> Callable[[float], float] | None:
    """Return the risk ratio of n sets as a function of their risk difference, if it is one.

    That needs the same treated units in every matching, and so a known risk among them.
    """
    if sample.effect.kind != "risk-ratio" or n != sample.with_a_partner:
        return None
    is_matched = sample.instance.classes.treated.class_of != NO_CLASS
    known = abs(float(sample.outcomes.treated[is_matched].mean()))
    is_for_controls = sample.design.is_for_controls

    def ratio(difference: float) -> float:
        other = known + difference if is_for_controls else known - difference
        other = min(other, 1.0) if other > _NO_RISK else 0.0
        if is_for_controls:
            return other / known
        return known / other if other else math.inf

    return ratio if known else None


@dataclass(frozen=True)
class RangeSearch:
    """The searches for the two ends of the mean difference, or ``reach`` SDs beyond it."""

    bench: Workbench
    sample: Sample
    reach: float = 0.0

    @property
    def null(self) -> float:
        """What has been taken from every difference."""
        return self.sample.design.null

    def run(self, budget: Budget, scale: RangeScale | None = None) -> tuple[Span, list[Ints]]:
        """Return the range, to the digits of any ``scale``, and its ends' matchings."""
        tasks = [partial(self._end, sign, scale) for sign in (-1, 1)]
        low, high = side_by_side(tasks, self.bench.graph, budget)
        matchings = [end.pairs for end in (low, high) if end.pairs is not None]
        span = self.widened(Span(proved=low.is_proved and high.is_proved), matchings)
        return span.within(self.null - low.bound, self.null + high.bound), matchings

    def widened(self, span: Span, matchings: Iterable[Ints]) -> Span:
        """Return a range that also holds these matchings, which may beat a search cut short."""
        low, high = span.low, span.high
        for pairs in matchings:
            differences = self.sample.sets(pairs).differences
            low = min(low, self.null + mean_plus(differences, -self.reach))
            high = max(high, self.null + mean_plus(differences, self.reach))
        return span._replace(low=low, high=high).within(span.low_bound, span.high_bound)

    def _end(self, sign: int, scale: RangeScale | None, budget: Budget) -> Found:
        """Maximise the mean of sign · difference, plus the reach."""

        def is_enough(value: float, bound: float) -> bool:
            return bool(scale and scale.agree(self.null + sign * value, self.null + sign * bound))

        budget = budget.at_most(_PATIENCES * budget.patience)
        with suppress(TimeoutError):
            budget.check()
            patience = _SHARE_OF_PATIENCE * budget.patience
            return self.bench.largest_mean(sign, self.reach, budget, patience, is_enough)
        return Found(None, -math.inf, math.inf, is_proved=False)
