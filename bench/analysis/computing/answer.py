"""The one answer to report: the average over many matchings, with an interval that allows for that.

The method is multiple outputation (Hoffman, Sen and Weinberg, Biometrika 88, 2001; Follmann,
Proschan and Leifer, Biometrics 59, 2003). One matching's variance has two parts: that of the
sample, and that of the luck in the matching. Averaging removes the second, and the spread of the
estimates measures it. So that spread is subtracted, where multiple imputation would add it.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from robustz.analysis.computing.chance import ByChance, Chance, PairedTests
from robustz.analysis.computing.estimators import Estimate, deviation_of, mean_of
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.verdict import t_quantile
from robustz.core.statistic import unit_exponent
from robustz.datasets.sample import Sample

# A difference of two estimated variances can come out too small, or negative.
_LEAST_SHARE_OF_VARIANCE = 0.25


class ReferenceSet(NamedTuple):
    """The matchings that stand for chance."""

    name: Literal["draws", "reruns"]
    made: ByChance[Chance]
    stands_in: bool = False
    """Whether these are reruns in the place of draws that are lacking, or have not mixed."""

    @property
    def tests(self) -> PairedTests:
        """The test on each."""
        return self.made.tests


@dataclass(frozen=True)
class Answer:
    """The estimate to report, as in `RobustTest.answer`. It is the average over many matchings.

    Attributes:
        effect: What is estimated: ``"difference"``, the treated outcome less the control outcome.
        estimate: The mean of the matchings' estimates.
        standard_error: Its standard error, which is no larger than a typical matching's.
        ci_low: The lower end of its two-sided confidence interval, at the level 1 − α.
        ci_high: The upper end.
        p: Its p-value, on the test's side.
        over: Which matchings were averaged: the ``"reruns"`` or the ``"draws"``.
        count: How many of them.
        matching_share: The share of one matching's variance that is owed to luck in the matching.

    Example:
        With ``test`` as in the example of `robust_test`:

        >>> test.answer.over, test.answer.count
        ('reruns', 500)
    """

    effect: Literal["difference"]
    estimate: float
    standard_error: float
    ci_low: float
    ci_high: float
    p: float
    over: Literal["draws", "reruns"]
    count: int
    matching_share: float


class Inference(NamedTuple):
    """An estimate, with its confidence interval and its p-value."""

    estimate: float
    ci_low: float
    ci_high: float
    p: float


def pool(reference: ReferenceSet, null: float, request: Request) -> Answer:
    """Average the matchings' estimates, and test the average against the ``null`` effect."""
    estimates, errors = reference.tests.estimate, reference.tests.standard_error
    count = len(estimates)
    offsets = estimates - estimates[0]  # so that equal estimates have exactly that mean
    exponent = unit_exponent(np.append(offsets, errors))  # scaled by this, no square overflows
    within = float(np.mean(np.ldexp(errors, -exponent) ** 2))
    between = float(np.ldexp(offsets, -exponent).var(ddof=1)) if count > 1 else 0.0
    removed = (1 - 1 / reference.made.effective_count) * between
    variance = max(within - removed, _LEAST_SHARE_OF_VARIANCE * within)
    average = Estimate(
        float(estimates[0]) + mean_of(offsets), math.ldexp(math.sqrt(variance), exponent)
    )
    return Answer(
        effect="difference",
        standard_error=average.standard_error,
        **_infer(average, float(reference.tests.n.mean()), null, request)._asdict(),
        over=reference.name,
        count=count,
        matching_share=between / within if within else float(between > 0),
    )


def is_borderline(answer: Answer, reference: ReferenceSet, null: float, request: Request) -> bool:
    """Return whether the answer's finding could change within twice its Monte Carlo error."""
    estimates, n = reference.tests.estimate, float(reference.tests.n.mean())
    reach = 2 * deviation_of(estimates) / math.sqrt(reference.made.effective_count)
    ends = (Estimate(answer.estimate + shift, answer.standard_error) for shift in (-reach, reach))
    return len({_infer(end, n, null, request).p <= request.alpha for end in ends}) > 1


def crude_difference(sample: Sample, request: Request) -> Inference:
    """Return the difference of the two groups' means, with an error that allows unequal SDs."""
    treated, control = map(np.sort, (sample.outcomes.treated, sample.outcomes.control))
    errors = (deviation_of(group) / math.sqrt(len(group) - 1) for group in (treated, control))
    null = sample.design.null
    difference = Estimate(null + mean_of(treated) - mean_of(control), math.hypot(*errors))
    return _infer(difference, min(len(treated), len(control)), null, request)


def _infer(estimate: Estimate, n: float, null: float, request: Request) -> Inference:
    """Return the interval and the p that one matching of n sets would have with this estimate."""
    value, error = estimate
    shift = value - null
    if error:
        z = shift / error * math.sqrt(n / (n - 1))
    else:
        z = math.copysign(math.inf, shift) if shift else 0.0
    reach = t_quantile(request.alpha / 2, n) * error
    return Inference(value, value - reach, value + reach, request.p_of(z, n))
