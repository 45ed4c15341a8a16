"""The closest matching, and the ordinary paired test on it: what an analyst would have reported."""

import math
from dataclasses import dataclass

import numpy as np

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
    mean_distance: float
    mean_difference: float
    ci_low: float
    """The paired t interval for the mean difference, at the level 1 − α."""
    ci_high: float
    z: float
    p: float
    rejects: bool
    unmet_limit: str
    """A limit on balance that it misses, in words; empty if there is none."""
    tied_pairs: int = 0
    """How many of its pairs some other matching that is just as close does without, at most."""


def assess_closest(instance: Instance, pairs: Ints, distance: Measure, request: Request) -> Closest:
    graph, n = instance.classes, len(pairs)
    located, ones = graph.locate(pairs), np.ones(n, np.int64)
    differences = graph.differences_at(located)
    z, mean = z_statistic(differences, ones), mean_difference(graph, pairs)
    exponent = unit_exponent(differences)
    error = math.ldexp(np.ldexp(differences, -exponent).std(ddof=1) / math.sqrt(n), exponent)
    reach, verdict = t_quantile(request.alpha / 2, n) * error, request.judge(n, z, z)
    return Closest(
        n,
        float(distance.of(*pairs.T).mean()),
        mean,
        mean - reach,
        mean + reach,
        z,
        verdict.p_min,
        verdict.rejects == "every",
        breach(instance.limits, graph, ClassCounts(located, ones)),
    )
