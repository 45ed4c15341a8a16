"""The ordinary paired test on one matching, the closest or the analyst's own."""

import math
from dataclasses import dataclass

import numpy as np

from robustz.analysis.computing.hidden_bias import gamma_of
from robustz.analysis.computing.mean_range import mean_difference
from robustz.analysis.computing.reference import t_quantile
from robustz.analysis.computing.request import Request
from robustz.core.classes import ClassCounts
from robustz.core.instance import Instance
from robustz.core.limits import breach
from robustz.core.measures import Measure
from robustz.core.statistic import unit_exponent, z_statistic
from robustz.helpers.arrays import Ints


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
    tied_pairs: int = 0
    """How many of its pairs some other matching that is just as close does without, at most."""


@dataclass(frozen=True)
class Yours(Closest):
    slack: float | None = None
    """How far its total distance is above the least, as a share of that."""


def assess_closest(
    instance: Instance, pairs: Ints, distance: Measure | None, request: Request
) -> Closest:
    graph, n = instance.classes, len(pairs)
    located, ones = graph.locate(pairs), np.ones(n, np.int64)
    differences = np.sort(graph.differences_at(located))  # or row order would move a last digit
    z, mean = z_statistic(differences, ones), mean_difference(graph, pairs)
    exponent = unit_exponent(differences)
    error = math.ldexp(np.ldexp(differences, -exponent).std(ddof=1) / math.sqrt(n), exponent)
    reach, verdict = t_quantile(request.alpha / 2, n) * error, request.judge(n, z, z)
    return Closest(
        n,
        math.fsum(distance.of(*pairs.T)) / n if distance else None,
        mean,
        mean - reach,
        mean + reach,
        z,
        verdict.p_min,
        verdict.rejects == "every",
        breach(instance.limits, graph, ClassCounts(located, ones)),
        gamma_of(differences, request.alpha, request.alternative),
    )
