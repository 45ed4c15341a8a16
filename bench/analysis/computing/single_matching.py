"""The ordinary paired test on one matching, with its interval and its sensitivity to hidden bias.

This is what an analyst reports who has a single matching: their own, or the closest. The robust
test is set beside it. The sensitivity is Rosenbaum's Γ (Biometrics 63, 2007).
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from robustz.analysis.computing.estimators import MatchedSets, MeanDifference, deviation_of, mean_of
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.verdict import Alternative, fewest_differing_pairs, t_quantile
from robustz.core.classes import ClassGraph
from robustz.core.statistic import unit_scaled, z_statistic
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Floats, Ints


@dataclass(frozen=True)
class Closest:
    """The ordinary paired test on one matching, as in `RobustTest.closest`.

    Attributes:
        n: The number of pairs.
        estimate: Its estimate of the effect, which is its mean difference.
        standard_error: That estimate's, as in the paired t-test.
        mean_distance: Between the units of a pair. None in a study without a distance.
        mean_difference: The mean of treated outcome − control outcome.
        ci_low: The lower end of its two-sided paired t interval, at the level 1 − α.
        ci_high: The upper end.
        z: The matching's Z.
        p: Its p-value, on the test's side.
        rejects: Whether p is at most α.
        unmet_limit: A limit that it misses, in words; empty if there is none.
        gamma: Rosenbaum's Γ, the hidden bias at which it would stop rejecting; 1 if it does not.
        odds_ratio: For an outcome of 0 and 1, the pairs in which only the treated unit has a 1,
            over those in which only the control has. None for others, or if no pair differs.
        differing_pairs: How many of its pairs differ in outcome, or by anything but the null.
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
    gamma: float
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


def paired_test(sample: Sample, pairs: Ints, request: Request) -> Closest:
    """Return the test on any matching of (treated, control) units, be it the closest or not."""
    closeness, null = sample.closeness, sample.design.null
    n = len(pairs)
    differences = differences_of(sample.instance.classes, pairs)
    z = z_statistic(differences, np.ones(n, np.int64))
    verdict = request.judge(n, z, z)
    rejects = verdict.rejects == "every"
    reach = reach_of_interval(n, request.alpha)
    estimate = MeanDifference(null)(MatchedSets(pairs, sample.outcomes))
    return Closest(
        n=n,
        estimate=estimate.value,
        standard_error=estimate.standard_error,
        mean_distance=math.fsum(closeness.distance.of(*pairs.T)) / n if closeness else None,
        mean_difference=null + mean_plus(differences, 0.0),
        ci_low=null + mean_plus(differences, -reach),
        ci_high=null + mean_plus(differences, reach),
        z=z,
        p=verdict.p_min,
        rejects=rejects,
        unmet_limit=sample.unmet_limit(pairs),
        gamma=gamma_of(differences, request.alpha, request.alternative) if rejects else 1.0,
        odds_ratio=_odds_ratio(null + differences) if sample.is_binary else None,
        differing_pairs=int(np.count_nonzero(differences)),
    )


def differences_of(graph: ClassGraph, pairs: Ints) -> Floats:
    """Return each pair's difference in outcome, less the null.

    They are sorted, or row order would move a sum's last digit.
    """
    return np.sort(graph.differences_between(*graph.classes_of(pairs)))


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
