"""The ordinary test on one matching, with its interval and its sensitivity to hidden bias.

This is what an analyst reports who has a single matching: their own, or the closest. The robust
test is set beside it. The sensitivity is Rosenbaum's Γ (Biometrics 63, 2007).
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from robustz.analysis.computing.request import Request
from robustz.analysis.computing.verdict import Alternative, fewest_differing_pairs, t_quantile
from robustz.core.statistic import deviation_of, mean_of, unit_scaled, z_statistic
from robustz.datasets.sample import Sample
from robustz.effects.estimators import Estimate
from robustz.effects.sets import MatchedSets
from robustz.helpers.arrays import Floats, Ints


@dataclass(frozen=True)
class Closest:
    """The ordinary test on one matching, as in `RobustTest.closest`.

    Attributes:
        n: The number of pairs, or of sets.
        estimate: Its estimate of the effect, which by default is its mean difference.
        standard_error: That estimate's, or for a ratio that of its logarithm. It is infinite if
            the matching cannot tell the effect, as when a group has no event.
        mean_distance: Between the units of a pair. None in a study without a distance.
        mean_difference: The mean of treated outcome − control outcome, whatever the effect. Of a
            censored time, it is the difference in the restricted mean.
        ci_low: The lower end of the estimate's two-sided t interval, at the level 1 − α.
        ci_high: The upper end.
        z: The matching's Z. For any but the paired difference, it is the estimate over its error.
        p: Its p-value, on the test's side.
        rejects: Whether p is at most α.
        unmet_limit: A limit that it misses, in words; empty if there is none.
        gamma: Rosenbaum's Γ, the hidden bias at which it would stop rejecting; 1 if it does not.
            None for any but the paired difference.
        odds_ratio: For an outcome of 0 and 1, the pairs in which only the treated unit has a 1,
            over those in which only the control has. None for others, or if no pair differs.
        differing_pairs: How many of its pairs differ in outcome, or by anything but the null.
            For a hazard ratio, how many have an event.
        tied_pairs: How many of its pairs can change at no cost in distance, at most.

    Example:
        With ``test`` as in the example of `robust_test`:

        >>> round(test.closest.mean_difference, 1), test.closest.rejects
        (3.5, True)
    """

    n: int
    estimate: float
    standard_error: float
    mean_distance: float | None
    mean_difference: float
    ci_low: float
    ci_high: float
    z: float
    p: float
    rejects: bool
    unmet_limit: str
    gamma: float | None
    odds_ratio: float | None
    differing_pairs: int
    tied_pairs: int = 0


@dataclass(frozen=True)
class Yours(Closest):
    """The test on your own matching, as in `RobustTest.yours`. It has all that `Closest` has.

    Attributes:
        slack: How far its total distance is above the least, as a share of that.

    Example:
        With ``people`` as in the example of `robust_test`:

        >>> mine = [(0, 7), (1, 8), (2, 9), (3, 11), (4, 13), (5, 14)]
        >>> own = robustz.robust_test(people, "trained", "wage", covariates=["age"], matching=mine)
        >>> round(own.yours.mean_difference, 1), round(own.yours.slack, 2)
        (3.0, 0.12)
    """

    slack: float | None = None


class Inference(NamedTuple):
    """An estimate as it is reported, with its confidence interval and its p-value."""

    estimate: float
    ci_low: float
    ci_high: float
    p: float


class Finding(NamedTuple):
    """What is kept of the test on each of many matchings. The names are those of `Closest`."""

    estimate: Estimate
    z: float
    p: float
    gamma: float | None
    mean_difference: float
    n: int
    differing_pairs: int


def finding_of(sets: MatchedSets, sample: Sample, request: Request) -> Finding:
    """Estimate the study's effect on a matching, and test it."""
    effect, differences = sample.effect, sets.differences
    estimate, n = effect.estimator(sets), len(differences)
    gamma = None
    if sample.is_plain:
        z = z_statistic(differences, np.ones(n, np.int64))
        p = request.p_of(z, n)
        rejects = p <= request.alpha
        gamma = gamma_of(differences, request.alpha, request.alternative) if rejects else 1.0
    else:
        z, p = _wald_test(estimate, n, sample, request)
    telling = differences
    if effect.is_ratio and effect.survival:
        members = sets.members
        assert members.sets is not None
        telling = np.bincount(members.sets, effect.survival.events[members.numbers]).astype(float)
    mean = sample.design.null + sets.mean_difference
    return Finding(estimate, z, p, gamma, mean, n, int(np.count_nonzero(telling)))


