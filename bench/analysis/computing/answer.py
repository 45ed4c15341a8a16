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
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.single_matching import Inference, infer
from robustz.core.statistic import deviation_of, mean_of, unit_exponent
from robustz.datasets.effect import EffectKind
from robustz.datasets.sample import Sample
from robustz.effects.estimators import Estimate, Ratio
from robustz.effects.sets import WeightedUnits
from robustz.helpers.arrays import Floats

# A difference of two estimated variances can come out too small, or negative.
_LEAST_SHARE_OF_VARIANCE = 0.25
# Leaving out more of the matchings, for want of a finite estimate, would bias the average.
_MOST_WITHOUT_AN_ESTIMATE = 0.05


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
        effect: What is estimated: ``"difference"``, ``"risk-ratio"``, ``"hazard-ratio"``,
            ``"adjusted"``, or for an estimator of your own ``"custom"``.
        estimate: The mean of the matchings' estimates, which for a ratio is the geometric one.
        standard_error: Its standard error, or for a ratio that of its logarithm. It is no larger
            than a typical matching's.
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

    effect: EffectKind
    estimate: float
    standard_error: float
    ci_low: float
    ci_high: float
    p: float
    over: Literal["draws", "reruns"]
    count: int
    matching_share: float


def pool(reference: ReferenceSet, sample: Sample, request: Request) -> Answer | None:
    """Average the matchings' estimates, and test the average. None if too many have none."""
    tests = reference.tests
    estimates, errors = _finite_estimates(tests, sample)
    count = len(estimates)
    if 1 - count / len(tests.n) > _MOST_WITHOUT_AN_ESTIMATE:
        return None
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
        effect=sample.effect.kind,
        standard_error=average.standard_error,
        **infer(average, float(tests.n.mean()), sample, request)._asdict(),
        over=reference.name,
        count=count,
        matching_share=between / within if within else float(between > 0),
    )


def is_borderline(
    answer: Answer, reference: ReferenceSet, sample: Sample, request: Request
) -> bool:
    """Return whether the answer's finding could change within twice its Monte Carlo error."""
    estimates, _ = _finite_estimates(reference.tests, sample)
    centre, n = mean_of(estimates), float(reference.tests.n.mean())
    reach = 2 * deviation_of(estimates) / math.sqrt(reference.made.effective_count)
    ends = (Estimate(centre + shift, answer.standard_error) for shift in (-reach, reach))
    return len({infer(end, n, sample, request).p <= request.alpha for end in ends}) > 1


def _finite_estimates(tests: PairedTests, sample: Sample) -> tuple[Floats, Floats]:
    """Return the estimates that have an error, and those errors. A ratio's are of its logarithm."""
    is_finite = tests.standard_error < math.inf
    estimates = tests.estimate[is_finite]
    return np.log(estimates) if sample.effect.is_ratio else estimates, tests.standard_error[
        is_finite
    ]


def crude_comparison(sample: Sample, request: Request) -> Inference:
    """Compare the whole groups: by the study's ratio, or else by the difference of their means."""
    treated, control = map(np.sort, (sample.outcomes.treated, sample.outcomes.control))
    estimator = sample.effect.estimator
    if isinstance(estimator, Ratio):
        estimate = estimator.among(WeightedUnits.all_of(sample.outcomes))
    else:
        errors = (
            deviation_of(side) / math.sqrt(max(len(side) - 1, 1)) for side in (treated, control)
        )
        difference = sample.design.null + mean_of(treated) - mean_of(control)
        estimate = Estimate(difference, math.hypot(*errors))
    return infer(estimate, max(min(len(treated), len(control)), 2), sample, request)
