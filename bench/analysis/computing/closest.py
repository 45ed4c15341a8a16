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
    n: int
    mean_distance: float | None
    """None for an own matching in a study without a distance."""
    mean_difference: float
    ci_low: float
    """The paired t interval for the mean difference, at the level 1 − α."""
    ci_high: float
    z: float
    p: float
    rejects: bool
    unmet_limit: str
    """A limit that it misses, in words; empty if there is none."""
    gamma: float
    """The hidden bias at which it would stop rejecting; see `gamma_of`."""
    odds_ratio: float | None
    """The matched odds ratio. None unless the outcome is 0 or 1, and some pair differs in it."""
    tied_pairs: int = 0
    """How many of its pairs some other matching that is just as close does without, at most."""


@dataclass(frozen=True)
class Yours(Closest):
    slack: float | None = None
    """How far its total distance is above the least, as a share of that."""


def assess(sample: Sample, pairs: Ints, request: Request) -> Closest:
    instance, closeness, null = sample.instance, sample.closeness, sample.design.null
    graph, n, ones = instance.classes, len(pairs), np.ones(len(pairs), np.int64)
    differences, reach = differences_of(graph, pairs), reach_of_interval(n, request.alpha)
    verdict = request.judge(n, z := z_statistic(differences, ones), z)
    return Closest(
        n=n,
        mean_distance=math.fsum(closeness.distance.of(*pairs.T)) / n if closeness else None,
        mean_difference=null + mean_plus(differences, 0.0),
        ci_low=null + mean_plus(differences, -reach),
        ci_high=null + mean_plus(differences, reach),
        z=z,
        p=verdict.p_min,
        rejects=verdict.rejects == "every",
        unmet_limit=breach_by(instance.limits, pairs[:, 0], pairs[:, 1], ones),
        gamma=gamma_of(differences, request.alpha, request.alternative),
        odds_ratio=_odds_ratio(null + differences) if sample.is_binary else None,
    )


def _odds_ratio(differences: Floats) -> float | None:
    """The conditional estimate: the ratio of the two kinds of discordant pair."""
    more, fewer = int((differences > 0.5).sum()), int((differences < -0.5).sum())
    return more / fewer if fewer else math.inf if more else None
