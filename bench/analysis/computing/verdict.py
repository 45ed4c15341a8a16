"""From Z to p, by a reference distribution; and what a pair of extremes says about the test."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Literal

from robustz.core.statistic import exceeds, is_robust, p_value

Reference = Literal["normal", "t", "mcnemar"]
DESCRIPTIONS = {
    "normal": "the normal distribution of Z",
    "t": "the paired t-test",
    "mcnemar": "McNemar's test, without a continuity correction",
}
Alternative = Literal["greater", "less", "two-sided"]
Rejects = Literal["every", "some", "none"]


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


def fewest_differing_pairs(alpha: float, alternative: Alternative) -> int:
    """Return how many pairs must differ before an exact test can reject.

    Under the null hypothesis, k pairs all differ in one given direction with the probability 2⁻ᵏ.
    """
    sides = 2 if alternative == "two-sided" else 1
    return math.ceil(math.log2(sides) - math.log2(alpha))


def t_quantile(tail: float, n: int) -> float:
    """The paired t that is passed with the probability ``tail``."""
    from scipy.special import stdtrit

    return -float(stdtrit(n - 1, tail))


@dataclass(frozen=True)
class Verdict:
    """The test over all matchings of n pairs."""

    n: int
    z_min: float
    z_max: float
    p_min: float
    p_max: float
    p_max_is_bound: bool
    """Two-sided, with extremes of both signs: the Z nearest 0 is unknown, so p_max is 1."""
    robust: bool | None
    """None if the range is not proved, and neither its matchings nor its bounds decide it."""
    rejects: Rejects | None
    """Which matchings reject, or None likewise. If p_max is a bound, "some" is at least one."""
    proved: bool
    """False if the search was cut short: the true range may then reach as far as the bounds."""
    z_min_bound: float
    z_max_bound: float
    absolutely_robust: bool | None
    """Whether every matching has the same p. None as for ``robust``."""


def judge(
    n: int,
    z_min: float,
    z_max: float,
    alpha: float,
    alternative: Alternative = "greater",
    reference: Reference = "normal",
) -> Verdict:
    """From the true extremes."""
    straddles = alternative == "two-sided" and z_min < 0 < z_max
    sign = -1 if alternative == "less" else 1
    if alternative == "two-sided":
        p_values = [2 * upper_tail(abs(z), n, reference) for z in (z_min, z_max)] + (
            [1.0] if straddles else []
        )
    else:
        p_values = [upper_tail(sign * z, n, reference) for z in (z_min, z_max)]
    p_min, p_max = min(p_values), max(p_values)
    rejects: Rejects = "every" if p_max <= alpha else "some" if p_min <= alpha else "none"
    robust = is_robust(p_min, p_max, alpha)
    # Judged by Z, since far in the tail two different p are both 0 or both 1 as doubles.
    is_absolute = not exceeds(z_max, z_min)
    return Verdict(
        n, z_min, z_max, p_min, p_max, straddles, robust, rejects, True, z_min, z_max, is_absolute
    )


def unproved(found: Verdict, widest: Verdict) -> Verdict:
    """What holds for every range between that of the matchings found and that of the bounds."""
    return replace(
        found,
        robust=found.robust if found.robust == widest.robust else None,
        rejects=found.rejects if found.rejects == widest.rejects else None,
        absolutely_robust=None
        if found.absolutely_robust != widest.absolutely_robust
        else found.absolutely_robust,
        proved=False,
        z_min_bound=widest.z_min,
        z_max_bound=widest.z_max,
    )


def holds_from(
    verdicts: Sequence[Verdict], condition: Callable[[Verdict], bool | None]
) -> int | None:
    """The least n from which the condition holds at every n given, up to the last."""
    last_failure = max((v.n for v in verdicts if not condition(v)), default=-math.inf)
    return min((v.n for v in verdicts if v.n > last_failure), default=None)
