"""The distributions that turn a Z into a p-value. Each statistic rises with Z."""

import math
from statistics import NormalDist
from typing import Literal

from robustz.core.statistic import p_value

Reference = Literal["normal", "t", "mcnemar"]
DESCRIPTIONS = {
    "normal": "the normal distribution of Z",
    "t": "the paired t-test",
    "mcnemar": "McNemar's test, without a continuity correction",
}


def upper_tail(z: float, n: int, reference: Reference) -> float:
    """The one-sided p-value of a matching of n pairs."""
    if reference == "t":
        from scipy.special import stdtr

        return float(stdtr(n - 1, -z * math.sqrt((n - 1) / n)))
    if reference == "mcnemar":
        # (B − C)/√(B + C), for B pairs that differ one way and C the other.
        share = math.copysign(1.0, z) if math.isinf(z) else z / math.hypot(math.sqrt(n), z)
        return p_value(math.sqrt(n) * share)
    return p_value(z)


def critical_z(tail: float, n: int, reference: Reference) -> float:
    """The Z whose `upper_tail` is ``tail``; infinite if n pairs cannot reach it."""
    if reference == "t":
        return t_quantile(tail, n) * math.sqrt(n / (n - 1))
    normal = -NormalDist().inv_cdf(tail)
    if reference == "normal":
        return normal
    return (
        normal / math.sqrt(1 - normal**2 / n) if normal**2 < n else math.copysign(math.inf, normal)
    )


def t_quantile(tail: float, n: int) -> float:
    """The paired t that is passed with the probability ``tail``."""
    from scipy.special import stdtrit

    return -float(stdtrit(n - 1, tail))