def paired_test(sample: Sample, pairs: Ints, request: Request) -> Closest:
    """Return the test on any matching of (treated, control) units, be it the closest or not."""
    closeness, sets = sample.closeness, sample.sets(pairs)
    found = finding_of(sets, sample, request)
    shown = infer(found.estimate, found.n, sample, request)._replace(p=found.p)
    distances = closeness.distance.of(*pairs.T) if closeness else None
    has_odds = sample.effect.is_binary and sample.structure.is_paired
    return Closest(
        **found._asdict() | shown._asdict(),
        standard_error=found.estimate.standard_error,
        mean_distance=None if distances is None else math.fsum(distances) / len(pairs),
        rejects=found.p <= request.alpha,
        unmet_limit=sample.unmet_limit(pairs),
        odds_ratio=_odds_ratio(sample.design.null + sets.differences) if has_odds else None,
    )


def infer(estimate: Estimate, n: float, sample: Sample, request: Request) -> Inference:
    """Return the interval and the p that a matching of n sets has with this estimate."""
    value, error = estimate
    reach = t_quantile(request.alpha / 2, n) * error
    ends = (value - reach, value + reach) if error < math.inf else (-math.inf, math.inf)
    shown, low, high = map(sample.effect.shown, (value, *ends))
    return Inference(shown, low, high, _wald_test(estimate, n, sample, request)[1])


def _wald_test(
    estimate: Estimate, n: float, sample: Sample, request: Request
) -> tuple[float, float]:
    """Return how many standard errors an estimate lies above the null, and its p."""
    shift, error = estimate.value - sample.design.null, estimate.standard_error
    if error == math.inf:
        return 0.0, 1.0
    wald = shift / error if error else math.copysign(math.inf, shift) if shift else 0.0
    # The paper's Z is a little larger than the paired t, which the t reference allows for.
    is_like_z = sample.is_plain or request.reference == "t"
    return wald, request.p_of(wald * math.sqrt(n / (n - 1)) if is_like_z else wald, n)


def reach_of_interval(n: int, alpha: float) -> float:
    """Return half the width of the paired t interval, in population SDs of the differences."""
    return t_quantile(alpha / 2, n) / math.sqrt(n - 1)


def mean_plus(differences: Floats, deviations: float) -> float:
    """Return the mean of the differences, plus so many of their population SDs."""
    return mean_of(differences) + deviations * deviation_of(differences)


def gamma_of(differences: Floats, alpha: float, alternative: Alternative) -> float:
    """Return the hidden bias Γ at which the bound on p reaches α; 1 if no bias is needed.

    Γ bounds the ratio of the odds of treatment within a pair. The bound on the one-sided p is that
    for the permutational t, an M-statistic with ψ(d) = d. With κ = (Γ − 1)/(Γ + 1), its deviate
    (Σd − κΣ|d|) / √((1 − κ²)Σd²) falls as Γ grows. Setting that to the critical value gives a
    quadratic in κ.
    """
    scaled = unit_scaled(differences)
    total = float(scaled.sum())
    total = {"greater": total, "less": -total, "two-sided": abs(total)}[alternative]
    absolute_total = float(np.abs(scaled).sum())
    squares = float(scaled @ scaled)
    critical = -NormalDist().inv_cdf(alpha / 2 if alternative == "two-sided" else alpha)
    has_too_few = np.count_nonzero(scaled) < fewest_differing_pairs(alpha, alternative)
    if has_too_few or total <= critical * math.sqrt(squares):
        return 1.0
    leading = absolute_total**2 + critical**2 * squares
    root = math.sqrt(squares * max(leading - total**2, 0.0))
    kappa = (total * absolute_total - critical * root) / leading
    # If all pairs differ one way, the deviate never falls below 0.
    is_reached = critical > 0 or total < absolute_total
    return (1 + kappa) / (1 - kappa) if is_reached and kappa < 1 else math.inf


def _odds_ratio(differences: Floats) -> float | None:
    """Return the conditional estimate: the ratio of the two kinds of discordant pair."""
    only_treated = int((differences > 0.5).sum())
    only_control = int((differences < -0.5).sum())
    if only_control:
        return only_treated / only_control
    return math.inf if only_treated else None
