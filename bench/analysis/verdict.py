"""What a pair of extremes of Z says about the test."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from robustz.statistic import is_robust, p_value

Alternative = Literal["greater", "less", "two-sided"]
Rejects = Literal["every", "some", "none"]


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
    robust: bool
    rejects: Rejects
    """Which matchings reject. Where p_max is a bound, "some" means at least one."""
    proved: bool = True
    """False if a time limit struck first: the true range may then be wider."""


def judge(
    n: int,
    z_min: float,
    z_max: float,
    alpha: float,
    alternative: Alternative = "greater",
    proved: bool = True,
) -> Verdict:
    straddles = alternative == "two-sided" and z_min < 0 < z_max
    if alternative == "two-sided":
        p_values = [2 * p_value(abs(z)) for z in (z_min, z_max)] + ([1.0] if straddles else [])
    else:
        p_values = [p_value(z if alternative == "greater" else -z) for z in (z_min, z_max)]
    p_min, p_max = min(p_values), max(p_values)
    rejects: Rejects = "every" if p_max <= alpha else "some" if p_min <= alpha else "none"
    return Verdict(
        n, z_min, z_max, p_min, p_max, straddles, is_robust(p_min, p_max, alpha), rejects, proved
    )


def holds_from(verdicts: Sequence[Verdict], condition: Callable[[Verdict], bool]) -> int | None:
    """The least n from which the condition holds at every n given, up to the last."""
    last_failure = max((v.n for v in verdicts if not condition(v)), default=-math.inf)
    return min((v.n for v in verdicts if v.n > last_failure), default=None)
