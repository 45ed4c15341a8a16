"""The worst case at one number of pairs: what the two extremes of Z say about the test.

Every matching's Z lies between the extremes, so they give the range of p, and with it whether
every matching, some or none reject. A reference distribution turns a Z into a p.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, Literal

from robustz.core.statistic import exceeds, is_robust, p_value

Reference = Literal["normal", "t", "mcnemar"]
Alternative = Literal["greater", "less", "two-sided"]
Rejects = Literal["every", "some", "none"]


def p_of(z: float, n: float, alternative: Alternative, reference: Reference) -> float:
    """Return the p-value of a matching of n pairs, on the test's side."""
    if alternative == "two-sided":
        return 2 * upper_tail(abs(z), n, reference)
    return upper_tail(-z if alternative == "less" else z, n, reference)


def upper_tail(z: float, n: float, reference: Reference) -> float:
    """Return the one-sided p-value of a matching of n pairs."""
    if reference == "t":
        from scipy.special import stdtr

        # Z has the population SD of the differences, and t their sample SD.
        return float(stdtr(n - 1, -z * math.sqrt((n - 1) / n)))
    if reference == "mcnemar":
        # (B − C)/√(B + C), for B pairs that differ one way and C the other.
        share = math.copysign(1.0, z) if math.isinf(z) else z / math.hypot(math.sqrt(n), z)
        return p_value(math.sqrt(n) * share)
    return p_value(z)


def critical_z(tail: float, n: int, reference: Reference) -> float:
    """Return the Z whose `upper_tail` is ``tail``; infinite if n pairs cannot reach it."""
    if reference == "t":
        return t_quantile(tail, n) * math.sqrt(n / (n - 1))
    normal = -NormalDist().inv_cdf(tail)
    if reference == "normal":
        return normal
    if normal**2 < n:  # McNemar's statistic is at most √n
        return normal / math.sqrt(1 - normal**2 / n)
    return math.copysign(math.inf, normal)


def t_quantile(tail: float, n: float) -> float:
    """Return the paired t that n pairs pass with the probability ``tail``."""
    from scipy.special import stdtrit

    return -float(stdtrit(n - 1, tail))


def fewest_differing_pairs(alpha: float, alternative: Alternative) -> int:
    """Return how many pairs must differ before an exact test can reject.

    Under the null hypothesis, k pairs all differ in one given direction with the probability 2⁻ᵏ.
    """
    sides = 2 if alternative == "two-sided" else 1
    return math.ceil(math.log2(sides) - math.log2(alpha))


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
    """Whether the range of p is within α. None if the matchings and the bounds leave it open."""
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
    """Return the verdict that follows if these are the true extremes of Z."""
    p_values = [p_of(z, n, alternative, reference) for z in (z_min, z_max)]
    straddles_zero = alternative == "two-sided" and z_min < 0 < z_max
    if straddles_zero:
        p_values.append(1.0)
    p_min, p_max = min(p_values), max(p_values)
    return Verdict(
        n=n,
        z_min=z_min,
        z_max=z_max,
        p_min=p_min,
        p_max=p_max,
        p_max_is_bound=straddles_zero,
        robust=is_robust(p_min, p_max, alpha),
        rejects="every" if p_max <= alpha else "some" if p_min <= alpha else "none",
        proved=True,
        z_min_bound=z_min,
        z_max_bound=z_max,
        # Judged by Z, since far in the tail two different p are both 0 or both 1 as doubles.
        absolutely_robust=not exceeds(z_max, z_min),
    )


def unproved(found: Verdict, widest: Verdict) -> Verdict:
    """Return what holds for every range between that of the matchings found and the bounds'."""
    answers = "robust", "rejects", "absolutely_robust"
    unsettled: dict[str, Any] = {
        name: None for name in answers if getattr(found, name) != getattr(widest, name)
    }
    return replace(
        found, **unsettled, proved=False, z_min_bound=widest.z_min, z_max_bound=widest.z_max
    )


def holds_from(
    verdicts: Sequence[Verdict], condition: Callable[[Verdict], bool | None]
) -> int | None:
    """Return the least n from which the condition holds at every n given, up to the last."""
    last_failure = max((v.n for v in verdicts if not condition(v)), default=-math.inf)
    return min((v.n for v in verdicts if v.n > last_failure), default=None)
