"""The ordinary paired test on one matching, the closest or the analyst's own."""

import math
from dataclasses import dataclass

import numpy as np

from robustz.analysis.computing.hidden_bias import gamma_of
from robustz.analysis.computing.mean_range import differences_of, mean_plus, reach_of_interval
from robustz.analysis.computing.request import Request
from robustz.core.limits import breach_by
from robustz.core.statistic import z_statistic
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Floats, Ints


@dataclass(frozen=True)
class Closest:
    """The ordinary paired test on one matching, as in `RobustTest.closest`.

    Attributes:
        n: The number of pairs.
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


def assess(sample: Sample, pairs: Ints, request: Request) -> Closest:
    instance, closeness, null = sample.instance, sample.closeness, sample.design.null
    graph, n, ones = instance.classes, len(pairs), np.ones(len(pairs), np.int64)
    differences, reach = differences_of(graph, pairs), reach_of_interval(n, request.alpha)
    verdict = request.judge(n, z := z_statistic(differences, ones), z)
    rejects = verdict.rejects == "every"
    return Closest(
        n=n,
        mean_distance=math.fsum(closeness.distance.of(*pairs.T)) / n if closeness else None,
        mean_difference=null + mean_plus(differences, 0.0),
        ci_low=null + mean_plus(differences, -reach),
        ci_high=null + mean_plus(differences, reach),
        z=z,
        p=verdict.p_min,
        rejects=rejects,
        unmet_limit=breach_by(instance.limits, pairs[:, 0], pairs[:, 1], ones),
        gamma=gamma_of(differences, request.alpha, request.alternative) if rejects else 1.0,
        odds_ratio=_odds_ratio(null + differences) if sample.is_binary else None,
        differing_pairs=int(np.count_nonzero(differences)),
    )


def _odds_ratio(differences: Floats) -> float | None:
    """The conditional estimate: the ratio of the two kinds of discordant pair."""
    more, fewer = int((differences > 0.5).sum()), int((differences < -0.5).sum())
    return more / fewer if fewer else math.inf if more else None
